"""How finely a claim must be resolved, which depends above all on whether it has a free boundary."""

import math

from rbffd.finance.grid.truncation import Truncation
from rbffd.finance.models.scales import looks_smooth
from rbffd.space.base import Discretization

# All empirical. An error of C h^p meets a relative tolerance ε at a spacing of (ε / C)^(1 / p); these are C^(-1 / p).
_SIXTH_ORDER_SPACING = 1.25
_SECOND_ORDER_SPACING = 12
_FOURTH_ORDER_STEPS = 1.1  # the same for the number of steps

# Empirical limits on the first level's spacing, in stretched coordinates.
_WIDEST = 0.25
_WIDEST_ON_A_LINE = 0.18  # nodes on a line cost little
_WIDEST_IF_IT_LOOKS_SMOOTH = 0.1
_CLOSEST_FOR_ROUGH_COEFFICIENTS = 0.015
_WIDEST_AT_FREE_BOUNDARY = 0.12
_CLOSEST_AT_FREE_BOUNDARY = 0.004
_SLANT_GAIN = 2.0  # a free boundary that crosses the grid at a slant errs less, because its errors average out

_DIVIDEND_GAIN = 1.4  # and so does one that dividends interrupt
_CROSS_PACE = 0.85  # acceptance: with less, levels that differ by a node or two along those axes agree by chance
_CROSS_POWER = 0.5  # the first spacing along the other axes falls as this power of that along the first
_STEPS_WITH_MORE_FACTORS, _THEIR_ORDER = 0.31, 2.6  # a boundary that is fanned out crosses nodes at every step
# Acceptance: regions of exercise come and go, and with fewer the errors of steps cancel those of the nodes by chance.
_MORE_STEPS_FOR_TABLES = 2

_USUAL_LAST_LEVEL = 1.51

_LEAST_STEPS = 11
_STEPS_PER_DEVIATION_TRAVELLED = 4
MAX_DEVIATIONS_TRAVELLED = 100  # beyond this, refinement is left to find out what is needed


class Resolution:
    """For a solution that is smooth once its kinks have spread. The attributes are empirical.

    pace: the steps grow as this power of the level.
    cross_pace: the same for the intervals along each axis but the first.
    spot_weight, factor_weight: the weights of the clusters along the other spots, and along the other factors.
    probed_axes: along how many leading axes levels are compared beside each point; None for all.
    """

    pace = 1.0
    cross_pace = 1.0
    spot_weight = 0.42
    factor_weight = 0.6
    probed_axes: int | None = None

    def __init__(self, truncation: Truncation, discretization: Discretization) -> None:
        self.truncation = truncation
        self.discretization = discretization
        # An option's time value is about its magnitude times the deviation.
        self.over_time_value = truncation.relative_tolerance / min(truncation.axes[0].deviation, 1)

    def first_spacing(self) -> float:
        """The spacing at which the error should be near the tolerance."""
        truncation = self.truncation
        relative = truncation.relative_tolerance if truncation.claim.payoff.has_jump else self.over_time_value
        spacing = min(_SIXTH_ORDER_SPACING * relative ** (1 / 6), _WIDEST)
        if truncation.factors == 1:
            spacing = min(spacing, self._widest_on_a_line(relative))
        return spacing * self.discretization.spacing_factor

    def _widest_on_a_line(self, relative_tolerance: float) -> float:
        model, states = self.truncation.model, self.truncation.states
        if model.smooth:
            return _WIDEST_ON_A_LINE
        # A kink in a coefficient leaves second order.
        rough = max(_SECOND_ORDER_SPACING * math.sqrt(relative_tolerance), _CLOSEST_FOR_ROUGH_COEFFICIENTS)
        if rough < _WIDEST_IF_IT_LOOKS_SMOOTH and looks_smooth(model, states[0], self.truncation.claim.maturity):
            return _WIDEST_IF_IT_LOOKS_SMOOTH
        return rough

    def cross_fineness(self, level: float) -> float:
        """Along each axis but the first. If the usual levels are not enough, these may well be why."""
        usual = min(level, _USUAL_LAST_LEVEL)
        return usual**self.cross_pace * level / usual

    def steps(self, level: float) -> int:
        first = self.truncation.axes[0]
        for_accuracy = max(self._steps_for_accuracy(), _LEAST_STEPS)
        travelled = min(max(first.travel) / first.deviation, MAX_DEVIATIONS_TRAVELLED)
        return math.ceil((for_accuracy + _STEPS_PER_DEVIATION_TRAVELLED * travelled) * level**self.pace)

    def _steps_for_accuracy(self) -> float:
        return _FOURTH_ORDER_STEPS * self.over_time_value ** (-1 / 4)


class FreeBoundaryResolution(Resolution):
    """A free boundary holds the order across it to two. Along it and in time, less refinement will do."""

    pace = 0.85

    def __init__(self, truncation: Truncation, discretization: Discretization) -> None:
        super().__init__(truncation, discretization)
        self.is_slanted = truncation.claim.payoff.has_corners
        if (
            not self.is_slanted
        ):  # along the others, the boundary's own error would make the comparison needlessly strict
            self.probed_axes = 1
        # Only the first axis needs the spacing of a free boundary. But squeezing the others makes the diffusion
        # anisotropic, and scattered stencils on spots alone use collocation, which is then unstable.
        if not discretization.is_dense:
            self.factor_weight = 0.315
        if discretization.needs_product_layout:
            self.spot_weight = 0.12
        if discretization.needs_product_layout and not self.is_slanted:
            # The cost grows as the cube of the nodes along the others, and their errors fall faster than the first's.
            self.cross_pace = _CROSS_PACE
            coarser = (self._boundary_spacing() / _WIDEST_AT_FREE_BOUNDARY) ** (1 - _CROSS_POWER)
            self.factor_weight *= coarser
            self.spot_weight *= coarser

    def first_spacing(self) -> float:
        if self.is_slanted:
            return _SLANT_GAIN * self._boundary_spacing()
        is_interrupted = self.truncation.forwards.dividends and self.discretization.needs_product_layout
        return self._boundary_spacing() * (_DIVIDEND_GAIN if is_interrupted else 1)

    def _steps_for_accuracy(self) -> float:
        if self.truncation.factors == 1:
            usual = super()._steps_for_accuracy()
            return usual if self.truncation.claim.payoff.is_plain else _MORE_STEPS_FOR_TABLES * max(usual, _LEAST_STEPS)
        return _STEPS_WITH_MORE_FACTORS * self.over_time_value ** (-1 / _THEIR_ORDER)

    def _boundary_spacing(self) -> float:
        spacing = _SECOND_ORDER_SPACING * math.sqrt(self.over_time_value)
        return min(max(spacing, _CLOSEST_AT_FREE_BOUNDARY), _WIDEST_AT_FREE_BOUNDARY)


def resolution_for(truncation: Truncation, discretization: Discretization) -> Resolution:
    kind = FreeBoundaryResolution if truncation.claim.exercise.has_free_boundary else Resolution
    return kind(truncation, discretization)
