"""One solve of an option on one tensor grid: from maturity back to today, over its dates of exercise.

The grid follows the density. It is centred on the mean of the log spots, and is as wide as their deviation so far.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.assets.axes import Axis, EvenAxis, HermiteAxis
from rbffd.finance.assets.exercise import exercise
from rbffd.finance.assets.frame import LEAST_DEVIATION, Frame
from rbffd.finance.assets.moments import Moments
from rbffd.finance.assets.steps import (
    Step,
    along,
    along_each,
    derivative_matrices,
    derivatives_at_point,
    have_mixed_terms,
)
from rbffd.finance.contracts.payoff import StrikePayoff

# Speed: the spacing at level 1, which is the less of these multiples.
_OF_WIDTH = 0.7  # of the deviation so far
_OF_STEP = 1.3  # of that of the steps before and after a date
_SHORTEST_STEP = 0.125  # of the usual step's deviation, where one axis is even: shorter ones do not set the spacing
_BLENDED = 0.5  # acceptance, in spacings: a step of less deviation does not see a blend as an integral
_ORIGIN = np.zeros(1)


class Grid(NamedTuple):
    """level: the inverse of the spacing of the even axes. reach: theirs, in deviations. counts: of the other axes."""

    level: float
    reach: Array
    counts: tuple[int, ...]


class Derivatives(NamedTuple):
    """Of a value by the log spots: (k,), (k, assets) and (k, assets, assets).

    Row 0 is today's. Row n is the mean of those at date n, discounted, over the paths that are not yet exercised.
    """

    value: Array
    slope: Array
    curvature: Array


class Bermudan:
    """An option from one point, which may be exercised at each time but the first of those at which `moments` are."""

    def __init__(self, payoff: StrikePayoff, spots: Array, frame: Frame, moments: Moments) -> None:
        self.payoff = payoff
        self.loadings, self.even = frame
        self.inverse = np.linalg.inv(frame.loadings)
        covariance = self.inverse @ moments.covariance @ self.inverse.T
        self.covariances = covariance[1:] - covariance[:-1]
        self.is_mixed = have_mixed_terms(self.covariances)
        least = LEAST_DEVIATION**2 / (frame.loadings**2).sum(axis=0)
        self.widths = np.sqrt(np.abs(covariance[1:].diagonal(0, 1, 2)) + least)  # (dates, axes)
        self.deviations = np.sqrt(np.abs(self.covariances.diagonal(0, 1, 2)))[:, : self.even]
        self.spacings = _spacings(self.widths[:, : self.even], self.deviations)
        self.discounts = np.exp(-np.diff(moments.discount))
        self.amounts = payoff.sign * payoff.weights * spots * np.exp(moments.mean[1:])

    def sizes(self, grid: Grid) -> Array:
        """(dates, even axes): their numbers of nodes."""
        return 2 * np.ceil(grid.reach * self.widths[:, : self.even] * grid.level / self.spacings) + 1

    def solve(self, grid: Grid, *, at_every_date: bool) -> Derivatives:
        used = [*range(self.even), *(k for k, count in enumerate(grid.counts, self.even) if count > 1)]
        covariances = self.covariances[:, used][:, :, used]
        # An axis of one node keeps each forward right.
        unused = np.delete(np.arange(len(self.loadings)), used)
        amounts = self.amounts * np.exp(self.widths[:, unused] ** 2 @ self.loadings[:, unused].T ** 2 / 2)
        axes = self._axes(grid, used, -1)
        values = np.zeros([len(axis.nodes) for axis in reversed(axes)])
        history = []
        for date in range(len(amounts) - 1, -1, -1):
            slopes = _slopes(axes, values) if at_every_date and date < len(amounts) - 1 else None
            waits = np.empty(values.shape) if slopes is not None else None
            self._exercise(values, axes, used, amounts[date], date, waits)
            step = Step(axes, covariances[date], is_mixed=self.is_mixed[date])
            axes = self._axes(grid, used, date - 1) if date else []
            values = step.mix(values)
            if at_every_date:
                history.append((step, slopes, waits))
            if date:
                first, *others = step.matrices([axis.nodes for axis in axes])
                values = along_each([self.discounts[date] * first, *others], values)
        rows = [_today(step, self.discounts[0], values), *self._later_rows(history[::-1])]
        value, slope, curvature = map(np.array, zip(*rows, strict=True))
        inverse = self.inverse[used]
        return Derivatives(value, slope @ inverse, inverse.T @ curvature @ inverse)

    def _axes(self, grid: Grid, used: list[int], date: int) -> list[Axis]:
        widths, spacings = self.widths[date].tolist(), self.spacings[date].tolist()
        even = [EvenAxis(grid.reach[k] * widths[k], spacings[k] / grid.level) for k in range(self.even)]
        return [*even, *(HermiteAxis(grid.counts[k - self.even], widths[k]) for k in used[self.even :])]

    def _exercise(
        self, values: Array, axes: list[Axis], used: list[int], amounts: Array, date: int, waits: Array | None
    ) -> None:
        first, *others = (_growths(axis, self.loadings[:, k]) for axis, k in zip(axes, used, strict=True))
        across = amounts[:, None]
        for growths in others:
            across = (growths[:, :, None] * across[:, None]).reshape(len(amounts), -1)
        payoff, shape = self.payoff, (across.shape[1], first.shape[1])
        side = payoff.sign * getattr(payoff, "side", 0)
        blends = bool(self.deviations[date, 0] >= _BLENDED * (axes[0].nodes[1] - axes[0].nodes[0]))
        waits = None if waits is None else waits.reshape(shape)
        exercise(
            values.reshape(shape), first, across, payoff.sign * payoff.strike, side, payoff.is_digital, blends, waits
        )

    def _later_rows(self, history: list) -> list[tuple[float, Array, Array]]:
        """The adjoint of the march carries the discounted density of the paths that wait from date to date."""
        rows, targets, density = [], [_ORIGIN] * len(history[0][0].axes) if history else [], np.ones(1)
        for discount, (step, slopes, waits) in zip(self.discounts, history[:-1], strict=False):
            density = along_each([each.T for each in step.matrices(targets)], discount * density)
            density = step.mix_transposed(density) * waits
            targets = [axis.nodes for axis in step.axes]
            tests = [along(k, each.T, density).ravel() for k, each in enumerate(derivative_matrices(step.axes))]
            value, *slope = slopes @ density.ravel()
            rows.append((value, np.array(slope), np.array(tests) @ slopes[1:].T))
        return rows


def _spacings(widths: Array, deviations: Array) -> Array:
    """(dates, even axes), at level 1. A date's values are shaped by the step after it, and summed by that before."""
    usual = np.sqrt((deviations[1:] ** 2).mean(axis=0)) if len(deviations) > 1 else deviations[0]
    shortest = np.where(usual > 0, usual, widths[-1]) * _SHORTEST_STEP ** (1 / deviations.shape[1])
    steps = np.minimum(deviations, np.vstack([deviations[1:], deviations[-1:]]))
    return np.minimum(_OF_WIDTH * widths, _OF_STEP * np.maximum(steps, shortest))


def _growths(axis: Axis, loadings: Array) -> Array:
    """(assets, nodes): the factor by which each spot grows along an axis. A few nodes still keep each forward right."""
    growths = np.exp(loadings[:, None] * axis.nodes)
    if isinstance(axis, HermiteAxis):
        growths *= (np.exp((loadings * axis.width) ** 2 / 2) / (growths @ axis.weights))[:, None]
    return growths


def _slopes(axes: Sequence[Axis], values: Array) -> Array:
    """(1 + axes, nodes): the values, and their derivative along each axis."""
    slopes = [along(k, matrix, values) for k, matrix in enumerate(derivative_matrices(axes))]
    return np.array([values, *slopes]).reshape(len(axes) + 1, -1)


def _today(step: Step, discount: float, values: Array) -> tuple[float, Array, Array]:
    """The value at the origin, its gradient and its Hessian."""
    rows = [
        np.vstack([axis.expectation(_ORIGIN, variance, derivative) for derivative in range(3)])
        for axis, variance in zip(step.axes, step.variances, strict=True)
    ]
    return derivatives_at_point(rows, discount * values)
