"""The far field: the value of a claim if the state followed its forward, which holds far from every kink."""

import bisect
import itertools
import math

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.equations.fields import OverTime
from rbffd.finance.grid.base import Grid
from rbffd.finance.models.base import Model

# Empirical, for speed: along a forward, distant rights of exercise are worth much the same, so the next few will do.
_RIGHTS_AHEAD = 8
_MOST_PIECES = 512  # between two stops; with more, growth and discount leave floating point's range
_VALUES_AT_ONCE = 200_000
# Derived: one sample fewer than the exponential integrator takes, which then finds a polynomial and never halves.
_SAMPLES = (1 + chebyshev.chebpts1(6)) / 2


class FarField(OverTime):
    """The boundary values at far nodes, as a function of the time to maturity. Barriers are ignored.

    Time is cut into pieces, in each of which every way of exercising has a value that is close to a polynomial.

    states: (m, factors), the carried states of the nodes, at which the growth and the short rate are frozen.
    is_polynomial: whether the best of those values is to be one as well, as an integrator that is exact in time needs.
    """

    def __init__(self, model: Model, grid: Grid, states: Array, *, is_polynomial: bool) -> None:
        self.claim = claim = grid.claim
        self.states = states
        self.velocity = grid.velocity
        self.numeraire = grid.numeraire(states)
        self.is_polynomial = is_polynomial
        forwards = grid.forwards
        if forwards is None or forwards.model is not model:
            # The other factors are frozen at today's values, since they would not stay at an extreme of the domain.
            forwards = claim.forwards(model, np.where(claim.payoff.depends_on, states, grid.state))
        self.forwards = forwards

        fastest = np.abs(forwards.rates).max(initial=0) + np.abs(grid.velocity).max()
        exercise = claim.exercise
        stops = sorted({*forwards.stops, *exercise.times})
        times = stops[:1]
        for start, end in itertools.pairwise(stops):  # halved until their length times that yearly rate is under 1
            count = 2 ** math.ceil(math.log2(min(max(fastest * (end - start), 1), _MOST_PIECES)))
            times += [start + (end - start) * k / count for k in range(1, count)] + [end]
        # For each piece: its start and end, its curves, the dividends at its end, and whether a right is before them.
        self.pieces = np.array(
            [
                (
                    start,
                    end,
                    bisect.bisect_right(forwards.times, start) - 1,
                    *forwards.drop_at(end),
                    exercise.allows(end),
                )
                for start, end in itertools.pairwise(times)
            ]
        )
        self.ends = claim.maturity - np.array(times[::-1])
        self.choices = 1 + min(len(exercise.dates), _RIGHTS_AHEAD)
        if exercise.has_obstacle_before(claim.maturity):
            self.choices = 2 + 2 * min(len(stops) - 2, _RIGHTS_AHEAD)
        self.first, self.table = 0, self._tabulated(0, 1)

    def constant(self) -> Array | None:
        """Return the values (m,) if they never change, as where each far node is either exercised or worthless."""
        if len(self.pieces) > 1:
            return None
        best = self.table[0].max(axis=0)
        return best[0] if (best == best[0]).all() else None

    def over(self, times: Array) -> Array:
        values, first, last = _best(self.table, self.first, self.ends, times)
        if len(values) == len(times):
            return values
        self.first, self.table = first, self._tabulated(first, last + 1)
        return self.over(times)

    def _tabulated(self, first: int, stop: int) -> Array:
        """Return the values (pieces, choices, samples, m) in these pieces, counted from maturity, and in some more."""
        convenient = _VALUES_AT_ONCE // (self.choices * len(_SAMPLES) * max(len(self.states), 1))
        stop = min(max(stop, first + convenient), len(self.pieces))
        forwards, claim = self.forwards, self.claim
        states, discounts = _outcomes(
            self.states,
            self.velocity,
            self.pieces,
            forwards.growths,
            forwards.rates,
            forwards.is_logarithmic,
            claim.exercise.obstacle_from,
            self.choices,
            first,
            stop,
        )
        table = discounts * claim.at_maturity(states.reshape(-1, len(self.velocity))).reshape(discounts.shape)
        table /= self.numeraire
        return table.max(axis=1, keepdims=True) if self.is_polynomial and self.choices > 1 else table


@compiled
def _outcomes(
    carried: Array,
    velocity: Array,
    pieces: Array,
    growths: Array,
    rates: Array,
    is_logarithmic: bool,
    american_from: float,
    choices: int,
    first: int,
    stop: int,
) -> tuple[Array, Array]:
    """Return the states (pieces, choices, samples, m, factors) at which each choice exercises, and their discounts.

    The first choice waits until maturity. An American's second exercises at once, and the rest before and after each
    of the next stops. A Bermudan's exercise at the next dates. One that does not exist repeats the first.
    """
    count, size = carried.shape
    states = np.zeros((stop - first, choices, len(_SAMPLES), count, size))
    discounts = np.zeros((stop - first, choices, len(_SAMPLES), count))
    moves, interest = np.empty((len(pieces), size)), np.empty(len(pieces))
    now, discount = np.empty((len(_SAMPLES), size)), np.empty(len(_SAMPLES))
    for node in range(count):
        frozen = node % rates.shape[1]  # where the coefficients were taken, which may not matter
        for piece in range(len(pieces)):
            length, curve = pieces[piece, 1] - pieces[piece, 0], int(pieces[piece, 2])
            interest[piece] = math.exp(-rates[curve, frozen] * length)
            for factor in range(size):
                move = growths[curve, frozen, factor] * length
                moves[piece, factor] = math.exp(move) if is_logarithmic else move

        for row in range(stop - first):
            own = len(pieces) - 1 - first - row
            curve = int(pieces[own, 2])
            is_american = pieces[own, 0] >= american_from
            for k in range(len(_SAMPLES)):
                ahead = _SAMPLES[k] * (pieces[own, 1] - pieces[own, 0])
                discount[k] = math.exp(-rates[curve, frozen] * ahead)
                for factor in range(size):
                    state = carried[node, factor] * math.exp(
                        -velocity[factor] * (pieces[-1, 1] - pieces[own, 1] + ahead)
                    )
                    move = growths[curve, frozen, factor] * ahead
                    now[k, factor] = state * math.exp(move) if is_logarithmic else state + move
                    if is_american:
                        states[row, 1, k, node, factor] = state
                        discounts[row, 1, k, node] = 1.0

            choice = 1 + is_american
            for piece in range(own, len(pieces) - 1):
                for is_after in (False, True):
                    if is_after and (pieces[piece, 3] != 1 or pieces[piece, 4] != 0):
                        for k in range(len(_SAMPLES)):
                            now[k, 0] = max(now[k, 0] * pieces[piece, 3] - pieces[piece, 4], 0.0)
                    if choice < choices and pieces[piece, 5] and (pieces[piece, 1] >= american_from or not is_after):
                        _record(states[row, choice], discounts[row, choice], node, now, discount)
                        choice += 1
                for k in range(len(_SAMPLES)):
                    discount[k] *= interest[piece + 1]
                    for factor in range(size):
                        move = moves[piece + 1, factor]
                        now[k, factor] = now[k, factor] * move if is_logarithmic else now[k, factor] + move
            _record(states[row, 0], discounts[row, 0], node, now, discount)
            for unused in range(choice, choices):
                _record(states[row, unused], discounts[row, unused], node, now, discount)
    return states, discounts


@compiled
def _record(states: Array, discounts: Array, node: int, now: Array, discount: Array) -> None:
    for k in range(len(now)):
        discounts[k, node] = discount[k]
        for factor in range(now.shape[1]):
            states[k, node, factor] = now[k, factor]


@compiled
def _best(table: Array, first: int, ends: Array, times: Array) -> tuple[Array, int, int]:
    """Return the best choice's values (k, m) at increasing times, and the first and the last piece that those need.

    The values are empty if the table lacks one of those pieces.
    """
    pieces = np.empty(len(times), np.int64)
    for k in range(len(times)):
        pieces[k] = min(max(np.searchsorted(ends, times[k]), 1), len(ends) - 1) - 1
    is_covered = first <= pieces[0] and pieces[-1] < first + len(table)
    values = np.full((len(times) if is_covered else 0, table.shape[3]), -np.inf)
    lagrange = np.empty(len(_SAMPLES))
    for k in range(len(values)):
        piece = pieces[k]
        share = (times[k] - ends[piece]) / max(ends[piece + 1] - ends[piece], 1e-300)
        for j in range(len(_SAMPLES)):
            lagrange[j] = 1.0
            for i in range(len(_SAMPLES)):
                if i != j:
                    lagrange[j] *= (share - _SAMPLES[i]) / (_SAMPLES[j] - _SAMPLES[i])
        for samples in table[piece - first]:
            for node in range(table.shape[3]):
                value = samples[0, node]  # so that a constant comes out exactly
                for j in range(1, len(_SAMPLES)):
                    value += lagrange[j] * (samples[j, node] - samples[0, node])
                values[k, node] = max(values[k, node], value)
    return values, pieces[0], pieces[-1]
