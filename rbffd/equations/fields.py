"""Fields: the coefficients, sources and boundary values of a PDE, as users write them."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError, brief

FieldLike = float | Array | Callable[..., Any]


class OverTime(ABC):
    """A field of the library's own on points that it knows, which is quicker at many times together."""

    @abstractmethod
    def over(self, times: Array) -> Array:
        """(k, n) at times (k,)."""

    def __call__(self, points: Array, time: float) -> Array:
        return self.over(np.array([time]))[0]


class Field:
    """A number, an array (n,), or a function `f(x)` or `f(x, t)` from points (n, dimension) to (n,).

    A function with a parameter named `normal` also receives the outward normals (n, dimension) of a boundary part.
    """

    def __init__(self, name: str, given: FieldLike) -> None:
        self.name, self.given = name, given
        self.varies_in_time = self.wants_normal = False
        if isinstance(given, OverTime):
            self.varies_in_time = True
        elif callable(given) and not isinstance(given, np.ufunc):
            parameters = inspect.signature(given).parameters
            self.wants_normal = "normal" in parameters
            required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
            self.varies_in_time = len(required) - self.wants_normal >= 2 or "t" in list(parameters)[1:2]
        elif not callable(given) and np.asarray(given).dtype.kind not in "iuf":
            raise InputError(f"{name} is {brief(given)}; it must be a number, an array, or a function of the points")

    def over(self, points: Array, times: Array, normals: Array | None = None) -> Array:
        """(k, n) at times (k,); or (n,) if it does not vary."""
        if isinstance(self.given, OverTime):
            return self.given.over(times)
        if not self.varies_in_time:
            return self(points, 0.0, normals)
        return np.array([self(points, time, normals) for time in times.tolist()])

    def __call__(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Array:
        values = self.given
        if callable(values):
            extra = {"normal": normals} if self.wants_normal else {}
            values = values(points, time, **extra) if self.varies_in_time else values(points, **extra)
        array = np.asarray(values, dtype=float)
        if array.shape not in ((), (len(points),), (len(points), 1)):
            raise InputError(f"{self.name} has shape {array.shape} on {len(points)} points; it needs one number each")
        array = np.full(len(points), array) if array.ndim == 0 else array.ravel()
        if not math.isfinite(np.add.reduce(array)) and not np.isfinite(array).all():
            first = np.argmin(np.isfinite(array))
            raise InputError(f"{self.name} is {array[first]} at point {first}, {points[first]}; it must be finite")
        return array
