"""A note on the worst of several assets at one point, to a tolerance: the bases on which it is solved."""

import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import SMOOTH_FALL, Index
from rbffd.finance.assets.frame import LEAST_DEVIATION
from rbffd.finance.assets.moments import moments_of
from rbffd.finance.assets.point import AtPoint
from rbffd.finance.assets.wave_march import Stage, march
from rbffd.finance.assets.waves import Packets, Waves
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.request import Request

# Speed.
_RATIO = 1.3  # of a level to the one before
_DAMPED = 2.2  # at level 1, the highest wavenumber times the deviation of a step
_FIRST_ERROR, _FIRST_LEVEL = 0.02, 0.13  # errors fall about as the first times exp(-level² / the second)
_SHRINKING = 0.45  # a new stage begins where the deviations so far are this share of those of the last
_MUCH_OFTENER = 4  # a level that is watched so much oftener than all others gets packets
_PACKETS = 1.0  # at level 1, for each doubling of the wavenumber
_SHIFT = 1e-4  # of a change that would change the price entirely

# Measured, in units of work.
_PER_DATE = 60_000
_PER_COEFFICIENT = 6.0  # for each state
_PER_MULTIPLICATION = 0.25
_COPIES = 6  # in memory, of the coefficients of a state


class _Span(NamedTuple):
    """The dates from `first` to `last` share a basis. By then there are so many `dates`, and `rare` ones of them that
    watch other levels than the `frequent` one; which is None unless it gets packets."""

    first: int
    last: int
    dates: int
    rare: int
    frequent: float | None


class NoteOnWaves(AtPoint):
    """There is one direction of refinement."""

    falls = (SMOOTH_FALL,)
    lowest_level = 0.6  # acceptance: coarser bases agree by chance

    def __init__(self, request: Request, note: Observations, magnitude: float, spots: Array) -> None:
        super().__init__(request, spots, magnitude)
        self.start, self.observations = note.start, list(note.by_time.values())
        self.times = np.array([0.0, *note.by_time])
        self.today = np.log(spots / note.initial)
        self.moments = moments_of(self.model, self.times)
        self.deviations = np.sqrt(self.moments.covariance.diagonal(0, 1, 2) + LEAST_DEVIATION**2)
        correlation = np.array(self.model.correlation) + LEAST_DEVIATION**2 * np.eye(len(spots))
        self.own_shares = np.linalg.inv(correlation).diagonal() ** -0.5  # of each deviation, given the others
        self.spans = self._spans()
        self.first_level = math.sqrt(
            max(_FIRST_LEVEL * math.log(_FIRST_ERROR * magnitude / request.tolerance), self.lowest_level**2)
        )
        self.bases = cache(self._bases)

    def result(self, index: Index) -> Array:
        stages: list[Stage] = []
        for span, axes in zip(self.spans, self.bases(index[0], self.first_level), strict=True):
            stages += [Stage([Waves(*each) for each in axes])] * (span.last + 1 - span.first)

        def solve(model: MultiBlackScholes) -> tuple[float, Array, Array]:
            moments = self.moments if model is self.model else moments_of(model, self.times)
            return march(stages, self.observations, self.start, moments.increments(), self.today)

        sensitivities = [(solve(up)[0] - solve(down)[0]) / gap for up, down, gap in self.shifted_models(_SHIFT)]
        return self.quantities.of(self.spots, *solve(self.model), np.array(sensitivities))

    def work(self, index: Index) -> float:
        if self.size(index)[0] * len(self.start) * _COPIES > self.most_nodes * 2:
            return math.inf
        work = 0.0
        for span, axes in zip(self.spans, self.bases(index[0], self.first_level), strict=True):
            counts = [_count(each) for each in axes]
            masks = sum([len(each.levels) - 1 for each in self.observations[span.first : span.last + 1]])
            each_date = _PER_DATE + _PER_COEFFICIENT * len(self.start) * math.prod(counts)
            work += (span.last + 1 - span.first) * each_date + _PER_MULTIPLICATION * masks * math.prod(counts) * sum(
                counts
            )
        return work * (1 + 2 * sum(map(len, self.request.shifts.values())))

    def size(self, index: Index) -> tuple[int, int]:
        return max(math.prod(map(_count, axes)) for axes in self.bases(index[0], self.first_level)), len(self.times) - 1

    def _spans(self) -> list[_Span]:
        spans, last = [], len(self.observations) - 1
        while last >= 0:
            is_narrow = (self.deviations[1 : last + 1] < _SHRINKING * self.deviations[last + 1]).any(axis=1)
            first = int(np.count_nonzero(is_narrow))
            levels = [each.levels[1:] for each in self.observations[: last + 1]]
            watched = Counter(level for each in levels for level in each)
            frequent = max(watched, key=watched.__getitem__, default=None)
            rare = max(sum([each not in ((), (frequent,)) for each in levels]), 1)
            has_packets = len(levels) > _MUCH_OFTENER * rare
            spans.append(_Span(first, last, len(levels), rare, frequent if has_packets else None))
            last = first - 1
        return spans[::-1]

    def _bases(self, refinements: int, first_level: float) -> list[list[tuple[float, float, int, Packets | None]]]:
        """For each span and each asset, the arguments of its `Waves`."""
        level, spread = first_level * _RATIO**refinements, self.reach(refinements) * self.deviations
        means, bases = self.today + self.moments.mean, []
        lowest, highest = np.minimum.accumulate(means - spread), np.maximum.accumulate(means + spread)
        for span in self.spans:
            lowers, uppers = lowest[span.last + 1], highest[span.last + 1]
            modes = (
                level * _DAMPED / (self.deviations[span.last + 1] * self.own_shares) * (uppers - lowers) / (2 * math.pi)
            )
            axes = []
            for lower, upper, for_one_date in zip(lowers.tolist(), uppers.tolist(), modes.tolist(), strict=True):
                long = math.ceil(for_one_date * math.sqrt(span.dates if span.frequent is None else span.rare))
                packets = None
                if span.frequent is not None and lower < math.log(span.frequent) < upper:
                    count = math.ceil(level * _PACKETS * math.log2(span.dates / span.rare) / 2) + 1
                    short = max(math.ceil(for_one_date * math.sqrt(span.dates)), long + count)
                    packets = Packets(math.log(span.frequent), count, short)
                axes.append((lower, upper, long, packets))
            bases.append(axes)
        return bases


def _count(basis: tuple[float, float, int, Packets | None]) -> int:
    _, _, highest, packets = basis
    return 2 * (highest + (packets.number if packets else 0)) + 1
