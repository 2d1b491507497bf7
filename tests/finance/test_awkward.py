"""Inputs on which levels of refinement could agree on a wrong price, or fail to give one."""

import math

import numpy as np
import pytest

import rbffd
from experiments.honesty import desk_draws, draws, sweep
from experiments.truth import plug_ins, references
from experiments.truth.cases import CASES
from experiments.truth.plug_ins import Reverting
from experiments.truth.values import truth
from rbffd import BlackScholes, LocalVolatility, Option, price
from rbffd.accuracy import balance
from rbffd.finance import answers

CALL = Option("call", strike=100, maturity=1)


def assert_right(result, true, accuracy=0.0):
    found = np.abs(result.value - true).max()
    assert result.converged and found <= min(result.tol, 3 * result.error.max()) + accuracy


@pytest.mark.parametrize("number", range(len(draws.CELLS)))
def test_one_contract_of_each_cell_of_the_sweep(number):
    row = sweep.trial(1, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row
    assert all(row.get(name, 0) <= 3 for name in sweep.GREEKS), row


@pytest.mark.parametrize("number", [1065, 3165, 3299])
def test_a_knock_out_with_early_exercise_beside_dividends_or_far_from_its_mean(number):
    row = sweep.trial(2028, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row


@pytest.mark.parametrize("seed", range(6))
def test_every_row_of_a_volatility_table_counts(seed):
    """A table that is flat in the spot is Black-Scholes at its integrated variance."""
    random = np.random.default_rng(seed)
    spike = random.uniform(0.05, 0.9) + np.array([0, 0.003, 0.006])
    times = np.sort([0, *spike, *random.uniform(0, 1, 4 * seed), 1])
    rows = random.uniform(0.15, 0.35, len(times))
    rows[times == spike[1]] = 1.5
    variance = np.diff(times) @ (rows[1:] ** 2 + rows[1:] * rows[:-1] + rows[:-1] ** 2) / 3
    model = rbffd.LocalVolatility(rate=0.03, times=times, spots=[50, 200], volatility=np.column_stack([rows, rows]))
    result = rbffd.price(model, rbffd.Option("call", strike=100, maturity=1), spot=100, tol=1e-3)
    true = references.black_scholes("call", 100, 100, 1, 0.03, np.sqrt(variance), 0)
    assert result.converged and abs(result.value[0] - true) <= 1e-3


@pytest.mark.parametrize("day", [0.001, 0.167, 0.5, 0.9965])
@pytest.mark.parametrize("shape", ["box", "bell"])
def test_a_day_of_earnings_in_a_function(day, shape):
    def variance(time):
        days = (time - day) * 365
        return 0.04 + 1.5 * (0 < days < 1 if shape == "box" else math.exp(-((days - 0.5) ** 2) * 40))

    times = (np.arange(365_000) + 0.5) / 365_000
    mean = 0.04 + 1.5 / 365 if shape == "box" else np.mean([variance(time) for time in times])
    model = LocalVolatility(rate=0.03, volatility=lambda spot, time: math.sqrt(variance(time)))
    true = references.black_scholes("call", 100, 100, 1, 0.03, math.sqrt(mean))
    assert_right(price(model, CALL, spot=100, tol=1e-3), true)


@pytest.mark.parametrize(
    "volatility, variance",
    [(lambda t: 0.8 * np.exp(-50 * (1 - t)), 0.0064), (lambda t: 0.2 + 0.15 * np.cos(2 * np.pi * 52 * t), 0.05125)],
)
def test_a_volatility_that_swells_or_swings(volatility, variance):
    result = price(
        LocalVolatility(rate=0.03, volatility=lambda spot, time: volatility(time) + 0 * spot), CALL, spot=100
    )
    assert_right(result, references.black_scholes("call", 100, 100, 1, 0.03, math.sqrt(variance)))


@pytest.mark.parametrize("is_day", [lambda t: np.allclose(t, 0.5, 0, 0.5 / 365), lambda t: np.abs(t - 0.5) < 0.5 / 365])
def test_a_function_that_was_written_for_one_time_is_not_misread_at_many(is_day):
    model = LocalVolatility(rate=0, volatility=lambda spot, time: 0 * spot + np.where(is_day(time), 1.2, 0.2))
    assert_right(
        price(model, CALL, spot=100), references.black_scholes("call", 100, 100, 1, 0, math.sqrt(0.04 + 1.4 / 365))
    )


def test_a_model_can_name_a_spike_that_is_too_narrow_to_find():
    class Announcement(rbffd.Model):
        rate, breakpoints = 0.0, (0.3, 0.30001)

        def drift(self, state, time):
            return [0.0]

        def covariance(self, state, time):
            return [[(0.04 + 1000 * (0.3 < time < 0.30001)) * state[:, 0] ** 2]]

    true = references.black_scholes("call", 100, 100, 1, 0, math.sqrt(0.05))
    assert_right(price(Announcement(), CALL, spot=100), true)
    for wrong in (0.3, [np.nan], "soon"):
        Announcement.breakpoints = wrong
        with pytest.raises(rbffd.InputError, match="breakpoints"):
            price(Announcement(), CALL, spot=100)


@pytest.mark.parametrize("strike", [80, 100, 115])
def test_a_power_law_surface_gives_its_own_implied_volatilities(strike):
    theta, eta, rho, k = 0.04, 0.8, -0.6, math.log(strike / 100)
    phi = eta / math.sqrt(theta * (1 + theta))
    total_variance = theta * (1 + rho * phi * k + math.sqrt((phi * k + rho) ** 2 + 1 - rho**2)) / 2
    model = LocalVolatility(rate=0, volatility=draws.power_law_surface(100, 0.2, eta, rho))
    true = references.black_scholes("call", 100, strike, 1, 0, math.sqrt(total_variance))
    assert_right(price(model, Option("call", strike=strike, maturity=1), spot=100), true)


@pytest.mark.parametrize("days_before_expiry", [1e-4, 0.04, 1, 3, 12])
def test_a_right_that_is_worth_nothing_shortly_before_expiry(days_before_expiry):
    dates = [2 - days_before_expiry / 365]
    result = price(
        BlackScholes(rate=0.01, volatility=0.4), Option("call", strike=100, maturity=2, exercise=dates), spot=90
    )
    assert_right(result, references.black_scholes("call", 90, 100, 2, 0.01, 0.4))
    pair = rbffd.MultiBlackScholes(rate=0.03, volatility=[0.2, 0.3], correlation=0.5)
    basket = Option("call", strike=100, maturity=2, on="basket", weights=[0.5, 0.5], exercise=dates)
    assert_right(price(pair, basket, spot=[120, 100]), references.basket("call", [120, 100], [0.5, 0.5], 100, 2, pair))


def test_a_dividend_tomorrow_beside_a_barrier():
    """By quadrature of the density of the paths that survive."""
    model = BlackScholes(
        rate=-0.004, volatility=0.357, dividends=[{"time": t, "cash": 0.312} for t in (0.00274, 0.446)]
    )
    option = Option("digital_call", strike=100, maturity=0.478, barrier={"knock": "out", "lower": 129.81})
    assert_right(price(model, option, spot=134.24), 0.086847944, 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_pipeline_follows_the_jump_that_a_dividend_leaves_beside_a_barrier(seed):
    """Minutes before expiry the price still jumps at the barrier. The engine, a separate code, gives the value."""
    dice = draws.Dice(seed)
    maturity, volatility = dice.between(0.05, 0.5), dice.between(0.1, 0.3)
    dividends = [{"time": maturity * (1 - dice.spread_over(2e-5, 1e-3)), "cash": dice.between(1, 3)}]
    model = BlackScholes(rate=0.05, volatility=volatility, dividends=dividends)
    barrier = {"knock": "out", "lower": 100 * math.exp(-1.6 * volatility * math.sqrt(maturity))}
    digital = Option("digital_put", strike=100, maturity=maturity, barrier=barrier)
    result = price(model, digital, spot=98, tol=3e-4, method=rbffd.Method(layout="adapted"))
    assert result.converged and result.value == pytest.approx(price(model, digital, spot=98, tol=1e-6).value, abs=3e-4)


def test_the_pipeline_resolves_the_spots_that_dividends_ruin():
    """The engine, a separate code, gives the value."""
    cash = {0.261: 2.14, 0.262: 3.73, 0.35: 0.8, 0.39: 3.78, 0.465: 1.2, 0.724: 2.71, 0.765: 3.62, 0.83: 0.34}
    model = BlackScholes(rate=0.07, volatility=0.33, dividends=[{"time": t, "cash": c} for t, c in cash.items()])
    call = Option("call", strike=100, maturity=1.07, exercise="american")
    result = price(model, call, spot=91, tol=2e-3, method=rbffd.Method(layout="adapted"))
    assert result.converged and result.value == pytest.approx(price(model, call, spot=91, tol=1e-5).value, abs=2e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_pipeline_follows_an_exercise_boundary_that_returns_between_dividends(tol):
    """With the usual steps in each stretch, the errors are 2.3e-3 and 6.9e-4, and exceed their estimates."""
    case = CASES["listed-put"]
    result = rbffd.price_job({**case.job, "tol": tol, "method": {"space": "scattered"}})
    assert result.converged and result.value == pytest.approx(case.value, abs=result.error[0])


def test_a_boundary_that_vanishes_in_one_step_pins_no_node():
    """Just after each dividend, going back in time. The value is that of the sweep's own finite differences."""
    dividends = [{"time": 0.087936, "cash": 16.1666}, {"time": 0.2026015, "cash": 2.2341}]
    model = BlackScholes(rate=0.045647, volatility=0.58408, dividends=dividends)
    barrier = {"knock": "out", "lower": 253.884, "rebate": 10.0629}
    option = Option("call", strike=503.143, maturity=0.2027397, exercise="american", barrier=barrier)
    assert_right(
        price(model, option, spot=359.6, tol=1e-3), truth(model, option, np.array([359.6])).values["value"], 1e-4
    )


@pytest.mark.parametrize("time", [0.02, 0.1, 0.5])
def test_a_call_is_exercised_before_the_stock_is_paid_out_whole(time):
    model = BlackScholes(rate=0.05, volatility=0.25, dividends=[{"time": time, "proportion": 1}])
    spots = np.array([60, 100, 150])
    result = price(model, Option("call", strike=100, maturity=1, exercise="american"), spot=spots)
    assert_right(result, references.black_scholes("call", spots, 100, time, 0.05, 0.25))


def test_a_function_that_changes_its_argument_or_takes_no_array():
    def careless(spot, time):
        spot /= 100
        return 0.2

    assert_right(price(LocalVolatility(rate=0.05, volatility=careless), CALL, spot=100), 10.450584, 1e-6)
    with pytest.raises(rbffd.InputError, match="volatility must take an array"):
        price(LocalVolatility(rate=0.05, volatility=lambda spot, time: 0.2 if spot > 0 else 0.3), CALL, spot=100)


def test_an_american_call_with_a_yield_and_a_cash_dividend():
    """QuantLib's finite differences give 17.836399 on 4,000 by 4,000."""
    model = BlackScholes(rate=0.067, volatility=0.419, dividend_yield=0.005, dividends=[{"time": 0.117, "cash": 2.57}])
    option = Option("call", strike=100, maturity=0.36, exercise="american")
    assert_right(price(model, option, spot=112.71), 17.836393, 2e-6)


@pytest.mark.parametrize("volatility", [1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize(
    "knock, side, level",
    [("out", "upper", 101), ("in", "upper", 101), ("out", "lower", 99.99), ("out", "upper", 100.03)],
)
def test_a_barrier_at_a_vanishing_volatility(volatility, knock, side, level):
    model = BlackScholes(rate=0.03, volatility=volatility, dividend_yield=0.01)
    option = Option("put", strike=105, maturity=1, barrier={"knock": knock, side: level, "rebate": 4})
    assert_right(price(model, option, spot=100, tol=1e-3), references.single_barrier(option, 100, model), 1e-6)


def test_a_barrier_where_the_variance_is_mostly_near_zero():
    """By an ADI scheme on 960 by 384 nodes, extrapolated."""
    model = rbffd.Heston(rate=0.05, kappa=0.3, theta=0.025, sigma=1.15, rho=0)
    option = Option("put", strike=100, maturity=1, barrier={"knock": "out", "upper": 74})
    assert_right(price(model, option, spot=65, variance=0.025, tol=1e-3), 26.822862, 2e-4)


def test_an_exercise_date_tomorrow_under_a_random_volatility():
    """By the ADI scheme of experiments/truth."""
    model = rbffd.SABR(rate=0.01, beta=0.63, nu=0.26, rho=0.26)
    option = Option("call", strike=63, maturity=3.5, exercise=[1 / 365, 1.4, 2.6])
    assert_right(price(model, option, spot=108, volatility=1.03, tol=2e-3), 45.20253, 4e-5)


def test_a_local_volatility_that_often_ruins():
    """By the finite differences of experiments/truth."""
    dividends = [{"time": 0.02, "cash": 0.5}, {"time": 1.7, "cash": 0.5}]
    model = rbffd.CEV(rate=0.07, volatility=6.5, exponent=0.42, dividends=dividends)
    assert_right(price(model, Option("put", strike=36, maturity=3.5), spot=26, tol=3e-5), 17.519303, 2e-6)


def test_a_drift_that_is_noisier_than_the_spot():
    model = plug_ins.GibsonSchwartz(0.002, 0.05, Reverting(0.6, 0.035, 0.3), 0.73)
    result = price(model, Option("put", strike=17.7, maturity=0.6), spot=17.85, carry=0.06)
    assert_right(result, model.exact("put", [17.85, 0.06], 17.7, 0.6))


@pytest.mark.parametrize("dividend_yield, is_idle", [(-0.02, True), (-0.01, True), (-0.06, False)])
def test_a_put_at_a_negative_rate_is_exercised_only_under_a_lower_yield(dividend_yield, is_idle):
    model = BlackScholes(rate=-0.02, volatility=0.1, dividend_yield=dividend_yield)
    option = Option("put", strike=100, maturity=2, exercise="american")
    american, european = price(model, option, spot=85), price(model, Option("put", strike=100, maturity=2), spot=85)
    assert (american.value == european.value) == is_idle
    assert_right(american, truth(model, option, np.array([85.0])).values["value"], 1e-4)


@pytest.mark.parametrize("lacking", range(3))
def test_only_the_direction_that_holds_the_error_is_refined(lacking):
    def error(level, proportions):
        fineness = level * np.array([1, *proportions])
        return np.sum(np.where(np.arange(3) == lacking, 3, 0.01) / fineness**3)

    level, proportions = balance.cheapest(lambda *at: error(*at) - error(1, balance.Balance()), 1, 1.5, dimension=2)
    fineness = level * np.array([1, *proportions])
    assert fineness[lacking] > 1.8 and np.delete(fineness, lacking) == pytest.approx(1)


PLUG_INS = {
    "Ornstein-Uhlenbeck": (plug_ins.OrnsteinUhlenbeck(0.03, Reverting(8, 100, 30)), [130.0], 100),
    "Bachelier": (plug_ins.OrnsteinUhlenbeck(0.03, Reverting(-0.03, 0, 20)), [-5.0], 10),
    "Schwartz": (plug_ins.Schwartz(0.03, Reverting(5, math.log(100), 0.3)), [110.0], 100),
    "seasonal": (plug_ins.Seasonal(0.03, Reverting(3, math.log(100), 0.4)), [70.0], 100),
    "Vasicek": (plug_ins.Vasicek(0.0, Reverting(1.5, 0.04, 0.01)), [-0.01], 0.035),
    "Cox-Ingersoll-Ross": (plug_ins.CoxIngersollRoss(0.0, Reverting(2, 0.04, 0.45)), [0.02], 0.04),
    "displaced": (plug_ins.Displaced(0.02, 0.15, 60), [95.0], 100),
    "Gibson-Schwartz": (plug_ins.GibsonSchwartz(0.03, 0.35, Reverting(1.2, 0.05, 0.4), 0.7), [100.0, 0.1], 100),
    "random interest": (plug_ins.RandomInterest(0.0, 0.2, Reverting(0.1, 0.03, 0.015), -0.4), [100.0, 0.02], 110),
}


@pytest.mark.parametrize("name", PLUG_INS)
@pytest.mark.parametrize("payoff, maturity", [("put", 1), ("call", 5), ("digital_call", 0.25)])
def test_plug_ins_against_their_closed_forms(name, payoff, maturity):
    model, state, strike = PLUG_INS[name]
    named = {factor.name: value for factor, value in zip(model.factors, state, strict=True)}
    result = price(model, Option(payoff, strike=strike, maturity=maturity), **named)
    assert_right(result, model.exact(payoff, state, strike, maturity))


def test_the_closed_form_of_schwartzs_model():
    assert PLUG_INS["Schwartz"][0].exact("put", [110], 100, 1) == pytest.approx(3.4361, abs=5e-5)


def test_iterations_within_an_exponential_step_converge_closely_enough():
    jumps = {"jump_intensity": 2.5426961166490543, "jump_mean": -0.3824573604522307}
    model = rbffd.Merton(
        rate=0.08987235213506736, volatility=0.021650001190742462, jump_volatility=0.09095941047083496, **jumps
    )
    call = Option("call", strike=37.480117165879385, maturity=7.153424657534247)
    assert_right(price(model, call, spot=34.37715974, tol=4.677e-4), 23.206962070, accuracy=1e-8)

    case = draws.Draw("heston", "european", 8, 90).case()
    true = truth(case.model, case.option, case.state, case.breakpoints).values["value"]
    assert_right(case.price(method=rbffd.Method(linear_solver="gmres")), *true)


@pytest.mark.parametrize("number, true", [(686, -0.01735737), (911, 5.21425111)])
def test_a_table_with_a_jump_and_early_exercise(number, true):
    """By the finite differences of experiments/truth, with `finer=2`."""
    assert_right(desk_draws.DeskDraw("black_scholes", "table", 7, number).case().price(), true)


@pytest.mark.parametrize("given", [{"degree": 1}, {"degree": -1, "kernel": "gaussian"}])
def test_stencils_that_cannot_converge_never_claim_to(given):
    with pytest.warns(rbffd.AccuracyWarning, match="raise degree to 2"):
        result = price(BlackScholes(rate=0.05, volatility=0.2), CALL, spot=100, tol=0.1, method=rbffd.Method(**given))
    assert not result.converged and np.isinf(result.error).all()


def test_a_date_of_exercise_smooths_no_kink_where_nodes_lie_far_apart():
    """The last nodes are at 1,000, 12,000 and 300,000 strikes. The engine, which smooths otherwise, gives the value."""
    model = rbffd.SABR(rate=0.08, beta=0.45, nu=0.58, rho=-0.4)
    put = Option("put", strike=1.8, maturity=1.5, exercise=[0.2, 0.45])
    result = price(model, put, spot=0.95, volatility=0.7, tol=2e-5, method=rbffd.Method(stepper="bdf4", nodes=900))
    assert result.value == pytest.approx(price(model, put, spot=0.95, volatility=0.7).value, abs=1e-3)


def test_a_barrier_well_beyond_the_forward_costs_no_nodes():
    call = Option("call", strike=100, maturity=4, barrier=rbffd.Barrier("out", upper=120))
    result = price(BlackScholes(rate=0.05, volatility=1e-4), call, spot=82.5, tol=1e-5)
    assert_right(result, references.black_scholes("call", 82.5, 100, 4, 0.05, 1e-4), accuracy=1e-9)
    assert result.method.nodes < 100


@pytest.mark.parametrize(
    ("number", "by_pipeline"),
    [(20616, False), (415, True), (20167, True), (20341, True), (20637, True)],
    ids=["edge of the region", "ruin", "table with jumps", "table with a step", "barrier on dates"],
)
def test_contracts_of_the_sweep_that_each_need_one_special_case(number, by_pipeline, monkeypatch):
    """Each missed its tolerance when that case was switched off."""
    if by_pipeline:
        monkeypatch.setattr(answers, "lowered", lambda request: None)
    row = sweep.trial(2036, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row
