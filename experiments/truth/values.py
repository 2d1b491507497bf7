"""The true value and Greeks of a job at its one point, by a formula where there is one, and else by differences."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

import rbffd
from experiments.benchmarks import peer
from experiments.truth import references
from experiments.truth import terms as terms_of
from experiments.truth.differences import Solution

Formula = Callable[[Any, Any, Array], float]  # of the model, the option and the state
Greeks = dict[str, Any]

_SPOILT = 0.015  # deviations


class Truth(NamedTuple):
    """Both by the names of a `Result`. A Greek that cannot be had is left out."""

    values: Greeks
    uncertainties: Greeks


def truth(model: Any, option: Any, state: Array, breakpoints: Sequence[float] = (), finer: int = 1) -> Truth:
    """breakpoints: times at which the model's coefficients are not smooth. finer: a multiple of the usual grids."""
    grids = [finer, 2 * finer, 4 * finer]
    if formula := _formula(model, option, breakpoints):
        # Central differences with steps that halve have errors that fall as those of the grids do.
        levels = [_bumped(formula, model, option, state, step) for step in (4e-3, 2e-3, 1e-3)]
    elif option.on.startswith("average") and (option.fixings or len(state) > 1):
        levels = [_on_fixings(model, option, state, fineness) for fineness in grids]
    elif option.on.startswith("average"):
        levels = [_bumped(_asian(fineness), model, option, state, 8e-3 / fineness) for fineness in grids]
    elif len(state) == 3:
        levels = [_by_numeraire(model, option, state, fineness) for fineness in grids]
    else:
        levels = [_solved(model, option, state, fineness, breakpoints) for fineness in grids]
    coarse, middle, fine = (_as_in_a_result(model, state, level) for level in levels)
    values = {name: (4 * fine[name] - middle[name]) / 3 for name in fine}
    earlier = {name: (4 * middle[name] - coarse[name]) / 3 for name in fine}
    uncertainties = {name: np.abs(values[name] - earlier[name]) for name in fine}
    for name in fine.keys() - {"value"}:  # rounding and free boundaries can keep a Greek from extrapolating
        uncertainties[name] += np.abs(values[name] - fine[name])
    return without_spoilt_greeks(Truth(values, uncertainties), model, option, state, breakpoints)


def without_spoilt_greeks(true: Truth, model: Any, option: Any, state: Array, breakpoints: Sequence[float]) -> Truth:
    """Finite differences give none just beside their own exercise boundary, where gamma jumps."""
    if option.exercise == "american" and terms_of.has_table(option):  # whose splines ring across a kink
        return Truth(*({"value": each["value"]} for each in true))
    if option.exercise != "american" or option.on != "spot" or _formula(model, option, breakpoints):
        return true
    coarse = Solution(model, option, state, 1, breakpoints)
    reach = _SPOILT * _deviations(model, option, state)[0]
    first, last = np.searchsorted(coarse.x, [state[0] - reach, state[0] + reach])
    near = coarse.is_exercised()[max(first - 1, 0) : last + 1]
    if near.all() or not near.any():
        return true
    return Truth(*({"value": each["value"]} for each in true))


def _formula(model: Any, option: Any, breakpoints: Sequence[float]) -> Formula | None:
    def terms(option: Any, *before: Any) -> tuple:
        return option.payoff, *before, option.strike, option.maturity

    kind, barrier, is_digital = type(model), option.barrier, terms_of.is_digital(option)
    if model.dividends or len(breakpoints) or option.on.startswith("average") or terms_of.has_table(option):
        return None
    if option.exercise_from or (barrier and (barrier.times or terms_of.steps(barrier))):
        return None
    if kind is rbffd.BlackScholes and option.exercise == "american" and not barrier:
        has_two_boundaries = max(model.rate, model.dividend_yield) < 0
        return None if has_two_boundaries else integral_equation
    if option.exercise != "european":
        return None
    if barrier:
        is_single = not (barrier.lower and barrier.upper) and not (barrier.rebate and model.rate < 0)
        has_images = kind is rbffd.BlackScholes and is_single and not is_digital
        return (lambda m, o, x: references.single_barrier(o, x[0], m)) if has_images else None
    formulas: dict[Any, Formula] = {
        rbffd.BlackScholes: lambda m, o, x: references.black_scholes(
            *terms(o, x[0]), m.rate, m.volatility, m.dividend_yield
        ),
        rbffd.Merton: lambda m, o, x: references.merton(*terms(o, x[0]), m),
        rbffd.MultiBlackScholes: lambda m, o, x: (
            references.basket(*terms(o, x, o.weights), m) if o.weights else references.rainbow(o, x, m)
        ),
        rbffd.CEV: lambda m, o, x: references.cev(*terms(o, x[0]), m),
        rbffd.Heston: lambda m, o, x: references.heston(*terms(o, *x), m),
    }
    if hasattr(model, "exact"):
        return lambda m, o, x: m.exact(*terms(o, x))
    if is_digital and kind in (rbffd.CEV, rbffd.Heston):
        return functools.partial(_by_strike, formulas[kind])
    return formulas.get(kind)


def _by_strike(formula: Formula, model: Any, option: Any, state: Array) -> float:
    """A digital is the slope of the plain option in its strike; here by differences of fourth order."""
    payoff, step = option.payoff.removeprefix("digital_"), 2e-3 * _deviations(model, option, state)[0]
    prices = [
        formula(model, replace(option, payoff=payoff, strike=option.strike + k * step), state) for k in (-2, -1, 1, 2)
    ]
    return np.dot([1, -8, 8, -1], prices) / (12 * step) * (1 if payoff == "put" else -1)


def integral_equation(model: Any, option: Any, state: Array) -> float:
    """QuantLib counts whole days, so the maturity is made a year by scaling time."""
    years = option.maturity
    rates = {"rate": model.rate * years, "dividend_yield": model.dividend_yield * years}
    job = {
        "model": {"type": "black_scholes", "volatility": model.volatility * math.sqrt(years), **rates},
        "contract": {"payoff": option.payoff, "strike": option.strike, "maturity": 1, "exercise": "american"},
        "at": {"spot": list(state)},
    }
    return peer.prices(job, peer.integral_equation)[0]


def _deviations(model: Any, option: Any, state: Array) -> Array:
    """Of each factor at maturity, roughly; but no more than a positive factor itself."""
    covariance = model.covariance(state[None], option.maturity / 2)
    deviations = np.sqrt([np.ravel(covariance[k][k])[0] * option.maturity for k in range(len(state))])
    return np.where([factor.range == "real" for factor in model.factors], deviations, np.minimum(deviations, state))


def _parameters(model: Any, option: Any, state: Array) -> dict[str, list[tuple[str, int, float]]]:
    """For vega and rho: each parameter, its asset, and a change in it that matters as a deviation does."""
    spots = [k for k, factor in enumerate(model.factors) if factor.name == "spot"]
    relative = (_deviations(model, option, state) / np.maximum(np.abs(state), 1e-300))[spots]
    parameters = {"rho": [("rate", 0, min(relative.min(), 0.3) / option.maturity)]}
    if hasattr(model, "volatility"):
        own = model.volatility if isinstance(model.volatility, float) else None
        parameters["vega"] = [("volatility", k, own or relative[k] / math.sqrt(option.maturity)) for k in spots]
    return parameters


def _slopes(value: Callable[[Any], float], model: Any, option: Any, state: Array, step: float) -> Greeks:
    def slope(name: str, asset: int, size: float) -> float:
        up, down = (value(model.shifted(name, sign * step * size, asset)) for sign in (1, -1))
        return (up - down) / (2 * step * size)

    return {
        greek: np.array([slope(*each) for each in by_asset])
        for greek, by_asset in _parameters(model, option, state).items()
    }


def _bumped(formula: Formula, model: Any, option: Any, state: Array, step: float) -> Greeks:
    """By central differences over this share of a deviation."""
    shifts = step * _deviations(model, option, state)
    value = formula(model, option, state)
    up, down = (np.array([formula(model, option, state + sign * each) for each in np.diag(shifts)]) for sign in (1, -1))
    greeks = {"value": value, "delta": (up - down) / (2 * shifts), "gamma": (up - 2 * value + down) / shifts**2}
    if option.on.startswith("average"):  # the pricing equation, since a day also adds to the average
        spot, growth = state[0], model.rate - model.dividend_yield
        moves = growth * spot * greeks["delta"] + (model.volatility * spot) ** 2 * greeks["gamma"] / 2
        greeks["theta"] = model.rate * value - moves[0]
    elif model.constant_in_time:
        longer, shorter = (replace(option, maturity=option.maturity * (1 + sign * step)) for sign in (1, -1))
        greeks["theta"] = (formula(model, shorter, state) - formula(model, longer, state)) / (
            2 * step * option.maturity
        )
    return greeks | _slopes(lambda moved: formula(moved, option, state), model, option, state, step)


def _solved(model: Any, option: Any, state: Array, fineness: int, breakpoints: Sequence[float]) -> Greeks:
    def greeks(moved: Any) -> Greeks:
        return Solution(moved, option, state, fineness, breakpoints, like=model).greeks()

    if len(state) > 1 or not model.constant_in_time:  # four more solves would take too long
        return greeks(model)
    return greeks(model) | _slopes(lambda moved: greeks(moved)["value"], model, option, state, 8e-3 / fineness)


@dataclass(frozen=True)
class _Replicating(rbffd.Model):
    """Večeř's z, the value of the portfolio that replicates the average less the strike, in shares."""

    growth: float
    volatility: float
    maturity: float
    rate = 0.0
    factors = (rbffd.Factor("spot", "real"),)

    def shares(self, time: float) -> float:
        return -math.expm1(-self.growth * (self.maturity - time)) / (self.growth * self.maturity)

    def drift(self, state: Any, time: float) -> Any:
        return [0.0]

    def covariance(self, state: Any, time: float) -> Any:
        return [[(self.volatility * (self.shares(time) - state[:, 0])) ** 2]]


@dataclass(frozen=True)
class _ReplicatingFixings(_Replicating):
    """The same over fixings, which may be past; and under `heston` if that is given, with the asset as numeraire."""

    fixings: tuple[float, ...] | None = None
    heston: Any = None

    @property
    def factors(self) -> Any:
        return (rbffd.Factor("spot", "real"), *(self.heston.factors[1:] if self.heston else ()))

    def shares(self, time: float) -> float:
        if not self.fixings:
            return super().shares(time)
        return sum(math.exp(self.growth * (t - self.maturity)) for t in self.fixings if t > time) / len(self.fixings)

    def drift(self, state: Any, time: float) -> Any:
        if not (model := self.heston):
            return [0.0]
        return [0.0, model.kappa * model.theta - (model.kappa - model.rho * model.sigma) * state[:, 1]]

    def covariance(self, state: Any, time: float) -> Any:
        if not (model := self.heston):
            return super().covariance(state, time)
        exposure, variance = self.shares(time) - state[:, 0], state[:, 1]
        mixed = model.rho * model.sigma * variance * exposure
        return [[variance * exposure**2, mixed], [mixed, model.sigma**2 * variance]]


def _on_fixings(model: Any, option: Any, state: Array, fineness: int) -> Greeks:
    """The value alone, from z at maturity: the average less any strike, over the spot."""
    growth, maturity, fixings = model.rate - model.dividend_yield, option.maturity, option.fixings
    heston = model if len(state) > 1 else None
    reduced = _ReplicatingFixings(growth, 0.0 if heston else model.volatility, maturity, fixings, heston)
    banked = (option.mean_so_far or 0) * np.mean(np.less(fixings or [1], 0))
    z = reduced.shares(0) + (banked - (option.strike or 0)) / state[0] * math.exp(-growth * maturity)
    on_z = rbffd.Option(option.payoff, strike=0, maturity=maturity)
    if option.on == "average_strike":
        on_z = rbffd.Option("put" if option.payoff == "call" else "call", strike=1, maturity=maturity)
    solution = Solution(reduced, on_z, np.array([z, *state[1:]]), fineness, [t for t in fixings or () if t > 0])
    return {"value": state[0] * math.exp(-model.dividend_yield * maturity) * solution.greeks()["value"]}


def _asian(fineness: int) -> Formula:
    """An average strike is a fixed one with call and put, and rate and yield, exchanged (Henderson and Wojakowski)."""

    def formula(model: Any, option: Any, state: Array) -> float:
        rate, paid, payoff, strike = model.rate, model.dividend_yield, option.payoff, option.strike
        if option.on == "average_strike":
            rate, paid, payoff, strike = paid, rate, "put" if payoff == "call" else "call", state[0]
        reduced = _Replicating(rate - paid, model.volatility, option.maturity)
        solution = solved(reduced, rbffd.Option(payoff, strike=0, maturity=option.maturity))
        solution.state = np.array([reduced.shares(0) - strike / state[0] * math.exp((paid - rate) * option.maturity)])
        return state[0] * math.exp(-paid * option.maturity) * float(solution.greeks()["value"])

    @functools.cache
    def solved(reduced: _Replicating, option: Any) -> Solution:
        return Solution(reduced, option, np.zeros(1), fineness, ())

    return formula


def _by_numeraire(model: Any, option: Any, state: Array, fineness: int) -> Greeks:
    """Three assets without a strike, the first of weight 1. In units of that one, the others are a basket."""
    assert option.strike == 0 and option.weights[0] == 1
    ratios = np.array([[-1, 1, 0], [-1, 0, 1]])
    covariance = ratios @ (np.outer(model.volatility, model.volatility) * model.correlation) @ ratios.T
    volatility = np.sqrt(np.diag(covariance))
    paid = model.dividend_yield
    pair = rbffd.MultiBlackScholes(
        rate=paid[0], dividend_yield=paid[1:], volatility=volatility, correlation=covariance[0, 1] / volatility.prod()
    )
    opposite = "put" if option.payoff == "call" else "call"
    basket = replace(option, payoff=opposite, strike=1, weights=-np.array(option.weights[1:]))
    greeks = Solution(pair, basket, state[1:] / state[0], fineness, ()).greeks()
    first_delta = greeks["value"] - greeks["delta"] @ state[1:] / state[0]
    delta = np.array([first_delta, *greeks["delta"]])
    return {"value": state[0] * greeks["value"], "theta": state[0] * greeks["theta"], "delta": delta}


def _as_in_a_result(model: Any, state: Array, greeks: Greeks) -> Greeks:
    names = [factor.name for factor in model.factors]
    if "delta" not in greeks:
        return {"value": np.ravel(greeks["value"])}
    if "variance" in names:
        greeks["vega"] = 2 * math.sqrt(state[1]) * greeks["delta"][1:]
    elif "volatility" in names:
        greeks["vega"] = greeks["delta"][1:]
    return {name: np.ravel(values)[: names.count("spot")] for name, values in greeks.items()}
