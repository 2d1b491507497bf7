"""Boundary conditions, and their assignment to the parts of a boundary.

Each value is a number, an array with an entry for each node of the part, or a function `f(x)` or `f(x, t)` from points
(n, dimension) to (n,). A function with a parameter named `normal` also receives the outward normals (n, dimension).
In a system a condition holds for every component, with values (n, components), unless it names one `component`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rbffd.equations.fields import FieldLike
from rbffd.equations.operators import Operator
from rbffd.errors import InputError, brief


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition u = value, where `value` is a number, or a function `f(x)` or `f(x, t)` of boundary points.

    component: in a system, the only one for which it holds, counted from 0.
    """

    value: FieldLike = 0.0
    _: KW_ONLY
    component: int | None = None


@dataclass(frozen=True, eq=False)
class Robin:
    """The condition alpha u + beta ∂u/∂n = value, where n is the outward normal.

    value, alpha, beta: numbers, or functions `f(x)` or `f(x, t)`. One with a parameter `normal` also receives n.
    component: in a system, the only one for which it holds, counted from 0.
    """

    value: FieldLike = 0.0
    _: KW_ONLY
    alpha: FieldLike = 1.0
    beta: FieldLike = 1.0
    component: int | None = None


class Neumann(Robin):
    """The condition ∂u/∂n = value, where n is the outward normal.

    component: in a system, the only one for which it holds, counted from 0.
    """

    def __init__(self, value: FieldLike = 0.0, *, component: int | None = None) -> None:
        super().__init__(value, alpha=0.0, component=component)


@dataclass(frozen=True, eq=False)
class Condition:
    """The condition operator u = value, for any operator. Its coefficients may have a parameter `normal`.

    operator: in a system, a nested list as for the equations, such as that of a traction.
    component: in a system, the only one whose condition this is. `operator` is then one row, or one operator.
    """

    operator: Operator | Sequence[Any]
    value: FieldLike = 0.0
    _: KW_ONLY
    component: int | None = None


@dataclass(frozen=True)
class Periodic:
    """The solution continues from this part of the boundary to the one opposite, which is periodic too."""


Imposed = Dirichlet | Robin | Condition
OnPart = Imposed | Periodic | Sequence[Imposed]
Boundary = Mapping[Any, OnPart] | OnPart


def listed(given: OnPart) -> list[Imposed | Periodic]:
    """Return the conditions of one part as a list, and check their types."""
    conditions = list(given) if isinstance(given, list | tuple) else [given]
    for each in conditions:
        if not isinstance(each, Imposed | Periodic):
            raise InputError(
                f"boundary holds {brief(each)}; each condition is a Dirichlet, Neumann, Robin, Condition or Periodic"
            )
    if len(conditions) > 1 and Periodic() in conditions:
        raise InputError("boundary: a part that is Periodic takes no other condition")
    return conditions  # type: ignore[return-value]


def by_part(given: Boundary, parts: Sequence[str]) -> dict[str, list[Imposed | Periodic]]:
    """Return the list of conditions for each part that has any. A key of `given` may be a tuple of parts."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(parts, listed(given))
    found = {}
    for key, each in given.items():
        for name in key if isinstance(key, tuple) else [key]:
            if name in found:
                raise InputError(f"boundary part {name!r} is named twice; give its conditions as one list")
            found[name] = listed(each)
    return found


def every_condition(given: Boundary) -> list[Imposed | Periodic]:
    return [each for own in (given.values() if isinstance(given, Mapping) else [given]) for each in listed(own)]
