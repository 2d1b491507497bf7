"""The result of a solve."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array, Nodes, as_points
from rbffd.errors import InputError
from rbffd.method import Method
from rbffd.operators import Operator, along
from rbffd.space.base import Space


@dataclass(eq=False, repr=False)
class Solution:
    """A function known by its `values` (n,) at `nodes`, at one `time`. Call it to evaluate it anywhere.

    method: the method, with every choice filled in.
    saved: the solutions at the times `save_at`, by time.
    seconds: the time that each phase took.
    """

    nodes: Nodes
    time: float
    method: Method
    _space: Space
    _state: Array  # the values, followed by those of any ghost nodes
    _rate: Array | None = None
    saved: dict[float, "Solution"] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return self._state[: len(self.nodes)]

    @property
    def points(self) -> Array:
        return self.nodes.points

    @property
    def condition(self) -> float | None:
        """The condition number of the interpolation matrix, after global collocation."""
        return self._space.condition

    def __call__(self, points: ArrayLike, operator: Operator | None = None) -> Array:
        """The solution, or an operator applied to it, at points (m, dimension); gives (m,)."""
        at = as_points(points, "points", self.nodes.dimension, error=InputError)
        if len(at) == 0:
            return np.empty(0)
        lower, upper = self.points.min(axis=0), self.points.max(axis=0)
        slack = (upper - lower) * len(self.points) ** (-1 / self.nodes.dimension)  # a curved boundary bulges
        if (outside := ((at < lower - slack) | (at > upper + slack)).any(axis=1)).any():
            raise InputError(f"points: {at[outside][0]} lies outside the nodes, which span {lower} to {upper}")
        if operator is None:
            return self._space.derivatives(self._state, [along(self.nodes.dimension)], at)[0]
        return self._space.matrix(operator, at, self.time) @ self._state

    def __repr__(self) -> str:
        return f"Solution(time={self.time:g}, method={self.method})"
