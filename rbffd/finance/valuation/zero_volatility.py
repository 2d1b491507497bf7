"""Options whose value needs no solve."""

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model
from rbffd.finance.results.value_function import ValueFunction
from rbffd.finance.results.zero_volatility import SAMPLING_ERROR, ZeroVolatilityValue
from rbffd.finance.valuation.base import Valuation

_LEAST_REACH = 1e-6  # beyond the nudge by which delta is found


class ZeroVolatilityLimit(Valuation):
    """neglected: the most that a vanishing volatility, taken as zero, could be worth.

    reach: how far it could move a spot, as a share of that.
    """

    def __init__(
        self, claim: Claim, states: Array, tolerance: float, knocks_in: bool, neglected: float = 0.0, reach: float = 0.0
    ) -> None:
        super().__init__(claim, states, [])
        self.tolerance = tolerance
        self.knocks_in = knocks_in
        self.neglected = neglected
        self.reach = reach

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        return ZeroVolatilityValue(model, self.claim, self.knocks_in)

    def probes(self, states: Array) -> Array:
        moves = max(self.reach, _LEAST_REACH) * np.eye(states.shape[1])[self.claim.payoff.depends_on]
        return states * (1 + np.vstack([moves, -moves]))[:, None]

    def error_without_refinement(self, states: Array) -> float:
        claim = self.claim
        is_sampled = claim.maturity > 0 and (claim.exercise.has_free_boundary or claim.has_barrier)
        sampling = min(SAMPLING_ERROR * claim.magnitude(states), self.tolerance / 2) if is_sampled else 0.0
        return sampling + self.neglected
