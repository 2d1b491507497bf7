"""The grid that `price` chooses: even nodes in a box, under coordinates whose stretches make them crowd."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

import nodegen
from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.placement.layouts import product_points
from rbffd._support import checks
from rbffd.accuracy.balance import Balance
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.grid.axis_range import Sides
from rbffd.finance.grid.base import Grid, Mesh, OpenFace
from rbffd.finance.grid.clustering import SAME_SEAM, ClusteredAxis, clustered
from rbffd.finance.grid.line import Line
from rbffd.finance.grid.resolution import resolution_for
from rbffd.finance.grid.truncation import Truncation
from rbffd.finance.models.base import Model, has_positive_spots
from rbffd.space.base import Discretization
from rbffd.space.coordinates import Affine, Stretch

# Acceptance, empirical: how far beside each point levels are compared.
PROBE_DISTANCE = 0.25  # standard deviations, and at most this much in a logarithm
_MAX_PROBE_SHARE = 0.15  # of a variance, which may spread over many times its own size

_SPARE_INTERVALS = 0.9  # empirical: beyond a stencil's, so that the next level has more on every axis
_HALTON_SPACING = 1.3  # empirical: the holes among Halton points, over the spacing of as many even ones
# Speed, empirical, for scattered stencils.
_SMOOTHING_AT_TENTH = 1.9  # the widening at a spacing of 0.1
_SMOOTHING_GROWTH = 1.0  # for each factor e by which the spacing is less
_MOST_SMOOTHING = 3.2
_FADE = 2  # spacings, over which the diffusion across an open face fades out
_ON_THE_FACE = 1e-6  # spacings
_LOG_LEVELS = Sides(-7.0, 14.0)  # from fewer nodes than a stencil to more than memory holds
_BISECTIONS = 18


def _scattered_smoothing(spacing: float) -> float:
    """Return by how much more kinks are smoothed on scattered nodes, which alias shorter waves than a lattice does.

    What they alias falls as h² only, so on finer nodes the kernel must be wider, in spacings.
    """
    return min(max(_SMOOTHING_AT_TENTH - _SMOOTHING_GROWTH * math.log(10 * spacing), 1), _MOST_SMOOTHING)


class AutomaticGrid(Grid):
    """A grid whose domain, clusters and spacing follow from the model, the claim and the tolerance.

    layout: as `Method` spells it, but not "auto".
    """

    def __init__(
        self,
        model: Model,
        claim: Claim,
        states: Array,
        relative_tolerance: float,
        discretization: Discretization,
        layout: str | Callable[[Domain, int], Nodes],
    ) -> None:
        self.discretization = discretization
        self.layout = layout
        self.truncation = truncation = Truncation(model, claim, states, relative_tolerance)
        self.resolution = resolution_for(truncation, discretization)
        self.first_spacing = self.resolution.first_spacing()
        axes = [clustered(truncation, self.resolution, axis) for axis in range(truncation.factors)]
        self.axes = axes
        self.ranges = [axis.range for axis in axes]

        self.claim = truncation.claim
        self.state = states[0]
        self.forwards = truncation.forwards if truncation.far_field_is_exact else None
        self.stretches = [self._stretch(axis) for axis in axes]
        self.coordinate_map = replace(truncation.coordinate_map, stretches=self.stretches)
        self.velocity = truncation.velocity
        self.is_aligned = claim.payoff.is_plain and not claim.payoff.has_corners
        self.numeraire = claim.payoff.numeraire()
        if self.claim.corridor.bounds_payoff:
            self.numeraire = Numeraire(1.0, np.zeros(truncation.factors))
        elif not self.numeraire.cash and _pays_at_low_spots(model, claim):
            self.numeraire = self.numeraire._replace(cash=float(states[0, 0]))
        self._lines_by_level: dict[float, list[Line]] = {}

    @property
    def _has_scattered_stencils(self) -> bool:
        return not (self.discretization.needs_product_layout or self.discretization.is_dense)

    @property
    def deviation(self) -> float:
        return self.ranges[0].deviation

    @property
    def time_value(self) -> float:
        return self.truncation.time_value

    @property
    def shift_share(self) -> float:  # type: ignore[override]
        return self.resolution.shift_share * self.sharpness

    def node_count(self, level: float) -> int:
        return math.prod(line.nodes for line in self._lines(level))

    def level_for(self, count: int) -> float:
        """Return the level that gives the most nodes up to `count`."""
        low, high = _LOG_LEVELS
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.node_count(math.exp(middle)) <= count:
                low = middle
            else:
                high = middle
        return math.exp(low)

    def is_finer(self, level: float, than: float) -> bool:
        pairs = zip(self._lines(level), self._lines(than), strict=True)
        return all(fine.intervals > coarse.intervals for fine, coarse in pairs)

    def steps(self, level: float) -> int:
        return self.resolution.steps(level * self.balance.steps)

    def mesh(self, level: float) -> Mesh:
        lines = self._lines(level)
        spacing = max(line.gap for line in lines[: self.claim.payoff.kinked_axes])
        points, axes, spacing = self._place(lines, spacing)
        faces: dict[str, list[OpenFace]] = {"far": [], "barrier": [], "open": []}
        for axis, line in enumerate(lines):
            for side, outward in enumerate((-1, 1)):
                face = OpenFace(axis, outward, line.ends[side] - outward * _ON_THE_FACE * line.gap)
                if line.far_layers[side]:
                    faces["far"].append(face)
                elif math.isfinite(self.ranges[axis].barriers[side]):
                    faces["barrier"].append(face)
                elif not self._has_scattered_stencils or self.ranges[axis].ends(level)[side] == 0:
                    faces["open"].append(face)
                else:  # wide stencils would carry the noise of a sudden change far inside
                    faces["open"].append(face._replace(fade=_FADE * line.gap))
        parts = {name: _on_any(faces[name], points) for name in ("far", "barrier")}
        return Mesh(Nodes(points, parts, axes=axes), spacing, tuple(faces["open"]), lines[0].seams)

    def beside(self, states: Array) -> Array:
        """Return the states moved to either side along each axis."""
        model, unstretched = self.truncation.model, self.truncation.coordinate_map
        shares = self.resolution.probes
        probed = self.axes[: self.resolution.probed_axes]
        shifts = np.zeros((len(probed), len(shares), 1, len(self.axes)))
        for axis, along in enumerate(probed):
            distance = PROBE_DISTANCE * min(
                along.range.deviation, along.scale, 1 if has_positive_spots(model) else math.inf
            )
            shifts[axis, :, 0, axis] = [share * distance for share in shares]
        moved = unstretched.states((unstretched.coordinates(states) + shifts).reshape(-1, len(self.axes)))
        moved = moved.reshape(-1, *states.shape)
        for axis, factor in enumerate(model.factors):
            if factor.range == "nonnegative":
                own = states[:, axis]
                moved[..., axis] = moved[..., axis].clip((1 - _MAX_PROBE_SHARE) * own, (1 + _MAX_PROBE_SHARE) * own)
        return moved

    def widened(self, spots: Sequence[float]) -> "AutomaticGrid":
        """Return the grid with its first axis extended to these spots, as far as barriers allow."""
        first = self.axes[0]
        wider = first._replace(range=first.range.including(map(self.truncation.position, spots)))
        return self.with_axes([wider, *self.axes[1:]])

    def with_axes(self, axes: list[ClusteredAxis]) -> "AutomaticGrid":
        """Return the grid with other clusters or ranges."""
        stretches = [self._stretch(axis) for axis in axes]
        coordinate_map = replace(self.coordinate_map, stretches=stretches)
        ranges = [axis.range for axis in axes]
        return checks.amended(
            self, axes=axes, ranges=ranges, stretches=stretches, coordinate_map=coordinate_map, _lines_by_level={}
        )

    def balanced(self, balance: Balance) -> "AutomaticGrid":
        return checks.amended(self, balance=balance, _lines_by_level={})

    def _stretch(self, axis: ClusteredAxis) -> Affine | Stretch:
        ends = axis.range.ends(1.0)
        stretch = Stretch(axis.clusters)
        length = stretch.at(ends.upper) - stretch.at(ends.lower)
        # However slowly the solution varies, an axis must hold a whole stencil.
        least_length = (self.discretization.least_intervals + _SPARE_INTERVALS) * self.first_spacing
        growth = max(1.0, least_length / length)
        if self.layout == "cartesian":
            return Affine(ends.lower, ends.length / (growth * length))
        if growth == 1:
            return stretch
        return Stretch([cluster._replace(weight=cluster.weight * growth) for cluster in axis.clusters])

    def _lines(self, level: float) -> list[Line]:
        if level not in self._lines_by_level:
            self._lines_by_level[level] = [self._line(axis, level) for axis in range(len(self.ranges))]
        return self._lines_by_level[level]

    def _line(self, axis: int, level: float) -> Line:
        along = self.ranges[axis]
        if axis:
            level *= self.balance.cross
        unstretched = along.ends(level)
        stretch = self.stretches[axis]
        ends = Sides(stretch.at(unstretched.lower), stretch.at(unstretched.upper))
        intervals = max(math.ceil(ends.length * level / self.first_spacing), self.discretization.least_intervals)
        if axis == 1 and self.truncation.has_ridge and ends.lower < 0 < ends.upper and self.layout != "cartesian":
            shift = ends.lower % (ends.length / intervals)  # so that a line of nodes runs along the ridge
            ends = Sides(ends.lower - shift, ends.upper - shift)

        def far_layers(side: int) -> int:
            if axis >= self.claim.payoff.kinked_axes or math.isfinite(along.barriers[side]) or along.is_outflow[side]:
                return 0
            if axis == 0 and 0 in along.limits:  # more layers might lie where the model is not defined
                return int(unstretched[side] != 0)
            # With several layers no stencil is one-sided, which under strong drift would be unstable.
            return self.discretization.boundary_layers

        stops, counts = self._between_seams(ends, level) if axis == 0 else (ends, [])
        return Line(stops, counts or [intervals], (far_layers(0), far_layers(1)))

    def _between_seams(self, ends: Sides, level: float) -> tuple[Sequence[float], list[int]]:
        """Return the first axis's ends and seams, and the number of cells between each two; none if it has no seams."""
        stops = [ends.lower]
        latest, last = self.ranges[0].ends(level)
        for seam in sorted(map(self.truncation.position, self.claim.seams)):
            if latest + SAME_SEAM < seam < last - SAME_SEAM:
                stops.append(self.stretches[0].at(latest := seam))
        if len(stops) == 1:
            return ends, []
        stops.append(ends.upper)
        least = self.discretization.least_intervals
        at_first_level = np.maximum(np.diff(stops) / self.first_spacing, least)  # so that each is refined
        return stops, [max(math.ceil(each * level), least) for each in at_first_level.tolist()]

    def _place(self, lines: list[Line], spacing: float) -> tuple[Array, tuple[Array, ...] | None, float]:
        """Return the points, their lines if they are a product, and the spacing over which kinks are smoothed."""
        is_scattered = callable(self.layout) or (self.layout in ("smooth", "halton") and len(lines) > 1)
        if not is_scattered:
            axes = tuple(line.points() for line in lines)
            return product_points(axes), axes, spacing
        box = nodegen.Box(*np.transpose([line.outer_ends for line in lines]))
        count = math.prod(line.nodes for line in lines)
        if callable(self.layout):
            nodes = self.layout(box, count)
        elif self.layout == "halton":
            nodes, spacing = nodegen.halton(box, count=count), _HALTON_SPACING * spacing
        else:
            nodes = nodegen.smooth(box, radius=spacing)
            spacing *= _scattered_smoothing(spacing) if self._has_scattered_stencils else 1
        if nodes.axes:
            return nodes.points, nodes.axes, spacing
        return nodes.points[np.argsort(nodes.points[:, 0])], None, spacing  # which gives the matrix a narrow band


def _pays_at_low_spots(model: Model, claim: Claim) -> bool:
    """Return whether amounts of cash can reach spots near 0. Over the spot alone, they would have no bound there.

    A rebate does, and so do the ripples of the smoothed kink at which a cash dividend ruins the spot.
    """
    has_rebate = any(claim.schedule) and bool(claim.corridor.rebate or claim.cash)
    return has_rebate or any(each.cash for each in model.dividends)


def _on_any(faces: list[OpenFace], points: Array) -> Array:
    """Return the indices of the points on any of these faces."""
    if not faces:
        return np.empty(0, dtype=int)
    return functools.reduce(np.logical_or, [face.holds(points) for face in faces]).nonzero()[0]
