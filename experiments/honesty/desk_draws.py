"""More random contracts: any payoff, barriers on dates and in steps, late exercise, fixings, and Bates' model."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

import rbffd
from experiments.honesty.draws import DAY, Case, Draw
from experiments.truth.terms import from_table

_ON_ONE_ASSET = ("table", "function", "dated barrier", "stepped barrier", "late american")
_BARRIERS = ("knock-out", "knock-in")
CONTRACTS = {
    "black_scholes": (*_ON_ONE_ASSET, "fixings"),
    "cev": _ON_ONE_ASSET,
    "local_volatility": _ON_ONE_ASSET,
    "heston": (*_ON_ONE_ASSET, "asian", "fixings"),
    "sabr": _ON_ONE_ASSET,
    "merton": (*_ON_ONE_ASSET, *_BARRIERS),
    "bates": (*_ON_ONE_ASSET, *_BARRIERS, "european", "bermudan", "american", "digital", "dividends"),
    "assets": ("function", "late american"),
}
CELLS = [(model, contract) for model, contracts in CONTRACTS.items() for contract in contracts]


class DeskDraw(Draw):
    def case(self) -> Case:
        case = super().case()
        if self.contract == "function":
            case.as_priced = replace(
                case.option, payoff=_as_function(case.option), strike=None, on="spot", weights=None
            )
        return case

    def _black_scholes(self) -> Any:
        if self.contract == "fixings":
            return rbffd.BlackScholes(volatility=self.volatility, **self.rates)
        return super()._black_scholes()

    def _bates(self) -> Any:
        jumps = {name: value for name, value in vars(self._merton()).items() if name.startswith("jump")}
        heston = self._heston()
        return rbffd.Bates(**{each.name: getattr(heston, each.name) for each in fields(heston)}, **jumps)

    def _assets(self) -> Any:
        own, self.contract = self.contract, "american"
        if own == "function":
            self.contract = self.one_of("european", "european", "digital", "bermudan", "american")
        model = super()._assets()
        super()._contract()
        self.contract = own
        return model

    def _contract(self) -> None:
        contract = self.contract
        if contract == "late american":
            self.terms.update(exercise="american", exercise_from=self.one_of(*self._times(2)))
            if self.kind != "assets" and self.chance(0.3):
                self._barrier(self.one_of("in", "out"), self.deviation)
        elif contract in ("table", "function") and self.kind != "assets":
            self._table()
        elif contract in ("dated barrier", "stepped barrier"):
            self._scheduled_barrier()
        elif contract == "fixings":
            self._fixings()
        elif contract != "function":
            super()._contract()

    def _style(self) -> None:
        style = self.one_of("european", "european", "bermudan", "american")
        self.terms["exercise"] = self._times(12 if len(self.state) == 1 else 4) if style == "bermudan" else style

    def _table(self) -> None:
        """Up to six points, at times with a jump or with negative values."""
        self._style()
        count = int(self.between(3, 7))
        spots = list(np.sort(self.strike * np.exp(self.deviation * self.random.uniform(-1.5, 1.5, count))))
        slopes = self.random.uniform(-1, 1, count - 1) * (self.random.random(count - 1) < 0.7)
        values = np.append(0, np.cumsum(slopes * np.diff(spots)))
        if self.chance(0.4):
            at = int(self.between(1, count - 1))
            spots.insert(at, spots[at])
            values = np.append(values[: at + 1], values[at:] + self.between(-0.3, 0.3) * self.deviation * self.strike)
        self.terms.update(payoff={"spots": spots, "values": values - values.min() * self.chance(0.6)}, strike=None)
        if self.chance(0.2):
            self._barrier(self.one_of("in", "out"), self.deviation)

    def _scheduled_barrier(self) -> None:
        self._style()
        is_dated, is_early = self.contract == "dated barrier", self.terms["exercise"] != "european"
        if not is_early and self.chance(0.2):
            self.terms["payoff"] = "digital_" + self.terms["payoff"]
        self._barrier("out" if is_early and not is_dated else self.one_of("in", "out"), self.deviation)
        barrier, most = self.terms["barrier"], 260 if len(self.state) == 1 and self.kind != "merton" else 26
        if is_dated:
            count = round(self.spread_over(1, most))
            even = np.arange(1, count + 1) / count * self.maturity
            barrier["times"] = self.one_of(list(even), list(even), self._times(12))
        for side in [side for side in ("lower", "upper") if side in barrier][: 2 * (not is_dated or self.chance(0.3))]:
            times = self._times(3)
            distances = math.log(barrier[side] / self.state[0]) * np.exp(self.random.uniform(-0.7, 0.7, len(times) + 1))
            barrier[side] = rbffd.Curve(times, self.state[0] * np.exp(distances))

    def _fixings(self) -> None:
        count = round(self.spread_over(2, 60 if len(self.state) == 1 else 12))
        first = self.one_of(self.maturity / count, self.between(-1, 0.8) * self.maturity)
        last = self.one_of(self.maturity, self.maturity - 2 * DAY)
        self.terms.update(self.one_of({"on": "average"}, {"on": "average_strike", "strike": None}))
        self.terms["fixings"] = np.linspace(first, last, count)
        if first < 0:
            self.terms["mean_so_far"] = self.strike * math.exp(self.between(-0.5, 0.5) * self.deviation)


def _as_function(option: rbffd.Option) -> Any:
    if not isinstance(option.payoff, str):
        return lambda spot: from_table(option.payoff, spot)

    def payoff(*spots: Any) -> Any:
        underlying = np.dot(option.weights, spots) if option.weights else getattr(np, option.on)(spots, axis=0)
        intrinsic = (underlying - option.strike) * (1 if option.payoff.endswith("call") else -1)
        return 1.0 * (intrinsic > 0) if option.payoff.startswith("digital") else np.maximum(intrinsic, 0)

    return payoff


def case(seed: int, number: int) -> Case:
    """The cells take turns."""
    return DeskDraw(*CELLS[number % len(CELLS)], seed, number).case()
