"""Market curves, dates, any payoff, barriers on dates and in steps, fixings, and Bates' model."""

import datetime
import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import rbffd
from examples import heston_hull_white as hybrid
from experiments.benchmarks import desk, peer
from experiments.honesty import desk_draws, sweep
from experiments.truth.references import black_scholes
from rbffd import AccuracyWarning, Barrier, BlackScholes, Curve, InputError, Method, Option, price
from rbffd.finance.market.dates import Calendar

STOCK = BlackScholes(rate=0.05, volatility=0.25)
CALL, PUT = (Option(payoff, strike=100, maturity=1) for payoff in ("call", "put"))
BATES = {"type": "bates", "rate": 0.03, "kappa": 2, "theta": 0.04, "sigma": 0.25, "rho": -0.5}
TODAY = datetime.date(2027, 2, 1)


def value(model, option, tol=1e-4, spot=100, **more):
    result = price(model, option, spot=spot, tol=tol, **more)
    assert result.converged
    return result.value[0]


def formula(payoff, strike=100, spot=100, maturity=1, rate=0.05, volatility=0.25):
    return black_scholes(payoff, spot, strike, maturity, rate, volatility, 0.0)


@pytest.mark.parametrize("number", range(len(desk_draws.CELLS)))
def test_one_contract_of_each_cell_of_the_sweep(number):
    number += sweep.FIRST_OF_DESK + 3 * len(desk_draws.CELLS)
    row = sweep.trial(1, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row
    assert all(row.get(name, 0) <= 3 for name in sweep.GREEKS), row


@pytest.mark.parametrize(("maturity", "variance"), [(0.25, 0.09), (0.75, 0.05375 / 0.75), (3, 0.0625)])
def test_curves_of_each_kind_before_between_and_after_their_times(maturity, variance):
    rate = np.interp(maturity, [0, 0.5, 1, 9], [0, 0.01, 0.05, 0.05 + 8 * 0.08]) / maturity
    volatility = Curve([0.5, 1], [0.3, 0.25], "implied")
    true = formula("call", maturity=maturity, rate=rate, volatility=math.sqrt(variance))
    for curve in (Curve([0.5, 1], [0.02, 0.05], "zero"), Curve([0, 0.5, 1], np.exp([0, -0.01, -0.05]), "discount")):
        model = BlackScholes(rate=curve, volatility=volatility)
        result = price(model, replace(CALL, maturity=maturity), spot=100, tol=1e-5, greeks="rho")
        assert result.value[0] == pytest.approx(true, abs=1e-5)
        up, down = (formula("call", maturity=maturity, rate=rate + h, volatility=variance**0.5) for h in (1e-5, -1e-5))
        assert result.rho[0] == pytest.approx((up - down) / 2e-5, rel=1e-4)


def test_a_total_variance_that_falls():
    model = BlackScholes(rate=0.05, volatility=Curve([0.5, 1], [0.3, 0.2], "implied"))
    with pytest.warns(AccuracyWarning, match="arbitrage"):
        assert value(model, CALL) == pytest.approx(10.450584, abs=1e-4)
    with pytest.raises(InputError, match="arbitrage"):
        price(model, replace(PUT, exercise="american"), spot=100)
    assert value(model, replace(CALL, maturity=0.5)) == pytest.approx(
        formula("call", maturity=0.5, volatility=0.3), abs=1e-4
    )


@given(st.dates(datetime.date(2020, 1, 1), datetime.date(2030, 1, 1)), st.integers(0, 4000))
def test_day_counts_against_quantlib(today, days):
    later = today + datetime.timedelta(days)
    dates = [ql.Date(each.day, each.month, each.year) for each in (today, later)]
    counters = ql.Actual365Fixed(), ql.Actual360(), ql.Thirty360(ql.Thirty360.BondBasis)
    for name, counter in zip(("act/365", "ACT/360", "30/360"), counters, strict=True):
        assert Calendar(today, name).years("maturity", later) == pytest.approx(counter.yearFraction(*dates))


def test_dates_stand_for_years_and_the_past_is_ignored():
    def day(days):
        return TODAY + datetime.timedelta(days)

    dividends = [{"time": day(days), "cash": 2} for days in (200, -9, 0)]
    dated = BlackScholes(rate=Curve([str(day(73)), 2], [0.02, 0.05], "zero"), volatility=0.3, dividends=dividends)
    barrier = Barrier(
        "out", upper=Curve([day(-5), day(100), day(300)], [50, 120, 130]), times=[day(-1), day(100), day(365)]
    )
    option = Option("put", strike=100, maturity=np.datetime64(day(365)), exercise=[day(-3), day(146)], barrier=barrier)
    model = BlackScholes(
        rate=Curve([0.2, 2], [0.02, 0.05], "zero"), volatility=0.3, dividends=[{"time": 200 / 365, "cash": 2}]
    )
    barrier = Barrier("out", upper=Curve([100 / 365], [120, 130]), times=[100 / 365, 1])
    assert value(dated, option, today=TODAY) == pytest.approx(
        value(model, replace(PUT, exercise=[0.4], barrier=barrier)), abs=1e-9
    )

    over = Barrier("in", lower=90, rebate=3, times=[day(-1)])
    assert value(STOCK, replace(PUT, barrier=over), today=TODAY) == pytest.approx(3 * math.exp(-0.05), abs=1e-4)
    assert value(STOCK, replace(PUT, barrier=replace(over, knock="out")), today=TODAY) == pytest.approx(
        formula("put"), abs=1e-4
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: price(STOCK, replace(PUT, maturity="2027-06-01"), spot=100), "today must be given"),
        (lambda: price(STOCK, replace(PUT, maturity="2027-01-01"), spot=100, today=TODAY), "before today"),
        (lambda: replace(PUT, maturity="2027-02-30"), "no day of the calendar"),
        (lambda: price(STOCK, replace(PUT, exercise=["2029-01-01"]), spot=100, today=TODAY), "after the maturity"),
        (lambda: price(STOCK, PUT, spot=100, today=TODAY, day_count="act/act"), "day_count"),
        (lambda: BlackScholes(rate=Curve([1], [0.1], "implied"), volatility=0.2), "rate: kind"),
        (lambda: Curve([1], [97], "discount"), "discount factor"),
        (lambda: Option({"spots": [2, 1], "values": [0, 1]}, maturity=1), "must increase"),
        (lambda: replace(PUT, payoff=np.sqrt), "strike must be left out"),
        (lambda: price(STOCK, Option(lambda s: np.log(s - 90), maturity=1), spot=100), "must be finite"),
        (lambda: price(STOCK, Option(lambda s, t: s, maturity=1), spot=100), "payoff must take"),
        (lambda: replace(PUT, on="average", fixings=[-0.1, 1]), "mean_so_far"),
        (lambda: replace(PUT, on="average", fixings=[0.5, 1], mean_so_far=99), "mean_so_far"),
        (lambda: replace(PUT, exercise_from=0.5), "american"),
        (lambda: price(STOCK, replace(PUT, on="average", barrier=Barrier("out", lower=80)), spot=100), "has a barrier"),
        (lambda: price(STOCK, replace(PUT, on="average", payoff="digital_put"), spot=100), "is digital"),
        (lambda: price(STOCK, PUT, spot=1e40), "spot"),
        (lambda: price(None, PUT, spot=100), "model"),
    ],
)
def test_bad_terms_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@given(
    st.lists(
        st.tuples(st.integers(60, 150), st.integers(-2, 2), st.integers(-5, 5)),
        min_size=1,
        max_size=4,
        unique_by=lambda each: each[0],
    )
)
def test_a_table_or_a_function_is_a_sum_of_calls_and_digitals(legs):
    def paid(spot, at_jump=True):
        return sum((turn * (spot - k) + jump) * ((spot >= k) if at_jump else (spot > k)) for k, turn, jump in legs) - 3

    strikes = sorted(k for k, _, _ in legs)
    values = [paid(50), *(paid(k, side) for k in strikes for side in (False, True)), paid(160)]
    table = {"spots": [50, *np.repeat(strikes, 2), 160], "values": values}
    true = sum(turn * formula("call", k) + jump * formula("digital_call", k) for k, turn, jump in legs) - 3 * math.exp(
        -0.05
    )
    for payoff in (table, paid):
        assert value(STOCK, Option(payoff, maturity=1), 1e-5) == pytest.approx(true, abs=1e-5)


@pytest.mark.parametrize(("power", "volatility", "maturity"), [(2, 0.25, 1), (3, 0.4, 3), (-2, 0.5, 2), (0.5, 1, 5)])
def test_powers_of_the_spot(power, volatility, maturity):
    true = math.exp(maturity * (power - 1) * (0.05 + power * volatility**2 / 2))
    option = Option(lambda spot: (spot / 100) ** power, maturity=maturity)
    assert value(replace(STOCK, volatility=volatility), option, 1e-5 * true) == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("spot", [90, 119.99])
def test_kinks_and_jumps_that_are_exercised_are_barriers(spot):
    """A capped call is exercised at its cap, and a digital at once."""
    for table, strike, rebate in (
        ([[90, 100, 120, 130], [0, 0, 20, 20]], 100, 20),
        ([[90, 120, 120], [0, 0, 1]], 120, 1),
    ):
        knock_out = replace(CALL, strike=strike, barrier=Barrier("out", upper=120, rebate=rebate))
        true = sweep.truth(STOCK, knock_out, np.array([spot], dtype=float)).values["value"][0]
        function = (lambda s: min(max(s - 100, 0), 20)) if rebate > 1 else (lambda s: s > 120)
        for payoff in (dict(zip(("spots", "values"), table, strict=True)), function):
            result = price(STOCK, Option(payoff, maturity=1, exercise="american"), spot=spot, tol=1e-4)
            assert result.converged and result.value[0] == pytest.approx(true, abs=1e-4)
    assert result.exercise_region().lower == pytest.approx(120)


def test_a_function_of_two_and_of_three_assets():
    volatility = np.array([0.2, 0.3, 0.25])
    for count, tol in ((2, 2e-5), (3, 3e-4)):
        model = rbffd.MultiBlackScholes(rate=0.05, volatility=volatility[:count], correlation=0.4)
        covariance = np.outer(volatility, volatility)[:count, :count] * model.correlation
        chance = multivariate_normal.cdf(0.05 - volatility[:count] ** 2 / 2, cov=covariance, abseps=1e-7)
        all_up = Option(lambda spots: (spots > 100).all(axis=1), maturity=1)
        assert value(model, all_up, tol, [100] * count) == pytest.approx(math.exp(-0.05) * chance, abs=tol)


def test_barriers_on_dates_against_the_quadrature_of_their_density():
    call = replace(CALL, maturity=0.5, barrier=Barrier("out", lower=95, times=np.arange(1, 26) / 50))
    assert value(BlackScholes(rate=0.1, volatility=0.2), call, 1e-6) == pytest.approx(6.63155766, abs=1e-6)
    at_maturity = replace(CALL, barrier=Barrier("out", upper=120, rebate=2, times=[1]))
    true = formula("call") - formula("call", 120) - 18 * formula("digital_call", 120)
    for space in ("axis", "scattered"):
        assert value(STOCK, at_maturity, method=Method(space=space)) == pytest.approx(true, abs=1e-4)
    assert value(STOCK, replace(CALL, barrier=Barrier("out", upper=120, rebate=2, times=[0, 1])), spot=125) == 2


def test_without_noise():
    calm = replace(STOCK, volatility=0)
    dated = replace(CALL, barrier=Barrier("out", upper=103, rebate=1, times=[0.5, 0.8]))
    assert value(calm, dated) == pytest.approx(math.exp(-0.04))
    stepped = replace(CALL, barrier=Barrier("out", upper=Curve([0.3], [102, 104]), rebate=1))
    assert value(calm, stepped) == pytest.approx(1 / 1.04)
    peak = Option({"spots": [101, 102, 103], "values": [0, 1, 0]}, maturity=1, exercise="american")
    assert value(calm, peak) == pytest.approx(1 / 1.02, abs=1e-7)
    late = replace(PUT, strike=110, exercise="american", exercise_from=0.4)
    assert value(calm, late) == pytest.approx(110 * math.exp(-0.02) - 100)


def test_late_exercise_against_quantlib():
    ql.Settings.instance().evaluationDate = peer.TODAY
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(peer.TODAY + 292, peer.TODAY + 365)
    )
    put.setPricingEngine(
        ql.BinomialVanillaEngine(
            peer._process({"type": "", "rate": 0.05, "volatility": 0.25}, 1 / 365, 70, None), "lr", 2001
        )
    )
    result = price(STOCK, replace(PUT, exercise="american", exercise_from=0.8), spot=70, tol=1e-4)
    assert result.value[0] == pytest.approx(put.NPV(), abs=2e-3) and result.value[0] < 30
    assert result.exercise_region().times.min() == pytest.approx(0.8)


def test_fixings_past_today_and_to_come():
    """With one to come, it is a plain call on a third of the spot."""
    asian = replace(CALL, on="average", fixings=[-0.5, 0, 0.8], mean_so_far=110)
    result = price(STOCK, asian, spot=96, tol=1e-6)

    def true(spot, fixing=None, time=0.0):
        return math.exp(-0.01) * formula("call", 190 - (fixing or spot), spot, 0.8 - time) / 3

    assert result.value[0] == pytest.approx(true(96), abs=1e-6)
    assert result.delta[0] == pytest.approx((true(96.01) - true(95.99)) / 0.02, abs=1e-5)
    assert result.theta[0] == pytest.approx((true(96, time=1e-4) - true(96, time=-1e-4)) / 2e-4, abs=1e-4)
    assert value(STOCK, replace(asian, fixings=[-0.5, -0.1])) == pytest.approx(10 * math.exp(-0.05))


@pytest.mark.parametrize("jumps", [(0.2, -0.5, 0.4), (30, 0.01, 0.03), (1, -0.2, 1e-4)])
def test_bates_against_its_fourier_integral(jumps):
    model = BATES | dict(zip(("jump_intensity", "jump_mean", "jump_volatility"), jumps, strict=True))
    contract = {"payoff": "call", "strike": 100, "maturity": 0.5}
    job = {"model": model, "contract": contract, "at": {"spot": [90, 110], "variance": 0.04}, "tol": 1e-4}
    true = peer.prices(job, ql.BatesEngine)
    assert rbffd.price_job(job).value == pytest.approx(true, abs=1e-4)
    assert rbffd.price_job({**job, "method": {"nodes": 12_000}}).value == pytest.approx(true, abs=1e-5)


def test_heston_hull_white_against_its_formula():
    assert value(hybrid.MODEL, hybrid.CALL, 1e-3, **hybrid.TODAY) == pytest.approx(desk.hybrid_price()[0], abs=1e-3)


def test_the_new_terms_in_a_book():
    shared = {"model": "black_scholes", "rate": 0.05, "volatility": 0.25, "spot": 100, "today": "2027-02-01"}
    call = {**shared, "payoff": "call", "strike": 100, "maturity": "2028-02-01"}
    rows = [
        {**call, "rate": "2027-08-01:0.99|2028-02-01:0.95", "rate_kind": "discount"},
        {**shared, "payoff": "90:0|100:0|110:10", "maturity": 1, "today": "yes"},
        {**call, "knock": "out", "upper": 120, "barrier_times": "2027-01-01|2028-02-01"},
        *(
            {**call, "strike": k, "on": "average", "fixings": "2027-01-01|2028-02-01", "mean_so_far": 90}
            for k in (100, 110)
        ),
    ]
    true = [formula("call", rate=-math.log(0.95)), formula("call")]
    true += [formula("call") - formula("call", 120) - 20 * formula("digital_call", 120)]
    true += [formula("call", 110) / 2, formula("call", 130) / 2]
    assert rbffd.price_book(rows)["value"] == pytest.approx(true, abs=1e-3)


def test_times_that_differ_by_rounding_are_one():
    paying = replace(STOCK, dividends=[{"time": 0.3, "cash": 5}])
    assert value(paying, replace(PUT, barrier=Barrier("out", lower=90, times=[0.1 * 3]))) == pytest.approx(
        3.8903, abs=2e-4
    )
    stepped = Barrier("out", lower=Curve([0.3, 1], [95, 70]), times=[0.1 * 3])
    assert value(STOCK, replace(PUT, barrier=stepped)) == pytest.approx(2.8758, abs=2e-4)
    late = replace(STOCK, dividends=[{"time": 0.1 * 3, "cash": 5}])
    assert value(late, replace(CALL, maturity=0.3)) == pytest.approx(formula("call", 105, maturity=0.3), abs=1e-4)


def test_dates_keep_their_order_and_their_meaning():
    paying = replace(STOCK, dividends=[{"time": "2027-08-01", "cash": 5}])
    found = value(paying, replace(CALL, maturity="2027-07-31"), today="2027-01-15", day_count="30/360")
    assert found == pytest.approx(formula("call", maturity=196 / 360), abs=1e-4)
    model = replace(STOCK, rate=Curve(["2027-01-01", "2027-07-01", "2028-01-01"], [0.1, 0.02, 0.05]))
    found = value(model, replace(CALL, maturity="2028-01-01"), today="2027-01-01")
    assert found == pytest.approx(formula("call", rate=(0.02 * 181 + 0.05 * 184) / 365), abs=1e-4)


def power_payoff(power, volatility, maturity):
    """Its result, and its true value."""
    option = Option(lambda spot: (spot / 100) ** power, maturity=maturity)
    result = price(replace(STOCK, volatility=volatility), option, spot=100, tol=1e-3)
    return result, math.exp(maturity * (power - 1) * (0.05 + power * volatility**2 / 2))


@pytest.mark.parametrize("terms", [(2, 0.8, 5), (2, 1, 3), (8, 0.25, 2), (5, 0.25, 5)])
def test_a_payoff_that_grows_fast(terms):
    result, true = power_payoff(*terms)
    assert result.converged and abs(result.value[0] - true) <= 1e-3


def test_a_barrier_on_a_date_of_exercise():
    levels = {"lower": Curve([0.25, 0.5, 1], [85, 0, 90]), "upper": Curve([0.5, 1], [110, 130])}
    barrier = Barrier("in", rebate=2, times=[0.25, 0.5, 0.75, 1], **levels)
    result = price(STOCK, replace(PUT, exercise=[0.25, 0.4, 0.5], barrier=barrier), spot=[80, 100, 125])
    assert result.value[0] == pytest.approx(19.82163, abs=1e-3)
    never = replace(PUT, exercise=[0.5], barrier=Barrier("out", lower=95, times=[0.5]))
    assert len(price(STOCK, never, spot=100).exercise_region().times) == 0


@pytest.mark.parametrize(
    "terms",
    [
        {"rate": Curve([1, 2], [0.97, 0.94])},
        {"rate": Curve([1], [0.03], "discount")},
        {"dividends": [{"time": 46569, "cash": 5}]},
    ],
)
def test_likely_mistakes_are_warned_of(terms):
    with pytest.warns(AccuracyWarning):
        replace(STOCK, **terms)


@pytest.mark.parametrize(("seed", "number"), [(2031, 10217), (2032, 10200)])
def test_a_barrier_on_dates_where_the_spot_can_be_ruined(seed, number):
    row = sweep.trial(seed, number)
    assert row["converged"] and row["error_over_tol"] <= 1, row


def test_an_absurd_rate_ends_soon():
    with pytest.warns(AccuracyWarning, match="115000%"):
        model = BlackScholes(rate=1150, volatility=0.03)
    assert value(model, replace(PUT, maturity=200)) == 0


def test_a_narrow_corridor_under_heston_is_worth_nothing():
    model = rbffd.Heston(rate=0.098, kappa=4.258, theta=0.014, sigma=0.176, rho=-0.399)
    put = rbffd.Option("put", strike=935, maturity=1.657, barrier={"knock": "out", "lower": 795, "upper": 807})
    assert rbffd.price(model, put, spot=798, variance=0.018, tol=1e-4).value[0] <= 1e-4


@pytest.mark.parametrize("method", [Method(stepper="bdf4"), Method(stepper="bdf4", smoothing=False)])
@pytest.mark.parametrize(
    "terms",
    [
        {"exercise": "american", "exercise_from": 0.6},
        {"exercise": [0.3, 0.7]},
        {"exercise": "american", "barrier": Barrier("out", upper=125, times=[0.3, 0.7])},
        {"barrier": Barrier("in", upper=90)},
    ],
    ids=["late", "bermudan", "barrier on dates", "knocked in"],
)
def test_the_pipeline_and_the_engine_agree(terms, method):
    by_pipeline = price(STOCK, replace(PUT, **terms), spot=95, tol=5e-3, method=method)
    by_engine = price(STOCK, replace(PUT, **terms), spot=95, tol=1e-4)
    assert by_pipeline.value == pytest.approx(by_engine.value, abs=5e-3)
    assert by_pipeline.delta == pytest.approx(by_engine.delta, abs=2e-3)


def test_a_table_of_local_volatilities_on_dates_and_its_rho():
    table = rbffd.LocalVolatility(
        rate=0.05, volatility=[[0.2, 0.2], [0.3, 0.3]], times=[TODAY, "2028-02-01"], spots=[1, 2]
    )
    result = price(table, PUT, spot=100, today=TODAY, greeks=["rho"], tol=1e-4)
    volatility = math.sqrt((0.3**3 - 0.2**3) / 0.3)  # the root mean square of a straight line
    below, at, above = (black_scholes("put", 100, 100, 1, rate, volatility) for rate in (0.0499, 0.05, 0.0501))
    assert result.value == pytest.approx(at, abs=1e-4) and result.rho == pytest.approx((above - below) / 2e-4, 1e-4)


def test_a_time_of_day_on_one_side_alone_is_warned_of():
    put = replace(PUT, maturity="2027-02-11 12:00", exercise=["2027-02-11"])
    with pytest.warns(AccuracyWarning, match="from the start of today"):
        result = price(STOCK, put, spot=100, today=TODAY)
    assert result.value == pytest.approx(black_scholes("put", 100, 100, 10.5 / 365, 0.05, 0.25), abs=result.tol)


def test_an_asian_without_noise():
    result = price(BlackScholes(rate=0.05, volatility=0), replace(CALL, on="average"), spot=100)
    assert result.value == pytest.approx(100 * (math.expm1(0.05) / 0.05 - 1) * math.exp(-0.05), abs=result.tol)
