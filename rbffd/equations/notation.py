"""Printing operators in mathematical notation."""

import numpy as np

from rbffd.equations.fields import Field

SUM, PRODUCT, ATOM = range(3)  # how tightly each binds

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def derivative(orders: tuple[int, ...]) -> str:
    axes = "xyz" if len(orders) <= 3 else [f"x{axis}" for axis in range(len(orders))]
    below = "".join(f"∂{axis}{_exponent(order)}" for axis, order in zip(axes, orders, strict=False) if order)
    return f"∂{_exponent(sum(orders))}/{below}" if below else "1"


def coefficient(field: Field) -> str:
    if callable(field.given):
        return f"{name_of(field.given)}({'x, t' if field.varies_in_time else 'x'})"
    if np.ndim(field.given):
        return "c(x)"
    number = complex(field.given)  # type: ignore[arg-type]
    if number.real and number.imag:
        return f"({number.real:g}{number.imag:+g}i)"
    return f"{number.imag:g}i" if number.imag else f"{number.real:g}"


def name_of(function: object) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "f"


def summed(first: str, second: str) -> str:
    return f"{first} - {second[1:]}" if second.startswith("-") else f"{first} + {second}"


def multiplied(left: str, right: str) -> str:
    if right.startswith("-"):
        return multiplied(left[1:] if left.startswith("-") else f"-{left}", right[1:])
    if left in ("1", "-1"):
        return left[:-1] + right
    return f"{left} · {right}" if right[0].isdigit() else f"{left} {right}"


def raised(base: str, power: int) -> str:
    return (base if len(base) == 1 else f"({base})") + _exponent(power)


def bracketed(text: str, rank: int, needed: int) -> str:
    return text if rank >= needed else f"({text})"


def _exponent(power: int) -> str:
    return "" if power == 1 else str(power).translate(_RAISED)
