"""The search for each point's nearest nodes."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError

Search = Callable[[Array, int], Array]


def neighbour_search(points: Array, tree: str | None = None, metric: str = "euclidean", **parameters: object) -> Search:
    """Build a tree once. The result maps targets (m, dimension) and a count to node indices (m, count)."""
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
