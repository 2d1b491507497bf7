"""Calibration against QuantLib, the cost of buckets, and the fit of implied surfaces; all on one thread.

Both sides of a race start from the same parameters, take equally many turns, and keep their best time.
"""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import QuantLib as ql
from numpy import ndarray as Array
from scipy.optimize import least_squares

import rbffd
from experiments.benchmarks import peer
from experiments.output import Output, one_thread, timed
from rbffd.finance.smile import fit as smile_fit
from rbffd.study import Table

Row = dict[str, Any]

NAMES = ["variance", "kappa", "theta", "sigma", "rho"]
START = np.array([0.04, 1.0, 0.04, 0.3, -0.3])
MARKETS = {"steep": [0.05, 1.5, 0.07, 0.6, -0.7], "mild": [0.03, 2.0, 0.05, 0.35, -0.5]}
RATE = 0.03
TERMS = [(strike, years) for years in (0.25, 0.5, 1, 2, 3) for strike in np.linspace(80, 120, 8).tolist()]
TIMES, STRIKES = np.array([0.1, 0.25, 0.5, 1, 1.5, 2]), np.arange(60.0, 151, 5)

_BOUNDS = np.array([[1e-4] * 4 + [-1], [np.inf] * 4 + [1]])
_ORDERS = {"as it comes": (144, 1e-8), "tuned": (16, 1e-3)}  # of the analytic engine's quadrature; and when to end
# Steps, and nodes along the spot and the variance. Prices on these err by up to 5 and 27 cents; a cent takes 2 s each.
_GRIDS = {"as it comes": (100, 100, 50), "coarse": (25, 50, 15)}


def heston(values: Any) -> Any:
    ql.Settings.instance().evaluationDate = peer.TODAY
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(peer.TODAY, each, ql.Actual360())) for each in (RATE, 0.0))
    return ql.HestonModel(ql.HestonProcess(rate, none, ql.QuoteHandle(ql.SimpleQuote(100.0)), *map(float, values)))


def quantlib_puts(engine: Any, terms: list[tuple[float, float]], *, is_american: bool) -> Array:
    values = []
    for strike, years in terms:
        last = peer.TODAY + round(360 * years)
        exercise = ql.AmericanExercise(peer.TODAY, last) if is_american else ql.EuropeanExercise(last)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
        option.setPricingEngine(engine)
        values.append(option.NPV())
    return np.array(values)


def ours(quotes: Array, terms: list[tuple[float, float]], exercise: str) -> Array:
    start = rbffd.Heston(rate=RATE, **dict(zip(NAMES[1:], START[1:].tolist(), strict=True)))
    puts = [rbffd.Option("put", strike=strike, maturity=years, exercise=exercise) for strike, years in terms]
    fit = rbffd.calibrate(start, puts, spot=100, value=quotes, parameters=NAMES, variance=START[0])
    assert fit.converged
    return np.array(list(fit.parameters.values()))


def by_analytic_engine(volatilities: Array, order: int, tolerance: float) -> Array:
    """QuantLib's own calibration, on price errors. It is given the implied volatilities, and not charged for them."""
    model = heston(START)
    engine, rate = ql.AnalyticHestonEngine(model, order), ql.FlatForward(peer.TODAY, RATE, ql.Actual360())
    curves = [ql.YieldTermStructureHandle(each) for each in (rate, ql.FlatForward(peer.TODAY, 0.0, ql.Actual360()))]
    helpers = []
    for (strike, years), volatility in zip(TERMS, volatilities.tolist(), strict=True):
        terms = ql.Period(round(360 * years), ql.Days), ql.NullCalendar(), 100.0, strike
        quote = ql.QuoteHandle(ql.SimpleQuote(volatility))
        helpers.append(ql.HestonModelHelper(*terms, quote, *curves, ql.BlackCalibrationHelper.PriceError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, tolerance, tolerance), ql.EndCriteria(500, 50, *[tolerance] * 3)
    )
    return np.array([model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()])


def by_finite_differences(quotes: Array, terms: list[tuple[float, float]], grid: tuple[int, ...]) -> Array:
    """The optimiser that `calibrate` uses, over QuantLib's engine."""

    def residuals(values: Array) -> Array:
        return quantlib_puts(ql.FdHestonVanillaEngine(heston(values), *grid), terms, is_american=True) - quotes

    limits = {"ftol": 1e-2, "xtol": 1e-2, "gtol": None, "diff_step": 1e-3}
    return least_squares(
        residuals, START, bounds=_BOUNDS, method="dogbox", x_scale=np.abs(START).clip(0.05), **limits
    ).x


def race(
    case: str, true: Array, mine: Callable[[], Array], peers: dict[str, Callable[[], Array]], turns: int
) -> list[Row]:
    """An error is the largest relative one of a parameter."""
    mine()  # which may compile
    found, seconds = timed(mine, repeats=turns)
    rows = []
    for name, calibrate in peers.items():
        theirs, peer_seconds = timed(calibrate, repeats=turns)
        errors = {"error": np.abs(found / true - 1).max(), "peer_error": np.abs(theirs / true - 1).max()}
        rows.append(
            {
                "case": case,
                "peer": name,
                **errors,
                "seconds": seconds,
                "peer_seconds": peer_seconds,
                "ratio": peer_seconds / seconds,
            }
        )
    return rows


def calibrations(output: Output) -> list[Row]:
    rows = []
    for market, values in list(MARKETS.items())[output.quick :]:
        true = np.array(values)
        quotes = quantlib_puts(ql.AnalyticHestonEngine(heston(true), 192), TERMS, is_american=False)
        puts = [rbffd.Option("put", strike=strike, maturity=years) for strike, years in TERMS]
        implied = rbffd.implied_volatility(
            rbffd.BlackScholes(rate=RATE, volatility=0.2), puts, spot=100, value=quotes, tol=1e-7
        )
        peers = {f"analytic, {name}": partial(by_analytic_engine, implied, *each) for name, each in _ORDERS.items()}
        rows += race(
            f"European, {market}", true, partial(ours, quotes, TERMS, "european"), peers, 1 if output.quick else 7
        )

        terms, grids = (TERMS[::4], {"tiny": (8, 20, 8)}) if output.quick else (TERMS, _GRIDS)
        model = rbffd.Heston(rate=RATE, **dict(zip(NAMES[1:], values[1:], strict=True)))
        puts = [rbffd.Option("put", strike=strike, maturity=years, exercise="american") for strike, years in terms]
        quotes = rbffd.price(model, puts, spot=100, variance=values[0], tol=2e-3).value[
            :, 0
        ]  # QuantLib's tend to these
        peers = {
            f"differences, {name}, {' x '.join(map(str, grid))}": partial(by_finite_differences, quotes, terms, grid)
            for name, grid in grids.items()
        }
        rows += race(f"American, {market}", true, partial(ours, quotes, terms, "american"), peers, 1)
    return rows


def ssvi(times: Array, strikes: Array, level: float = 0.22, skew: float = -0.6) -> Array:
    """The volatilities (times, strikes) of Gatheral and Jacquier's surface, at a spot of 100."""
    total = level**2 * times[:, None]
    k = (np.log(strikes / 100) - RATE * times[:, None]) / np.sqrt(total * (1 + total))
    return np.sqrt(total / 2 * (1 + skew * k + np.sqrt((k + skew) ** 2 + 1 - skew**2)) / times[:, None])


def buckets(output: Output) -> list[Row]:
    """Their cost, in prices."""
    times = np.arange(1, 101) / 100
    models = {
        "curve of 100": ("volatility", rbffd.BlackScholes(rate=0.04, volatility=rbffd.Curve(times, 0.3 - 0.1 * times))),
        "100 dividends": (
            "dividends",
            rbffd.BlackScholes(
                rate=0.04, volatility=0.3, dividends=[{"time": each - 0.005, "cash": 0.03} for each in times.tolist()]
            ),
        ),
        "surface of 114": (
            "volatility",
            rbffd.ImpliedSurface(rate=RATE, spot=100, times=TIMES, strikes=STRIKES, volatility=ssvi(TIMES, STRIKES)),
        ),
    }
    contracts = {
        "American put": rbffd.Option("put", strike=100, maturity=1, exercise="american"),
        "knock-out": rbffd.Option("call", strike=100, maturity=1, barrier=rbffd.Barrier("out", upper=130)),
        "autocallable": rbffd.Autocallable(times=[0.25, 0.5, 0.75, 1], initial=100, coupon=2, protection=0.6),
    }
    rows, turns = [], 1 if output.quick else 15
    for model_name, (name, model) in models.items():
        for contract_name, contract in contracts.items():
            price = partial(rbffd.price, model, contract, spot=100)
            (_, alone), (result, both) = (timed(price, buckets=each, repeats=turns) for each in ([], [name]))
            found = result.buckets[name]
            finer = found if output.quick else price(buckets=[name], tol=2e-5).buckets[name]
            error = np.abs(found - finer).max() / np.abs(finer).max()
            rows.append(
                {
                    "model": model_name,
                    "contract": contract_name,
                    "seconds": alone,
                    "in_prices": both / alone,
                    "error": error,
                }
            )
    return rows


def _by_scipy(function: Callable[[Array], tuple[Array, Array]], start: Array, bounds: Array, _: int) -> Array:
    latest = {}

    def residuals(x: Array) -> Array:
        found, latest["jacobian"] = function(x)
        return found

    return least_squares(residuals, start, lambda _: latest["jacobian"], bounds, ftol=1e-4, gtol=None).x


def surfaces(output: Output) -> list[Row]:
    """The time of a fit, also with SciPy's least squares in place of ours; and how well `price` returns the quotes."""
    many = np.array([1 / 52, 1 / 12, 1 / 6, 0.25, 0.5, 0.75, 1, 1.5, 2, 3]), np.arange(50.0, 149, 2)
    cases = {
        "114 quotes": (TIMES, STRIKES, 0.0),
        "the same with 8 dividends": (TIMES, STRIKES, 0.8),
        "500 quotes": (*many, 0.0),
    }
    rows = []
    for name, (times, strikes, cash) in list(cases.items())[: 1 if output.quick else None]:
        market = {"rate": RATE, "dividends": [{"time": 0.2 + k / 4, "cash": cash} for k in range(8)]}
        quotes = ssvi(times, strikes)
        fitted = partial(rbffd.ImpliedSurface, **market, spot=100, times=times, strikes=strikes, volatility=quotes)
        surface, seconds = timed(fitted, tol=2.001e-4)  # another tol, since equal surfaces share their fit
        with mock.patch.object(smile_fit, "damped_gauss_newton", _by_scipy):
            _, by_scipy = timed(fitted, tol=2.002e-4)
        near = np.argwhere(np.abs(np.log(strikes / 100)) < 2.5 * quotes * np.sqrt(times)[:, None])[
            :: 20 if output.quick else 3
        ]
        options = [rbffd.Option("call", strike=strikes[j], maturity=times[i]) for i, j in near]
        values = rbffd.price(surface, options, spot=100, tol=1e-5).value
        implied = rbffd.implied_volatility(
            rbffd.BlackScholes(**market, volatility=0.2), options, spot=100, value=values
        )
        rows.append(
            {
                "case": name,
                "seconds": seconds,
                "by_scipy": by_scipy,
                "worst_miss": np.abs(implied - quotes[tuple(near.T)]).max(),
            }
        )
    return rows


def pictures(output: Output) -> None:
    """Those of the tutorial."""
    with open(Path(rbffd.__file__).parent / "examples" / "quotes.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    options = [rbffd.Option(row["payoff"], strike=float(row["strike"]), maturity=row["maturity"]) for row in rows]
    bid, ask = (np.array([float(row[side]) for row in rows]) for side in ("bid", "ask"))
    start = rbffd.Heston(rate=RATE, kappa=1, theta=0.04, sigma=0.3, rho=-0.3)
    fit = rbffd.calibrate(start, options, spot=100, variance=0.04, bid=bid, ask=ask, parameters=NAMES)
    output.publish(
        "calibration",
        Table({"parameter": name, "value": fit.parameters[name], "error": fit.errors[name]} for name in NAMES),
        fit.plot(),
    )
    implied = rbffd.implied_volatility(
        rbffd.BlackScholes(rate=RATE, volatility=0.2), options, spot=100, value=(bid + ask) / 2
    )
    grid = {"times": [0.25, 0.5, 1, 2], "strikes": range(80, 121, 5), "volatility": implied.reshape(4, 9)}
    surface = rbffd.ImpliedSurface(rate=RATE, spot=100, **grid, tol=1e-3)
    output.publish(
        "surface",
        Table(row | {"implied": each} for row, each in zip(rows, implied.tolist(), strict=True)),
        surface.plot(),
    )


def main(output: Output) -> None:
    with one_thread():
        pictures(output)
        for name, rows in (("buckets", buckets), ("surfaces", surfaces), ("calibrations", calibrations)):
            output.publish(f"risk-{name}", Table(rows(output)))
