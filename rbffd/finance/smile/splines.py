"""The local volatility between two expiries: log σ is a cubic spline in log(spot / forward), flat beyond its knots."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from nodegen.arrays import Array

# These two are in deviations of log S.
_WINGS = np.array([1.0, 3.0])  # beyond the outermost quotes, where two more knots let the wings level off
_LEAST_KNOT_SPACING = 1 / 12  # closer strikes share a knot, since no local volatility could tell their quotes apart


def spaced_knots(moneyness: Array, deviation: float) -> Array:
    """Return the positions of those quotes (k,) of one expiry that get a knot."""
    kept = [0]
    for k in range(1, len(moneyness)):
        if moneyness[k] - moneyness[kept[-1]] >= _LEAST_KNOT_SPACING * deviation:
            kept.append(k)
    return np.array(kept)


class Splines:
    """The splines of all periods, laid end to end as one `BSpline`, so that one call evaluates any mix of periods.

    knots: for each period, those at its quotes. deviations: (periods,), of log S at the end of each.
    parts: for each period, the slice of its coefficients.
    """

    def __init__(self, knots: list[Array], deviations: Array) -> None:
        self.knots = [
            np.concatenate([own[0] - each * _WINGS[::-1], own, own[-1] + each * _WINGS])
            for own, each in zip(knots, deviations, strict=True)
        ]
        self.deviations = deviations
        self.spacing = float(np.median(np.concatenate([np.diff(each) for each in self.knots])))
        counts, periods = [len(each) - 2 for each in self.knots], np.arange(len(knots))
        self.parts = [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts).tolist(), counts, strict=True)]

        self._lowest, self._highest = np.array([each[[0, -1]] for each in self.knots]).T
        joints = np.cumsum(np.append(0.0, self._highest - self._lowest))
        self._offsets = joints[:-1] - self._lowest
        # A fourfold knot at each joint makes the periods independent.
        pieces = [np.append([joints[k]] * 4, self.knots[k][1:-1] + self._offsets[k]) for k in periods]
        self._joined_knots = np.concatenate([*pieces, [joints[-1]] * 4])
        # Three equal B-spline coefficients at each end of a period leave no slope or curvature there.
        self._ties = np.concatenate([np.pad(np.arange(each.start, each.stop), 2, mode="edge") for each in self.parts])
        self._bases = [self.spline(np.eye(sum(counts), counts[k], -self.parts[k].start)) for k in periods]

    def spline(self, coefficients: Array) -> BSpline:
        """Return the joined spline, which is a function of `positions`."""
        return BSpline(self._joined_knots, coefficients[self._ties], 3)

    def positions(self, periods: Array | int, moneyness: Array) -> Array:
        """Return where these points of these periods lie along the joined spline."""
        inset = 1e-9  # keeps an end from the next period's spline
        return moneyness.clip(self._lowest[periods] + inset, self._highest[periods] - inset) + self._offsets[periods]

    def basis(self, period: int, moneyness: Array, derivative: int = 0) -> Array:
        """Return the matrix from one period's coefficients to a derivative of log σ at these points (n,)."""
        return self._bases[period](self.positions(period, moneyness), derivative)

    def by_coefficients(self, positions: Array, by_values: Array) -> Array:
        """Turn derivatives (points, n) by log σ at these positions into derivatives (points, coefficients)."""
        untied = by_values @ BSpline.design_matrix(positions, self._joined_knots, 3, extrapolate=True)
        return np.array([np.bincount(self._ties, each) for each in untied])

    def roughness(self) -> Array:
        """Return the matrix R with |R θ|² = Σ ∫ (∂² log σ)², in deviations."""
        curvatures = []
        for period, (knots, deviation) in enumerate(zip(self.knots, self.deviations, strict=True)):
            lengths = (knots[2:] - knots[:-2]) / (2 * deviation)
            curvatures.append(self.basis(period, knots[1:-1], 2) * deviation**2 * np.sqrt(lengths)[:, None])
        return block_diag(*curvatures)
