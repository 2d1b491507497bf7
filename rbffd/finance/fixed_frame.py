"""The frames of the papers: fixed bounds in linear, logarithmic or exponential coordinates."""

import math

import numpy as np

import nodegen
from nodegen.domains import Domain
from nodegen.nodes import Array, Nodes
from nodegen.repulsion import nearest
from rbffd.errors import InputError
from rbffd.finance.chart import Affine, AxisMap, Chart, LinearMix, Logarithm, Saturation
from rbffd.finance.claim import Claim
from rbffd.finance.frame import Frame, Mesh
from rbffd.finance.model import Model, asset_count
from rbffd.method import Method

_SINH_WIDTH = 0.1  # Milovanović's H
_SHARE_BELOW_STRIKE = 0.7  # of Rad's nodes


class FixedFrame(Frame):
    """The bounds are scaled to the unit box. The default bounds and the named layouts are Milovanović's.

    In linear coordinates a basket of two assets is solved on the triangle under the diagonal.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, method: Method) -> None:
        size, assets, payoff = len(model.factors), asset_count(model), claim.payoff
        if size > 2 or not payoff.strike > 0 or not payoff.positive:
            raise InputError(
                f"coordinates {method.coordinates!r} needs a positive strike and spot, and two factors at most"
            )
        self.claim, self.method, self.assets = claim, method, assets
        self.velocity, self.constant, self.weights = np.zeros(size), 1.0, np.zeros(size)
        scale: AxisMap = Logarithm() if method.coordinates == "log" else Affine()
        spots = [payoff.strike / 100 if method.coordinates == "log" else 0.0, 4.0 * assets * payoff.strike]
        if method.coordinates == "exponential":
            scale, spots[1] = Saturation(-payoff.strike / math.log(1 - _SHARE_BELOW_STRIKE)), np.inf
        bounds = np.array(method.bounds or [spots] * assets + [[0.0, 0.5]] * (size - assets))
        if len(bounds) != size or (bounds[:assets, 0] < (1e-300 if method.coordinates == "log" else 0)).any():
            raise InputError(f"bounds needs a pair for each of {size} factors, with positive spots under 'log'")
        self.walls = np.isfinite([claim.lower, claim.upper])
        bounds[0] = np.where(self.walls, [claim.lower, claim.upper], bounds[0])
        self.chart = Chart([scale] * assets + [Affine()] * (size - assets), LinearMix(np.eye(size)), [])
        self.chart.stretches = [Affine(low, high - low) for low, high in self.chart.scaled(bounds.T).T]
        self.triangle = (
            assets == 2 and method.coordinates == "linear" and not payoff.extreme and min(payoff.weights) > 0
        )
        self.domain: Domain = nodegen.Box(np.zeros(size), np.ones(size))
        if self.triangle:
            self.domain = nodegen.Polygon([[0, 0], [1, 0], [0, 1]], names=["ymin", "far", "xmin"])
        self.pinned = np.unique(self.chart.coordinates(states), axis=0)
        if (self.domain.distance(self.pinned) > 1e-12).any():
            raise InputError(f"spot: a point lies outside the bounds {bounds.tolist()}; widen method.bounds")
        self.centre = self.chart.coordinates(np.array([[payoff.strike] * assets + [*states[0, assets:]]]))[0]

    def mesh(self, refinement: float) -> Mesh:
        nodes = self._layout(self.method.nodes or 0)
        points = nodes.points
        ends = np.array([points[:, : self.assets] < 1e-12, points[:, : self.assets] > 1 - 1e-12])
        barrier = (ends[:, :, 0] & self.walls[:, None]).any(axis=0)
        far = ends[1].any(axis=1) | (ends[0].any(axis=1) if self.method.coordinates == "log" else ends[0].all(axis=1))
        far |= self.triangle & (points.sum(axis=1) > 1 - 1e-12)
        parts = {"far": np.flatnonzero(far & ~barrier), "barrier": np.flatnonzero(barrier)}
        spacing = nearest(points, points, 2 * nodes.dimension + 1)[0][:, 1:].mean(axis=1)
        return Mesh(Nodes(points, parts, axes=nodes.axes), spacing)

    def _layout(self, count: int) -> Nodes:
        layout, domain, centre = self.method.layout, self.domain, self.centre
        if callable(layout):
            return layout(domain, count)
        if layout == "halton":
            crowded = None if self.triangle else np.concatenate([centre[: self.assets], 0 * centre[self.assets :]])
            return nodegen.halton(domain, count=count, centre=crowded, width=[0.03, 0.2][: domain.dimension])
        if layout == "smooth" and domain.dimension == 2:
            radius = nodegen.elliptic_radius(centre=centre, widths=[0.25, 0.75], angle=np.pi / 4)
            if self.assets == 1:
                radius = nodegen.elliptic_radius(centre=centre, widths=[0.75, 0.25])
            return nodegen.smooth(domain, radius=radius, count=count, pinned=self.pinned)
        if self.triangle:
            lines = round(math.sqrt(2 * count + 0.25) - 0.5)
            sums = self._line(lines, centre.sum())[:, 0]
            shares = [np.linspace(0, 1, k + 1) for k in range(lines)]
            return Nodes(np.vstack([np.column_stack([t * s, t * (1 - s)]) for t, s in zip(sums, shares, strict=True)]))
        lines = round(count ** (1 / domain.dimension))
        spots = [self._line(lines, middle)[:, 0] for middle in centre[: self.assets]]
        return nodegen.product(spots + [np.linspace(0, 1, lines)] * (domain.dimension - self.assets))

    def _line(self, count: int, centre: float) -> Array:
        if self.method.layout == "cartesian":
            return np.linspace([0], [1], count)
        return nodegen.adapted(nodegen.Interval(0, 1), count=count, centre=centre, width=_SINH_WIDTH).points
