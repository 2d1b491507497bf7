"""Prices against published and closed-form values, on every path."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rbffd
from experiments.honesty import scattered
from experiments.papers import recipes
from experiments.truth import references
from experiments.truth.cases import CASES
from rbffd import AccuracyWarning, BlackScholes, InputError, Method, Option

MILOVANOVIC = [name for name in CASES if name.startswith("milovanovic")]


def error(name, **changes):
    result = rbffd.price_job({**CASES[name].job, **changes})
    return np.abs(result.value - CASES[name].value).max(), result


@pytest.mark.parametrize(
    "name, space",
    [(name, "auto") for name in CASES]
    + [(name, "scattered") for name in (*MILOVANOVIC, "benchop-1b")]
    + [(name, "global") for name in ("pena-up-and-out", "guarin-cev-european", "linetsky-asian", "pena-american-5m")],
)
def test_within_tolerance_with_an_honest_estimate(name, space):
    found, result = error(name, method={"space": space})
    assert result.converged and result.error.max() <= result.tol
    assert found <= min(result.tol, 3 * result.error.max()) + CASES[name].accuracy


@pytest.mark.parametrize("name", ["benchop-slv-heston", "heston-feller-ten-years"])
def test_scattered_nodes_are_stable_with_the_feller_condition_violated(name):
    found, result = error(name, tol=3e-2, method={"space": "scattered"})
    assert result.converged and found <= 3e-2


@pytest.mark.parametrize("name", MILOVANOVIC)
def test_smooth_layouts_converge_at_a_given_size(name, fitted_order):
    sizes = np.array([200, 300, 600, 1000, 2000, 3500, 8000, 5000])  # many, since scattered errors are erratic
    errors, results = zip(*(error(name, method={"space": "scattered", "nodes": n}) for n in sizes), strict=True)
    result = results[-1]
    assert errors[-1] < 1e-3 and fitted_order(sizes**0.5, errors) > (0.8 if "american" in name else 3)
    assert abs(result.method.nodes / 5000 - 1) < 0.1 and np.isnan(result.error).all() and not result.converged


@pytest.mark.parametrize("name", MILOVANOVIC)
def test_milovanovics_exact_recipe(name):
    assert error(name, method=recipes.milovanovic("smooth", 3000))[0] < 3e-2


@pytest.mark.parametrize(
    "name, nodes, printed",
    [
        ("pena-european", 80, 1.5e-3),
        ("pena-american-3y", 50, 1.5e-3),
        ("pena-up-and-out", 40, 3e-3),
        ("rad-european", 200, 9.5e-5),
        ("guarin-cev-american", 100, 3.1e-4),
        ("guarin-heston-european", 1000, 3e-4),
    ],
)
def test_global_collocation_beats_the_papers(name, nodes, printed):
    assert error(name, method={"space": "global", "nodes": nodes})[0] <= printed


@pytest.mark.parametrize(
    "name, size, printed",
    [("pena-european", 30, 2.12391), ("pena-european", 80, 2.13318), ("pena-up-and-out", 40, 1.82173)],
)
def test_penas_recipe_gives_his_digits(name, size, printed):
    assert error(name, method=recipes.pena(size, 30))[1].value[0] == pytest.approx(printed, abs=1e-5)


@pytest.mark.parametrize("space", ["axis", "scattered", "global"])
@pytest.mark.parametrize(
    "stepper, obstacle, bound",
    [
        ("bdf2", "splitting", 2e-3),
        ("theta", "projection", 1e-2),
        ("richardson", "projection", 2e-3),
        ("bdf2", "psor", 2e-3),
        ("theta", "penalty", 2e-3),
        ("theta", "linear_penalty", 6e-2),
        ("bdf2", "linear_penalty", 6e-2),
    ],
)
def test_every_obstacle_treatment_in_every_space(space, stepper, obstacle, bound):
    method = Method(space=space, nodes=90, steps=200, stepper=stepper, obstacle=obstacle, rannacher=2)
    assert error("benchop-1b", method=method)[0] < bound


@pytest.mark.parametrize("obstacle", ["projection", "splitting"])
def test_the_estimate_holds_for_low_order_choices(obstacle):
    found, result = error("benchop-1b", tol=2e-3, method={"obstacle": obstacle})
    assert result.converged and found <= min(2e-3, 3 * result.error.max())


def test_a_spent_budget_says_so():
    with pytest.warns(AccuracyWarning, match="budget"):
        found, result = error("milovanovic-heston-european", tol=1e-8, method={"max_nodes": 1500})
    assert not result.converged and result.method.nodes <= 1500 and 1e-8 < found <= 3 * result.error.max()
    for budget in (5, 9, 60):
        with pytest.warns(AccuracyWarning, match="budget"):
            assert not error("milovanovic-heston-european", method={"max_nodes": budget})[1].converged


def test_a_tolerance_below_rounding_says_so():
    put = Option("put", strike=100, maturity=1, exercise="american")
    with pytest.warns(AccuracyWarning, match="rounding"):
        result = rbffd.price(BlackScholes(rate=0.1, volatility=0.2), put, spot=50, tol=1e-15)
    assert not result.converged and result.value[0] == 50


def test_an_unstable_scattered_solve_is_never_returned_as_good():
    with pytest.raises(rbffd.SolveError):
        error("heston-feller-ten-years", method={"space": "scattered", "degree": 4, "nodes": 4000})


def test_the_result_gives_other_points_even_after_pickling():
    result = error("benchop-1a")[1]
    for each in (result, pickle.loads(pickle.dumps(result))):
        for spots in ([95.5, 104], [20, 400]):
            true = references.black_scholes("call", spots, 100, 1, 0.03, 0.15)
            np.testing.assert_allclose(each.at(spots).value, true, atol=1e-5, rtol=0)
    assert {"nodes", "weights", "solve", "evaluate"} <= set(result.seconds) and result.method.space == "axis"


def test_threads_give_the_serial_results():
    jobs = [CASES[name].job for name in ("benchop-1b", "benchop-6", "benchop-5", "guarin-cev-european")] * 3
    with ThreadPoolExecutor(4) as pool:
        for job, result in zip(jobs, pool.map(rbffd.price_job, jobs), strict=True):
            assert np.array_equal(result.value, rbffd.price_job(job).value)


@pytest.mark.parametrize(
    "payoff, spots, strike, maturity, rate, volatility",
    [
        ("call", [97, 98, 99], 100, 0.25, 0.1, 0.01),
        ("call", [50, 100, 400], 100, 30, 0.04, 0.8),
        ("put", [1, 100, 1000], 100, 0.1, 0.03, 0.2),
        ("put", [0.009, 0.012], 0.01, 1, 0.03, 0.6),
        ("call", [110, 111], 111, 1 / 730, 0, 0.15),
        ("call", [80, 120], 100, 1, 0.03, 1e-7),
        ("call", [80, 120], 100, 3, 0.03, 4.9),
        ("put", [80, 120], 100, 100, 0.1, 0.3),
        ("call", [100], 0, 1, 0.03, 0.2),
    ],
)
def test_extremes(payoff, spots, strike, maturity, rate, volatility):
    model, tol = BlackScholes(rate=rate, volatility=volatility), 1e-7 * max(spots)
    result = rbffd.price(model, Option(payoff, strike=strike, maturity=maturity), spot=spots, tol=tol)
    true = references.black_scholes(payoff, spots, strike, maturity, rate, volatility)
    assert result.converged and np.abs(result.value - true).max() <= tol


@pytest.mark.parametrize(
    "changes, true",
    [
        ({"maturity": 0}, [10, 0]),
        ({}, [100 * np.exp(-0.05) - 90, 0]),
        ({"exercise": "american"}, [10, 0]),
        ({"exercise": [0.5]}, [100 * np.exp(-0.025) - 90, 0]),
        ({"payoff": "digital_call"}, [0, np.exp(-0.05)]),
        ({"barrier": {"knock": "out", "upper": 92, "rebate": 1}}, [90 / 92, 1]),
        ({"barrier": {"knock": "in", "lower": 80, "rebate": 1}}, [np.exp(-0.05)] * 2),
        ({"on": "average"}, [np.exp(-0.05) * (100 - 90 * np.expm1(0.05) / 0.05), 0]),
        ({"on": "average", "maturity": 0}, [10, 0]),
    ],
)
def test_no_volatility_gives_the_limit(changes, true):
    option = Option(**{"payoff": "put", "strike": 100, "maturity": 1, **changes})
    result = rbffd.price(BlackScholes(rate=0.05, volatility=0), option, spot=[90, 110], greeks=["vega", "rho"])
    np.testing.assert_allclose(result.value, true, atol=1e-7)
    assert result.converged and np.isfinite([result.delta, result.gamma, result.theta, result.rho]).all()


def test_a_vanishing_volatility_is_priced_as_none_only_where_that_is_within_the_tolerance():
    option = Option("put", strike=100, maturity=1, exercise="american")
    result = rbffd.price(BlackScholes(rate=0.03, dividend_yield=0.06, volatility=1e-8), option, spot=100)
    assert result.converged and result.value[0] == pytest.approx(
        100 * (np.exp(-0.03) - np.exp(-0.06)), abs=result.error[0]
    )
    model = rbffd.Heston(rate=0.03, kappa=2, theta=0, sigma=0.3, rho=-0.5)
    mixed = rbffd.price(model, Option("call", strike=100, maturity=1), spot=100, variance=[0, 0.04], tol=1e-2)
    true = [100 - 100 * np.exp(-0.03), references.heston("call", 100, 0.04, 100, 1, model)]
    np.testing.assert_allclose(mixed.value, true, atol=1e-2)


def test_a_volatility_of_20_warns():
    with pytest.warns(AccuracyWarning, match="20% is written 0.2"):
        BlackScholes(rate=0.03, volatility=20)


def test_eleven_assets_are_refused():
    with pytest.raises(InputError, match="11 assets; at most 10"):
        rbffd.MultiBlackScholes(rate=0, volatility=[0.2] * 11, correlation=0)


@pytest.mark.parametrize("number", range(5))
def test_a_slice_of_the_sweep_on_scattered_nodes(number):
    row = scattered.trial(2027, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row


@pytest.mark.parametrize("name", ["benchop-slv-heston", "milovanovic-heston-european"])
def test_heston_on_scattered_nodes_reaches_the_default_tolerance(name):
    found, result = error(name, tol=None, method={"space": "scattered"})
    assert result.converged and found <= result.tol and result.method.oversampling == 3
