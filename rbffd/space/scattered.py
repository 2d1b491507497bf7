"""RBF-FD on scattered nodes: every point takes its nearest nodes as its stencil."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numba
import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes
from rbffd.equations.operators import Orders, Terms
from rbffd.space.base import Cost, Demands, Discretization, Space, SpaceChoices
from rbffd.space.hyperviscosity import hyperviscosity
from rbffd.space.kernels import polyharmonic
from rbffd.space.neighbours import Search, neighbour_search
from rbffd.space.weights import Stencils, default_degree, default_kernel

_CHUNK = 1024  # stencils searched and solved at a time; a multiple of the lanes, so threads never change a result

# Stability, measured by experiments/choices.py: for an equation that hardly diffuses in places.
_VISCOUS_KERNEL = polyharmonic(9)  # smooth enough for the third power of the Laplacian
_VISCOUS_STENCILS = {2: (5, 54), 3: (4, 80)}  # the degree and the size, by dimension
_VISCOSITY = 0.01


@dataclass(frozen=True)
class ScatteredStencils(Discretization):
    """Collocation: the PDE holds at each node, with weights on its nearest nodes.

    viscosity: the strength of the hyperviscosity, relative to the local diffusion.
    """

    viscosity: float = 0.0

    name = "scattered"
    takes_ghost_nodes = True
    boundary_layers = 2

    @classmethod
    def resolve(cls, choices: SpaceChoices, demands: Demands) -> "ScatteredStencils":
        kernel, degree, size = choices.kernel, choices.degree, choices.stencil_size
        if demands.is_degenerate and demands.dimension > 1 and (kernel, degree, size) == (None, None, None):
            kernel = _VISCOUS_KERNEL
            degree, size = _VISCOUS_STENCILS[demands.dimension]
        if degree is None:
            degree = default_degree(demands.order)
        viscosity = _VISCOSITY if demands.is_degenerate and kernel == _VISCOUS_KERNEL else 0.0
        return cls(kernel or default_kernel(demands.order), degree, size, viscosity)

    def cost(self, dimension: int) -> Cost:
        return Cost() if dimension == 1 else Cost(per_node=3, per_step=4)

    def on(self, nodes: Nodes, ghosts: Array | None = None, *, reused: bool = False) -> "Scattered":
        points = nodes.points if ghosts is None else np.vstack([nodes.points, ghosts])
        stencils = Stencils.checked(nodes.dimension, self.stencil_size, self.degree, self.kernel, len(points))
        return Scattered(points, stencils, reused=reused)

    def stabilised(self, terms: Terms, spacing: Array | float | None) -> Terms:
        if not self.viscosity or spacing is None:
            return terms
        return {**terms, **hyperviscosity(terms, spacing, self.viscosity)}

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """The stencils of some two hundred nodes."""
        stencils = self.on(nodes).neighbours(nodes.points[:: 1 + len(nodes) // 200])
        return stencils, nodes.points[stencils]


class Scattered(Space):
    """With `reused`, the weights of each derivative are kept, for coefficients that change from step to step."""

    def __init__(self, points: Array, stencils: Stencils, search: Search | None = None, reused: bool = False) -> None:
        self.points = points
        self.stencils = stencils
        self.stencil_size = stencils.size
        self.search = search
        self.reused = reused
        self._kept: dict[tuple[bytes, tuple[Orders, ...]], tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "search": None, "_kept": {}}

    def neighbours(self, at: Array) -> Array:
        """The stencils (m, size) of the points `at`."""
        self.search = self.search or neighbour_search(self.points)
        return self.search(at, self.stencils.size)

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        at = self.points if at is None else at
        if not self.reused:
            return self.combine_each([terms], at)[0]
        key = at.tobytes(), tuple(terms)
        if key not in self._kept:
            self._kept = {key: self._separate(tuple(terms), at)}
        weights, columns = self._kept[key]
        return self._sparse(np.einsum("km,kmn->mn", list(terms.values()), weights), columns.copy())

    def combine_each(self, operators: Sequence[Terms], at: Array) -> list[csr_matrix]:
        """Several matrices from one search and one factorisation of each stencil."""
        derivatives = tuple(sorted({orders for terms in operators for orders in terms}))

        def mix(rows: slice) -> Array:
            zero = np.zeros(len(at[rows]))
            table = [
                [terms[orders][rows] if orders in terms else zero for orders in derivatives] for terms in operators
            ]
            return np.ascontiguousarray(np.transpose(table, (2, 0, 1)))

        weights, columns = self._solve(at, derivatives, len(operators), mix)
        return [self._sparse(each, columns.copy() if k else columns) for k, each in enumerate(weights)]

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        weights, columns = self._separate(tuple(orders), self.points if at is None else at)
        return np.einsum("kmn,...mn->...km", weights, values[..., columns])

    def _separate(self, derivatives: tuple[Orders, ...], at: Array) -> tuple[Array, Array]:
        identity = np.eye(len(derivatives))
        return self._solve(at, derivatives, len(identity), lambda rows: np.tile(identity, (len(at[rows]), 1, 1)))

    def _solve(
        self, at: Array, derivatives: tuple[Orders, ...], operators: int, mix: Callable[[slice], Array]
    ) -> tuple[Array, Array]:
        weights = np.empty((operators, len(at), self.stencils.size))
        columns = np.empty((len(at), self.stencils.size), np.int32)

        def solve_chunk(rows: slice) -> None:
            columns[rows] = self.neighbours(at[rows])
            weights[:, rows] = self.stencils.weights(self.points, at[rows], columns[rows], derivatives, mix(rows))

        chunks = [slice(start, start + _CHUNK) for start in range(0, len(at), _CHUNK)]
        if len(chunks) == 1:
            solve_chunk(chunks[0])
        elif chunks:
            self.neighbours(at[:1])  # the tree is built once, before the threads need it
            with ThreadPoolExecutor(numba.get_num_threads()) as pool:
                list(pool.map(solve_chunk, chunks))
        return weights, columns

    def _sparse(self, weights: Array, columns: Array) -> csr_matrix:
        starts = self.stencils.size * np.arange(len(weights) + 1)
        return csr_matrix((weights.ravel(), columns.ravel(), starts), shape=(len(weights), len(self.points)))
