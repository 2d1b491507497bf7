"""One solve on a tensor grid along principal axes: from maturity back to today, with an event at each date.

The grid follows the density. It is centred on the mean of the log spots, and is as wide as their deviation so far.
All values are discounted to today.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.axes import Axis, EvenAxis, HermiteAxis
from rbffd.finance.assets.frame import LEAST_DEVIATION, Frame
from rbffd.finance.assets.moments import Moments
from rbffd.finance.assets.steps import Step, along, along_each, derivatives_at_point, have_mixed_terms

# Speed: the spacing at level 1 is the lesser of two multiples,
_OF_WIDTH = 0.7  # of the deviation so far,
_OF_STEP = 1.3  # and of the deviation of the steps before and after a date.
_SHORTEST_STEP = 0.08  # speed: a step with a smaller share of the mean step's deviation does not set the spacing


class Grid(NamedTuple):
    """The resolution of one solve.

    level, reach: the inverse spacing of the even axes, and the extent of each in deviations.
    counts: the number of nodes on each Hermite axis.
    """

    level: float
    reach: Array
    counts: tuple[int, ...]


class Date(NamedTuple):
    """A date as its event sees it. Each spot has grown by along[asset, node] × across[asset, line] since today.

    needs_adjoint: whether the adjoint that the event returns will be called.
    """

    number: int
    discount: float
    along: Array
    across: Array
    needs_adjoint: bool


States = list[Array]  # the values (lines, nodes) in each state of a contract
Adjoint = Callable[[States], States]  # from the densities of paths just before a date to those just after
# An event maps the values just after a date, which it may overwrite, to those just before. At maturity it gets none.
Event = Callable[[Date, States], tuple[States, Adjoint]]


class Derivatives(NamedTuple):
    """A value and its derivatives by the log spots: (k,), (k, assets) and (k, assets, assets).

    Row 0 is today's. Row n is the mean of those just after date n, over the paths that have not ended.
    """

    value: Array
    slope: Array
    curvature: Array


class Lattice:
    """The grids of all levels, for the dates at which `moments` are given, of which the first is today."""

    def __init__(self, frame: Frame, moments: Moments) -> None:
        self.loadings, self.even = frame
        self.inverse = np.linalg.inv(frame.loadings)
        covariance = self.inverse @ moments.covariance @ self.inverse.T
        self.covariances = covariance[1:] - covariance[:-1]
        self.is_mixed = have_mixed_terms(self.covariances)
        least = LEAST_DEVIATION**2 / (frame.loadings**2).sum(axis=0)
        self.widths = np.sqrt(np.abs(covariance[1:].diagonal(0, 1, 2)) + least)  # (dates, axes)
        self.variances = np.abs(self.covariances.diagonal(0, 1, 2))
        self.spacings = _spacings(self.widths[:, : self.even], np.sqrt(self.variances[:, : self.even]))
        self.discounts, self.means = np.exp(-moments.discount[1:]).tolist(), moments.mean[1:]
        self.line = cache(self._line)

    def sizes(self, grid: Grid) -> Array:
        """Return the numbers of nodes (dates, even axes)."""
        return 2 * np.ceil(grid.reach * self.widths[:, : self.even] * grid.level / self.spacings) + 1

    def resolves_every_step(self) -> bool:
        """Tell whether no step is too short for the spacing of the even axes."""
        return bool((self.spacings <= _OF_STEP * np.sqrt(self.variances[:, : self.even])).all())

    def solve(self, grid: Grid, event: Event, start: Sequence[float], *, at_every_date: bool) -> Derivatives:
        """Return the value of `start` contracts in each state: today, and if asked for at every date.

        An axis of one node is left out, except for what it adds to each forward.
        """
        counts = dict(enumerate(grid.counts, self.even))
        used = [*range(self.even), *(k for k in counts if counts[k] > 1)]
        unused = [k for k in counts if counts[k] == 1]
        centres = np.exp(self.means + self.widths[:, unused] ** 2 @ self.loadings[:, unused].T ** 2 / 2)
        lines = [self.line(k, counts[k]) if k in counts else self.line(k, grid.level, grid.reach[k]) for k in used]
        axes, growths = (list(zip(*each, strict=True)) for each in zip(*lines, strict=True))  # by date
        variances = self.variances[:, used].tolist()

        states: States = []
        history = []
        for n in range(len(axes) - 1, -1, -1):
            shape = [len(axis.nodes) for axis in reversed(axes[n])]
            slopes = [_slopes(axes[n], each) for each in states] if at_every_date else []
            across = centres[n, :, None]
            for each in growths[n][1:]:
                across = (each[:, :, None] * across[:, None]).reshape(len(each), -1)
            date = Date(n, self.discounts[n], growths[n][0], across, bool(slopes))
            states, adjoint = event(date, [each.reshape(-1, shape[-1]) for each in states])
            step = Step(axes[n], variances[n], self.covariances[n][np.ix_(used, used)] if self.is_mixed[n] else None)
            states = [step.mix(each.reshape(shape)) for each in states]
            matrices = step.matrices(axes[n - 1] if n else [None] * len(used))
            if n:
                states = [along_each(matrices, each) for each in states]
            if slopes:
                history.append((step, matrices if n else [each[:1] for each in matrices], adjoint, slopes))
        held = np.add.reduce([amount * each for amount, each in zip(start, states, strict=True)])
        rows = [derivatives_at_point(matrices, held), *_later_rows(history[::-1], start)]
        value, slope, curvature = map(np.array, zip(*rows, strict=True))
        inverse = self.inverse[used]
        return Derivatives(value, slope @ inverse, inverse.T @ curvature @ inverse)

    def _line(self, k: int, size: float, reach: float = 0.0) -> tuple[list[Axis], list[Array]]:
        """Return at each date axis k, and the spots' growth factors (assets, nodes) along it.

        size: an even axis's level, or a Hermite axis's count.
        """
        axes: list[Axis] = [
            EvenAxis(reach * width, self.spacings[date, k] / size) if k < self.even else HermiteAxis(int(size), width)
            for date, width in enumerate(self.widths[:, k].tolist())
        ]
        return axes, [np.exp(self.loadings[:, k, None] * axis.nodes) for axis in axes]


def _later_rows(
    history: list[tuple[Step, list[Array], Adjoint, list[Array]]], start: Sequence[float]
) -> Iterator[tuple[float, Array, Array]]:
    """Yield the `Derivatives` after each date. The march's adjoint carries the density of paths forward to it."""
    densities = [np.array([amount]) for amount in start]
    for step, matrices, adjoint, slopes in history:
        densities = [step.mix_transposed(along_each([each.T for each in matrices], own)) for own in densities]
        shape = densities[0].shape
        densities = adjoint([each.reshape(-1, shape[-1]) for each in densities])
        products = np.zeros((len(shape) + 1,) * 2)
        for density, own in zip(densities, slopes, strict=True):
            products += _slopes(step.axes, density.reshape(shape), is_transposed=True) @ own.T
        yield products[0, 0], products[0, 1:], products[1:, 1:]


def _spacings(widths: Array, deviations: Array) -> Array:
    """Return the spacings (dates, even axes) at level 1, which resolve the steps both before and after each date."""
    shortest = widths[-1] / math.sqrt(len(widths)) * _SHORTEST_STEP ** (1 / deviations.shape[1])
    steps = np.minimum(deviations, np.vstack([deviations[1:], deviations[-1:]]))
    return np.minimum(_OF_WIDTH * widths, _OF_STEP * np.maximum(steps, shortest))


def _slopes(axes: Sequence[Axis], values: Array, *, is_transposed: bool = False) -> Array:
    """Return the values and their derivative along each axis, as (1 + axes, nodes)."""
    matrices = [axis.derivative().T if is_transposed else axis.derivative() for axis in axes]
    return np.array([values, *(along(k, each, values) for k, each in enumerate(matrices))]).reshape(len(axes) + 1, -1)
