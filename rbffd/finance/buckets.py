"""Buckets by the adjoint: from a price's derivatives by its coefficients to those by a model's values."""

import math

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine.adjoint import Gradient, gradients
from rbffd.finance.engine.adjoint_events import BY_CASH, BY_KEPT
from rbffd.finance.engine.run import Outcome
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, RATE
from rbffd.finance.market.curves import Curve, value_at
from rbffd.finance.models.base import GriddedVolatility, Model
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.cev import CEV
from rbffd.finance.models.local_volatility import LocalVolatility
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.sampling import sampled
from rbffd.finance.request import Request
from rbffd.finance.results.buckets import BUCKETS, has_table
from rbffd.finance.results.sensitivities import Shift

_MOST_TAPED = 2_000_000  # memory: nodes times steps; the tape takes up to 120 bytes for each
_RATIO = 1.5  # of one level to the next, for the errors
_MUCH_WORK = 30_000  # speed: nodes times steps, from which the buckets have three digits on the level before the last
_LEAST_LEVEL = 9.0  # accuracy, measured: the buckets of a table need finer nodes than a loose price does
_STEP = 1e-4  # precision: of a bucket's size, for a difference of coefficients
# Each curve of these enters the coefficients only by its value at their time.
_LOCAL_IN_TIME = (BlackScholes, CEV, LocalVolatility)


def adjoint_buckets(
    request: Request, contract: Lowered, outcome: Outcome, watch: Stopwatch
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Those that the plan has not solved for by shifts, each (points, buckets); and their errors, or else NaN."""
    counts = {name: positions.max(initial=-1) + 1 for name, positions in (request.buckets or {}).items()}
    counts = {name: count for name, count in counts.items() if count and BUCKETS + name not in request.greeks}
    if not counts:
        return {}, {}
    plan, finest = outcome.plan, float(outcome.levels[0])
    taped = outcome.sizes[0].prod() * len(contract.terms[0].line.zones)
    least = _LEAST_LEVEL if any(has_table(contract.model, name) for name in counts) else 0.0
    level = max(finest * min(max(math.sqrt(_MUCH_WORK / taped), 1 / _RATIO), 1.0), least)
    level = min(level, finest * math.sqrt(_MOST_TAPED / taped))
    chain = _ChainRule(request, contract.model)

    def at_level(level: float) -> dict[str, Array]:
        found = {BUCKETS + name: np.zeros((len(contract.spots), count)) for name, count in counts.items()}
        for gradient in gradients(plan, outcome.models, 0, level):
            for name in counts:
                found[BUCKETS + name][gradient.points] += chain.by_values(name, gradient)
        return found

    found = at_level(level)
    errors = {name: np.full(each.shape, np.nan) for name, each in found.items()}
    if request.estimates_buckets:
        coarser, finer = at_level(level / _RATIO), at_level(level * _RATIO)
        # Each change would be about the error itself, if that fell with the square of the spacing.
        errors = {
            name: np.maximum(np.abs(each - coarser[name]), 2 * np.abs(each - finer[name]))
            for name, each in found.items()
        }
    watch.lap("greeks")
    return found, errors


class _ChainRule:
    """It keeps the moved models, which serve every level."""

    def __init__(self, request: Request, model: Model) -> None:
        self.request, self.model = request, model
        self.moved: dict[Shift, list[Model]] = {}

    def by_values(self, name: str, gradient: Gradient) -> Array:
        """(points, buckets)."""
        model, is_local = self.model, type(self.model) in _LOCAL_IN_TIME
        if name == "dividends":
            return _by_dividends(model, gradient) + (0.0 if is_local else self._by_differences(name, gradient))
        if has_table(model, name):
            assert isinstance(model, GriddedVolatility)
            return model.by_entries(gradient.times, gradient.spots, 2 * gradient.by_coefficients[:, :, DIFFUSION])
        if is_local and isinstance(getattr(model, name), Curve | float) and name != "exponent":
            return _by_curve(name, getattr(model, name), gradient)
        return self._by_differences(name, gradient)

    def _by_differences(self, name: str, gradient: Gradient) -> Array:
        """For any model: its coefficients are sampled twice for each bucket, but nothing more is solved."""
        found = []
        for shift in self.request.with_shifted_buckets().shifts[BUCKETS + name]:
            step = _STEP * shift.size
            steps = (step, 0.0) if 0 <= shift.value < step else (step, -step)
            if shift not in self.moved:
                self.moved[shift] = [shift.applied(self.model, each) for each in steps]
            up, down = (sampled(each, gradient.spots, gradient.times) for each in self.moved[shift])
            change, diffusion = up - down, (up + down)[:, DIFFUSION] / 2
            change[:, DIFFUSION] /= np.where(diffusion > 0, diffusion, np.inf)
            found.append(np.tensordot(gradient.by_coefficients, change, 3) / (steps[0] - steps[1]))
        return np.column_stack(found)


def _by_curve(name: str, curve: Curve | float, gradient: Gradient) -> Array:
    """For a volatility, a rate or a yield, where the diffusion is volatility² f(S) and the drift (rate - yield) S."""
    by = gradient.by_coefficients
    if name == "volatility":
        by_time = 2 * by[:, :, DIFFUSION].sum(axis=2) / value_at(curve, gradient.times)
    else:
        by_growth = by[:, :, DRIFT] @ gradient.spots
        by_time = by_growth + by[:, :, RATE].sum(axis=2) if name == "rate" else -by_growth
    if not isinstance(curve, Curve):
        return by_time.sum(axis=1, keepdims=True)
    pieces = np.searchsorted(curve.changes, gradient.times, side="right")
    return curve.by_values(np.array([np.bincount(pieces, each, len(curve.forwards)) for each in by_time]))


def _by_dividends(model: Model, gradient: Gradient) -> Array:
    """Through the drops of the spot. Dividends of one time make one drop, S → kept S - cash."""
    found = np.zeros((len(gradient.by_drops), len(model.dividends)))
    by_drops = dict(zip(gradient.ends.tolist(), gradient.by_drops.transpose(1, 2, 0), strict=True))
    together: dict[float, list[int]] = {}
    for k, dividend in enumerate(model.dividends):
        together.setdefault(dividend.time, []).append(k)
    for time in together.keys() & by_drops.keys():
        members, by_drop = [model.dividends[k] for k in together[time]], by_drops[time]
        shares = [1 - (each.proportion or 0.0) for each in members]
        cash = 0.0
        for j, (k, dividend) in enumerate(zip(together[time], members, strict=True)):
            own = (
                by_drop[BY_CASH]
                if dividend.cash
                else -math.prod(shares[:j]) * by_drop[BY_KEPT] - cash * by_drop[BY_CASH]
            )
            found[:, k], cash = math.prod(shares[j + 1 :]) * own, -dividend.drop(-cash)
    return found
