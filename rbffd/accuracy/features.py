"""The search for what the nodes would miss of a user's functions: narrow spikes, steep steps and jumps.

No comparison of solves finds a feature that all their nodes pass over. So before any nodes are placed, the functions
are sampled far more finely, and each sharp peak or trough is climbed and measured. Once there are nodes, the functions
are checked along the segments between them. The constants are empirical, and bear on acceptance: a feature that leaves
no trace on any sample goes unseen.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import membership
from nodegen.geometry.shapes import Box
from nodegen.placement.scatter import boundary_points, probes
from rbffd.equations.blocks import blocks_of, linearised
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Periodic
from rbffd.equations.expansions import Expanded
from rbffd.equations.fields import Field
from rbffd.equations.form import Form
from rbffd.equations.operators import Operator, along, atoms_of, varies_in_space
from rbffd.equations.problem import Problem, conditions_of, field_of, value_of
from rbffd.equations.slopes import partial_derivative
from rbffd.pipeline.boundary import conditions_by_part

Function = Callable[[Array], Array]

_LINES = {1: 2**15, 2: 256, 3: 56}  # of samples along each axis of a cube
_BOUNDARY_SAMPLES_PER_SPACING = {2: 60, 3: 5}
_PROBES = 10_000  # points all over the domain, to which segments run from the nearest node
_TIMES = 7  # at which data that change are sampled
_MOST_SUSPECTS = 400  # samples or segments that are looked at more closely
_ZOOMS, _HALVINGS = 14, 45  # of the distance between samples around a spike, and of a segment around a jump
_HAIR = 1e-9  # of the domain's size: a jump this near to an interface belongs to it

# Of a function's size.
_ROUNDING = 1e-12
_NOISE = 1e-4  # in a coefficient, which may come from differences or from another solution
_LEAST_JUMP = 1e-7
_UNEXPLAINED_CHANGE = 0.05  # of a coefficient along a segment, beyond what its slopes at the ends show
_UNSEEN_INTEGRAL = 0.3  # by which data may differ, between the nodes, from what the nodes show

_NEGLIGIBLE_EFFECT = 0.01  # of the tolerance


class Spikes(NamedTuple):
    """Peaks and troughs at `points` (k, dimension), which fall by half of their `heights` (k,) within `widths` (k,).

    are_sources: (k,), whether each is one of the source, whose effect is its height times a time.
    """

    points: Array
    widths: Array
    heights: Array
    are_sources: Array


def generic_time(problem: Problem) -> float:
    """Return a time within the duration that is no simple fraction of it, and so misses the zeros of periodic data."""
    return (problem.duration or 0.0) / np.sqrt(2)


def spikes_that_matter(problem: Problem, domain: Domain, spacing: float, tolerance: float) -> Spikes:
    """Return the spikes of the data that are under half of this spacing wide, and could affect the solution."""
    none = Spikes(np.empty((0, domain.dimension)), np.empty(0), np.empty(0), np.empty(0, dtype=bool))
    found = none, *_inner_spikes(problem, domain, spacing), *_boundary_spikes(problem, domain, spacing)
    spikes = Spikes(*map(np.concatenate, zip(*found, strict=True)))
    if len(spikes.points) == 0:
        return spikes
    blocks = linearised(blocks_of(problem.operator), field_of(problem, "initial"), spikes.points, 0.0)
    characters = [character_of(blocks[i, j], is_steady=problem.duration is None) for i, j in blocks if i == j]
    diffusion = np.maximum(np.min([each.principal[:, 0] for each in characters], axis=0), 0)
    rate = diffusion / (spikes.widths * domain.size) + 1 / (problem.duration or np.inf)
    effects = spikes.heights / np.where(spikes.are_sources, np.maximum(rate, 1e-300), 1)
    return Spikes(*(each[effects > _NEGLIGIBLE_EFFECT * tolerance] for each in spikes))


def _inner_spikes(problem: Problem, domain: Domain, spacing: float) -> Iterator[Spikes]:
    """Yield the spikes of each function on the domain. Those of a coefficient always matter, and count as infinite."""
    grid = None
    for function, name in _functions(problem):
        grid = grid or _Grid(domain)
        points, widths, heights = grid.spikes(function, spacing, _NOISE if name == "operator" else 0)
        heights = np.full(len(points), np.inf) if name == "operator" else heights
        yield Spikes(points, widths, heights, np.full(len(points), name == "source"))


def _functions(problem: Problem) -> Iterator[tuple[Function, str]]:
    """Yield the data and the coefficients at several times, as real functions of points, each with its name."""

    def of_field(field: Field, time: float, points: Array) -> Array:
        return _mixed(field(points, time))

    def positive_part(field: Field, time: float, points: Array) -> Array:
        return np.maximum(field(points, time), 0)

    def of_operator(operator: Operator, time: float, points: Array) -> Array:
        return _mixed(np.column_stack(list(operator.terms(points, time).values())))

    for name in ("source", "initial", "obstacle"):
        if (field := field_of(problem, name)) and field.is_function:
            for time in _times(problem, field.varies_in_time and name != "initial"):
                yield partial(of_field, field, time), name
                if name == "obstacle":  # a steep one has no width of its own, but the part that rises over 0 has
                    yield partial(positive_part, field, time), name
    for entry in blocks_of(problem.operator).values():
        for operator in filter(varies_in_space, (entry, *dict(atoms_of(entry)))):
            for time in _times(problem, operator.varies_in_time):
                yield partial(of_operator, operator, time), "operator"


def _times(problem: Problem, varies: bool) -> Array:
    """Return the times at which to sample. They are uneven, so that they do not all fall on the zeros of a wave."""
    if not (varies and problem.duration):
        return np.zeros(1)
    return problem.duration * ((1 + np.arange(_TIMES) * (np.sqrt(5) - 1) / 2) % 1.000001)


def _mixed(values: Array) -> Array:
    """Return a real mix (n,) of the components of values (n, ...), which shows the spikes of each."""
    columns = Form.of(values).packed(values).reshape(len(values), -1)
    return columns @ np.sqrt(1.0 + np.arange(columns.shape[1]))


def _suspects(sizes: Array, least: float) -> Array:
    """Return the indices of the largest of the sizes (n,) that exceed `least`, largest first."""
    candidates = np.flatnonzero(sizes > least)
    return candidates[np.argsort(-sizes[candidates])[:_MOST_SUSPECTS]]


class _Grid:
    """A fine grid of samples over a domain."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        sides = domain.upper - domain.lower
        self.step = float(sides.prod() ** (1 / domain.dimension) / _LINES[domain.dimension])
        self.shape = np.maximum(np.round(sides / self.step), 3).astype(int)
        lines = [
            low + side * (np.arange(count) + 0.5) / count
            for low, side, count in zip(domain.lower, sides, self.shape, strict=True)
        ]
        self.points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, domain.dimension)
        self.is_inside = np.ones(len(self.points), bool) if isinstance(domain, Box) else domain.contains(self.points)

    def spikes(self, function: Function, spacing: float, noise: float) -> tuple[Array, Array, Array]:
        """Return the points, widths and heights of the spikes that are higher than `noise` of the function's size."""
        values = _sampled_inside(function, self.points, self.is_inside)
        size, excess = np.nanmax(np.abs(values), initial=0), self._excess(values)
        starts = _suspects(np.abs(excess), _ROUNDING * size)
        signs = np.sign(excess[starts])
        if len(starts) == 0:
            return self.points[:0], signs, signs
        tops = self._climb(function, self.points[starts], signs)
        distances = spacing * 0.5 ** np.arange(round(np.log2(spacing / self.step)) + _ZOOMS)
        prominences = np.array([self._prominence(function, tops, signs, distance) for distance in distances])
        heights = prominences.max(axis=0)
        narrowest = len(distances) - 1 - np.argmax((prominences >= heights / 2)[::-1], axis=0)
        # One that is sharp at every distance is a jump or a pole, which refinement finds well enough.
        is_spike = (narrowest >= 2) & (narrowest < len(distances) - 1) & (heights > noise * size)
        return tops[is_spike], distances[narrowest[is_spike]], heights[is_spike]

    def _excess(self, values: Array) -> Array:
        """Return by how much (n,) each sample lies above or below both neighbours, on the axis where that is most."""
        grid, most = values.reshape(self.shape), np.zeros(self.shape)
        for axis in range(grid.ndim):
            rises = np.diff(grid, axis=axis, prepend=np.nan, append=np.nan)
            before, after = np.delete(rises, -1, axis), -np.delete(rises, 0, axis)
            excess = np.where(before * after >= 0, before + after, 0.0)
            most = np.where(np.abs(excess) > np.abs(most), excess, most)
        return most.ravel()

    def _climb(self, function: Function, points: Array, signs: Array) -> Array:
        """Return the maximum of signs × function beside each point, by a pattern search."""
        moves = np.array(list(itertools.product((0, -1, 1), repeat=self.domain.dimension)))
        for zoom in range(1, _ZOOMS + 1):
            trials = points[:, None] + moves * self.step / 2**zoom
            heights = np.nan_to_num(signs[:, None] * self._inside(function, trials), nan=-np.inf)
            points = trials[np.arange(len(points)), heights.argmax(axis=1)]
        return points

    def _prominence(self, function: Function, tops: Array, signs: Array, distance: float) -> Array:
        """Return by how much (k,) each top stands out on both sides at this distance, along the best axis."""
        steps = distance * np.eye(self.domain.dimension)
        around = tops[:, None] + np.concatenate([np.zeros_like(steps[:1]), steps, -steps])
        values = signs[:, None] * self._inside(function, around)
        ahead, behind = np.split(values[:, :1] - values[:, 1:], 2, axis=1)
        return np.nan_to_num(np.fmin(ahead, behind)).max(axis=1)

    def _inside(self, function: Function, points: Array) -> Array:
        """Return the function at points (..., dimension), and NaN outside the domain."""
        flat = points.reshape(-1, self.domain.dimension)
        return _sampled_inside(function, flat, self.domain.contains(flat)).reshape(points.shape[:-1])


def _sampled_inside(function: Function, points: Array, is_inside: Array) -> Array:
    """Return the function (n,) at the points that are inside, and NaN at the others."""
    values = np.full(len(points), np.nan)
    if is_inside.any():  # they may all miss a thin wall
        values[is_inside] = function(points[is_inside])
    return values


def _boundary_spikes(problem: Problem, domain: Domain, spacing: float) -> Iterator[Spikes]:
    """Yield the spikes of the boundary values. They are measured on the samples, since a climb would leave the part."""
    dimension = domain.dimension
    if dimension == 1 or not any(value_of(problem, each).is_function for each in conditions_of(problem)):
        return
    rim = boundary_points(domain, spacing / _BOUNDARY_SAMPLES_PER_SPACING[dimension])
    samples = domain.labelled(rim, np.arange(len(rim)), np.full(len(rim), domain.rounding))
    touching = 4 * dimension - 6
    within_spacing = (_BOUNDARY_SAMPLES_PER_SPACING[dimension] + 1) ** (dimension - 1) * (2 * dimension - 2)
    parts = conditions_by_part(problem.boundary, samples)
    imposed = [(name, each) for name in parts for each in parts[name] if not isinstance(each, Periodic)]
    for name, condition in imposed:
        points, field = rim[samples.boundary[name]], value_of(problem, condition, f"boundary value on {name!r}")
        if not field.is_function or len(points) <= within_spacing:
            continue
        neighbours = nearest(points, points, touching + 1)[1][:, 1:]
        for time in _times(problem, field.varies_in_time):
            values = _mixed(field(points, time, samples.normals[name]))
            rises = values[:, None] - values[neighbours]
            is_extreme = np.abs(np.sign(rises).sum(axis=1)) == touching
            tops = _suspects(is_extreme * np.abs(rises).max(axis=1), _ROUNDING * np.abs(values).max())
            distances, around = nearest(points, points[tops], within_spacing)
            falls = np.sign(rises[tops, :1]) * (values[tops, None] - values[around])
            furthest = falls[:, -2 * touching :]
            heights = furthest.min(axis=1)  # so that a top with a jump on one side alone is no spike
            if dimension == 3:  # the crest of a wave hardly falls along itself, and is as wide as it is across
                heights = np.where(heights > 0, np.median(furthest, axis=1), 0)
            widths = distances[np.arange(len(tops)), np.argmax(falls >= heights[:, None] / 2, axis=1)]
            is_spike = (heights > 0) & (widths < spacing / 3)
            yield Spikes(points[tops[is_spike]], widths[is_spike], heights[is_spike], np.zeros(is_spike.sum(), bool))


def is_resolved(field: Field, nodes: Nodes, time: float) -> bool:
    """Return whether a function, halfway between neighbouring nodes, is about the mean of its values at them."""
    first, second = _neighbours(nodes, nodes.interior)
    if len(first) == 0:
        return True
    starts, ends = nodes.points[first], nodes.points[second]
    nodal = field.where(lambda: np.isin(np.arange(len(nodes)), nodes.interior), nodes.points, time)
    try:
        between, means = field((starts + ends) / 2, time), (nodal[first] + nodal[second]) / 2
    except ValueError:  # it is known at the nodes alone
        return True
    volumes = np.linalg.norm(ends - starts, axis=1) ** nodes.dimension
    sizes = np.maximum(np.abs(between), np.abs(means))
    return bool(np.all(volumes @ np.abs(between - means) <= _UNSEEN_INTEGRAL * (volumes @ sizes)))


def steps_of(field: Field, nodes: Nodes, time: float) -> tuple[Array | None, Array | None]:
    """Return a point where a coefficient jumps within a material, and one where it is too steep for the nodes."""
    starts, ends = (nodes.points[each] for each in _neighbours(nodes, np.arange(len(nodes))))
    if nodes.domain:
        samples = probes(nodes.domain, _PROBES)
        starts = np.vstack([starts, nodes.points[nearest(nodes.points, samples, 1)[1][:, 0]]])
        ends = np.vstack([ends, samples])
    function = partial(field.unchecked, time=time)
    with np.errstate(all="ignore"):
        misses = _unexplained_changes(function, starts, ends) * _are_in_one_region(nodes, starts, ends)
        if len(worst := _suspects(misses, 0)) == 0:
            return None, None
        steep = starts[worst[0]] if misses[worst[0]] > _UNEXPLAINED_CHANGE else None
        return _jump(function, nodes, starts[worst], ends[worst]), steep


def _neighbours(nodes: Nodes, some: Array) -> tuple[Array, Array]:
    """Return pairs of indices, (k,) and (k,), from each of these nodes to its nearest, or to the next on each axis."""
    if nodes.axes is None:
        others = nearest(nodes.points, nodes.points[some], nodes.dimension + 2)[1][:, 1:]
    else:
        shape = [len(axis) for axis in nodes.axes]
        ahead = np.array(np.unravel_index(some, shape))[:, :, None] + np.eye(len(shape), dtype=int)[:, None]
        others = np.ravel_multi_index(tuple(ahead), shape, mode="clip")
    first, second = some.repeat(others.shape[1]), others.ravel()
    if nodes.regions is None:
        return first, second
    is_within = nodes.regions.labels[first] == nodes.regions.labels[second]
    return first[is_within], second[is_within]


def _are_in_one_region(nodes: Nodes, starts: Array, ends: Array, margin: float = 0.0) -> Array:
    """Return whether (k,) no interface crosses each segment, or comes within this share of the domain's size."""
    if not (nodes.regions and nodes.domain):
        return np.ones(len(starts), dtype=bool)
    materials = nodes.regions.materials
    is_clear = np.all([np.abs(each.depth(starts)) >= margin * nodes.domain.size for each in materials], axis=0)
    return is_clear & (membership(materials, starts) == membership(materials, ends)).all(axis=1)


def _unexplained_changes(function: Function, starts: Array, ends: Array) -> Array:
    """Return the change (k,) along each segment less the trapezoid rule on its slopes, over the function's size.

    That of its logarithm counts if it is less, since exponential growth bridges a large contrast smoothly.
    """
    both, dimension = np.vstack([starts, ends]), starts.shape[1]
    slopes = np.column_stack([partial_derivative(function, both, along(dimension, k)) for k in range(dimension)])
    rise, last_rise = ((each * (ends - starts)).sum(axis=1) for each in np.split(slopes, 2))
    first, last = np.split(function(both), 2)
    sizes = np.maximum(np.maximum(np.abs(first), np.abs(last)), 0.1 * np.median(np.abs(first)) + 1e-300)
    of_logarithm = np.abs(np.log(last / first) - (rise / first + last_rise / last) / 2)
    return np.nan_to_num(np.fmin(np.abs(last - first - (rise + last_rise) / 2) / sizes, of_logarithm))


def _jump(function: Function, nodes: Nodes, starts: Array, ends: Array) -> Array | None:
    """Return a point at which the function jumps, if any. Each segment is bisected towards the greater change."""
    size = np.abs(function(starts)).max()
    for _ in range(_HALVINGS):
        middles = (starts + ends) / 2
        first, middle, last = map(function, (starts, middles, ends))
        is_in_first = (np.abs(middle - first) > np.abs(last - middle))[:, None]
        starts, ends = np.where(is_in_first, starts, middles), np.where(is_in_first, middles, ends)
    local = Expanded(function, starts, 0)  # which keeps a solution that serves as a coefficient on one stencil
    changes = np.nan_to_num(np.abs(local(ends) - local(starts))) * _are_in_one_region(nodes, starts, ends, _HAIR)
    return starts[changes.argmax()] if changes.max() > _LEAST_JUMP * size else None
