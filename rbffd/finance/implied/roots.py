"""From a quote's prices at some volatilities, the volatility at which it is attained.

The price less Black's, which is a premium for early exercise and dividends, varies far more slowly than the price. So
that is interpolated, and the change that one sample more makes to the root estimates its error.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled

LOWEST = 1e-4
_MOST_SAMPLES = 5
_LONGEST_STEP = 2.0  # as a factor, from the nearest sample
_LEAST_ROUGHNESS = 1.0  # acceptance, empirical
_RESOLUTION = 3  # times a price's error over vega: how far apart two samples must lie to give a slope
_FURTHEST_BLUR = 5e-3  # of the volatility; a limit on that
_ITERATIONS = 60
_SETTLED = 1e-12


@compiled
def roots(
    quotes: Array,
    proxies: Array,
    floors: Array,
    guesses: Array,
    highest: Array,
    tried: Array,
    prices: Array,
    errors: Array,
) -> tuple[Array, Array, Array]:
    """For each quote its next volatility, the error of that, and vega there; all (n,).

    proxies: (n, 4), for Black's formula the discounted forward and strike, the sign, and the root of the maturity.
    floors: what exercise pays today. A price on that floor tells only that the volatility is too low.
    tried, prices, errors: (k, n), volatilities and what they gave; NaN where a quote was not priced.
    """
    found, misses, vegas = np.empty(len(quotes)), np.full(len(quotes), np.inf), np.zeros(len(quotes))
    nodes, premiums, noises = np.empty(_MOST_SAMPLES), np.empty(_MOST_SAMPLES), np.empty(_MOST_SAMPLES)
    by_samples = np.empty((_MOST_SAMPLES + 1, 3))
    distances, blurs = np.empty(len(tried)), np.empty(len(tried))
    for i, quote in enumerate(quotes):
        low, high = LOWEST, highest[i]
        distances[:], blurs[:] = np.inf, 0.0
        for k, volatility in enumerate(tried[:, i]):
            if prices[k, i] + errors[k, i] < quote or prices[k, i] <= floors[i]:
                low = max(low, volatility)
            if prices[k, i] - errors[k, i] > quote:
                high = min(high, volatility)
            if prices[k, i] > floors[i]:
                blurs[k] = _RESOLUTION * errors[k, i] / (_black(proxies[i], volatility)[1] + 1e-300)
                distances[k] = abs(volatility - guesses[i]) + min(blurs[k], volatility)

        count = 0
        while count < _MOST_SAMPLES and len(tried) and distances.min() < np.inf:
            k = int(np.argmin(distances))
            nodes[count], noises[count] = tried[k, i], errors[k, i]
            premiums[count] = prices[k, i] - _black(proxies[i], tried[k, i])[0]
            count += 1
            for other in range(len(tried)):  # one that is too near for its noise would give any slope
                if abs(tried[other, i] - tried[k, i]) <= min(blurs[k] + blurs[other], _FURTHEST_BLUR * tried[k, i]):
                    distances[other] = np.inf
        if len(tried):
            low = max(low, min(guesses[i], high) / _LONGEST_STEP)
            high = min(high, max(guesses[i], low) * _LONGEST_STEP)

        for used in range(min(count, 1), count + 1):
            by_samples[used] = _root(
                quote, proxies[i], nodes[:used], premiums, noises, low, high, highest[i], guesses[i]
            )
        found[i], vegas[i], _ = by_samples[count]
        for used in range(2, count + 1):
            root, vega, noise = by_samples[used]
            # Two roots can agree by chance, so the next must as well.
            change = max(abs(root - by_samples[used - 1, 0]), abs(root - by_samples[min(used + 1, count), 0]))
            # Nor is the premium believed to be smoother than one that changes by itself when the volatility does.
            reach = np.abs(nodes[:used] / root - 1).prod()
            change = max(change, _LEAST_ROUGHNESS * reach * abs(premiums[0]) / vega) if vega > 0 else change
            if vega > 0 and change + noise / vega < misses[i]:
                found[i], vegas[i], misses[i] = root, vega, change + noise / vega
    return found, misses, vegas


@compiled
def _root(
    quote: float,
    proxy: Array,
    nodes: Array,
    premiums: Array,
    noises: Array,
    low: float,
    high: float,
    highest: float,
    guess: float,
) -> tuple[float, float, float]:
    """By Newton's method, kept in a bracket: the root, vega, and the noise in the price there.

    If the bracket holds no root, this gives the best place to look next, with a vega of 0.
    """
    under, over = low, high
    root = min(max(guess, low), high)
    excess = 0.0
    for _ in range(_ITERATIONS):
        excess, vega, noise = _excess(quote, proxy, nodes, premiums, noises, root)
        if abs(excess) < _SETTLED * root * vega:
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
    if len(nodes) == 0 and high > _LONGEST_STEP**2 * low * (1 + _SETTLED):  # before any price
        return guess, 0.0, 0.0
    is_known = high < guess * _LONGEST_STEP if excess < 0 else low > guess / _LONGEST_STEP
    end = high if excess < 0 else low
    if is_known and LOWEST < end < highest:  # a price there has shown that the root is not beyond
        return math.sqrt(low * high), 0.0, 0.0
    return end, 0.0, 0.0


@compiled
def _excess(
    quote: float, proxy: Array, nodes: Array, premiums: Array, noises: Array, volatility: float
) -> tuple[float, float, float]:
    """Black's price plus Lagrange's interpolant of the premium, less the quote; its slope; and its noise."""
    excess, vega = _black(proxy, volatility)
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
def _black(proxy: Array, volatility: float) -> tuple[float, float]:
    forward, strike, sign, root_time = proxy[0], proxy[1], proxy[2], proxy[3]
    deviation = volatility * root_time
    d = math.log(forward / strike) / deviation + deviation / 2
    in_asset, in_cash = math.erfc(-sign * d / math.sqrt(2)) / 2, math.erfc(-sign * (d - deviation) / math.sqrt(2)) / 2
    vega = forward * root_time * math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    return sign * (forward * in_asset - strike * in_cash), vega
