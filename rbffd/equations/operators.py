"""Linear operators as values that add and scale like numbers, apart from any nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd.equations.fields import Field, FieldLike
from rbffd.errors import InputError

Orders = tuple[int, ...]
Terms = dict[Orders, Array]
Expansion = Callable[[Array, float], Terms]
Quadrature = Callable[[Array, float], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of derivatives with coefficients. Build it from `D` and `laplacian`.

    terms: from points (n, dimension) and a time, the coefficient (n,) of each derivative.
    integral: from the same, the points (n, q, dimension) and weights (n, q) of a non-local term.
    terms_over: from points and many times (k,), the coefficients (k, n); if that is quicker than one by one.
    """

    terms: Expansion
    varies_in_space: bool = False
    varies_in_time: bool = False
    integral: Quadrature | None = None
    terms_over: Callable[[Array, Array], Terms] | None = None

    __array_ufunc__ = None  # so that `array * operator` comes here

    def __add__(self, other: "Operator | FieldLike") -> "Operator":
        second = as_operator(other)

        def terms(points: Array, time: float) -> Terms:
            total = dict(self.terms(points, time))
            for orders, coefficient in second.terms(points, time).items():
                total[orders] = total.get(orders, 0) + coefficient
            return total

        return self._joined(second, terms)

    __radd__ = __add__

    def __sub__(self, other: "Operator | FieldLike") -> "Operator":
        return self + -as_operator(other)

    def __rsub__(self, other: FieldLike) -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return -1 * self

    def __truediv__(self, divisor: float) -> "Operator":
        return (1 / checks.number("divisor", divisor)) * self

    def __rmul__(self, coefficient: FieldLike) -> "Operator":
        return as_operator(coefficient)._times(self)

    def __mul__(self, other: "Operator | FieldLike") -> "Operator":
        """Apply `other` first."""
        second = as_operator(other)
        if second.varies_in_space:
            raise InputError("write a variable coefficient to the left of a derivative, as in f * D(1, 0)")
        return self._times(second)

    def __pow__(self, power: int) -> "Operator":
        return self if checks.integer("power", power, 1, 8) == 1 else self * self ** (power - 1)

    def _times(self, second: "Operator") -> "Operator":
        def terms(points: Array, time: float) -> Terms:
            product: Terms = {}
            for inner, right in second.terms(points, time).items():
                for outer, left in self.terms(points, time).items():
                    orders = tuple(a + b for a, b in zip(outer, inner, strict=True))
                    product[orders] = product.get(orders, 0) + left * right
            return product

        return self._joined(second, terms)

    def _joined(self, second: "Operator", terms: Expansion) -> "Operator":
        if self.integral or second.integral:
            raise InputError("an operator with an integral term cannot be combined with another")
        in_space, in_time = self.varies_in_space or second.varies_in_space, self.varies_in_time or second.varies_in_time
        return replace(self, terms=terms, varies_in_space=in_space, varies_in_time=in_time, terms_over=None)


def D(*orders: int) -> Operator:
    """A partial derivative, by its order along each axis: D(2, 0) is ∂²/∂x², and D(1, 1) is ∂²/∂x∂y."""
    checked = tuple(checks.integer("order of a derivative", order, 0, 16) for order in orders)

    def terms(points: Array, time: float) -> Terms:
        if points.shape[1] != len(checked):
            raise InputError(f"D{checked} has {len(checked)} orders, but the points have dimension {points.shape[1]}")
        return {checked: np.ones(len(points))}

    return Operator(terms)


@cache
def along(dimension: int, *axes: int) -> Orders:
    """The orders of the derivative taken once along each of `axes`."""
    return tuple(axes.count(axis) for axis in range(dimension))


def as_operator(given: Operator | FieldLike) -> Operator:
    """An operator as it is, or else multiplication by a field."""
    if isinstance(given, Operator):
        return given
    field = Field("coefficient", given)
    in_space = callable(given) or np.ndim(given) > 0
    return Operator(lambda x, t: {along(x.shape[1]): field(x, t)}, in_space, field.varies_in_time)


laplacian = Operator(lambda x, t: {along(x.shape[1], axis, axis): np.ones(len(x)) for axis in range(x.shape[1])})
