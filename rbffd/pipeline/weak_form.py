"""RBF-FD in weak form, for one equation of second order on a solid, or with a rough source.

With φ the hat function of a node, and u the stencils' interpolant, the node's row of ∇·(A∇u) + b·∇u + c u + f is

    ∫ -∇φ·A∇u + φ (b·∇u + c u + f)  +  ∮ φ (ñ·A∇u - κ (B u - g)).

ñ is the normal of the simplices' outer faces. The condition B u = g is taken at the nearest point of the true boundary,
whose normal is n, and κ = (ñ·n) (n·A n) / (n·β) for the coefficient β of ∇u in B. So the row holds for the true
solution wherever the faces lie, and on a flat boundary the normal derivative cancels. No condition is imposed on an
edge, which has no normal. Since the hat functions add up to 1, what leaves one node's share arrives at the others.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix, eye, vstack

from nodegen.arrays import Array
from nodegen.geometry.cells import incidence, unit_rule
from rbffd._support.checks import amended
from rbffd.equations.blocks import row_of
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Dirichlet, Imposed
from rbffd.equations.fields import Field
from rbffd.equations.form import PLAIN
from rbffd.equations.nonlinear import is_nonlinear
from rbffd.equations.operators import Operator, Orders, along, as_operator, in_divergence_form
from rbffd.errors import InputError
from rbffd.pipeline.boundary import BoundaryRows
from rbffd.pipeline.hats import Hats
from rbffd.pipeline.nonlinear_rows import Place, SampledTerm, sampled_terms
from rbffd.space.base import into_rows, scaled_rows
from rbffd.space.mesh import surface_of
from rbffd.space.nearest import Items, Nearest, Solved

# Stability, measured on machined parts.
_LEAST_VOLUME = 0.005  # of its size cubed, with which a sliver conducts; a regular tetrahedron has 0.12
_SMOOTHING = 2.0  # of the fit, in units of the kernel at one spacing
_RINGS = 3  # of faces over which a residual is averaged, since that on one face says little of the error
_MANY_NODES, _SHARES = 50_000, 6  # memory: from so many nodes on, the rows are added up in so many shares

Sampled = TypeVar("Sampled")


class Flux(NamedTuple):
    """A condition at `points` of the true boundary, which stand for the surface's points with the indices `at`."""

    given: Imposed
    operator: Operator
    value: Field
    at: Array
    points: Array
    normals: Array

    @property
    def operators(self) -> dict[int, Operator]:
        return {0: self.operator}

    def values(self, time: float) -> Array:
        return self.value(self.points, time, self.normals)


class WeakForm:
    """The rows of the weak form, each over ∫ φ to compare with one of collocation. Dirichlet rows are empty."""

    def __init__(self, rows: BoundaryRows, space: Nearest) -> None:
        nodes = rows.nodes
        assert nodes.domain
        self.space, self.domain, self.dimension = space, nodes.domain, nodes.dimension
        self.count, sliver = len(nodes), self.domain.rounding * self.domain.size ** (self.dimension - 1)
        self.hats = Hats(nodes, space.degree - 1, rows.evolving[:, 0], sliver)
        self.centres = _most_central(nodes.points[self.hats.cells])
        self.loose = np.flatnonzero(rows.evolving[:, 0] & (self.hats.scales == 0))

        self.surface = surface_of(nodes, self.domain, self.hats.cells, space.degree)
        self.fluxes, self.fixed = list(self._on_parts(rows.natural)), list(self._on_parts(rows.essential))
        self.varies = any(flux.operator.varies_in_time for flux in self.fluxes)
        self._inner_matrix = lru_cache(maxsize=1)(self._inner_matrix)  # type: ignore[method-assign]
        self._boundary_tests = lru_cache(maxsize=1)(self._boundary_tests)  # type: ignore[method-assign]

    def with_values_of(self, rows: BoundaryRows) -> "WeakForm":
        """Return the weak form for conditions that differ from its own in their values alone."""
        conditions = [rows.natural[self.surface.names.flat[each.at[0]]] for each in self.fluxes]
        pairs = zip(self.fluxes, conditions, strict=True)
        return amended(self, fluxes=[flux._replace(value=Field(flux.value.name, new.value)) for flux, new in pairs])

    def matrix(self, operator: Operator, time: float) -> csr_matrix:
        """Return the stiffness matrix K (n, n), with the flux conditions."""
        matrix = self._inner_matrix(operator, time if operator.varies_in_time else 0.0)
        for flux, tests in self._tested_fluxes(operator, time):
            matrix = matrix - tests @ self._on_surface(flux, flux.operator, time)
        rest = self.space.non_local(operator, self.space.points, time)
        return matrix if rest is None else matrix + self.mass @ rest

    @cached_property
    def mass(self) -> csr_matrix:
        """The mass matrix M (n, n), whose rows give ∫ φ u."""
        items = self._items((along(self.dimension),), lambda some: self.hats.weighted(some)[..., None])
        return self._sum(items) + self._ties

    def data(self, operator: Operator, source: Field | None, time: float) -> Array:
        """Return the load ∫ φ f + ∮ φ κ g, as (n,)."""
        data = self._loads(source, time) if source else np.zeros(self.count)
        for flux, tests in self._tested_fluxes(operator, time):
            data += tests @ flux.values(time)
        return data

    def mean_of(self, source: Field) -> float:
        """Return the mean of a source over the simplices, if no node is fixed."""
        volumes = np.divide(1, self.hats.scales, out=np.zeros_like(self.hats.scales), where=self.hats.scales > 0)
        return float(volumes @ self._loads(source, 0.0) / volumes.sum())

    def nonlinear_terms(self, operator: Operator) -> Iterator[SampledTerm]:
        """Yield the nonlinear terms. Those of the equation are formed at the nodes, and then interpolated."""
        if is_nonlinear(operator):
            yield from sampled_terms(operator, 0, 0, Place(self.space.points, None, self._at_nodes, self.mass), PLAIN)
        for flux, tests in self._tested_fluxes(operator, 0.0):
            place = Place(flux.points, flux.normals, partial(self._on_surface, flux), -tests)
            yield from sampled_terms(flux.operator, 0, 0, place, PLAIN)

    def boundary_residuals(self, values: Array, time: float | None) -> Array:
        """Return the mean (n,) of |B u - g| on the true boundary beside each node, in the units of u.

        The residual of a flux is multiplied by the size of its face, and divided by the coefficient of the slope.
        It shows a notch or a hole that the simplices do not follow, though the nodal values are smooth there.

        values: (n,); or (n, k) for modes, whose g is 0 and whose time is None.
        """
        surface, columns = self.surface, values.reshape(len(values), -1)
        corners = self.space.points[surface.vertices]
        sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        local = np.zeros(surface.names.size)
        for part in (*self.fluxes, *self.fixed):
            residuals = self._on_surface(part, part.operator, time or 0.0) @ columns
            if time is not None:
                tests = eye(len(part.at), format="csr")
                place = Place(part.points, part.normals, partial(self._on_surface, part), tests)
                nonlinear = sum(term.value(values, time) for term in sampled_terms(part.operator, 0, 0, place, PLAIN))
                residuals += (nonlinear - part.values(time))[:, None]
            character = character_of(part.operator.terms(part.points, time or 0.0, part.normals), is_steady=False)
            slopes = np.abs((character.drift * part.normals).sum(axis=1)) / sizes[part.at // len(surface.shares)]
            local[part.at] = np.abs(residuals).max(axis=1) / (slopes + np.abs(character.reaction))
        areas = np.linalg.norm(surface.areas, axis=2) * ~surface.is_on_edge
        means = (areas * local.reshape(areas.shape)).sum(axis=1) / np.maximum(areas.sum(axis=1), 1e-300)
        around = scaled_rows(incidence(surface.vertices, len(values)), areas.sum(axis=1)).T
        for _ in range(_RINGS):
            at_nodes = around @ means / np.maximum(around @ np.ones(len(means)), 1e-300)
            means = at_nodes[surface.vertices].mean(axis=1)
        return at_nodes

    def _on_parts(self, conditions: Mapping[str, Imposed]) -> Iterator[Flux]:
        for name, condition in conditions.items():
            if len(at := np.flatnonzero(self.surface.names == name)):
                is_fixed = isinstance(condition, Dirichlet)
                operator = as_operator(1.0) if is_fixed else row_of(condition, 0, 1, self.dimension)[0]  # type: ignore[arg-type]
                feet, normals = (self._flat(each)[at] for each in (self.surface.feet, self.surface.normals))
                value = Field(f"boundary value on {name!r}", condition.value)
                yield Flux(condition, operator, value, at, feet, normals)

    def _loads(self, source: Field, time: float) -> Array:
        """Return ∫ φ f, as (n,)."""
        shares, weights, points = self._source_rule
        try:
            values = self._sampled(partial(source, time=time), points).reshape(len(self.hats.cells), -1)
        except ValueError:  # it is known at the nodes alone
            return self.mass @ source(self.space.points, time)
        loads = (self.hats.volumes[:, None] * weights * values) @ shares
        return self.hats.scales * np.bincount(self.hats.cells.ravel(), loads.ravel(), self.count)

    def _inner_matrix(self, operator: Operator, time: float) -> csr_matrix:
        """Return the stiffness matrix without the flux conditions."""
        character = character_of(self._sampled(partial(operator.terms, time=time)), is_steady=False)
        shape = *self.hats.points.shape[:2], self.dimension
        diffusion = character.diffusion.reshape(*shape, self.dimension)
        drift = self._drift(operator, time).reshape(shape)
        reaction = character.reaction.reshape(*shape[:2], 1, 1)

        def mix(some: Array) -> Array:
            hats = self.hats.weighted(some)[..., None]
            by_parts = self.hats.weights[:, None, None] * (self.hats.slopes[some, None] @ diffusion[some])
            return np.concatenate([hats * reaction[some], hats * drift[some, :, None] - by_parts], axis=3)

        gradient = [along(self.dimension, axis) for axis in range(self.dimension)]
        items = self._items((along(self.dimension), *gradient), mix)
        within = self._sum(items) if self.dimension == 2 else self._smoothed_sum(items, diffusion.mean(axis=1))
        conormals = np.einsum("ki,kij->jk", self._flat(self.surface.areas), self._diffusion_on_surface(operator, time))
        outflow = self.space.around(
            dict(zip(gradient, conormals, strict=True)), self._face_centres, self.surface.points
        )
        rate = np.abs(diffusion).max() / np.median(self.hats.volumes) ** (2 / self.dimension)
        return within + self._surface_hats @ outflow - rate * self._ties

    def _smoothed_sum(self, items: Items, diffusion: Array) -> csr_matrix:
        """Return the summed items, where u is a smooth fit plus the linear interpolant of its misfit at the vertices.

        A stencil on a small lip or boss lies mostly in the body behind it, and would hardly conduct within it.
        """
        corners, stencils = self.space.points[self.hats.cells], self.space.stencils
        volumes = np.maximum(self.hats.volumes, _LEAST_VOLUME * np.ptp(corners, axis=1).max(axis=1) ** self.dimension)
        linear = self.hats.slopes @ diffusion @ self.hats.slopes.swapaxes(1, 2) / volumes[:, None, None]
        smoothing = _SMOOTHING * (stencils.size / 4) ** (-(stencils.kernel.power or 3) / self.dimension)

        def mix(some: Array) -> Array:
            within = items.mix(some)
            at_vertices = np.zeros((len(some), 1, self.dimension + 1, *within.shape[3:]))
            at_vertices[:, 0, :, :, 0] = linear[some]
            return np.concatenate([within, at_vertices], axis=2)

        at = np.concatenate([items.at, corners[:, None]], axis=2)
        return self._sum(items._replace(at=at, mix=mix, smoothing=smoothing)) - self.hats.assembled(linear)

    def _tested_fluxes(self, operator: Operator, time: float) -> Iterator[tuple[Flux, csr_matrix]]:
        tests = self._boundary_tests(operator, time if self.varies or operator.varies_in_time else 0.0)
        return zip(self.fluxes, tests, strict=True)

    def _boundary_tests(self, operator: Operator, time: float) -> list[csr_matrix]:
        """Return, for each flux, the matrix (n, k) that gives ∮ φ κ of values at its k points."""
        diffusion, areas, found = self._diffusion_on_surface(operator, time), self._flat(self.surface.areas), []
        for flux in self.fluxes:
            across = np.einsum("ki,kij,kj->k", flux.normals, diffusion[flux.at], flux.normals)
            slopes = character_of(flux.operator.terms(flux.points, time, flux.normals), is_steady=False).drift
            factors = (areas[flux.at] * flux.normals).sum(axis=1) * across / (slopes * flux.normals).sum(axis=1)
            found.append(scaled_rows(self._surface_hats.T.tocsr()[flux.at], factors).T.tocsr())
        return found

    def _on_surface(self, flux: Flux, operator: Operator, time: float) -> csr_matrix:
        """Return the matrix (k, n) of an operator at a flux's points, each by the stencil of its face."""
        faces = self._face_centres[flux.at // len(self.surface.shares)]
        matrix = self.space.around(operator.terms(flux.points, time, flux.normals), faces, flux.points[:, None])
        rest = self.space.non_local(operator, flux.points, time, flux.normals)
        return matrix if rest is None else matrix + rest

    def _at_nodes(self, operator: Operator, time: float) -> csr_matrix:
        return self.space.matrix(operator, time=time)

    def _diffusion_on_surface(self, operator: Operator, time: float) -> Array:
        terms = self._sampled(partial(operator.terms, time=time), self.surface.points)
        return character_of(terms, is_steady=False).diffusion

    def _drift(self, operator: Operator, time: float) -> Array:
        """Return b (points, dimension), without the terms that the product rule takes from ∇·(A∇u)."""
        slopes = (along(self.dimension, axis) for axis in range(self.dimension))
        return np.column_stack(
            [self._sampled(partial(in_divergence_form, operator, each, time=time)).sum(axis=0) for each in slopes]
        )

    def _sampled(self, function: Callable[[Array], Sampled], at: Array | None = None) -> Sampled:
        """Evaluate a function at the quadrature's points, or at these.

        Beside a hole some lie outside the domain. If it has no value there, they are mirrored inside.
        """
        points = self._flat(self.hats.points if at is None else at)
        try:
            with np.errstate(all="ignore"):
                return function(points)
        except InputError:
            points, is_outside = points.copy(), self.domain.depth(points) < 0
            feet = self.domain.project(points[is_outside])[0]
            points[is_outside] = 2 * feet - points[is_outside]
            return function(points)

    def _items(self, derivatives: tuple[Orders, ...], mix: Callable[[Array], Array]) -> Items:
        """Return a row for each vertex of each simplex. mix: gives (simplices, points, vertices, derivatives)."""
        at = self.hats.points[:, None]
        return Items(self.centres, at, derivatives, self.dimension + 1, lambda some: mix(some)[:, None])

    def _sum(self, items: Items) -> csr_matrix:
        """Return the sum (n, n) of the rows that the simplices give their vertices."""
        count = self.count

        def by_vertex(solved: Solved) -> tuple[Array, csr_matrix]:
            """Add up the rows of each patch's simplices first, since they share their columns."""
            patches, items, is_real = solved.batch
            vertices = self.hats.cells[items]
            keys, places = np.unique(np.arange(len(patches))[:, None, None] * count + vertices, return_inverse=True)
            factors = (is_real[:, :, None] * self.hats.scales[vertices]).ravel()
            adding = csr_matrix((factors, places.ravel(), np.arange(len(factors) + 1))).T
            weights, size = adding @ solved.weights.reshape(len(factors), -1), solved.columns.shape[1]
            parts = weights.ravel(), solved.columns[keys // count].ravel(), size * np.arange(len(keys) + 1)
            return keys % count, csr_matrix(parts, (len(keys), count))

        pieces, total = self.space.solved(items, by_vertex), csr_matrix((count, count))
        at_a_time = len(pieces) if count < _MANY_NODES else 1 + len(pieces) // _SHARES
        while pieces:
            rows, parts = zip(*pieces[-at_a_time:], strict=True)
            del pieces[-at_a_time:]
            total += into_rows(np.concatenate(rows), count) @ vstack(parts, "csr")
        return total

    @cached_property
    def _source_rule(self) -> tuple[Array, Array, Array]:
        """The quadrature for the source. It is finer in a plane, where only a rough source calls for the weak form."""
        shares, weights = unit_rule(self.dimension, self.space.degree + (1 if self.dimension == 2 else -1))
        return shares, weights, shares @ self.space.points[self.hats.cells]

    @cached_property
    def _face_centres(self) -> Array:
        """The node (k, dimension) whose stencil each outer face takes."""
        return _most_central(self.space.points[self.surface.vertices])

    @cached_property
    def _surface_hats(self) -> csr_matrix:
        """The matrix (n, points of the surface) of each node's φ."""
        vertices, shares = self.surface.vertices, self.surface.shares
        return self.hats.tests(vertices, np.broadcast_to(shares, (len(vertices), *shares.shape)))

    @cached_property
    def _ties(self) -> csr_matrix:
        """The rows by which each node that is in no simplex takes its value from the rest of its stencil."""
        return into_rows(self.loose, self.count) @ self.space.leave_one_out(self.loose)

    def _flat(self, points: Array) -> Array:
        return points.reshape(-1, self.dimension)


def _most_central(corners: Array) -> Array:
    """Return the vertex (m, dimension) nearest to the centre of each simplex, whose stencil the simplex takes."""
    squares = ((corners - corners.mean(axis=1, keepdims=True)) ** 2).sum(axis=2)
    return corners[np.arange(len(corners)), squares.argmin(axis=1)]
