"""Nonlinear terms, which are pointwise functions of linear operators applied to the solution."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.equations import notation
from rbffd.equations.fields import FieldLike, one_each
from rbffd.equations.operators import Operator, as_operator, atoms_of, is_zero
from rbffd.equations.slopes import pointwise_slope
from rbffd.errors import InputError, brief

Argument = Operator | FieldLike | Sequence[Operator | FieldLike]


class Nonlinear(Operator):
    """The term function(A u, B u, ...), taken point by point, for linear `operators` A, B, ...; 1 stands for u.

    The function takes and gives arrays (n,). If it has further parameters `x` or `t`, they receive the points
    (n, dimension) and the time. In a system, an operator applies to the component of its column, and a list of
    operators to all components: `[0, 1]` is the second of two.
    """

    def __init__(self, function: Callable[..., Any], *operators: Argument) -> None:
        if not callable(function) or isinstance(function, Operator):
            raise InputError(f"Nonlinear needs a function first, and not {brief(function)}")
        self._function = function
        self._arguments = [
            [as_operator(entry) for entry in each] if isinstance(each, list | tuple) else as_operator(each)  # type: ignore[arg-type]
            for each in operators or (1,)
        ]
        entries = [entry for each in self._arguments for entry in (each if isinstance(each, list) else [each])]
        if any(map(is_nonlinear, entries)):
            raise InputError("the operators within Nonlinear must be linear; join the two functions into one")
        self._extras = _extra_parameters(function, len(self._arguments))
        self.varies_in_time = "t" in self._extras or any(entry.varies_in_time for entry in entries)

    def __repr__(self) -> str:
        arguments = [f"({each!r}) u" if " " in repr(each) else f"{each!r} u" for each in self._arguments]
        listed = [each.removeprefix("1 ") for each in arguments] + self._extras
        return f"{notation.name_of(self._function)}({', '.join(listed)})"


class Pointwise:
    """A nonlinear term placed in one column of a system.

    arguments: for each argument of its function, the operators by component, without those that are 0.
    """

    def __init__(self, term: Nonlinear, column: int, components: int) -> None:
        self.term = term
        self.name = f"nonlinear term {term}"
        self.arguments: list[dict[int, Operator]] = []
        for each in term._arguments:
            if isinstance(each, list) and len(each) != components:
                raise InputError(f"{term} has a list of {len(each)} operators, for {components} components")
            by_component = dict(enumerate(each)) if isinstance(each, list) else {column: each}
            self.arguments.append({k: entry for k, entry in by_component.items() if not is_zero(entry)})

    def __call__(self, arguments: Sequence[Array], points: Array, time: float) -> Array:
        """Return the term's values (n,). They may be NaN or infinite, from which Newton's method steps back."""
        extras = {name: {"x": points, "t": time}[name] for name in self.term._extras}
        with np.errstate(all="ignore"):
            values = self.term._function(*(each.copy() for each in arguments), **extras)
        return one_each(self.name, values, len(points))

    def slope(
        self, number: int, arguments: Sequence[Array], sizes: Array, points: Array, time: float, direction: complex = 1
    ) -> Array:
        """Return the derivative (n,) with respect to argument `number`; see `pointwise_slope`."""

        def varied(values: Array) -> Array:
            return self([*arguments[:number], values, *arguments[number + 1 :]], points, time)

        return pointwise_slope(varied, arguments[number], sizes, direction)


def is_nonlinear(operator: Operator) -> bool:
    return any(isinstance(atom, Nonlinear) for _, atom in atoms_of(operator))


def _extra_parameters(function: Callable[..., Any], count: int) -> list[str]:
    """Return which of x and t a function takes after its `count` arguments."""
    if isinstance(function, np.ufunc):
        return []
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return []
    extras = [name for name in list(signature.parameters)[count:] if name in ("x", "t")]
    try:
        signature.bind(*range(count), **dict.fromkeys(extras))
    except TypeError:
        raise InputError(
            f"the function of Nonlinear takes {signature}, but {count} operator(s) follow it; "
            "give one for each argument but x and t, with 1 for u itself"
        ) from None
    return extras
