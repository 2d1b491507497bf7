"""Radial kernels, and their partial derivatives in any dimension."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.polynomial import Polynomial

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.equations.operators import Orders
from rbffd.errors import InputError

_R = Polynomial([0, 1])


@dataclass(frozen=True)
class Kernel:
    """A radial function φ(r / c), where the shape parameter c is a length.

    derivative: `derivative(r, k)` is the k-th derivative of φ at distances r ≥ 0, an array of any shape.
    smoothness: the highest order of derivative that φ(|x|) has at its centre.
    spacings: c in node spacings; None for a kernel that has no shape parameter.
    shape: c itself, in place of `spacings`.
    """

    derivative: Callable[[Array, int], Array]
    smoothness: float = math.inf
    spacings: float | None = 4.0
    shape: float | None = None

    def partial(self, offsets: Array, orders: Orders, shape: Array | float) -> Array:
        """Return a partial derivative (...) of the kernel at `offsets` (..., dimension) from its centre."""
        scaled = offsets / np.asarray(shape)[..., None]
        distance = np.sqrt(np.einsum("...i,...i", scaled, scaled))
        if not any(orders):
            return self.derivative(distance, 0)
        at_centre = distance < 1e-9
        distance = np.where(at_centre, 1.0, distance)
        derivatives = [self.derivative(distance, k) for k in range(sum(orders) + 1)]
        total, central = np.zeros_like(distance), 0.0
        for factor, depth, exponents in chain_rule(orders):
            # (1/r d/dr)^j is a combination of ordinary derivatives, with the coefficients of a Bessel polynomial.
            radial = sum(
                (-1) ** k * _pairings(depth - 1 + k, k) * derivatives[depth - k] / distance ** (depth + k)
                for k in range(depth)
            )
            total += factor * radial * math.prod(scaled[..., axis] ** e for axis, e in enumerate(exponents) if e)
            if not any(exponents):
                central = factor * self.derivative(np.zeros(1), 2 * depth)[0] / _pairings(2 * depth, depth)
        return np.where(at_centre, central, total) / np.asarray(shape) ** sum(orders)

    def require(self, order: int) -> None:
        """Raise an `InputError` unless the kernel has derivatives of this order."""
        if order > self.smoothness:
            raise InputError(
                f"kernel has derivatives up to order {self.smoothness:g}, but the operator has order {order}; "
                f"use a smoother one, such as 'phs{least_power(order)}'"
            )

    @property
    def power(self) -> int | None:
        """The exponent q if this is the polyharmonic spline r^q or r^q log r, and otherwise None."""
        return int(self.smoothness) + 1 if getattr(self.derivative, "func", None) is _polyharmonic else None

    @property
    def has_flat_basis(self) -> bool:
        """Whether this is the Gaussian, which is evaluated stably however flat it is."""
        return self.derivative is _gaussian


def chain_rule(orders: Orders) -> Iterator[tuple[int, int, Orders]]:
    """Yield the terms (factor, j, exponents) of ∂^orders φ(|x|) = Σ factor · x^exponents · (1/r d/dr)^j φ."""
    for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
        factor = math.prod(_pairings(order, k) for order, k in zip(orders, pairs, strict=True))
        yield factor, sum(orders) - sum(pairs), tuple(order - 2 * k for order, k in zip(orders, pairs, strict=True))


def _pairings(items: int, pairs: int) -> int:
    """Return the number of ways to choose so many disjoint pairs from the items."""
    return math.factorial(items) // (math.factorial(pairs) * math.factorial(items - 2 * pairs) * 2**pairs)


def _polyharmonic(power: int, r: Array, k: int) -> Array:
    plain, logarithmic = (1, 0) if power % 2 else (0, 1)
    for exponent in range(power, power - k, -1):
        plain, logarithmic = exponent * plain + logarithmic, exponent * logarithmic
    return r ** (power - k) * (plain + logarithmic * np.log(np.where(r > 0, r, 1)) if logarithmic else plain)


def _quadric(power: float, r: Array, k: int) -> Array:
    """Return the k-th derivative of (1 + r²)^power."""
    factor = Polynomial([1])
    for done in range(k):
        factor = factor.deriv() * (1 + _R**2) + 2 * (power - done) * _R * factor
    return factor(r) * (1 + r**2) ** (power - k)


def _times_exponential(factor: Polynomial, exponent: Polynomial, r: Array, k: int) -> Array:
    """Return the k-th derivative of factor(r) exp(exponent(r))."""
    for _ in range(k):
        factor = factor.deriv() + factor * exponent.deriv()
    return factor(r) * np.exp(exponent(r))


def _gaussian(r: Array, k: int) -> Array:
    return _times_exponential(Polynomial([1]), -(_R**2), r, k)


def _wendland(r: Array, k: int) -> Array:
    rest = 1 - _R  # expanding in 1 - r keeps the digits near the edge of the support
    return (-1) ** k * (_R**6 * (35 * rest**2 + 18 * rest + 3)).deriv(k)(np.maximum(1 - r, 0))


@cache
def polyharmonic(power: int) -> Kernel:
    """Return the kernel r^power if the power is odd, and r^power log r if it is even."""
    return Kernel(partial(_polyharmonic, power), smoothness=power - 1, spacings=None)


def least_power(order: int) -> int:
    """Return the least odd q for which r^q has derivatives of this order at its centre."""
    return order + 1 + order % 2


KERNELS = {
    **{f"phs{power}": polyharmonic(power) for power in range(1, 18)},
    "cubic": polyharmonic(3),
    "multiquadric": Kernel(partial(_quadric, 0.5)),
    "inverse_multiquadric": Kernel(partial(_quadric, -0.5), spacings=5.0),
    "gaussian": Kernel(_gaussian, spacings=2.5),
    "gaussian_direct": Kernel(partial(_gaussian), spacings=2.5),  # without the flat basis
    "matern": Kernel(partial(_times_exponential, 3 + 3 * _R + _R**2, -_R), smoothness=4, spacings=8.0),
    "wendland": Kernel(_wendland, smoothness=4, spacings=40.0),
}


def name_of(kernel: Kernel) -> str | None:
    """Return the name of a built-in kernel, whatever its shape; or None for a user's own."""
    named = (name for name, each in KERNELS.items() if each == replace(kernel, shape=None))
    return f"phs{kernel.power}" if kernel.power else next(named, None)


def as_kernel(kernel: str | Kernel, shape: float | str | None = None) -> Kernel:
    """Return the kernel of this name, with its shape parameter set if that is a number."""
    if not isinstance(kernel, Kernel):
        kernel = KERNELS[checks.choice("kernel", kernel, KERNELS)]
    if shape is None:
        return kernel
    if kernel.spacings is None:
        raise InputError(f"shape is {shape!r}, but polyharmonic splines have no shape parameter; leave it out")
    if isinstance(shape, str):
        checks.choice("shape", shape, ("spacing", "loocv"))
        return kernel
    return replace(kernel, shape=checks.number("shape", shape, 0, above=True))
