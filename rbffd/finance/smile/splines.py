"""The local volatility between two expiries: log σ is a cubic spline in log(spot / forward), flat beyond its knots."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from nodegen.arrays import Array

_WINGS = np.array([1.0, 3.0])  # deviations beyond the outermost quotes, at which two more knots let the wings level off
_CLOSEST = 1 / 12  # deviations. Closer strikes share a knot; no local volatility could tell their quotes apart.
_COMPARED = np.linspace(-2, 2, 5)  # deviations, at which the skews of two periods are compared
_SKEW_WEIGHT = 0.3  # beside the curvature; it lends a shape to an expiry that has few quotes


def spaced_knots(moneyness: Array, deviation: float) -> Array:
    """The positions of the quotes (k,) that get a knot."""
    kept = [0]
    for k in range(1, len(moneyness)):
        if moneyness[k] - moneyness[kept[-1]] >= _CLOSEST * deviation:
            kept.append(k)
    return np.array(kept)


class Splines:
    """One for each period, with their coefficients end to end; `parts` has a slice of those for each.

    knots: for each period those at its quotes. deviations: (periods,), of log S at the end of each.
    """

    def __init__(self, knots: list[Array], deviations: Array) -> None:
        self.knots = [
            np.concatenate([own[0] - each * _WINGS[::-1], own, own[-1] + each * _WINGS])
            for own, each in zip(knots, deviations, strict=True)
        ]
        self.deviations = deviations
        self.spacing = float(np.median(np.concatenate([np.diff(each) for each in self.knots])))
        counts = [len(each) - 2 for each in self.knots]
        self.parts = [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts).tolist(), counts, strict=True)]
        periods = np.arange(len(counts))
        self.periods_of_roughness = np.append(np.repeat(periods, counts), np.repeat(periods[1:], len(_COMPARED)))
        # Three equal B-spline coefficients at an end leave no slope or curvature there.
        ties = [np.pad(np.arange(count), 2, mode="edge") for count in counts]
        self._bases = [
            BSpline(np.pad(own, 3, mode="edge"), np.eye(len(own) - 2)[tie], 3)
            for own, tie in zip(self.knots, ties, strict=True)
        ]
        # Laid end to end they are one spline, which one call evaluates for any mix of periods.
        self._lowest, self._highest = np.array([each[[0, -1]] for each in self.knots]).T
        ends = np.cumsum(np.append(0.0, self._highest - self._lowest))
        self._offsets = ends[:-1] - self._lowest
        inner = [
            np.append([start] * 4, own[1:-1] + offset)
            for own, offset, start in zip(self.knots, self._offsets, ends, strict=False)
        ]
        self._joined_knots = np.append(np.concatenate(inner), [ends[-1]] * 4)
        self._ties = np.concatenate([tie + part.start for tie, part in zip(ties, self.parts, strict=True)])

    def basis(self, period: int, moneyness: Array, derivative: int = 0) -> Array:
        """(n, the period's coefficients)."""
        return self._bases[period](moneyness.clip(self._lowest[period], self._highest[period]), derivative)

    def joined(self, coefficients: Array) -> BSpline:
        """A function of `places`."""
        return BSpline(self._joined_knots, coefficients[self._ties], 3)

    def places(self, periods: Array, moneyness: Array) -> Array:
        inset = 1e-9  # keeps an end from the next period's spline
        return moneyness.clip(self._lowest[periods] + inset, self._highest[periods] - inset) + self._offsets[periods]

    def by_coefficients(self, places: Array, by_values: Array) -> Array:
        """The chain rule: derivatives (points, coefficients), from those (points, n) by log σ at these places."""
        untied = by_values @ BSpline.design_matrix(places, self._joined_knots, 3, extrapolate=True)
        return np.array([np.bincount(self._ties, each) for each in untied])

    def roughness(self) -> Array:
        """The matrix R with |R θ|² = Σ ∫ (∂² log σ)², in deviations, plus the changes of skew between periods."""
        curvatures = []
        for period, (knots, deviation) in enumerate(zip(self.knots, self.deviations, strict=True)):
            lengths = (knots[2:] - knots[:-2]) / (2 * deviation)
            curvatures.append(self.basis(period, knots[1:-1], 2) * deviation**2 * np.sqrt(lengths)[:, None])
        skews = np.zeros((len(self.parts) - 1, len(_COMPARED), self.parts[-1].stop))
        for period, deviation in enumerate(self.deviations[1:], 1):
            for own, sign in ((period, 1), (period - 1, -1)):
                skews[period - 1, :, self.parts[own]] = sign * deviation * self.basis(own, deviation * _COMPARED, 1)
        return np.vstack([block_diag(*curvatures), *(_SKEW_WEIGHT * skews)])
