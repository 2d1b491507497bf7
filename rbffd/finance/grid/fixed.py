"""The grids of the papers: fixed bounds in linear, logarithmic or exponential coordinates."""

import math

import numpy as np

import nodegen
from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.spacing import measured_spacing
from rbffd.errors import InputError
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.payoff import Numeraire, StrikePayoff
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.models.base import Model, asset_count, has_positive_spots
from rbffd.method import Method
from rbffd.space.coordinates import Affine, AxisMap, CoordinateMap, LinearMix, Logarithm, Saturation, forward_by_axis

# From Milovanović (2018).
_STEPS = 100
_STRIKES_PER_ASSET = 4.0  # the highest spot
_OTHER_FACTOR_BOUNDS = [0.0, 0.5]
_SINH_WIDTH = 0.1  # his H
_BASKET_ELLIPSE = {"widths": [0.25, 0.75], "angle": np.pi / 4}  # his P, Q and G
_ONE_ASSET_ELLIPSE = {"widths": [0.75, 0.25], "angle": 0.0}
# From Rad, Parand and Ballestra (2015).
_SHARE_BELOW_STRIKE = 0.7  # of the nodes
# Empirical: Guarin, Liu and Ng (2012) do not say how they cluster their centres.
_HALTON_WIDTHS = [0.03, 0.2]
_LOWEST_UNDER_LOG = 0.01  # of the strike

_ON_THE_FACE = 1e-12


class FixedGrid(Grid):
    """A grid whose bounds are scaled to the unit box, and which has `method.nodes` nodes at every level.

    In linear coordinates a basket of two assets is solved on the triangle under the diagonal.
    """

    is_aligned = False

    def __init__(self, model: Model, claim: Claim, states: Array, method: Method) -> None:
        size, assets, payoff = len(model.factors), asset_count(model), claim.payoff
        if size > 2 or not isinstance(payoff, StrikePayoff) or payoff.strike <= 0 or not has_positive_spots(model):
            raise InputError(
                f"coordinates {method.coordinates!r} needs a positive strike and spot, and two factors at most"
            )
        self.claim = claim
        self.state = states[0]
        self.layout = method.layout
        self.count = method.nodes or 0
        self.assets = assets
        self.velocity = np.zeros(size)
        self.numeraire = Numeraire(1.0, np.zeros(size))
        self.reaches_zero = method.coordinates != "log"

        scale, spot_bounds = _spot_axis(method.coordinates, payoff.strike, assets)
        bounds = np.array(method.bounds or [spot_bounds] * assets + [_OTHER_FACTOR_BOUNDS] * (size - assets))
        if len(bounds) != size or (bounds[:assets, 0] < (0 if self.reaches_zero else 1e-300)).any():
            raise InputError(f"bounds needs a pair for each of {size} factors, with positive spots under 'log'")
        barriers = [claim.corridor.lower, claim.corridor.upper]
        self.has_barrier = np.isfinite(barriers)
        bounds[0] = np.where(self.has_barrier, barriers, bounds[0])
        scales = [scale] * assets + [Affine()] * (size - assets)
        to_unit_box = [Affine(low, high - low) for low, high in forward_by_axis(scales, bounds.T).T]
        self.coordinate_map = CoordinateMap(scales, LinearMix(np.eye(size)), to_unit_box)

        is_basket = assets == 2 and not payoff.has_corners and min(payoff.weights) > 0
        self.is_triangle = is_basket and method.coordinates == "linear"
        self.domain: Domain = nodegen.Box(np.zeros(size), np.ones(size))
        if self.is_triangle:
            self.domain = nodegen.Polygon([[0, 0], [1, 0], [0, 1]], names=["ymin", "far", "xmin"])
        self.pinned = np.unique(self.coordinate_map.coordinates(states), axis=0)
        if (self.domain.distance(self.pinned) > _ON_THE_FACE).any():
            raise InputError(f"spot: a point lies outside the bounds {bounds.tolist()}; widen method.bounds")
        at_the_money = np.array([[payoff.strike] * assets + [*states[0, assets:]]])
        self.centre = self.coordinate_map.coordinates(at_the_money)[0]

    def node_count(self, level: float) -> int:
        return self.count

    def level_for(self, count: int) -> float:
        return 1.0

    def steps(self, level: float) -> int:
        return _STEPS

    def mesh(self, level: float) -> Mesh:
        nodes = self._place()
        points = nodes.points
        is_lowest = points[:, : self.assets] < _ON_THE_FACE
        is_highest = points[:, : self.assets] > 1 - _ON_THE_FACE
        is_on_barrier = (is_lowest[:, 0] & self.has_barrier[0]) | (is_highest[:, 0] & self.has_barrier[1])
        # Where one spot of several is 0, the equation itself holds.
        is_far = is_highest.any(axis=1) | (is_lowest.all(axis=1) if self.reaches_zero else is_lowest.any(axis=1))
        if self.is_triangle:
            is_far |= points.sum(axis=1) > 1 - _ON_THE_FACE
        parts = {"far": np.flatnonzero(is_far & ~is_on_barrier), "barrier": np.flatnonzero(is_on_barrier)}
        spacing = measured_spacing(points, 2 * nodes.dimension)
        return Mesh(Nodes(points, parts, axes=nodes.axes), spacing)

    def _place(self) -> Nodes:
        domain, centre, count = self.domain, self.centre, self.count
        if callable(self.layout):
            return self.layout(domain, count)
        if self.layout == "halton":
            spots_at_strike = np.where(np.arange(domain.dimension) < self.assets, centre, 0.0)
            crowded = None if self.is_triangle else spots_at_strike
            return nodegen.halton(domain, count=count, centre=crowded, width=_HALTON_WIDTHS[: domain.dimension])
        if self.layout == "smooth" and domain.dimension == 2:
            ellipse: dict = _ONE_ASSET_ELLIPSE if self.assets == 1 else _BASKET_ELLIPSE
            radius = nodegen.elliptic_radius(centre=centre, **ellipse)
            return nodegen.smooth(domain, radius=radius, count=count, pinned=self.pinned)
        if self.is_triangle:
            return self._diagonals()
        lines = round(count ** (1 / domain.dimension))
        spots = [self._line(lines, middle) for middle in centre[: self.assets]]
        return nodegen.product(spots + [np.linspace(0, 1, lines)] * (domain.dimension - self.assets))

    def _diagonals(self) -> Nodes:
        """Return nodes on lines along the kink, of which the k-th holds k nodes."""
        lines = round(math.sqrt(2 * self.count + 0.25) - 0.5)
        diagonals = []
        for k, total in enumerate(self._line(lines, self.centre.sum())):
            shares = np.linspace(0, 1, k + 1)
            diagonals.append(np.column_stack([total * shares, total * (1 - shares)]))
        return Nodes(np.vstack(diagonals))

    def _line(self, count: int, centre: float) -> Array:
        if self.layout == "cartesian":
            return np.linspace(0, 1, count)
        return nodegen.adapted(nodegen.Interval(0, 1), count=count, centre=centre, width=_SINH_WIDTH).points[:, 0]


def _spot_axis(coordinates: str, strike: float, assets: int) -> tuple[AxisMap, list[float]]:
    """Return the map of each spot, and its default bounds."""
    highest = _STRIKES_PER_ASSET * assets * strike
    if coordinates == "log":
        return Logarithm(), [_LOWEST_UNDER_LOG * strike, highest]
    if coordinates == "exponential":
        return Saturation(-strike / math.log(1 - _SHARE_BELOW_STRIKE)), [0.0, np.inf]
    return Affine(), [0.0, highest]
