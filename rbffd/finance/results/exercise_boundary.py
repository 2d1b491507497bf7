"""The exercise boundary of an American option over time."""

from collections.abc import Sequence

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.results.solved import Solved

# Empirical: the nodes, counted back from the first that is exercised, that lie clear of the boundary's noise.
_NEAREST_CLEAR = 3
_FURTHEST_CLEAR = 7
_ON_THE_PAYOFF = 1e-12


def exercise_boundary(history: Sequence[Solved], state: Array) -> tuple[Array, Array]:
    """Calendar times (k,) and the spots (k,) at which exercise begins, with the other factors as in `state`.

    history: the solution after each step, from maturity back to today.
    """
    claim = history[0].claim
    line = _line_into_the_money(history[0], state)
    intrinsic = claim.payoff.intrinsic(line)
    times = [claim.maturity - each.solution.time for each in reversed(history)]
    spots = [_edge(line[:, 0], each.values(line) - intrinsic, intrinsic) for each in reversed(history)]
    return np.array(times), np.array(spots)


def _line_into_the_money(solved: Solved, state: Array) -> Array:
    """States (k, factors) along the first axis through `state`, as closely as the nodes lie, without the ends."""
    mesh, coordinate_map = solved.equation.mesh, solved.grid.coordinate_map
    along_first = np.unique(mesh.nodes.points[:, 0])
    if mesh.nodes.axes is None and mesh.nodes.dimension > 1:
        along_first = np.arange(along_first[0], along_first[-1], np.min(mesh.spacing))
    others = np.tile(coordinate_map.coordinates(state[None])[0, 1:], (len(along_first), 1))
    line = coordinate_map.states(np.column_stack([along_first, others]))
    return line[np.argsort(solved.claim.payoff.intrinsic(line))][1:-1]


def _edge(spots: Array, time_value: Array, intrinsic: Array) -> float:
    """The time value vanishes like a square, so extrapolate the spot as a parabola in its root."""
    is_exercised = (time_value <= _ON_THE_PAYOFF * np.abs(intrinsic)) & (intrinsic > 0)
    if not is_exercised.any():
        return np.nan
    first = int(np.argmax(is_exercised))
    if first <= _FURTHEST_CLEAR or intrinsic[first - _FURTHEST_CLEAR] < 0:  # the strike's kink has not yet spread
        return float(spots[max(first - 1, 0) : first + 1].mean())
    clear = slice(first - _FURTHEST_CLEAR, first - _NEAREST_CLEAR + 1)
    edge = np.polynomial.Polynomial.fit(np.sqrt(time_value[clear]), spots[clear], 2)(0)
    bracket = spots[first - _NEAREST_CLEAR + 1], spots[min(first + 1, len(spots) - 1)]
    return float(np.clip(edge, min(bracket), max(bracket)))
