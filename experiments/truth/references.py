"""Prices by other means than a PDE: closed forms, quadratures and series, for checking only."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr, owens_t

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def black(sign: int, forward: Any, strike: Any, deviation: Any) -> Any:
    """The undiscounted call (sign 1) or put (-1) on a lognormal forward. The strike may be negative."""
    with np.errstate(divide="ignore"):
        d = np.log(forward / np.maximum(strike, 0)) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def lognormal(payoff: str, forward: Any, deviation: Any, strike: Any) -> Any:
    """Any of the four payoffs on a lognormal forward, undiscounted."""
    sign = 1 if payoff.endswith("call") else -1
    if not payoff.startswith("digital"):
        return black(sign, forward, strike, deviation)
    with np.errstate(divide="ignore"):
        return ndtr(sign * (np.log(forward / np.maximum(strike, 0)) / deviation - deviation / 2))


def normal(payoff: str, mean: float, deviation: float, strike: float) -> float:
    """The same on a normal one."""
    d = (mean - strike) / deviation * (1 if payoff.endswith("call") else -1)
    return ndtr(d) if payoff.startswith("digital") else deviation * (d * ndtr(d) + stats.norm.pdf(d))


def black_scholes(
    payoff: str, spot: Any, strike: float, maturity: float, rate: float, volatility: float, dividend_yield: float = 0.0
) -> Any:
    forward = np.asarray(spot) * math.exp((rate - dividend_yield) * maturity)
    return math.exp(-rate * maturity) * lognormal(payoff, forward, volatility * math.sqrt(maturity), strike)


def single_barrier(option: Any, spot: float, model: Any) -> float:
    """A European call or put by the method of images, in logarithms so that it holds at any volatility."""
    barrier, maturity, sign = option.barrier, option.maturity, 1 if option.payoff == "call" else -1
    variance = model.volatility**2 * maturity
    deviation, discount = math.sqrt(variance), math.exp(-model.rate * maturity)
    travel = (model.rate - model.dividend_yield) * maturity - variance / 2
    level = math.log((barrier.lower or barrier.upper) / spot)
    alive = (level, math.inf) if barrier.lower else (-math.inf, level)

    def moment(power: float, lower: float, upper: float) -> float:
        """E (S / spot)^power over the paths that survive, and end between these logarithms."""
        total = 0.0
        for weight, start in ((1, 0.0), (-1, 2 * level)):
            mean = start + travel
            near, far = (np.array([lower, upper]) - mean - power * variance) / deviation
            near, far = (-near, -far) if near > 0 else (far, near)
            exponent = start * travel / variance + power * mean + power**2 * variance / 2
            total += weight * (math.exp(exponent + log_ndtr(near)) - math.exp(exponent + log_ndtr(far)))
        return total

    strike = math.log(option.strike / spot)
    paying = (max(alive[0], strike), alive[1]) if sign > 0 else (alive[0], min(alive[1], strike))
    out = (
        discount * sign * (spot * moment(1, *paying) - option.strike * moment(0, *paying)) if np.diff(paying) > 0 else 0
    )
    if barrier.knock == "in":
        plain = black_scholes(
            option.payoff, spot, option.strike, maturity, model.rate, model.volatility, model.dividend_yield
        )
        return plain - out + barrier.rebate * discount * moment(0, *alive)
    if not barrier.rebate:
        return out
    toward, root = travel * np.sign(level), math.sqrt(travel**2 + 2 * model.rate * maturity * variance)
    distance = abs(level)
    hit = sum(
        math.exp(distance * (toward - each) / variance + log_ndtr((each - distance) / deviation))
        for each in (root, -root)
    )
    return out + barrier.rebate * hit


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
    integral = np.inf
    for panels in (30, 100, 400, 1600, 6400):
        edges = np.concatenate([np.linspace(0, 5, 21), np.geomspace(5, end, panels)[1:]])
        half = np.diff(edges)[:, None] / 2
        coarser = integral
        integral = (integrand(edges[:-1, None] + half * (1 + _NODES)).real * half * _WEIGHTS).sum()
        if abs(integral - coarser) < 1e-13:
            break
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
        return lognormal(payoff, grown[-1], root[-1, -1], strike - sum(grown[:-1]))

    if len(spots) == 2:
        return math.exp(-model.rate * maturity) * _normal_mean(given, 20_001)
    return math.exp(-model.rate * maturity) * _normal_mean(
        lambda a: _normal_mean(lambda b: given(a[:, None], b), 401), 401
    )


def _orthant(mean: Any, covariance: Any) -> float:
    """The chance that two or three normal variables are all positive: by Owen's T, given the first of three."""

    def of_two(means: Any, covariance: Any) -> Any:
        deviations = np.sqrt(np.diag(covariance))
        h, k = means[0] / deviations[0] + 1e-200, means[1] / deviations[1] + 1e-200
        rho = covariance[0, 1] / deviations.prod()
        wedges = sum(owens_t(a, (b / a - rho) / math.sqrt(1 - rho**2)) for a, b in ((h, k), (k, h)))
        return (ndtr(h) + ndtr(k) - (np.sign(h) != np.sign(k))) / 2 - wedges

    if len(mean) == 2:
        return float(of_two(mean, covariance))
    deviation = math.sqrt(covariance[0, 0])
    slopes = covariance[0, 1:] / deviation
    rest = covariance[1:, 1:] - np.outer(slopes, slopes)

    def given(first: Any) -> Any:
        return stats.norm.pdf(first) * of_two(mean[1:, None] + slopes[:, None] * first, rest)

    return integrate.fixed_quad(given, np.clip(-mean[0] / deviation, -9, 9), 9, n=400)[0]


def rainbow(option: Any, spots: Sequence[float], model: Any) -> float:
    """On the highest or lowest of two or three assets: a sum over the asset that leads, as in Johnson (1987)."""
    sign, side = 1 if option.payoff.endswith("call") else -1, 1 if option.on == "max" else -1
    covariance = np.outer(model.volatility, model.volatility) * model.correlation * option.maturity
    forwards = np.multiply(spots, np.exp((model.rate - np.array(model.dividend_yield)) * option.maturity))
    mean = np.log(forwards / option.strike) - np.diag(covariance) / 2
    total = 0.0
    for leader, unit in enumerate(np.eye(len(spots))):
        margins = side * (unit - np.eye(len(spots)))
        margins[leader] = sign * unit
        in_cash, in_asset = (
            _orthant(margins @ (mean + tilt), margins @ covariance @ margins.T) for tilt in (0, covariance[leader])
        )
        is_digital = option.payoff.startswith("digital")
        total += in_cash if is_digital else sign * (forwards[leader] * in_asset - option.strike * in_cash)
    return math.exp(-model.rate * option.maturity) * total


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
    prices = lognormal(payoff, spot * np.exp(growth * maturity + counts * mean), deviations, strike)
    return float(math.exp(-model.rate * maturity) * stats.poisson.pmf(counts, model.jump_intensity * maturity) @ prices)
