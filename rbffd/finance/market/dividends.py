"""Discrete dividends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from rbffd._support import checks
from rbffd.errors import InputError, brief, warn
from rbffd.finance.market.curves import MAX_DATES
from rbffd.finance.market.dates import Calendar, as_time, warn_of_serial_date

_SEQUENCES = (list, tuple, Sequence)  # the plain types first, since the abstract one is slow to test
_LAST_MOMENT = 1 - 1e-9  # of the maturity: a dividend at maturity is paid before the payoff is taken


@dataclass(frozen=True, kw_only=True)
class Dividend:
    """A discrete dividend, by which the spot drops.

    time: in years from today, or a date. One that is dated today or before is ignored: the spot is without it.
    cash: the drop, in the spot's units; the spot does not fall below 0.
    proportion: the drop as a share of the spot, in place of `cash`.
    """

    time: Any
    cash: float | None = None
    proportion: float | None = None

    def __post_init__(self) -> None:
        name = "time of a dividend"
        if type(self.time) is not float:
            checks.settle(self, time=as_time(name, self.time))
        if type(self.time) is float:
            warn_of_serial_date(name, checks.number(name, self.time, 0, above=True))
        if (self.cash is None) == (self.proportion is None):
            raise InputError("dividends: each needs either cash or proportion")
        if self.proportion is None:
            checks.number("cash of a dividend", self.cash, 0)
        else:
            checks.number("proportion of a dividend", self.proportion, 0, 1)

    def drop(self, spot: Any) -> Any:
        """Return the spot just after the dividend, which may be negative: it is not floored here."""
        return spot * (1 - (self.proportion or 0)) - (self.cash or 0)

    @property
    def amount(self) -> float:
        """The cash or the proportion."""
        return self.cash or self.proportion or 0.0

    def before(self, spot: float) -> float:
        """Return the spot that drops to this one."""
        return (spot + (self.cash or 0)) / max(1 - (self.proportion or 0), 1e-30)


def dividend_list(given: Any) -> tuple[Dividend, ...]:
    """Return checked dividends without those of zero. Unless some have dates, they are sorted by time."""
    if not isinstance(given, _SEQUENCES) or isinstance(given, str) or len(given) > MAX_DATES:
        raise InputError(f"dividends is {brief(given)}; it must be a list of at most {MAX_DATES} {{time, cash}} tables")
    records = [checks.record("dividends", Dividend, each) for each in given]
    dividends = [each for each in records if each.cash or each.proportion]
    return tuple(dividends if have_dates(dividends) else sorted(dividends, key=attrgetter("time")))


def have_dates(dividends: Sequence[Dividend]) -> bool:
    return any([type(each.time) is not float for each in dividends])


def dividends_in_years(dividends: Sequence[Dividend], calendar: Calendar) -> tuple[Dividend, ...]:
    """Return the dividends after today, with their times in years."""
    times = [calendar.years("dividends", each.time, is_at_dawn=True) for each in dividends]
    later = [(each, time) for each, time in zip(dividends, times, strict=True) if time > 0]
    return dividend_list([replace(each, time=time) for each, time in later])


def warn_of_large_dividend(dividends: Sequence[Dividend], maturity: float, spot: float) -> None:
    cash = max([each.cash or 0 for each in dividends if each.time <= maturity], default=0)
    if cash >= spot > 0:
        warn(f"dividends has a cash of {cash:g}, which takes all of the spot, {spot:g}; see that their units agree", 5)


def dividends_until(dividends: Sequence[Dividend], maturity: float) -> list[tuple[float, Dividend]]:
    """Return the dividends up to this maturity, each with the time at which it is paid."""
    return [(min(each.time, _LAST_MOMENT * maturity), each) for each in dividends if each.time <= maturity]


def drops_of(dividends: Sequence[Dividend], maturity: float) -> dict[float, tuple[float, float]]:
    """Return, by time, the share of the spot that the dividends leave and the cash that they then take."""
    drops: dict[float, tuple[float, float]] = {}
    for dividend in dividends:
        if dividend.time <= maturity:
            kept, cash = drops.get(dividend.time, (1.0, 0.0))
            share = 1 - (dividend.proportion or 0.0)
            drops[dividend.time] = kept * share, cash * share + (dividend.cash or 0.0)
    return drops
