"""Options whose value needs no solve."""

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model
from rbffd.finance.results.noiseless import SAMPLING_ERROR, Noiseless
from rbffd.finance.results.value_function import ValueFunction
from rbffd.finance.valuation.base import Valuation


class WithoutNoise(Valuation):
    """neglected: the most that a vanishing volatility, taken as zero, could be worth."""

    def __init__(self, claim: Claim, states: Array, tolerance: float, knocks_in: bool, neglected: float = 0.0) -> None:
        super().__init__(claim, states, [])
        self.tolerance = tolerance
        self.knocks_in = knocks_in
        self.neglected = neglected

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        return Noiseless(model, self.claim, self.knocks_in)

    def error_without_refinement(self, states: Array) -> float:
        claim = self.claim
        is_sampled = claim.maturity > 0 and (claim.exercise.has_free_boundary or claim.corridor.levels)
        sampling = min(SAMPLING_ERROR * claim.magnitude(states), self.tolerance / 2) if is_sampled else 0.0
        return sampling + self.neglected
