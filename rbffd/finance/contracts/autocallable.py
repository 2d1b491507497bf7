"""The autocallable, and its translation into the rules of a `Note`."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief, warn
from rbffd.finance.contracts.note import Note, Rule, checked_initial, warn_of_percentage
from rbffd.finance.contracts.option import MAX_MATURITY, checked_times
from rbffd.finance.market.curves import MAX_DATES
from rbffd.finance.market.dates import Calendar, day_of, has_dates

_DAILY = "daily"
_DAYS_A_YEAR = 252
_NO_TRIGGER = (None, math.inf, "none")  # the spellings of an observation that cannot end the note
_SUSPECT_COUPON = 0.002  # of the notional: under this, and under 0.2, an amount was probably meant as a rate


@dataclass(frozen=True, kw_only=True)
class Autocallable:
    """A note that pays coupons, and ends early if the performance p reaches a trigger.

    p is the least of spot / initial over the assets, so all levels are shares of `initial`.

    times: the observations, in years or as dates; the last is the maturity.
    initial: the reference level of each asset.
    notional: what is paid back.
    trigger: a level, or one for each observation. If p ≥ trigger, the notional is paid and the note ends.
        An observation with None cannot end it.
    coupon, coupon_barrier: the amount `coupon` is paid at each observation with p ≥ coupon_barrier.
    memory: whether all coupons that were missed are then paid too.
    protection: it is breached if p is under this at one of `protection_times`. At maturity a note that was breached,
        and has p < trigger, pays notional × min(p, 1); any other pays the notional.
    protection_times: a list, or "daily"; by default the maturity.
    missed_coupons, breached: of a note in mid-life, how many coupons its memory holds, and whether it was breached.
    """

    times: Sequence[Any]
    initial: Any
    notional: float = 100.0
    trigger: Any = 1.0
    coupon: float = 0.0
    coupon_barrier: float = 0.0
    memory: bool = False
    protection: float = 0.0
    protection_times: Any = None
    missed_coupons: int = 0
    breached: bool = False

    def __post_init__(self) -> None:
        times = checked_times("times", self.times, 0, MAX_MATURITY)
        if not has_dates(times):
            checks.increasing("times", self.times)
        listed = list(self.trigger) if np.ndim(self.trigger) else [self.trigger]
        triggers = [math.inf if each in _NO_TRIGGER else checks.number("trigger", each, 0) for each in listed]
        for name in ("coupon", "coupon_barrier", "protection"):
            if isinstance(getattr(self, name), list | tuple):
                raise InputError(f"{name} is a list, but takes one number; for terms that change, write an rbffd.Note")
        if np.ndim(self.trigger) and len(triggers) != len(times):
            raise InputError(f"trigger has {len(triggers)} entries and times {len(times)}; give one, or one for each")
        for name in ("memory", "breached"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {brief(getattr(self, name))}; it must be true or false")
        checks.settle(
            self,
            times=times,
            initial=checked_initial(self.initial),
            notional=checks.number("notional", self.notional, 0, above=True),
            trigger=tuple(triggers) if np.ndim(self.trigger) else triggers[0],
            coupon=checks.number("coupon", self.coupon, 0),
            coupon_barrier=checks.number("coupon_barrier", self.coupon_barrier, 0),
            protection=checks.number("protection", self.protection, 0),
            missed_coupons=checks.integer("missed_coupons", self.missed_coupons, 0, MAX_DATES),
        )
        watched = self.protection_times
        if watched is not None and not _is_daily(watched):
            if isinstance(watched, str) and not has_dates(watched):
                raise InputError(f"protection_times is {brief(watched)}; it must be 'daily', or list times")
            checks.settle(self, protection_times=checked_times("protection_times", watched, 0))
        if self.missed_coupons and not self.memory:
            raise InputError("missed_coupons needs memory: without it, a coupon that was missed is lost")
        warn_of_percentage("trigger", min(set(triggers) - {math.inf}, default=0.0))
        warn_of_percentage("coupon_barrier", self.coupon_barrier)
        warn_of_percentage("protection", self.protection)
        if 0 < self.coupon < min(_SUSPECT_COUPON * self.notional, 0.2):
            message = f"coupon is the amount {self.coupon:g} at each observation, on a notional of {self.notional:g}"
            warn(f"{message}; it is no rate, so multiply a rate by the notional", stacklevel=3)

    def as_note(self, calendar: Calendar) -> Note:
        """Return the same contract as a `Note`, in years and without its past dates.

        Its states are "protected", "breached" and "missed", which is the right to one coupon from the memory.
        """
        triggers = self.trigger if isinstance(self.trigger, tuple) else (self.trigger,) * len(self.times)
        (maturity,) = calendar.all_from_today("the last of times", self.times[-1:])
        times = tuple(self.times)
        if has_dates(times):
            times = tuple(checks.increasing("times", calendar.from_today("times", times)).tolist())
        by_trigger: dict[float, tuple[float, ...]] = {}
        for time, trigger in zip(times, triggers[len(triggers) - len(times) :], strict=True):
            by_trigger[trigger] = (*by_trigger.get(trigger, ()), time)

        rules = []

        def rule(times: tuple[float, ...], state: str, then: dict[str, float], **terms: float) -> None:
            rules.append(checks.amended(_BLANK_RULE, times=times, state=state, then=then, **terms))

        rule(self._protection_times(times, calendar), "protected", {"breached": 1.0}, below=self.protection)
        if self.memory:
            rule(times, "missed", {}, above=self.coupon_barrier, cash=self.coupon)
        for state in ("protected", "breached"):
            rule(times, state, {state: 1.0}, above=self.coupon_barrier, cash=self.coupon)
            if self.memory:
                rule(times, state, {state: 1.0, "missed": 1.0}, below=self.coupon_barrier)
        by_trigger.pop(math.inf, None)
        for trigger, dates in by_trigger.items():
            rule(dates, "protected", {}, above=trigger, cash=self.notional)
            rule(dates, "breached", {}, above=trigger, cash=self.notional)
            if self.memory:
                rule(dates, "missed", {}, above=trigger)
        rule((maturity,), "breached", {}, below=1.0, units=self.notional)
        rule((maturity,), "breached", {}, cash=self.notional)
        rule((maturity,), "protected", {}, cash=self.notional)
        start = {"breached" if self.breached else "protected": 1.0}
        if self.missed_coupons:
            start["missed"] = self.missed_coupons
        return checks.amended(_BLANK_NOTE, initial=self.initial, start=start, rules=tuple(rules))

    def _protection_times(self, observations: tuple[float, ...], calendar: Calendar) -> tuple[float, ...]:
        """Return the times at which the protection is observed.

        Daily means each observation and each business day after today, or without dates 252 times a year.
        """
        maturity, last = observations[-1], calendar.date_of(self.times[-1])
        if self.protection_times is None:
            return (maturity,)
        if not _is_daily(self.protection_times):
            times = calendar.from_today("protection_times", self.protection_times)
            if max(times, default=0.0) > maturity * (1 + 1e-12):
                raise InputError(f"protection_times has a time after the maturity, {last}")
            return tuple(sorted(times))
        if isinstance(last, datetime.date) and calendar.today:
            days = (last - datetime.timedelta(k) for k in range((day_of(last) - day_of(calendar.today)).days))
            business_days = [day for day in days if np.is_busday(day_of(day), busdaycal=calendar.business)]
            times = calendar.from_today("protection_times", business_days)
        else:
            times = tuple(maturity - k / _DAYS_A_YEAR for k in range(math.ceil(maturity * _DAYS_A_YEAR - 1e-9)))
        checks.number("the number of daily protection_times", len(times), most=MAX_DATES)
        return tuple(sorted({*times, *observations}))


def _is_daily(given: Any) -> bool:
    return isinstance(given, str) and given == _DAILY


# An autocallable's terms are checked already, so its note and rules are amended copies of these, which is quicker.
_BLANK_RULE = Rule(times=0.0, state="protected")
_BLANK_NOTE = Note(initial=1.0, start="protected", rules=[_BLANK_RULE])
