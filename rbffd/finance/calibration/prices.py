"""The prices of the quoted options at a vector of parameters: to the tolerance, or cheaply and with their derivatives.

The derivatives are differences on the same nodes and steps, so they are smooth however coarse those are.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.calibration.europeans import Europeans
from rbffd.finance.calibration.parameters import Parameters
from rbffd.finance.calibration.quotes import is_vanilla
from rbffd.finance.dating import model_in_years, with_option_in_years
from rbffd.finance.engine.run import run_once
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import Model, curve_times
from rbffd.finance.plan.lowering import Lowered, lowered
from rbffd.finance.plan.records import SLOPE, VALUE
from rbffd.finance.plan.shifts import moved_terms
from rbffd.finance.request import Request
from rbffd.finance.results.result import shortfall
from rbffd.finance.sharing import families_of, merged, scale_factors, shared_answers

# Steps of differences, as shares of a parameter's size.
_STEP = 1e-3  # on the same nodes
_WIDE_STEP = 2e-2  # between prices that have nodes of their own, and so errors of their own
# Speed, measured: the engine's levels for cheap prices.
_ROUGH_LEVEL = 4.0  # prices are right to about a cent in a hundred, and derivatives to a percent
_FINE_LEVEL = 9.0  # a tenth of those errors


class Prices(NamedTuple):
    """The prices (quotes,), and by position why any of them is not within its tolerance."""

    values: Array
    misses: dict[int, str]


class Pricer:
    """The prices of `requests`, one for each quote, with the parameters of their model replaced by any vector."""

    def __init__(self, parameters: Parameters, requests: Sequence[Request], calendar: Calendar) -> None:
        self.parameters, self.requests, self.calendar = parameters, requests, calendar
        options: list[Any] = [each.option for each in requests]
        are_european = all(is_vanilla(each) and each.exercise == "european" and each.strike > 0 for each in options)
        self.europeans = Europeans(options) if are_european else None

    @property
    def is_on_a_plane(self) -> bool:
        """Whether even the cheap prices need a grid in two factors."""
        return len(self.parameters.state) == 2 and self.europeans is None

    def exact(self, vector: Array) -> Prices:
        """Return the prices that `price` gives."""
        values, misses = [], {}
        for k, result in enumerate(shared_answers(self._requests(*self._model_at(vector)))):
            if isinstance(result, Exception):
                raise result
            values.append(result.value[0])
            if not result.converged:
                misses[k] = shortfall(result)
        return Prices(np.array(values), misses)

    def rough(self, vector: Array) -> Prices:
        return Prices(self._cheap(vector, np.empty(0), _ROUGH_LEVEL)[:, 0], {})

    def fine(self, vector: Array) -> Prices:
        return Prices(self._cheap(vector, np.empty(0), _FINE_LEVEL)[:, 0], {})

    def jacobian(self, vector: Array) -> Array:
        """Return the derivatives (quotes, parameters) of the rough prices, by steps away from any near bound."""
        sizes, (lower, upper) = self.parameters.sizes(vector), self.parameters.bounds
        room = np.where(upper - vector >= np.minimum(vector - lower, sizes), upper - vector, lower - vector)
        return self._cheap(vector, (room / 2).clip(-_STEP * sizes, _STEP * sizes), _ROUGH_LEVEL)[:, 1:]

    def _cheap(self, vector: Array, steps: Array, level: float) -> Array:
        """Return the table (quotes, 1 + steps) of the prices, and of their difference quotients over these steps."""
        models, states = zip(*map(self._model_at, _with_steps(vector, steps)), strict=True)
        if self.europeans and (prices := self.europeans.prices(models, states)) is not None:
            return _with_quotients(prices, steps)
        self.europeans = None
        table = self._by_engine(self._requests(models[0], states[0]), models[1:], steps, level)
        if len(left := np.flatnonzero(np.isnan(table[:, 0]))):
            others = Pricer(self.parameters, [self.requests[k] for k in left.tolist()], self.calendar)
            wide_steps = steps * (_WIDE_STEP / _STEP)
            prices = np.column_stack([others.exact(each).values for each in _with_steps(vector, wide_steps)])
            table[left] = _with_quotients(prices, wide_steps)
        return table

    def _by_engine(self, requests: list[Request], moved: Sequence[Model], steps: Array, level: float) -> Array:
        """Return the table of `_cheap` from one level of the engine, with NaN for the options that it cannot take.

        moved: the model after each step.
        """
        table = np.full((len(requests), 1 + len(steps)), np.nan)
        of_model = [k for k in range(len(steps)) if k not in self.parameters.factors]
        contracts, rows, units = [], [], []
        for family in families_of(requests):
            request = replace(merged([requests[k] for k in family]), insists_on_plan=True)
            if contract := lowered(request):
                contracts.append(_with_moved_models(contract, request, [moved[k] for k in of_model]))
                rows += family
                units += [scale_factors(requests[k], requests[family[0]])[1] for k in family]
        if not contracts:
            return table
        batches = [[each] for each in contracts] if contracts[0].second else [contracts]
        readings = np.vstack([run_once(each, level) for each in batches]) * np.array(units)[:, None]
        table[rows, 0] = readings[:, VALUE]
        moved_prices = dict(zip(of_model, readings.T[readings.shape[1] - len(of_model) :], strict=True))
        for k, step in enumerate(steps):  # the solve gives the derivative by the second factor itself
            table[rows, 1 + k] = (moved_prices[k] - readings[:, VALUE]) / step if k in of_model else readings[:, SLOPE]
        return table

    def _model_at(self, vector: Array) -> tuple[Model, Array]:
        model, state = self.parameters.model_at(vector)
        return model_in_years(model, self.calendar), state

    def _requests(self, model: Model, state: Array) -> list[Request]:
        states = state[None]
        return [
            replace(each, model=with_option_in_years(model, each.option, self.calendar)[0], states=states)
            for each in self.requests
        ]


def _with_moved_models(contract: Lowered, request: Request, models: list[Model]) -> Lowered:
    """Return the contract with one more quantity for each model: its price on the same nodes and steps."""
    terms, changes = list(contract.terms), curve_times(contract.model, request.option.maturity)
    for quantity, model in enumerate(models, len(contract.units)):
        moved = moved_terms(contract.terms, request.surveyed_model, model, changes)
        terms += [each._replace(quantity=quantity) for each in moved]
    return contract._replace(terms=terms, units=contract.units + [1.0] * len(models))


def _with_steps(vector: Array, steps: Array) -> list[Array]:
    """Return the vector itself, and then the vector with each parameter in turn moved by its step."""
    return [vector, *(vector + np.diag(steps))] if len(steps) else [vector]


def _with_quotients(prices: Array, steps: Array) -> Array:
    return np.column_stack([prices[:, 0], (prices[:, 1:] - prices[:, :1]) / steps])
