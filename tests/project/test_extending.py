"""A newcomer's slips in a payoff, a model, a stepper or a domain give a clear message, and no wrong number."""

import math

import numpy as np
import pytest

import nodegen
import rbffd
from experiments.truth import references
from nodegen.placement import front, tree
from rbffd import InputError, Option, price

MODEL = rbffd.BlackScholes(rate=0.05, volatility=0.25)
HEAT = rbffd.Problem(nodegen.Interval(0, np.pi), rbffd.D(2), boundary=rbffd.Dirichlet(0), initial=np.sin, duration=1)


def test_one_number_for_many_spots_must_be_a_constant():
    with pytest.raises(InputError, match="use np.maximum"):
        price(MODEL, Option(lambda spot: np.max(100 - spot, 0), maturity=1), spot=100)
    assert price(MODEL, Option(lambda spot: 2.0, maturity=1), spot=100).value == pytest.approx(2 / math.e**0.05, 1e-5)


class Seasonal(rbffd.Model):
    rate, constant_in_time = 0.0, True

    def drift(self, state, time):
        return [0.0]

    def covariance(self, state, time):
        return [[state[:, 0] ** 2 * (0.09 + 0.04 * np.cos(2 * np.pi * time))]]


def test_a_false_promise_to_be_constant_is_ignored():
    with pytest.warns(rbffd.AccuracyWarning, match="not constant_in_time"):
        result = price(Seasonal(), Option("put", strike=100, maturity=1), spot=100)
    assert result.value == pytest.approx(references.black_scholes("put", 100, 100, 1, 0, 0.3), abs=result.tol)


def test_factors_are_a_tuple():
    class Bare(Seasonal):
        factors = rbffd.Factor("spot")

    with pytest.raises(InputError, match="tuple"):
        price(Bare(), Option("put", strike=100, maturity=1), spot=100)


class Idle:
    def __call__(self, system, values, start, end, steps):
        yield end, values


@pytest.mark.parametrize(
    "stepper, message",
    [
        (lambda system, values, start, end, steps: [(0.75 * end, values)], "stopped at the time 0.75"),
        (lambda system, values, start, end, steps: [values], "must yield a pair"),
        (lambda system, values, start, end, steps: [(values, end)], "must yield a pair"),
        (lambda system, values, start, end, steps: (end, values), "must yield a pair"),
        (Idle, "give an instance"),
        (lambda system, values, start, end, steps: [(end, system.implicit(values, end, end))], "beta first"),
    ],
)
def test_a_stepper_of_another_form_is_refused(stepper, message):
    with pytest.raises(InputError, match=message):
        rbffd.solve(HEAT, rbffd.Method(stepper=stepper, steps=4, nodes=30))


def test_a_distance_of_the_wrong_sign_is_refused():
    inside_out = nodegen.Implicit(lambda x: 1 - np.linalg.norm(x / [2, 1], axis=1), [-2, -1], [2, 1])
    with pytest.raises(nodegen.NodeError, match="negative inside"):
        nodegen.smooth(inside_out, count=3000)


def test_the_tree_finds_thousands_of_points_beyond_a_corner():
    points = 2 + np.random.default_rng(0).random((3000, 2))
    grown = tree.empty_tree(np.zeros(2), np.ones(2), 2 * len(points))
    front._insert_all(grown, points)
    found, stack = np.empty((2, tree.SEARCH_ROOM), np.int64)
    count = tree.within(grown, points[0], 0.1, found, stack)
    assert sorted(found[:count]) == np.flatnonzero(np.linalg.norm(points - points[0], axis=1) < 0.1).tolist()
    assert grown.used[1] < tree.SEARCH_ROOM


class Lognormal(rbffd.Model):
    rate = 0.05

    def drift(self, state, time):
        return [0.05 * state[:, 0]]

    def covariance(self, state, time):
        return [[(0.25 * state[:, 0]) ** 2]]


@pytest.mark.parametrize(
    "members",
    [
        {"drift": lambda self, state, time: [0.05 * state[0]]},
        {"covariance": lambda self, state, time: [[(0.25 * state[0, 0]) ** 2]]},
        {"discount": lambda self, state, time: 5e-4 * state[:, 0].mean()},
    ],
)
def test_a_model_that_mixes_up_its_states_is_refused(members):
    with pytest.raises(InputError, match=r"write state\[:, 0\]"):
        price(type("Slip", (Lognormal,), members)(), Option("call", strike=100, maturity=1), spot=100)


def test_a_constant_coefficient_may_be_an_array_of_one():
    model = type("Constant", (Lognormal,), {"discount": lambda self, state, time: np.array([0.05])})()
    result = price(model, Option("call", strike=100, maturity=1), spot=100)
    assert result.value == pytest.approx(references.black_scholes("call", 100, 100, 1, 0.05, 0.25), abs=result.tol)


def test_a_model_needs_a_rate():
    model = type("NoRate", (rbffd.Model,), {"drift": Lognormal.drift, "covariance": Lognormal.covariance})()
    with pytest.raises(InputError, match="`rate`, or its own method `discount`"):
        price(model, Option("call", strike=100, maturity=1), spot=100)


def test_a_payoff_must_return_its_values():
    with pytest.raises(InputError, match="returned None"):
        price(MODEL, Option(lambda spot: None, maturity=1), spot=100)


def test_a_distance_must_be_a_number():
    with pytest.raises(nodegen.NodeError, match="not True or False"):
        nodegen.smooth(nodegen.Implicit(lambda x: (x**2).sum(axis=1) < 1, [-1, -1], [1, 1]), count=100)
