"""The volatility at which a quote is attained, from its prices at some trial volatilities.

The premium over Black's price, for early exercise and dividends, varies far more slowly than the price. So the premium
is interpolated, and the change that one more trial makes to the root estimates its error.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled

LOWEST = 1e-4  # the least volatility that is tried
_MOST_SAMPLES = 5  # of the premium, in its interpolant
_LONGEST_STEP = 2.0  # speed: the factor by which one step may change the volatility
# Two trials give a slope if they lie so many times a price's error over vega apart, or this share of the volatility.
_RESOLUTION, _ALWAYS_RESOLVED = 3, 5e-3
_ITERATIONS, _ROOT_TOLERANCE = 60, 1e-12  # of Newton's method; the tolerance is relative


@compiled
def roots(
    quotes: Array,
    black: Array,
    floors: Array,
    guesses: Array,
    highest: Array,
    tried: Array,
    prices: Array,
    errors: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return for each quote its next volatility, the error of that, and there its vega and Black's; all (n,).

    black: (n, 4), for Black's formula the discounted forward and strike, the sign, and the root of the maturity.
    floors: what exercise pays today. A price on that floor tells only that the volatility is too low.
    tried, prices, errors: (k, n), the trial volatilities and what they gave; NaN where a quote was not priced.
    """
    found, root_errors = np.empty(len(quotes)), np.full(len(quotes), np.inf)
    vegas, black_vegas = np.empty(len(quotes)), np.empty(len(quotes))
    nodes, premiums, noises = np.empty(_MOST_SAMPLES), np.empty(_MOST_SAMPLES), np.empty(_MOST_SAMPLES)
    by_samples = np.empty((_MOST_SAMPLES + 1, 3))
    distances, uncertainties = np.empty(len(tried)), np.empty(len(tried))
    for i, quote in enumerate(quotes):
        # Bracket the root, and rank the trials by their distance from the guess.
        low, high = LOWEST, highest[i]
        distances[:], uncertainties[:] = np.inf, 0.0
        for k, volatility in enumerate(tried[:, i]):
            if prices[k, i] + errors[k, i] < quote or prices[k, i] <= floors[i]:
                low = max(low, volatility)
            if prices[k, i] - errors[k, i] > quote:
                high = min(high, volatility)
            if prices[k, i] > floors[i]:
                uncertainties[k] = _RESOLUTION * errors[k, i] / (_black_price(black[i], volatility)[1] + 1e-300)
                distances[k] = abs(volatility - guesses[i]) + min(uncertainties[k], volatility)

        count = 0
        while count < _MOST_SAMPLES and len(tried) and distances.min() < np.inf:
            k = int(np.argmin(distances))
            nodes[count], noises[count] = tried[k, i], errors[k, i]
            premiums[count] = prices[k, i] - _black_price(black[i], tried[k, i])[0]
            count += 1
            for other in range(len(tried)):  # a trial that is too near for its noise would give any slope
                unresolved = min(uncertainties[k] + uncertainties[other], _ALWAYS_RESOLVED * tried[k, i])
                if abs(tried[other, i] - tried[k, i]) <= unresolved:
                    distances[other] = np.inf
        if len(tried):
            low = max(low, min(guesses[i], high) / _LONGEST_STEP)
            high = min(high, max(guesses[i], low) * _LONGEST_STEP)

        # Find the root with each number of samples, and keep the one that has the least error.
        for used in range(min(count, 1), count + 1):
            by_samples[used] = _root(quote, black[i], nodes[:used], premiums, noises, low, high, highest[i], guesses[i])
        found[i], vegas[i], _ = by_samples[count]
        for used in range(2, count + 1):
            root, vega, noise = by_samples[used]
            if vega > 0:
                # Two roots can agree by chance, so the next must as well.
                change = max(abs(root - by_samples[used - 1, 0]), abs(root - by_samples[min(used + 1, count), 0]))
                # Interpolation errs by about this if the premium changes by its own size when the volatility does.
                least_change = np.abs(nodes[:used] / root - 1).prod() * abs(premiums[0]) / vega
                error = max(change, least_change) + noise / vega
                if error < root_errors[i]:
                    found[i], vegas[i], root_errors[i] = root, vega, error
        black_vegas[i] = _black_price(black[i], found[i])[1]
    return found, root_errors, vegas, black_vegas


@compiled
def _root(
    quote: float,
    black: Array,
    nodes: Array,
    premiums: Array,
    noises: Array,
    low: float,
    high: float,
    highest: float,
    guess: float,
) -> tuple[float, float, float]:
    """Return the root of `_excess`, with vega and the price's noise there, by Newton's method within a bracket.

    If the bracket holds no root, return the best place to look next, with a vega of 0.
    """
    under, over = low, high
    root = min(max(guess, low), high)
    excess = 0.0
    for _ in range(_ITERATIONS):
        excess, vega, noise = _excess(quote, black, nodes, premiums, noises, root)
        if abs(excess) < _ROOT_TOLERANCE * root * vega:
            return root, vega, noise
        if excess < 0:
            under = root
        else:
            over = root
        root -= excess / vega
        if not under < root < over:
            root = math.sqrt(under * over)
    if under > low and over < high:  # it has a root, though rounding hides where
        return root, max(vega, 0.0), noise
    if len(nodes) == 0 and high > _LONGEST_STEP**2 * low * (1 + _ROOT_TOLERANCE):  # before any price
        return guess, 0.0, 0.0
    is_known = high < guess * _LONGEST_STEP if excess < 0 else low > guess / _LONGEST_STEP
    end = high if excess < 0 else low
    if is_known and LOWEST < end < highest:  # a price there has shown that the root is not beyond
        return math.sqrt(low * high), 0.0, 0.0
    return end, 0.0, 0.0


@compiled
def _excess(
    quote: float, black: Array, nodes: Array, premiums: Array, noises: Array, volatility: float
) -> tuple[float, float, float]:
    """Return Black's price plus Lagrange's interpolant of the premium, less the quote; its slope; and its noise."""
    excess, vega = _black_price(black, volatility)
    noise = 0.0
    for j in range(len(nodes)):
        weight, slope = 1.0, 0.0
        for k in range(len(nodes)):
            if k != j:
                slope = (slope * (volatility - nodes[k]) + weight) / (nodes[j] - nodes[k])
                weight *= (volatility - nodes[k]) / (nodes[j] - nodes[k])
        excess += weight * premiums[j]
        vega += slope * premiums[j]
        noise += abs(weight) * noises[j]
    return excess - quote, vega, noise


@compiled
def _black_price(black: Array, volatility: float) -> tuple[float, float]:
    """Return Black's price and vega."""
    forward, strike, sign, root_time = black[0], black[1], black[2], black[3]
    deviation = volatility * root_time
    d = math.log(forward / strike) / deviation + deviation / 2
    in_asset, in_cash = math.erfc(-sign * d / math.sqrt(2)) / 2, math.erfc(-sign * (d - deviation) / math.sqrt(2)) / 2
    vega = forward * root_time * math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    return sign * (forward * in_asset - strike * in_cash), vega
