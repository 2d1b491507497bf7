"""Random contracts for every ticked cell of the table of models against contracts, many of them awkward on purpose."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import rbffd
from experiments.truth import plug_ins
from experiments.truth.differences import Solution
from experiments.truth.plug_ins import Reverting
from experiments.truth.terms import is_digital

_PLAIN = ("european", "bermudan", "american", "digital")
_BARRIERS = ("knock-out", "knock-in")
CONTRACTS = {
    "black_scholes": (*_PLAIN, *_BARRIERS, "dividends", "asian", "calm barrier"),
    "cev": (*_PLAIN, *_BARRIERS, "dividends"),
    "local_volatility": (*_PLAIN, *_BARRIERS, "dividends"),
    "heston": (*_PLAIN, *_BARRIERS, "dividends"),
    "sabr": (*_PLAIN, *_BARRIERS),
    "merton": (*_PLAIN, "dividends"),
    "assets": _PLAIN,
    "plug_in": ("european", "digital", "bermudan", "american", "knock-out"),
}
CELLS = [(model, contract) for model, contracts in CONTRACTS.items() for contract in contracts]
DAY = 1 / 365


@dataclass
class Case:
    """breakpoints: the times at which the coefficients are not smooth, of which `price` is not told.

    as_priced: the same option in another spelling, if `price` is to be given that.
    """

    model: Any
    option: rbffd.Option
    state: np.ndarray
    tol: float
    breakpoints: tuple[float, ...]
    as_priced: rbffd.Option | None = None

    def price(self, **options: Any) -> rbffd.Result:
        names = [factor.name for factor in self.model.factors]
        assets = names.count("spot")
        others = dict(zip(names[assets:], self.state[assets:], strict=True))
        spot = self.state[:assets] if assets > 1 else self.state[0]
        return rbffd.price(
            self.model, self.as_priced or self.option, spot=spot, **{"tol": self.tol, **others, **options}
        )


class Dice:
    def __init__(self, *seed: int) -> None:
        self.random = np.random.default_rng(seed)

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def spread_over(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def one_of(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]


class Draw(Dice):
    """One case, whose parts are drawn in turn. `deviation` is about that of the spot at maturity, over the spot."""

    def __init__(self, model: str, contract: str, *seed: int) -> None:
        super().__init__(*seed)
        self.kind, self.contract = model, contract
        has_formula = contract in ("european", "digital") and model not in ("sabr", "local_volatility", "bates")
        self.maturity = round(self.spread_over(*((1, 3650) if has_formula else (10, 1825)))) * DAY
        self.volatility = self.spread_over(0.01, 1) if has_formula else self.spread_over(0.06, 0.8)
        if contract == "calm barrier":
            self.volatility = self.spread_over(1e-7, 1e-2)
        self.strike = self.spread_over(1, 1000)
        self.rates: dict[str, Any] = {"rate": self.between(-0.03, 0.1), "dividend_yield": 0.0}
        if self.chance(0.5):
            self.rates["dividend_yield"] = self.between(-0.01, 0.06)
        self.deviation = min(self.volatility * math.sqrt(self.maturity), 0.7)
        self.state = [self.strike * math.exp(self.between(-1.5, 1.5) * self.deviation)]
        self.terms: dict[str, Any] = {"payoff": self.one_of("call", "put")}
        self.breakpoints: list[float] = []
        self.model = getattr(self, f"_{model}")()
        self._contract()
        self.relative_tolerance = self.spread_over(1e-7 if has_formula else 1e-6, 1e-4)
        if len(self.state) > 1:
            has_free_boundary = self.terms.get("exercise") == "american"
            self.relative_tolerance = self.spread_over(5e-6 if has_free_boundary or not has_formula else 1e-6, 1e-4)
        if len(self.state) == 3 and not has_formula:
            self.relative_tolerance = self.spread_over(3e-5, 3e-4)

    def case(self) -> Case:
        option = rbffd.Option(**{"strike": self.strike, "maturity": self.maturity, **self.terms})
        unit = 10 if is_digital(option) else self.strike
        case = Case(self.model, option, np.array(self.state), unit * self.relative_tolerance, tuple(self.breakpoints))
        if (
            option.exercise == "american"
            and option.on == "spot"
            and option.strike
            and not option.barrier
            and self.chance(0.5)
        ):
            self._move_beside_exercise_boundary(case)
        return case

    def _move_beside_exercise_boundary(self, case: Case) -> None:
        coarse = Solution(case.model, case.option, case.state, 1, case.breakpoints)
        is_exercised, side = coarse.is_exercised(), 1 if case.option.payoff == "put" else -1
        if is_exercised.any():
            edge = coarse.x[is_exercised][-1 if side > 0 else 0]
            if abs(edge / self.strike - 1) < min(4 * self.deviation, 0.9):
                case.state[0] = edge * (1 + side * self.between(-0.2, 1) * min(0.02, self.deviation / 4))

    def _times(self, most: int) -> list[float]:
        """Times before maturity: at times tomorrow, a day apart, or days or minutes before the end."""
        times = [self.between(0, self.maturity) for _ in range(round(self.spread_over(1, most)))]
        if self.chance(0.3):
            times.append(times[0] + DAY)
        if self.chance(0.3):
            times.append(DAY)
        if self.chance(0.4):
            times.append(self.maturity - self.spread_over(0.02, 7) * DAY)
        return sorted(time for time in times if 0 < time < self.maturity)

    # Models

    def _black_scholes(self) -> Any:
        if self.contract in ("asian", "calm barrier") or self.chance(0.7):
            return rbffd.BlackScholes(volatility=self.volatility, **self.rates)
        self.breakpoints = times = self._times(12)
        volatilities = [self.volatility * self.spread_over(0.5, 2) for _ in range(len(times) + 1)]
        rates = [self.rates["rate"] + self.between(-0.02, 0.02) for _ in range(len(times) + 1)]
        curves = {"rate": rbffd.Curve(times, rates), "volatility": rbffd.Curve(times, volatilities)}
        return rbffd.BlackScholes(**self.rates | curves)

    def _cev(self) -> Any:
        exponent = self.between(0.1, 0.9)
        scale = max(self.volatility, 0.05) * self.strike ** (1 - exponent)
        return rbffd.CEV(exponent=exponent, volatility=scale, **self.rates)

    def _heston(self) -> Any:
        variance = max(self.volatility, 0.08) ** 2
        self.state.append(variance)
        return rbffd.Heston(
            kappa=self.spread_over(0.3, 6),
            theta=variance * self.spread_over(0.4, 2.5),
            sigma=self.spread_over(0.1, 1.5),
            rho=self.between(-0.9, 0.6),
            **self.rates,
        )

    def _sabr(self) -> Any:
        beta = self.between(0, 0.95)
        self.state.append(self.volatility * self.strike ** (1 - beta))
        nu = min(self.spread_over(0.1, 1.2), 1 / math.sqrt(self.maturity))
        return rbffd.SABR(rate=self.rates["rate"], beta=beta, nu=nu, rho=self.between(-0.8, 0.4))

    def _merton(self) -> Any:
        return rbffd.Merton(
            volatility=self.volatility,
            jump_intensity=self.spread_over(0.05, 3),
            jump_mean=self.between(-0.4, 0.15),
            jump_volatility=self.spread_over(0.02, 0.4),
            **self.rates,
        )

    def _local_volatility(self) -> Any:
        """A noisy table, perhaps with a day of earnings; the same day hidden in a function; or a power-law SSVI."""
        level, strike, deviation, skew = self.volatility, self.strike, self.deviation, self.between(-0.4, 0.1)
        day, rise = self.between(0, self.maturity - 2 * DAY), self.between(1, 4)

        def smile(spot: Any) -> Any:
            moneyness = np.tanh(np.log(np.maximum(spot, 1e-300) / strike) / (2 * deviation))
            return level * (1 + skew * moneyness + 0.3 * moneyness**2)

        if self.chance(0.15):
            self.breakpoints = list(self.maturity * 0.25 ** np.arange(1, 7))
            surface = power_law_surface(self.state[0], level, self.between(0.3, 1), self.between(-0.7, 0))
            return rbffd.LocalVolatility(volatility=surface, **self.rates)
        if self.chance(0.3):
            self.breakpoints = [day, day + DAY]
            return rbffd.LocalVolatility(
                volatility=lambda spot, time: smile(spot) * (1 + rise * (day < time < day + DAY)), **self.rates
            )
        times = np.linspace(0, self.maturity * self.between(0.8, 1.2), round(self.spread_over(2, 40)))
        times = np.union1d(times, day + DAY * np.arange(3))
        spots = strike * np.exp(deviation * np.linspace(-3, 3, round(self.spread_over(3, 40))))
        table = smile(spots) * np.exp(self.between(0, 0.15) * self.random.standard_normal((len(times), len(spots))))
        table[np.searchsorted(times, day + DAY)] *= 1 + rise * self.chance(0.5)
        self.breakpoints = list(times[1:])
        return rbffd.LocalVolatility(times=times, spots=spots, volatility=table, **self.rates)

    def _assets(self) -> Any:
        is_early = self.contract in ("bermudan", "american")
        count = 3 if self.chance(0.15 if is_early else 0.3) else 2
        loadings = self.random.uniform(-0.5, 0.95, count)
        on = "spread" if is_early and count == 3 else self.one_of("basket", "spread", "max", "min")
        self.state += [self.state[0] * math.exp(self.between(-1, 1) * self.deviation) for _ in range(count - 1)]
        self.terms["on"] = on
        if on == "basket":
            self.terms["weights"] = self.random.dirichlet([5] * count)
        elif on == "spread":
            strike = 0.0 if is_early and count == 3 else self.between(-0.1, 0.4) * self.strike
            self.terms.update(on="basket", strike=strike, weights=[1.0] + [-1 / (count - 1)] * (count - 1))
            self.state[1:] = [spot * (1 - strike / self.strike) for spot in self.state[1:]]
        return rbffd.MultiBlackScholes(
            rate=self.rates["rate"],
            dividend_yield=[self.between(0, 0.06) for _ in range(count)],
            volatility=[min(self.volatility * self.spread_over(0.6, 1.6), 1) for _ in range(count)],
            correlation=np.outer(loadings, loadings) + np.diag(1 - loadings**2),
        )

    def _plug_in(self) -> Any:
        rate, strike, speed = self.rates["rate"], self.strike, self.spread_over(0.2, 10)
        volatility = max(self.volatility, 0.05)
        mean = strike * math.exp(self.between(-1, 1) * min(volatility, 0.3))
        has_formula = self.contract in ("european", "digital")
        kinds = ["reverting", "bachelier", "schwartz", "seasonal", "displaced", "vasicek", "cir"]
        kind = self.one_of(*kinds, *["commodity", "interest"] * has_formula)
        if kind in ("vasicek", "cir"):
            self.strike = self.between(0.01, 0.08)
            self.state[0] *= self.strike / strike
            noise = volatility * (self.strike if kind == "vasicek" else math.sqrt(self.strike))
            short_rate = Reverting(min(speed, 3), mean * self.strike / strike, noise)
            return (plug_ins.Vasicek if kind == "vasicek" else plug_ins.CoxIngersollRoss)(0.0, short_rate)
        if kind in ("commodity", "interest"):
            noise = self.between(0.05, 0.4) if kind == "commodity" else self.between(0.003, 0.02)
            self.state.append(self.between(-0.02, 0.08))
            carry = Reverting(max(speed / 3, 2 * noise), self.between(0, 0.05), noise)
            model = plug_ins.GibsonSchwartz if kind == "commodity" else plug_ins.RandomInterest
            return model(rate, volatility, carry, self.between(-0.7, 0.8))
        return {
            "reverting": plug_ins.OrnsteinUhlenbeck(rate, Reverting(speed, mean, volatility * strike)),
            "bachelier": plug_ins.OrnsteinUhlenbeck(rate, Reverting(-rate, 0.0, volatility * strike)),
            "schwartz": plug_ins.Schwartz(rate, Reverting(speed, math.log(mean), volatility)),
            "seasonal": plug_ins.Seasonal(rate, Reverting(speed, math.log(mean), volatility), self.between(0, 0.3)),
            "displaced": plug_ins.Displaced(rate, min(volatility, 0.4) / 2, strike * self.between(0.2, 2)),
        }[kind]

    # Contracts

    def _contract(self) -> None:
        contract, most_dates = self.contract, 12 if len(self.state) == 1 else 4
        style = contract if contract in ("bermudan", "american") else "european"
        if contract in (*_BARRIERS, "dividends"):
            style = self.one_of("european", "european", "bermudan", "american")
        if style != "european":
            self.terms["exercise"] = self._times(most_dates) if style == "bermudan" else style
        elif contract == "digital" or (contract in (*_BARRIERS, "dividends") and self.chance(0.25)):
            self.terms["payoff"] = "digital_" + self.terms["payoff"]
        if contract == "asian":
            self.terms.update(self.one_of({"on": "average"}, {"on": "average_strike", "strike": None}))
        if contract == "dividends":
            amounts = [self.spread_over(0.002, 0.04) for _ in range(most_dates + 3)]
            dividends = [
                {"time": time, **({"cash": amount * self.strike} if self.chance(0.8) else {"proportion": amount})}
                for time, amount in zip(self._times(most_dates), amounts, strict=False)
            ]
            self.model = replace(self.model, dividends=dividends)
            if self.kind != "merton" and self.chance(0.35):
                self._barrier("out" if style != "european" else self.one_of("in", "out"), self.deviation)
        if contract in _BARRIERS:
            self._barrier(contract.removeprefix("knock-"), self.deviation)
        if contract == "calm barrier":
            travel = (self.rates["rate"] - self.rates["dividend_yield"]) * self.maturity
            self.rates["rate"] = abs(self.rates["rate"])
            self.model = replace(self.model, **self.rates)
            self.state[0] *= math.exp(self.between(-1.5, 1.5) * travel)
            self._barrier(self.one_of("in", "out"), abs(travel) + self.deviation, may_be_double=False)

    def _barrier(self, knock: str, scale: float, may_be_double: bool = True) -> None:
        sides = self.one_of(["lower"], ["upper"], ["lower"], ["upper"], ["lower", "upper"])[: 1 + may_be_double]
        distances = {"lower": -self.spread_over(0.02, 2.5), "upper": self.spread_over(0.02, 2.5)}
        if len(sides) == 2:
            distances[self.one_of(*sides)] *= 3
        levels = {side: self.state[0] * math.exp(distances[side] * scale) for side in sides}
        unit = 1 if str(self.terms["payoff"]).startswith("digital") else self.strike
        self.terms["barrier"] = {"knock": knock, "rebate": 0.02 * unit * self.chance(0.4), **levels}


def power_law_surface(forward: float, level: float, eta: float, rho: float) -> Any:
    """Dupire's local volatility of the SSVI surface with θ = level² t and φ = η / √(θ (1 + θ)), singular at t = 0.

    From the total variance w(k, t), it is the root of w_t / ((1 - k w' / 2w)² - (1 / w + 1 / 4) w'² / 4 + w'' / 2).
    """

    def volatility(spot: Any, time: float) -> Any:
        theta = level**2 * max(time, 1e-12)
        phi = eta / math.sqrt(theta * (1 + theta))
        k = np.log(np.maximum(spot, 1e-300) / forward)
        root = np.sqrt((phi * k + rho) ** 2 + 1 - rho**2)
        total = theta * (1 + rho * phi * k + root) / 2
        slope = theta * phi * (rho + (phi * k + rho) / root) / 2
        bend = theta * phi**2 * (1 - rho**2) / (2 * root**3)
        by_time = level**2 * (total - k * slope * (1 + 2 * theta) / (2 + 2 * theta)) / theta
        return np.sqrt(by_time / ((1 - k * slope / (2 * total)) ** 2 - (1 / total + 1 / 4) * slope**2 / 4 + bend / 2))

    return volatility


def case(seed: int, number: int) -> Case:
    """The cells take turns."""
    return Draw(*CELLS[number % len(CELLS)], seed, number).case()
