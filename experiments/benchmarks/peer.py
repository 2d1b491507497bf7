"""QuantLib's side of every comparison: the option of a job, with an engine of one's choice."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

TODAY = ql.Date(1, 1, 2024)
Engine = Callable[[Any], Any]  # from the process, or the list of processes


def days_per_year(maturity: float) -> int:
    return 360 if abs(maturity * 360 - round(maturity * 360)) < 1e-9 else 365


def date(time: float, maturity: float) -> Any:
    days = time * days_per_year(maturity)
    assert abs(days - round(days)) < 1e-6, "QuantLib counts whole days"
    return TODAY + round(days)


def _process(model: dict[str, Any], maturity: float, spot: Any, variance: float | None) -> Any:
    counter = ql.Actual360() if days_per_year(maturity) == 360 else ql.Actual365Fixed()

    def curve(rate: float) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), counter))

    def lognormal(level: float, dividend_yield: float, volatility: float) -> Any:
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, counter))
        return ql.BlackScholesMertonProcess(quote(level), curve(dividend_yield), curve(model["rate"]), flat)

    def quote(level: float) -> Any:
        return ql.QuoteHandle(ql.SimpleQuote(float(level)))

    paid = model.get("dividend_yield", 0.0)
    if model["type"] == "heston":
        parameters = (model[name] for name in ("kappa", "theta", "sigma", "rho"))
        return ql.HestonModel(ql.HestonProcess(curve(model["rate"]), curve(paid), quote(spot), variance, *parameters))
    if model["type"] == "bates":
        names = ("kappa", "theta", "sigma", "rho", "jump_intensity", "jump_mean", "jump_volatility")
        parameters = (model[name] for name in names)
        return ql.BatesModel(ql.BatesProcess(curve(model["rate"]), curve(paid), quote(spot), variance, *parameters))
    if model["type"] == "multi_black_scholes":
        return [
            lognormal(*each) for each in zip(spot, np.broadcast_to(paid, len(spot)), model["volatility"], strict=True)
        ]
    return lognormal(spot, paid, model["volatility"])


def _instrument(contract: dict[str, Any]) -> Any:
    maturity, style = contract["maturity"], contract.get("exercise", "european")
    payoff = ql.PlainVanillaPayoff(
        ql.Option.Call if contract["payoff"] == "call" else ql.Option.Put, contract["strike"]
    )
    exercise = ql.EuropeanExercise(date(maturity, maturity))
    if style == "american":
        exercise = ql.AmericanExercise(TODAY, date(maturity, maturity))
    elif style != "european":
        exercise = ql.BermudanExercise([date(time, maturity) for time in style])
    if contract.get("on") == "basket":
        return ql.BasketOption(ql.AverageBasketPayoff(payoff, ql.Array(list(contract["weights"]))), exercise)
    if contract.get("on") in ("max", "min"):
        return ql.BasketOption(
            (ql.MaxBasketPayoff if contract["on"] == "max" else ql.MinBasketPayoff)(payoff), exercise
        )
    if barrier := contract.get("barrier"):
        knock, rebate = barrier["knock"].title(), barrier.get("rebate", 0.0)
        if "lower" in barrier and "upper" in barrier:
            kind = getattr(ql.DoubleBarrier, "Knock" + knock)
            return ql.DoubleBarrierOption(kind, barrier["lower"], barrier["upper"], rebate, payoff, exercise)
        kind = getattr(ql.Barrier, ("Down" if "lower" in barrier else "Up") + knock)
        return ql.BarrierOption(kind, barrier.get("lower", barrier.get("upper")), rebate, payoff, exercise)
    return ql.VanillaOption(payoff, exercise)


def prices(job: dict[str, Any], engine: Engine, points: slice = slice(None)) -> np.ndarray:
    """One solve for each of the job's spots."""
    ql.Settings.instance().evaluationDate = TODAY
    values = []
    for spot in job["at"]["spot"][points]:
        option = _instrument(job["contract"])
        option.setPricingEngine(
            engine(_process(job["model"], job["contract"]["maturity"], spot, job["at"].get("variance")))
        )
        values.append(option.NPV())
    return np.array(values)


def integral_equation(process: Any) -> Any:
    """Andersen, Lake and Offengenden's method for American options, at more than its highest stock precision."""
    return ql.QdFpAmericanEngine(process, ql.QdFpTanhSinhIterationScheme(24, 48, 1e-11))
