"""How finely a claim must be resolved in space and time, which depends above all on whether it has a free boundary."""

import math

from rbffd.finance.grid.truncation import Truncation
from rbffd.finance.models.scales import looks_smooth
from rbffd.finance.plan.shifts import SHIFT
from rbffd.space.base import Discretization

# All empirical. An error of C h^p meets a relative tolerance ε at a spacing of (ε / C)^(1 / p); these are C^(-1 / p).
_SIXTH_ORDER_SPACING = 1.25
_SECOND_ORDER_SPACING = 12
_FOURTH_ORDER_STEPS = 1.1  # the same for the number of steps

# Limits on the first level's spacing, in stretched coordinates.
_WIDEST = 0.25
_WIDEST_IF_IT_LOOKS_SMOOTH = 0.1
_CLOSEST_FOR_ROUGH_COEFFICIENTS = 0.015
_WIDEST_AT_FREE_BOUNDARY = 0.12

_LEAST_STEPS = 11
_STEPS_PER_DEVIATION_TRAVELLED = 4
MAX_DEVIATIONS_TRAVELLED = 100  # beyond this, refinement is left to find out what is needed

# At a free boundary.
_SLANT_GAIN = 2.0  # in the spacing: one that crosses the grid at a slant errs less, because its errors average out
_DIVIDEND_GAIN = 1.4  # and so does one that dividends interrupt
_STEPS_WITH_MORE_FACTORS, _THEIR_ORDER = 0.31, 2.6  # one that a second factor fans out crosses nodes at every step
# Acceptance: regions of exercise come and go, and with fewer the errors of steps cancel those of the nodes by chance.
_MORE_STEPS_FOR_TABLES = 2


class Resolution:
    """The resolution of a solution that is smooth once its kinks have spread. The attributes are empirical.

    pace: the steps grow as this power of the level.
    spot_weight, factor_weight: the weights of the clusters along the other spots, and along the other factors.
    probed_axes: along how many leading axes levels are compared beside each point; None for all.
    probes: where they are compared, as shares of the usual distance. They bear on acceptance.
    shift_share: how far to move a parameter at level 1, as a share of what would change the price entirely.
    """

    pace = 1.0
    spot_weight = 0.42
    factor_weight = 0.6
    probed_axes: int | None = None
    probes: tuple[float, ...] = (-1, 1)
    shift_share = SHIFT

    def __init__(self, truncation: Truncation, discretization: Discretization) -> None:
        self.truncation = truncation
        self.discretization = discretization
        # An option's time value is about its magnitude times the deviation.
        self.over_time_value = truncation.relative_tolerance / min(truncation.axes[0].deviation, 1)

    def first_spacing(self) -> float:
        """Return the spacing at which the error should be near the tolerance."""
        truncation = self.truncation
        relative = truncation.relative_tolerance if truncation.claim.payoff.has_jump else self.over_time_value
        spacing = min(_SIXTH_ORDER_SPACING * relative ** (1 / 6), _WIDEST)
        if truncation.factors == 1 and not truncation.model.smooth:
            spacing = min(spacing, self._spacing_for_rough_coefficients(relative))
        return spacing * self.discretization.spacing_factor

    def _spacing_for_rough_coefficients(self, relative_tolerance: float) -> float:
        """Return the spacing of second order, which a kink in a coefficient leaves; unless samples show no kink."""
        model, states = self.truncation.model, self.truncation.states
        rough = max(_SECOND_ORDER_SPACING * math.sqrt(relative_tolerance), _CLOSEST_FOR_ROUGH_COEFFICIENTS)
        if rough < _WIDEST_IF_IT_LOOKS_SMOOTH and looks_smooth(model, states[0], self.truncation.claim.maturity):
            return _WIDEST_IF_IT_LOOKS_SMOOTH
        return rough

    def steps(self, level: float) -> int:
        first = self.truncation.axes[0]
        for_accuracy = max(self._steps_for_accuracy(), _LEAST_STEPS)
        travelled = min(max(first.travel) / first.deviation, MAX_DEVIATIONS_TRAVELLED)
        return math.ceil((for_accuracy + _STEPS_PER_DEVIATION_TRAVELLED * travelled) * level**self.pace)

    def _steps_for_accuracy(self) -> float:
        return _FOURTH_ORDER_STEPS * self.over_time_value ** (-1 / 4)


class FreeBoundaryResolution(Resolution):
    """The resolution under an obstacle. Errors fall at second order across its boundary, and faster along it."""

    pace = 0.85
    probes = (-1, 1, -0.35, 0.35)  # levels can agree that a point is exercised, but not on where that ends
    shift_share = 4e-2  # a boundary that crosses a node makes the price rough in a parameter, so it should cross a few

    def __init__(self, truncation: Truncation, discretization: Discretization) -> None:
        super().__init__(truncation, discretization)
        self.is_slanted = truncation.claim.payoff.has_corners
        self.spacing = min(_SECOND_ORDER_SPACING * math.sqrt(self.over_time_value), _WIDEST_AT_FREE_BOUNDARY)
        # Along the other axes, the boundary's own error would make the comparison needlessly strict.
        self.probed_axes = None if self.is_slanted else 1
        # Only the first axis needs the spacing of a free boundary. But squeezing the others makes the diffusion
        # anisotropic, and scattered stencils on spots alone use collocation, which is then unstable.
        if not discretization.is_dense:
            self.factor_weight = 0.315
        if discretization.needs_product_layout:
            self.spot_weight = 0.12
        if discretization.needs_product_layout and not self.is_slanted:
            # Errors along the other axes are of twice the order, so their spacing falls as the root of the first's.
            coarser = math.sqrt(self.spacing / _WIDEST_AT_FREE_BOUNDARY)
            self.factor_weight *= coarser
            self.spot_weight *= coarser

    def first_spacing(self) -> float:
        if self.is_slanted:
            return _SLANT_GAIN * self.spacing
        is_interrupted = self.truncation.forwards.dividends and self.discretization.needs_product_layout
        return self.spacing * (_DIVIDEND_GAIN if is_interrupted else 1)

    def _steps_for_accuracy(self) -> float:
        if self.truncation.factors > 1:
            return _STEPS_WITH_MORE_FACTORS * self.over_time_value ** (-1 / _THEIR_ORDER)
        usual = super()._steps_for_accuracy()
        return usual if self.truncation.claim.payoff.is_plain else _MORE_STEPS_FOR_TABLES * max(usual, _LEAST_STEPS)


def resolution_for(truncation: Truncation, discretization: Discretization) -> Resolution:
    kind = FreeBoundaryResolution if truncation.intervals[0].has_obstacle else Resolution
    return kind(truncation, discretization)
