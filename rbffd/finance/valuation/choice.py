"""Chooses the valuation of an option in the general pipeline."""

from functools import partial

from nodegen.arrays import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import Model
from rbffd.finance.plan.timeline import without_idle_rights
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
    """Return the valuation that suits an option.

    keeps_rights: whether to keep a right of exercise that never pays, since it might once the rate is moved.
    """
    if option.on.startswith("average"):
        return Asian(model, option, states, tolerance, partial(valuation_of, method=method))

    claim = Claim.of(option, model).surveyed(model, states)
    if claim.knocks_in and not claim.has_barrier:  # all its dates are past
        claim = claim.only_rebate()
    if claim.maturity == 0:
        return ZeroVolatilityLimit(claim, states, tolerance)
    if not keeps_rights:
        claim = without_idle_rights(model, claim, states)

    valuation: Valuation
    if not claim.knocks_in:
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
        return ZeroVolatilityLimit(claim, states, tolerance, neglected, reach=_REACH * time_value)
    return valuation
