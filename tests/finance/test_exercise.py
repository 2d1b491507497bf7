"""Exercise boundaries and regions."""

import numpy as np
import pytest
from scipy.optimize import brentq

import rbffd
from experiments.truth import references
from experiments.truth.cases import CASES
from rbffd import BlackScholes, InputError, Option, price


def american(payoff, maturity, **terms):
    return Option(payoff, strike=100, maturity=maturity, exercise="american", **terms)


def test_the_exercise_boundary():
    times, spots = rbffd.price_job(CASES["rad-american"].job).exercise_boundary()
    assert times[0] == 0 and spots[0] == pytest.approx(76.163, abs=0.02)
    assert (np.diff(spots) > 0).all() and 97 < spots[-1] <= 100
    heston = rbffd.price_job({**CASES["guarin-heston-american"].job, "tol": 1e-3}).exercise_boundary()[1]
    assert 8 < heston[0] < 9  # at this variance, the reference prices exercise at 8 and not at 9


@pytest.mark.parametrize("dividend_yield", [0, 1e-6])
def test_a_call_is_exercised_just_before_its_dividend(dividend_yield):
    model = BlackScholes(rate=0.05, volatility=0.3, dividend_yield=dividend_yield, dividends=[{"time": 0.5, "cash": 5}])
    true = brentq(lambda spot: references.black_scholes("call", spot - 5, 100, 0.5, 0.05, 0.3) - spot + 100, 100, 200)
    result = price(model, american("call", 1), spot=100)
    times, lower, upper = result.exercise_region()
    assert times.tolist() == [0.5] and lower[0] == pytest.approx(true, abs=0.01) and upper[0] == np.inf
    times, spots = result.exercise_boundary()
    assert times[0] == 0 and times[np.isfinite(spots)].tolist() == [0.5] and np.nanmax(spots) == lower[0]


def test_two_boundaries_at_negative_rates():
    result = price(BlackScholes(rate=-0.02, dividend_yield=-0.04, volatility=0.1), american("put", 2), spot=100)
    times, lower, upper = result.exercise_region()
    assert times[0] == 0 and (lower[0], upper[0]) == pytest.approx((54.2, 85.1), abs=0.06)
    assert (lower[-1], upper[-1]) == pytest.approx((50, 100), abs=0.7)  # K r / q and K, at maturity
    assert (result.exercise_boundary()[1] == upper).all()
    inside = result.at([lower[0] - 0.5, lower[0] + 0.5, upper[0] - 0.5, upper[0] + 0.5])
    assert (inside.gamma == 0).tolist() == [False, True, True, False]


def test_a_bermudan_region_at_its_dates():
    option = Option("put", strike=100, maturity=1, exercise=[0.25, 0.5])
    times, lower, upper = price(BlackScholes(rate=0.05, volatility=0.3), option, spot=100).exercise_region()
    true = brentq(lambda spot: references.black_scholes("put", spot, 100, 0.5, 0.05, 0.3) + spot - 100, 50, 100)
    assert times.tolist() == [0.25, 0.5] and (lower == 0).all() and upper[1] == pytest.approx(true, abs=0.01)


def test_a_barrier_ends_the_region():
    option = american("put", 1, barrier={"knock": "out", "lower": 60})
    _, lower, upper = price(BlackScholes(rate=0.1, volatility=0.3), option, spot=100).exercise_region()
    assert (lower == 60).all() and upper[0] == pytest.approx(76.163, abs=0.02)


def test_no_region_where_waiting_never_loses_or_there_is_no_right():
    model = BlackScholes(rate=0.05, volatility=0.3)
    result = price(model, american("call", 1), spot=100)
    assert len(result.exercise_region().times) == 0 and np.isnan(result.exercise_boundary()[1]).all()
    with pytest.raises(InputError, match="American or Bermudan"):
        price(model, Option("call", strike=100, maturity=1), spot=100).exercise_region()


@pytest.mark.parametrize("exponent, true", [(-1, 74.8), (0, 78.6), (0.25, 79.3)])
def test_the_boundary_where_the_volatility_explodes_towards_zero(exponent, true):
    """By implicit differences on 6,001 nodes, good to about 0.3."""
    model = rbffd.CEV(rate=0.05, volatility=0.2 * 100 ** (1 - exponent), exponent=exponent)
    times, lower, upper = price(model, american("put", 1), spot=100).exercise_region()
    assert (np.diff(times) > 0).all() and (np.diff(upper) > 0).all() and (lower == 0).all()
    assert upper[0] == pytest.approx(true, abs=0.4) and upper[-1] > 99


@pytest.mark.parametrize(
    "volatility, maturity, exercise", [(0.01, 1, "american"), (0.2, 1e-4, "american"), (0.2, 1, [0, 1e-6, 0.5])]
)
def test_ripples_make_no_islands(volatility, maturity, exercise):
    put = Option("put", strike=100, maturity=maturity, exercise=exercise)
    times, lower, _ = price(BlackScholes(rate=0.05, volatility=volatility), put, spot=100).exercise_region()
    assert (np.diff(times) > 0).all() and (lower == 0).all()


def test_a_knock_in_has_the_boundary_of_the_plain_option():
    put = american("put", 1, barrier=rbffd.Barrier("in", lower=95))
    model = BlackScholes(rate=0.05, volatility=0.25)
    _, plain = price(model, american("put", 1), spot=100).exercise_boundary()
    assert price(model, put, spot=100).exercise_boundary()[1][0] == pytest.approx(plain[0], abs=0.05)
