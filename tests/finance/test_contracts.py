"""Every cell of the table of models against contracts, and the events."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rbffd
from experiments.benchmarks import peer
from experiments.truth import references
from rbffd import Barrier, BlackScholes, InputError, Option, price

TOL = 1e-3
PLAIN = BlackScholes(rate=0.05, dividend_yield=0.02, volatility=0.25)
CARRY = {"rate": 0.05, "dividend_yield": 0.02}
FLAT = {"times": [0, 1], "spots": [50, 150], "volatility": [[0.25, 0.25], [0.25, 0.25]]}
# Each model, its state, and the parameters with which it is Black-Scholes.
MODELS = {
    "black_scholes": (PLAIN, {}, {}),
    "cev": (rbffd.CEV(**CARRY, volatility=2.5, exponent=0.5), {}, {"volatility": 0.25, "exponent": 1}),
    "local_volatility": (
        rbffd.LocalVolatility(**CARRY, **{**FLAT, "volatility": [[0.35, 0.2], [0.3, 0.15]]}),
        {},
        FLAT,
    ),
    "heston": (rbffd.Heston(**CARRY, kappa=2, theta=0.0625, sigma=0.4, rho=-0.6), {"variance": 0.0625}, {"sigma": 0}),
    "sabr": (rbffd.SABR(rate=0.05, beta=0.9, nu=0.4, rho=-0.3), {"volatility": 0.25}, {"beta": 1, "nu": 0}),
    "merton": (
        rbffd.Merton(**CARRY, volatility=0.25, jump_intensity=0.5, jump_mean=-0.2, jump_volatility=0.2),
        {},
        {"jump_mean": 0, "jump_volatility": 0},
    ),
}
PUT = Option("put", strike=100, maturity=1)
OUT, IN = Barrier("out", lower=80), Barrier("in", lower=80)
DIVIDENDS = [{"time": 0.25, "cash": 3}, {"time": 0.75, "proportion": 0.02}]
CONTRACTS = {
    "european": PUT,
    "digital": replace(PUT, payoff="digital_call"),
    "bermudan": replace(PUT, exercise=[0.25, 0.5, 0.75]),
    "american": replace(PUT, exercise="american"),
    "out": replace(PUT, barrier=OUT),
    "in": replace(PUT, barrier=IN),
    "double": replace(PUT, barrier=Barrier("out", lower=70, upper=130, rebate=1)),
    "bermudan out": replace(PUT, barrier=OUT, exercise=[0.25, 0.5, 0.75]),
    "bermudan in": replace(PUT, barrier=IN, exercise=[0.25, 0.5, 0.75]),
    "american out": replace(PUT, barrier=OUT, exercise="american"),
    "american in": replace(PUT, barrier=IN, exercise="american"),
}


@cache
def value(model, option, tol=TOL, spot=100, **state):
    result = price(model, option, spot=spot, tol=tol, **state)
    assert result.converged
    return result.value[0]


@pytest.mark.parametrize("contract", CONTRACTS)
@pytest.mark.parametrize("name", list(MODELS)[1:])
def test_each_model_reduces_to_black_scholes(name, contract):
    (model, state, reduction), option = MODELS[name], CONTRACTS[contract]
    plain = replace(PLAIN, dividend_yield=0.05) if name == "sabr" else PLAIN
    assert value(replace(model, **reduction), option, **state) == pytest.approx(
        value(plain, option, 1e-4), abs=1.1 * TOL
    )


@pytest.mark.parametrize("name", MODELS)
def test_identities(name):
    model, state, _ = MODELS[name]
    worth = {key: value(model, option, 3 * TOL, **state) for key, option in CONTRACTS.items()}
    forward = 100 * math.exp(-(0.05 if name == "sabr" else 0.02)) - 100 * math.exp(-0.05)
    assert value(model, replace(PUT, payoff="call"), **state) - worth["european"] == pytest.approx(forward, abs=4 * TOL)
    assert worth["european"] < worth["bermudan"] < worth["american"]
    assert worth["in"] + worth["out"] == pytest.approx(worth["european"], abs=9 * TOL)
    assert worth["out"] < worth["bermudan out"] < worth["american out"] <= worth["american"] + 6 * TOL
    assert worth["in"] < worth["bermudan in"] < worth["american in"] < worth["american"]


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sabr"])
def test_dividends_keep_parity_and_the_order_of_rights(name):
    model, state, _ = MODELS[name]
    model = replace(model, dividends=DIVIDENDS)
    prepaid = 0.98 * (100 * math.exp(-0.02) - 3 * math.exp(-0.05 * 0.25 - 0.02 * 0.75))
    call, put = (value(model, replace(PUT, payoff=payoff), **state) for payoff in ("call", "put"))
    assert call - put == pytest.approx(prepaid - 100 * math.exp(-0.05), abs=2 * TOL)
    assert put < value(model, CONTRACTS["bermudan"], **state) < value(model, CONTRACTS["american"], 3 * TOL, **state)


def quantlib(option, engine, model=None, **at):
    contract = {key: v for key, v in vars(option).items() if v is not None}
    if option.barrier:
        contract["barrier"] = {key: v for key, v in vars(option.barrier).items() if v is not None}
    model = model or {"type": "black_scholes", **CARRY, "volatility": 0.25}
    return peer.prices({"model": model, "contract": contract, "at": {"spot": [100], **at}}, engine)[0]


@pytest.mark.parametrize("contract", ["european", "american", "out"])
def test_a_cash_dividend_against_quantlib(contract):
    option, schedule = CONTRACTS[contract], ql.DividendVector([peer.date(0.25, 1)], [3.0])
    engine = ql.FdBlackScholesBarrierEngine if option.barrier else ql.FdBlackScholesVanillaEngine
    true = quantlib(option, lambda process: engine(process, schedule, 3000, 1500))
    assert value(replace(PLAIN, dividends=DIVIDENDS[:1]), option, 1e-4) == pytest.approx(true, abs=1.5e-3)


def test_bermudan_double_barrier_and_heston_against_quantlib():
    bermudan = replace(PUT, exercise=[0.25, 0.5, 0.75, 1])
    assert value(PLAIN, bermudan, 1e-5) == pytest.approx(
        quantlib(bermudan, lambda p: ql.FdBlackScholesVanillaEngine(p, 2000, 2000)), abs=1e-4
    )
    for knock in ("in", "out"):
        double = replace(PUT, barrier=Barrier(knock, lower=70, upper=130))
        assert value(PLAIN, double, 1e-6) == pytest.approx(quantlib(double, ql.AnalyticDoubleBarrierEngine), abs=1e-6)
    model, state, _ = MODELS["heston"]
    schedule, table = ql.DividendVector([peer.date(0.25, 1)], [3.0]), {"type": "heston", **vars(model)}
    true = quantlib(PUT, lambda m: ql.FdHestonVanillaEngine(m, schedule, 100, 400, 60), table, **state)
    assert value(replace(model, dividends=DIVIDENDS[:1]), PUT, **state) == pytest.approx(true, abs=3e-3)


@pytest.mark.parametrize(
    "barrier", [Barrier("out", upper=120), Barrier("in", lower=90), Barrier("in", upper=110, rebate=2)]
)
def test_american_barriers_against_a_tree(barrier):
    option = replace(PUT, exercise="american", barrier=barrier)
    true = quantlib(option, lambda process: ql.BinomialCRRBarrierEngine(process, 6000))
    assert value(PLAIN, option, 1e-4) == pytest.approx(true, abs=3e-3)


def test_a_spot_past_the_barrier():
    spots = [70, 80, 100]
    out = price(PLAIN, replace(PUT, barrier=Barrier("out", lower=80, rebate=2)), spot=spots)
    assert out.value[:2].tolist() == [2, 2] and out.delta[:2].tolist() == [0, 0]
    knocked_in = price(PLAIN, CONTRACTS["in"], spot=spots[:2], tol=1e-6)
    np.testing.assert_allclose(
        knocked_in.value, references.black_scholes("put", spots[:2], 100, 1, 0.05, 0.25, 0.02), atol=1e-6
    )


def test_a_strike_just_inside_the_barrier():
    option = replace(PUT, barrier=Barrier("in", upper=100.3))
    assert value(PLAIN, option, 1e-5) == pytest.approx(quantlib(option, ql.AnalyticBarrierEngine), abs=1e-5)


@pytest.mark.parametrize("time", [0.5, 0.999, 1.0])
@pytest.mark.parametrize("cash", [0, 5, 90, 150])
@pytest.mark.filterwarnings("ignore:.*takes all of the spot")
def test_any_dividend_against_quadrature(time, cash):
    normal = np.linspace(-9, 9, 400_001)
    after = np.maximum(100 * np.exp((0.03 - 0.25**2 / 2) * time + 0.25 * math.sqrt(time) * normal) - cash, 1e-200)
    later = references.black_scholes("put", after, 100, max(1 - time, 1e-12), 0.05, 0.25, 0.02)
    true = math.exp(-0.05 * time) * np.average(later, weights=stats.norm.pdf(normal))
    assert value(replace(PLAIN, dividends=[{"time": time, "cash": cash}]), PUT, 1e-4) == pytest.approx(true, abs=1e-4)


@pytest.mark.parametrize("times", [[0.3, 1], [0, 0.3], [0.3]])
def test_term_structures_average(times):
    curves = {"rate": [0.01, 0.06], "dividend_yield": [0.04, 0.0], "volatility": [0.5, 0.1]}
    model = BlackScholes(**{name: {"times": times, "values": values} for name, values in curves.items()})
    true = references.black_scholes("put", 100, 100, 1, 0.045, math.sqrt(0.082), 0.012)
    assert value(model, PUT, 1e-6) == pytest.approx(true, abs=1e-6)


def test_asian_parity_with_curves_and_refusals():
    model = replace(PLAIN, rate=rbffd.Curve([0.5, 1], [0.02, 0.08]))
    mean = 100 * (0.5 + math.expm1(0.03) / 0.06)
    for on, strike, forward in (("average", 100, mean - 100), ("average_strike", None, 100 * math.exp(0.03) - mean)):
        call, put = (value(model, Option(payoff, strike=strike, maturity=1, on=on), 1e-5) for payoff in ("call", "put"))
        assert call - put == pytest.approx(math.exp(-0.05) * forward, abs=2e-5)
    asian = replace(PUT, on="average")
    refused = [(model, asian, state) for model, state, _ in list(MODELS.values())[1:] if "variance" not in state]
    refused += [(PLAIN, replace(asian, exercise="american"), {}), (replace(PLAIN, dividends=DIVIDENDS), asian, {})]
    refused += [(PLAIN, replace(CONTRACTS["digital"], exercise="american"), {})]
    refused += [(replace(PLAIN, dividends=DIVIDENDS), CONTRACTS["american in"], {})]
    for model, option, state in refused:
        with pytest.raises(InputError, match="not supported"):
            price(model, option, spot=100, **state)


def several(count):
    return rbffd.MultiBlackScholes(**CARRY, volatility=[0.25, 0.3, 0.2][:count], correlation=0.4)


@pytest.mark.parametrize("on", ["max", "min"])
@pytest.mark.parametrize("payoff", ["call", "put"])
def test_two_asset_extremes_against_stulz(on, payoff):
    option, table = replace(PUT, payoff=payoff, on=on), {"type": "multi_black_scholes", **vars(several(2))}
    true = quantlib(option, lambda processes: ql.StulzEngine(*processes, 0.4), table, spot=[[100, 95]])
    assert value(several(2), option, 1e-4, (100, 95)) == pytest.approx(true, abs=1e-4)


def test_digitals_on_two_assets():
    scores = [(math.log(100 / spot) - 0.03 + v**2 / 2) / v for spot, v in ((100, 0.25), (95, 0.3))]
    true = math.exp(-0.05) * stats.multivariate_normal(cov=[[1, 0.4], [0.4, 1]]).cdf(scores)
    assert value(several(2), replace(PUT, payoff="digital_put", on="max"), 1e-4, (100, 95)) == pytest.approx(
        true, abs=1e-4
    )
    slope = (
        np.diff([references.basket("put", [100, 95], [0.5, 0.5], k, 1, several(2)) for k in (99.99, 100.01)])[0] / 0.02
    )
    digital = replace(PUT, payoff="digital_put", on="basket", weights=[0.5, 0.5])
    assert value(several(2), digital, 1e-5, (100, 95)) == pytest.approx(slope, abs=1e-5)
    with pytest.raises(InputError, match="not supported"):
        value(several(2), replace(PUT, on="max", barrier=OUT), spot=(100, 95))


def test_three_asset_max_by_inclusion_and_exclusion():
    call, model = replace(PUT, payoff="call"), several(3)
    singles = sum(references.black_scholes("call", 100, 100, 1, 0.05, v, 0.02) for v in model.volatility)
    pairs = [replace(several(2), volatility=pair) for pair in ((0.25, 0.3), (0.25, 0.2), (0.3, 0.2))]
    true = singles - sum(value(pair, replace(call, on="min"), 1e-4, (100, 100)) for pair in pairs)
    highest, lowest = (value(model, replace(call, on=on), TOL, (100, 100, 100)) for on in ("max", "min"))
    assert highest - lowest == pytest.approx(true, abs=2.3 * TOL)


@pytest.mark.parametrize("count, on", [(2, "basket"), (2, "min"), (2, "max"), (3, "basket"), (3, "min")])
def test_rights_are_ordered_on_several_assets(count, on):
    weights = [1 / count] * count if on == "basket" else None
    options = (replace(CONTRACTS[style], on=on, weights=weights) for style in ("european", "bermudan", "american"))
    european, bermudan, american = (value(several(count), option, 1e-2, (100,) * count) for option in options)
    assert european + 0.02 < bermudan < american - 0.02


def test_an_american_spread_without_a_strike_is_a_one_asset_option():
    option = Option("call", strike=0, maturity=1, on="basket", weights=[1, -1], exercise="american")
    model = replace(several(2), dividend_yield=[0.07, 0.02])
    ratio = {"type": "black_scholes", "rate": 0.02, "dividend_yield": 0.07, "volatility": math.sqrt(0.0925)}
    true = quantlib(Option("call", strike=95, maturity=1, exercise="american"), peer.integral_equation, ratio)
    assert value(model, option, TOL, (100, 95)) == pytest.approx(true, abs=TOL)


@given(
    st.floats(0.02, 1),
    st.floats(-0.03, 0.1),
    st.floats(0, 0.08),
    st.floats(0.01, 5),
    st.sampled_from(["call", "put"]),
    st.floats(1e-2, 1e3),
)
def test_bounds_monotonicity_and_scale_invariance(volatility, rate, paid, maturity, payoff, scale):
    model, spots = BlackScholes(rate=rate, dividend_yield=paid, volatility=volatility), np.linspace(70, 130, 7)
    option, sign = Option(payoff, strike=100, maturity=maturity), 1 if payoff == "call" else -1
    european, american = (
        price(model, replace(option, exercise=style), spot=spots, tol=TOL).value for style in ("european", "american")
    )
    legs = spots * math.exp(-paid * maturity), 100 * math.exp(-rate * maturity)
    assert (european >= np.maximum(sign * (legs[0] - legs[1]), 0) - TOL).all() and (
        european <= legs[sign < 0] + TOL
    ).all()
    assert (american >= np.maximum(european - 2 * TOL, sign * (spots - 100))).all()
    assert (sign * np.diff(american) >= -2 * TOL).all() and (np.diff(american, 2) >= -4 * TOL).all()
    wilder = price(replace(model, volatility=1.1 * volatility), option, spot=spots, tol=TOL).value
    assert (wilder >= european - 2 * TOL).all()
    scaled = price(model, replace(option, strike=100 * scale, exercise="american"), spot=scale * spots, tol=scale * TOL)
    np.testing.assert_allclose(scaled.value / scale, american, atol=2 * TOL)


@pytest.mark.parametrize("spot", [101, 30], ids=["among its nodes", "beyond them"])
def test_a_result_of_the_pipeline_at_another_spot(spot):
    result = price(PLAIN, Option("put", strike=100, maturity=1), spot=100, method=rbffd.Method(layout="adapted"))
    true = references.black_scholes("put", spot, 100, 1, 0.05, 0.25, 0.02)
    assert result.at(spot=spot).value == pytest.approx(true, abs=result.tol)


def test_jumps_on_scattered_stencils():
    model = rbffd.Merton(rate=0.05, volatility=0.2, jump_intensity=0.5, jump_mean=-0.1, jump_volatility=0.2)
    put, method = Option("put", strike=100, maturity=1), rbffd.Method(space="scattered")
    result = price(model, put, spot=100, tol=1e-2, method=method)
    assert result.value == pytest.approx(references.merton("put", 100, 100, 1, model), abs=1e-2)


def test_a_dividend_on_scattered_nodes():
    """A proportional one only scales the spot."""
    model = rbffd.Heston(rate=0.03, kappa=2, theta=0.04, sigma=0.3, rho=-0.5)
    paying = replace(model, dividends=[{"time": 0.5, "proportion": 0.03}])
    put, method = Option("put", strike=100, maturity=1), rbffd.Method(space="scattered")
    result = price(paying, put, spot=100, variance=0.04, tol=2e-2, method=method)
    assert result.value == pytest.approx(references.heston("put", 97, 0.04, 100, 1, model), abs=2e-2)


def test_a_table_on_the_highest_spot():
    model = rbffd.MultiBlackScholes(rate=0.05, volatility=[0.2, 0.3], correlation=0.3)
    table = Option({"spots": [0, 100, 200], "values": [100, 0, 0]}, maturity=1, on="max")
    true = references.rainbow(Option("put", strike=100, maturity=1, on="max"), [100, 100], model)
    assert price(model, table, spot=[[100, 100]], tol=2e-2).value == pytest.approx(true, abs=2e-2)


def test_the_gamma_of_a_curved_payoff_without_volatility():
    result = price(BlackScholes(rate=0.05, volatility=0), Option(lambda spot: spot**2, maturity=1), spot=100)
    assert result.gamma == pytest.approx(2 * math.exp(0.05), rel=1e-6)
