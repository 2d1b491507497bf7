"""RBF-FD on scattered nodes: every point takes its nearest nodes as its stencil."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import overload

import numba
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes, as_points
from rbffd.errors import InputError
from rbffd.kernels import Kernel, as_kernel
from rbffd.operators import Operator, Orders, Terms, as_operator
from rbffd.space.base import Space
from rbffd.space.neighbours import Search, neighbour_search
from rbffd.space.weights import Stencils

_CHUNK = 1024  # stencils searched and solved at a time; a multiple of the lanes, so threads never change a result


class Scattered(Space):
    """With `reused`, the weights of each derivative are kept, for coefficients that change from step to step."""

    def __init__(self, points: Array, stencils: Stencils, search: Search | None = None, reused: bool = False) -> None:
        self.points, self.stencils, self.search, self.reused = points, stencils, search, reused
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

    def derivatives(self, values: Array, orders: list[Orders], at: Array) -> Array:
        weights, columns = self._separate(tuple(orders), at)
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


@overload
def weight_matrix(points: ArrayLike | Nodes, operator: Operator | float, **options: object) -> csr_matrix: ...
@overload
def weight_matrix(points: ArrayLike | Nodes, operator: Sequence[Operator], **options: object) -> list[csr_matrix]: ...
def weight_matrix(  # type: ignore[misc]
    points: ArrayLike | Nodes,
    operator: Operator | float | Sequence[Operator],
    *,
    at: ArrayLike | None = None,
    stencil_size: int | None = None,
    degree: int | None = None,
    kernel: str | Kernel | None = None,
    shape: float | None = None,
    tree: str | None = None,
    metric: str = "euclidean",
    metric_parameters: Mapping[str, object] | None = None,
) -> csr_matrix | list[csr_matrix]:
    """The sparse matrix (m, n) that applies `operator` to values at `points` (n, dimension).

    A list of operators gives a list of matrices, from one search and one factorisation.

    at: points (m, dimension) at which the operator is applied; by default the nodes.
    stencil_size, degree, kernel: by default r⁵ with degree 4 on twice as many nodes as there are monomials;
        a smoother kernel and a higher degree for operators beyond second order.
    shape: the shape parameter, a length; by default a multiple of each stencil's spacing.
    tree: "scipy", or scikit-learn's "kd_tree" or "ball_tree", which also take its `metric` and `metric_parameters`.
    """
    nodes = as_points(points.points if isinstance(points, Nodes) else points, "points", error=InputError)
    targets = nodes if at is None else as_points(at, "at", nodes.shape[1], error=InputError)
    if isinstance(shape, str) and shape == "loocv":
        raise InputError("shape 'loocv' needs data to validate on, so it works in solve and price only")
    listed = operator if isinstance(operator, Sequence) else [operator]
    if not listed:
        raise InputError("operator is an empty list; give one or more")
    operators = [as_operator(each).terms(targets, 0.0) for each in listed]
    order = max(sum(orders) for terms in operators for orders in terms)
    shaped = kernel if shape is None else as_kernel(kernel or "phs5", shape)
    stencils = Stencils.choose(nodes.shape[1], order, stencil_size, degree, shaped, len(nodes))
    search = neighbour_search(nodes, tree, metric, **(metric_parameters or {}))
    matrices = Scattered(nodes, stencils, search).combine_each(operators, targets)
    return matrices if isinstance(operator, Sequence) else matrices[0]
