"""Is the error estimate honest for digitals across a sharp event in the volatility, such as earnings or an election?

The price depends on the total variance alone, so its true value is a closed form.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy.special import erf

import rbffd
from experiments.honesty.draws import DAY, Case, Dice
from experiments.honesty.summary import summary
from experiments.honesty.sweep import judged
from experiments.output import Output
from experiments.truth.references import black_scholes
from experiments.truth.values import Truth

SEED = 2042
KINDS = ("curve", "implied curve", "step in a function", "bump in a function")


def case(seed: int, number: int) -> tuple[Case, float]:
    """With its true value."""
    dice, kind = Dice(seed, number), KINDS[number % len(KINDS)]
    maturity, calm = dice.spread_over(5, 700) * DAY, dice.spread_over(0.02, 0.4)
    length = dice.spread_over(0.5 if "function" in kind else 0.01, 2) * DAY
    share = dice.one_of(dice.between(0, 1), dice.spread_over(1e-3, 0.1), 1 - dice.spread_over(1e-3, 0.1))
    start, added = share * (maturity - length), dice.spread_over(0.01, 0.25) ** 2
    rates = {"rate": dice.between(-0.02, 0.1), "dividend_yield": dice.between(0, 0.04)}
    end, total = start + length, calm**2 * maturity + added

    def step(spot: Any, time: float) -> Any:
        return np.sqrt(calm**2 + added / length * (start <= time < end)) + 0 * spot

    def bump(spot: Any, time: float) -> Any:
        return (
            np.sqrt(calm**2 + added / length / math.sqrt(math.pi) * np.exp(-(((time - end) / length) ** 2))) + 0 * spot
        )

    model: Any
    times = np.array([start, end, maturity])
    if kind == "curve":
        model = rbffd.BlackScholes(volatility=rbffd.Curve(times, [calm, float(step(0, start)), calm]), **rates)
    elif kind == "implied curve":
        implied = np.sqrt(calm**2 + added * (times > start) / times)
        model = rbffd.BlackScholes(volatility=rbffd.Curve(times, implied, "implied"), **rates)
    else:
        model = rbffd.LocalVolatility(volatility=step if "step" in kind else bump, **rates)
    if "bump" in kind:
        total += added * ((erf((maturity - end) / length) + erf(end / length)) / 2 - 1)
    option = rbffd.Option(dice.one_of("digital_call", "digital_put"), strike=100, maturity=maturity)
    spot = 100 * math.exp(dice.between(-2, 2) * math.sqrt(total))
    true = black_scholes(
        str(option.payoff), spot, 100, maturity, rates["rate"], math.sqrt(total / maturity), rates["dividend_yield"]
    )
    return Case(model, option, np.array([spot]), dice.spread_over(1e-6, 1e-2), ()), float(true)


def trial(seed: int, number: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=rbffd.AccuracyWarning):  # an event's volatility is over 500%
        drawn, true = case(seed, number)
    truth = Truth({"value": np.array([true])}, {"value": np.zeros(1)})
    return {"number": number, "kind": KINDS[number % len(KINDS)], **judged(drawn, truth)}


def main(output: Output) -> None:
    output.publish("events", summary([trial(SEED, number) for number in range(2 if output.quick else 2000)]))
