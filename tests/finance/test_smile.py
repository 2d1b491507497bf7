"""`ImpliedSurface`, against Black's formula and a model whose smile and barrier prices are known."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import rbffd
from experiments.benchmarks.risk import RATE, STRIKES, TIMES, ssvi
from rbffd import AccuracyWarning, BlackScholes, ImpliedSurface, InputError, Option, price

GRID = {"spot": 100, "times": TIMES, "strikes": STRIKES}
FLAT = np.full((len(TIMES), len(STRIKES)), 0.2)
DIVIDENDS = [{"time": 0.2, "cash": 2.0}, {"time": 0.5, "proportion": 0.01}, {"time": 1.0, "cash": 3.0}]
PLACES = [(0, 8), (1, 5), (2, 11), (3, 2), (3, 14), (5, 8)]


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)


def calls(places=PLACES):
    return [Option("call", strike=STRIKES[j], maturity=TIMES[i]) for i, j in places]


@settings(max_examples=4)
@given(st.floats(0.15, 0.6), st.floats(-0.8, 0.1), st.integers(0, 100))
def test_a_surface_with_gaps_returns_its_quotes(level, skew, seed):
    quotes = ssvi(TIMES, STRIKES, level, skew)
    has_gap = np.random.default_rng(seed).random(quotes.shape) < 0.3
    has_gap[tuple(np.transpose(PLACES))] = False
    surface = ImpliedSurface(rate=RATE, **GRID, volatility=np.where(has_gap, np.nan, quotes))
    for (i, j), value in zip(PLACES, price(surface, calls(), spot=100, tol=1e-4).value[:, 0], strict=True):
        growth = np.exp(RATE * TIMES[i])
        low, high = (black(100 * growth, STRIKES[j], (quotes[i, j] + each) * TIMES[i] ** 0.5) for each in (-5e-5, 5e-5))
        assert low < value * growth < high


def test_with_curves_and_dividends_the_quotes_are_those_of_black_scholes():
    market = {"rate": rbffd.Curve([0.3, 1.2], [0.02, 0.05], "zero"), "dividend_yield": 0.01, "dividends": DIVIDENDS}
    quotes = ssvi(TIMES, STRIKES)
    values = price(ImpliedSurface(**market, **GRID, volatility=quotes), calls(), spot=100, tol=2e-4).value
    found = rbffd.implied_volatility(BlackScholes(**market, volatility=0.2), calls(), spot=100, value=values)
    assert np.abs(found - quotes[tuple(np.transpose(PLACES))]).max() < 3e-5


def test_quotes_may_be_blacks_on_the_forward():
    surface = ImpliedSurface(rate=0.04, dividends=DIVIDENDS[:1], **GRID, volatility=FLAT, quoted_on="forward")
    forward = (100 * np.exp(0.04 * 0.2) - 2) * np.exp(0.04 * 0.8)
    value = price(surface, Option("call", strike=105, maturity=1), spot=100).value[0]
    assert value == pytest.approx(np.exp(-0.04) * black(forward, 105, 0.2), abs=1e-3)


def test_a_flat_surface_is_black_scholes_for_any_contract():
    market = {"rate": 0.05, "dividends": DIVIDENDS}
    surface, stock = ImpliedSurface(**market, **GRID, volatility=FLAT), BlackScholes(**market, volatility=0.2)
    note = rbffd.Autocallable(times=[0.6, 1.2], initial=100, coupon=3, protection=0.7)
    contracts = [Option("put", strike=105, maturity=2.5, exercise="american"), note]
    asked = {"spot": 100, "greeks": ["vega", "rho"], "buckets": ["dividends"]}
    ours, theirs = (price(model, contracts, **asked) for model in (surface, stock))
    assert np.abs(ours.value - theirs.value).max() < 2e-3
    assert np.allclose([ours.vega, ours.rho], [theirs.vega, theirs.rho], rtol=3e-3)
    assert np.allclose(ours.buckets["dividends"], theirs.buckets["dividends"], rtol=5e-3)


def test_a_barrier_on_the_smile_of_a_shifted_lognormal_spot():
    def call(spot, strike, years):
        return black(spot + 60, strike + 60, 0.18 * years**0.5)

    quotes = [
        [brentq(lambda s, k=k, t=t: black(100, k, s * t**0.5) - call(100, k, t), 0.01, 3) for k in STRIKES]
        for t in TIMES
    ]
    surface = ImpliedSurface(rate=0, **GRID, volatility=quotes)
    option = Option("call", strike=95, maturity=1.7, barrier=rbffd.Barrier("out", lower=80))
    exact = call(100, 95, 1.7) - 160 / 140 * call(140**2 / 160 - 60, 95, 1.7)
    assert price(surface, option, spot=100).value[0] == pytest.approx(exact, abs=1e-3)
    spots = np.array([80.0, 100.0, 125.0])
    assert np.allclose(surface.local_volatility(spots, 0.8), 0.18 * (spots + 60) / spots, rtol=2e-3)


def test_the_vega_of_a_quoted_option_is_in_its_own_bucket():
    quotes = ssvi(TIMES, STRIKES)
    quotes[0, 0] = np.nan
    result = price(
        ImpliedSurface(rate=RATE, **GRID, volatility=quotes), calls([(3, 10)])[0], spot=100, buckets=["volatility"]
    )
    exact = np.zeros(quotes.shape)
    exact[3, 10] = 100 * norm.pdf((np.log(100 / 110) + RATE) / quotes[3, 10] + quotes[3, 10] / 2)
    assert np.abs(result.buckets["volatility"][0] - exact).max() < 5e-3 * exact.max()
    assert result.buckets["volatility"][0, 0, 0] == 0


def test_the_buckets_of_a_barrier_agree_with_surfaces_that_are_fitted_anew():
    option = Option("call", strike=100, maturity=1.25, barrier=rbffd.Barrier("out", upper=130))

    def priced(move=0.0, rate=RATE, **asked):
        return price(
            ImpliedSurface(rate=rate, **GRID, volatility=ssvi(TIMES, STRIKES) + move), option, spot=100, **asked
        )

    buckets = priced(buckets=["volatility", "rate"], tol=1e-4).buckets
    move = np.zeros(FLAT.shape)
    move[4, 14] = 1e-4
    bumped = (priced(move, tol=1e-5).value - priced(-move, tol=1e-5).value) / 2e-4
    assert buckets["volatility"][:, 4, 14] == pytest.approx(bumped, abs=4e-3 * np.abs(buckets["volatility"]).max())
    bumped = (priced(rate=RATE + 1e-3, tol=1e-5).value - priced(rate=RATE - 1e-3, tol=1e-5).value) / 2e-3
    assert buckets["rate"] == pytest.approx(bumped, rel=5e-3)


def test_a_butterfly_is_named_and_only_that_quote_moves_far():
    quotes = FLAT.copy()
    quotes[2, 9] += 0.04
    with pytest.warns(AccuracyWarning, match=r"butterfly at time 0.5, strike 105.*largest change is -0.03"):
        surface = ImpliedSurface(rate=0.02, **GRID, volatility=quotes)
    assert surface.arbitrage[0][:3] == (0.5, 105, "butterfly")
    changes = surface.implied_volatility(STRIKES[4:15], 0.5) - quotes[2, 4:15]
    assert changes[5] == pytest.approx(surface.arbitrage[0].change, abs=1e-5)
    assert np.abs(np.delete(changes, 5)).max() < 3e-3
    values = price(surface, calls([(2, j) for j in range(6, 13)]), spot=100, tol=1e-3).value[:, 0]
    assert np.diff(values, 2).min() > 0
    crosses = surface.plot().axes[0].lines[-1]
    assert [105, quotes[2, 9]] in crosses.get_xydata().tolist()


def test_a_falling_total_variance_is_named_and_leaves_a_positive_local_variance():
    with pytest.warns(AccuracyWarning, match="calendar at time 1.5"):
        surface = ImpliedSurface(
            rate=0.02, spot=100, times=[1, 1.5], strikes=[90, 100, 110], volatility=[[0.2] * 3, [0.15] * 3]
        )
    assert surface.implied_volatility(100, 1.5) == pytest.approx(0.2 / 1.5**0.5, abs=1.5e-3)
    assert surface.local_volatility(np.arange(50, 200), 1.2).min() > 0


def test_prices_on_a_rippled_surface_are_within_their_tolerance():
    with warnings.catch_warnings(action="ignore"):
        surface = ImpliedSurface(rate=RATE, **GRID, volatility=ssvi(TIMES, STRIKES).round(3))
    random = np.random.default_rng(0)
    times, strikes = random.uniform(0.05, 2.5, 20), random.uniform(75, 130, 20)
    exact = black(100, strikes * np.exp(-RATE * times), surface.implied_volatility(strikes, times) * times**0.5)
    options = [Option("call", strike=strike, maturity=years) for strike, years in zip(strikes, times, strict=True)]
    assert np.abs(price(surface, options, spot=100, tol=1e-2).value[:, 0] - exact).max() < 1e-2


def test_a_job_with_dates_and_gaps(tmp_path, command):
    model = {"type": "implied_surface", "rate": 0, "spot": 100, "times": ["2027-07-02", "1Y"], "strikes": [90, 100]}
    job = {
        "today": "2027-01-01",
        "model": model | {"volatility": [[None, 0.2], ["26%", 0.25]]},
        "contract": {"payoff": "call", "strike": 100, "maturity": "2028-01-01"},
        "at": {"spot": 100},
        "buckets": ["volatility"],
    }
    (tmp_path / "job.json").write_text(json.dumps(job))
    status, printed, _ = command("price", tmp_path / "job.json", "--json")
    result = json.loads(printed)
    assert status == 0 and result["value"][0] == pytest.approx(black(100, 100, 0.25), abs=1e-3)
    assert np.allclose(result["buckets"]["volatility"], [[[0, 0], [0, 100 * norm.pdf(0.125)]]], atol=0.1)


def test_masked_and_negative_quotes_are_gaps():
    quotes = np.ma.masked_equal([[0.2, 0.2, 9], [0.2, -1, 0.2]], 9)
    with pytest.warns(AccuracyWarning, match="-1 at time 1.0, strike 100, and is left out"):
        surface = ImpliedSurface(rate=0, spot=100, times=[0.5, 1], strikes=[90, 100, 110], volatility=quotes)
    assert surface.implied_volatility([110, 100], [0.5, 1]) == pytest.approx(0.2, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"volatility": FLAT.T}, "needs 6 rows"),
        ({"volatility": FLAT * np.nan}, "the number of quotes"),
        ({"volatility": [["a"] * 19] * 6}, "rows of numbers"),
        ({"times": TIMES - 0.1}, "the first of times"),
        ({"dividends": [{"time": 0.3, "cash": 120}]}, "taken all of the spot"),
    ],
)
def test_bad_surfaces_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        ImpliedSurface(**{"rate": 0, **GRID, "volatility": FLAT, **change})


@pytest.mark.parametrize(
    ("place", "factor"), [((1, 2), 10), ((1, 2), 100), ((1, 3), 0.1), ((0, 0), 10), ((1, slice(None)), 10)]
)
def test_a_misplaced_decimal_point_leaves_the_other_expiries_alone(place, factor):
    quotes = np.tile([0.27, 0.25, 0.23, 0.215, 0.2, 0.19, 0.185], (4, 1))
    quotes[place] *= factor
    with pytest.warns(AccuracyWarning) as caught:
        surface = ImpliedSurface(
            rate=0, spot=100, times=[0.25, 0.5, 1, 2], strikes=range(85, 116, 5), volatility=quotes
        )
    assert "has an arbitrage" in str(caught[-1].message)
    assert surface.arbitrage[0].time == surface.times[place[0]] and surface.arbitrage[0].change * (factor - 1) < 0
    assert np.abs(surface.implied_volatility(surface.strikes, 2) - quotes[3]).max() < 2e-4


def test_butterflies_that_rounding_leaves_pass_in_silence():
    times, strikes = np.array([1.0, 5.0]), np.arange(90.0, 111, 0.5)
    quotes = ssvi(times, strikes).round(4)
    assert np.diff(black(100 * np.exp(5 * RATE), strikes, quotes[1] * 5**0.5), 2).min() < 0
    surface = ImpliedSurface(rate=RATE, spot=100, times=times, strikes=strikes, volatility=quotes)
    assert not surface.arbitrage and np.abs(surface.implied_volatility(strikes, 5) - quotes[1]).max() < 2e-4
