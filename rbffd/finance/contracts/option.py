"""Contracts as users write them: plain data, which knows nothing of models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.market.curves import MAX_DATES, Curve, curve_or_number
from rbffd.finance.market.dates import TIME_ROUNDING, as_time, as_times, has_dates, is_date

PAYOFFS = ("call", "put", "digital_call", "digital_put")
UNDERLYINGS = ("spot", "basket", "max", "min", "average", "average_strike")
_STYLES = ("european", "american")
MAX_MATURITY = 200
MAX_PAYOFF_POINTS = 1000


@dataclass(frozen=True)
class Barrier:
    """A barrier on the spot. A spot on or past one of its levels has hit it.

    knock: "out" if a hit ends the option, and "in" if it starts it.
    lower, upper: either or both; each a number, or a `Curve` of levels that each hold until their time.
    rebate: paid at the hit if out; at maturity, if there was no hit, if in.
    times: it is watched only at these; by default always.
    """

    knock: str
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    rebate: float = 0.0
    times: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        checks.choice("knock", self.knock, ("in", "out"))
        checks.number("rebate", self.rebate, 0)
        if self.lower is None and self.upper is None:
            raise InputError("barrier needs lower, upper, or both")
        for name in ("lower", "upper"):
            checks.settle(self, **{name: curve_or_number(name, getattr(self, name), ["forward"])})
            if isinstance(level := getattr(self, name), Curve):
                checks.number(name, min(level.values), 0, above=name == "upper")
            elif level is not None:
                checks.number(name, level, 0, above=True)
        if self.times is not None:
            checks.settle(self, times=checked_times("times of the barrier", self.times, 0))
        if self.lower is not None and self.upper is not None and not self.has_dates:
            for time in (0.0, *self.steps):
                lower, upper = (each(time) if isinstance(each, Curve) else each for each in (self.lower, self.upper))
                checks.number("upper", upper, lower, above=True)

    @property
    def has_dates(self) -> bool:
        return has_dates(self.times) or any(getattr(each, "has_dates", False) for each in (self.lower, self.upper))

    @property
    def steps(self) -> list[float]:
        """The times at which a level changes."""
        return sorted({time for each in (self.lower, self.upper) if isinstance(each, Curve) for time in each.changes})


@dataclass(frozen=True)
class PayoffTable:
    """A payoff that is linear between its points, and continues with the end slopes. A repeated spot is a jump."""

    spots: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        spots, values = (
            np.atleast_1d(checks.numbers(f"{name} of the payoff", vars(self)[name])) for name in vars(self)
        )
        checks.number("the number of spots of the payoff", len(spots), 2, MAX_PAYOFF_POINTS)
        if len(values) != len(spots):
            raise InputError(f"payoff has {len(spots)} spots and {len(values)} values; give one value for each spot")
        if (np.diff(spots) < 0).any() or (spots[2:] == spots[:-2]).any():
            raise InputError(
                f"spots of the payoff is {brief(self.spots)}; they must increase, and a jump repeats one once"
            )
        checks.settle(self, spots=tuple(spots.tolist()), values=tuple(values.tolist()))


@dataclass(frozen=True)
class Option:
    """An option on one asset or several. Any of its times may be a date, if `price` is given `today`.

    payoff: "call", "put", "digital_call" or "digital_put"; the digitals pay 1. Or, without a `strike`, a dict of
        `spots` and `values`, which is linear between them and beyond, and jumps where a spot is repeated; or a function
        with an array of spots (n,) for each asset.
    maturity: in years from today.
    strike: in the spot's units.
    exercise: "european", "american", or a list of times; maturity is always one of them.
    exercise_from: when American exercise begins, if that is not today.
    on: "spot"; "basket" with `weights` (negative for spreads); "max"; "min"; "average", the arithmetic mean; or
        "average_strike", which has no `strike`.
    weights: of a basket, one for each asset.
    fixings: the times over which the mean is taken; by default it is continuous, from today.
    mean_so_far: that of the fixings before today, which are those with a time under 0.
    barrier: a `Barrier`, or a dict of its fields.
    """

    payoff: str | Mapping[str, Any] | PayoffTable | Callable[..., Any]
    _: KW_ONLY
    maturity: Any
    strike: float | None = None
    exercise: str | Sequence[Any] = "european"
    on: str = "spot"
    weights: Sequence[float] | None = None
    barrier: Barrier | None = None
    exercise_from: Any = None
    fixings: Sequence[Any] | None = None
    mean_so_far: float | None = None
    has_dates = False

    def __post_init__(self) -> None:
        checks.choice("on", self.on, UNDERLYINGS)
        self._settle_payoff()
        if (self.on == "basket") != (self.weights is not None):
            raise InputError("weights and on='basket' go together")
        if self.weights is not None:
            weights = np.atleast_1d(checks.numbers("weights", self.weights))
            if not weights.any():
                raise InputError(f"weights is {brief(self.weights)}; at least one must differ from 0")
            checks.settle(self, weights=tuple(weights.tolist()))
        if self.barrier is not None:
            checks.settle(self, barrier=checks.record("barrier", Barrier, self.barrier))
        self._settle_times()
        if self.exercise_from is not None and self.exercise != "american":
            raise InputError("exercise_from goes with exercise='american'")
        if self.fixings is not None and not self.on.startswith("average"):
            raise InputError("fixings goes with on='average' or 'average_strike'")
        if not self.has_dates:
            self._check_mean_so_far()

    def _settle_payoff(self) -> None:
        if not isinstance(self.payoff, str) and isinstance(self.payoff, Mapping | PayoffTable):
            checks.settle(self, payoff=checks.record("payoff", PayoffTable, self.payoff))
        elif not callable(self.payoff):
            checks.choice("payoff", self.payoff, PAYOFFS)
        elif self.on != "spot":
            raise InputError("on must be left out when payoff is a function, which is given the spots themselves")
        if self.on == "average_strike":
            if self.strike is not None:
                raise InputError("strike must be left out when on is 'average_strike': the average is the strike")
        elif not isinstance(self.payoff, str):
            if self.strike is not None:
                raise InputError("strike must be left out when payoff is a table or a function")
        elif self.strike is None:
            raise InputError("contract lacks strike")
        else:
            checks.settle(self, strike=checks.number("strike", self.strike))

    def _settle_times(self) -> None:
        """Check the times. Dates are checked against the maturity later, once they are years."""
        if type(self.maturity) is not float and is_date(self.maturity):
            checks.settle(self, maturity=as_time("maturity", self.maturity), has_dates=True)
        else:
            checks.settle(self, maturity=checks.number("maturity", as_time("maturity", self.maturity), 0, MAX_MATURITY))
        last = np.inf if self.has_dates else self.maturity * (1 + TIME_ROUNDING)
        if isinstance(self.exercise, str) and (self.exercise in _STYLES or not is_date(self.exercise)):
            checks.choice("exercise", self.exercise, _STYLES)
        else:
            checks.settle(self, exercise=checked_times("exercise", self.exercise, 0, last))
        if self.exercise_from is not None and is_date(self.exercise_from):
            checks.settle(self, exercise_from=as_time("exercise_from", self.exercise_from))
        elif self.exercise_from is not None:
            checks.settle(self, exercise_from=checks.number("exercise_from", self.exercise_from, 0, last))
        if self.fixings is not None:
            checks.settle(self, fixings=checked_times("fixings", self.fixings, -np.inf, last, may_repeat=True))
        barrier = self.barrier
        if barrier and barrier.times:
            checked_times("times of the barrier", barrier.times, 0, last)
        listed = [
            each for each in (self.exercise, self.exercise_from, self.fixings) if each and not isinstance(each, str)
        ]
        if any(map(has_dates, listed)) or (barrier and barrier.has_dates):
            checks.settle(self, has_dates=True)

    def _check_mean_so_far(self) -> None:
        past = sum(time < 0 for time in self.fixings or ())
        if past and self.mean_so_far is None:
            raise InputError(f"fixings has {past} before today, so mean_so_far must give their mean")
        if self.mean_so_far is not None:
            checks.settle(self, mean_so_far=checks.number("mean_so_far", self.mean_so_far, 0))
            if not past:
                raise InputError("mean_so_far needs fixings before today; list those too, as dates or as times under 0")


def checked_times(
    name: str, given: Any, least: float, most: float = np.inf, *, may_repeat: bool = False
) -> tuple[Any, ...]:
    """Return checked times, sorted unless there are dates among them."""
    if has_dates(given):
        times = as_times(name, given)
    else:
        years = np.atleast_1d(checks.numbers(name, given, least, most))
        times = tuple((np.sort(years) if may_repeat else np.unique(years)).tolist())
    checks.number(
        "the number of exercise dates" if name == "exercise" else f"the number of {name}", len(times), most=MAX_DATES
    )
    return times
