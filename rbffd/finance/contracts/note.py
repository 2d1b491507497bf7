"""Structured notes as users write them: a few states, and rules that pay or change the state on dates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief, unknown, warn
from rbffd.finance.contracts.option import MAX_MATURITY, checked_times
from rbffd.finance.market.dates import has_dates

_SUSPECT_LEVEL = 5  # a level of so many times the initial one was probably meant as a percentage or a spot
END = "end"
MAX_STATES = 8  # the size of the engine's tables


@dataclass(frozen=True, kw_only=True)
class Rule:
    """One rule of a note, in terms of the performance p, which is the least of spot / initial over the assets.

    At each of `times`, a note in `state` with above ≤ p < below pays cash + units p, and goes on as `then`.

    then: the name of a state; "end"; or a dict of so many notes in each state. By default the state stays.
    """

    times: Any
    state: str
    above: float = 0.0
    below: float | None = None
    cash: float = 0.0
    units: float = 0.0
    then: Any = None

    def __post_init__(self) -> None:
        above = checks.number("above", self.above, 0)
        checks.settle(
            self,
            times=checked_times("times of a rule", self.times, 0, MAX_MATURITY),
            above=above,
            below=None if self.below is None else checks.number("below", self.below, above, above=True),
            cash=checks.number("cash", self.cash),
            units=checks.number("units", self.units),
            state=_state("state", self.state),
            then=_holdings("then", self.state if self.then is None else self.then),
        )


@dataclass(frozen=True, kw_only=True)
class Note:
    """A structured note on one asset, or on the worst of up to three. It has one value function for each state.

    initial: the reference level of each asset.
    start: today's state, or a dict of so many notes in each state.
    rules: dicts with the keys `times`, `state`, and any of `above`, `below`, `cash`, `units` and `then`. At each of
        `times`, a note in `state` whose performance p has above ≤ p < below pays cash + units p. It goes on in the
        state `then`, which may also be "end", or a dict like `start`. Rules of one time apply in the order given.
        After the last time nothing is paid.
    """

    initial: Any
    start: Any
    rules: Sequence[Any]
    strike = None

    def __post_init__(self) -> None:
        if not isinstance(self.rules, list | tuple) or not self.rules:
            raise InputError(f"rules is {brief(self.rules)}; it must be a list of tables of keys and values")
        rules = tuple(checks.record("a rule", Rule, each) for each in self.rules)
        checks.settle(self, initial=checked_initial(self.initial), start=_holdings("start", self.start), rules=rules)
        states = self.states
        checks.number("the number of states", len(states), most=MAX_STATES)
        for name in (*self.start, *(name for rule in rules for name in rule.then)):
            if name not in states:
                raise unknown("a state in start or then that has no rule", name, [*states, END])
        if levels := [level for rule in rules for level in (rule.above, rule.below) if level]:
            warn_of_percentage("the lowest level of the rules", min(levels))

    @property
    def states(self) -> list[str]:
        return list(dict.fromkeys(rule.state for rule in self.rules))

    @property
    def has_dates(self) -> bool:
        return any(has_dates(rule.times) for rule in self.rules)

    @property
    def maturity(self) -> float:
        """The last time of any rule, in years. The note must have no dates."""
        return max([rule.times[-1] for rule in self.rules if rule.times], default=0.0)

    @property
    def size(self) -> float:
        """The largest amount that a rule pays at p = 1."""
        return max([max(abs(rule.cash), abs(rule.units)) for rule in self.rules]) or 1.0


def warn_of_percentage(name: str, level: float) -> None:
    if level >= _SUSPECT_LEVEL:
        warn(f"{name} is {level:g} times the initial level; {level:g}% is written {level / 100:g}", stacklevel=4)


def checked_initial(given: Any) -> tuple[float, ...]:
    levels = np.atleast_1d(checks.numbers("initial", given)).tolist()
    checks.number("initial", min(levels), 0, above=True)
    return tuple(levels)


def _state(name: str, given: Any) -> str:
    if not isinstance(given, str) or given == END:
        raise InputError(f"{name} is {brief(given)}; it must be the name of a state, which is any text but {END!r}")
    return given


def _holdings(name: str, given: Any) -> dict[str, float]:
    """Return the number of notes in each state, from the name of a state, "end", or a dict."""
    if isinstance(given, Mapping):
        return {_state(f"a key of {name}", key): checks.number(f"{name}[{key!r}]", given[key]) for key in given}
    return {} if isinstance(given, str) and given == END else {_state(name, given): 1.0}
