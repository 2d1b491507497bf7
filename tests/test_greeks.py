from dataclasses import replace

import numpy as np
import pytest

import rbffd
from experiments import peer, references
from experiments.cases import CASES
from rbffd import BlackScholes, InputError, Option, price
from rbffd._support.timing import Stopwatch
from rbffd.finance.job import as_job
from rbffd.finance.request import Request, Solves


def differences(value, step):
    """Greeks of `value(spot shift, time shift, volatility shift, rate shift)`."""
    unit = np.eye(4) * step
    slopes = [(value(*shift) - value(*-shift)) / (2 * shift.sum()) for shift in unit]
    gamma = (value(*unit[0]) - 2 * value(0, 0, 0, 0) + value(*-unit[0])) / step[0] ** 2
    return {"delta": slopes[0], "gamma": gamma, "theta": -slopes[1], "vega": slopes[2], "rho": slopes[3]}


def assert_close(result, true, share):
    for name, values in true.items():
        np.testing.assert_allclose(getattr(result, name), values, atol=share * np.abs(values).max(), err_msg=name)


@pytest.mark.parametrize("payoff", ["call", "put", "digital_call"])
def test_european(payoff):
    spots = np.array([90.0, 100, 110])
    model, option = (
        BlackScholes(rate=0.03, volatility=0.15, dividend_yield=0.01),
        Option(payoff, strike=100, maturity=1),
    )
    result = price(model, option, spot=spots, tol=1e-7 if "digital" in payoff else 1e-5, greeks=["vega", "rho"])

    def value(s, t, v, r):
        return references.black_scholes(payoff, spots + s, 100, 1 + t, 0.03 + r, 0.15 + v, 0.01)

    assert_close(result, differences(value, [1e-2, 1e-4, 1e-5, 1e-5]), 1e-4)


def test_american_against_the_integral_equation():
    job = CASES["rad-american"].job

    def value(s, t, v, r):
        model = {**job["model"], "volatility": 0.3 + v, "rate": 0.1 + r}
        moved = {"contract": {**job["contract"], "maturity": 1 + t}, "at": {"spot": np.add(job["at"]["spot"], s)}}
        return peer.prices({"model": model, **moved}, peer.integral_equation)

    assert_close(
        rbffd.price_job({**job, "greeks": ["vega", "rho"]}), differences(value, [0.1, 1 / 360, 1e-3, 1e-3]), 2e-3
    )


def test_heston():
    job = as_job({**CASES["milovanovic-heston-european"].job, "greeks": ["vega", "rho"]})

    def value(s, t, v, r):
        model = replace(job.model, rate=0.03 + r)
        return np.array(
            [references.heston("call", spot + s, (0.15 + v) ** 2, 100, 1 + t, model) for spot in (90, 100, 110)]
        )

    assert_close(job.price(), differences(value, [1e-2, 1e-3, 1e-4, 1e-4]), 3e-4)


def test_a_basket_by_asset():
    model = rbffd.MultiBlackScholes(rate=0.03, volatility=[0.2, 0.3], correlation=0.4, dividend_yield=[0.01, 0.0])
    option = Option("call", strike=10, maturity=1, on="basket", weights=[1, -0.8])
    result = price(model, option, spot=[100, 105], tol=1e-5, greeks=["vega", "rho"])
    for asset, unit in enumerate(np.eye(2)):

        def value(s, t, v, r, unit=unit):
            moved = replace(model, rate=0.03 + r, volatility=list([0.2, 0.3] + v * unit))
            return references.basket("call", [100, 105] + s * unit, [1, -0.8], 10, 1 + t, moved)

        for name, true in differences(value, [1e-2, 1e-4, 1e-4, 1e-4]).items():
            found = getattr(result, name)[0]
            assert (found[asset] if found.ndim else found) == pytest.approx(true, rel=2e-4), name


@pytest.mark.parametrize(
    "name", ["linetsky-asian", "benchop-5", "benchop-3", "guarin-cev-european", "benchop-2-american", "pena-up-and-out"]
)
def test_delta_and_gamma_match_the_prices_nearby(name):
    job = CASES[name].job
    spot = job["at"]["spot"][len(job["at"]["spot"]) // 2]
    step = 1e-3 * spot
    result = rbffd.price_job({**job, "at": {"spot": [spot - step, spot, spot + step]}, "tol": 1e-8 * spot})
    assert result.delta[1] == pytest.approx((result.value[2] - result.value[0]) / (2 * step), rel=1e-3)
    assert result.gamma[1] == pytest.approx((result.delta[2] - result.delta[0]) / (2 * step), rel=1e-3)


@pytest.mark.parametrize("name", ["rad-american", "benchop-1a", "milovanovic-heston-european"])
def test_value_and_gamma_are_hardly_negative_before_they_are_clamped(name):
    job = as_job({**CASES[name].job, "at": {**CASES[name].job["at"], "spot": np.linspace(40, 250, 801)}})
    raw = Solves(Request(job.model, job.contract, job.states, job.tol, job.method), Stopwatch()).finest.function
    value, _, gamma, _ = raw.greeks(job.states)
    assert value.min() > -0.1 * job.tol
    assert gamma[:, 0, 0].min() > -1e-4 * gamma[:, 0, 0].max()


def test_american_gamma_has_no_wiggles():
    spots = np.linspace(60, 140, 801)
    result = rbffd.price_job({**CASES["rad-american"].job, "at": {"spot": spots}, "tol": 1e-3})
    assert (result.value >= np.maximum(100 - spots, 0)).all()
    assert (result.gamma[spots < 75.5] == 0).all() and (result.delta[spots < 75.5] == -1).all()
    assert (np.diff(result.gamma[spots > 76.7]) < 1e-5).all()
    assert result.gamma.max() == pytest.approx(2 * 0.1 * 100 / (0.3 * 76.163) ** 2, rel=0.02)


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
