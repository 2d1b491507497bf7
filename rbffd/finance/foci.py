"""Where nodes crowd along each axis. A focus is (centre, width, weight); the weight sets its share of the nodes.

Every width follows from the model's spread. The constants only decide how soon refinement ends, never what it
accepts. Whatever deserves a focus also joins the core of the extent.
"""

import math

import numpy as np

from rbffd.finance.extent import LEAST_WIDTH, Extent, has_ridge
from rbffd.finance.forward import dividends_until

Focus = tuple[float, float, float]

_WIDEST = 1.5  # in a logarithm: the payoff bends on this scale however far the state spreads


def foci(extent: Extent, axis: int, is_product: bool) -> list[Focus]:
    """On a product layout, an axis may have much wider gaps than the first."""
    claim, deviation = extent.claim, extent.deviation[axis]
    if axis == 1 and has_ridge(claim) and extent.is_within(0.0, 1, axis):
        extent.include([0.0], axis)
        return [(0.0, 0.02 * deviation, 0.6)]
    low, high = extent.core[:, axis] + extent.travel[:, axis] * [-1, 1]
    centre, half = (low + high) / 2, (high - low) / 2
    if claim.payoff.extreme:
        return [(centre, 2.5 * deviation + half, 1.7)]
    if axis == 0:
        return _across_kinks(extent)
    is_sparse = claim.american and is_product  # only the first axis needs the spacing of a free boundary
    if axis < extent.assets:
        return [(centre, min(2 * deviation, 2.5) + half, (0.12 if is_sparse else 0.42) * (1 + min(deviation, _WIDEST)))]
    weight = 0.315 if is_sparse else 0.6
    if extent.model.factors[axis].range == "nonnegative" and extent.core[0, axis] < 1.35 * extent.margin[0, axis]:
        extent.margin[0, axis] = np.inf
        usual = max(extent.spread.central[:, :, axis].max(axis=0).min(), 0.02 * high, LEAST_WIDTH)
        # The solution is singular in the corner where a barrier meets a variance of 0.
        return [(0.0, (0.1 if claim.has_barrier else 0.5) * usual, weight)]
    return [(centre, 2 * deviation + half, weight * (1 + min(half / deviation, 10) / 10))]


def _across_kinks(extent: Extent) -> list[Focus]:
    claim, payoff, deviation = extent.claim, extent.claim.payoff, extent.deviation[0]
    width, widest = 1.2 * deviation, _WIDEST if payoff.positive else np.inf
    if extent.size > extent.assets:  # the more the volatility varies, the sharper the kink stays where it is low
        width *= np.clip(1.35 * math.sqrt(extent.spread.covariance[0, 0] / (extent.spread.peak + 1e-300)), 0.12, 1)
    width = min(width, widest)
    strike = 0.0 if extent.assets > 1 else extent.position(payoff.strike / payoff.weights[0])
    kinks = _along_exercise_boundary(extent, strike, width) if claim.american else [(strike, width, 1.0)]
    kinks += [(position, width, 0.7) for position in _kinks_of_events(extent) if abs(position - strike) > width]
    found = [each for each in kinks if extent.is_within(each[0], 1.3) and extent.walls[0] <= each[0] <= extent.walls[1]]
    travel = extent.travel[:, 0].max()
    for wall in extent.walls[np.isfinite(extent.walls)]:
        layer = deviation**2 / max(travel, 1e-300)  # the thickness of a boundary layer against the drift
        # Several nodes must part a barrier from the strike, or the smoothed kink would reach through it.
        clear = abs(wall - strike) / 3 if abs(wall - strike) > 1e-4 * width else np.inf
        found.append((wall, min(min(width, layer) * (0.5 if extent.size == 1 else 0.15), clear), 0.7))
    centre, span = extent.core[:, 0].mean(), np.ptp(extent.core[:, 0])
    extent.include([each[0] for each in found])
    if travel > 3 * deviation and found:
        # A kink that the drift carries many deviations needs even nodes along its whole way.
        heading = 1 if extent.travel[1, 0] > extent.travel[0, 0] else -1
        midway = np.clip(centre + heading * travel / 2, *extent.core[:, 0])
        found.append((midway, (travel + span) / 2, min(travel / deviation, 100) / 4))
    return found or [(centre, min(max(width, span / 4), widest), 1.0)]


def _kinks_of_events(extent: Extent) -> list[float]:
    """Where the strike stands before all dividends and at the first exercise date, and where a dividend ruins."""
    claim, positions = extent.claim, []
    if extent.assets > 1:
        return []
    strike = claim.payoff.strike / claim.payoff.weights[0]
    if claim.dates:
        positions.append(extent.position(strike, claim.maturity - claim.dates[0]))
    if dividends := dividends_until(extent.model, claim.maturity):
        for _, dividend in reversed(dividends):
            strike = dividend.before(strike)
        spots = strike, max(dividend.cash or 0 for _, dividend in dividends)
        positions += [extent.position(spot, claim.maturity - dividends[0][0]) for spot in spots if spot > 0]
    return positions


def _along_exercise_boundary(extent: Extent, strike: float, width: float) -> list[Focus]:
    """Cover the way that the boundary would go under constant coefficients.

    It starts at the strike, or where the interest on the strike equals the dividends, and approaches the boundary of
    the perpetual option. Its error counts most at the end of that way, so the focus lies nearer that end.
    """
    payoff, deviation, rate = extent.claim.payoff, extent.deviation[0], extent.forward.rates[-1][0]
    dividend_yield = rate - extent.forward.growths[-1][0, : extent.assets].mean()
    earned, lost = (rate, dividend_yield)[:: -payoff.sign]  # by exercising; a call is a put with the two exchanged
    if not payoff.positive or earned <= 1e-12:
        return [(strike, width, 1.0)]
    start, variance = math.log(max(lost / earned, 1)), deviation**2 / extent.claim.maturity
    drift = earned - lost - variance / 2
    exponent = 2 * earned / max(math.sqrt(drift**2 + 2 * earned * variance) - drift, 1e-15)
    perpetual = max(math.log1p(1 / exponent) - start, 1e-3 * LEAST_WIDTH)
    way = -perpetual * math.expm1(-(2 if start < deviation else 0.7) * deviation / perpetual)
    along, across = (0.75, 0.4) if extent.size == extent.assets else (0.5, 0.9)  # a random volatility fans it out
    focus = (strike + start + along * way, min(across * way, _WIDEST), 1.0)
    return [focus, (strike, width, 0.4)] if start > 0.5 * way else [focus]
