"""Sampling a function with kinks at the nodes, without losing the order of the stencils.

A kink or a jump is a smooth function times a step. Sampled as it is, the step leaves an error of order h² or h that
depends on where the nodes fall. Convolved first with a kernel about one spacing wide, whose low moments vanish, it
keeps every long wave and loses those that the nodes would alias.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from nodegen.geometry.nodes import Nodes
from nodegen.placement.layouts import product_points
from rbffd._support.sparse import trusted_csr
from rbffd.space.classical import classical_weights
from rbffd.space.coordinates import CoordinateMap

LevelFunction = Callable[[Array], Array]  # from states (n, dimension) to (n,); the step lies where it is 0

# These are empirical. They bear on the size of the error, and so on speed, but not on what refinement accepts.
_WIDTH = 1.05  # in node spacings: narrower, and the nodes alias the kernel; wider, and it blurs the solution
_SUBDIVISIONS = {1: 4, 2: 3, 3: 2}  # of each spacing on the finer grid, by the number of axes that are subdivided
_INTERPOLATION_NODES = 8
_PANELS = 6  # of Gauss's rule in each spacing, for kinks that are not among the cuts
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_MIDPOINTS = {2: 15, 3: 4}  # in each spacing, by the number of axes

_KERNEL_REACH = 9  # widths, beyond which the smoothed step equals the step to rounding
_NUDGE = 1e-6  # of the coordinates, for a gradient by differences
_MAX_SLOPE_RATIO = 3  # empirical: of a slope, to the steepest where the second of two functions is the larger
_ON_THE_STEP = 1e-12  # a level this small counts as 0


def smooth_step(level: Array, slope: Array, spacing: Array | float) -> Array:
    """Return the step at `level` = 0, convolved with a kernel whose first nine moments vanish. Arrays are (n,).

    At s widths from the step this is Φ(s) + φ(s) (561 s - 233 s³ + 29 s⁵ - s⁷) / 384, for the normal law Φ and its
    density φ. `slope` is the size of the level's gradient, in the coordinates in which `spacing` is measured.
    """
    return _smooth_step(level / (slope + 1e-100), _WIDTH * np.full(len(level), spacing), True)


def step_at_distances(distances: Array, spacing: Array | float) -> Array:
    """Return the smoothed step (n,) at known signed distances from it; see `smooth_step`."""
    return _smooth_step(distances, _WIDTH * np.full(len(distances), spacing), False)


@compiled
def _smooth_step(distances: Array, widths: Array, is_bent: bool) -> Array:
    step = np.empty(len(distances))
    for i, distance in enumerate(distances):
        # Under a sinh stretch this is the tanh of the true distance, so undo that with the start of the inverse series.
        square = distance * distance * is_bent
        s = distance * (1 + square * (1 / 3 + square * (1 / 5 + square))) / widths[i]
        step[i] = s > 0
        if abs(s) < _KERNEL_REACH:
            hermite = s * (561 + s**2 * (-233 + s**2 * (29 - s**2))) / 384
            step[i] = math.erfc(-s / math.sqrt(2)) / 2 + hermite * math.exp(-(s**2) / 2) / math.sqrt(2 * math.pi)
    return step


@compiled
def maximum_over_obstacle(values: Array, obstacle: Array, lines: int) -> Array:
    """Return max(values, obstacle), corrected at its kinks in a way that stays above the obstacle.

    A smoothed kink would dip under the obstacle, which would then cut the dips off. All arrays are (n,), on a product
    layout with `lines` even nodes along its first axis.

    Let their difference d cross 0 at θ spacings before a node. By Euler and Maclaurin, the sum over the nodes of
    max(d, 0) φ falls short of its integral by φ (d' B₂ / 2 + d'' B₃ / 6) + φ' d' B₃ / 3, with Bernoulli's polynomials
    at θ. That is made up on this node and the next, which keeps two moments to third order.
    """
    stride = len(values) // lines
    result = np.empty(len(values))
    for node in range(len(values)):
        result[node] = max(values[node], obstacle[node])
    for node in range(stride, len(values) - stride):
        for side in (-stride, stride):
            under = values[node - side] - obstacle[node - side]
            first = values[node] - obstacle[node]
            second = values[node + side] - obstacle[node + side]
            if under <= 0 < first < second:
                bend = second - 2 * first + under
                middle_slope = (second - under) / 2
                slope = math.sqrt(max(middle_slope**2 - 2 * bend * first, 0.0))
                theta = min(2 * first / (middle_slope + slope), 1.0)
                b2 = theta**2 - theta + 1 / 6
                b3 = theta * (theta - 0.5) * (theta - 1)
                total = slope * b2 / 2 + bend * b3 / 6
                on_second = slope * b3 / 3 - theta * total
                result[node] += total - on_second
                result[node + side] += on_second
    return result


def interpolation(line: Array, at: Array) -> csr_matrix:
    """Return the matrix (m, n) that interpolates from a line of nodes (n,) to points (m,).

    The stencils have an even size, which makes the interpolant continuous.
    """
    size = min(_INTERPOLATION_NODES, len(line))
    starts = np.minimum(np.maximum(np.searchsorted(line, at) - size // 2, 0), len(line) - size)
    weights = classical_weights(np.ascontiguousarray(line), np.ascontiguousarray(at), starts, size, 0)
    columns = (starts[:, None] + np.arange(size)).astype(np.int32)
    ends = np.arange(0, columns.size + 1, size, dtype=np.int32)
    return trusted_csr(weights.ravel(), columns.ravel(), ends, (len(at), len(line)))


class Sampler:
    """Samples functions at the nodes with their kinks smoothed. It suits kinks that are straight, or well resolved.

    points, states: (n, dimension), where functions are sampled, in the map's coordinates and before it.
    """

    def __init__(self, coordinate_map: CoordinateMap, points: Array, states: Array, spacing: Array | float) -> None:
        self.coordinate_map = coordinate_map
        self.points = points
        self.states = states
        self.spacing = spacing

    def finer(self, nodes: Nodes, axes: int) -> "Sampler":
        """Return a sampler that is finer along the first `axes`; or this one, if the nodes are no even grid."""
        if nodes.axes is None or not self._can_subdivide(nodes.axes[:axes]):
            return self
        parts = _SUBDIVISIONS[axes]
        subdivided = [_subdivided(line, parts) for line in nodes.axes[:axes]]
        rules = [(points, np.gradient(points)) for points in subdivided]
        return FineSampler(self.coordinate_map, nodes.axes, rules, float(self.spacing) / parts)

    def by_quadrature(self, nodes: Nodes, axes: int, cuts: Sequence[float]) -> "Sampler":
        """Return a sampler that integrates an unsmoothed function; or this one, if the nodes are no even grid.

        cuts: where the function may jump, if `axes` is 1.
        """
        if nodes.axes is None or not self._can_subdivide(nodes.axes[:axes]):
            return self
        if axes == 1:
            line = nodes.axes[0]
            rules = [gauss_rule(np.union1d(_subdivided(line, _PANELS), np.clip(cuts, line[0], line[-1])))]
        else:
            rules = [_midpoint_rule(_subdivided(line, _MIDPOINTS[axes])) for line in nodes.axes[:axes]]
        return FineSampler(self.coordinate_map, nodes.axes, rules, float(self.spacing))

    def _can_subdivide(self, lines: tuple[Array, ...]) -> bool:
        """Return whether the lines are evenly spaced, and long enough to interpolate on."""
        return np.ndim(self.spacing) == 0 and min(map(len, lines)) >= _INTERPOLATION_NODES

    def step(self, level: LevelFunction, width: float = 1.0) -> Array:
        """Return the smoothed step (n,) at the zero of a function of the state, at a multiple of the usual width."""
        here = level(self.states)
        if here.min() >= -_ON_THE_STEP or here.max() <= _ON_THE_STEP:
            return np.full(len(here), float(here.sum() > 0))
        slope = self._slope(here, lambda: (level(self._nudged).reshape(-1, len(here)) - here) / _NUDGE)
        return smooth_step(here, slope, width * self.spacing)

    def maximum(self, first: Array, second: Array, gradient: Callable[[Array], Array]) -> Array:
        """Return the smoothed maximum of two functions. `gradient` gives the derivatives (axes, n) of nodal values."""
        size = max(np.abs(first).max(), np.abs(second).mean())  # the first may be nothing, after a ruinous dividend
        level = (first - second) / np.hypot(second, size + 1e-300)
        if (level >= 0).all():
            return first
        slope = self._slope(level, lambda: gradient(level))
        # Level over slope stands for the distance to the kink. Where nodes lie far apart it is small even without one.
        slope = np.minimum(slope, _MAX_SLOPE_RATIO * slope[level < 0].max())
        return second + (first - second) * smooth_step(level, slope, self.spacing)

    def lift(self, nodal: Array) -> Array:
        """Interpolate from the nodes to the points."""
        return nodal

    def project(self, smoothed: Array, plain: Array) -> Array:
        """Return nodal values, from a function's `smoothed` values at the points and `plain` ones at the nodes."""
        return smoothed

    def _slope(self, level: Array, gradient: Callable[[], Array]) -> Array:
        """Return the norm (n,) of a level function's gradient."""
        return np.hypot.reduce(np.abs(gradient()), axis=0)

    @cached_property
    def _nudged(self) -> Array:
        """The states (dimension × n, dimension) a little way along each axis in turn."""
        size = self.points.shape[1]
        return self.coordinate_map.states((self.points + _NUDGE * np.eye(size)[:, None]).reshape(-1, size))


class FineSampler(Sampler):
    """A sampler on a finer grid, for corners and curved kinks.

    The transpose of interpolation brings the result back to the nodes, which keeps its moments.

    rules: for each leading axis, the points and the weights of a quadrature along its line.
    """

    def __init__(
        self, coordinate_map: CoordinateMap, lines: tuple[Array, ...], rules: list[tuple[Array, Array]], spacing: float
    ) -> None:
        self.lifts, self.restrictions = [], []
        for line, (points, weights) in zip(lines, rules, strict=False):
            self.lifts.append(lift := interpolation(line, points))
            data = lift.data * weights.repeat(np.diff(lift.indptr)) / np.gradient(line)[lift.indices]
            self.restrictions.append(trusted_csr(data, lift.indices, lift.indptr, lift.shape).T)
        self.lines = (*(points for points, _ in rules), *lines[len(rules) :])
        self.nodal_shape = [len(line) for line in lines]
        self.shape = [len(line) for line in self.lines]
        points = product_points(self.lines)
        super().__init__(coordinate_map, points, coordinate_map.states(points), spacing)

    def lift(self, nodal: Array) -> Array:
        return _along_leading_axes(self.lifts, nodal.reshape(self.nodal_shape))

    def project(self, smoothed: Array, plain: Array) -> Array:
        return plain + _along_leading_axes(self.restrictions, (smoothed - self.lift(plain)).reshape(self.shape))

    def _slope(self, level: Array, gradient: Callable[[], Array]) -> Array:
        """Return the norm (n,) of the gradient, by differences along the subdivided axes."""
        grid = level.reshape(self.shape)
        gaps = [line[1] - line[0] for line in self.lines[: len(self.lifts)]]
        return np.sqrt(sum(np.gradient(grid, gap, axis=axis) ** 2 for axis, gap in enumerate(gaps))).ravel()


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Return the points and the weights of three-point Gauss rules on the panels between these edges."""
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel(), (halves * _GAUSS_WEIGHTS).ravel()


def _midpoint_rule(edges: Array) -> tuple[Array, Array]:
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _subdivided(line: Array, parts: int) -> Array:
    return np.interp(np.arange(parts * (len(line) - 1) + 1) / parts, np.arange(len(line)), line)


def _along_leading_axes(matrices: list[csr_matrix], grid: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        front = np.moveaxis(grid, axis, 0)
        applied = matrix @ front.reshape(len(front), -1)
        grid = np.moveaxis(applied.reshape(-1, *front.shape[1:]), 0, axis)
    return grid.ravel()
