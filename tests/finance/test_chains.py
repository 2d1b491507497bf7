"""Many options in one call."""

import csv
import pickle
from pathlib import Path

import numba
import numpy as np
import pytest

import rbffd
from experiments.benchmarks import chain
from experiments.truth import references
from experiments.truth.values import truth
from rbffd import AccuracyWarning, BlackScholes, InputError, Option, price
from rbffd.files.books import spool

STOCK = BlackScholes(rate=0.03, volatility=0.25)
HESTON = rbffd.Heston(rate=0.03, kappa=2, theta=0.04, sigma=0.3, rho=-0.6)
CALLS = [Option("call", strike=strike, maturity=0.5) for strike in (80, 100, 130)]
REFUSED = Option("digital_put", strike=100, maturity=1, exercise="american")


def test_a_listed_chain_against_a_separate_code():
    models, options = chain.objects(chain.chain(12, 1, most_dividends=8, most_days=730))
    true = [truth(*pair, np.array([100.0])).values["value"] for pair in zip(models, options, strict=True)]
    for tol in (1e-2, 1e-3):
        result = price(models, options, spot=100, tol=tol)
        assert result.converged.all() and result.value.shape == (12, 1) and np.abs(result.value - true).max() <= tol


@pytest.mark.parametrize("threads", [1, 2])
def test_no_digit_depends_on_the_others(threads, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    models, options = chain.objects(chain.chain(600, 2))
    together = price(models, options, spot=[90, 100], tol=1e-3)
    for k in range(0, 600, 23):
        alone = price(models[k], options[k], spot=[90, 100], tol=1e-3)
        for name in ("value", "error", "delta", "gamma", "theta"):
            np.testing.assert_array_equal(getattr(together, name)[k], getattr(alone, name))


@pytest.mark.parametrize("payoff", ["put", "digital_call"])
def test_strikes_share_a_solve_and_each_has_its_own_greeks(solves, payoff):
    options = [Option(payoff, strike=strike, maturity=1) for strike in (70, 100, 140)]
    together = price(HESTON, options, spot=[95, 105], variance=0.05, greeks=["vega", "kappa"])
    assert solves == [6] and together.tol.shape == (3,)
    for k, option in enumerate(options):
        alone = price(HESTON, option, spot=[95, 105], variance=0.05, greeks=["vega", "kappa"])
        for name in together.errors:
            mine, other = (each.sensitivities.get(name, getattr(each, name, None)) for each in (together[k], alone))
            assert (np.abs(mine - other) <= 3 * (together.errors[name][k] + alone.errors[name])).all(), name
            np.testing.assert_allclose(mine, other, atol=1e-2 * np.abs(other).max(), err_msg=name)


def test_every_kind_in_one_list():
    options = [
        *CALLS,
        Option("call", strike=100, maturity=0),
        Option("call", strike=100, maturity=1, on="average"),
        Option("put", strike=100, maturity=1, barrier={"knock": "in", "lower": 90}),
        Option(lambda spot: np.log(spot), maturity=1),
    ]
    result = price(STOCK, options, spot=[95, 105], greeks=["vega"])
    for k, option in enumerate(options):
        np.testing.assert_allclose(result.value[k], price(STOCK, option, spot=[95, 105]).value, atol=2 * result.tol[k])
    np.testing.assert_allclose(
        result.value[1], references.black_scholes("call", np.array([95, 105]), 100, 0.5, 0.03, 0.25), atol=1e-3
    )
    copy = pickle.loads(pickle.dumps(price(STOCK, CALLS, spot=100)))
    assert copy.at(spot=[95, 105]).value == pytest.approx(result.value[:3], abs=2e-3)
    np.testing.assert_array_equal(copy.errors["gamma"], price(STOCK, CALLS, spot=100).errors["gamma"])


def test_one_that_fails_takes_no_other_with_it():
    broken = rbffd.LocalVolatility(rate=0.03, volatility=lambda spot, time: 1 / 0)
    with pytest.warns(AccuracyWarning, match="2 of 4 options"):
        result = price([STOCK, STOCK, broken, STOCK], [CALLS[0], REFUSED, CALLS[1], CALLS[2]], spot=100)
    assert result.converged.tolist() == [True, False, False, True] and list(result.reasons) == [1, 2]
    assert "digital" in result.reasons[1] and "ZeroDivisionError" in result.reasons[2]
    assert np.isnan(result.value[1:3]).all() and np.isnan(result.errors["delta"][1:3]).all()
    assert result.value[3, 0] == pytest.approx(references.black_scholes("call", 100, 130, 0.5, 0.03, 0.25), abs=1e-3)
    assert [each.converged for each in result] == [True, False, False, True]
    with pytest.raises(InputError, match="digital"):
        result[1].exercise_region()


def test_a_function_that_fails_only_at_the_nodes_takes_no_other_with_it():
    broken = rbffd.LocalVolatility(rate=0.03, volatility=lambda spot, time: np.where(abs(spot - 104.5) < 1.5, -1, 0.2))
    with pytest.warns(AccuracyWarning, match="position 1, volatility is negative"):
        result = price([STOCK, broken], CALLS[1], spot=100)
    assert result.value[0, 0] == pytest.approx(references.black_scholes("call", 100, 100, 0.5, 0.03, 0.25), abs=1e-3)


def test_an_absurd_strike_does_not_spoil_the_solve_that_it_shares():
    strikes = np.array([90, 100, 110, 1e-32])
    result = price(STOCK, [Option("call", strike=strike, maturity=1) for strike in strikes], spot=100, tol=1e-4)
    assert result.value[:, 0] == pytest.approx(references.black_scholes("call", 100, strikes, 1, 0.03, 0.25), abs=1e-4)


def test_a_payoff_that_raises_and_a_dated_curve_with_greeks():
    model = BlackScholes(rate=rbffd.Curve(["2027-06-01", "2028-01-01"], [0.03, 0.03]), volatility=0.25)
    with pytest.warns(AccuracyWarning, match="KeyError"):
        result = price(
            model, [Option(lambda spot: {}[0], maturity=1), CALLS[1]], spot=100, today="2027-01-01", greeks=["vega"]
        )
    assert result.vega[1] == pytest.approx(price(STOCK, CALLS[1], spot=100, greeks=["vega"]).vega, rel=1e-4)


def test_quotes_that_are_masked_or_no_numbers():
    quote = price(STOCK, CALLS[1], spot=100, tol=1e-6).value[0]
    for quotes in (np.ma.array([quote, quote], mask=[0, 1]), [quote, "-"]):
        with pytest.warns(AccuracyWarning, match="1 of 2"):
            found = rbffd.implied_volatility(STOCK, CALLS[1], spot=100, value=quotes)
        assert found[0] == pytest.approx(0.25, abs=1e-5) and list(pickle.loads(pickle.dumps(found)).reasons) == [1]


@pytest.mark.parametrize(
    "model, options, more, word",
    [
        ([STOCK] * 2, CALLS, {}, "2 entries"),
        (STOCK, [], {}, "empty"),
        (STOCK, [CALLS[0], "put"], {}, "position 1"),
        ([STOCK, HESTON], CALLS[0], {}, "other factors"),
        (STOCK, CALLS, {"tol": -1.0}, "tol"),
        (STOCK, CALLS, {"greeks": ["vanilla"]}, "vanilla"),
    ],
)
def test_a_fault_that_all_share_raises(model, options, more, word):
    with pytest.raises(InputError, match=word):
        price(model, options, spot=100, **more)


def test_implied_volatilities_of_a_chain_with_bad_quotes():
    listed = [each._replace(strike=95.0 + k, days=each.days + 60) for k, each in enumerate(chain.chain(12, 3))]
    models, options = chain.objects(listed)
    quotes, strikes = price(models, options, spot=100, tol=1e-5).value, [each.strike for each in listed]
    quotes[0], strikes[5] = 1.0, np.nan
    with pytest.warns(AccuracyWarning, match="2 of 12"):
        found = rbffd.implied_volatility(models, options, spot=100, value=quotes, strike=strikes)
    assert "even without volatility" in found.reasons[0] and "strike is nan" in found.reasons[5]
    true = [np.nan if k in (0, 5) else each.volatility for k, each in enumerate(listed)]
    np.testing.assert_allclose(found, true, atol=1e-5)


def test_a_book_that_is_longer_than_its_windows(tmp_path, command, monkeypatch):
    monkeypatch.setattr(spool, "WINDOW", 7)
    source = Path(rbffd.__file__).parent / "examples" / "chain.csv"
    status, printed, _ = command("book", source, "-o", tmp_path / "prices.csv")
    with open(tmp_path / "prices.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert status == 0 and "72 of 72" in printed
    monkeypatch.undo()
    assert [float(row["value"]) for row in rows] == rbffd.price_book(source)["value"].tolist()
