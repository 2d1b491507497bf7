"""Discrete dividends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.market.curves import MAX_DATES

_LAST_MOMENT = 1 - 1e-9  # of the maturity: a dividend at maturity is paid before the payoff is taken


@dataclass(frozen=True, kw_only=True)
class Dividend:
    """A drop of the spot.

    time: in years from today.
    cash: the drop, in the spot's units; the spot does not fall below 0.
    proportion: the drop as a share of the spot, in place of `cash`.
    """

    time: float
    cash: float | None = None
    proportion: float | None = None

    def __post_init__(self) -> None:
        checks.number("time of a dividend", self.time, 0, above=True)
        if (self.cash is None) == (self.proportion is None):
            raise InputError("dividends: each needs either cash or proportion")
        checks.number("cash of a dividend", 0 if self.cash is None else self.cash, 0)
        checks.number("proportion of a dividend", 0 if self.proportion is None else self.proportion, 0, 1)

    def drop(self, spot: Any) -> Any:
        """The spot just after, before it is floored at 0."""
        return spot * (1 - (self.proportion or 0)) - (self.cash or 0)

    def before(self, spot: float) -> float:
        """The spot that drops to this one."""
        return (spot + (self.cash or 0)) / max(1 - (self.proportion or 0), 1e-30)


def dividend_list(given: Any) -> tuple[Dividend, ...]:
    """Checked dividends in the order of time, without those of zero."""
    if not isinstance(given, Sequence) or isinstance(given, str) or len(given) > MAX_DATES:
        raise InputError(f"dividends is {brief(given)}; it must be a list of at most {MAX_DATES} {{time, cash}} tables")
    dividends = (checks.record("dividends", Dividend, each) for each in given)
    return tuple(sorted((each for each in dividends if each.cash or each.proportion), key=lambda each: each.time))


def dividends_until(dividends: Sequence[Dividend], maturity: float) -> list[tuple[float, Dividend]]:
    """The dividends that an option of this maturity sees, each with the time at which it is paid."""
    return [(min(each.time, _LAST_MOMENT * maturity), each) for each in dividends if each.time <= maturity]
