"""One solve of an option on one tensor grid: from maturity back to today, over its dates of exercise.

The grid follows the density. It is centred on the mean of the log spots, and is as wide as their deviation so far.
All values are discounted to today.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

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
   
    derivatives_at_point,
    have_mixed_terms,
)
from rbffd.finance.contracts.payoff import StrikePayoff

# Speed: the spacing at level 1, which is the less of these multiples.
_OF_WIDTH = 0.7  # of the deviation so far
_OF_STEP = 1.3  # of that of the steps before and after a date
_SHORTEST_STEP = 0.08  # of the mean step's deviation, where one axis is even: shorter ones do not set the spacing
_BLENDED = 0.5  # acceptance, in spacings: a step of less deviation does not see a blend as an integral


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
        self.variances = np.abs(self.covariances.diagonal(0, 1, 2))
        self.spacings = _spacings(self.widths[:, : self.even], np.sqrt(self.variances[:, : self.even]))
        self.discounts = np.exp(-moments.discount[1:])
        self.amounts = payoff.sign * payoff.weights * spots * np.exp(moments.mean[1:] - moments.discount[1:, None])
        self.along = cache(self._along)

    def sizes(self, grid: Grid) -> Array:
        """(dates, even axes): their numbers of nodes."""
        return 2 * np.ceil(grid.reach * self.widths[:, : self.even] * grid.level / self.spacings) + 1

    def solve(self, grid: Grid, *, at_every_date: bool) -> Derivatives:
        """An axis of one node is left out, but for what it adds to each forward."""
        counts = dict(enumerate(grid.counts, self.even))
        used = [*range(self.even), *(k for k in counts if counts[k] > 1)]
        unused = [k for k in counts if counts[k] == 1]
        amounts = self.amounts * np.exp(self.widths[:, unused] ** 2 @ self.loadings[:, unused].T ** 2 / 2)
        lines = [self.along(k, counts[k]) if k in counts else self.along(k, grid.level, grid.reach[k]) for k in used]
        axes, growths = (list(zip(*each, strict=True)) for each in zip(*lines, strict=True))  # by date
        variances, history = self.variances[:, used].tolist(), []

        values = np.zeros([len(axis.nodes) for axis in reversed(axes[-1])])
        for date in range(len(axes) - 1, -1, -1):
            is_kept = at_every_date and date < len(axes) - 1
            slopes, waits = (_slopes(axes[date], values), np.empty(values.shape)) if is_kept else (None, None)
            is_blended = variances[date][0] >= (_BLENDED * self.spacings[date, 0] / grid.level) ** 2
            self._exercise(values, amounts[date], self.discounts[date], growths[date], is_blended, waits)
            covariance = self.covariances[date][np.ix_(used, used)] if self.is_mixed[date] else None
            step = Step(axes[date], variances[date], covariance)
            values = step.mix(values)
            if date:
                values = along_each(step.matrices(axes[date - 1]), values)
            if is_kept:
                history.append((step, slopes, waits))
        rows = [derivatives_at_point(step.matrices([None] * len(used)), values), *_later_rows(history[::-1])]
        value, slope, curvature = map(np.array, zip(*rows, strict=True))
        inverse = self.inverse[used]
        return Derivatives(value, slope @ inverse, inverse.T @ curvature @ inverse)

    def _along(self, k: int, size: float, reach: float = 0.0) -> tuple[list[Axis], list[Array]]:
        """Axis k at each date, and its `_growths`. size: the level of an even axis, or the count of another."""
        axes: list[Axis] = [
            EvenAxis(reach * width, self.spacings[date, k] / size) if k < self.even else HermiteAxis(int(size), width)
            for date, width in enumerate(self.widths[:, k].tolist())
        ]
        return axes, [_growths(axis, self.loadings[:, k]) for axis in axes]

    def _exercise(self, values: Array, amounts: Array, discount: float, growths: Sequence[Array], is_blended: bool, waits: Array | None) -> None:
        payoff, size = self.payoff, growths[0].shape[1]
        across = amounts[:, None]
        for each in growths[1:]:
            across = (each[:, :, None] * across[:, None]).reshape(len(amounts), -1)
        side = payoff.sign * getattr(payoff, "side", 0)
        waits = None if waits is None else waits.reshape(-1, size)
        exercise(values.reshape(-1, size), growths[0], across, discount * payoff.sign * payoff.strike, side, discount * payoff.is_digital, is_blended, waits)


def _later_rows(history: list[Any]) -> Iterator[tuple[float, Array, Array]]:
    """The adjoint of the march carries the density of the paths that wait from date to date."""
    density, earlier = np.ones(1), None
    for step, slopes, waits in history:
        matrices = step.matrices(earlier) if earlier else [each[:1] for each in step.matrices([None] * len(step.axes))]
        density, earlier = step.mix_transposed(along_each([each.T for each in matrices], density)) * waits, step.axes
        tests = [along(k, axis.derivative().T, density).ravel() for k, axis in enumerate(step.axes)]
        value, *slope = slopes @ density.ravel()
        yield value, np.array(slope), np.array(tests) @ slopes[1:].T


def _spacings(widths: Array, deviations: Array) -> Array:
    """(dates, even axes), at level 1. A date's values are shaped by the step after it, and summed by that before."""
    shortest = widths[-1] / math.sqrt(len(widths)) * _SHORTEST_STEP ** (1 / deviations.shape[1])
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
    slopes = [along(k, axis.derivative(), values) for k, axis in enumerate(axes)]
    return np.array([values, *slopes]).reshape(len(axes) + 1, -1)
