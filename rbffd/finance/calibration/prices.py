"""The prices of the quoted options at a vector of parameters: to the tolerance, or roughly and with their derivatives.

The derivatives are differences on the same nodes and steps, so they are smooth however coarse those are.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.calibration.parameters import Parameters
from rbffd.finance.calibration.quotes import forwards_of, is_vanilla
from rbffd.finance.dating import model_in_years, with_option_in_years
from rbffd.finance.engine.run import run_once
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import Model, coefficients, curve_times, has_jumps
from rbffd.finance.models.scales import deviations
from rbffd.finance.plan.lowering import lowered, moved_terms
from rbffd.finance.plan.records import SLOPE, VALUE
from rbffd.finance.request import Request
from rbffd.finance.results.result import shortfall
from rbffd.finance.sharing import families_of, merged, scale_factors, shared_answers
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation

_STEP = 1e-3  # of a parameter's size, on the same nodes
_WIDE_STEP = 2e-2  # between prices that have nodes of their own, and so an error of their own
_ROUGH_LEVEL = 4.0  # speed, measured: prices are then right to about a cent in a hundred, and derivatives to a percent
_ROUGH_TOLERANCE = 10  # times the tolerance: it sets how far the nodes reach
_FORWARD_STEPS = 8  # to the last maturity, over each of which the local volatility is held
_FORWARD_CROWDING = 0.5
_LEAST_VOLATILITY = 1e-3


class Pricer:
    """requests: one for each quote, under the model at the start."""

    def __init__(self, parameters: Parameters, requests: Sequence[Request], calendar: Calendar) -> None:
        self.parameters, self.requests, self.calendar = parameters, requests, calendar
        self.misses: dict[int, str] = {}

    def exact(self, vector: Array) -> Array:
        """(quotes,). It leaves in `misses` why any is not within its tolerance."""
        results = shared_answers(self._requests(vector))
        for result in results:
            if isinstance(result, Exception):
                raise result
        self.misses = {k: shortfall(each) for k, each in enumerate(results) if not each.converged}  # type: ignore
        return np.array([each.value[0] for each in results])  # type: ignore[union-attr]

    def rough(self, vector: Array) -> Array:
        return self._rough(vector, [])[:, 0]

    def jacobian(self, vector: Array) -> Array:
        """(quotes, parameters)."""
        sizes, (lower, upper) = self.parameters.sizes(vector), self.parameters.bounds
        room = np.where(upper - vector >= np.minimum(vector - lower, sizes), upper - vector, lower - vector)
        table = self._rough(vector, (room / 2).clip(-_STEP * sizes, _STEP * sizes))
        return table[:, 1:]

    def _rough(self, vector: Array, steps: Sequence[float] | Array) -> Array:
        """(quotes, 1 + steps): the prices, and their derivatives by differences over these steps."""
        requests = self._requests(vector)
        moved = [self._at(vector + step * (np.arange(len(vector)) == k))[0] for k, step in enumerate(steps)]
        models, state = [requests[0].model, *moved], requests[0].states[0]
        if _has_forward_equation(requests) and all(forwards := [forwards_of(each, state) for each in models]):
            return _differenced(_by_forward_equation(requests, models, forwards), steps)
        table = self._by_plans(requests, moved, steps)
        if len(left := np.flatnonzero(np.isnan(table[:, 0]))):
            others = Pricer(self.parameters, [self.requests[k] for k in left], self.calendar)
            wide = np.multiply(steps, _WIDE_STEP / _STEP)
            vectors = [vector, *(vector + step * (np.arange(len(vector)) == k) for k, step in enumerate(wide))]
            table[left] = _differenced(np.column_stack([others.exact(each) for each in vectors]), wide)
        return table

    def _by_plans(self, requests: list[Request], moved: list[Model], steps: Sequence[float] | Array) -> Array:
        """The same, with NaN for those that no plan holds."""
        table, axes = np.full((len(requests), 1 + len(steps)), np.nan), self.parameters.axes
        contracts, members = [], []
        for family in families_of(requests):
            request = merged([requests[k] for k in family])
            request = replace(request, tolerance=_ROUGH_TOLERANCE * request.tolerance, insists_on_plan=True)
            if contract := lowered(request):
                terms, units = list(contract.terms), list(contract.units)
                changes = curve_times(contract.model, request.option.maturity)
                for model in (each for k, each in enumerate(moved) if k not in axes):
                    terms += [
                        each._replace(quantity=len(units))
                        for each in moved_terms(contract.terms, request.surveyed_model, model, changes)
                    ]
                    units.append(1.0)
                contracts.append(contract._replace(terms=terms, units=units))
                members.append(family)
        if not contracts:
            return table
        together = [[each] for each in contracts] if contracts[0].second else [contracts]
        readings = np.vstack([run_once(each, _ROUGH_LEVEL) for each in together])
        readings *= np.array(
            [scale_factors(requests[k], requests[family[0]])[1] for family in members for k in family]
        )[:, None]
        rows, shifted = list(itertools.chain(*members)), [k for k in range(len(steps)) if k not in axes]
        table[rows, 0] = readings[:, VALUE]
        for column, k in enumerate(shifted, readings.shape[1] - len(shifted)):
            table[rows, 1 + k] = (readings[:, column] - readings[:, VALUE]) / steps[k]
        for k in axes if len(steps) else ():
            table[rows, 1 + k] = readings[:, SLOPE]
        return table

    def _at(self, vector: Array) -> tuple[Model, Array]:
        model, state = self.parameters.at(vector)
        return model_in_years(model, self.calendar), state

    def _requests(self, vector: Array) -> list[Request]:
        model, state = self._at(vector)
        states = state[None]
        return [
            replace(each, model=with_option_in_years(model, each.option, self.calendar)[0], states=states)
            for each in self.requests
        ]


def _differenced(prices: Array, steps: Sequence[float] | Array) -> Array:
    return np.column_stack([prices[:, 0], (prices[:, 1:] - prices[:, :1]) / steps])


def _has_forward_equation(requests: list[Request]) -> bool:
    model, options = requests[0].model, [each.option for each in requests]
    are_european = all(is_vanilla(each) and each.exercise == "european" and each.strike > 0 for each in options)  # type: ignore
    return are_european and len(model.factors) == 1 and not has_jumps(model)


def _by_forward_equation(requests: list[Request], models: list[Model], forwards: list[ForwardCurve]) -> Array:
    """(quotes, models), from one solve for each model."""
    options, state = [each.option for each in requests], requests[0].states[0]
    maturities, strikes = np.array([(each.maturity, each.strike) for each in options]).T
    is_put, horizon = np.array([getattr(each, "payoff", "") == "put" for each in options]), maturities.max()
    least, most = (deviations(models[0], state, each)[0] / state[0] for each in (maturities.min(), horizon))
    equation = ForwardEquation(least, 2 * max(least, most), _FORWARD_CROWDING)
    stops = sorted({*maturities, *curve_times(models[0], horizon), *np.linspace(0, horizon, _FORWARD_STEPS + 1)})
    prices = np.empty((len(options), len(models)))
    for column, (model, curve) in enumerate(zip(models, forwards, strict=True)):
        calls, own_forwards = equation.payoff[:, None], np.exp(curve.log_forward(maturities))
        x = strikes / own_forwards
        readers, found = equation.reader(x).toarray(), np.empty(len(x))
        for start, end in itertools.pairwise(stops):
            middle = (start + end) / 2
            spots = equation.nodes * np.exp(curve.log_forward(np.array(middle)))
            volatility = np.sqrt(coefficients(model, spots[:, None], middle).covariance[0, 0]) / spots
            calls = equation.advance(calls, np.maximum(volatility, _LEAST_VOLATILITY), start, end, curve.drops)
            found[maturities == end] = readers[maturities == end] @ calls[:, 0]
        prices[:, column] = curve.discount(maturities) * own_forwards * (found - is_put * (1 - x))
    return prices
