from dataclasses import replace

import pytest

import rbffd
from rbffd import BlackScholes, InputError, Option, price


@pytest.mark.parametrize("payoff, volatility", [("put", 0.12), ("call", 0.65)])
def test_implied_volatility_of_an_american_option_with_dividends(payoff, volatility):
    model = BlackScholes(rate=0.04, volatility=volatility, dividends=[{"time": 0.3, "cash": 3}])
    option = Option(payoff, strike=100, maturity=0.75, exercise="american")
    value = price(model, option, spot=98, tol=1e-5).value[0]
    guess = replace(model, volatility=0.3)
    assert rbffd.implied_volatility(guess, option, spot=98, value=value) == pytest.approx(volatility, abs=1e-5)


@pytest.mark.parametrize(
    "value, word", [(19.0, "without volatility"), (20.0, "without volatility|hardly"), (150.0, "more than")]
)
def test_a_price_that_implies_no_volatility(value, word):
    option = Option("put", strike=100, maturity=1, exercise="american")
    with pytest.raises(InputError, match=word):
        rbffd.implied_volatility(BlackScholes(rate=0.05, volatility=0.2), option, spot=80, value=value)
