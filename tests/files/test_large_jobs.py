"""Many events, many points and many rows; and the compiled loops that make them quick, against the plain ones."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import rbffd
from experiments.truth import references
from experiments.truth.cases import CASES
from rbffd import BlackScholes, Curve, Option, price

PUT = Option("put", strike=100, maturity=2)
TIMES = 2 * (np.arange(300) + 0.5) / 300


@pytest.mark.parametrize("name", ["listed-put", "benchop-3", "benchop-1a", "guarin-heston-american", "linetsky-asian"])
def test_compiled_steps_equal_those_taken_one_by_one(name):
    job = CASES[name].job
    banded, by_one = (
        rbffd.price_job({**job, "method": {"nodes": 200, "linear_solver": each}}) for each in ("banded", "lu")
    )
    np.testing.assert_allclose(banded.value, by_one.value, atol=1e-2 * job["tol"])


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_many_proportional_dividends_at_no_interest(exercise):
    """A put then never pays to exercise."""
    model = BlackScholes(rate=0, volatility=0.3, dividends=[{"time": time, "proportion": 4e-4} for time in TIMES])
    result = price(model, replace(PUT, exercise=exercise), spot=100, greeks=["rho"] * (exercise == "american"))
    true = references.black_scholes("put", 100 * (1 - 4e-4) ** 300, 100, 2, 0, 0.3)
    assert result.converged and abs(result.value[0] - true) <= result.tol


def test_long_curves():
    random = np.random.default_rng(0)
    rates, volatilities = random.uniform(0, 0.08, 300), random.uniform(0.1, 0.4, 300)
    ends = TIMES + TIMES[0]
    result = price(BlackScholes(rate=Curve(ends, rates), volatility=Curve(ends, volatilities)), PUT, spot=100)
    true = references.black_scholes("put", 100, 100, 2, rates.mean(), np.sqrt(np.mean(volatilities**2)))
    assert result.converged and abs(result.value[0] - true) <= result.tol


def test_more_points_than_one_chunk():
    spots = np.linspace(60, 160, 9001)
    result = price(BlackScholes(rate=0.03, volatility=0.3), PUT, spot=spots, greeks=["vega"])
    assert np.abs(result.value - references.black_scholes("put", spots, 100, 2, 0.03, 0.3)).max() <= result.tol
    np.testing.assert_allclose(result.vega, spots**2 * 0.3 * 2 * result.gamma, atol=0.02)
    assert result.errors["gamma"].shape == spots.shape


def book(tolerances):
    """With the steps given, a tolerance that is out of reach is found to be so within a few levels."""
    terms = {"model": "black_scholes", "rate": 0.03, "volatility": 0.3, "payoff": "put", "strike": 100, "maturity": 1}
    return [{**terms, "spot": 90 + k, "steps": 200, "tol": tol} for k, tol in enumerate(tolerances)]


def test_rows_that_miss_together_do_not_each_solve_again(solves):
    with ThreadPoolExecutor(1) as serial:
        table = rbffd.price_book(book([1e-15] * 20), executor=serial)
    assert all(status.startswith("not converged") for status in table["status"]) and solves == [20, 1]


def test_a_row_that_cannot_be_served_harms_no_other():
    with ThreadPoolExecutor(1) as serial:
        table = rbffd.price_book(book([1e-4, 1e-15, 1e-4, 1e-6, 1e-16]), executor=serial)
    assert [status == "ok" for status in table["status"]] == [True, False, True, True, False]
