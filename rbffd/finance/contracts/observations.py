"""A note as the solvers see it: at each time, the value of each state is an affine mix of the values just after."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rbffd.finance.contracts.note import Note, Rule


class Outcome(NamedTuple):
    """The value of one state of a note: cash + units p + Σ weights[r] V_r.

    Here p is the performance, and V are the values of the states just after the observation.
    """

    cash: float
    units: float
    weights: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Observation:
    """The outcomes of one observation, by zone. Zone z has the performances from levels[z] to the next level.

    outcomes: for each zone, that of each state.
    """

    levels: tuple[float, ...]
    outcomes: tuple[tuple[Outcome, ...], ...]

    def zone_at(self, performance: float) -> int:
        return max(bisect.bisect_right(self.levels, performance) - 1, 0)


class Observations(NamedTuple):
    """The observations of a note after today.

    start: so many notes in each state. by_time: in order; times that have the same rules share one.
    """

    initial: tuple[float, ...]
    start: tuple[float, ...]
    by_time: dict[float, Observation]


def today_of(note: Note) -> Observation:
    """Return today's observation of the note as it is held, with weights on all of `note.states`."""
    return _observation([rule for rule in note.rules if rule.times[:1] == (0.0,)], [note.start], note.states)


def after_today(note: Note, holdings: Sequence[float]) -> Observations:
    """Return the later observations, given the holdings of `note.states`. States that never last are dropped."""
    due: dict[float, tuple[int, ...]] = {}
    for k, rule in enumerate(note.rules):
        for time in rule.times:
            due[time] = (*due.get(time, ()), k)
    due.pop(0.0, None)
    last, states = max(due), note.states
    start = {state: amount for state, amount in zip(states, holdings, strict=True) if amount}
    early = [note.rules[k] for k in {k for time, rules in due.items() if time < last for k in rules}]
    lasting = set(start)
    for _ in states:
        lasting |= {name for rule in early if rule.state in lasting for name in rule.then}
    states = [state for state in states if state in lasting]
    before = [{state: 1.0} for state in states]

    kinds: dict[tuple[int, ...], Observation] = {}
    by_time = {}
    for time in sorted(due.keys() - {last}):
        if due[time] not in kinds:
            kinds[due[time]] = _observation([note.rules[k] for k in due[time]], before, states)
        if any([note.rules[k].state in lasting for k in due[time]]):
            by_time[time] = kinds[due[time]]
    by_time[last] = _observation([note.rules[k] for k in due[last]], before, [])
    return Observations(note.initial, tuple(start.get(state, 0.0) for state in states), by_time)


def _observation(rules: list[Rule], before: list[dict[str, float]], after: list[str]) -> Observation:
    """Return what the rules of one time make of each of the holdings `before`, with weights on the states `after`."""
    levels, outcomes = [], [()]
    for level in sorted({0.0, *(rule.above for rule in rules), *(rule.below or 0.0 for rule in rules)}):
        applying = [rule for rule in rules if rule.above <= level < (math.inf if rule.below is None else rule.below)]
        zone = tuple(_outcome(applying, dict(holdings), after) for holdings in before)
        if zone != outcomes[-1]:
            levels.append(level)
            outcomes.append(zone)  # type: ignore[arg-type]
    return Observation(tuple(levels), tuple(outcomes[1:]))


def _outcome(rules: list[Rule], holdings: dict[str, float], after: list[str]) -> Outcome:
    cash = units = 0.0
    for rule in rules:
        if amount := holdings.pop(rule.state, 0.0):
            cash += amount * rule.cash
            units += amount * rule.units
            for state, share in rule.then.items():
                holdings[state] = holdings.get(state, 0.0) + amount * share
    return Outcome(cash, units, tuple([holdings.get(state, 0.0) for state in after]))
