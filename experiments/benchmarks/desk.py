"""Bates' model and Heston with Hull-White rates against QuantLib; and what watching a barrier daily costs."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import rbffd
from examples import heston_hull_white as hybrid
from experiments.benchmarks import peer
from experiments.benchmarks.growth import in_turns
from experiments.output import Output, timed
from experiments.truth.values import truth
from rbffd.finance.job import as_job
from rbffd.study import Table

TOL = 1e-3
_NEARLY_BEST = 1.1  # times QuantLib's least error
_HESTON = {"type": "bates", "rate": 0.03, "kappa": 2, "theta": 0.04, "sigma": 0.25, "rho": -0.5}
_JUMPS = {
    "rare large jumps": {"jump_intensity": 0.2, "jump_mean": -0.5, "jump_volatility": 0.4},
    "frequent small jumps": {"jump_intensity": 1.0, "jump_mean": -0.05, "jump_volatility": 0.08},
}
_BATES_GRIDS = [
    (t, x, v) for t, x, v in itertools.product((10, 40, 160, 640), (50, 150, 450), (10, 25)) if t * x * v < 3e6
]
_HYBRID_GRIDS = list(itertools.product((10, 20, 40), (40, 100, 200), (10, 20, 40), (5, 11)))


def raced(
    output: Output, case: str, ours: Callable[..., Any], theirs: Callable[..., Any], true: Any, grids: list[Any]
) -> list[dict[str, Any]]:
    """On QuantLib's quickest grid within `TOL`; or if it has none, on its best, and on the quickest that is nearly so.

    theirs: from a grid, QuantLib's prices, of which one solve gives one.
    """
    tried = [
        (np.abs(values - true).max(), seconds, grid)
        for grid in output.some(grids)
        for values, seconds in [timed(theirs, grid)]
    ]
    best = min(tried)[0]
    targets = {"within tol": TOL} if best <= TOL else {"its best": best, "nearly its best": _NEARLY_BEST * best}
    rows = []
    for name, target in targets.items():
        error, _, grid = min((each for each in tried if each[0] <= target), key=lambda each: each[1])
        seconds, their_seconds = in_turns(output, partial(ours, tol=target), partial(theirs, grid))
        their_seconds /= len(true)
        mine = {"tol": target, "error": np.abs(ours(tol=target).value - true).max(), "seconds": seconds}
        peers = {
            "quantlib_grid": " x ".join(map(str, grid)),
            "quantlib_error": error,
            "quantlib_seconds": their_seconds,
        }
        rows.append({"case": case, "quantlib_is": name, **mine, **peers, "ratio": their_seconds / seconds})
    return rows


def bates(output: Output, jumps: str, exercise: str) -> list[dict[str, Any]]:
    job = {
        "model": _HESTON | _JUMPS[jumps],
        "contract": {"payoff": "put", "strike": 100, "maturity": 0.5, "exercise": exercise},
        "at": {"spot": [90, 100, 110], "variance": 0.04},
    }
    if exercise == "european":
        true = peer.prices(job, ql.BatesEngine)
    else:
        parts = as_job(job)
        true = np.array([truth(parts.model, parts.contract, state).values["value"][0] for state in parts.states])

    def theirs(grid: Any) -> Any:
        return peer.prices(job, lambda model: ql.FdBatesVanillaEngine(model, *grid))

    name = f"Bates, {exercise} put, {jumps}"
    return raced(output, name, lambda tol: rbffd.price_job({**job, "tol": tol}), theirs, true, _BATES_GRIDS)


def hybrid_price(grid: Any = None, *, with_control_variate: bool = False) -> Any:
    """QuantLib's: by its formula, or on a grid. Its Hull-White model is fitted to the curve that ours implies."""
    model, heston, today, counter = hybrid.MODEL, hybrid.HESTON, hybrid.TODAY, ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = peer.TODAY
    bonds = ql.Vasicek(today["short_rate"], model.speed, model.level(0), model.noise)
    days = range(0, round(400 * hybrid.CALL.maturity), 25)
    factors = [bonds.discountBond(0, day / 365, today["short_rate"]) for day in days]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve([peer.TODAY + day for day in days], factors, counter))
    no_yield = ql.YieldTermStructureHandle(ql.FlatForward(peer.TODAY, 0.0, counter))
    parameters = today["variance"], heston.kappa, heston.theta, heston.sigma, heston.rho
    equity = ql.HestonModel(
        ql.HestonProcess(curve, no_yield, ql.QuoteHandle(ql.SimpleQuote(today["spot"])), *parameters)
    )
    engine = ql.AnalyticHestonHullWhiteEngine(equity, ql.HullWhite(curve, model.speed, model.noise), 1e-10, 100_000)
    if grid:
        rates = ql.HullWhiteProcess(curve, model.speed, model.noise)
        engine = ql.FdHestonHullWhiteVanillaEngine(equity, rates, 0.0, *grid, 0, with_control_variate)
    expiry = ql.EuropeanExercise(peer.TODAY + round(365 * hybrid.CALL.maturity))
    call = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, hybrid.CALL.strike), expiry)
    call.setPricingEngine(engine)
    return np.array([call.NPV()])


def races(output: Output) -> None:
    cases = list(itertools.product(("european", "american"), _JUMPS))[: 1 if output.quick else None]
    rows = [row for exercise, jumps in cases for row in bates(output, jumps, exercise)]
    ours = partial(rbffd.price, hybrid.MODEL, hybrid.CALL, **hybrid.TODAY)
    for name, has_control in [("with its control variate", True), ("without", False)][: 1 if output.quick else None]:
        theirs = partial(hybrid_price, with_control_variate=has_control)
        rows += raced(output, f"Heston-Hull-White, {name}", ours, theirs, hybrid_price(), _HYBRID_GRIDS)
    output.publish("desk", Table(rows))


def daily_barriers(output: Output) -> None:
    models = {
        "Black-Scholes": (rbffd.BlackScholes(rate=0.05, volatility=0.25), {}),
        "Heston": (rbffd.Heston(rate=0.05, kappa=2, theta=0.06, sigma=0.4, rho=-0.6), {"variance": 0.06}),
    }
    rows = []
    for (name, (model, state)), days in output.some(itertools.product(models.items(), (182, 365))):
        weekdays = [day / 365 for day in range(1, days + 1) if day % 7 < 5]
        barriers = (rbffd.Barrier("out", lower=90, times=times) for times in (None, weekdays))
        calls = (rbffd.Option("call", strike=100, maturity=days / 365, barrier=barrier) for barrier in barriers)
        always, daily = in_turns(output, *(partial(rbffd.price, model, call, spot=100, **state) for call in calls))
        rows.append(
            {"model": name, "dates": len(weekdays), "continuous": always, "daily": daily, "ratio": daily / always}
        )
    output.publish("desk-barriers", Table(rows))


def main(output: Output) -> None:
    daily_barriers(output)
    races(output)
