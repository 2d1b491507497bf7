"""Taylor expansions that make a user's function differentiable although it evaluates a computed solution.

An interpolant jumps a little between stencils, and ends at its boundary. So while finite differences are taken, each
evaluation of it is answered by its Taylor polynomial about the points of the first call.
"""

import itertools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from nodegen.arrays import Array

is_sampling: ContextVar[bool] = ContextVar("is_sampling", default=False)  # true while a `Field` calls a function
expanding: ContextVar["Expanded | None"] = ContextVar("expanding", default=None)


class Expanded:
    """A `function` of points (n, dimension), with any solutions in it expanded to this `order` about `points`."""

    def __init__(self, function: Callable[[Array], Array], points: Array, order: int) -> None:
        self.function, self.order = function, order
        self._first_results: list[Any] = []
        self(points)

    def __call__(self, points: Array) -> Array:
        self._readings = 0
        token = expanding.set(self)
        try:
            return self.function(points)
        finally:
            expanding.reset(token)

    def at_first(self, function: Callable[[Array], Array], at: Array) -> Array:
        """Return the values (m,) that a function had at the points of the first call."""
        values = self._from_first_call(lambda: function(at))
        return values if len(values) == len(at) else function(at)

    def _from_first_call(self, compute: Callable[[], Any]) -> Any:
        """Return what this reading gave in the first call. Readings are matched by their order."""
        if self._readings == len(self._first_results):
            self._first_results.append(compute())
        self._readings += 1
        return self._first_results[self._readings - 1]

    def read(self, derivative: Callable[[Array, tuple[int, ...]], Array], at: Array) -> Array:
        """Return a solution's Taylor polynomial (m, ...) at points (m, dimension).

        derivative: `derivative(points, orders)` evaluates a derivative of that solution.
        """
        candidates = itertools.product(range(self.order + 1), repeat=at.shape[1])
        powers = [each for each in candidates if sum(each) <= self.order]
        centres, derivatives = self._from_first_call(lambda: (at, {each: derivative(at, each) for each in powers}))
        if centres.shape != at.shape:  # the function picks other points this time
            return derivative(at, (0,) * at.shape[1])
        terms = [
            values.T * ((at - centres) ** orders).prod(axis=1) / math.prod(map(math.factorial, orders))
            for orders, values in derivatives.items()
        ]
        return np.sum(terms, axis=0).T
