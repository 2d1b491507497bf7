"""Narrow features of a problem's data, which the first nodes would pass over and no comparison of solves would find.

The data are sampled far more finely than the nodes. Each sharp peak or trough is then climbed and measured.
Acceptance: a feature that leaves no trace on any sample goes unseen.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.shapes import Box
from nodegen.placement.scatter import boundary_points
from rbffd.equations.blocks import blocks_of
from rbffd.equations.conditions import Periodic
from rbffd.equations.fields import Field
from rbffd.equations.form import Form
from rbffd.equations.operators import Operator, atoms_of, varies_in_space
from rbffd.equations.problem import Problem, conditions_of, field_of, value_of
from rbffd.pipeline.boundary import conditions_by_part

Function = Callable[[Array], Array]

# Acceptance, empirical.
_LINES = {1: 2**15, 2: 256, 3: 56}  # of samples along each axis of a cube
_BOUNDARY_SAMPLES_PER_SPACING = {2: 60, 3: 5}
_TIMES = 7  # at which data that change are sampled
_MOST_SPIKES = 400
_ZOOMS = 14  # halvings of the distance between samples
_ROUNDING = 1e-12
_NOISE = 1e-4  # of a coefficient, which may come from differences, or from another solution


class Spikes(NamedTuple):
    """points: (k, dimension). widths: (k,), at which each has fallen by half. heights: (k,).

    are_sources: (k,), whether each is one of the source, whose effect is its height times a time.
    """

    points: Array
    widths: Array
    heights: Array
    are_sources: Array


def spikes_of(problem: Problem, domain: Domain, spacing: float) -> Spikes:
    """Those that are narrower than half of this spacing."""
    found = [(np.empty((0, domain.dimension)), np.empty(0), np.empty(0), np.empty(0, dtype=bool))]
    functions = list(_functions(problem, domain))
    if functions:
        sampler = _Sampler(domain)
        for function, name in functions:
            points, widths, heights = sampler.spikes(function, spacing, _NOISE if name == "operator" else 0)
            heights = np.full(len(points), np.inf) if name == "operator" else heights
            found.append((points, widths, heights, np.full(len(points), name == "source")))
    for points, widths, heights in _on_boundary(problem, domain, spacing):
        found.append((points, widths, heights, np.zeros(len(points), dtype=bool)))
    return Spikes(*map(np.concatenate, zip(*found, strict=True)))


def _times(problem: Problem, varies: bool) -> Array:
    """Unevenly spaced, so that they do not all fall on the zeros of a wave."""
    if not (varies and problem.duration):
        return np.zeros(1)
    return problem.duration * ((1 + np.arange(_TIMES) * (np.sqrt(5) - 1) / 2) % 1.000001)


def _functions(problem: Problem, domain: Domain) -> Iterator[tuple[Function, str]]:
    for name in ("source", "initial", "obstacle"):
        if (field := field_of(problem, name)) and field.is_function:
            for time in _times(problem, field.varies_in_time and name != "initial"):
                yield partial(_mixed_field, field, time), name
                if name == "obstacle":  # a steep one has no width of its own, but the part that rises over 0 has
                    yield partial(_positive_part, field, time), name
    for entry in blocks_of(problem.operator).values():
        for operator in filter(varies_in_space, (entry, *dict(atoms_of(entry)))):
            for time in _times(problem, operator.varies_in_time):
                yield partial(_mixed_coefficients, operator, time), "operator"


def _mixed(values: Array) -> Array:
    """Any real mix (n,) of the components of values (n, ...) shows the spikes of each."""
    columns = Form.of(values).packed(values).reshape(len(values), -1)
    return columns @ np.sqrt(1.0 + np.arange(columns.shape[1]))


def _mixed_field(field: Field, time: float, points: Array) -> Array:
    return _mixed(field(points, time))


def _mixed_coefficients(operator: Operator, time: float, points: Array) -> Array:
    return _mixed(np.column_stack(list(operator.terms(points, time).values())))


def _positive_part(field: Field, time: float, points: Array) -> Array:
    return np.maximum(field(points, time), 0)


class _Sampler:
    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        sides = domain.upper - domain.lower
        self.step = float(sides.prod() ** (1 / domain.dimension) / _LINES[domain.dimension])
        self.shape = np.maximum(np.round(sides / self.step), 3).astype(int)
        lines = [
            low + side * (np.arange(count) + 0.5) / count
            for low, side, count in zip(domain.lower, sides, self.shape, strict=True)
        ]
        self.grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, domain.dimension)
        self.is_inside = np.ones(len(self.grid), dtype=bool) if isinstance(domain, Box) else domain.contains(self.grid)

    def spikes(self, function: Function, spacing: float, noise: float) -> tuple[Array, Array, Array]:
        """Their points, widths and heights. noise: the share of the function's size that a height must pass."""
        values = np.full(len(self.grid), np.nan)
        values[self.is_inside] = function(self.grid[self.is_inside])
        starts, signs = self._extremes(values)
        if len(starts) == 0:
            return starts, signs, signs
        tops = self._climbed(function, starts, signs)
        distances = spacing * 0.5 ** np.arange(round(np.log2(spacing / self.step)) + _ZOOMS)
        prominences = np.array([self._prominence(function, tops, signs, distance) for distance in distances])
        heights = prominences.max(axis=0)
        narrowest = len(distances) - 1 - np.argmax((prominences >= heights / 2)[::-1], axis=0)
        # One that is sharp at every distance is a jump or a pole, which refinement finds well enough.
        is_spike = (narrowest >= 2) & (narrowest < len(distances) - 1) & (heights > noise * np.nanmax(np.abs(values)))
        return tops[is_spike], distances[narrowest[is_spike]], heights[is_spike]

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        """The samples that stand out most above or below both neighbours along an axis, and 1 or -1 for which."""
        grid = values.reshape(self.shape)
        best = np.zeros(self.shape)
        for axis in range(grid.ndim):
            rises = np.diff(grid, axis=axis, prepend=np.nan, append=np.nan)
            before, after = np.delete(rises, -1, axis), -np.delete(rises, 0, axis)
            standing_out = np.where(before * after >= 0, before + after, 0.0)
            best = np.where(np.abs(standing_out) > np.abs(best), standing_out, best)
        return self._picked(best.ravel(), np.nanmax(np.abs(values), initial=0))

    def _picked(self, standing_out: Array, size: float) -> tuple[Array, Array]:
        candidates = np.flatnonzero(np.abs(standing_out) > _ROUNDING * size)
        picked = candidates[np.argsort(-np.abs(standing_out[candidates]))[:_MOST_SPIKES]]
        return self.grid[picked], np.sign(standing_out[picked])

    def _climbed(self, function: Function, points: Array, signs: Array) -> Array:
        moves = np.array(list(itertools.product((0, -1, 1), repeat=self.domain.dimension)))
        for zoom in range(1, _ZOOMS + 1):
            trials = points[:, None] + moves * self.step / 2**zoom
            heights = np.nan_to_num(signs[:, None] * self._inside(function, trials), nan=-np.inf)
            points = trials[np.arange(len(points)), heights.argmax(axis=1)]
        return points

    def _prominence(self, function: Function, tops: Array, signs: Array, distance: float) -> Array:
        """By how much (k,) each top stands out from both sides at this distance, along the axis where that is most."""
        steps = distance * np.eye(self.domain.dimension)
        around = tops[:, None] + np.concatenate([np.zeros_like(steps[:1]), steps, -steps])
        values = signs[:, None] * self._inside(function, around)
        ahead, behind = np.split(values[:, :1] - values[:, 1:], 2, axis=1)
        return np.nan_to_num(np.fmin(ahead, behind)).max(axis=1)

    def _inside(self, function: Function, points: Array) -> Array:
        """The function at points (..., dimension), and NaN outside the domain."""
        flat = points.reshape(-1, self.domain.dimension)
        values = np.full(len(flat), np.nan)
        if (is_inside := self.domain.contains(flat)).any():
            values[is_inside] = function(flat[is_inside])
        return values.reshape(points.shape[:-1])


def _on_boundary(problem: Problem, domain: Domain, spacing: float) -> Iterator[tuple[Array, Array, Array]]:
    """Spikes of the boundary values, measured on the samples alone."""
    if domain.dimension == 1 or not any(value_of(problem, each).is_function for each in conditions_of(problem)):
        return
    step = spacing / _BOUNDARY_SAMPLES_PER_SPACING[domain.dimension]
    rim = boundary_points(domain, step)
    samples = domain.labelled(rim, np.arange(len(rim)), np.full(len(rim), domain.rounding))
    touching = 4 * domain.dimension - 6
    parts = conditions_by_part(problem.boundary, samples)
    imposed = [(name, each) for name in parts for each in parts[name] if not isinstance(each, Periodic)]
    for name, condition in imposed:
        points, field = rim[samples.boundary[name]], value_of(problem, condition, f"boundary value on {name!r}")
        reach = (_BOUNDARY_SAMPLES_PER_SPACING[domain.dimension] + 1) ** (domain.dimension - 1) * (
            2 * domain.dimension - 2
        )
        if not field.is_function or len(points) <= reach:
            continue
        neighbours = nearest(points, points, touching + 1)[1][:, 1:]
        for time in _times(problem, field.varies_in_time):
            values = _mixed(field(points, time, samples.normals[name]))
            rises = values[:, None] - values[neighbours]
            is_extreme = np.abs(np.sign(rises).sum(axis=1)) == touching
            tops = np.flatnonzero(is_extreme & (np.abs(rises).max(axis=1) > _ROUNDING * np.abs(values).max()))[
                :_MOST_SPIKES
            ]
            distances, around = nearest(points, points[tops], reach)
            # Less the highest on the way out, as seen from afar: a top with a jump on one side alone is no spike.
            falls = np.sign(rises[tops, :1]) * (values[tops, None] - values[around])
            heights = falls[:, -2 * touching :].min(axis=1)
            if domain.dimension == 3:  # the crest of a wave hardly falls along itself, and is as wide as it is across
                heights = np.where(heights > 0, np.median(falls[:, -2 * touching :], axis=1), 0)
            widths = distances[np.arange(len(tops)), np.argmax(falls >= heights[:, None] / 2, axis=1)]
            is_spike = (heights > 0) & (widths < spacing / 3)
            yield points[tops[is_spike]], widths[is_spike], heights[is_spike]
