"""Is the error estimate honest? Random contracts against independent values."""

import math
import time
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import QuantLib as ql

import rbffd
from experiments import peer, references
from experiments.honesty import summary
from experiments.output import Output

KINDS = (
    "european",
    "american",
    "heston",
    "basket",
    "digital",
    "barrier",
    "american",
    "heston",
    "spread",
    "cev",
    "merton",
)


def draw(kind: str, random: np.random.Generator) -> tuple[dict[str, Any], float]:
    """A job for one spot, and its true value."""

    def between(low: float, high: float) -> float:
        return float(random.uniform(low, high))

    def spread_over(low: float, high: float) -> float:
        return math.exp(between(math.log(low), math.log(high)))

    maturity, volatility, strike = round(spread_over(1, 3650)) / 365, spread_over(0.01, 1), spread_over(1, 1000)
    rate, paid = between(-0.03, 0.1), between(0, 0.06) * int(random.integers(2))
    payoff, deviation = str(random.choice(["call", "put"])), min(volatility * math.sqrt(maturity), 0.7)
    spot = strike * math.exp(between(-1.5, 1.5) * deviation - int(random.integers(2)) * (rate - paid) * maturity)
    model: dict[str, Any] = {"type": "black_scholes", "rate": rate, "dividend_yield": paid, "volatility": volatility}
    contract: dict[str, Any] = {"payoff": payoff, "strike": strike, "maturity": maturity}
    tol = spread_over(1e-7, 1e-4) * strike
    job: dict[str, Any] = {"model": model, "contract": contract, "at": {"spot": [spot]}, "tol": tol}
    if kind in ("european", "digital"):
        if kind == "digital":
            contract["payoff"], job["tol"] = "digital_" + payoff, 10 * tol / strike
        return job, float(references.black_scholes(contract["payoff"], spot, strike, maturity, rate, volatility, paid))
    if kind == "american":
        contract["exercise"], job["tol"] = "american", max(tol, 5e-7 * strike)
        return job, peer.prices(job, peer.integral_equation)[0]
    if kind == "barrier":
        side = int(random.choice([-1, 1]))
        level = spot * math.exp(side * between(0.05, 2.5) * deviation)
        contract["barrier"] = {"knock": str(random.choice(["in", "out"])), "upper" if side > 0 else "lower": level}
        if rate > 0:  # the closed form of a rebate needs it
            contract["barrier"]["rebate"] = 0.02 * strike * int(random.integers(2))
        return job, peer.prices(job, ql.AnalyticBarrierEngine)[0]
    if kind == "heston":
        variance = max(volatility, 0.05) ** 2
        del model["volatility"]
        model.update(type="heston", kappa=spread_over(0.3, 6), theta=variance * spread_over(0.4, 2.5))
        model.update(sigma=spread_over(0.1, 1.2), rho=between(-0.95, 0.95))
        job["at"]["variance"], job["tol"] = variance, max(tol, 1e-6 * strike)
        return job, references.heston(payoff, spot, variance, strike, maturity, SimpleNamespace(**model))
    if kind == "cev":
        exponent = between(0.1, 0.9)
        model.update(type="cev", exponent=exponent, volatility=max(volatility, 0.05) * strike ** (1 - exponent))
        return job, float(references.cev(payoff, spot, strike, maturity, SimpleNamespace(**model)))
    if kind == "merton":
        model.update(type="merton", jump_intensity=spread_over(0.05, 3), jump_mean=between(-0.4, 0.15))
        model.update(jump_volatility=spread_over(0.02, 0.4))
        return job, references.merton(payoff, spot, strike, maturity, SimpleNamespace(**model))
    share, rho = between(0.2, 0.8), between(-0.95, 0.95)
    model.update(type="multi_black_scholes", correlation=[[1, rho], [rho, 1]], dividend_yield=[paid, between(0, 0.04)])
    model["volatility"] = [volatility, min(volatility * spread_over(0.4, 2.5), 1)]
    contract.update(on="basket", weights=[share, 1 - share] if kind == "basket" else [1.0, -1.0])
    contract["strike"] = strike if kind == "basket" else between(-0.1, 0.4) * strike
    other = spot * spread_over(0.9, 1.1) if kind == "basket" else strike - contract["strike"]
    job["at"]["spot"], job["tol"] = [[spot, other]], max(tol, 1e-6 * strike)
    arguments = contract["weights"], contract["strike"], maturity, SimpleNamespace(**model)
    return job, references.basket(payoff, [spot, other], *arguments)


def run(count: int, seed: int) -> Iterator[dict[str, Any]]:
    """One row for each contract."""
    for number in range(count):
        kind = KINDS[number % len(KINDS)]
        job, true = draw(kind, np.random.default_rng([seed, number]))
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rbffd.AccuracyWarning)
            result = rbffd.price_job(job)
        yield {
            "number": number,
            "kind": kind,
            "converged": result.converged,
            "error_over_tol": abs(result.value[0] - true) / job["tol"],
            "estimate_over_tol": result.error[0] / job["tol"],
            "seconds": time.perf_counter() - start,
        }


def main(output: Output) -> None:
    rows = list(run(len(KINDS) if output.quick else 4400, seed=2027))
    output.publish("sweep", summary(rows))


if __name__ == "__main__":
    main(Output.from_arguments())
