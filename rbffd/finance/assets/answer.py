"""From a request on several lognormal assets to its readings, with one solve for each point."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd._support.work import metered
from rbffd.finance.assets.greeks import Quantities
from rbffd.finance.assets.lattice_notes import NoteOnLattice
from rbffd.finance.assets.options import OptionAtPoint
from rbffd.finance.assets.point import AtPoint
from rbffd.finance.assets.wave_notes import NoteOnWaves
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.request import Request
from rbffd.finance.results.readings import Readings
from rbffd.finance.valuation.choice import without_idle_rights
from rbffd.method import DEFAULT_METHOD

MOST_ASSETS_ON_ONE_GRID = 3
# Speed. Waves must resolve what each asset moves apart from the others; where that is little, a lattice may be quicker.
_LEAST_OWN_SHARE, _LEAST_DEVIATION = 0.5, 1e-3
_LATTICE_REFINEMENT = 10  # it converges more slowly, and does about so many times its first work
_BUDGET = 4e10  # units of work for a request: under a minute


def has_principal_axes(request: Request) -> bool:
    """Whether an option is solved on those: where nothing else can, or where that is quicker."""
    model, option = request.model, request.option
    if type(model) is not MultiBlackScholes or not isinstance(option, Option) or option.maturity == 0:
        return False
    assets = len(model.factors)
    if assets > MOST_ASSETS_ON_ONE_GRID:
        return True
    return assets > 1 and isinstance(option.payoff, str) and request.method == DEFAULT_METHOD


def option_readings(request: Request, claim: Claim) -> Readings:
    if not request.shifts.keys() - {"vega", "correlation"}:  # a moved rate may wake an idle right
        claim = without_idle_rights(request.model, claim, request.states)
    return _readings(request, partial(OptionAtPoint, request, claim.payoff, claim.exercise))  # type: ignore[arg-type]


def worst_of_readings(request: Request, note: Observations, size: float) -> Readings:
    def quicker(spots: Array) -> AtPoint:
        waves = NoteOnWaves(request, note, size, spots)
        if waves.own_shares.min() > _LEAST_OWN_SHARE and waves.deviations[1].min() > _LEAST_DEVIATION:
            return waves
        lattice = NoteOnLattice(request, note, size, spots)
        return waves if waves.first_work() < _LATTICE_REFINEMENT * lattice.first_work() else lattice

    return _readings(request, quicker)


def _readings(request: Request, at_point: Callable[[Array], AtPoint]) -> Readings:
    quantities = Quantities(request)
    tolerances = quantities.filled({"value": request.tolerance, **request.greek_tolerances}, math.inf)
    rows, budget = [], _BUDGET
    with metered(_BUDGET * (1 + 1e-9)):
        for done, spots in enumerate(request.states):
            solver = at_point(spots)
            rows.append(solver.solve(quantities, tolerances, budget / (len(request.states) - done)))
            budget -= solver.spent
    values, errors, sizes = map(np.array, zip(*rows, strict=True))
    return Readings(quantities.by_name(values), quantities.by_name(errors), *sizes.max(axis=0).tolist())
