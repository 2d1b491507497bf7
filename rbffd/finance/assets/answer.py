"""From a request on several lognormal assets to its readings, with one solve for each point."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nodegen.arrays import Array
from rbffd._support.work import metered
from rbffd.finance.assets.greeks import Quantities
from rbffd.finance.assets.lattice_notes import NoteOnLattice
from rbffd.finance.assets.options import OptionAtPoint
from rbffd.finance.assets.point import AtPoint
from rbffd.finance.assets.wave_notes import NoteOnWaves
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import StrikePayoff
from rbffd.finance.models.base import MAX_FACTORS
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.request import Request
from rbffd.finance.results.readings import Readings
from rbffd.finance.valuation.choice import without_idle_rights
from rbffd.method import DEFAULT_METHOD

# Speed, measured. By the assets, and whether it is a basket: from so many points on, one grid for all is quicker.
_MOST_POINTS = {(2, True): 3, (2, False): 10, (3, True): 50, (3, False): 150}
# Speed. Waves must resolve what each asset moves apart from the others; where that is little, a lattice may be quicker.
_LEAST_OWN_SHARE, _LEAST_DEVIATION = 0.5, 1e-3
_LATTICE_REFINEMENT = 10  # it converges more slowly, and does about so many times its first work
_BUDGET = 4e10  # units of work for a request: under a minute
_FIRST_TRY = 0.25  # the share of that where another way is left


def has_principal_axes(request: Request) -> bool:
    """Whether an option is solved on those: where nothing else can, or where that is quicker."""
    model, option = request.model, request.option
    if type(model) is not MultiBlackScholes or not isinstance(option, Option) or option.maturity == 0:
        return False
    assets = len(model.factors)
    if not has_other_ways(request):
        return True
    if assets == 1 or not isinstance(option.payoff, str) or request.method != DEFAULT_METHOD:
        return False
    if assets == 2 and (option.exercise == "american" or min(option.weights or [0]) > 0):
        return False
    return len(request.states) <= _MOST_POINTS[assets, option.on == "basket"]


def has_other_ways(request: Request) -> bool:
    """Whether one grid for all points could solve it too."""
    return len(request.model.factors) <= MAX_FACTORS


def option_readings(request: Request, claim: Claim) -> Readings:
    if not request.moves_the_drift:
        claim = without_idle_rights(request.model, claim, request.states)
    assert isinstance(claim.payoff, StrikePayoff)
    budget = _BUDGET * (_FIRST_TRY if has_other_ways(request) else 1)
    return _readings(request, partial(OptionAtPoint, request, claim.payoff, claim.exercise), budget)


def worst_of_readings(request: Request, note: Observations, size: float) -> Readings:
    def quicker(spots: Array) -> AtPoint:
        waves = NoteOnWaves(request, note, size, spots)
        if waves.own_shares.min() > _LEAST_OWN_SHARE and waves.deviations[1].min() > _LEAST_DEVIATION:
            return waves
        lattice = NoteOnLattice(request, note, size, spots)
        return waves if waves.first_work() < _LATTICE_REFINEMENT * lattice.first_work() else lattice

    return _readings(request, quicker, _BUDGET)


def _readings(request: Request, at_point: Callable[[Array], AtPoint], budget: float) -> Readings:
    quantities = Quantities(request)
    tolerances = quantities.filled({"value": request.tolerance, **request.greek_tolerances}, math.inf)
    rows = []
    with metered(budget * (1 + 1e-9)):
        for done, spots in enumerate(request.states):
            solver = at_point(spots)
            rows.append(solver.solve(quantities, tolerances, budget / (len(request.states) - done)))
            budget -= solver.spent
    values, errors, sizes = map(np.array, zip(*rows, strict=True))
    return Readings(quantities.by_name(values), quantities.by_name(errors), *sizes.max(axis=0).tolist())
