"""Options on many assets, against QuantLib, quasi-Monte Carlo and contracts that reduce to one asset."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rbffd
from experiments.honesty import assets_sweep
from experiments.truth import baskets
from experiments.truth.baskets import Deal
from rbffd import AccuracyWarning, BlackScholes, Curve, InputError, Method, MultiBlackScholes, Option, price
from rbffd.accuracy.refinement import refine_to_tolerance
from rbffd.finance.assets.axes import EvenAxis, HermiteAxis
from rbffd.finance.assets.combination import Combination

FOUR = MultiBlackScholes(rate=0.04, volatility=[0.2, 0.35, 0.28, 0.24], correlation=0.4, dividend_yield=0.02)
SPOTS = np.array([100.0, 92, 108, 97])
QUARTERS = [0.25, 0.5, 0.75]


def basket(payoff="put", count=4, **terms):
    return Option(payoff, **{"strike": 100, "maturity": 1, "on": "basket", "weights": [1 / count] * count, **terms})


def assert_within_error(result, true, uncertainty=0.0):
    assert result.converged
    assert abs(result.value[0] - true) <= result.error[0] + uncertainty


@pytest.mark.parametrize(("count", "correlation"), [(4, -0.2), (6, 0.0), (10, 0.5)])
def test_european_baskets(count, correlation):
    model = MultiBlackScholes(rate=0.03, volatility=np.linspace(0.15, 0.4, count), correlation=correlation)
    deal = Deal(model, basket("call", count, maturity=2), np.linspace(90, 110, count))
    assert_within_error(price(model, deal.option, spot=deal.spots, tol=1e-3), *baskets.european(deal))


@pytest.mark.parametrize("number", range(len(assets_sweep.OPTIONS)))
def test_awkward_cases_of_each_kind(number):
    row = assets_sweep.trial(7, number)
    assert row["converged"] and row["error_over_tol"] < 1


@pytest.mark.parametrize("spot", [70, 81.5, 100])
@pytest.mark.parametrize("exercise", ["american", [0, *QUARTERS]], ids=["american", "bermudan"])
def test_assets_that_move_as_one_are_one_asset(spot, exercise):
    market = {"rate": Curve([0.4], [0.06, 0.04]), "dividend_yield": 0.01}
    volatility = Curve([0.3, 0.6], [0.25, 0.15, 0.2])
    many = MultiBlackScholes(volatility=[volatility] * 5, correlation=1, **market)
    asked = {"greeks": ["vega", "rho"]}
    found = price(many, basket(count=5, exercise=exercise), spot=[spot] * 5, tol=2e-3, **asked)
    put = Option("put", strike=100, maturity=1, exercise=exercise)
    true = price(BlackScholes(volatility=volatility, **market), put, spot=spot, tol=1e-6, **asked)
    assert_within_error(found, true.value[0], 1e-6)
    for name, own in {"delta": "delta", "cross_gamma": "gamma", "theta": "theta", "vega": "vega", "rho": "rho"}.items():
        total = getattr(found, name).sum()
        assert abs(total - getattr(true, own)[0]) <= found.errors[name].sum() + true.errors[own][0] + 1e-7, name


def test_volatility_curves_of_different_shapes_with_early_exercise():
    curves = [Curve([0.5], [0.4, 0.15]), Curve([0.3], [0.15, 0.35])]
    model = MultiBlackScholes(rate=0.06, volatility=curves, correlation=0.3)
    for option in (Option("put", strike=100, maturity=1, on="min"), basket(weights=[1.6, -0.6])):
        option = replace(option, exercise=QUARTERS)
        true = price(model, option, spot=[100, 100], tol=1e-3, method=Method(space="axis", stepper="bdf2"))
        assert_within_error(price(model, option, spot=[100, 100], tol=1e-3), true.value[0], true.error[0])


@pytest.mark.parametrize("option", [basket(exercise=QUARTERS), basket("digital_call")], ids=["bermudan", "digital"])
def test_greeks_agree_with_bumps(option):
    model = replace(FOUR, volatility=[Curve([0.4], [0.15, 0.3]), *FOUR.volatility[1:]])
    result = price(model, option, spot=SPOTS, tol=1e-4, greeks=["vega", "rho", "correlation", "dividend_yield"])

    def slope(at, step):
        up, down = (price(own, option, spot=spots, tol=2e-5) for own, spots in (at(step), at(-step)))
        return (up.value[0] - down.value[0]) / (2 * step), (up.delta[0] - down.delta[0]) / (2 * step)

    delta, cross_gamma = slope(lambda step: (model, SPOTS + [0, step, 0, 0]), 0.2)
    assert result.delta[0, 1] == pytest.approx(delta, rel=1e-3)
    assert result.cross_gamma[0, 1] == pytest.approx(cross_gamma, rel=2e-2, abs=3e-7)
    found = {"volatility": result.vega[0], "rate": result.rho, **{k: v[0] for k, v in result.sensitivities.items()}}
    for name, entry in [("volatility", 0), ("rate", 0), ("correlation", 4), ("dividend_yield", 3)]:
        bumped, _ = slope(lambda step, name=name, entry=entry: (model.shifted(name, step, entry), SPOTS), 4e-3)
        assert found[name][entry] == pytest.approx(bumped, rel=5e-3, abs=2e-4), name


def test_a_greek_meets_its_tolerance():
    """All the weight is on the second asset, so Black's formula gives the Greeks."""
    tol = {"value": 0.1, "vega": 1e-5, "gamma": 1e-8}
    result = price(FOUR, basket(weights=[0, 1, 0, 0]), spot=SPOTS, tol=tol)
    density = np.exp(-0.02) * norm.pdf((np.log(0.92) + 0.02) / 0.35 + 0.35 / 2)
    assert result.converged and result.vega[0] == pytest.approx([0, 92 * density, 0, 0], abs=tol["vega"])
    assert result.gamma[0] == pytest.approx([0, density / (92 * 0.35), 0, 0], abs=tol["gamma"])
    result = price(FOUR, basket(), spot=SPOTS, tol={"value": 0.1, "correlation": 1e-5})
    up, down = (price(FOUR.shifted("correlation", each), basket(), spot=SPOTS, tol=1e-8) for each in (2e-3, -2e-3))
    assert result.converged
    assert result.sensitivities["correlation"][0, 0] == pytest.approx((up.value - down.value)[0] / 4e-3, abs=1e-5)


def test_a_coarse_first_axis_is_refined_before_the_others():
    """Otherwise its error is a ripple along the other seven, and the estimate stalls at 70 tolerances."""
    case, _ = assets_sweep.drawn(11, 1946)
    assert case.price(tol=case.tol).converged


def test_a_date_just_before_maturity_lowers_the_order():
    """The last step is too short for the grid to resolve. At the usual order the error was two tolerances."""
    model = MultiBlackScholes(rate=0.06, volatility=[0.2, 0.3, 0.25], correlation=0.4)
    put = Option("put", strike=108, maturity=1, on="max", exercise=[0.3, 0.998, 1])
    true = 5.36997  # on grids that do resolve it, which take seconds
    assert_within_error(price(model, put, spot=[95, 99, 102], tol=3e-3), true, 4e-5)


def test_andersen_and_broadie_bound_the_call_on_the_highest_of_three():
    model = MultiBlackScholes(rate=0.05, volatility=[0.2] * 3, correlation=0, dividend_yield=0.1)
    call = Option("call", strike=100, maturity=3, on="max", exercise=[k / 3 for k in range(1, 10)])
    assert 18.661 < price(model, call, spot=[100] * 3, tol=1e-2).value[0] < 18.728


@given(st.floats(-0.33, 1), st.floats(70, 140), st.floats(0.02, 4))
def test_put_call_parity(correlation, strike, maturity):
    model, terms = replace(FOUR, correlation=correlation), {"strike": strike, "maturity": maturity}
    both = price(model, [basket("call", **terms), basket("put", **terms)], spot=SPOTS, tol=1e-2)
    forward = SPOTS.mean() * np.exp(-0.02 * maturity) - strike * np.exp(-0.04 * maturity)
    assert abs(both.value[0, 0] - both.value[1, 0] - forward) <= both.error.sum()


def test_no_time_and_no_volatility_leave_the_payoff():
    assert price(FOUR, basket(maturity=0), spot=SPOTS).value[0] == pytest.approx(0.75)
    still = replace(FOUR, volatility=[0.0] * 4)
    forward = SPOTS.mean() * np.exp(-0.02) - 100 * np.exp(-0.04)
    assert_within_error(price(still, basket("call"), spot=SPOTS), forward)


def test_a_spread_between_assets_that_move_as_one_pays_its_strike():
    same = replace(FOUR, volatility=[0.2] * 4, correlation=1)
    assert_within_error(price(same, basket(strike=1, weights=[1, -1, 1, -1]), spot=[100] * 4), np.exp(-0.04))


def test_a_tolerance_out_of_reach_is_warned_of():
    with pytest.warns(AccuracyWarning, match="exceeds tol"):
        option = Option("call", strike=100, maturity=1, on="max")
        result = price(FOUR, option, spot=SPOTS, tol=1e-7, method=Method(max_nodes=500_000))
    true, uncertainty = baskets.european(Deal(FOUR, option, SPOTS))
    assert not result.converged and abs(result.value[0] - true) < result.error[0] + uncertainty


def many(count):
    return MultiBlackScholes(rate=0.03, volatility=[0.2] * count, correlation=0.2)


@pytest.mark.parametrize(
    ("count", "option", "keywords", "message"),
    [
        (6, Option("call", strike=100, maturity=1, on="max"), {}, "at most 5 assets"),
        (4, Option(lambda *spots: spots[0], maturity=1), {}, "a table or a function takes at most 3"),
        (4, basket(), {"method": Method(nodes=1000)}, "leave out nodes"),
        (4, basket(), {"method": Method(max_nodes=100)}, "need more than max_nodes=100"),
        (5, Option("put", strike=100, maturity=1, on="min", exercise=np.linspace(0, 1, 2000)), {}, "coarsest grids"),
    ],
)
def test_what_is_refused(count, option, keywords, message):
    with pytest.raises(InputError, match=message):
        price(many(count), option, spot=[100] * count, **keywords)


def test_a_correlation_that_no_assets_can_have_is_named():
    with pytest.raises(InputError, match="correlation is not positive semi-definite"):
        replace(many(6), correlation=-0.21)


def test_a_study_needs_a_method_to_vary():
    with pytest.raises(InputError, match="at most 3 factors"):
        rbffd.study.convergence({"model": FOUR, "contract": basket(), "at": {"spot": SPOTS}})


@pytest.mark.parametrize("axis", [EvenAxis(12, 0.2), HermiteAxis(23, 1.0)], ids=["even", "hermite"])
@pytest.mark.parametrize("variance", [0, 0.01, 0.5])
def test_an_axis_solves_the_heat_equation(axis, variance):
    targets = np.linspace(-1, 1, 7)
    for derivative in range(3):
        found = axis.expectation(targets, variance, derivative) @ np.exp(0.4 * axis.nodes)
        assert found == pytest.approx(0.4**derivative * np.exp(0.4 * targets + 0.08 * variance), abs=1e-7)


def test_the_combination_refines_where_it_matters():
    rates = np.array([0.3, 0.01, 0.001])
    combination = Combination(
        lambda index: np.prod(1 - rates ** np.add(index, 1))[None], lambda _: 1.0, [0.01] * 3, np.array([1e-6]), 1e3
    )
    assert not refine_to_tolerance(combination, 1e3).shortfall
    (found,), (error,) = combination.values_and_errors()
    assert abs(found - 1) <= error <= 1e-6
    deepest = np.max(list(combination.surpluses), axis=0)
    assert deepest[0] > 3 * deepest[2]
