"""The space of scattered nodes, in which a stencil holds the nodes nearest to its centre."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.cells import Rule
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import as_if_at
from rbffd._support import work
from rbffd._support.sparse import trusted_csr
from rbffd._support.threads import in_chunks
from rbffd.equations.operators import Orders, Terms, along
from rbffd.space.base import Space
from rbffd.space.basis import Functionals, monomials
from rbffd.space.connected import Connected
from rbffd.space.corner_functions import CornerFunctions
from rbffd.space.degenerate import repaired_stencils, stable_degrees
from rbffd.space.edge_functions import EdgeFunctions
from rbffd.space.neighbours import Balanced, Search
from rbffd.space.patches import Batch, Patches, batches, patches_of
from rbffd.space.periods import Periods
from rbffd.space.weights import Stencils

_SEARCHED_AT_A_TIME = 512  # points, by each thread
_SPARE_NODES_PER_FUNCTION = 4  # stability, measured: beyond the monomials, for each singular function of a stencil
_MOST_FUNCTIONS = 5  # measured: more singular functions magnify the errors beside a flux condition

Outcome = TypeVar("Outcome")


class Copies(NamedTuple):
    """The periodic images of the points: `sites` (m, dimension) make up the stencils, and copy the `owners` (m,)."""

    periods: Periods
    sites: Array
    owners: Array


class Items(NamedTuple):
    """A request for weights: i items, each of which uses one stencil for all its targets and operators.

    centres: (i, dimension), which choose the stencils.
    at: (i, targets, points, dimension). Each target is a sum of derivatives over its points.
    mix: returns the coefficients (j, targets, points, operators, derivatives) for item numbers (j,).
    left_out: (i,), a site for each item. The weights then give the interpolant's coefficient of its kernel.
    """

    centres: Array
    at: Array
    derivatives: tuple[Orders, ...]
    operators: int
    mix: Callable[[Array], Array]
    left_out: Array | None = None
    smoothing: float = 0.0


class Solved(NamedTuple):
    """The weights (m, g, targets, operators, size) of m stencils with g items each, on `columns` (m, size)."""

    batch: Batch
    weights: Array
    columns: Array


@dataclass(eq=False, repr=False)
class Nearest(Space):
    """The RBF-FD space on scattered nodes.

    make_search: builds the search for stencils, among the points or else their periodic copies.
    anchors: the position at which each point is seen; for a ghost node, that of its boundary node.
    singular: functions that enrich the stencils, beside their polynomials.
    reused: whether to keep the weights of each derivative, for coefficients that change from step to step.
    repairs: whether a lopsided or degenerate stencil gets other nodes or a lower degree, instead of an error.
    overlaps: 0 if each point has a stencil around itself. Otherwise it uses that of its nearest node's patch, and a
        patch serves at least this many nodes.
    lowers: whether a patch takes a lower degree where its nodes need it, as in a wall that is one cell thick.
    """

    nodes: Nodes
    points: Array
    stencils: Stencils
    make_search: Callable[[], Search]
    anchors: Array
    copies: Copies | None = None
    singular: CornerFunctions | EdgeFunctions | None = None
    reused: bool = False
    repairs: bool = False
    overlaps: int = 0
    lowers: bool = False

    def __post_init__(self) -> None:
        self.sites = self.copies.sites if self.copies else self.points
        self.degree, self.stencil_size = self.stencils.degree, self.stencils.size
        self._cached_weights: dict[tuple[bytes, tuple[Orders, ...]], tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("search", "_stencil_search", "patches", "_patch_stencils")
        return {name: value for name, value in vars(self).items() if name not in rebuilt} | {"_cached_weights": {}}

    @cached_property
    def search(self) -> Search:
        return self.make_search()

    @cached_property
    def _stencil_search(self) -> Search:
        if self.repairs and not isinstance(self.search, Connected):  # which balances its own stencils
            return Balanced(self.search, self.sites)
        return self.search

    def neighbours(self, at: Array) -> Array:
        """Return the stencils (m, size) around the points `at`, as indices of `sites`, nearest first."""
        search, size = self._stencil_search, self.stencils.size  # built once, before the threads need it
        found = in_chunks(lambda rows: search(at[rows], size), len(at), _SEARCHED_AT_A_TIME)
        return np.vstack(found) if found else np.empty((0, size), np.int32)

    @cached_property
    def patches(self) -> Patches:
        with as_if_at(None):  # since they serve every material
            # In a solid, a flux condition on a ghost's row is stable only on the stencil around its own node.
            anchors = self.anchors[len(self.nodes) if self.dimension > 2 else len(self.anchors) :]
            own = self.search(anchors, 1)[:, 0] if len(anchors) else np.empty(0, int)
            return patches_of(self.sites, self.search, self.stencils.size, self.overlaps, own)

    @cached_property
    def _patch_stencils(self) -> tuple[Array, Array]:
        """The stencil (k, size) and the degree (k,) of each patch."""
        with as_if_at(None):
            stencils = self.neighbours(self.sites[self.patches.centres])
        if self.lowers:
            return stencils, stable_degrees(self.stencils, self.sites, stencils)
        return stencils, np.full(len(stencils), self.degree)

    def of_degree(self, degree: int) -> "Nearest":
        """Return the space on the same points with default stencils of another degree, which do not overlap."""
        kernel = self.stencils.of_degree(degree).kernel
        stencils = Stencils.checked(self.dimension, None, degree, kernel, len(self.points))
        other = replace(self, stencils=stencils, reused=False, repairs=True, overlaps=0)
        other.share_search(self)
        return other

    def share_search(self, other: "Nearest") -> None:
        """Reuse the search of another space on the same points."""
        vars(self).update(search=other.search, _stencil_search=other._stencil_search)

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        return self.combine_each([terms], self.points if at is None else at)[0]

    def combine_each(self, operators: Sequence[Terms], at: Array) -> list[csr_matrix]:
        """Return a matrix for each operator, from one search and one factorisation of each stencil."""
        weights, columns = self.weights(operators, at, at[:, None])
        return [self._sparse(each, columns.copy() if k else columns) for k, each in enumerate(weights)]

    def on_pieces(self, rule: Rule) -> csr_matrix:
        ones = {along(self.points.shape[1]): np.ones(rule.weights.size)}
        return self.around(ones, rule.points.mean(axis=1), rule.points)

    def around(self, terms: Terms, centres: Array, at: Array) -> csr_matrix:
        """Return the matrix of a sum of derivatives at `at` (m, targets, dimension), on the stencils of `centres`."""
        weights, columns = self.weights([terms], centres, at)
        return self._sparse(weights[0], np.repeat(columns, at.shape[1], axis=0))

    def integral(self, terms: Terms, rule: Rule) -> Array:
        weighted = {orders: value * rule.weights.ravel() for orders, value in terms.items()}

        def summed(solved: Solved) -> Array:
            weights = np.einsum("mg,mgn->mn", solved.batch.is_real, solved.weights[:, :, 0, 0])
            return np.bincount(solved.columns.ravel(), weights.ravel(), len(self.points))

        items = _items([weighted], rule.points.mean(axis=1), rule.points[:, None])
        return sum(self.solved(items, summed), np.zeros(len(self.points)))

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        at = self.points if at is None else at
        columns = values.reshape(-1, values.shape[-1]).T
        found = np.empty((len(at), len(orders), columns.shape[1]), columns.dtype)

        def apply(solved: Solved) -> None:
            found[solved.batch.items] = solved.weights[:, :, 0] @ columns[solved.columns][:, None]

        self.solved(_separate_items(tuple(orders), at, at[:, None]), apply)
        return found.T.reshape(*values.shape[:-1], len(orders), len(at))

    def leave_one_out(self, rows: Array) -> csr_matrix:
        """Return the matrix (len(rows), n) that gives these nodes' leave-one-out interpolation errors.

        By Rippa's formula, the error is proportional to the coefficient of the node's own kernel. Each row is scaled to
        Σ |weights| = 1, which evens out the boundary, where the other nodes extrapolate.
        """
        at = self.points[rows]
        sites = self.search(at, 1)[:, 0] if self.copies else rows
        nowhere = np.empty((len(at), 1, 0, at.shape[1]))
        items = Items(at, nowhere, (along(at.shape[1]),), 1, lambda some: np.empty((len(some), 1, 0, 1, 1)), sites)
        weights, columns = self._all_weights(items)
        return self._sparse(weights / np.abs(weights).sum(axis=3, keepdims=True, initial=1e-300), columns)

    def weights(self, operators: Sequence[Terms], centres: Array, at: Array) -> tuple[Array, Array]:
        """Return the weights (operators, m, targets, size), and the stencils (m, size) around `centres`.

        at: (m, targets, dimension), where each stencil is used. The coefficients are (m × targets,).
        """
        items = _items(operators, centres, at[:, :, None])
        if not self.reused:
            return self._all_weights(items)
        key = at.tobytes(), items.derivatives
        if key not in self._cached_weights:  # the last one stays too, since equations and flux conditions take turns
            separate = self._all_weights(_separate_items(items.derivatives, centres, at))
            self._cached_weights = dict([*self._cached_weights.items()][-1:]) | {key: separate}
        weights, columns = self._cached_weights[key]
        return np.einsum("mtok,kmtn->omtn", items.mix(np.arange(len(at)))[:, :, 0], weights), columns.copy()

    def solved(self, items: Items, use: Callable[[Solved], Outcome]) -> list[Outcome]:
        """Compute the weights batch by batch, so that they are never all held, and return `use` of each batch."""
        if self.overlaps:
            centres, owners = self.sites[self.patches.centres], self.patches.owners[self._nearest_sites(items)]
            stencils, degrees = self._patch_stencils
        else:
            centres, owners = items.centres, np.arange(len(items.centres))
            stencils, degrees = self.neighbours(centres), np.full(len(centres), self.degree)
        size, (_, targets, samples, _) = self.stencils.size, items.at.shape
        listed = list(batches(owners, degrees, targets * items.operators, size))
        factorising = sum(len(each.patches) for each in listed) * size * (size + 100)
        substituting = len(owners) * targets * (3 * items.operators * size + 100 * samples)
        work.spend(work.PER_MULTIPLICATION * size * (factorising + substituting))

        def solve(batch: Batch) -> Outcome:
            own, flat = stencils[batch.patches], batch.items.ravel()
            at, mix = (_by_stencil(each, batch) for each in (items.at[flat], items.mix(flat)))
            asked = Functionals(centres[batch.patches], at, items.derivatives, mix, None, items.smoothing)
            left_out = None if items.left_out is None else items.left_out[batch.items]
            weights = self._batch_weights(self.stencils.of_degree(degrees[batch.patches[0]]), own, asked, left_out)
            columns = self.copies.owners[own].astype(np.int32) if self.copies else own
            return use(Solved(batch, weights.reshape(*batch.items.shape, targets, -1, size), columns))

        return in_chunks(lambda one: solve(listed[one.start]), len(listed), 1)

    def _nearest_sites(self, items: Items) -> Array:
        if items.left_out is not None:
            return items.left_out
        if items.centres is self.points or items.centres is self.nodes.points:
            return np.arange(len(items.centres))
        return self.search(items.centres, 1)[:, 0]

    def _all_weights(self, items: Items) -> tuple[Array, Array]:
        """Return the weights (operators, i, targets, size) of all items, and their columns (i, size)."""
        weights = np.empty((items.operators, *items.at.shape[:2], self.stencils.size))
        columns = np.empty((len(items.at), self.stencils.size), np.int32)

        def put(solved: Solved) -> None:
            weights[:, solved.batch.items] = np.moveaxis(solved.weights, 3, 0)
            columns[solved.batch.items] = solved.columns[:, None]

        self.solved(items, put)
        return weights, columns

    def _batch_weights(self, rule: Stencils, stencils: Array, asked: Functionals, left_out: Array | None) -> Array:
        """Return the weights of one batch. Any repaired stencils are written into `stencils`."""
        singular = None
        if self.singular:
            spare_nodes = rule.size - len(monomials(2, rule.degree))
            count = min(spare_nodes // _SPARE_NODES_PER_FUNCTION, _MOST_FUNCTIONS)
            singular = self.singular.on(self.sites, stencils, asked, rule.degree, count)
        asked = asked.with_unit_loads(stencils, left_out)
        if not self.repairs:
            return rule.weights(self.sites, stencils, asked, singular)
        weights, failed = rule.quick_weights(self.sites, stencils, asked, singular)
        if len(rows := np.flatnonzero(failed)):
            stencils[rows], degrees = repaired_stencils(rule, self.sites, self.search, asked.centres[rows])
            asked = asked.with_unit_loads(stencils, left_out)
            for degree in np.unique(degrees).tolist():
                own, lowered = rows[degrees == degree], replace(rule, degree=degree)
                weights[own] = lowered.pivoted_weights(self.sites, stencils[own], asked.of(own), is_checked=False)
        return weights

    def _sparse(self, weights: Array, columns: Array) -> csr_matrix:
        index_type = np.int32 if columns.size < 2**31 else np.int64
        ends = self.stencils.size * np.arange(len(columns) + 1, dtype=index_type)
        shape = len(columns), len(self.points)
        matrix = trusted_csr(weights.ravel(), columns.ravel().astype(index_type, copy=False), ends, shape)
        if self.copies:  # a stencil may hold two copies of one node
            matrix = matrix.tocoo().tocsr()
        return matrix


def _items(operators: Sequence[Terms], centres: Array, at: Array) -> Items:
    """Return the items for operators whose coefficients are given at all of `at` (i, targets, points, dimension)."""
    derivatives = tuple(sorted({orders for terms in operators for orders in terms}))

    def mix(some: Array) -> Array:
        table = np.zeros((len(some), *at.shape[1:3], len(operators), len(derivatives)))
        for k, terms in enumerate(operators):
            for orders, coefficient in terms.items():
                table[..., k, derivatives.index(orders)] = coefficient.reshape(at.shape[:3])[some]
        return table

    return Items(centres, at, derivatives, len(operators), mix)


def _separate_items(derivatives: tuple[Orders, ...], centres: Array, at: Array) -> Items:
    """Return the items that have each derivative as an operator of its own, at (i, targets, dimension)."""
    identity = np.eye(len(derivatives))

    def mix(some: Array) -> Array:
        return np.tile(identity, (len(some), at.shape[1], 1, 1, 1))

    return Items(centres, at[:, :, None], derivatives, len(identity), mix)


def _by_stencil(array: Array, batch: Batch) -> Array:
    """Reshape an array from (m × g, targets, ...) to (m, g × targets, ...)."""
    stencils, items = batch.items.shape
    return array.reshape(stencils, items * array.shape[1], *array.shape[2:])
