"""The equations of a plan, and their copies under shifted parameters, whose differences give sensitivities."""

import math
from functools import cache
from typing import NamedTuple

from numpy.polynomial.polynomial import polyfromroots

from rbffd._support import checks
from rbffd.finance.models.base import Model
from rbffd.finance.plan.basket_value import BasketValue
from rbffd.finance.plan.line import Line
from rbffd.finance.plan.records import DELTA, VALUE, Interval
from rbffd.finance.plan.timeline import numbers_of, timeline
from rbffd.finance.results.sensitivities import Shift

# Empirical, as shares of a change in the parameter that would change the price entirely.
SHIFT = 2e-3
_SHIFT_FOR_SECOND_ORDER = 0.03  # vanna and volga, whose differences magnify errors more
_SHIFT_FOR_SECOND_ORDER_WITH_OBSTACLE = 0.1  # an exercise boundary leaves a ripple in the price as it crosses nodes


class Term(NamedTuple):
    """One equation of a contract, before it is written into the tables. `Equation` describes the last five fields."""

    model: Model
    line: Line
    intervals: list[Interval]
    quantity: int
    weight: float
    check: float
    state: int = 0
    reads: int = VALUE


@cache
def difference_weights(derivative: int, points: int, is_one_sided: bool) -> dict[int, float]:
    """Return the nonzero weights of a finite difference with a step of 1, by the number of steps from its centre.

    Each is the derivative at 0 of a Lagrange polynomial. One-sided differences look forward.
    """
    steps = range(points) if is_one_sided else range(-(points // 2), points // 2 + 1)
    weights = {}
    for step in steps:
        others = [each for each in steps if each != step]
        if coefficient := float(polyfromroots(others)[derivative]):
            weights[step] = math.factorial(derivative) * coefficient / math.prod(step - each for each in others)
    return weights


def shifted_terms(model: Model, shift: Shift, quantity: int, changes: list[float], terms: list[Term]) -> list[Term]:
    """Return the terms of a five-point difference by a parameter, on the nodes and steps of the value's terms.

    Where the price may be rough in the parameter, the departure from a second-order difference counts as an error.
    """
    share = SHIFT
    if shift.of != "value":
        has_obstacle = terms[0].intervals[0].has_obstacle
        share = _SHIFT_FOR_SECOND_ORDER_WITH_OBSTACLE if has_obstacle else _SHIFT_FOR_SECOND_ORDER
    step = share * shift.size
    derivative = 2 if shift.of == "vega" else 1
    reads = DELTA if shift.of == "delta" else VALUE
    is_one_sided = 0 <= shift.value <= 2 * step  # a model may mean nothing with a parameter under 0
    second_order = difference_weights(derivative, derivative + 2 if is_one_sided else 3, is_one_sided)

    unmoved, found = [each for each in terms if each.quantity == VALUE], []
    for steps, weight in difference_weights(derivative, 5, is_one_sided).items():
        departure = weight - second_order.get(steps, 0.0)
        for term in moved_terms(unmoved, model, shift.applied(model, steps * step), changes):
            factor = term.weight / step**derivative
            is_rough = term.line.claim.exercise.is_early or shift.of != "value"
            check = factor * departure if is_rough else 0.0
            found.append(term._replace(quantity=quantity, weight=factor * weight, check=check, reads=reads))
    return found


def moved_terms(terms: list[Term], model: Model, moved: Model, changes: list[float]) -> list[Term]:
    """Return the terms under a model whose parameters are `moved`, on the same nodes and steps."""
    moved, found = checks.amended(moved, breakpoints=model.breakpoints), []
    for term in terms:
        other = BasketValue(moved, term.model.weights.tolist()) if isinstance(term.model, BasketValue) else moved
        if term.state == 0:
            own = timeline(other, term.line.claim, changes, numbers_of(other, changes))
            intervals = [each._replace(steps=same.steps) for each, same in zip(own, term.intervals, strict=True)]
        found.append(term._replace(model=other, intervals=intervals))
    return found
