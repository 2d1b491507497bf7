"""The nonlinear terms of a problem on its nodes: N(u), and its Jacobian."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix, csr_matrix

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.equations.form import Form, block
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.operators import Operator, atoms_of
from rbffd.linear.base import product, row_sizes

_WORK_OF_A_TERM = 3 * work.PER_CALL


class Place(NamedTuple):
    """The points at which the equations of some rows are sampled.

    sampled: takes an operator and a time, and returns its matrix (q, rows) at the `points` (q, dimension).
    tests: the matrix (rows, q) that takes values at the points to the rows.
    """

    points: Array
    normals: Array | None
    sampled: Callable[[Operator, float], csr_matrix]
    tests: csr_matrix


class SampledTerm:
    """One nonlinear term, tests · coefficient · f(A u, B u, ...), as a function of packed values."""

    def __init__(self, function: Pointwise, coefficient: Operator, row: int, place: Place, form: Form) -> None:
        self.function = function
        self.coefficient = coefficient
        self.place = place
        self.form = form
        self.scalar = Form((), form.is_complex)
        self.tests = form.real(block(place.tests, row, form.components, 0, 1))
        self.varies = any(each.varies_in_time for argument in function.arguments for each in argument.values())
        self._last_scale: Array | None = None
        self._matrices: tuple[float, list[csr_matrix]] | None = None

    def value(self, values: Array, time: float) -> Array:
        found = self._scale(time) * self.function(self._arguments(values, time), self.place.points, time)
        work.spend(_WORK_OF_A_TERM + work.PER_ENTRY * self.tests.nnz * (1 + len(self.function.arguments)))
        return product(self.tests, self.scalar.packed(found))

    def jacobian(self, values: Array, time: float) -> csr_matrix:
        """Return the Jacobian. A complex function need not be analytic, so it is differentiated along both axes."""
        arguments, points, width = self._arguments(values, time), self.place.points, self.scalar.width
        total = csr_matrix((self.tests.shape[1], len(values)))
        for number, matrix in enumerate(self.matrices(time)):
            sizes = row_sizes(matrix)[::width] * (np.abs(values).max() or 1.0)
            slopes = [self.function.slope(number, arguments, sizes, points, time, way) for way in (1, 1j)[:width]]
            blocks = np.stack([self.scalar.packed(self._scale(time) * each).reshape(-1, width) for each in slopes], 2)
            total = total + bsr_matrix((blocks, np.arange(len(points)), np.arange(len(points) + 1))).tocsr() @ matrix
        return self.tests @ total

    def matrices(self, time: float) -> list[csr_matrix]:
        """Return the matrices A, B, ... of the function's arguments."""
        if self._matrices is None or (self.varies and self._matrices[0] != time):
            self._matrices = time, [self._matrix(argument, time) for argument in self.function.arguments]
        return self._matrices[1]

    def _matrix(self, argument: dict[int, Operator], time: float) -> csr_matrix:
        components = self.form.components
        total = csr_matrix((len(self.place.points), self.place.tests.shape[0] * components))
        for column, operator in argument.items():
            total = total + block(self.place.sampled(operator, time), 0, 1, column, components)
        return self.form.real(total)

    def _arguments(self, values: Array, time: float) -> list[Array]:
        return [self.scalar.unpacked(product(matrix, values)) for matrix in self.matrices(time)]

    def _scale(self, time: float) -> Array:
        if self._last_scale is None or self.coefficient.varies_in_time:
            (self._last_scale,) = self.coefficient.terms(self.place.points, time, self.place.normals).values()
        return self._last_scale


def sampled_terms(operator: Operator, row: int, column: int, place: Place, form: Form) -> Iterator[SampledTerm]:
    for coefficient, atom in atoms_of(operator):
        if isinstance(atom, Nonlinear):
            yield SampledTerm(Pointwise(atom, column, form.components), coefficient, row, place, form)


class NonlinearRows:
    """The sum N(u) of all nonlinear terms."""

    def __init__(self, terms: list[SampledTerm]) -> None:
        self.terms = terms

    def value(self, values: Array, time: float) -> Array:
        return np.sum([term.value(values, time) for term in self.terms], axis=0)

    def jacobian(self, values: Array, time: float) -> csr_matrix:
        first, *others = (term.jacobian(values, time) for term in self.terms)
        return sum(others, first)
