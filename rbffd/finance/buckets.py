"""Bucketed sensitivities, by the chain rule from the adjoint's derivatives by the equation's coefficients."""

import itertools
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

_MOST_TAPED = 2_000_000  # memory: nodes times steps; the tape takes up to 120 bytes for each
_RATIO = 1.5  # of one level to the next
_ENOUGH_WORK = 30_000  # speed: nodes times steps, beyond which a level coarser than the price's gives three digits
_LEAST_TABLE_LEVEL = 9.0  # accuracy, measured: the buckets of a table need finer nodes than a loose price does
_STEP = 1e-4  # precision: of a bucket's size, for a difference of coefficients
# In these models a curve enters the coefficients at a time only by its value at that time.
_LOCAL_IN_TIME = (BlackScholes, CEV, LocalVolatility)


def adjoint_buckets(
    request: Request, contract: Lowered, outcome: Outcome, watch: Stopwatch
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return by name the buckets (points, buckets) that the plan has not found by shifts, and their errors.

    The errors take two more adjoint solves, and are NaN unless the request asks for them.
    """
    counts = {name: positions.max(initial=-1) + 1 for name, positions in (request.buckets or {}).items()}
    counts = {name: count for name, count in counts.items() if count and BUCKETS + name not in request.greeks}
    if not counts:
        return {}, {}
    finest = float(outcome.levels[0])
    taped = outcome.sizes[0].prod() * len(contract.terms[0].line.zones)
    least = _LEAST_TABLE_LEVEL if any(has_table(contract.model, name) for name in counts) else 0.0
    level = max(finest * min(max(math.sqrt(_ENOUGH_WORK / taped), 1 / _RATIO), 1.0), least)
    level = min(level, finest * math.sqrt(_MOST_TAPED / taped))
    chain = _ChainRule(request.with_shifted_buckets(), contract.model)

    def at_level(level: float) -> dict[str, Array]:
        found = {BUCKETS + name: np.zeros((len(contract.spots), count)) for name, count in counts.items()}
        for gradient in gradients(outcome.plan, outcome.models, 0, level):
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
    """The derivatives of a price by a model's values, from a `Gradient` by its coefficients at any level."""

    def __init__(self, request: Request, model: Model) -> None:
        self.request, self.model = request, model
        self._moved: dict[str, list[tuple[Model, Model, float]]] = {}

    def by_values(self, name: str, gradient: Gradient) -> Array:
        """Return the derivatives (points, buckets) by each value of one parameter."""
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
        """Apply the chain rule for any model, by differences of its coefficients; no equation is solved."""
        found = []
        for *models, gap in self._moved_models(name):
            up, down = (sampled(each, gradient.spots, gradient.times) for each in models)
            change, diffusion = up - down, (up + down)[:, DIFFUSION] / 2
            change[:, DIFFUSION] /= np.where(diffusion > 0, diffusion, np.inf)  # the gradient is by its logarithm
            found.append(np.tensordot(gradient.by_coefficients, change, 3) / gap)
        return np.column_stack(found)

    def _moved_models(self, name: str) -> list[tuple[Model, Model, float]]:
        """Return for each bucket the model with it moved up and down, and the gap between the two."""
        if name not in self._moved:
            self._moved[name] = []
            for shift in self.request.shifts[BUCKETS + name]:
                up = _STEP * shift.size
                down = 0.0 if 0 <= shift.value < up else -up  # it may not be allowed below 0
                self._moved[name].append((shift.applied(self.model, up), shift.applied(self.model, down), up - down))
        return self._moved[name]


def _by_curve(name: str, curve: Curve | float, gradient: Gradient) -> Array:
    """Return the derivatives by a volatility, a rate or a yield.

    The diffusion must be volatility² f(S), and the drift (rate - yield) S.
    """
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
    """Return the derivatives by each dividend's amount. Those of one time make one drop, S → kept S - cash."""
    found = np.zeros((len(gradient.by_drops), len(model.dividends)))
    by_drops = dict(zip(gradient.ends.tolist(), gradient.by_drops.transpose(1, 2, 0), strict=True))
    for time, group in itertools.groupby(enumerate(model.dividends), key=lambda each: each[1].time):
        if time not in by_drops:
            continue
        by_kept, by_cash, members = by_drops[time][BY_KEPT], by_drops[time][BY_CASH], list(group)
        shares, earlier_cash = [1 - (each.proportion or 0.0) for _, each in members], 0.0
        for j, (k, dividend) in enumerate(members):
            own = by_cash if dividend.cash else -math.prod(shares[:j]) * by_kept - earlier_cash * by_cash
            found[:, k] = math.prod(shares[j + 1 :]) * own
            earlier_cash = shares[j] * earlier_cash + (dividend.cash or 0.0)
    return found
