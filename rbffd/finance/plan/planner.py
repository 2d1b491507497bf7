"""Writes lowered contracts into the tables of one plan."""

import math

import numpy as np

from rbffd.finance.models.base import Model
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.records import Contract, Equation, Focus, Interval, Piece, Plan, dtype_of

_NO_ZONES = np.empty((0, 0))


def plan_of(lowered: list[Lowered]) -> tuple[Plan, dict[int, Model]]:
    """Return the plan, and by its number the model of each equation whose coefficients must be sampled."""
    contracts: list[Contract] = []
    equations: list[Equation] = []
    intervals: list[Interval] = []
    pieces: list[Piece] = []
    zones: list[list[float]] = []
    foci: list[Focus] = []
    pins: list[float] = []
    points: list[float] = []
    models = {}
    for each in lowered:
        first = len(equations)
        for model, line, own_intervals, quantity, weight, check, state, reads in each.terms:
            claim, has_obstacle = line.claim, own_intervals[0].has_obstacle
            if math.isnan(own_intervals[0].variance):
                models[len(equations)] = model
            equations.append(
                Equation(
                    quantity, weight, check, reads,
                    len(intervals), len(intervals) + len(own_intervals),
                    len(pieces), len(pieces) + len(line.pieces),
                    len(foci), len(foci) + len(line.foci),
                    len(pins), len(pins) + len(line.pins),
                    model.factors[0].range == "positive",
                    claim.units, claim.cash, claim.corridor.rebate, claim.payoff.least, claim.payoff.has_jump,
                    claim.has_barrier, claim.exercise.allows(0.0),
                    has_obstacle, has_obstacle and line.pieces[-1].c1 > 0, each.slack,
                    state, len(line.zones), len(zones),
                )
            )  # fmt: skip
            intervals += own_intervals
            pieces += line.pieces
            zones += line.zones[state]
            foci += line.foci
            pins += line.pins
        contracts.append(Contract(first, len(equations), len(points), len(points) + len(each.spots), *each.refinement))
        points += each.spots

    width = max([len(each.units) for each in lowered])
    plan = Plan(
        np.fromiter(contracts, dtype_of(Contract), len(contracts)),
        np.fromiter(equations, dtype_of(Equation), len(equations)),
        np.fromiter(intervals, dtype_of(Interval), len(intervals)),
        np.fromiter(pieces, dtype_of(Piece), len(pieces)),
        np.array(zones) if zones else _NO_ZONES,
        np.fromiter(foci, dtype_of(Focus), len(foci)),
        np.array(pins),
        np.array(points),
        np.array([each.tolerances + [math.inf] * (width - len(each.tolerances)) for each in lowered]),
        np.array([each.units + [1.0] * (width - len(each.units)) for each in lowered]),
    )
    return plan, models
