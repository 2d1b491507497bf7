"""The Fourier bases on which a note on the worst of several assets is solved at one point, and what each costs."""

import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import SMOOTH_DECAY, Index
from rbffd.finance.assets.fourier import FourierAxis, Packets, TensorBasis, march
from rbffd.finance.assets.frame import LEAST_DEVIATION
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.assets.point import WORK_PER_DATE, PointSolver, Quantities
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes

# Speed, measured.
_RATIO = 1.3  # of a level to the one before
_HIGHEST_WAVENUMBER = 2.2  # at level 1, times the deviation of a step
_ERROR_SIZE, _ERROR_WIDTH = 0.02, 0.13  # relative errors are about the first times exp(-level² / the second)
_SHRINKING = 0.45  # a new basis begins where the deviations so far are this share of those of the last
_MUCH_OFTENER = 4  # a level that is observed so much more often than all others gets wave packets

# Measured, in units of work.
_PER_COEFFICIENT = 6.0  # for each state
_PER_MULTIPLICATION = 0.25
_NODES_PER_COEFFICIENT = 3  # memory: a coefficient of one state takes as much as so many nodes of a lattice


class _Span(NamedTuple):
    """The observations from `first` to `last`, which share a basis.

    frequent: the level that gets wave packets, if any does.
    resolved: how many of the observations up to the last the plain modes must resolve; the packets resolve them all.
    """

    first: int
    last: int
    frequent: float | None
    resolved: int


class _AxisSize(NamedTuple):
    """The arguments of a `FourierAxis`."""

    lower: float
    upper: float
    highest: int
    packets: Packets | None

    @property
    def functions(self) -> int:
        return 2 * (self.highest + (self.packets.number if self.packets else 0)) + 1

    @property
    def largest_wavenumber(self) -> float:
        return 2 * math.pi * (self.packets or self).highest / (self.upper - self.lower)


class NoteOnFourierModes(PointSolver):
    """An index has one entry, which refines all axes together.

    deviations: (times, assets), of the log spots.
    conditional_shares: (assets,), the share of each deviation that is left when the other assets are known.
    """

    decays = (SMOOTH_DECAY,)
    lowest_level = 0.6  # acceptance: coarser bases agree by chance

    def __init__(self, quantities: Quantities, note: Observations, magnitude: float, spots: Array) -> None:
        super().__init__(quantities, spots, magnitude)
        self.start, self.observations = note.start, list(note.by_time.values())
        self.times = np.array([0.0, *note.by_time])
        self.today = np.log(spots / note.initial)
        self.moments = moments_of(self.model, self.times)
        self.deviations = np.sqrt(self.moments.covariance.diagonal(0, 1, 2) + LEAST_DEVIATION**2)
        assert isinstance(self.model, MultiBlackScholes)
        correlation = np.array(self.model.correlation) + LEAST_DEVIATION**2 * np.eye(len(spots))
        self.conditional_shares = np.linalg.inv(correlation).diagonal() ** -0.5
        square = _ERROR_WIDTH * math.log(_ERROR_SIZE * magnitude / self.request.tolerance)
        self.usual_level = math.sqrt(max(square, self.lowest_level**2))
        self.spans = self._spans()
        self._axes = cache(self._new_axes)

    def _result(self, level: float, index: Index) -> Array:
        bases: list[TensorBasis] = []
        for span, axes in zip(self.spans, self._axes(level, index), strict=True):
            bases += [TensorBasis([FourierAxis(*each) for each in axes])] * (span.last + 1 - span.first)

        def solve(moments: Moments) -> tuple[float, Array, Array]:
            return march(bases, self.observations, self.start, moments.increments(), self.today)

        sensitivities = []
        for *models, gap in self.shifted_models():
            up, down = (solve(moments_of(each, self.times))[0] for each in models)
            sensitivities.append((up - down) / gap)
        return self.quantities.vector(self.spots, *solve(self.moments), np.array(sensitivities))

    def _work(self, level: float, index: Index) -> float:
        if self._size(level, index)[0] * len(self.start) * _NODES_PER_COEFFICIENT > self.most_nodes:
            return math.inf
        work = 0.0
        for span, axes in zip(self.spans, self._axes(level, index), strict=True):
            observations, counts = self.observations[span.first : span.last + 1], [each.functions for each in axes]
            masks = sum([len(each.levels) - 1 for each in observations])
            work += len(observations) * (WORK_PER_DATE + _PER_COEFFICIENT * len(self.start) * math.prod(counts))
            work += _PER_MULTIPLICATION * masks * math.prod(counts) * sum(counts)
            # The payments' Gauss rule spans the widest axis but must resolve the finest, and costs its size cubed.
            length = min(each.upper for each in axes) - min(each.lower for each in axes)
            work += _PER_MULTIPLICATION * (length * max(each.largest_wavenumber for each in axes) / 2) ** 3
        return work * (1 + 2 * sum(map(len, self.request.shifts.values())))

    def _size(self, level: float, index: Index) -> tuple[int, int]:
        coefficients = max(math.prod([each.functions for each in axes]) for axes in self._axes(level, index))
        return coefficients, len(self.observations)

    def _spans(self) -> list[_Span]:
        spans, last = [], len(self.observations) - 1
        while last >= 0:
            is_narrow = (self.deviations[1 : last + 1] < _SHRINKING * self.deviations[last + 1]).any(axis=1)
            first = int(np.count_nonzero(is_narrow))
            levels = [each.levels[1:] for each in self.observations[: last + 1]]
            counts = Counter(level for each in levels for level in each)
            frequent = max(counts, key=counts.__getitem__, default=None)
            others = max(sum([each not in ((), (frequent,)) for each in levels]), 1)
            if frequent is not None and len(levels) > _MUCH_OFTENER * others:
                spans.append(_Span(first, last, frequent, others))
            else:
                spans.append(_Span(first, last, None, len(levels)))
            last = first - 1
        return spans[::-1]

    def _new_axes(self, level: float, index: Index) -> list[list[_AxisSize]]:
        """Return the axis of each asset, for each span."""
        level, spread = level * _RATIO ** index[0], self.reach(index[0]) * self.deviations
        means, found = self.today + self.moments.mean, []
        lowest, highest = np.minimum.accumulate(means - spread), np.maximum.accumulate(means + spread)
        for _, last, frequent, resolved in self.spans:
            dates, axes = last + 1, []
            wavenumbers = level * _HIGHEST_WAVENUMBER / (self.deviations[dates] * self.conditional_shares)
            for lower, upper, wavenumber in np.column_stack([lowest[dates], highest[dates], wavenumbers]).tolist():
                modes = wavenumber * (upper - lower) / (2 * math.pi)  # for one date; n dates take √n times as many
                plain, packets = math.ceil(modes * math.sqrt(resolved)), None
                if frequent is not None and lower < math.log(frequent) < upper:
                    count = math.ceil(level * math.log2(dates / resolved) / 2) + 1  # `level` for each octave
                    packets = Packets(
                        math.log(frequent), count, max(math.ceil(modes * math.sqrt(dates)), plain + count)
                    )
                axes.append(_AxisSize(lower, upper, plain, packets))
            found.append(axes)
        return found
