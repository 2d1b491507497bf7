"""Autocallables and notes from rules, against simulation, finite differences and sums of options."""

import datetime
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbffd
from experiments.honesty import assets_sweep
from experiments.truth import notes
from rbffd import (
    AccuracyWarning,
    Autocallable,
    BlackScholes,
    InputError,
    Method,
    MultiBlackScholes,
    Note,
    Option,
    price,
)

STOCK = BlackScholes(rate=0.03, volatility=0.25, dividend_yield=0.02)
TERMS = {"coupon": 3, "coupon_barrier": 0.75, "memory": True, "protection": 0.65}
PHOENIX = Autocallable(times=[0.5, 1, 1.5, 2], initial=100, trigger=[1, 0.95, 0.9, 0.85], **TERMS)
HALF_A_YEAR = replace(PHOENIX, times=[0.125, 0.25, 0.375, 0.5], coupon_barrier=0.87, protection=0.8)
HESTON = rbffd.Heston(rate=0.03, kappa=1.5, theta=0.05, sigma=0.5, rho=-0.7)
JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_volatility": 0.15}


def stocks(count, correlation):
    return MultiBlackScholes(rate=0.03, volatility=[0.25, 0.3, 0.2][:count], correlation=correlation)


@pytest.mark.parametrize("kind", assets_sweep.NOTES)
def test_awkward_notes_under_each_model(kind):
    row = assets_sweep.trial(7, assets_sweep.KINDS.index(f"note, {kind}"))
    assert row["converged"] and row["error_over_tol"] < 1


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (rbffd.SABR(rate=0.02, beta=0.7, nu=0.4, rho=-0.4), {"volatility": 1.0}),
        (rbffd.Bates(rate=0.03, kappa=1.5, theta=0.05, sigma=0.4, rho=-0.7, **JUMPS), {"variance": 0.04}),
        (replace(STOCK, dividends=[{"time": 0.4, "cash": 2}, {"time": 1, "cash": 3}]), {}),
    ],
    ids=["sabr", "bates", "dividends"],
)
def test_one_observation_is_a_sum_of_options(model, state):
    note = Autocallable(times=[1], initial=100, coupon=8, coupon_barrier=0.9, protection=0.7)
    parts = [("digital_call", 90, 8), ("digital_call", 70, 100), ("digital_put", 70, 70), ("put", 70, -1)]
    options = [Option(payoff, strike=strike, maturity=1) for payoff, strike, _ in parts]
    true = price(model, options, spot=100, tol=1e-5, **state).value[:, 0] @ [amount for *_, amount in parts]
    found = price(model, note, spot=100, tol=1e-2, **state)
    assert found.converged and abs(found.value[0] - true) < found.error[0] + 2e-3


@pytest.mark.parametrize(("sigma", "variance"), [(0, 0.04), (0, 0.09), (1e-4, 0.02)])
def test_a_variance_without_noise_is_a_curve(sigma, variance):
    heston = rbffd.Heston(rate=0.03, kappa=1.5, theta=0.04, sigma=sigma, rho=0)
    times = np.array(PHOENIX.times)
    means = 0.04 + (variance - 0.04) * -np.expm1(-1.5 * times) / (1.5 * times)
    true = price(BlackScholes(rate=0.03, volatility=rbffd.Curve(times, np.sqrt(means), "implied")), PHOENIX, spot=95)
    found = price(heston, PHOENIX, spot=95, variance=variance, tol=1e-2)
    assert found.converged and abs(found.value[0] - true.value[0]) < found.error[0]


def test_a_strong_drift_at_no_variance_stays_stable():
    """Beside an observation tomorrow the cells are so small that it crosses many in a usual step."""
    model = rbffd.Heston(rate=0.064, kappa=1.03, theta=0.01, sigma=0.145, rho=-0.89)
    note = Autocallable(times=[1 / 365, 3], initial=100, coupon=0.6, coupon_barrier=1, protection=0.77)
    true, uncertainty = notes.note_value(model, note, np.array([100.5, 0.015]))
    found = price(model, note, spot=100.5, variance=0.015, tol=0.05)
    assert found.converged and abs(found.value[0] - true) < found.error[0] + uncertainty


@pytest.mark.parametrize("count", [1, 2])
def test_greeks_a_day_before_an_observation(count):
    """Against differences of prices at spots that are far closer than a day's move."""
    note = replace(PHOENIX, times=[1 / 365, 0.5, 1, 1.5], initial=[100] * count)
    spots = np.linspace(97, 103, 61 if count == 1 else 13)
    model, at = (STOCK, spots) if count == 1 else (stocks(2, 0.5), [[each, 104] for each in spots])
    result = price(model, note, spot=at, tol=1e-4)
    delta, gamma = (np.reshape(each, (len(spots), -1))[:, 0] for each in (result.delta, result.gamma))
    step = spots[1] - spots[0]
    # Hermite's rule for the integral of delta over each cell.
    rises = step * (delta[1:] + delta[:-1]) / 2 - step**2 * np.diff(gamma) / 12
    assert np.diff(result.value) == pytest.approx(rises, abs=1e-4)
    assert np.diff(delta) == pytest.approx(step * (gamma[1:] + gamma[:-1]) / 2, abs=0.05 * step * np.abs(gamma).max())


@pytest.mark.parametrize(("count", "correlation"), [(1, 1), (2, 0.5), (2, 0.995)])
def test_sensitivities_agree_with_bumps(count, correlation):
    model = STOCK if count == 1 else stocks(2, correlation)
    note, spots = replace(PHOENIX, initial=[100] * count), [95, 99][:count]
    result = price(model, note, spot=spots, tol=1e-3, greeks=["vega", "rho"])
    for name, found in (("volatility", result.vega), ("rate", result.rho)):
        bumped = price([model.shifted(name, k * 0.005) for k in (-2, -1, 1, 2)], note, spot=spots, tol=3e-4).value
        assert found.ravel()[0] == pytest.approx(bumped[:, 0] @ [1, -8, 8, -1] / 0.06, rel=5e-3)


def test_a_tolerance_on_a_greek_with_two_factors():
    result = price(HESTON, PHOENIX, spot=95, variance=0.04, tol={"value": 0.1, "vega": 0.02})
    up, down = (price(HESTON, PHOENIX, spot=95, variance=each**2, tol=1e-3).value[0] for each in (0.21, 0.19))
    assert result.converged and result.vega[0] == pytest.approx((up - down) / 0.02, abs=0.1)


@pytest.mark.parametrize("protection_times", [None, "daily"])
def test_the_worst_of_assets_that_move_as_one(protection_times):
    note = replace(HALF_A_YEAR, protection_times=protection_times)
    same = MultiBlackScholes(rate=0.03, volatility=[0.25] * 3, dividend_yield=0.02, correlation=1)
    found = price(same, replace(note, initial=[100, 50, 20]), spot=[90, 45, 18], tol=1e-3)
    assert found.converged and abs(found.value[0] - price(STOCK, note, spot=90, tol=1e-5).value[0]) < found.error[0]


def test_daily_protection_beside_an_asset_that_is_never_the_worst():
    note, market = replace(HALF_A_YEAR, protection_times="daily"), {"rate": 0.03, "dividend_yield": 0.02}
    pair = MultiBlackScholes(volatility=[0.25, 0.1], correlation=0.6, **market)
    for spot in (81, 95):
        found = price(pair, replace(note, initial=[100, 1]), spot=[spot, 100], tol=2e-3)
        true = price(STOCK, note, spot=spot, tol=1e-5).value[0]
        assert found.converged and abs(found.value[0] - true) < found.error[0]


@pytest.mark.parametrize("volatility", [0, 1e-4, 2e-3])
def test_an_asset_without_noise_that_passes_every_level_does_not_count(volatility):
    note = Autocallable(times=[0.5, 1], initial=100, coupon=3, protection=0.7)
    pair = MultiBlackScholes(rate=0.03, volatility=[0.25, volatility], dividend_yield=[0.02, 0], correlation=0.3)
    found = price(pair, replace(note, initial=[100, 100]), spot=[95, 99.5], tol=1e-2)
    assert found.converged and abs(found.value[0] - price(STOCK, note, spot=95, tol=1e-5).value[0]) < found.error[0]


@given(st.floats(50, 130), st.integers(1, 4))
def test_missed_coupons_add_alike_and_a_breach_costs(spot, missed):
    note = replace(PHOENIX, protection_times=PHOENIX.times)
    states = [{}, {"missed_coupons": 1}, {"missed_coupons": missed}, {"breached": True}]
    fresh, one, more, breached = price(STOCK, [replace(note, **each) for each in states], spot=spot).value[:, 0]
    assert 0 < one - fresh < 3 and more - fresh == pytest.approx(missed * (one - fresh), abs=5e-3)
    assert breached < fresh + 1e-3


def test_an_observation_today_is_made_at_each_spot():
    note = Autocallable(times=[0, 1], initial=100, **TERMS)
    later = replace(note, times=[1])
    result = price(STOCK, note, spot=[70, 90, 100], greeks=["vega"])
    missed, paid, called = result.value
    assert result.vega[1:] == pytest.approx([price(STOCK, later, spot=90, greeks=["vega"]).vega[0], 0], rel=1e-3)
    assert missed == pytest.approx(price(STOCK, replace(later, missed_coupons=1), spot=70).value[0], abs=2e-3)
    assert paid == pytest.approx(3 + price(STOCK, later, spot=90).value[0], abs=2e-3)
    assert called == 103
    expiring = price(stocks(2, 0.5), replace(note, times=[0], initial=[100, 50]), spot=[80, 30])
    assert expiring.value.tolist() == [60] and expiring.delta.tolist() == [[0, 2]]


def test_past_dates_are_dropped_with_their_triggers():
    dates = [datetime.date(2027, month, 15) for month in (1, 4, 7, 10)]
    today = datetime.date(2027, 5, 1)
    years = [(each - today).days / 365 for each in dates[2:]]
    days = [today + datetime.timedelta(k) for k in range(1, (dates[-1] - today).days + 1)]
    weekdays = [(each - today).days / 365 for each in days if each.weekday() < 5]
    dated = price(STOCK, replace(PHOENIX, times=dates, protection_times="daily"), spot=72, today=today)
    plain = price(STOCK, replace(PHOENIX, times=years, trigger=[0.9, 0.85], protection_times=weekdays), spot=72)
    assert dated.value == pytest.approx(plain.value, abs=1e-9)


def test_rules_can_count():
    """A coupon that grows by 1 with each date above the level is a sum over pairs of dates."""
    times = [0.5, 1]
    rules = [
        {"times": times, "state": "alive", "above": 1, "then": {"alive": 1, "earned": 1}},
        {"times": times, "state": "earned", "cash": 1},
    ]
    found = price(STOCK, Note(initial=100, start="alive", rules=rules), spot=100, tol=1e-6).value[0]
    first, second = price(STOCK, [Option("digital_call", strike=100, maturity=t) for t in times], spot=100).value[:, 0]
    assert found == pytest.approx(first * (1 + np.exp(-0.03 * 0.5)) + second, abs=3e-5)


def test_a_book_of_notes_and_options(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "Type,payoff,strike,maturity,Notional,times,initial,trigger,coupon,coupon barrier,memory,protection,"
        "spot,rate,vol,dividend_yield\n"
        "Autocallable,,,2,100,0.5|1|1.5|2,100,100%|95%|90%|85%,3,75%,Yes,65%,95,3%,25%,2%\n"
        "option,put,100,1,5000,,,,,,,,95,3%,25%,2%\n"
        "autocallable,,,,100,0.5|1,100,1,3%,,,,95,3%,25%,2%\n"
    )
    table = rbffd.price_book(path)
    put = Option("put", strike=100, maturity=1)
    assert table["value"][:2] == pytest.approx(price(STOCK, [PHOENIX, put], spot=95).value[:, 0])
    assert "coupon is 3%; give the amount" in table["status"][2]


def test_a_book_without_notes_passes_their_names_through():
    row = {"type": "put", "strike": 100, "maturity": 1, "spot": 95, "rate": 0.03, "volatility": 0.25}
    table = rbffd.price_book([row | {"notional": "a million", "coupon": "4%", "memory": "12 GB"}])
    assert table["value"][0] == rbffd.price_book([row])["value"][0]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"times": [1, 0.5]}, "each entry must be greater"),
        ({"trigger": [1, 0.9]}, "trigger has 2 entries and times 4"),
        ({"initial": [100, 50]}, "initial has 2 entries, but the model has 1"),
        ({"memory": "yes"}, "true or false"),
        ({"memory": False, "missed_coupons": 2}, "missed_coupons needs memory"),
        ({"protection_times": [1, 3]}, "after the maturity"),
        ({"protection_times": "weekly"}, "protection_times is 'weekly'"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(InputError, match=message):
        price(STOCK, replace(PHOENIX, **terms), spot=100)


def test_what_no_solver_of_notes_can_do_is_refused():
    with pytest.raises(InputError, match="leave out space"):
        price(STOCK, PHOENIX, spot=100, method=Method(space="scattered"))
    with pytest.raises(InputError, match="needs noise"):
        price(replace(STOCK, volatility=0), PHOENIX, spot=100)
    with pytest.raises(InputError, match="at most 3 assets"):
        four = MultiBlackScholes(rate=0, volatility=[0.2] * 4, correlation=0)
        price(four, replace(PHOENIX, initial=[1] * 4), spot=[1] * 4)
    with pytest.raises(InputError, match="no rule"):
        Note(initial=1, start="alive", rules=[{"times": 1, "state": "alive", "then": "knocked"}])


@pytest.mark.parametrize(("terms", "message"), [({"protection": 60}, "written 0.6"), ({"coupon": 0.03}, "no rate")])
def test_terms_in_other_units_are_warned_of(terms, message):
    with pytest.warns(AccuracyWarning, match=message):
        replace(PHOENIX, **terms)
