"""The exercise boundary of an American option over time."""

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError
from rbffd.finance.model import Model, asset_count
from rbffd.finance.surface import Solved
from rbffd.finance.valuation import Valuation
from rbffd.solution import Solution
from rbffd.timing import Stopwatch


def exercise_boundary(model: Model, valuation: Valuation, level: float, state: Array) -> tuple[Array, Array]:
    """Calendar times (k,) and the spots (k,) at which exercise begins, with the other factors as in `state`."""
    if valuation.option.exercise != "american" or asset_count(model) > 1:
        raise InputError("exercise_boundary needs an American option on one asset")
    if not valuation.legs or not valuation.claim.american:
        return np.array([0.0, valuation.option.maturity]), np.full(2, np.nan)
    history: list[Solution] = []
    equation = valuation.legs[0].solve(model, level, Stopwatch(), callback=history.append).equation
    nodes, payoff, chart = equation.mesh.nodes, equation.claim.payoff, equation.frame.chart
    first = np.unique(nodes.points[:, 0])
    if nodes.axes is None and nodes.dimension > 1:
        first = np.arange(first[0], first[-1], np.min(equation.mesh.spacing))
    line = chart.states(np.column_stack([first, np.tile(chart.coordinates(state[None])[0, 1:], (len(first), 1))]))
    line = line[np.argsort(payoff.intrinsic(line))][1:-1]
    intrinsic = payoff.intrinsic(line)
    spots = [_edge(line[:, 0], Solved(equation, each).values(line) - intrinsic, intrinsic) for each in history]
    return valuation.option.maturity - np.array([each.time for each in history[::-1]]), np.array(spots[::-1])


def _edge(spots: Array, time_value: Array, intrinsic: Array) -> float:
    """The time value vanishes like a square, so extrapolate its root, from nodes clear of the boundary's noise."""
    exercised = (time_value <= 1e-12 * np.abs(intrinsic)) & (intrinsic > 0)
    first = int(np.argmax(exercised))
    if not exercised.any():
        return np.nan
    if first < 8 or intrinsic[first - 7] < 0:  # too close to the strike, whose kink has not yet spread
        return float(spots[max(first - 1, 0) : first + 1].mean())
    clear = slice(first - 7, first - 2)
    edge = np.polynomial.Polynomial.fit(np.sqrt(time_value[clear]), spots[clear], 2)(0)
    return float(np.clip(edge, *sorted((spots[first - 2], spots[min(first + 1, len(spots) - 1)]))))
