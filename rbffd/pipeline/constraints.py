"""The rows that hold neither the PDE nor a Dirichlet value: conditions with an operator, and ties between nodes."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from rbffd.equations.form import block
from rbffd.equations.operators import Operator
from rbffd.linear.base import row_sizes
from rbffd.pipeline.boundary import BoundaryRows, ConditionRows
from rbffd.pipeline.nonlinear_rows import Place, SampledTerm, sampled_terms
from rbffd.space.base import Discretization, Space, into_rows, scaled_rows


class Constraints:
    """The matrix and the nonlinear terms of flux conditions and ties. varies: whether they change with time."""

    def __init__(self, rows: BoundaryRows, space: Space, discretization: Discretization) -> None:
        self.rows = rows
        self.form = rows.form
        self.space = space
        self.discretization = discretization
        self.varies = any(operator.varies_in_time for _, _, operator in self._entries())

    @cached_property
    def scale(self) -> Array:
        """The factor (size,) that gives each row the size 1 at the start, as a Dirichlet row has in any units."""
        sizes = row_sizes(self._first)
        return 1 / np.where(sizes > 0, sizes, 1)

    def matrix(self, time: float) -> csr_matrix:
        return scaled_rows(self._unscaled(time) if self.varies and time else self._first, self.scale)

    def nonlinear_terms(self) -> Iterator[SampledTerm]:
        scales = self.scale.reshape(len(self.rows.targets), self.form.components, -1)[:, :, 0]
        for flux, column, operator in self._entries():
            tests = scaled_rows(self._into(flux.rows), scales[:, flux.component])
            place = Place(flux.points, flux.normals, partial(self._sampled, flux), tests)
            yield from sampled_terms(operator, flux.component, column, place, self.form)

    def _entries(self) -> Iterator[tuple[ConditionRows, int, Operator]]:
        return ((flux, *entry) for flux in self.rows.fluxes for entry in (flux.operators or {}).items())

    @cached_property
    def _first(self) -> csr_matrix:
        return self._unscaled(0.0)

    def _unscaled(self, time: float) -> csr_matrix:
        size, total = self.form.components, self._ties
        for flux, column, operator in self._entries():
            matrix = self._into(flux.rows) @ self._sampled(flux, operator, time)
            total = total + block(matrix, flux.component, size, column, size)
        return self.form.real(total)

    def _sampled(self, flux: ConditionRows, operator: Operator, time: float) -> csr_matrix:
        return self.space.matrix(operator, flux.points, time, flux.normals)

    def _into(self, rows: Array) -> csr_matrix:
        return into_rows(rows, len(self.rows.targets))

    @cached_property
    def _ties(self) -> csr_matrix:
        """The rows of each tied value less its interpolant: from its stencil at a tip, and else from true nodes."""
        rows, size = self.rows, self.form.components
        total = csr_matrix((rows.tied.size, rows.tied.size))
        tied = np.flatnonzero(rows.tied.any(axis=1))
        tips, others = np.intersect1d(tied, rows.tips), np.setdiff1d(tied, rows.tips)
        differences = csr_matrix((len(rows.targets),) * 2)
        if len(tips):
            differences += self._into(tips) @ self.space.leave_one_out(tips)  # type: ignore[attr-defined]
        if len(others):
            without_ghosts = self.discretization.on(rows.nodes, None, rows.periods) if rows.ghosts else self.space
            interpolation = without_ghosts.matrix(1, self.space.points[others])
            interpolation.resize((len(others), len(rows.targets)))
            differences += self._into(others) @ (self._into(others).T - interpolation)
        for component in range(size):
            total = total + block(scaled_rows(differences, rows.tied[:, component]), component, size, component, size)
        return total
