"""Fields: the coefficients, sources and boundary values of a PDE, in the forms in which users give them."""

import cmath
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.expansions import is_sampling
from rbffd.errors import InputError, brief

FieldLike = complex | Array | Sequence[Any] | Callable[..., Any]


class NoNormal(InputError):
    """A field that needs a normal was evaluated away from a boundary."""


class OverTime(ABC):
    """A field of the library's own, on fixed points, that is quicker to evaluate at many times together."""

    @abstractmethod
    def over(self, times: Array) -> Array:
        """Return the values (k, n) at times (k,)."""

    def __call__(self, points: Array, time: float) -> Array:
        return self.over(np.array([time]))[0]


class Field:
    """A number, an array (n,), or a function `f(x)` or `f(x, t)` from points (n, dimension) to (n,).

    A function with a parameter named `normal` also receives the outward normals (n, dimension) of a boundary part.

    shape: of the value at one point. With (components,), it is (n, components) or a list with a field for each.
    """

    def __init__(self, name: str, given: FieldLike, shape: tuple[int, ...] = ()) -> None:
        self.name, self.given, self.shape = name, given, shape
        self.varies_in_time = self.wants_normal = False
        self._components: list[Field] = []
        if isinstance(given, OverTime):
            self.varies_in_time = True
        elif shape and isinstance(given, list | tuple) and len(given) == shape[0]:
            self._components = [Field(f"{name}[{k}]", each) for k, each in enumerate(given)]
            self.varies_in_time = any(each.varies_in_time for each in self._components)
        elif callable(given) and not isinstance(given, np.ufunc):
            parameters = inspect.signature(given).parameters
            self.wants_normal = "normal" in parameters
            required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
            self.varies_in_time = len(required) - self.wants_normal >= 2 or "t" in list(parameters)[1:2]
            self.varies_in_time = getattr(given, "_varies_in_time", self.varies_in_time)  # as a Piecewise knows
        elif not callable(given) and np.asarray(given).dtype.kind not in "iufc":
            raise InputError(f"{name} is {brief(given)}; it must be a number, an array, or a function of the points")

    @property
    def is_function(self) -> bool:
        return callable(self.given) or any(each.is_function for each in self._components)

    def over(self, points: Array, times: Array, normals: Array | None = None) -> Array:
        """Return the values (k, n) at times (k,), or (n,) if they do not vary in time."""
        if isinstance(self.given, OverTime):
            return self.given.over(times)
        if not self.varies_in_time:
            return self(points, 0.0, normals)
        return np.array([self(points, time, normals) for time in times.tolist()])

    def __call__(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Array:
        return self._checked(self.unchecked(points, time, normals), points)

    def _checked(self, array: Array, points: Array) -> Array:
        if not cmath.isfinite(np.add.reduce(array, None)) and not np.isfinite(array).all():
            first = np.argmin(np.isfinite(array).reshape(len(array), -1).all(axis=1))
            raise InputError(f"{self.name} is {array[first]} at point {first}, {points[first]}; it must be finite")
        return array

    def where(self, is_needed: Callable[[], Array], points: Array, time: float) -> Array:
        """Return the values, which must be finite where `is_needed()` is true. If any is not, the rest become 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            array = self.unchecked(points, time)
        if cmath.isfinite(np.add.reduce(array, None)):
            return array
        return self._checked(np.where(is_needed(), array.T, 0).T, points)

    def anywhere(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Array:
        """Return a sample of the values: at these points if possible, or else the array as given, or zeros."""
        try:
            return self.unchecked(points, time, normals)
        except ValueError:
            return np.zeros((1, *self.shape)) if callable(self.given) else np.atleast_1d(np.asarray(self.given))

    def unchecked(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Array:
        """Return the values (n, *shape), without checking that they are finite."""
        if self._components:
            return np.column_stack([each.unchecked(points, time, normals) for each in self._components])
        values = self.given
        if callable(values):
            if self.wants_normal and normals is None and self.name in ("normal_derivative", "coefficient"):
                raise NoNormal(
                    f"{self.name} needs a normal, so it serves only on a boundary: in a condition, or with over"
                )
            extra = {"normal": normals} if self.wants_normal else {}
            token = is_sampling.set(True)
            try:
                values = values(points, time, **extra) if self.varies_in_time else values(points, **extra)
            except TypeError as problem:
                if self.wants_normal and normals is None:
                    raise InputError(f"{self.name} takes a normal, but only boundary conditions have one") from problem
                raise
            finally:
                is_sampling.reset(token)
            if self.shape and isinstance(values, list | tuple) and len(values) == self.shape[0]:
                return np.column_stack([one_each(self.name, each, len(points)) for each in values])
        return one_each(self.name, values, len(points), self.shape)


def one_each(name: str, values: Any, count: int, shape: tuple[int, ...] = ()) -> Array:
    """Return real or complex values of shape (count, *shape), repeating a single value for every point."""
    array = np.asarray(values)
    if array.dtype != float:
        array = np.asarray(values, dtype=complex if array.dtype.kind == "c" else float)
    if array.shape == (count, *shape):
        return array
    if array.shape in ((), shape):
        return np.full((count, *shape), array)
    if array.size == count * (shape or (1,))[0] and array.shape in ((count,), (count, 1)):
        return array.reshape(count, *shape)
    needed = f"shape ({count}, {shape[0]}), with a column for each component" if shape else "one number each"
    raise InputError(f"{name} has shape {array.shape} on {count} points; it needs {needed}")
