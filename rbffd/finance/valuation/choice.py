"""Which valuation an option gets."""

from dataclasses import replace
from functools import partial

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.exercise import EUROPEAN
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import Model
from rbffd.finance.valuation.asian import Asian
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.direct import Direct
from rbffd.finance.valuation.knock_in import KnockInByParity, KnockInWithExercise
from rbffd.finance.valuation.zero_volatility import ZeroVolatilityLimit
from rbffd.method import Method

# Acceptance: a time value is neglected only if it is under both of these, and then it counts towards the error.
_NEGLIGIBLE_TIME_VALUE = 1e-5  # of the claim's magnitude; empirical, and where solves begin to be costly
_NEGLIGIBLE_SHARE = 0.5  # of the tolerance
_REACH = 3  # derived: of the bound on the time value, which is two deviations


def valuation_of(
    model: Model, option: Option, states: Array, tolerance: float, method: Method, *, keeps_rights: bool = False
) -> Valuation:
    """keeps_rights: solve even with a right of exercise that never pays, as it might once the rate is moved."""
    if option.on.startswith("average"):
        return Asian(model, option, states, tolerance, partial(valuation_of, method=method))

    claim = Claim.of(option, model).surveyed(model, states)
    knocks_in = option.barrier is not None and option.barrier.knock == "in"
    if knocks_in and not claim.has_barrier:  # all its dates are past
        claim, knocks_in = replace(claim, exercise=EUROPEAN, units=0.0, cash=claim.corridor.rebate), False
    if claim.maturity == 0:
        return ZeroVolatilityLimit(claim, states, tolerance, knocks_in)
    if not keeps_rights:
        claim = without_idle_rights(model, claim, states)

    valuation: Valuation
    if not knocks_in:
        valuation = Direct(model, claim, states, tolerance, method)
    elif claim.exercise.is_early:
        valuation = KnockInWithExercise(model, claim, states, tolerance, method)
    else:
        valuation = KnockInByParity(model, claim, states, tolerance, method)

    time_value = max((solver.grid.time_value for solver in valuation.solvers), default=0.0)
    if time_value >= _NEGLIGIBLE_TIME_VALUE:
        return valuation
    neglected = time_value * claim.magnitude(states)
    if time_value == 0 or (neglected < _NEGLIGIBLE_SHARE * tolerance and not method.nodes):
        return ZeroVolatilityLimit(claim, states, tolerance, knocks_in, neglected, reach=_REACH * time_value)
    return valuation


def without_idle_rights(model: Model, claim: Claim, states: Array) -> Claim:
    """Spare the free boundary where waiting never loses, as for a call on an asset without a yield."""
    if not claim.exercise.has_free_boundary or claim.has_barrier:
        return claim
    # The halves and doubles show whether growth and interest depend on the state.
    forwards = claim.forwards(model, np.concatenate([states, 0.5 * states, 2 * states]))
    growths, rates = forwards.growths[:, 0], forwards.rates[:, 0]
    if not (claim.payoff.waiting_never_loses(growths.tolist(), rates.tolist()) and forwards.is_exact):
        return claim
    return replace(claim, exercise=claim.exercise.if_waiting_never_loses([time for time, _ in forwards.dividends]))
