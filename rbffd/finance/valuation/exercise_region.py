"""Find the spots at which it pays to exercise, from a solution of the pipeline at one time."""

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.results.result import Intervals
from rbffd.finance.valuation.solved import Solved

# Empirical: the nodes, counted back from the first that is exercised, that lie clear of the boundary's noise.
_NEAREST_CLEAR = 3
_FURTHEST_CLEAR = 7
_RIPPLE = 6  # empirical: wide stencils ripple beside a boundary, so a gap of so many nodes in a region is closed
# Relative differences that are only rounding: between a value and the payoff, and between a node and a kink.
_ON_THE_PAYOFF = 1e-12
_ON_THE_SEAM = 1e-10


def exercised_intervals(
    solved: Solved, state: Array, span: tuple[float, float] = (-np.inf, np.inf), *, is_continuous: bool
) -> Intervals:
    """Return the intervals of the spot in which it pays to exercise, with the other factors as in `state`.

    An interval that reaches an end of the domain, or of the `span` of spots, is continued as far as the spot can go.
    is_continuous: whether exercise is allowed at all times, so that the solution lies on the obstacle where it pays.
        Otherwise the solution is the value of holding, which crosses the payoff.
    """
    claim = solved.claim
    line = _line(solved, state)
    corridor = claim.corridor_at(claim.maturity - solved.solution.time)
    if not is_continuous:
        corridor = _gate_before_exercise(solved) or corridor
    line = line[(span[0] <= line[:, 0]) & (line[:, 0] <= span[1]) & corridor.surrounds(line)]
    spots, intrinsic = line[:, 0], claim.payoff.intrinsic(line)
    time_value = solved.waiting_values(line) - intrinsic
    rounding = _ON_THE_PAYOFF * np.abs(intrinsic)
    is_exercised = (time_value <= (rounding if is_continuous else -rounding)) & (intrinsic > claim.payoff.least)
    edge = _touching if is_continuous else _crossing

    def on_seam(node: int, edge: float) -> float:
        """Return the payoff's kink at this node, which is then the exact edge, or else the estimated `edge`."""
        return next((seam for seam in seams if abs(seam - spots[node]) <= _ON_THE_SEAM * abs(seam)), edge)

    seams = claim.seams if is_continuous else []
    least = 0.0 if solved.equation.model.factors[0].range != "real" else -np.inf
    intervals = []
    for start, stop in _runs(is_exercised):
        lower, upper = max(corridor.lower, least), corridor.upper
        if start > 0:
            lower = edge(spots, time_value, intrinsic, start)
        if stop < len(spots):
            upper = edge(spots[::-1], time_value[::-1], intrinsic[::-1], len(spots) - stop)
        intervals.append((on_seam(start, lower), on_seam(stop - 1, upper)))
    return intervals


def _gate_before_exercise(solved: Solved) -> Corridor | None:
    """Return the barriers of a barrier date at this time, unless a dividend lets the holder act first."""
    claim, time_left = solved.claim, solved.solution.time
    dividend_times = {each.time for each in solved.equation.model.dividends}
    gates = (each for each in claim.schedule.gates if each[0] not in dividend_times)
    return next((gate for time, gate in gates if claim.maturity - time == time_left), None)


def _runs(is_exercised: Array) -> list[list[int]]:
    """Return the start and the stop of each run of exercised nodes."""
    padded = np.concatenate([[False], is_exercised, [False]])
    runs: list[list[int]] = []
    for start, stop in np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).tolist():
        if runs and start - runs[-1][1] <= _RIPPLE:
            runs[-1][1] = stop
        else:
            runs.append([start, stop])
    return runs


def _line(solved: Solved, state: Array) -> Array:
    """Return states (k, factors) along the first axis through `state`, spaced like the interior nodes."""
    mesh, coordinate_map = solved.equation.mesh, solved.grid.coordinate_map
    along_first = np.unique(mesh.nodes.points[mesh.nodes.interior, 0])
    if mesh.nodes.axes is None and mesh.nodes.dimension > 1:
        along_first = np.arange(along_first[0], along_first[-1], np.min(mesh.spacing))
    others = np.tile(coordinate_map.coordinates(state[None])[0, 1:], (len(along_first), 1))
    line = coordinate_map.states(np.column_stack([along_first, others])) / solved.carry
    return line[np.argsort(line[:, 0])]


def _crossing(spots: Array, time_value: Array, intrinsic: Array, first: int) -> float:
    """Return the edge before the `first` exercised node, where the value of holding crosses the payoff."""
    return float(np.interp(0, time_value[[first, first - 1]], spots[[first, first - 1]]))


def _touching(spots: Array, time_value: Array, intrinsic: Array, first: int) -> float:
    """Return the edge before the `first` exercised node, where the time value vanishes like a square.

    The spot is extrapolated as a parabola in the square root of the time value.
    """
    clear = slice(first - _FURTHEST_CLEAR, first - _NEAREST_CLEAR + 1)
    if first <= _FURTHEST_CLEAR or min(intrinsic[clear].min(), time_value[clear].min()) <= 0:
        return float(spots[first - 1 : first + 1].mean())  # a kink has not yet spread, or another edge is near
    roots = np.sqrt(time_value[clear])
    edge = np.linalg.lstsq(np.vander(roots / roots.max(), 3), spots[clear], rcond=None)[0][-1]
    bracket = spots[first - _NEAREST_CLEAR + 1], spots[min(first + 1, len(spots) - 1)]
    return float(np.clip(edge, min(bracket), max(bracket)))
