"""The tables of a plan. Times are calendar times in years, and amounts are in the price's units.

A contract is a weighted sum of equations. Each equation is

    -∂V/∂t = diffusion ∂²V/∂S² + drift ∂V/∂S - rate V

on a list of intervals, with an event at the end of each. A field `first_x` and a field `stop_x` give the rows of the
table x that belong to a record.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array

# The first of the quantities that are read at each point. Sensitivities follow them.
VALUE, DELTA, GAMMA, THETA = range(4)
SLOPE, CROSS, CURVATURE = range(4, 7)  # on a plane: the derivative by the second factor, and its own two
GREEKS, GREEKS_ON_A_PLANE = 4, 7
# The columns of a zone. From the spot START to that of the next zone, a state of a note is worth CASH + UNITS S, plus
# the WEIGHTS times the values of all its states just after. BRANCH is the same in neighbours that agree in all those.
START, CASH, UNITS, BRANCH, WEIGHTS = range(5)
# Acceptance, empirical: the least error, relative to a claim's magnitude, that an estimate ever reports.
ROUNDING = 2e-13


class Interval(NamedTuple):
    """A stretch of time without events. An equation lists them from maturity back to today.

    variance, growth, rate: the diffusion is variance S² / 2 and the drift is growth S, unless they are sampled.
    lower, upper: barriers that are watched throughout.
    has_obstacle: whether the holder may exercise throughout.
    steps: their number at level 1. is_graded: whether they grow from its end as squares do, and not evenly.
    slows: whether they also shrink towards its start.
    kept, cash: at the end, a dividend takes the spot to kept S - cash.
    gate_lower, gate_upper: barriers that are watched at the end alone.
    may_exercise: at the end.
    first_zone, stop_zone: among the zones of its equation, those of a note's observation at the end, after a dividend.
    """

    start: float
    end: float
    variance: float
    growth: float
    rate: float
    lower: float
    upper: float
    has_obstacle: bool
    steps: float
    is_graded: bool
    slows: bool
    kept: float
    cash: float
    gate_lower: float
    gate_upper: float
    may_exercise: bool
    first_zone: int = 0
    stop_zone: int = 0


class Piece(NamedTuple):
    """One piece of a payoff: Σ c_k (S - origin)^k, from the spot `start` to the start of the next piece.

    branch: it is the same in neighbours that join smoothly.
    """

    start: float
    origin: float
    c0: float
    c1: float
    c2: float
    c3: float
    branch: int


class Focus(NamedTuple):
    """A stretch of the coordinate, from `lower` to `upper`, in which nodes are `width` / level apart. They spread
    beyond it.
    """

    lower: float
    upper: float
    width: float


class Equation(NamedTuple):
    """One pricing equation, and how its solution counts towards its contract.

    quantity, weight: its value times the weight adds to this quantity of its contract; as do its Greeks, with VALUE.
    check: the like weight in a sum whose size counts towards the error of that quantity.
    reads: VALUE; or DELTA, if that takes the place of its value.
    pins: the spots that must be nodes, in order. The first and the last end the domain.
    is_logarithmic: whether the coordinate in which the nodes are spaced is log S, or else S.
    units, cash: it pays so many payoffs and this amount at maturity. rebate: and this at a barrier.
    least: a payoff is taken early only if it is above this. has_jump: whether it has one.
    is_knocked, may_exercise_today: whether the barriers of its contract, and a right of exercise, hold today.
    has_obstacle: in any interval. exercises_high: whether that is met at high spots rather than low ones.
    slack: an amount that is too small to matter.
    state, states: it is this one of so many equations in a row, which the observations of a note couple.
    """

    quantity: int
    weight: float
    check: float
    reads: int
    first_interval: int
    stop_interval: int
    first_piece: int
    stop_piece: int
    first_focus: int
    stop_focus: int
    first_pin: int
    stop_pin: int
    is_logarithmic: bool
    units: float
    cash: float
    rebate: float
    least: float
    has_jump: bool
    is_knocked: bool
    may_exercise_today: bool
    has_obstacle: bool
    exercises_high: bool
    slack: float
    state: int
    states: int
    first_zone: int


class Contract(NamedTuple):
    """The equations and points that are refined together.

    lower, upper: today's barriers. probe: how far beside each point, in the coordinate, levels are compared too.
    trusted_order, highest_order, usual_order: how errors fall with the level; see `Convergence`.
    level: where refinement starts. most_level, most_nodes, most_work: where it ends; work is nodes times steps.
    reserve: the part of a value's error that no level changes, from the ends of the domain and from rounding.
    """

    first_equation: int
    stop_equation: int
    first_point: int
    stop_point: int
    lower: float
    upper: float
    probe: float
    trusted_order: float
    highest_order: float
    usual_order: float
    level: float
    most_level: float
    most_nodes: float
    most_work: float
    reserve: float


class Plan(NamedTuple):
    """The record arrays of the types above. `pins` and `points` are plain arrays of spots.

    zones: (k, WEIGHTS + states), as described at those names.
    tolerances: (contracts, quantities), infinite where there is none.
    units: (contracts, quantities), the change in what each is a derivative by over which the price changes entirely.
    """

    contracts: Array
    equations: Array
    intervals: Array
    pieces: Array
    zones: Array
    foci: Array
    pins: Array
    points: Array
    tolerances: Array
    units: Array


@cache
def dtype_of(kind: Any) -> Any:
    """Return the dtype of a record array whose fields are those of this kind of named tuple."""
    return np.dtype((np.record, np.dtype(list(kind.__annotations__.items()), align=True)))
