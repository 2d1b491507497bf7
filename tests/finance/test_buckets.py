"""Buckets, vanna and volga, against bumps of prices and closed forms."""

import dataclasses
import datetime

import numpy as np
import pytest
from scipy.stats import norm

import rbffd
from rbffd import Barrier, BlackScholes, InputError, Method, Option, price

TIMES = [0.25, 0.5, 0.75, 1.0]
VALUES = {"volatility": [0.3, 0.25, 0.22, 0.24], "rate": [0.05, 0.04, 0.045, 0.03], "dividends": [1.5, 0.02]}
STEPS = {"volatility": [2e-3] * 4, "rate": [2e-3] * 4, "dividends": [0.05, 1e-3]}
NOTE = rbffd.Autocallable(
    times=[0.2, 0.45, 0.7, 0.9], initial=100, coupon=3, coupon_barrier=0.85, memory=True, protection=0.8
)
CONTRACTS = {
    "european": Option("call", strike=105, maturity=0.9),
    "american put": Option("put", strike=105, maturity=0.9, exercise="american"),
    "american call": Option("call", strike=95, maturity=0.9, exercise="american"),
    "bermudan": Option("put", strike=105, maturity=0.9, exercise=[0.2, 0.4, 0.6]),
    "digital at a dividend": Option("digital_call", strike=105, maturity=0.7),
    "knock-out": Option("call", strike=95, maturity=0.9, barrier=Barrier("out", lower=80, upper=135, rebate=1)),
    "knock-in": Option("put", strike=100, maturity=0.9, barrier=Barrier("in", lower=85)),
    "on dates": Option("call", strike=95, maturity=0.9, barrier=Barrier("out", upper=120, times=[0.2, 0.45, 0.7])),
    "note": NOTE,
}


def stock(volatility, rate, dividends, kind=BlackScholes, **others):
    cash, proportion = dividends
    return kind(
        rate=rbffd.Curve(TIMES, list(rate)),
        volatility=rbffd.Curve(TIMES, list(volatility)),
        dividends=[{"time": 0.2, "cash": cash}, {"time": 0.7, "proportion": proportion}],
        **others,
    )


def bumped(model_of, values, steps, contract, tol=1e-5, **at):
    """(points, values), by central differences."""

    def value(move):
        return price(model_of(np.array(values) + move), contract, tol=tol, **at).value

    return np.column_stack([(value(move) - value(-move)) / (2 * move.sum()) for move in np.diag(steps)])


def assert_close(found, expected, share=4e-3):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() < share * np.abs(expected).max()


@pytest.mark.parametrize("name", CONTRACTS)
def test_buckets_agree_with_bumps_and_add_up_to_the_parallel_shift(name):
    contract, spot = CONTRACTS[name], [92.0, 104.0]
    tol = 1e-6 if "digital" in name else 1e-4
    result = price(stock(**VALUES), contract, spot=spot, tol=tol, buckets=list(VALUES), greeks=["vega", "rho"])
    for key, values in VALUES.items():
        expected = bumped(
            lambda moved, key=key: stock(**VALUES | {key: moved}), values, STEPS[key], contract, tol / 10, spot=spot
        )
        assert_close(result.buckets[key] * STEPS[key], expected * STEPS[key])
    assert_close(result.buckets["volatility"].sum(axis=1), result.vega, 2e-3)
    assert_close(result.buckets["rate"].sum(axis=1), result.rho, 2e-3)


def test_the_buckets_of_a_european_option_are_black_vega_shared_by_variance():
    volatilities = np.array(VALUES["volatility"])
    model = BlackScholes(rate=0.0, volatility=rbffd.Curve(TIMES, list(volatilities)))
    result = price(model, Option("call", strike=110, maturity=1), spot=100, buckets="volatility")
    total = np.sqrt(np.mean(volatilities**2))
    exact = 100 * norm.pdf(np.log(100 / 110) / total + total / 2) * volatilities / (4 * total)
    errors = np.abs(result.buckets["volatility"][0] - exact)
    assert (errors < result.bucket_errors["volatility"][0]).all()
    assert result.bucket_errors["volatility"].max() < 2e-3 * exact.max()
    assert result.sensitivities == {}


@pytest.mark.parametrize(
    ("name", "kind", "values"),
    [
        ("rate", "zero", [0.02, 0.03, 0.035, 0.04]),
        ("rate", "discount", [0.995, 0.985, 0.974, 0.96]),
        ("dividend_yield", "zero", [0.02, 0.01, 0.015, 0.02]),
        ("volatility", "implied", [0.3, 0.27, 0.26, 0.25]),
    ],
)
@pytest.mark.parametrize("method", [None, Method(space="axis", stepper="bdf2")])
def test_each_kind_of_curve_is_differentiated_by_its_own_values(name, kind, values, method):
    def model_of(values):
        return BlackScholes(**{"rate": 0.04, "volatility": 0.25, name: rbffd.Curve(TIMES, list(values), kind)})

    option = Option("put", strike=100, maturity=1.2, exercise=[0.3, 0.6, 0.9])
    found = price(model_of(values), option, spot=100, tol=2e-4, buckets=[name], method=method).buckets[name]
    assert_close(found, bumped(model_of, values, [3e-4] * 4, option, 1e-6, spot=100))


def test_dividends_of_one_time_have_a_bucket_each():
    def model_of(amounts):
        kinds = ["cash", "proportion", "cash"]
        dividends = [{"time": 0.4, kind: amount} for kind, amount in zip(kinds, amounts, strict=True)]
        return BlackScholes(rate=0.03, volatility=0.2, dividends=dividends)

    option, amounts = Option("call", strike=90, maturity=1), [3.0, 0.1, 2.0]
    found = price(model_of(amounts), option, spot=100, tol=1e-4, buckets=["dividends"]).buckets["dividends"]
    assert np.allclose(found, bumped(model_of, amounts, [0.01, 1e-4, 0.01], option, 1e-7, spot=100), rtol=1e-3)


def test_each_entry_of_a_flat_table_has_its_bucket():
    def model_of(entries):
        return rbffd.LocalVolatility(
            rate=0.03, times=[0.3, 0.8], spots=[80, 100, 120], volatility=entries.reshape(2, 3)
        )

    option, entries = CONTRACTS["american put"], np.full(6, 0.25)
    found = price(model_of(entries), option, spot=100, tol=1e-4, buckets=["volatility"]).buckets["volatility"]
    assert_close(found, bumped(model_of, entries, [5e-3] * 6, option, spot=100).reshape(1, 2, 3))


@dataclasses.dataclass(frozen=True)
class Displaced(rbffd.Model):
    rate: float
    volatility: rbffd.Curve
    constant_in_time = smooth = True

    def drift(self, state, time):
        return [self.rate * state[:, 0]]

    def covariance(self, state, time):
        return [[(self.volatility(time) * (state[:, 0] + 20)) ** 2]]


MODELS = {
    "own": (lambda values: Displaced(0.03, rbffd.Curve(TIMES, list(values))), "volatility", {}),
    "cev": (lambda values: stock(**VALUES | {"volatility": values}, kind=rbffd.CEV, exponent=0.9), "volatility", {}),
    "merton": (
        lambda values: stock(
            **VALUES | {"volatility": values},
            kind=rbffd.Merton,
            jump_intensity=0.5,
            jump_mean=-0.1,
            jump_volatility=0.1,
        ),
        "volatility",
        {},
    ),
    "heston": (
        lambda values: rbffd.Heston(
            rate=rbffd.Curve(TIMES, list(values / 5)), kappa=2, theta=0.05, sigma=0.3, rho=-0.5
        ),
        "rate",
        {"variance": 0.05},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_models_have_buckets(name):
    model_of, key, state = MODELS[name]
    option, values = CONTRACTS["european"], np.array(VALUES["volatility"])
    found = price(model_of(values), option, spot=100, buckets=[key], **state).buckets[key]
    expected = bumped(model_of, values, [0.01] * 4, option, 2e-5, spot=100, **state)
    assert_close(found, expected * (5 if key == "rate" else 1))


def test_several_assets_have_a_row_of_buckets_each():
    def model_of(values):
        curves = [rbffd.Curve([0.5, 1], list(each)) for each in values.reshape(4, 2)]
        return rbffd.MultiBlackScholes(rate=0.03, volatility=curves, correlation=0.4)

    option = Option("put", strike=100, maturity=1, on="basket", weights=[0.4, 0.3, 0.2, 0.1])
    values, spot = np.linspace(0.2, 0.3, 8), [[100.0] * 4]
    found = price(model_of(values), option, spot=spot, buckets=["volatility"]).buckets["volatility"]
    assert_close(found, bumped(model_of, values, [0.005] * 8, option, spot=spot).reshape(1, 4, 2))


def test_what_is_past_or_after_maturity_has_a_bucket_of_zero_in_the_order_given():
    day = [datetime.date(2027, month, 1) for month in (1, 6, 9, 12)]
    dividends = [{"time": day[k], "cash": 1.0} for k in (2, 0, 3, 1)]
    model = BlackScholes(rate=rbffd.Curve(day, [0.01, 0.02, 0.03, 0.04]), volatility=0.2, dividends=dividends)
    option = Option("call", strike=0, maturity=datetime.date(2027, 10, 1))
    buckets = price(model, option, spot=100, today="2027-03-01", buckets=["rate", "dividends", "volatility"]).buckets
    first = np.exp(-0.02 * 92 / 365)
    assert np.allclose(buckets["dividends"], [[-first * np.exp(-0.03 * 92 / 365), 0, 0, -first]], atol=1e-4)
    assert buckets["rate"].shape == (1, 4) and buckets["rate"][0, 0] == 0
    assert buckets["volatility"].shape == (1,)


def test_an_option_that_is_exercised_or_knocked_out_has_no_risk():
    model = stock(**VALUES | {"dividends": [1e-3, 1e-5]})
    for option, spot in ((CONTRACTS["american put"], 40), (CONTRACTS["knock-out"], 70)):
        buckets = price(model, option, spot=[spot, 100], buckets=list(VALUES)).buckets
        assert all(not each[0].any() and each[1].any() for each in buckets.values())


def test_lists_jobs_and_other_points_carry_buckets():
    model, options = stock(**VALUES), [CONTRACTS["european"], Option("call", strike=-1, maturity=1), NOTE]
    with pytest.warns(rbffd.AccuracyWarning, match="1 of 3"):
        results = price(model, options, spot=100, buckets=["rate"])
    assert results.buckets["rate"].shape == results.bucket_errors["rate"].shape == (3, 1, 4)
    assert np.isnan(results[1].buckets["rate"]).all()
    job = {"model": model, "contract": NOTE, "at": {"spot": 100}, "buckets": ["rate"]}
    assert np.array_equal(rbffd.price_job(job).buckets["rate"], results.buckets["rate"][2])
    assert results[0].at(spot=list(range(90, 110))).buckets["rate"][10] == pytest.approx(
        results.buckets["rate"][0, 0], abs=5e-3
    )
    without_dividends = price(BlackScholes(rate=0, volatility=0.2), NOTE, spot=100, buckets=["dividends"])
    assert without_dividends.buckets["dividends"].tolist() == [[]]


def test_unknown_buckets_are_refused_by_name():
    with pytest.raises(InputError, match="did you mean 'volatility'"):
        price(stock(**VALUES), NOTE, spot=100, buckets=["volatilty"])


def black_vanna_and_volga(strike, volatility, years):
    deviation = volatility * years**0.5
    d = (np.log(100 / strike) + 0.03 * years) / deviation + deviation / 2
    return -norm.pdf(d) * (d - deviation) / volatility, 100 * norm.pdf(d) * years**0.5 * d * (
        d - deviation
    ) / volatility


@pytest.mark.parametrize("method", [None, Method(space="axis", stepper="bdf2")])
@pytest.mark.parametrize(
    ("model", "state"),
    [
        (BlackScholes(rate=0.03, volatility=0.25), {}),
        (rbffd.LocalVolatility(rate=0.03, volatility=lambda spot, time: 0.25), {}),
        (rbffd.Heston(rate=0.03, kappa=0, theta=0.04, sigma=1e-3, rho=0), {"variance": 0.0625}),
    ],
)
def test_vanna_and_volga_are_within_their_errors(model, state, method):
    strikes = [75.0, 120.0]
    options = [Option("call", strike=strike, maturity=1.5) for strike in strikes]
    result = price(model, options, spot=100, greeks=["vanna", "volga"], method=method, tol=2e-4, **state)
    for name, exact in zip(("vanna", "volga"), black_vanna_and_volga(np.array(strikes), 0.25, 1.5), strict=True):
        errors = np.abs(getattr(result, name)[:, 0] - exact)
        assert (errors < result.errors[name][:, 0]).all()
        assert (errors < 0.02 * np.abs(exact)).all()


def test_the_volga_of_an_american_put_is_steady_and_meets_a_tolerance():
    option = Option("put", strike=100, maturity=1, exercise="american")
    models = [BlackScholes(rate=0.05, volatility=each) for each in (0.24, 0.25, 0.26)]
    vegas = price(models, option, spot=100, greeks=["vega"], tol=1e-5).vega[:, 0]
    result = price(models[1], option, spot=100, tol={"value": 1e-3, "volga": 0.2})
    assert result.converged and result.vanna is None
    assert result.volga[0] == pytest.approx((vegas[2] - vegas[0]) / 0.02, abs=0.2)


def test_the_buckets_of_a_table_by_shifts_match_those_of_the_adjoint():
    table = rbffd.LocalVolatility(rate=0.05, volatility=[[0.3, 0.2], [0.25, 0.22]], times=[0, 1], spots=[80, 120])
    found = [
        price(table, CONTRACTS["european"], spot=100, buckets=["volatility"], method=method).buckets["volatility"]
        for method in (None, Method(stepper="bdf4"))
    ]
    assert found[1] == pytest.approx(found[0], rel=1e-2)
