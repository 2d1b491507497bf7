"""The quantities that a solve gives at one point, as one vector, and their names."""

import math

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.request import Request

_INSTANT = 1e-15  # years: within this, no curve changes


class Quantities:
    """The value, the deltas, the cross-gammas, theta, and then each entry of each sensitivity that was asked for."""

    def __init__(self, request: Request) -> None:
        model = request.model
        assets = len(model.factors)
        self.shapes: dict[str, tuple[int, ...]] = {
            "value": (),
            "delta": (assets,),
            "cross_gamma": (assets, assets),
            "theta": (),
            **{name: (len(shifts),) if len(shifts) != 1 else () for name, shifts in request.shifts.items()},
        }
        self.size = sum(map(math.prod, self.shapes.values()))
        self.today = Moments(*(each[1] / _INSTANT for each in moments_of(model, np.array([0.0, _INSTANT]))))

    def of(self, spots: Array, value: float, slope: Array, curvature: Array, sensitivities: Array) -> Array:
        """From the value and its derivatives by the log spots. Theta follows from the equation."""
        rate, drift, covariance = self.today
        theta = rate * value - drift @ slope - np.vdot(covariance, curvature) / 2
        cross_gamma = (curvature - np.diag(slope)) / (spots[:, None] * spots)
        return np.concatenate([[value], slope / spots, cross_gamma.ravel(), [theta], sensitivities])

    def by_name(self, vectors: Array) -> dict[str, Array]:
        """Views of (points, size), each shaped as a `Result` has it."""
        found, start = {}, 0
        for name, shape in self.shapes.items():
            found[name] = vectors[:, start : start + math.prod(shape)].reshape(len(vectors), *shape)
            start += math.prod(shape)
        return found | {"gamma": np.einsum("pii->pi", found["cross_gamma"])}

    def filled(self, numbers: dict[str, float], default: float) -> Array:
        """A vector with the least of the numbers that are given for each quantity."""
        vector = np.full((1, self.size), default)
        for name, view in self.by_name(vector).items():
            np.minimum(view, numbers.get(name, default), out=view)
        return vector[0]
