"""Contracts as users write them: plain data, which knows nothing of models."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.market.curves import MAX_DATES

PAYOFFS = ("call", "put", "digital_call", "digital_put")
UNDERLYINGS = ("spot", "basket", "max", "min", "average", "average_strike")
MAX_MATURITY = 200


@dataclass(frozen=True)
class Barrier:
    """Levels of the spot that are watched continuously. A spot on or past a level has hit it.

    knock: "out" if a hit ends the option, and "in" if it starts it.
    lower, upper: either or both.
    rebate: paid at the hit if out; at maturity, if there was no hit, if in.
    """

    knock: str
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    rebate: float = 0.0

    def __post_init__(self) -> None:
        checks.choice("knock", self.knock, ("in", "out"))
        checks.number("rebate", self.rebate, 0)
        if self.lower is None and self.upper is None:
            raise InputError("barrier needs lower, upper, or both")
        lower = 0 if self.lower is None else checks.number("lower", self.lower, 0, above=True)
        if self.upper is not None:
            checks.number("upper", self.upper, lower, above=True)


@dataclass(frozen=True)
class Option:
    """A call, a put or a digital, on one asset or several.

    payoff: "call", "put", "digital_call" or "digital_put"; the digitals pay 1.
    maturity: in years from today.
    strike: in the spot's units.
    exercise: "european", "american", or a list of times; maturity is always one of them.
    on: "spot"; "basket" with `weights` (negative for spreads); "max"; "min"; "average", the continuous arithmetic
        mean from today; or "average_strike", which has no `strike`.
    weights: of a basket, one for each asset.
    barrier: a `Barrier`, or a dict of its fields.
    """

    payoff: str
    _: KW_ONLY
    maturity: float
    strike: float | None = None
    exercise: str | Sequence[float] = "european"
    on: str = "spot"
    weights: Sequence[float] | None = None
    barrier: Barrier | None = None

    def __post_init__(self) -> None:
        checks.choice("payoff", self.payoff, PAYOFFS)
        checks.choice("on", self.on, UNDERLYINGS)
        checks.settle(self, maturity=checks.number("maturity", self.maturity, 0, MAX_MATURITY))
        if self.on == "average_strike":
            if self.strike is not None:
                raise InputError("strike must be left out when on is 'average_strike': the average is the strike")
        elif self.strike is None:
            raise InputError("contract lacks strike")
        else:
            checks.settle(self, strike=checks.number("strike", self.strike))
        if isinstance(self.exercise, str):
            checks.choice("exercise", self.exercise, ("european", "american"))
        else:
            dates = np.unique(checks.numbers("exercise", self.exercise, 0, self.maturity * (1 + 1e-12)))
            checks.number("the number of exercise dates", len(dates), most=MAX_DATES)
            checks.settle(self, exercise=tuple(dates.tolist()))
        if (self.on == "basket") != (self.weights is not None):
            raise InputError("weights and on='basket' go together")
        if self.weights is not None:
            weights = np.atleast_1d(checks.numbers("weights", self.weights))
            if not weights.any():
                raise InputError(f"weights is {brief(self.weights)}; at least one must differ from 0")
            checks.settle(self, weights=tuple(weights.tolist()))
        if self.barrier is not None:
            checks.settle(self, barrier=checks.record("barrier", Barrier, self.barrier))
