"""Greeks and their error estimates, against closed forms and separate codes."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import rbffd
from experiments.benchmarks import peer
from experiments.truth import references
from experiments.truth.cases import CASES
from experiments.truth.values import truth
from rbffd import BlackScholes, InputError, Option, price
from rbffd._support.timing import Stopwatch
from rbffd.cli.main import main
from rbffd.finance.job import as_job
from rbffd.finance.request import Request
from rbffd.finance.solves import Solves


def differences(value, step):
    """Greeks of `value(spot shift, time shift, volatility shift, rate shift)`."""
    unit = np.eye(4) * step
    slopes = [(value(*shift) - value(*-shift)) / (2 * shift.sum()) for shift in unit]
    gamma = (value(*unit[0]) - 2 * value(0, 0, 0, 0) + value(*-unit[0])) / step[0] ** 2
    return {"delta": slopes[0], "gamma": gamma, "theta": -slopes[1], "vega": slopes[2], "rho": slopes[3]}


def assert_close(result, true, share):
    for name, values in true.items():
        np.testing.assert_allclose(getattr(result, name), values, atol=share * np.abs(values).max(), err_msg=name)
        assert (np.abs(getattr(result, name) - values) <= 3 * result.errors[name] + 1e-5 * np.abs(values)).all(), name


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


@pytest.mark.parametrize(
    "rate, volatility, maturity, spot", [(0.05, 0.2, 1, 81), (0.066, 0.117, 0.239, 94.5), (0.03, 0.4, 3, 42.3)]
)
def test_beside_the_exercise_boundary(rate, volatility, maturity, spot):
    model = BlackScholes(rate=rate, volatility=volatility)
    put = Option("put", strike=100, maturity=maturity, exercise="american")
    true = truth(model, put, np.array([float(spot)])).values
    assert_close(price(model, put, spot=spot, greeks=["vega", "rho"]), true, 1e-2)


@pytest.mark.parametrize("spot", [80.02, 80.5, 119.9])
def test_beside_a_barrier(spot):
    model = BlackScholes(rate=0.04, volatility=0.25)
    side = {"lower": 80} if spot < 100 else {"upper": 120}
    option = Option("put" if spot < 100 else "call", strike=100, maturity=0.5, barrier={"knock": "out", **side})
    true = differences(
        lambda s, t, v, r: references.single_barrier(
            replace(option, maturity=0.5 + t), spot + s, replace(model, volatility=0.25 + v, rate=0.04 + r)
        ),
        [1e-2, 1e-5, 1e-5, 1e-5],
    )
    assert_close(price(model, option, spot=spot, greeks=["vega", "rho"]), true, 1e-2)


def test_a_tolerance_on_greeks():
    model, call = BlackScholes(rate=0.03, volatility=0.15), Option("call", strike=100, maturity=1)
    tolerances = {"value": 0.1, "gamma": 1e-8, "vega": 1e-4}
    result = price(model, call, spot=100, tol=tolerances)
    d = (0.03 + 0.15**2 / 2) / 0.15
    vega = 100 * np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    assert result.converged and result.tol == 0.1
    for name, true in (("vega", vega), ("gamma", vega / 0.15 / 100**2)):
        assert abs(getattr(result, name)[0] - true) <= result.errors[name][0] <= tolerances[name]
    assert result.at(103).errors["gamma"][0] <= 1e-8
    with pytest.warns(rbffd.AccuracyWarning, match="of gamma exceeds"):
        assert not price(model, call, spot=100, tol={"gamma": 1e-9}, method=rbffd.Method(max_nodes=60)).converged
    with pytest.raises(InputError, match="gama.*gamma"):
        price(model, call, spot=100, tol={"gama": 1e-4})


def test_cross_gamma_and_correlation_of_an_exchange_option():
    """Margrabe's price is Black's, with the variance of the ratio."""
    model = rbffd.MultiBlackScholes(rate=0.03, volatility=[0.2, 0.3], correlation=0.4)
    option = Option("call", strike=0, maturity=1, on="basket", weights=[1, -1])
    result = price(model, option, spot=[100, 95], tol=1e-5, greeks=["correlation"])
    deviation = np.sqrt(0.04 + 0.09 - 2 * 0.4 * 0.06)
    vega = 100 * np.exp(-((np.log(100 / 95) / deviation + deviation / 2) ** 2) / 2) / np.sqrt(2 * np.pi)
    true = vega / deviation * np.outer([1 / 100, -1 / 95], [1 / 100, -1 / 95])
    assert (np.abs(result.cross_gamma[0] - true) <= result.errors["cross_gamma"][0]).all()
    assert result.errors["cross_gamma"].max() < 1e-5
    assert result.sensitivities["correlation"][0] == pytest.approx(-vega * 0.06 / deviation, rel=1e-4)


def test_any_parameter_of_heston():
    model = rbffd.Heston(rate=0.03, kappa=2, theta=0.04, sigma=0.4, rho=-0.6)
    names = ["kappa", "model.theta", "sigma", "model.rho", "dividend_yield"]
    call = Option("call", strike=100, maturity=1)
    result = price(model, call, spot=100, variance=0.05, tol=1e-4, greeks=[*names, "variance"])
    for name in names:
        own = name.removeprefix("model.")
        moved = (replace(model, **{own: getattr(model, own) + shift}) for shift in (1e-5, -1e-5))
        up, down = (references.heston("call", 100, 0.05, 100, 1, each) for each in moved)
        assert abs(result.sensitivities[name][0] - (up - down) / 2e-5) <= result.errors[name][0] < 2e-2, name
    up, down = (references.heston("call", 100, 0.05 + shift, 100, 1, model) for shift in (1e-6, -1e-6))
    assert result.sensitivities["variance"][0] == pytest.approx((up - down) / 2e-6, rel=1e-4)
    assert result.rho is None and "rho" not in result.errors
    with pytest.raises(InputError, match="kapa.*kappa"):
        price(model, call, spot=100, variance=0.05, greeks=["kapa"])


@pytest.mark.parametrize("name", ["linetsky-asian", "milovanovic-basket-european", "pena-up-and-out"])
@pytest.mark.parametrize("changes", [{}, {"method": {"nodes": 300}}])
def test_errors_are_shaped_like_their_greeks_and_survive_pickling(name, changes):
    result = rbffd.price_job({**CASES[name].job, "greeks": ["vega", "rho"], **changes})
    copy = pickle.loads(pickle.dumps(result))
    assert list(result.errors) == ["value", "delta", "gamma", "cross_gamma", "theta", "vega", "rho"]
    for greek, error in result.errors.items():
        assert error.shape == getattr(result, greek).shape
        assert np.isnan(error).all() if changes else (error > 0).all()
        np.testing.assert_allclose(copy.errors[greek], error)


def test_errors_without_noise_show_a_kink():
    result = price(
        BlackScholes(rate=0, volatility=0), Option("call", strike=100, maturity=1), spot=[100, 110], greeks=["vega"]
    )
    assert result.errors["vega"][0] > 100 / np.sqrt(2 * np.pi) > 1e3 * result.errors["vega"][1]
    assert result.errors["delta"][0] >= 0.49 and result.errors["delta"][1] < 1e-4


def test_the_command_shows_errors(tmp_path, capsys):
    job = {**CASES["benchop-1a"].job, "greeks": ["dividend_yield"], "tol": {"delta": 1e-6}}
    (tmp_path / "job.json").write_text(json.dumps(job))
    assert main(["price", str(tmp_path / "job.json"), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert max(shown["errors"]["delta"]) <= 1e-6 and shown["errors"]["value"] == shown["error"]
    true = -np.multiply(shown["delta"], job["at"]["spot"])  # -T S delta
    np.testing.assert_allclose(shown["sensitivities"]["dividend_yield"], true, rtol=1e-5)


@pytest.mark.parametrize("name, variance", [("kappa", 0.04), ("theta", 0.04), ("sigma", 0.04), ("rho", 0)])
def test_a_parameter_or_a_variance_of_zero(name, variance):
    model = rbffd.Heston(**{"rate": 0.03, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.6, name: 0})
    result = price(model, Option("call", strike=100, maturity=1), spot=100, variance=variance, greeks=[f"model.{name}"])
    first, second = (
        references.heston("call", 100, variance, 100, 1, replace(model, **{name: at})) for at in (1e-4, 2e-4)
    )
    true = (second - first) / 1e-4
    assert abs(result.sensitivities[f"model.{name}"][0] - true) <= 3 * result.errors[f"model.{name}"][0] + 1e-3 * abs(
        true
    )
    assert result.errors["gamma"][0] < 1e-3
    if name != "sigma":  # without noise the grid has no width in the variance, as the estimate shows
        assert result.sensitivities[f"model.{name}"][0] == pytest.approx(true, rel=0.02)
