"""Differential operators as values that add, scale and compose, independent of any nodes."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.equations import notation
from rbffd.equations.fields import Field, FieldLike
from rbffd.equations.slopes import partial_derivative
from rbffd.errors import InputError

Orders = tuple[int, ...]
Terms = dict[Orders, Array]


class Monomial(NamedTuple):
    """One term of an operator: `multiple` × the product of its `factors` × ∂^orders.

    Each factor is a field, and the orders of the derivative that is taken of it.
    """

    multiple: int
    factors: tuple[tuple[Field, Orders], ...]
    orders: Orders


class Operator:
    """An operator on the solution, built from `D`, `laplacian`, `Nonlinear` and coefficients with + - * / **.

    A product applies its right side first, so `D(1, 0) * (k * D(1, 0))` is ∂/∂x (k ∂u/∂x). For a non-local term,
    subclass it and define `matrix`; set `varies_in_time` if that depends on the time, and `is_complex` if it is.
    """

    varies_in_time = False
    is_complex = False
    _varies_in_space = False
    _rank = notation.ATOM

    __array_ufunc__ = None  # so that `array * operator` comes here

    def matrix(self, space: Any, points: Array, time: float) -> Any:
        """Return this term's matrix (m, n), sparse or dense.

        It takes the values at `space.points` (n, dimension) to the term at `points` (m, dimension).
        `space.matrix(operator, at)` gives the matrix of any other operator at any points, and `space.volumes` (n,) are
        the weights of the integral over the domain.
        """
        if any(atom is self for _, atom in self._atoms()):
            raise InputError(f"{type(self).__name__} is an Operator of your own, so it must define matrix")
        return space.matrix(self, points, time)

    def terms(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Terms:
        """Return the coefficient (n,) of each derivative at points (n, dimension), for the local linear part."""
        total: Terms = {}
        for monomial in self._monomials(points.shape[1]):
            total[monomial.orders] = total.get(monomial.orders, 0) + _coefficient(monomial, points, time, normals)
        return total or {along(points.shape[1]): np.zeros(len(points))}

    def _monomials(self, dimension: int) -> list[Monomial]:
        return []

    def _atoms(self) -> list[tuple["Operator", "Operator"]]:
        return [(_ONE, self)]

    def __repr__(self) -> str:
        return type(self).__name__

    def __add__(self, other: "Operator | FieldLike") -> "Operator":
        return _Sum(self, as_operator(other))

    def __radd__(self, other: FieldLike) -> "Operator":
        return _Sum(as_operator(other), self)

    def __sub__(self, other: "Operator | FieldLike") -> "Operator":
        return self + -as_operator(other)

    def __rsub__(self, other: FieldLike) -> "Operator":
        return other + -self

    def __neg__(self) -> "Operator":
        return -1 * self

    def __truediv__(self, divisor: complex) -> "Operator":
        if not np.iscomplexobj(divisor):
            checks.number("divisor", divisor)
        return (1 / divisor) * self

    def __rmul__(self, coefficient: FieldLike) -> "Operator":
        return _Product(as_operator(coefficient), self)

    def __mul__(self, other: "Operator | FieldLike") -> "Operator":
        second = as_operator(other)
        if isinstance(second, _Coefficient) and not second._varies_in_space:
            return _Product(second, self)
        return _Product(self, second)

    def __pow__(self, power: int) -> "Operator":
        return self if checks.integer("power", power, 1, 8) == 1 else _Power(self, int(power))


def atoms_of(operator: Operator) -> list[tuple[Operator, Operator]]:
    """Return the non-local and the nonlinear terms, as pairs of a coefficient and the term that it multiplies."""
    return operator._atoms()


def unchecked_terms(operator: Operator, points: Array) -> Terms:
    """Return `Operator.terms` at time 0, without checking that the coefficients are finite."""
    total: Terms = {}
    for multiple, factors, orders in operator._monomials(points.shape[1]):
        values = (partial_derivative(field.unchecked, points, of_field) for field, of_field in factors)
        total[orders] = total.get(orders, 0) + math.prod(values, start=np.full(len(points), float(multiple)))
    return total


def in_divergence_form(operator: Operator, kept: Orders, points: Array, time: float = 0.0) -> Array:
    """Return the summands (k, n) of c, or of a component of v, in the form ∇·(A∇u + v u) + c u.

    kept: all zeros for c, or the orders of the first derivative along that component of v.

    Summands that cancel symbolically are left out.
    """
    dimension, monomials = points.shape[1], list[Monomial]()
    for multiple, factors, orders in operator._monomials(dimension):
        moved = tuple(np.subtract(orders, kept).tolist())
        if min(moved) >= 0:
            doubled = 1 if any(kept) and max(orders) < sum(orders) else 2  # A has half of a mixed derivative
            outer = Monomial(doubled * (-1) ** sum(moved), (), moved)
            monomials += _leibniz(outer, Monomial(multiple, factors, along(dimension)))
    left = [each for each in _like_terms_added(monomials) if each.multiple and not any(each.orders)]
    return np.reshape([_coefficient(each, points, time, None) / 2 for each in left], (-1, len(points)))


def flux_of(operator: Operator, dimension: int, keeps: Callable[[Operator], bool]) -> Operator | None:
    """Return the normal flux n·F of the terms that are written as a divergence ∇·F, or None if there are none.

    keeps: tells whether a factor to the left of the divergence counts as part of F.
    """
    terms: list[Operator] = []
    for share, left, axis, inner in _divergences(operator, dimension):
        factor = math.prod(filter(keeps, left), start=as_operator(share))  # type: ignore[type-var]
        terms.append(factor * _Coefficient(_normal(axis).given) * inner)
    return sum(terms[1:], terms[0]) if terms else None


class _Divergence(NamedTuple):
    """The term share × the factors on the `left` × the derivative along an `axis` × an `inner` operator."""

    share: float
    left: list[Operator]
    axis: int
    inner: Operator


def _divergences(operator: Operator, dimension: int) -> list[_Divergence]:
    """Return the operator's terms that have a derivative outermost, apart from coefficients."""
    if isinstance(operator, _Sum):
        return _divergences(operator.first, dimension) + _divergences(operator.second, dimension)
    if isinstance(operator, _Product) and _only_multiplies(operator.first):
        return [each._replace(left=[operator.first, *each.left]) for each in _divergences(operator.second, dimension)]
    if isinstance(operator, _Product):
        return [each._replace(inner=each.inner * operator.second) for each in _divergences(operator.first, dimension)]
    if not isinstance(operator, _Derivative | _Laplacian):
        return []
    return [
        _Divergence(order / sum(orders), [], axis, _Derivative(_order_changed(orders, axis, -1)))
        for _, _, orders in operator._monomials(dimension)
        for axis, order in enumerate(orders)
        if order
    ]


def varies_in_space(operator: Operator) -> bool:
    return operator._varies_in_space


def differentiated_fields(operator: Operator, dimension: int) -> list[Field]:
    """Return the coefficients that stand to the right of a derivative."""
    factors = (factor for monomial in operator._monomials(dimension) for factor in monomial.factors)
    return list(dict.fromkeys(field for field, orders in factors if any(orders)))


class _Local(Operator):
    def _atoms(self) -> list[tuple[Operator, Operator]]:
        return []


class _Derivative(_Local):
    def __init__(self, orders: Orders) -> None:
        self.orders = orders

    def _monomials(self, dimension: int) -> list[Monomial]:
        if dimension != len(self.orders):
            raise InputError(f"D{self.orders} has {len(self.orders)} orders, but the points have dimension {dimension}")
        return [Monomial(1, (), self.orders)]

    def __repr__(self) -> str:
        return notation.derivative(self.orders)


class _Laplacian(_Local):
    """The sum of the second derivatives along each axis, in any dimension."""

    def _monomials(self, dimension: int) -> list[Monomial]:
        return [Monomial(1, (), along(dimension, axis, axis)) for axis in range(dimension)]

    def __repr__(self) -> str:
        return "Δ"


class _NormalDerivative(_Local):
    """The derivative ∂u/∂n on a boundary, along the normal n that points out of the domain."""

    _varies_in_space = True

    def _monomials(self, dimension: int) -> list[Monomial]:
        return [Monomial(1, ((_normal(axis), along(dimension)),), along(dimension, axis)) for axis in range(dimension)]

    def __repr__(self) -> str:
        return "∂/∂n"


@cache
def _normal(axis: int) -> Field:
    return Field("normal_derivative", lambda points, normal: normal[:, axis])


class _Coefficient(_Local):
    def __init__(self, given: FieldLike) -> None:
        self.field = Field("coefficient", given)
        self.varies_in_time = self.field.varies_in_time
        self._varies_in_space = callable(given) or np.ndim(given) > 0

    def _monomials(self, dimension: int) -> list[Monomial]:
        return [Monomial(1, ((self.field, along(dimension)),), along(dimension))]

    def __repr__(self) -> str:
        return notation.coefficient(self.field)


class _Pair(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        self.first = first
        self.second = second
        self.varies_in_time = first.varies_in_time or second.varies_in_time
        self._varies_in_space = first._varies_in_space or second._varies_in_space


class _Sum(_Pair):
    _rank = notation.SUM

    def _monomials(self, dimension: int) -> list[Monomial]:
        return _like_terms_added(self.first._monomials(dimension) + self.second._monomials(dimension))

    def _atoms(self) -> list[tuple[Operator, Operator]]:
        return self.first._atoms() + self.second._atoms()

    def __repr__(self) -> str:
        return notation.summed(repr(self.first), repr(self.second))


class _Product(_Pair):
    _rank = notation.PRODUCT

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first, second)
        if first._atoms() or (second._atoms() and not _only_multiplies(first)):
            raise InputError(
                f"{self} cannot be formed: a nonlinear or non-local term can be added, and multiplied by a coefficient "
                "on its left, but not composed. Apply the derivative within it; for (u²)', say, write "
                "Nonlinear(lambda u, slope: 2 * u * slope, 1, D(1))"
            )

    def _monomials(self, dimension: int) -> list[Monomial]:
        pairs = itertools.product(self.first._monomials(dimension), self.second._monomials(dimension))
        return _like_terms_added([monomial for outer, inner in pairs for monomial in _leibniz(outer, inner)])

    def _atoms(self) -> list[tuple[Operator, Operator]]:
        return [(_Product(self.first, coefficient), atom) for coefficient, atom in self.second._atoms()]

    def __repr__(self) -> str:
        is_scaling = _only_multiplies(self.first)
        left = notation.bracketed(repr(self.first), self.first._rank, notation.PRODUCT)
        right = notation.bracketed(
            repr(self.second), self.second._rank, notation.PRODUCT if is_scaling else notation.ATOM
        )
        return notation.multiplied(left, right)


class _Power(_Product):
    _rank = notation.ATOM

    def __init__(self, base: Operator, power: int) -> None:
        self.power = power
        super().__init__(base, base ** (power - 1))

    def __repr__(self) -> str:
        return notation.raised(repr(self.first), self.power)


def _only_multiplies(operator: Operator) -> bool:
    if isinstance(operator, _Pair):
        return _only_multiplies(operator.first) and _only_multiplies(operator.second)
    return isinstance(operator, _Coefficient)


def _leibniz(outer: Monomial, inner: Monomial) -> Iterator[Monomial]:
    """Yield the terms of outer ∘ inner by Leibniz's rule: each outer derivative falls on u or on an inner factor."""
    axis = next((axis for axis, order in enumerate(outer.orders) if order), None)
    if axis is None:
        yield Monomial(outer.multiple * inner.multiple, outer.factors + inner.factors, inner.orders)
        return
    rest = outer._replace(orders=_order_changed(outer.orders, axis, -1))
    yield from _leibniz(rest, inner._replace(orders=_order_changed(inner.orders, axis, 1)))
    for k, (field, orders) in enumerate(inner.factors):
        if callable(field.given):
            factors = (*inner.factors[:k], (field, _order_changed(orders, axis, 1)), *inner.factors[k + 1 :])
            yield from _leibniz(rest, inner._replace(factors=factors))
        elif np.ndim(field.given):
            raise InputError("a coefficient to the right of a derivative must be a function, and not an array")


def _order_changed(orders: Orders, axis: int, change: int) -> Orders:
    return tuple(order + change * (k == axis) for k, order in enumerate(orders))


def _like_terms_added(monomials: list[Monomial]) -> list[Monomial]:
    multiples: dict[tuple, int] = {}
    for multiple, *kind in monomials:
        multiples[tuple(kind)] = multiples.get(tuple(kind), 0) + multiple
    return [Monomial(multiple, *kind) for kind, multiple in multiples.items()]


def _coefficient(monomial: Monomial, points: Array, time: float, normals: Array | None) -> Array:
    factors = (_field_derivative(field, orders, points, time, normals) for field, orders in monomial.factors)
    return math.prod(factors, start=np.full(len(points), float(monomial.multiple)))


def _field_derivative(field: Field, orders: Orders, points: Array, time: float, normals: Array | None) -> Array:
    if not any(orders):
        return field(points, time, normals)
    slope = partial_derivative(partial(field.unchecked, time=time, normals=normals), points, orders)
    if not math.isfinite(np.abs(slope).sum()):
        where = points[np.argmin(np.isfinite(slope))]
        raise InputError(f"coefficient {notation.coefficient(field)} has no finite derivative at {where}")
    return slope


def D(*orders: int) -> Operator:
    """Return a partial derivative, given its order along each axis: D(2, 0) is ∂²/∂x², and D(1, 1) is ∂²/∂x∂y."""
    return _Derivative(tuple(checks.integer("order of a derivative", order, 0, 16) for order in orders))


@cache
def along(dimension: int, *axes: int) -> Orders:
    """Return the orders of the derivative that is taken once along each of `axes`."""
    return tuple(axes.count(axis) for axis in range(dimension))


def as_operator(given: Operator | FieldLike) -> Operator:
    """Return an operator unchanged, and anything else as multiplication by that field."""
    return given if isinstance(given, Operator) else _Coefficient(given)


def is_zero(operator: Operator) -> bool:
    """Return whether the operator is the number 0, as the empty entries of a system are."""
    return isinstance(operator, _Coefficient) and not operator._varies_in_space and operator.field.given == 0


_ONE = _Coefficient(1)
laplacian: Operator = _Laplacian()
normal_derivative: Operator = _NormalDerivative()
