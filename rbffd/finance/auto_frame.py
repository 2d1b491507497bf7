"""The frame that `price` chooses: even nodes in a box, under a chart whose stretches make them crowd."""

import math

import numpy as np

import nodegen
from nodegen.nodes import Array, Nodes
from rbffd.finance.chart import Affine, AxisMap, Chart, Stretch
from rbffd.finance.claim import Claim
from rbffd.finance.extent import Extent, has_ridge
from rbffd.finance.foci import Focus, foci
from rbffd.finance.frame import Frame, Mesh
from rbffd.finance.model import Model
from rbffd.method import Method

VISCOUS_KERNEL, _VISCOSITY = "phs9", 0.01  # a kernel smooth enough for the third power of the Laplacian
# A free boundary holds the order across it to two. Along it and in time errors fall faster, so they refine less.
_PACE = 0.85


class AutoFrame(Frame):
    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        self.extent = extent = Extent(model, claim, states, tolerance)
        self.claim, self.velocity, self.method = extent.claim, extent.velocity, method
        self.is_aligned = not claim.payoff.extreme
        self.constant, self.weights = claim.payoff.numeraire()
        if self.claim.upper < math.inf:
            self.constant, self.weights = 1.0, 0 * self.weights  # the barrier bounds the payoff already
        self._stencil_width = (method.stencil_size or (method.degree or 6) + 2) - 1 if method.space == "axis" else 7
        self._boxes: dict[float, tuple[Array, Array, Array]] = {}
        self.first_spacing = self._first_spacing()
        all_foci = [foci(extent, axis, method.space == "axis") for axis in range(extent.size)]
        stretches = [self._stretch(each, ends) for each, ends in zip(all_foci, extent.ends(1.0).T, strict=True)]
        self.chart = Chart(extent.chart.scales, extent.chart.mix, stretches)

    def intervals(self, refinement: float) -> Array:
        """The number of spacings along each axis."""
        return self._box(refinement)[1]

    def count(self, refinement: float) -> int:
        """About how many nodes `mesh` gives."""
        _, intervals, layers = self._box(refinement)
        return int(np.prod(intervals + 1.0 + np.maximum(layers - 1, 0).sum(axis=0)))

    def refinement_for(self, count: int) -> float:
        """The refinement that gives the most nodes up to `count`."""
        low, high = -7.0, 14.0
        for _ in range(18):
            middle = (low + high) / 2
            low, high = (middle, high) if self.count(math.exp(middle)) <= count else (low, middle)
        return math.exp(low)

    def steps(self, refinement: float) -> int:
        extent = self.extent
        for_accuracy = max(1.1 * (extent.relative / min(extent.deviation[0], 1)) ** (-1 / 4), 11)
        for_transport = 4 * min(extent.travel[:, 0].max() / extent.deviation[0], 100)
        return math.ceil((for_accuracy + for_transport) * refinement ** (_PACE if self.claim.american else 1))

    def mesh(self, refinement: float) -> Mesh:
        box, intervals, layers = self._box(refinement)
        size, layout = self.extent.size, self.method.layout
        gaps, beyond = (box[1] - box[0]) / intervals, np.maximum(layers - 1, 0)
        outer, shape = box + [[-1], [1]] * beyond * gaps, intervals + 1 + beyond.sum(axis=0)
        spacing = float(gaps[0] if self.is_aligned else gaps.max())
        if callable(layout):
            nodes = layout(nodegen.Box(*outer), int(shape.prod()))
        elif layout == "halton" and size > 1:
            nodes, spacing = nodegen.halton(nodegen.Box(*outer), count=int(shape.prod())), 1.3 * spacing
        elif layout == "smooth" and size > 1:
            nodes = nodegen.smooth(nodegen.Box(*outer), radius=spacing)
        else:
            nodes = nodegen.product(
                [low + gap * np.arange(n) for low, gap, n in zip(outer[0], gaps, shape, strict=True)]
            )
        points = nodes.points if nodes.axes else nodes.points[np.argsort(nodes.points[:, 0])]  # a narrow band for LU
        on_face = [points <= box[0] + 1e-6 * gaps, points >= box[1] - 1e-6 * gaps]
        far, barrier, open_edges = np.zeros(len(nodes), dtype=bool), np.zeros(len(nodes), dtype=bool), []
        for side in (0, 1):
            for axis in range(size):
                if layers[side, axis]:
                    far |= on_face[side][:, axis]
                elif axis == 0 and math.isfinite(self.extent.walls[side]):
                    barrier |= on_face[side][:, axis]
                else:
                    open_edges.append((np.flatnonzero(on_face[side][:, axis]), axis, 2 * side - 1))
        viscosity = _VISCOSITY if self.method.space == "scattered" and self.method.kernel == VISCOUS_KERNEL else 0.0
        parts = {"far": np.flatnonzero(far), "barrier": np.flatnonzero(barrier)}
        return Mesh(Nodes(points, parts, axes=nodes.axes), spacing, open_edges, viscosity)

    def beside(self, states: Array) -> Array:
        """Copies of these states (n, factors), stacked, a quarter of a deviation to either side along each axis."""
        extent = self.extent
        mixed = extent.chart.coordinates(states)
        steps = 0.25 * np.diag(np.minimum(extent.deviation, 1 if self.claim.payoff.positive else np.inf))
        steps = steps[: 1 if self.claim.american else None]  # a free boundary would make the others needlessly strict
        moved = extent.chart.states(np.vstack([mixed + sign * step for step in steps for sign in (-1, 1)]))
        # A variance may spread over many times its own size, so there stay closer.
        is_bounded = np.array([each.range == "nonnegative" for each in extent.model.factors])
        origins = np.tile(states, (2 * len(steps), 1))
        return np.where(is_bounded, np.clip(moved, 0.85 * origins, 1.15 * origins), moved)

    def _first_spacing(self) -> float:
        """The spacing at which the error should be near the tolerance, for a method of the usual order."""
        relative = self.extent.relative / (1 if self.claim.payoff.digital else min(self.extent.deviation[0], 1))
        if self.claim.american:
            # A boundary that crosses the grid at a slant errs less, because its errors average out.
            return float(np.clip(12 * relative**0.5, 0.004, 0.12)) * (1 if self.is_aligned else 2.5)
        spacing = min(1.25 * relative ** (1 / 6), 0.25)
        if self.extent.size == 1:  # nodes on a line cost little, and a kink in a coefficient needs many
            spacing = min(spacing, 0.18 if self.extent.model.smooth else max(12 * relative**0.5, 0.015))
        return spacing * (1 if self.method.space == "axis" else 0.8)

    def _stretch(self, along_axis: list[Focus], ends: Array) -> AxisMap:
        length = float(np.ptp(Stretch(along_axis).forward(ends)))
        # However slowly the solution varies, an axis must hold a whole stencil.
        grow = max(1.0, (self._stencil_width + 0.9) * self.first_spacing / length)
        if self.method.layout == "cartesian":
            return Affine(ends[0], np.ptp(ends) / (grow * length))
        return Stretch([(centre, width, weight * grow) for centre, width, weight in along_axis])

    def _box(self, refinement: float) -> tuple[Array, Array, Array]:
        """The stretched box (2, axes), its intervals (axes,), and the layers (2, axes) of far nodes at each face."""
        if refinement not in self._boxes:
            self._boxes[refinement] = self._find_box(refinement)
        return self._boxes[refinement]

    def _find_box(self, refinement: float) -> tuple[Array, Array, Array]:
        extent, space, ends = self.extent, self.method.space, self.extent.ends(refinement)
        box = np.array([stretch.forward(z) for stretch, z in zip(self.chart.stretches, ends.T, strict=True)]).T
        finer = np.full(extent.size, float(refinement))
        if self.claim.american and self.is_aligned and space == "axis":
            finer[1:] **= _PACE
        intervals = np.maximum(np.ceil((box[1] - box[0]) * finer / self.first_spacing), self._stencil_width)
        if has_ridge(self.claim) and box[0, 1] < 0 < box[1, 1] and self.method.layout != "cartesian":
            box[:, 1] -= box[0, 1] % (np.ptp(box[:, 1]) / intervals[1])  # a line of nodes along the ridge
        # With several layers no stencil is one-sided, which under strong drift would be unstable.
        layers = np.zeros((2, extent.size), dtype=int)
        layers[:, : 1 if self.is_aligned else None] = {
            "axis": max(self._stencil_width // 2, 1),
            "scattered": 2,
            "global": 1,
        }[space]
        if extent.model.factors[0].range == "nonnegative":
            layers[:, 0] = ends[:, 0] != 0
        layers[np.isfinite(extent.walls), 0] = 0
        return box, intervals.astype(int), layers
