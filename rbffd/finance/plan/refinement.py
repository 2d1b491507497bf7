"""How a contract is refined: the orders that are trusted, the first level, and the budget."""

import math

from rbffd.accuracy.estimate import CRUDE, ERRATIC, ROUGH, Convergence
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.models.base import Model, has_jumps, has_positive_spots
from rbffd.finance.plan.line import Line
from rbffd.finance.plan.records import ROUNDING
from rbffd.finance.plan.second_factor import SecondFactor
from rbffd.finance.plan.singularities import has_clipped_jump
from rbffd.method import Method

SMOOTH = Convergence(levels_needed=3, trusted_order=2, highest_order=4, usual_order=4, least_ratio=1.5, first_level=1)
SMOOTH_ON_A_PLANE = SMOOTH._replace(trusted_order=1.5, highest_order=3.5)  # whose three errors can cancel

# Acceptance.
_RESERVE = 0.03  # of the tolerance, for the ends of the domain, the fit of a payoff and the obstacle's slack
_PROBE = 0.3  # deviations
# The rest are by the number of factors. Levels coarser than these agree by chance.
_LEAST_LEVEL = {1: 2.7, 2: 3.2}
# Each budget is a few seconds' work: the nodes of one line, and those times the steps.
_MOST_LEVEL = {1: math.inf, 2: 70.0}  # since the lines of a plane multiply, however short they are
_MOST_NODES = {1: 20_000, 2: 700}
_USUAL_MAX_NODES = {1: 20_000, 2: 80_000}  # those of all lines, which `max_nodes` replaces
_MOST_WORK = {1: 40_000_000, 2: 600_000}
# Speed, measured: by the usual order too, the error at level 1, in the claim's magnitude times its deviation.
_FIRST_ERROR: dict[tuple[int, float], float] = {(1, 4): 0.02, (1, 2): 0.003, (2, 4): 0.03, (2, 2): 0.003}
_HIGHEST_FIRST_LEVEL = 40.0
# Speed, measured: the matrix of jumps is dense, so beyond these the pipeline's Fourier transforms are quicker.
_HIGHEST_FIRST_LEVEL_WITH_JUMPS = 5.0
_MOST_WORK_WITH_JUMPS = {1: 150_000, 2: 60_000}


def refinement_of(
    model: Model,
    line: Line,
    second: SecondFactor | None,
    today: Corridor,
    method: Method,
    relative_tolerance: float,
    magnitude: float,
    insists: bool,
) -> tuple[float, ...] | None:
    """Return the fields of a `Contract`, from `lower` on. Return None if the pipeline would be quicker, unless one
    `insists`.
    """
    factors = len(model.factors)
    _, trusted, highest, usual, ratio, _ = _convergence(model, line, second)
    time_value = min(line.deviation if has_positive_spots(model) else line.deviation / magnitude, 1)
    level = (_FIRST_ERROR[factors, usual] * time_value / relative_tolerance) ** (1 / usual) / ratio
    level = max(min(level, _HIGHEST_FIRST_LEVEL), _LEAST_LEVEL[factors], line.peclet)
    finer = (method.max_nodes / _USUAL_MAX_NODES[factors]) ** (1 / factors) if method.max_nodes else 1.0
    nodes, work = round(_MOST_NODES[factors] * finer), _MOST_WORK[factors] * max(finer, 1) ** factors
    if has_jumps(model) and not insists:
        if level > _HIGHEST_FIRST_LEVEL_WITH_JUMPS:
            return None
        work = _MOST_WORK_WITH_JUMPS[factors]
    reserve = max(_RESERVE * relative_tolerance, ROUNDING) * magnitude
    return (
        today.lower,
        today.upper,
        _PROBE * line.first_deviation,
        trusted,
        highest,
        usual,
        level,
        _MOST_LEVEL[factors] * finer,
        nodes,
        work,
        reserve,
    )


def _convergence(model: Model, line: Line, second: SecondFactor | None) -> Convergence:
    """Return how errors fall with the level, which the roughest feature of the claim or the model decides."""
    if line.claim.has_barrier and has_clipped_jump(line.intervals):
        return CRUDE
    if not model.smooth or line.has_close_events or (second and second.lingers_at_zero):
        return ROUGH
    if line.intervals[0].has_obstacle or line.claim.schedule.periods or model.factors[0].range == "nonnegative":
        return ERRATIC
    return SMOOTH if len(model.factors) == 1 else SMOOTH_ON_A_PLANE
