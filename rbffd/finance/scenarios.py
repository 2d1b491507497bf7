"""Scenarios: prices under shifted spots and volatilities."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.request import Request
from rbffd.finance.results.buckets import buckets_of
from rbffd.finance.results.sensitivities import factor_of
from rbffd.finance.sharing import Outcome, shared_answers


def scenario_answers(requests: Sequence[Request], spot_shifts: Array, volatility_shift: float) -> list[Outcome]:
    """Price each request, which is at one point, at all these relative shifts of its spots, in one solve.

    The volatility that is shifted is the one that vega moves: the model's, or today's value of its factor.
    """
    models: dict[int, Model] = {}  # requests share a solve only if their shifted model is one object
    shifted: list[Request | Exception] = []
    for request in requests:
        model, states = request.model, np.repeat(request.states, len(spot_shifts), axis=0)
        states[:, : asset_count(model)] *= 1 + spot_shifts[:, None]
        try:
            if volatility_shift and (factor := factor_of(model, "vega")) is not None:
                power = 2 if model.factors[factor].name == "variance" else 1
                states[:, factor] = _shifted_volatility(states[0, factor] ** (1 / power), volatility_shift) ** power
            elif volatility_shift:
                if id(model) not in models:
                    models[id(model)] = _shifted_model(model, volatility_shift)
                model = models[id(model)]
            shifted.append(replace(request, model=model, states=states))
        except InputError as problem:
            shifted.append(problem)
    answered = iter(shared_answers([each for each in shifted if isinstance(each, Request)]))
    return [next(answered) if isinstance(each, Request) else each for each in shifted]


def _shifted_model(model: Model, shift: float) -> Model:
    _shifted_volatility(min(each.value for each in buckets_of(model, "volatility")), shift)
    for asset in range(asset_count(model)):
        model = model.shifted("volatility", shift, asset)
    return model


def _shifted_volatility(volatility: float, shift: float) -> float:
    if volatility + shift < 0:
        raise InputError(f"a shift of {shift:g} takes the volatility {volatility:g} under 0")
    return volatility + shift
