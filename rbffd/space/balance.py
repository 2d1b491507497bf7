"""Stencils that surround their centre although the nodes are graded.

Where the spacing h changes fast, most of the nearest nodes lie on the fine side. Distances are then counted in
spacings, as |x - y| / sqrt(h(x) h(y)).
"""

import numpy as np

from nodegen.arrays import Array, nearest
from rbffd.space.neighbours import Search

# Empirical.
_UNEVEN = 2.5  # the ratio of spacings within a stencil, above which it is chosen anew
_CANDIDATES = 2  # times the stencil's size


class Balanced:
    """A search that corrects another."""

    def __init__(self, search: Search, points: Array) -> None:
        self.search = search
        self.points = points
        self.spacing = nearest(points, points, min(points.shape[1] + 2, len(points)))[0][:, 1:].mean(axis=1)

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
