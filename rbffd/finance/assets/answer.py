"""From a request on several lognormal assets to its readings, with one solve for each point."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd._support.progress import progress
from rbffd.finance.assets.fourier_notes import NoteOnFourierModes
from rbffd.finance.assets.lattice_notes import NoteOnLattice
from rbffd.finance.assets.lattice_options import OptionOnLattice
from rbffd.finance.assets.point import PointSolver, Quantities
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import StrikePayoff
from rbffd.finance.models.base import MAX_FACTORS
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.plan.timeline import without_idle_rights
from rbffd.finance.request import Request
from rbffd.finance.results.readings import Readings
from rbffd.method import DEFAULT_METHOD

# Speed, measured. By the assets, and whether it is a basket: beyond so many points, one grid for all is quicker.
_MOST_POINTS = {(2, True): 3, (2, False): 10, (3, True): 50, (3, False): 150}
# Speed. Fourier modes must resolve each asset's moves given the others. A lattice may be quicker if those are under
# this share of its deviation, or if the deviation at the first date is under the second number.
_LEAST_CONDITIONAL_SHARE, _LEAST_FIRST_DEVIATION = 0.5, 1e-3
_BUDGET = 4e10  # units of work for a request: under a minute
_FIRST_TRY = 0.25  # the share of the budget that is used if one grid for all points can be tried afterwards


def has_principal_axes(request: Request) -> bool:
    """Tell whether an option is to be solved on principal axes: if nothing else can solve it, or as quickly."""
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
    """Tell whether one grid for all points could solve the request too."""
    return len(request.model.factors) <= MAX_FACTORS


def option_readings(request: Request, claim: Claim) -> Readings:
    if not request.moves_the_drift:
        claim = without_idle_rights(request.model, claim, request.states)
    payoff, quantities = claim.payoff, Quantities(request)
    assert isinstance(payoff, StrikePayoff)
    budget = _BUDGET * (_FIRST_TRY if has_other_ways(request) else 1)
    return _readings(quantities, lambda spots: OptionOnLattice(quantities, payoff, claim.exercise, spots), budget)


def worst_of_readings(request: Request, note: Observations, size: float) -> Readings:
    quantities = Quantities(request)

    def quicker_solver(spots: Array) -> PointSolver:
        fourier = NoteOnFourierModes(quantities, note, size, spots)
        is_regular = fourier.conditional_shares.min() > _LEAST_CONDITIONAL_SHARE
        if is_regular and fourier.deviations[1].min() > _LEAST_FIRST_DEVIATION:
            return fourier
        lattice = NoteOnLattice(quantities, note, size, spots)
        return min(fourier, lattice, key=lambda each: each.first_work(each.usual_level))

    return _readings(quantities, quicker_solver, _BUDGET)


def _readings(quantities: Quantities, solver_at: Callable[[Array], PointSolver], budget: float) -> Readings:
    """Solve each point in turn, with an equal share of the budget that is left."""
    points, results = quantities.request.states, []
    with progress(len(points), " points") as advance:
        for done, spots in enumerate(points):
            results.append(solver_at(spots).solve(budget / (len(points) - done)))
            budget -= results[-1].work
            advance(1)
    values, errors, sizes, _ = map(np.array, zip(*results, strict=True))
    return Readings(quantities.by_name(values), quantities.by_name(errors), *sizes.max(axis=0).tolist())
