"""How a user's function reads a computed solution, while the library samples or differentiates that function.

An interpolant jumps a little between stencils, and ends at its boundary. So while differences are taken, each reading
of it is answered by its Taylor polynomial about the points at which it was first read.
"""

import itertools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from nodegen.arrays import Array

Orders = tuple[int, ...]

is_sampling: ContextVar[bool] = ContextVar("is_sampling", default=False)
expanding: ContextVar["Expanded | None"] = ContextVar("expanding", default=None)


class Expanded:
    """The `function` of points (n, dimension), with any solutions in it expanded to this `order` about the `points`."""

    def __init__(self, function: Callable[[Array], Array], points: Array, order: int) -> None:
        self.function, self.order = function, order
        self._kept: list[Any] = []
        self(points)

    def __call__(self, points: Array) -> Array:
        self._readings = 0
        token = expanding.set(self)
        try:
            return self.function(points)
        finally:
            expanding.reset(token)

    def at_first(self, function: Callable[[Array], Array], at: Array) -> Array:
        """A function's values (m,) at the points at which it was first asked for."""
        values = self._first(lambda: function(at))
        return values if len(values) == len(at) else function(at)

    def _first(self, compute: Callable[[], Any]) -> Any:
        """What this reading gave in the first call."""
        if self._readings == len(self._kept):
            self._kept.append(compute())
        self._readings += 1
        return self._kept[self._readings - 1]

    def read(self, derivative: Callable[[Array, Orders], Array], at: Array) -> Array:
        """A solution's values (m, ...) at points (m, dimension). derivative: from points and orders, its own."""
        powers = [
            each for each in itertools.product(range(self.order + 1), repeat=at.shape[1]) if sum(each) <= self.order
        ]
        centres, derivatives = self._first(lambda: (at, {each: derivative(at, each) for each in powers}))
        if centres.shape != at.shape:  # the function picks other points this time
            return derivative(at, (0,) * at.shape[1])
        terms = [
            values.T * ((at - centres) ** orders).prod(axis=1) / math.prod(map(math.factorial, orders))
            for orders, values in derivatives.items()
        ]
        return np.sum(terms, axis=0).T
