"""`implied_volatility`, against Black's formula and an integral equation for American options."""

from dataclasses import replace

import numpy as np
import pytest

import rbffd
from experiments.truth import references
from experiments.truth.values import integral_equation, truth
from rbffd import BlackScholes, InputError, Option, price
from rbffd._support.checks import amended
from rbffd.finance.implied.search import Search


def independent(model, option, spot, volatility):
    if option.exercise == "american":
        return integral_equation(amended(model, volatility=volatility), option, np.array([spot]))
    terms = option.strike, option.maturity, model.rate, volatility, model.dividend_yield
    return references.black_scholes(option.payoff, spot, *terms)


@pytest.mark.parametrize("payoff, volatility", [("put", 0.12), ("call", 0.65)])
def test_implied_volatility_of_an_american_option_with_dividends(payoff, volatility):
    model = BlackScholes(rate=0.04, volatility=volatility, dividends=[{"time": 0.3, "cash": 3}])
    option = Option(payoff, strike=100, maturity=0.75, exercise="american")
    value = price(model, option, spot=98, tol=1e-5).value[0]
    guess = replace(model, volatility=0.3)
    assert rbffd.implied_volatility(guess, option, spot=98, value=value) == pytest.approx(volatility, abs=1e-5)


@pytest.mark.parametrize(
    "exercise, spot, value, words",
    [
        ("american", 80, 19.0, "worth 20 even without volatility"),
        ("american", 80, 20.0, "worth 20 even without volatility"),
        ("american", 80, 20 + 1e-9, "hardly"),
        ("american", 80, 150.0, "more than"),
        ("european", 80, 15.0, "worth 15.1229 even without volatility"),
        ("european", 100 * np.exp(-0.05), 1e-3, "hardly"),
    ],
)
def test_a_price_that_implies_no_volatility(exercise, spot, value, words):
    option = Option("put", strike=100, maturity=1, exercise=exercise)
    with pytest.raises(InputError, match=words):
        rbffd.implied_volatility(BlackScholes(rate=0.05, volatility=0.2), option, spot=spot, value=value)


@pytest.mark.parametrize("payoff, market", [("call", {"rate": 0, "dividend_yield": -0.1}), ("put", {"rate": -0.1})])
def test_negative_rates_allow_a_price_over_the_spot_and_the_strike(payoff, market):
    model, option = BlackScholes(volatility=0.2, **market), Option(payoff, strike=100, maturity=2)
    value = independent(model, option, 100, 3.0)
    assert value > 100 and rbffd.implied_volatility(model, option, spot=100, value=value) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize(
    "payoff, volatility, maturity",
    [("call", 0.004, 1), ("put", 0.004, 1), ("put", 0.3, 1), ("call", 6, 0.25), ("put", 20, 0.01)],
)
def test_any_size_of_volatility(payoff, exercise, volatility, maturity):
    model = BlackScholes(rate=0.01, dividend_yield=0.008, volatility=volatility if volatility < 5 else 1)
    option = Option(payoff, strike=100, maturity=maturity, exercise=exercise)
    value = independent(model, option, 100, volatility)
    assert rbffd.implied_volatility(model, option, spot=100, value=value) == pytest.approx(volatility, abs=1e-5)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_smile_shares_its_solves(exercise, monkeypatch):
    strikes = np.linspace(70, 125, 24)
    smile = 0.25 - 0.3 * np.log(strikes / 100) + 0.8 * np.log(strikes / 100) ** 2
    model, put = BlackScholes(rate=0.04, volatility=0.2), Option("put", strike=1, maturity=0.75, exercise=exercise)
    values = [independent(model, replace(put, strike=k), 100, each) for k, each in zip(strikes, smile, strict=True)]
    solves = []
    priced = Search._price_trials
    monkeypatch.setattr(Search, "_price_trials", lambda *arguments: solves.append(1) or priced(*arguments))
    found = rbffd.implied_volatility(model, put, spot=100, value=values, strike=strikes)
    np.testing.assert_allclose(found, smile, atol=1e-5)
    assert found.reasons == {} and 1 < len(solves) <= 12


def test_an_array_gives_nan_and_a_reason():
    model = BlackScholes(rate=0.05, volatility=0.2, dividends=[{"time": 0.5, "cash": 1}])
    put = Option("put", strike=100, maturity=1, exercise="american")
    good = price(model, replace(put, strike=90), spot=80, tol=1e-5).value[0]
    with pytest.warns(rbffd.AccuracyWarning, match="4 of 5 quotes"):
        found = rbffd.implied_volatility(
            model, put, spot=80, value=[19, good, 150, np.nan, 0], strike=[100, 90, 100, 100, 100]
        )
    assert found[1] == pytest.approx(0.2, abs=1e-5) and np.isnan(found).tolist() == [True, False, True, True, True]
    assert "worth 20 even without" in found.reasons[0] and "more than" in found.reasons[2] and "nan" in found.reasons[3]
    with pytest.raises(InputError, match="same length"):
        rbffd.implied_volatility(model, put, spot=80, value=[1, 2], strike=[90, 100, 110])


@pytest.mark.parametrize("terms", [{"on": "average", "strike": 100}, {"on": "average_strike"}])
def test_asians(terms):
    model, option = BlackScholes(rate=0.05, volatility=0.4), Option("call", maturity=1, **terms)
    value = truth(model, option, np.array([100.0])).values["value"][0]
    assert rbffd.implied_volatility(model, option, spot=100, value=value) == pytest.approx(0.4, abs=1e-5)


def test_a_price_that_is_flat_in_the_volatility_gives_no_wrong_root():
    """The call is all but sure to be exercised before the large dividend, so Black's vega is nothing like its own."""
    model = BlackScholes(rate=0.045, volatility=0.1345, dividends=[{"time": 1 / 365, "cash": 150}])
    call = Option("call", strike=4490, maturity=47 / 365, exercise="american")
    quotes = [price(replace(model, volatility=each), call, spot=5000, tol=1e-6).value[0] for each in (0.1345, 0.4)]
    with pytest.warns(rbffd.AccuracyWarning, match="1 of 2"):
        found = rbffd.implied_volatility(model, call, spot=5000, value=quotes, tol=1e-4)
    assert np.isnan(found[0]) and found[1] == pytest.approx(0.4, abs=1e-4)
