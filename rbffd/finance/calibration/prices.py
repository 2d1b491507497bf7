"""The prices of the quoted options at a vector of parameters: to the tolerance, or roughly and with their derivatives.

The derivatives are differences on the same nodes and steps, so they are smooth however coarse those are.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.calibration.europeans import Europeans
from rbffd.finance.calibration.parameters import Parameters
from rbffd.finance.calibration.quotes import is_vanilla
from rbffd.finance.dating import model_in_years, with_option_in_years
from rbffd.finance.engine.run import run_once
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import Model, curve_times
from rbffd.finance.plan.lowering import lowered, moved_terms
from rbffd.finance.plan.records import SLOPE, VALUE
from rbffd.finance.request import Request
from rbffd.finance.results.result import shortfall
from rbffd.finance.sharing import families_of, merged, scale_factors, shared_answers

_STEP = 1e-3  # of a parameter's size, on the same nodes
_WIDE_STEP = 2e-2  # between prices that have nodes of their own, and so an error of their own
_ROUGH_LEVEL = 4.0  # speed, measured: prices are then right to about a cent in a hundred, and derivatives to a percent
_FINE_LEVEL = 9.0  # and to a tenth of that


class Pricer:
    """requests: one for each quote, under the model at the start."""

    def __init__(self, parameters: Parameters, requests: Sequence[Request], calendar: Calendar) -> None:
        self.parameters, self.requests, self.calendar = parameters, requests, calendar
        self.misses: dict[int, str] = {}
        options: list[Any] = [each.option for each in requests]
        are_european = all(is_vanilla(each) and each.exercise == "european" and each.strike > 0 for each in options)
        self.europeans = Europeans(options) if are_european else None

    def exact(self, vector: Array) -> Array:
        """(quotes,). It leaves in `misses` why any is not within its tolerance."""
        results = shared_answers(self._requests(vector))
        for result in results:
            if isinstance(result, Exception):
                raise result
        self.misses = {k: shortfall(each) for k, each in enumerate(results) if not each.converged}  # type: ignore
        return np.array([each.value[0] for each in results])  # type: ignore[union-attr]

    def rough(self, vector: Array) -> Array:
        return self._rough(vector, [], _ROUGH_LEVEL)[:, 0]

    def fine(self, vector: Array) -> Array:
        return self._rough(vector, [], _FINE_LEVEL)[:, 0]

    @property
    def is_on_a_plane(self) -> bool:
        return len(self.parameters.state) == 2 and self.europeans is None

    def jacobian(self, vector: Array) -> Array:
        """(quotes, parameters)."""
        sizes, (lower, upper) = self.parameters.sizes(vector), self.parameters.bounds
        room = np.where(upper - vector >= np.minimum(vector - lower, sizes), upper - vector, lower - vector)
        return self._rough(vector, (room / 2).clip(-_STEP * sizes, _STEP * sizes), _ROUGH_LEVEL)[:, 1:]

    def _rough(self, vector: Array, steps: Sequence[float] | Array, level: float) -> Array:
        """(quotes, 1 + steps): the prices, and their derivatives by differences over these steps."""
        models, states = zip(*map(self._at, _with_steps(vector, steps)), strict=True)
        if self.europeans and (prices := self.europeans.prices(models, states)) is not None:
            return _differenced(prices, steps)
        self.europeans = None
        table = self._by_plans(self._requests(vector), list(models[1:]), steps, level)
        if len(left := np.flatnonzero(np.isnan(table[:, 0]))):
            others = Pricer(self.parameters, [self.requests[k] for k in left.tolist()], self.calendar)
            wide = np.multiply(steps, _WIDE_STEP / _STEP)
            prices = np.column_stack([others.exact(each) for each in _with_steps(vector, wide)])
            table[left] = _differenced(prices, wide)
        return table

    def _by_plans(
        self, requests: list[Request], moved: list[Model], steps: Sequence[float] | Array, level: float
    ) -> Array:
        """The same, with NaN for those that no plan holds."""
        table, axes = np.full((len(requests), 1 + len(steps)), np.nan), self.parameters.axes
        contracts, members = [], []
        for family in families_of(requests):
            request = merged([requests[k] for k in family])
            request = replace(request, insists_on_plan=True)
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
        readings = np.vstack([run_once(each, level) for each in together])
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


def _with_steps(vector: Array, steps: Sequence[float] | Array) -> list[Array]:
    """The vector itself, then the vector with each parameter in turn moved by its step."""
    return [vector, *(vector + np.diag(steps))] if len(steps) else [vector]


def _differenced(prices: Array, steps: Sequence[float] | Array) -> Array:
    return np.column_stack([prices[:, 0], (prices[:, 1:] - prices[:, :1]) / steps])
