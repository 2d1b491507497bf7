"""A linear PDE with its boundary conditions, apart from any way of solving it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from numpy.typing import ArrayLike

from nodegen.domains import Domain
from nodegen.nodes import Array, Nodes
from rbffd import checks
from rbffd.errors import InputError, brief
from rbffd.fields import FieldLike
from rbffd.operators import Operator
from rbffd.solution import Solution


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value."""

    value: FieldLike = 0.0


@dataclass(frozen=True, eq=False)
class Robin:
    """alpha u + beta ∂u/∂n = value, where n is the outward normal."""

    value: FieldLike = 0.0
    _: KW_ONLY
    alpha: FieldLike = 1.0
    beta: FieldLike = 1.0


class Neumann(Robin):
    """∂u/∂n = value, where n is the outward normal."""

    def __init__(self, value: FieldLike = 0.0) -> None:
        super().__init__(value, alpha=0.0)


Condition = Dirichlet | Robin


@dataclass(frozen=True, eq=False)
class Event:
    """A time that the steps hit exactly.

    update: from the solution just before, the nodal values (n,) just after.
    operator: the operator from then on.
    """

    time: float
    _: KW_ONLY
    update: Callable[[Solution], Array] | None = None
    operator: Operator | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """∂u/∂t = operator u + source for `duration`, from u = `initial`; without those two, operator u + source = 0.

    domain: a nodegen domain, on which the method places nodes; or your own `Nodes`, or points (n, dimension).
    boundary: a condition for each named part, or one for all. On a part without one, the PDE itself holds.
    obstacle: a lower bound on u.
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
        conditions = self.boundary.values() if isinstance(self.boundary, Mapping) else [self.boundary]
        if not all(isinstance(condition, Condition) for condition in conditions):
            raise InputError(f"boundary is {brief(self.boundary)}; each condition is a Dirichlet, Neumann or Robin")
        for event in self.events:
            checks.number("time of an event", event.time, 0, self.duration or 0, above=True)
