"""Is the error estimate honest on up to ten assets, and for autocallables? Awkward random cases, with true values."""

import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray as Array

import rbffd
from experiments.honesty.draws import DAY, Case, Dice, Draw
from experiments.honesty.summary import summary
from experiments.honesty.sweep import judged
from experiments.output import Output
from experiments.truth import baskets, notes
from experiments.truth.baskets import Deal, Estimate
from experiments.truth.terms import is_digital
from experiments.truth.values import Truth
from rbffd.study import Table

SEED = 2052  # after any change that these contracts prompt, draw from a new seed
OPTIONS = ("basket", "spread", "digital", "max or min", "bermudan", "never exercised", "embedded")
NOTES = ("black_scholes", "cev", "local_volatility", "heston", "merton", "worst of 2", "worst of 3")
KINDS = (*OPTIONS, *(f"note, {model}" for model in NOTES))
COUNT = 30 * len(KINDS)
_MOST_ASSETS = {"basket": 10, "max": 5, "min": 5}
_MOST_DEVIATION = 1.6  # of a logarithm at maturity; past it, heavy tails make a standard error itself unsure
_CHECKED_AGAIN = 0.7  # of the tolerance: a greater error is measured again, against a finer true value
# The lines of the quadrature, by the number of assets; about a million nodes, which take a second or two.
_LINES = {2: (700, 700), 3: (130, 90, 80), 4: (400, 18, 12, 10), 5: (400, 9, 7, 6, 6)}

Valuer = Callable[..., Estimate]  # from `finer`


def correlation(dice: Dice, count: int) -> Array:
    """A matrix that is equal, weak, like a market's, mixed in sign, negative, nearly singular or singular."""
    kind = dice.one_of("equal", "weak", "market", "market", "mixed", "negative", "nearly singular", "singular")
    if kind in ("equal", "negative"):
        negative = -dice.one_of(dice.between(0.2, 1), 0.99, 1) / (count - 1)
        return np.where(np.eye(count), 1.0, dice.between(0, 0.95) if kind == "equal" else negative)
    loadings = dice.random.standard_normal((count, dice.random.integers(1, count)))
    if kind == "market" or (kind.endswith("singular") and dice.chance(0.5)):
        loadings[:, 0] = np.abs(loadings[:, 0]) + math.sqrt(count)
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    own_shares = {"weak": (0.85, 1), "nearly singular": (1e-4, 1e-2), "singular": (0, 0)}.get(kind, (0.1, 0.7))
    loadings *= np.sqrt(1 - dice.random.uniform(*own_shares, (count, 1)))
    return np.where(np.eye(count), 1.0, np.clip(loadings @ loadings.T, -1, 1))


def market(dice: Dice, count: int, volatility: float, maturity: float, *, has_curves: bool) -> Any:
    """A model of assets whose volatilities are about this one."""

    def parameter(draw: Callable[[], float]) -> Any:
        if not (has_curves and dice.chance(0.7)):
            return draw()
        times = np.sort(dice.random.uniform(0, maturity, dice.one_of(1, 2, 4)))
        return rbffd.Curve(times, [draw() for _ in range(len(times) + 1)])

    def own_volatility() -> float:
        return min(volatility * dice.spread_over(0.5, 1.8), _MOST_DEVIATION / math.sqrt(maturity))

    return rbffd.MultiBlackScholes(
        rate=parameter(partial(dice.between, -0.02, 0.1)),
        dividend_yield=[parameter(partial(dice.between, 0, 0.06)) for _ in range(count)],
        volatility=[parameter(own_volatility) for _ in range(count)],
        correlation=correlation(dice, count) if count > 1 else 1.0,
    )


class OptionDraw(Dice):
    """One option on many assets. `deviation` is about that of one asset's logarithm at maturity."""

    def __init__(self, kind: str, *seed: int) -> None:
        super().__init__(*seed)
        self.kind = kind
        days = self.one_of((1, 10), (30, 730), (30, 730), (730, 3650))
        self.maturity = round(self.spread_over(*days)) * DAY
        self.volatility = self.spread_over(0.1, 0.8)
        self.deviation = min(self.volatility * math.sqrt(self.maturity), 0.7)
        self.size = self.spread_over(1, 1000)

    def case(self) -> tuple[Case, Valuer]:
        """The case, and the way to its true value."""
        early = {"bermudan": self._bermudan, "never exercised": self._never_exercised, "embedded": self._embedded}
        deal, valuer = early.get(self.kind, self._european)()
        unit = 10 if is_digital(deal.option) else self.size * min(5 * self.deviation, 1)
        tol = unit * self.spread_over(3e-5 if self.kind in early else 1e-5, 5e-4)
        return Case(deal.model, deal.option, deal.spots, tol, ()), valuer

    def _deal(self, shape: str, count: int | None = None, *, has_curves: bool) -> Deal:
        """A European call or put near the money. shape: "basket", "spread", "max" or "min"."""
        on = "basket" if shape == "spread" else shape
        count = count or int(self.random.integers(2, _MOST_ASSETS[on] + 1))
        model = market(self, count, self.volatility, self.maturity, has_curves=has_curves)
        spots = self.size * np.exp(self.deviation * self.random.uniform(-0.7, 0.7, count))
        moneyness = self.between(-1, 1) * self.deviation
        strike, weights = self.size * math.exp(moneyness), None
        if on == "basket":
            spots *= np.exp(self.random.uniform(-1, 1, count))
            holdings = self.size * self.random.dirichlet([self.one_of(0.7, 3, 50)] * count)
            if shape == "spread":
                holdings[self.random.integers(1, count) :] *= -1
                strike = holdings.sum() + self.size * moneyness / 2
            weights = holdings / spots
        terms = {"strike": strike, "maturity": self.maturity, "on": on, "weights": weights}
        return Deal(model, rbffd.Option(self.one_of("call", "put"), **terms), spots)

    def _dates(self) -> list[float]:
        count = self.one_of(2, 3, 4, 6, 12)
        return [self.maturity * (k / count) for k in range(1, count + 1)]

    def _any_exercise(self, deal: Deal) -> Deal:
        tomorrow = [min(DAY, self.maturity / 20)] * self.chance(0.3)
        exercise = self.one_of("american", self._dates(), tomorrow + self._dates())
        return deal._replace(option=replace(deal.option, exercise=exercise))

    def _european(self) -> tuple[Deal, Valuer]:
        shapes = {"digital": ("basket", "basket", "spread", "max", "min"), "max or min": ("max", "min")}
        deal = self._deal(self.one_of(*shapes.get(self.kind, [self.kind])), has_curves=self.chance(0.3))
        if self.kind == "digital":
            deal = deal._replace(option=replace(deal.option, payoff=f"digital_{deal.option.payoff}"))
        return deal, partial(baskets.european, deal)

    def _bermudan(self) -> tuple[Deal, Valuer]:
        """Up to five assets that all count."""
        shape = self.one_of("basket", "basket", "spread", "max", "min")
        count = self.one_of(2, 3, 3) if shape in ("max", "min") else self.one_of(3, 4, 5)
        deal = self._deal(shape, count, has_curves=False)
        deal = deal._replace(option=replace(deal.option, exercise=self._dates()))
        rank = baskets.square_root(np.array(deal.model.correlation)).shape[1]
        sizes = np.array(_LINES.get(rank, [4000]))

        def valuer(finer: int = 1) -> Estimate:
            return baskets.by_quadrature(deal, (sizes * finer ** (3 / rank)).round().tolist())

        return deal, valuer

    def _never_exercised(self) -> tuple[Deal, Valuer]:
        """A call on a basket or on the highest, without yields, which by Jensen's inequality is worth more alive."""
        model, option, spots = self._deal(self.one_of("basket", "basket", "max"), has_curves=self.chance(0.3))
        model = replace(model, rate=self.between(0, 0.1), dividend_yield=0.0)
        european = Deal(model, replace(option, payoff="call"), spots)
        return self._any_exercise(european), partial(baskets.european, european)

    def _embedded(self) -> tuple[Deal, Valuer]:
        """An option on one or two assets, among copies of them and assets that do not count."""
        shape = self.one_of("basket", "basket", "spread", "max", "min")
        count = 2 if shape == "spread" else self.one_of(1, 2, 2)
        core = self._deal(shape, count, has_curves=count == 1 and self.chance(0.5))
        if count == 2:  # finite differences do poorly near a perfect correlation
            core = core._replace(model=replace(core.model, correlation=self.between(-0.7, 0.85)))
        deal = core = self._any_exercise(core)
        for _ in range(self.random.integers(3, _MOST_ASSETS[core.option.on] + 1) - count):
            asset = int(self.random.integers(count))
            if self.chance(0.6):
                deal = baskets.with_copy(deal, asset, self.between(0.2, 0.95))
            else:
                deal = baskets.with_bystander(deal, asset, self.between(-0.8, 0.8), self.spread_over(0.1, 0.3))
        order = self.random.permutation(len(deal.spots)).tolist()
        return baskets.reordered(deal, order), partial(baskets.by_differences, core)


class NoteDraw(Draw):
    """One autocallable on a notional of 100, under a model of the main sweep. `strike` is the initial level."""

    def __init__(self, model: str, *seed: int) -> None:
        self.assets = int(model[-1]) if model.startswith("worst") else 1
        super().__init__("assets" if self.assets > 1 else model, "note", *seed)

    def case(self) -> tuple[Case, Valuer]:  # type: ignore[override]
        """The case, and the way to its true value."""
        note, state = rbffd.Autocallable(**self.terms), np.array(self.state)
        tol = self.spread_over(*{1: (1e-3, 3e-2), 2: (1e-2, 5e-2), 3: (3e-2, 1e-1)}[len(state)])
        valuer = partial(notes.note_value, self.model, note, state, self.breakpoints)
        return Case(self.model, note, state, tol, tuple(self.breakpoints)), valuer

    def _assets(self) -> Any:
        return market(self, self.assets, self.volatility, self.maturity, has_curves=self.chance(0.25))

    def _contract(self) -> None:
        times = self._observations()
        step_down = self.one_of(0, self.between(0.1, 0.5) * self.deviation)
        triggers = self.one_of(1.0, 1.0, 1.05, 0.95) * np.exp(-step_down * np.linspace(0, 1, len(times)))
        protection = math.exp(-self.between(0.5, 1.5) * self.deviation)
        barrier = math.exp(-self.between(0.1, 1) * self.deviation)
        memory = self.chance(0.5)
        self.terms = {
            "times": times,
            "trigger": triggers.tolist() if step_down else float(triggers[0]),
            "coupon": self.between(0.5, 5) * self.chance(0.9),
            "coupon_barrier": self.one_of(0.0, protection, float(triggers[0]), barrier, barrier),
            "memory": memory,
            "protection": self.one_of(0.0, 1.0, *[protection] * 8),
            "protection_times": self._protection_times(times),
            "missed_coupons": self.one_of(0, 0, 1, 3) * memory,
        }
        self.terms["breached"] = self.terms["protection_times"] is not None and self.chance(0.2)
        self._spots(times[0], float(triggers[0]), protection)
        if self.assets == 1 and self.chance(0.3):
            self._dividends(times)

    def _observations(self) -> list[float]:
        """Evenly spaced times. The note is new, or part of the way to its next observation, or a day from it."""
        count = self.one_of(1, 2, 4, 4, 6, 8, 12, *[24] * (len(self.state) == self.assets == 1))
        period = self.maturity / count
        first = self.one_of(period, period * self.between(0.05, 1), DAY) if count > 1 else period
        return np.linspace(first, self.maturity, count).tolist()

    def _protection_times(self, times: list[float]) -> Any:
        """Daily only for as long as the true value stays quick and certain."""
        has_one_cheap_factor = self.kind in ("black_scholes", "cev", "local_volatility")
        longest_daily = 3 if has_one_cheap_factor else 0.15 if self.kind == "heston" else 0.5
        if self.maturity < longest_daily and self.chance(0.4):
            return "daily"
        between = np.linspace(0, self.maturity, self.one_of(3, 6, 13))[1:].tolist()
        return self.one_of(None, None, times, between)

    def _spots(self, first_time: float, trigger: float, protection: float) -> None:
        """At the initial levels, anywhere, or with the worst beside the trigger or the protection."""
        initial = self.strike * np.exp(np.append(0, self.random.uniform(-2, 2, self.assets - 1)))
        near = math.exp(self.between(-1, 1) * min(self.volatility * math.sqrt(first_time), 0.3))
        anywhere = math.exp(self.between(-1.2, 0.5) * self.deviation)
        worst = self.one_of(1.0, anywhere, trigger * near, trigger * near, protection * near)
        leads = self.one_of(0, 0.1, 1) * self.deviation * self.random.random(self.assets)
        self.state[:1] = initial * worst * np.exp(leads - leads.min())
        self.terms["initial"] = initial.tolist() if self.assets > 1 else self.strike

    def _dividends(self, observations: list[float]) -> None:
        """A few, of which one may fall on an observation."""
        times = sorted({*self._times(4), *[self.one_of(*observations)] * self.chance(0.5)})
        name, unit = self.one_of(("cash", self.strike), ("cash", self.strike), ("proportion", 1))
        dividends = [{"time": time, name: unit * self.spread_over(0.002, 0.04)} for time in times]
        self.model = replace(self.model, dividends=dividends)


def drawn(seed: int, number: int) -> tuple[Case, Valuer]:
    """A case, and the way to its true value, which is not yet computed. The kinds take turns."""
    kind = KINDS[number % len(KINDS)]
    draw = OptionDraw(kind, seed, number) if kind in OPTIONS else NoteDraw(kind.removeprefix("note, "), seed, number)
    return draw.case()


def case(seed: int, number: int, finer: int = 1) -> tuple[Case, float, float]:
    """A case, its true value, and the uncertainty of that. finer: 2 for a surer one, at some 8 times the cost."""
    problem, valuer = drawn(seed, number)
    return problem, *valuer(finer=finer)


def trial(seed: int, number: int, known: tuple[float, float] | None = None) -> dict[str, Any]:
    """One row of the sweep. known: the true value and its uncertainty, if they were computed before."""
    problem, valuer = drawn(seed, number)
    true, uncertainty = known or valuer()
    row = judged(problem, Truth({"value": np.array([true])}, {"value": np.array([uncertainty])}))
    row["was_checked_again"] = row["converged"] and row["error_over_tol"] > _CHECKED_AGAIN
    if row["was_checked_again"]:
        row["error_over_tol"] = abs(row["value"] - valuer(finer=2).value) / row["tol"]
    return {"number": number, "kind": KINDS[number % len(KINDS)], **row}


def main(output: Output) -> None:
    if output.quick:
        rows = [trial(SEED, KINDS.index(kind)) for kind in ("basket", "note, black_scholes")]
    else:
        with ProcessPoolExecutor() as pool:
            rows = list(pool.map(partial(trial, SEED), range(COUNT)))
    output.publish("assets-sweep", summary(rows))
    print({key: sum(bool(row[key]) for row in rows) for key in ("tol_was_raised", "was_checked_again")})
    if failures := [row for row in rows if not (row["converged"] and row["error_over_tol"] <= 1)]:
        print(Table(failures))
