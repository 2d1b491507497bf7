"""Sampling a function with kinks at the nodes, without losing the order of the stencils."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

import nodegen
from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.finance.chart import Chart
from rbffd.finance.claim import Level
from rbffd.finance.frame import Mesh
from rbffd.kernels import polyharmonic
from rbffd.space.axis import Axis
from rbffd.space.weights import Stencils

_WIDTH = 1.05  # in node spacings: narrower, and the nodes alias the kernel; wider, and it blurs the solution
_NUDGE = 1e-6


def smooth_step(level: Array, slope: Array, spacing: Array | float) -> Array:
    """The step at `level` = 0, convolved with a Gaussian-based kernel whose first nine moments vanish; all (n,).

    slope: the size of the level's gradient, in the coordinates in which `spacing` is measured.
    """
    return _smooth_step(level / (slope + 1e-100), _WIDTH * np.full(len(level), spacing))


@compiled
def _smooth_step(distances: Array, widths: Array) -> Array:
    step = np.empty(len(distances))
    for i, distance in enumerate(distances):
        # Under a sinh stretch this is the tanh of the true distance, so undo that with the start of the inverse series.
        square = distance * distance
        s = distance * (1 + square * (1 / 3 + square * (1 / 5 + square))) / widths[i]
        step[i] = s > 0
        if abs(s) < 9:
            hermite = s * (561 + s**2 * (-233 + s**2 * (29 - s**2))) / 384
            step[i] = math.erfc(-s / math.sqrt(2)) / 2 + hermite * math.exp(-(s**2) / 2) / math.sqrt(2 * math.pi)
    return step


def out_of_the_money(plain: Array, smoothed: Array, in_the_money: Array, lines: int) -> Array:
    """Move a smoothing's first two moments onto the two nodes before a kink that crosses the first axis squarely.

    In the money, the smoothed payoff dips under the true one, and an obstacle would cut the dips off.
    """
    first = int(np.argmax(in_the_money.reshape(lines, -1)[:, 0]))
    if first < 2:
        return plain
    change, moved = (smoothed - plain).reshape(lines, -1), plain.reshape(lines, -1).copy()
    further = (first - 1 - np.arange(lines)) @ change
    moved[first - 2] += further
    moved[first - 1] += change.sum(axis=0) - further
    return moved.ravel()


def interpolation(line: Array, at: Array) -> csr_matrix:
    """From a line of nodes (n,) to points (m,). An even stencil makes the interpolant continuous, even at a kink."""
    size = min(8, len(line))
    return Axis(line[:, None], (line,), Stencils(size, size - 1, polyharmonic(5))).combine(
        {(0,): np.ones(len(at))}, at[:, None]
    )


class Sampler:
    """Points, with their `states`, at which kinks are smoothed: the nodes, or a finer grid along the first `axes`.

    A smoothed step is accurate for a straight kink, or one that the nodes resolve. Corners and exercise boundaries
    are sampled more finely, and brought back by the transpose of interpolation, which keeps their moments.
    """

    def __init__(self, chart: Chart, mesh: Mesh, states: Array, axes: int = 0) -> None:
        self.chart, self.points, self.states, self.spacing = chart, mesh.nodes.points, states, mesh.spacing
        self.lifts: list[csr_matrix] = []
        lines = mesh.nodes.axes
        if axes and lines and np.ndim(mesh.spacing) == 0 and min(map(len, lines[:axes])) >= 8:
            factor = 5 - axes
            fine = [np.linspace(line[0], line[-1], factor * (len(line) - 1) + 1) for line in lines[:axes]]
            self.lifts = [interpolation(line, finer) for line, finer in zip(lines, fine, strict=False)]
            self.lines = (*fine, *lines[axes:])
            self.shape, self.points = [len(line) for line in lines], nodegen.product(self.lines).points
            self.states, self.spacing = chart.states(self.points), mesh.spacing / factor

    def step(self, level: Level, width: float = 1.0, carry: Array | float = 1.0) -> Array:
        """The smoothed step at the zero of a function of the true state, which is the carried one over `carry`."""
        here = level(self.states / carry)
        if (here >= -1e-12).all() or (here <= 1e-12).all():
            return np.full(len(here), float(here.sum() > 0))
        if self.lifts:
            return smooth_step(here, self._slope(here), width * self.spacing)
        slope = np.sqrt(sum((level(nudged / carry) - here) ** 2 for nudged in self._nudged)) / _NUDGE
        return smooth_step(here, slope, width * self.spacing)

    def maximum(self, first: Array, second: Array, gradient: Callable[[Array], Array]) -> Array:
        """The larger of two smooth functions on the points. `gradient` (axes, n) differentiates at the nodes."""
        level = (first - second) / np.hypot(second, np.abs(first).max() + 1e-300)
        if (level >= 0).all():
            return first
        slope = self._slope(level) if self.lifts else np.linalg.norm(gradient(level), axis=0)
        # Where the two only approach each other, a width taken from the local slope would smear over the whole gap.
        slope = np.minimum(slope, 3 * slope[level < 0].max())
        return second + (first - second) * smooth_step(level, slope, self.spacing)

    def lift(self, nodal: Array) -> Array:
        """Interpolate from the nodes to the points."""
        return self._apply(self.lifts, nodal.reshape(self.shape)) if self.lifts else nodal

    def project(self, smoothed: Array, plain: Array) -> Array:
        """Nodal values from a function's `smoothed` values at the points and its `plain` ones at the nodes."""
        if not self.lifts:
            return smoothed
        restrictions = [lift.T * ((lift.shape[1] - 1) / (lift.shape[0] - 1)) for lift in self.lifts]
        return plain + self._apply(restrictions, (smoothed - self.lift(plain)).reshape([len(x) for x in self.lines]))

    @staticmethod
    def _apply(matrices: list[csr_matrix], grid: Array) -> Array:
        for axis, matrix in enumerate(matrices):
            front = np.moveaxis(grid, axis, 0)
            grid = np.moveaxis((matrix @ front.reshape(len(front), -1)).reshape(-1, *front.shape[1:]), 0, axis)
        return grid.ravel()

    def _slope(self, level: Array) -> Array:
        grid = level.reshape([len(line) for line in self.lines])
        gradients = [
            np.gradient(grid, line[1] - line[0], axis=k) for k, line in enumerate(self.lines[: len(self.lifts)])
        ]
        return np.sqrt(sum(each**2 for each in gradients)).ravel()

    @cached_property
    def _nudged(self) -> list[Array]:
        return [self.chart.states(self.points + _NUDGE * axis) for axis in np.eye(self.points.shape[1])]
