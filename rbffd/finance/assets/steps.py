"""The exact step of the heat equation between two tensor grids: one small matrix along each axis.

Values are arrays (n_k, ..., n_1, n_0): the first axis of a grid is the last of its array.
"""

import math
from collections.abc import Sequence

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.axes import Axis

_NEGLIGIBLE = 1e-11  # of the variances, for a covariance; and of the values, for a term of a series
_LARGEST_EXPONENT = 6.0  # precision: a series for exp(x) magnifies rounding by exp(|x|)


def along_each(matrices: Sequence[Array], values: Array) -> Array:
    """Multiply the values by the Kronecker product of the matrices, of which the first is for the first axis."""
    for matrix in matrices:
        values = matrix @ values.reshape(-1, matrix.shape[1]).T
    return values.reshape([len(matrix) for matrix in reversed(matrices)])


def along(axis: int, matrix: Array, values: Array) -> Array:
    """Multiply the values by a square matrix along one axis."""
    if axis == 0:
        return values @ matrix.T
    return (matrix @ values.reshape(-1, len(matrix), math.prod(values.shape[-axis:]))).reshape(values.shape)


def derivatives_at_point(rows: Sequence[Array], values: Array) -> tuple[float, Array, Array]:
    """Return the value, gradient and Hessian, from each axis's weights (3, n) for the value and two derivatives."""
    table = along_each(rows, values).ravel().real
    strides = 3 ** np.arange(len(rows))
    return table[0], table[strides], table[strides[:, None] + strides]


class Step:
    """The step V ↦ E V(z + ξ), for a normal ξ with these variances, from values on these axes.

    Volatility curves can leave a `covariance` between the axes. That is the factor exp(Σ c_jk ∂_j ∂_k) over j < k,
    which is summed as a series, in `parts` that alternate with smoothing along the axes.
    """

    def __init__(self, axes: Sequence[Axis], variances: list[float], covariance: Array | None) -> None:
        self.axes = axes
        self.parts, self.variances = 0, variances
        if covariance is not None:
            wavenumbers = np.array([axis.largest_wavenumber for axis in axes])
            exponent = wavenumbers @ np.abs(np.triu(covariance, 1)) @ wavenumbers
            self.parts = math.ceil(exponent / _LARGEST_EXPONENT)
            self.variances = [each / (self.parts + 1) for each in variances]
            self.mixed = np.triu(covariance, 1) / self.parts
            self.derivatives = [axis.derivative() for axis in axes]
            self.smoothing = self.matrices(axes)

    def matrices(self, targets: Sequence[Axis | None]) -> list[Array]:
        """Return the matrix along each axis that follows `mix`, and ends the step at these targets."""
        return [
            axis.step_to(at, variance) for axis, at, variance in zip(self.axes, targets, self.variances, strict=True)
        ]

    def mix(self, values: Array) -> Array:
        """Apply the part of the step that has the mixed derivatives, if there are any."""
        for _ in range(self.parts):
            values = self._series(self.derivatives, along_each(self.smoothing, values))
        return values

    def mix_transposed(self, density: Array) -> Array:
        for _ in range(self.parts):
            density = self._series([each.T for each in self.derivatives], density)
            density = along_each([each.T for each in self.smoothing], density)
        return density

    def _series(self, derivatives: list[Array], values: Array) -> Array:
        total, term, order = values.copy(), values, 0
        enough = _NEGLIGIBLE * np.abs(values).max()
        while np.abs(term).max() > enough:
            order += 1
            slopes = np.array([along(k, derivatives[k], term) for k in range(1, len(derivatives))])
            weighted = np.tensordot(self.mixed[:-1, 1:] / order, slopes, 1)
            term = np.sum([along(j, derivatives[j], each) for j, each in enumerate(weighted)], axis=0)
            total += term
        return total


def have_mixed_terms(covariances: Array) -> Array:
    """Tell (steps,) which of the covariances (steps, axes, axes) are not diagonal."""
    return np.abs(np.triu(covariances, 1)).max(axis=(1, 2)) > _NEGLIGIBLE * covariances.max()
