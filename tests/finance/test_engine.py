"""The compiled engine: its orders, its obstacle, and which requests it takes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbffd
from experiments.truth import references
from experiments.truth.values import truth
from rbffd import BlackScholes, Option, price
from rbffd.finance import answers
from rbffd.finance.engine.run import run_once
from rbffd.finance.plan.lowering import lowered
from rbffd.finance.pricing import request_for

STOCK = BlackScholes(rate=0.03, volatility=0.25)
HESTON = rbffd.Heston(rate=0.03, kappa=2, theta=0.04, sigma=0.3, rho=-0.6)
PAYING = BlackScholes(rate=0.03, volatility=0.25, dividends=[{"time": 0.4, "cash": 3}])


@pytest.fixture(autouse=True)
def only_the_engine(monkeypatch):
    monkeypatch.setattr(answers, "by_pipeline", lambda request: pytest.fail("it went through the pipeline"))


@pytest.mark.parametrize(
    "model, option, state",
    [
        (STOCK, Option("call", strike=103, maturity=1), {}),
        (STOCK, Option("digital_put", strike=103, maturity=1), {}),
        (STOCK, Option("call", strike=100, maturity=1, barrier={"knock": "out", "upper": 130, "rebate": 1}), {}),
        (STOCK, Option("put", strike=103, maturity=1, exercise=[0.3, 0.6]), {}),
        (STOCK, Option("put", strike=103, maturity=1, barrier={"knock": "out", "lower": 85, "times": [0.5, 1]}), {}),
        (PAYING, Option("call", strike=90, maturity=1, exercise="american"), {}),
        (rbffd.CEV(rate=0.03, volatility=2.5, exponent=0.5), Option("put", strike=103, maturity=1), {}),
        (HESTON, Option("call", strike=103, maturity=1), {"variance": 0.04}),
    ],
)
def test_fourth_order_through_kinks_and_jumps(model, option, state, fitted_order):
    contract = lowered(request_for(model, option, np.array([[100.0, *state.values()]]), 1.0, rbffd.Method(), ()))
    levels = 2.25 * np.array([3.5, 5, 7, 10, 30])
    values = np.array([run_once([contract], level)[0, 0] for level in levels])
    assert fitted_order(levels[:-1], np.abs(values[:-1] - values[-1])) > 3.3


@given(
    st.sampled_from(["call", "put", "digital_call"]),
    st.floats(-0.7, 0.7),
    st.floats(0.01, 10),
    st.floats(-0.03, 0.1),
    st.floats(0.05, 1.2),
    st.sampled_from([1e-4, 1e-6, 1e-8]),
)
def test_the_estimate_covers_the_error(payoff, moneyness, maturity, rate, volatility, share):
    strike, tol = 100 * np.exp(moneyness), share * (1 if "digital" in payoff else 100)
    result = price(
        BlackScholes(rate=rate, volatility=volatility),
        Option(payoff, strike=strike, maturity=maturity),
        spot=100,
        tol=tol,
    )
    error = abs(result.value[0] - references.black_scholes(payoff, 100, strike, maturity, rate, volatility))
    assert error <= result.error[0] <= tol


@pytest.mark.parametrize("spot", [50.0, 90.0])
def test_on_either_side_of_two_exercise_boundaries(spot):
    model = BlackScholes(rate=-0.02, dividend_yield=-0.04, volatility=0.1)
    put = Option("put", strike=100, maturity=2, exercise="american")
    true = truth(model, put, np.array([spot])).values["value"][0]
    assert true > 100 - spot + 1e-2 and price(model, put, spot=spot, tol=2e-4).value[0] == pytest.approx(true, abs=2e-4)


def test_a_payoff_that_jumps_on_its_barrier_is_worth_nothing():
    digital = Option("digital_put", strike=90, maturity=1, barrier={"knock": "out", "lower": 90})
    assert price(STOCK, digital, spot=100).value[0] == pytest.approx(0, abs=1e-14)


def test_a_basket_has_the_greeks_of_its_assets():
    model = rbffd.MultiBlackScholes(rate=0.03, volatility=[0.2, 0.35], correlation=-0.3, dividend_yield=[0.02, 0])
    weights, spots = [0.3, 0.8], np.array([110.0, 90.0])
    result = price(model, Option("put", strike=100, maturity=1, on="basket", weights=weights), spot=spots, tol=1e-5)

    def value(move):
        return references.basket("put", spots + move, weights, 100, 1, model)

    moves = 0.1 * np.eye(2)
    hessian = [[(value(a + b) - value(a - b) - value(b - a) + value(-a - b)) / 0.04 for a in moves] for b in moves]
    assert result.value[0] == pytest.approx(value(0), abs=1e-5)
    np.testing.assert_allclose(result.delta[0], [(value(a) - value(-a)) / 0.2 for a in moves], rtol=1e-4)
    np.testing.assert_allclose(result.cross_gamma[0], hessian, rtol=1e-3)


def test_gamma_beside_a_barrier_under_correlation():
    """The mixed derivative does not vanish at the barrier, and the mass matrix must know of it."""
    model = rbffd.SABR(rate=0.007, beta=0.776, nu=0.195, rho=0.302)
    option = Option("call", strike=16.6, maturity=2.29, barrier={"knock": "out", "lower": 11.63})
    true = truth(model, option, np.array([12.1, 0.94])).values["gamma"]
    assert price(model, option, spot=12.1, volatility=0.94, tol=1e-3).gamma == pytest.approx(true, rel=2e-2)


@pytest.mark.parametrize("tol", [1e-4, 3e-5])
def test_a_dividend_that_crosses_the_barrier_of_an_american_put(tol):
    """The value is from a separate code, whose nodes crowd at the jump that the dividend leaves."""
    model = BlackScholes(rate=-0.005, dividend_yield=0.2, volatility=0.68, dividends=[{"time": 90 / 365, "cash": 12}])
    put = Option("put", strike=221.9, maturity=180 / 365, exercise="american", barrier={"knock": "out", "lower": 72.55})
    assert price(model, put, spot=100, tol=tol).value[0] == pytest.approx(134.65424, abs=tol)


JUMPS = {"rate": 0.05, "jump_intensity": 0.7, "jump_mean": -0.3, "jump_volatility": 0.25}


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "call"},
        {"payoff": "digital_put"},
        {"payoff": "put", "exercise": "american"},
        {"payoff": "call", "barrier": {"knock": "out", "lower": 80, "rebate": 2}},
        {"payoff": "put", "barrier": {"knock": "in", "upper": 125}},
    ],
)
@pytest.mark.parametrize(
    "model, state",
    [
        (rbffd.Merton(volatility=0.2, **JUMPS), {}),
        (rbffd.Bates(kappa=2, theta=0.04, sigma=0.3, rho=-0.6, **JUMPS), {"variance": 0.04}),
    ],
)
def test_jumps_against_separate_differences(model, state, terms):
    option = Option(strike=105, maturity=0.7, **terms)
    true = truth(model, option, np.array([100.0, *state.values()]), ())
    result = price(model, option, spot=100, tol=5e-3, **state)
    for name in ("value", "gamma", "theta"):
        assert abs(getattr(result, name) - true.values[name]) <= result.errors[name] + true.uncertainties[name]


def test_jumps_of_no_intensity_leave_black_scholes():
    model = rbffd.Merton(volatility=0.25, **JUMPS | {"rate": 0.03, "jump_intensity": 0})
    result = price(model, Option("put", strike=103, maturity=1), spot=100, tol=1e-5)
    assert result.value[0] == pytest.approx(references.black_scholes("put", 100, 103, 1, 0.03, 0.25), abs=1e-5)


def test_a_batch_may_mix_models_with_and_without_jumps():
    models, put = [STOCK, rbffd.Merton(volatility=0.2, **JUMPS)] * 5, Option("put", strike=103, maturity=1)
    together = price(models, [put] * 10, spot=100, tol=1e-2).value[:, 0]
    assert together == pytest.approx([price(model, put, spot=100, tol=1e-2).value[0] for model in models], abs=1e-6)


def test_the_american_heston_put_to_five_digits():
    """Clarke and Parrott's case. The pipeline gives these values too, to 5e-6."""
    model = rbffd.Heston(rate=0.1, kappa=5, theta=0.16, sigma=0.9, rho=0.1)
    put = Option("put", strike=10, maturity=0.25, exercise="american")
    result = price(model, put, spot=[9, 10, 11], variance=0.0625, tol=1e-5)
    assert result.converged
    assert result.value == pytest.approx([1.107620, 0.520031, 0.213677], abs=1e-5)
    across_the_boundary = price(model, put, spot=np.linspace(7, 9, 801), variance=0.0625, tol=1e-3)
    assert across_the_boundary.delta.min() == -1
