"""Searches for the nearest nodes, from which stencils are made."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, nearest
from rbffd._support import checks
from rbffd.errors import InputError, warn

# search(targets, count) returns the indices (m, count) of the nodes nearest to targets (m, dimension), nearest first.
Search = Callable[[Array, int], Array]

# Empirical.
_UNEVEN = 2.5  # the ratio of spacings within a stencil, above which it is chosen anew
_CANDIDATES = 2  # for such a stencil, as a multiple of its size
_CANDIDATES_AT_JUMP = 8  # enough to reach across a gap that is some eight fine spacings wide


def neighbour_search(points: Array, tree: str | None = None, metric: str = "euclidean", **parameters: object) -> Search:
    """Return a search among these points, with a tree that is built once."""
    tree = tree or ("scipy" if metric == "euclidean" else "ball_tree")
    if checks.choice("tree", tree, ("scipy", "kd_tree", "ball_tree")) == "scipy":
        from scipy.spatial import KDTree

        if metric != "euclidean":
            raise InputError(f"metric {metric!r} needs one of scikit-learn's trees: tree='ball_tree' or 'kd_tree'")
        found = KDTree(points, leafsize=24)
    else:
        from sklearn import neighbors

        try:
            found = (neighbors.KDTree if tree == "kd_tree" else neighbors.BallTree)(points, metric=metric, **parameters)
        except (TypeError, ValueError) as problem:
            raise InputError(f"metric {metric!r} cannot be used with tree {tree!r}: {problem}") from None
    return lambda at, count: found.query(at, count)[1].astype(np.int32).reshape(len(at), count)


def warn_of_gap(point: Array, count: int) -> None:
    warn(f"fewer than {count} nodes can be reached from {point}, so its stencil reaches across a gap; use more nodes")


class Balanced:
    """A search whose stencils surround their centre even where the nodes are graded.

    Where the spacing h changes fast, most of the nearest nodes lie on the fine side. Distances are then counted in
    spacings, as |x - y| / sqrt(h(x) h(y)). Where h jumps, as at the edge of a refined block, all the nearest nodes may
    be fine ones. So a jump is found from its coarse side, or else the block would be cut off from the nodes around it.
    """

    def __init__(self, search: Search, points: Array) -> None:
        self.search = search
        self.points = points
        dimension = points.shape[1]
        distances, around = nearest(points, points, 3**dimension)
        self.spacing = distances[:, 1 : dimension + 2].mean(axis=1)
        self.is_at_jump = np.zeros(len(points), dtype=bool)
        self.is_at_jump[around[self.spacing[:, None] > _UNEVEN * self.spacing[around]]] = True

    def __call__(self, at: Array, count: int) -> Array:
        stencils = self.search(at, count)
        spacings = self.spacing[stencils]
        has_jump = self.is_at_jump[stencils].any(axis=1)
        is_graded = ~has_jump & (spacings.max(axis=1) > _UNEVEN * spacings.min(axis=1))
        for is_chosen_anew, candidates in ((is_graded, _CANDIDATES), (has_jump, _CANDIDATES_AT_JUMP)):
            if is_chosen_anew.any():
                stencils[is_chosen_anew] = self._nearest_in_spacings(at[is_chosen_anew], count, candidates * count)
        return stencils

    def _nearest_in_spacings(self, at: Array, count: int, searched: int) -> Array:
        candidates = self.search(at, min(searched, len(self.points)))
        offsets = self.points[candidates] - at[:, None]
        squares = np.einsum("mki,mki->mk", offsets, offsets) / np.maximum(self.spacing[candidates], 1e-300)
        chosen = np.sort(np.argpartition(squares, count - 1, axis=1)[:, :count], axis=1)
        return np.take_along_axis(candidates, chosen, axis=1)
