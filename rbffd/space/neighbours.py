"""Searches for the nearest nodes, from which stencils are made."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.spacing import measured_spacing
from rbffd._support import checks
from rbffd.errors import InputError, warn

# search(targets, count) returns the indices (m, count) of the nodes nearest to targets (m, dimension), nearest first.
Search = Callable[[Array, int], Array]

# Empirical.
_UNEVEN = 2.5  # the ratio of spacings within a stencil, above which it is chosen anew
_CANDIDATES = 2  # for such a stencil, as a multiple of its size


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
    spacings, as |x - y| / sqrt(h(x) h(y)).
    """

    def __init__(self, search: Search, points: Array) -> None:
        self.search = search
        self.points = points
        self.spacing = measured_spacing(points, points.shape[1] + 1)

    def __call__(self, at: Array, count: int) -> Array:
        stencils = self.search(at, count)
        spacings = self.spacing[stencils]
        uneven = np.flatnonzero(spacings.max(axis=1) > _UNEVEN * spacings.min(axis=1))
        if len(uneven) == 0:
            return stencils
        candidates = self.search(at[uneven], min(_CANDIDATES * count, len(self.points)))
        offsets = self.points[candidates] - at[uneven, None]
        squares = np.einsum("mki,mki->mk", offsets, offsets) / np.maximum(self.spacing[candidates], 1e-300)
        chosen = np.sort(np.argpartition(squares, count - 1, axis=1)[:, :count], axis=1)
        stencils[uneven] = np.take_along_axis(candidates, chosen, axis=1)
        return stencils
