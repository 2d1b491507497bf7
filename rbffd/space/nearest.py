"""The space of scattered nodes: every point takes its nearest nodes as its stencil."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.cells import Rule
from nodegen.nodes import Array, Nodes
from rbffd._support import work
from rbffd._support.sparse import trusted_csr
from rbffd._support.threads import in_chunks
from rbffd.equations.operators import Orders, Terms, along
from rbffd.space import mending
from rbffd.space.balance import Balanced
from rbffd.space.base import Space
from rbffd.space.neighbours import Search
from rbffd.space.periods import Periods
from rbffd.space.weights import Stencils

_CHUNK = 128  # stencils searched and solved at a time; a multiple of the lanes, so threads never change a result
Mix = Callable[[slice], Array]  # from some stencils, their coefficients (m, targets, operators, derivatives)


class Copies(NamedTuple):
    """On a periodic domain, the `sites` (m, dimension) that stencils are made of, and the point (m,) that each is."""

    periods: Periods
    sites: Array
    owners: Array


class Nearest(Space):
    """make_search: builds the search for stencils, among the points or else their copies.

    anchors: where each point is seen; a ghost node, at its boundary node.
    reused: keep the weights of each derivative, for coefficients that change from step to step.
    mends: give a lopsided or degenerate stencil other nodes or a lower degree, and do not refuse it.
    """

    def __init__(
        self,
        nodes: Nodes,
        points: Array,
        stencils: Stencils,
        make_search: Callable[[], Search],
        *,
        anchors: Array | None = None,
        copies: Copies | None = None,
        reused: bool = False,
        mends: bool = False,
    ) -> None:
        self.nodes = nodes
        self.points = points
        self.anchors = points if anchors is None else anchors
        self.copies = copies
        self.sites = copies.sites if copies else points
        self.stencils = stencils
        self.degree = stencils.degree
        self.stencil_size = stencils.size
        self.make_search = make_search
        self.reused = reused
        self.mends = mends
        self._kept: dict[tuple[bytes, tuple[Orders, ...]], tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("search", "_stencil_search")
        return {name: value for name, value in vars(self).items() if name not in rebuilt} | {"_kept": {}}

    @cached_property
    def search(self) -> Search:
        return self.make_search()

    @cached_property
    def _stencil_search(self) -> Search:
        return Balanced(self.search, self.sites) if self.mends else self.search

    def neighbours(self, at: Array) -> Array:
        """The stencils (m, size) of the points `at`, as indices of `sites`, nearest first."""
        return self._stencil_search(at, self.stencils.size)

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        at = self.points if at is None else at
        weights, columns = self.weights([terms], at, at[:, None])
        return self._sparse(weights[0], columns)

    def combine_each(self, operators: Sequence[Terms], at: Array) -> list[csr_matrix]:
        """Several matrices from one search and one factorisation of each stencil."""
        weights, columns = self.weights(operators, at, at[:, None])
        return [self._sparse(each, columns.copy() if k else columns) for k, each in enumerate(weights)]

    def on_pieces(self, rule: Rule) -> csr_matrix:
        return self.around(
            {along(self.points.shape[1]): np.ones(rule.weights.size)}, rule.points.mean(axis=1), rule.points
        )

    def around(self, terms: Terms, centres: Array, at: Array) -> csr_matrix:
        """As `combine`, where the points `at` (m, targets, dimension) share the stencil of their centre."""
        weights, columns = self.weights([terms], centres, at)
        return self._sparse(weights[0], np.repeat(columns, at.shape[1], axis=0))

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        at = self.points if at is None else at
        weights, columns = self._separate(tuple(orders), at, at[:, None])
        return np.einsum("kmn,...mn->...km", weights[:, :, 0], values[..., columns])

    def weights(self, operators: Sequence[Terms], centres: Array, at: Array) -> tuple[Array, Array]:
        """Weights (operators, m, targets, size), on the stencils (m, size) of `centres` (m, dimension), which follow.

        at: (m, targets, dimension), where each stencil is used. The coefficients are (m × targets,).
        """
        derivatives = tuple(sorted({orders for terms in operators for orders in terms}))

        def mix(rows: slice) -> Array:
            table = np.zeros((*at[rows].shape[:2], len(operators), len(derivatives)))
            for k, terms in enumerate(operators):
                for orders, coefficient in terms.items():
                    table[:, :, k, derivatives.index(orders)] = coefficient.reshape(at.shape[:2])[rows]
            return table

        if not self.reused:
            return self._solve(centres, at, derivatives, len(operators), mix)
        key = at.tobytes(), derivatives
        if key not in self._kept:  # the last one stays too, since equations and flux conditions take turns
            self._kept = dict([*self._kept.items()][-1:]) | {key: self._separate(derivatives, centres, at)}
        separate, columns = self._kept[key]
        return np.einsum("mtok,kmtn->omtn", mix(slice(None)), separate), columns.copy()

    def _separate(self, derivatives: tuple[Orders, ...], centres: Array, at: Array) -> tuple[Array, Array]:
        identity = np.eye(len(derivatives))
        return self._solve(
            centres, at, derivatives, len(identity), lambda rows: np.tile(identity, (*at[rows].shape[:2], 1, 1))
        )

    def _solve(
        self, centres: Array, at: Array, derivatives: tuple[Orders, ...], operators: int, mix: Mix
    ) -> tuple[Array, Array]:
        weights = np.empty((operators, *at.shape[:2], self.stencils.size))
        columns = np.empty((len(at), self.stencils.size), np.int32)
        work.spend(work.PER_MULTIPLICATION * len(at) * self.stencils.size**2 * (self.stencils.size + 100))
        search = self._stencil_search  # built once, before the threads need it

        def solve_chunk(rows: slice) -> None:
            columns[rows] = search(centres[rows], self.stencils.size)
            weights[:, rows] = self._chunk_weights(centres[rows], at[rows], columns[rows], derivatives, mix(rows))

        in_chunks(solve_chunk, len(at), _CHUNK)
        return weights, self.copies.owners[columns].astype(np.int32) if self.copies else columns

    def _chunk_weights(
        self, centres: Array, at: Array, stencils: Array, derivatives: tuple[Orders, ...], mix: Array
    ) -> Array:
        """Mended stencils are written into `stencils`."""
        rule, points = self.stencils, self.sites
        if not self.mends:
            return rule.weights(points, at, stencils, derivatives, mix)
        weights, failed = rule.quick_weights(points, at, stencils, derivatives, mix)
        if not failed.any():
            return weights
        rows = np.flatnonzero(failed)
        degrees = np.empty(len(rows), dtype=int)
        candidates = self.search(centres[rows], min(mending.CANDIDATES * rule.size, len(points)))
        for k, row in enumerate(rows):
            chosen, degrees[k] = mending.mended(points[candidates[k]] - centres[row], rule.size, rule.degree)
            stencils[row] = candidates[k, chosen]
        for degree in np.unique(degrees).tolist():
            own = rows[degrees == degree]
            lowered = replace(rule, degree=degree)
            weights[:, own] = lowered.pivoted_weights(
                points, at[own], stencils[own], derivatives, mix[own], is_checked=False
            )
        return weights

    def _sparse(self, weights: Array, columns: Array) -> csr_matrix:
        index_type = np.int32 if columns.size < 2**31 else np.int64
        ends = self.stencils.size * np.arange(len(columns) + 1, dtype=index_type)
        shape = len(columns), len(self.points)
        matrix = trusted_csr(weights.ravel(), columns.ravel().astype(index_type, copy=False), ends, shape)
        if self.copies:  # a stencil may hold two copies of one node
            matrix = matrix.tocoo().tocsr()
        return matrix
