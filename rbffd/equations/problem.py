"""`Problem`: a PDE with its boundary conditions, independent of any way of solving it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.placement.scatter import probes
from nodegen.placement.surfaces import Surface
from rbffd._support import checks
from rbffd.equations.blocks import Operators, any_nonlinear, blocks_of, linearised, shape_of
from rbffd.equations.conditions import Boundary, Imposed, Periodic, every_condition
from rbffd.equations.fields import Field, FieldLike
from rbffd.equations.materials import materials_read
from rbffd.equations.operators import atoms_of, varies_in_space
from rbffd.errors import InputError

_PROBES = 2000  # points tried in the domain's box, to find two inside it


@dataclass(frozen=True, eq=False)
class Event:
    """A time that the steps hit exactly, at which the values or the operator may change.

    time: after the start, and no later than the problem's duration.
    update: a function that takes the `Solution` just before, and returns the nodal values (n,) just after.
    operator: the operator from then on.
    """

    time: float
    _: KW_ONLY
    update: Callable[[Any], Array] | None = None
    operator: Operators | None = None

    def __post_init__(self) -> None:
        if type(self.time) is not float:
            checks.settle(self, time=checks.number("time of an event", self.time))


class Release(Event):
    """The time from which the obstacle no longer holds."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The PDE ∂u/∂t = operator u + source from `initial` for `duration`; without those, operator u + source = 0.

    domain: a nodegen domain or `Surface`, on which the method places nodes; or your own `Nodes`, or points.
    operator: an `Operator`. For a system, a nested list with a row for each equation and a column for each component.
    boundary: a condition, or a list of them, for each named part or for all. On a part without one, the PDE holds.
    source: the term that does not depend on u.
    initial, duration: u at time 0, and the time at which it is wanted.
    obstacle: a lower bound on u.
    events: times at which the values or the operator change.
    guess: for a steady nonlinear problem, where Newton's method starts; by default the mean of the Dirichlet values.

    Sources, values and obstacles are numbers, or functions `f(x)` or `f(x, t)` from points (n, dimension) to (n,); real
    or complex. In a system they are (n, components), or a list with an entry for each component.
    """

    domain: Domain | Surface | Nodes | ArrayLike
    operator: Operators
    _: KW_ONLY
    boundary: Boundary = field(default_factory=dict)
    source: FieldLike | None = None
    initial: FieldLike | None = None
    duration: float | None = None
    obstacle: FieldLike | None = None
    events: Sequence[Event] = ()
    guess: FieldLike | None = None

    def __post_init__(self) -> None:
        shape = shape_of(self.operator)
        if (self.initial is None) != (self.duration is None):
            raise InputError("initial and duration go together: give both, or neither for a steady problem")
        if self.duration is not None:
            checks.settle(self, duration=checks.number("duration", self.duration, 0, above=True))
            if self.guess is not None:
                raise InputError("guess belongs to a steady problem; one in time starts from initial")
        if every_condition(self.boundary) and (isinstance(self.domain, Surface) or getattr(self.domain, "sheet", None)):
            raise InputError("boundary: a Surface is closed, so it has no edge on which a condition could hold")
        for event in self.events:
            checks.number("time of an event", event.time, 0, self.duration or 0, above=True)
            if event.operator is not None and shape_of(event.operator) != shape:
                raise InputError("the operator of an event must have as many components as that of the problem")
        if self.obstacle is not None and (shape or any_nonlinear(blocks_of(self.operator))):
            raise InputError("an obstacle needs one linear equation; with others, write it as a Nonlinear penalty")


class Eigenproblem(Problem):
    """The problem operator u = λ u, with the values of the boundary conditions taken as 0."""


def is_at_rest(problem: Problem) -> bool:
    """Return whether the equation is operator u + source = 0, so that it can serve as a boundary condition too."""
    return problem.duration is None and not isinstance(problem, Eigenproblem)


def conditions_of(problem: Problem) -> list[Imposed]:
    """Return all of a problem's boundary conditions, except the periodic ones."""
    return [each for each in every_condition(problem.boundary) if not isinstance(each, Periodic)]


def field_of(problem: Problem, name: str) -> Field | None:
    """Return the problem's "source", "initial", "obstacle" or "guess" as a field, or None if it has none."""
    given = getattr(problem, name)
    return None if given is None else Field(name, given, shape_of(problem.operator))


@lru_cache(maxsize=2)
def materials_of(problem: Problem) -> tuple[Domain, ...]:
    """Return the domains of every `Piecewise` that the operator, the source or the initial values call."""
    if not isinstance(problem.domain, Domain):
        return ()
    blocks, fields = blocks_of(problem.operator), [field_of(problem, name) for name in ("source", "initial")]
    calls: list[Callable[[Array], object]] = [each.unchecked for each in fields if each and each.is_function]
    varying = {place: entry for place, entry in blocks.items() if varies_in_space(entry) or atoms_of(entry)}
    calls += [partial(linearised, blocks, None, time=0.0)] if varying else []
    with materials_read() as read, np.errstate(all="ignore"):
        for call in calls:
            with suppress(ValueError):  # data given at the nodes alone, or an empty domain, which is reported later
                call(probes(problem.domain, _PROBES)[:2])
    return tuple(dict.fromkeys(read))


def value_of(problem: Problem, condition: Imposed, name: str = "boundary value") -> Field:
    """Return the value of one of the problem's boundary conditions as a field."""
    return Field(name, condition.value, shape_of(problem.operator) if condition.component is None else ())
