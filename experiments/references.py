"""Prices by other means than a PDE: closed forms, quadratures and series, for checking only."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr


def black(sign: int, forward: Any, strike: Any, deviation: Any) -> Any:
    """The undiscounted call (sign 1) or put (-1) on a lognormal forward. The strike may be negative."""
    with np.errstate(divide="ignore"):
        d = np.log(forward / np.maximum(strike, 0)) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def black_scholes(
    payoff: str, spot: Any, strike: float, maturity: float, rate: float, volatility: float, dividend_yield: float = 0.0
) -> Any:
    sign, deviation = 1 if payoff.endswith("call") else -1, volatility * math.sqrt(maturity)
    forward, discount = np.asarray(spot) * math.exp((rate - dividend_yield) * maturity), math.exp(-rate * maturity)
    if payoff.startswith("digital"):
        return discount * ndtr(sign * (np.log(forward / strike) / deviation - deviation / 2))
    return discount * black(sign, forward, strike, deviation)


def _parity(payoff: str, call: Any, spot: Any, strike: float, maturity: float, model: Any) -> Any:
    forward_contract = spot * math.exp(-model.dividend_yield * maturity) - strike * math.exp(-model.rate * maturity)
    return call if payoff == "call" else call - forward_contract


def heston(payoff: str, spot: float, variance: float, strike: float, maturity: float, model: Any) -> float:
    """Lewis's integral along Im u = -1/2, by Gauss-Legendre panels out to where the integrand vanishes."""
    forward = spot * math.exp((model.rate - model.dividend_yield) * maturity)

    def integrand(u: Any) -> Any:
        beta = model.kappa - model.rho * model.sigma * (0.5 + 1j * u)
        root = np.sqrt(beta**2 + model.sigma**2 * (u**2 + 0.25))
        small = -(u**2 + 0.25) / (beta + root)  # (beta - root) / sigma², without cancellation
        g, decay = small * model.sigma**2 / (beta + root), np.exp(-root * maturity)
        exponent = variance * small * (1 - decay) / (1 - g * decay) + model.kappa * model.theta * (
            small * maturity - 2 / model.sigma**2 * np.log((1 - g * decay) / (1 - g))
        )
        return np.exp(exponent + 1j * u * math.log(forward / strike)) / (u**2 + 0.25)

    end = 10.0
    while abs(integrand(end)) * end > 1e-14 and end < 1e6:
        end *= 1.5
    edges = np.concatenate([np.linspace(0, 5, 21), np.geomspace(5, end, 6000)[1:]])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    integral = (integrand(edges[:-1, None] + half * (1 + nodes)).real * half * weights).sum()
    call = math.exp(-model.rate * maturity) * (forward - math.sqrt(forward * strike) / math.pi * integral)
    return float(_parity(payoff, call, spot, strike, maturity, model))


def _normal_mean(function: Callable[[Any], Any], count: int) -> Any:
    grid = np.linspace(-13, 13, count)
    return integrate.trapezoid(function(grid) * stats.norm.pdf(grid), grid)


def basket(
    payoff: str, spots: Sequence[float], weights: Sequence[float], strike: float, maturity: float, model: Any
) -> float:
    """Two or three assets. Given the others, the first, whose weight must be positive, has a closed form."""
    deviations = np.array(model.volatility)[::-1] * math.sqrt(maturity)
    forwards = (np.multiply(spots, weights) * np.exp((model.rate - np.array(model.dividend_yield)) * maturity))[::-1]
    root = deviations[:, None] * np.linalg.cholesky(np.array(model.correlation)[::-1, ::-1])

    def given(*normals: Any) -> Any:
        grown = [
            forward * np.exp(sum(r * z - r**2 / 2 for r, z in zip(row, normals, strict=False)))
            for forward, row in zip(forwards, root, strict=True)
        ]
        return black(1 if payoff == "call" else -1, grown[-1], strike - sum(grown[:-1]), root[-1, -1])

    if len(spots) == 2:
        return math.exp(-model.rate * maturity) * _normal_mean(given, 100_001)
    return math.exp(-model.rate * maturity) * _normal_mean(
        lambda a: _normal_mean(lambda b: given(a[:, None], b), 801), 801
    )


def cev(payoff: str, spot: Any, strike: float, maturity: float, model: Any) -> Any:
    """The non-central chi-square formula, for exponents under 1."""
    power, growth = 2 * (1 - model.exponent), model.rate - model.dividend_yield
    clock = maturity if growth == 0 else -math.expm1(-power * growth * maturity) / (power * growth)
    scale = 4 / (model.volatility**2 * power**2 * clock)
    x, y = scale * np.asarray(spot) ** power, scale * (strike * math.exp(-growth * maturity)) ** power
    call = spot * math.exp(-model.dividend_yield * maturity) * stats.ncx2.sf(y, 2 + 2 / power, x)
    call = call - strike * math.exp(-model.rate * maturity) * stats.ncx2.cdf(x, 2 / power, y)
    return _parity(payoff, call, spot, strike, maturity, model)


def merton(payoff: str, spot: float, strike: float, maturity: float, model: Any) -> float:
    """Merton's series over the number of jumps."""
    counts, mean = np.arange(200), model.jump_mean + model.jump_volatility**2 / 2
    growth = model.rate - model.dividend_yield - model.jump_intensity * math.expm1(mean)
    deviations = np.sqrt(model.volatility**2 * maturity + counts * model.jump_volatility**2)
    prices = black(1 if payoff == "call" else -1, spot * np.exp(growth * maturity + counts * mean), strike, deviations)
    return float(math.exp(-model.rate * maturity) * stats.poisson.pmf(counts, model.jump_intensity * maturity) @ prices)
