"""The nodes of one axis at one level, in stretched coordinates."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.grid.axis_range import Sides


class Line:
    """Evenly spaced nodes between each of the `stops` and the next.

    stops: the ends, and any seams between them. intervals: from each to the next.
    far_layers: at each end, the layers of nodes that take the far-field value; all but one lie beyond the end.
    """

    def __init__(self, stops: Sequence[float], intervals: Sequence[int], far_layers: tuple[int, int]) -> None:
        self.ends = Sides(stops[0], stops[-1])
        self.intervals = sum(intervals)
        self.far_layers = far_layers
        self._stops = stops
        self._gaps = [(stops[k + 1] - stops[k]) / count for k, count in enumerate(intervals)]
        self.gap = max(self._gaps)
        below, above = max(far_layers[0] - 1, 0), max(far_layers[1] - 1, 0)
        self._numbers = list(accumulate(intervals, initial=below))
        self.seams = tuple(self._numbers[1:-1])
        self.nodes = below + self.intervals + 1 + above
        self.outer_ends = Sides(stops[0] - below * self._gaps[0], stops[-1] + above * self._gaps[-1])

    def points(self) -> Array:
        if not self.seams:
            return self.outer_ends.lower + self.gap * np.arange(self.nodes)
        known = [self.outer_ends.lower, *self._stops[1:-1], self.outer_ends.upper]
        return np.interp(np.arange(self.nodes), [0, *self.seams, self.nodes - 1], known)
