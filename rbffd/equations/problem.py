"""A linear PDE with its boundary conditions, apart from any way of solving it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from nodegen.domains import Domain
from nodegen.nodes import Array, Nodes
from rbffd._support import checks
from rbffd.equations.conditions import Condition
from rbffd.equations.fields import FieldLike
from rbffd.equations.operators import Operator
from rbffd.errors import InputError, brief


@dataclass(frozen=True, eq=False)
class Event:
    """A time that the steps hit exactly.

    time: after the start, and no later than the problem's duration.
    update: from the `Solution` just before, the nodal values (n,) just after.
    operator: the operator from then on.
    """

    time: float
    _: KW_ONLY
    update: Callable[[Any], Array] | None = None
    operator: Operator | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """∂u/∂t = operator u + source for `duration`, from u = `initial`; without those two, operator u + source = 0.

    domain: a nodegen domain, on which the method places nodes; or your own `Nodes`, or points (n, dimension).
    operator: built from `D` and `laplacian`.
    boundary: a condition for each named part, or one for all. On a part without one, the PDE itself holds.
    source: the term that does not depend on u.
    initial, duration: u at time 0, and the time at which it is wanted.
    obstacle: a lower bound on u.
    events: times at which the values or the operator change.

    Sources, values and obstacles are numbers, or functions `f(x)` or `f(x, t)` from points (n, dimension) to (n,).
    """

    domain: Domain | Nodes | ArrayLike
    operator: Operator
    _: KW_ONLY
    boundary: Mapping[str, Condition] | Condition = field(default_factory=dict)
    source: FieldLike | None = None
    initial: FieldLike | None = None
    duration: float | None = None
    obstacle: FieldLike | None = None
    events: Sequence[Event] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.operator, Operator):
            raise InputError(f"operator is {brief(self.operator)}; build it from rbffd.D or rbffd.laplacian")
        if (self.initial is None) != (self.duration is None):
            raise InputError("initial and duration go together: give both, or neither for a steady problem")
        if self.duration is not None:
            checks.number("duration", self.duration, 0, above=True)
        if not all(isinstance(condition, Condition) for condition in conditions_of(self)):
            raise InputError(f"boundary is {brief(self.boundary)}; each condition is a Dirichlet, Neumann or Robin")
        for event in self.events:
            checks.number("time of an event", event.time, 0, self.duration or 0, above=True)


def conditions_of(problem: Problem) -> list[Condition]:
    """Every condition that a problem names."""
    return list(problem.boundary.values()) if isinstance(problem.boundary, Mapping) else [problem.boundary]
