"""`calibrate` recovers the parameters that independent prices were made from."""

import dataclasses
import json

import numpy as np
import openpyxl
import pytest
import QuantLib as ql
from scipy.stats import ncx2, norm

import rbffd
from experiments.benchmarks.risk import NAMES, RATE, TERMS, heston, quantlib_puts
from rbffd import AccuracyWarning, BlackScholes, InputError, Option, calibrate, price

STRIKES, YEARS = np.transpose(TERMS)
PUTS = [Option("put", strike=strike, maturity=years) for strike, years in TERMS]
START = rbffd.Heston(rate=RATE, kappa=1, theta=0.04, sigma=0.3, rho=-0.3)
TRUE = [0.06, 2.5, 0.04, 0.45, -0.6]


def black_puts(volatility, shift=0.0, rate=RATE):
    forward, strikes, deviations = 100 * np.exp(rate * YEARS) + shift, STRIKES + shift, volatility * YEARS**0.5
    d = np.log(forward / strikes) / deviations + deviations / 2
    return np.exp(-rate * YEARS) * (strikes * norm.cdf(deviations - d) - forward * norm.cdf(-d))


def heston_puts():
    return quantlib_puts(ql.AnalyticHestonEngine(heston(TRUE)), TERMS, is_american=False)


def test_heston_from_european_quotes():
    fit = calibrate(START, PUTS, spot=100, value=heston_puts(), parameters=NAMES, variance=0.04)
    assert fit.converged and not fit.undetermined and not fit.left_out
    assert np.allclose(
        [fit.state["variance"], fit.model.kappa, fit.model.theta, fit.model.sigma, fit.model.rho], TRUE, rtol=2e-3
    )
    assert np.allclose(price(fit.model, PUTS[:3], spot=100, **fit.state).value[:, 0], fit.values[:3], atol=2e-3)


def test_standard_errors_are_those_of_repeated_fits_to_noisy_quotes():
    random, exact = np.random.default_rng(0), black_puts(0.3)
    start = BlackScholes(rate=RATE, volatility=0.2)
    fits = [
        calibrate(
            start, PUTS[::2], spot=100, value=(exact + 0.05 * random.normal(size=40))[::2], parameters="volatility"
        )
        for _ in range(25)
    ]
    scatter = np.sqrt(np.mean([(fit.model.volatility - 0.3) ** 2 for fit in fits]))
    assert np.mean([fit.errors["volatility"] for fit in fits]) == pytest.approx(scatter, rel=0.35)


def test_heston_from_american_quotes():
    terms = [(strike, years) for strike in (85.0, 100.0, 110.0) for years in (0.25, 1)]
    quotes = quantlib_puts(ql.FdHestonVanillaEngine(heston(TRUE), 200, 150, 50), terms, is_american=True)
    puts = [Option("put", strike=strike, maturity=years, exercise="american") for strike, years in terms]
    start = dataclasses.replace(START, kappa=TRUE[1], sigma=TRUE[3])
    fit = calibrate(start, puts, spot=100, value=quotes, parameters=["variance", "theta", "model.rho"], variance=0.04)
    assert fit.converged and np.allclose(list(fit.parameters.values()), [0.06, 0.04, -0.6], rtol=0.02)


def test_cev_by_the_forward_equation():
    scale = 1 / (2.5**2 * 0.25 * YEARS)  # Schroder's formula, at exponent 1/2 and no rate
    x, y = 100 * scale, STRIKES * scale
    puts = STRIKES * ncx2.sf(x, 2, y) - 100 * ncx2.cdf(y, 4, x)
    fit = calibrate(
        rbffd.CEV(rate=0, volatility=0.2, exponent=1), PUTS, spot=100, value=puts, parameters=["volatility", "exponent"]
    )
    assert fit.converged and (fit.model.volatility, fit.model.exponent) == pytest.approx((2.5, 0.5), rel=5e-3)


@dataclasses.dataclass(frozen=True)
class Shifted(rbffd.Model):
    level: float
    shift: float
    rate = 0.0
    constant_in_time = smooth = True

    def __post_init__(self):
        if self.level <= 0:
            raise InputError("level must be positive")

    def drift(self, state, time):
        return [0.0]

    def covariance(self, state, time):
        return [[(self.level * (state[:, 0] + self.shift)) ** 2]]


@pytest.mark.parametrize("shift", [0.0, 5.0])
def test_a_model_of_ones_own(shift):
    quotes = black_puts(0.15, shift=40, rate=0)
    fit = calibrate(Shifted(0.3, shift), PUTS[:24], spot=100, value=quotes[:24], parameters=["level", "shift"])
    assert fit.converged and (fit.model.level, fit.model.shift) == pytest.approx((0.15, 40), rel=5e-3)


def test_each_point_of_a_curve_is_fitted_and_one_after_all_quotes_is_undetermined():
    volatilities = np.repeat([0.3, 0.27, 0.25, 0.24, 0.235], 8)
    curve = rbffd.Curve(["3M", "6M", "1Y", "2Y", "3Y", "5Y"], [0.2] * 6, "implied")
    fit = calibrate(
        BlackScholes(rate=RATE, volatility=curve),
        PUTS,
        spot=100,
        value=black_puts(volatilities),
        parameters=["volatility"],
    )
    assert np.allclose(fit.model.volatility.values[:5], volatilities[::8], atol=1e-4)
    assert fit.undetermined == ["volatility"] and (fit.errors["volatility"] > 1).tolist() == [False] * 5 + [True]


FAR_DIVIDENDS = [{"time": 10.0 + k, "cash": 20} for k in range(9)]  # which would take all of the spot
NOTE = rbffd.Autocallable(times=[0.5, 1], initial=100, coupon=3, protection=0.7)


@pytest.mark.parametrize(
    ("contract", "market", "name", "start", "true"),
    [
        (Option("call", strike=95, maturity=1, on="average"), {}, "volatility", 0.2, 0.3),
        (NOTE, {}, "volatility", 0.2, 0.3),
        (PUTS[20], {"dividends": FAR_DIVIDENDS}, "volatility", 0.2, 0.3),
        (Option("call", strike=80, maturity=1), {"volatility": 0.005}, "rate", 0.03, 0.05),
    ],
    ids=["asian", "note", "dividends after maturity", "far in the money"],
)
def test_one_quote_gives_back_one_parameter(contract, market, name, start, true):
    model = BlackScholes(**{"rate": RATE, "volatility": 0.2, **market, name: start})
    quote = price(dataclasses.replace(model, **{name: true}), contract, spot=100, tol=1e-4).value
    fit = calibrate(model, contract, spot=100, value=quote, parameters=[name])
    assert fit.converged and fit.parameters[name] == pytest.approx(true, abs=1e-4)


def test_one_quote_leaves_two_parameters_undetermined():
    start, quote = BlackScholes(rate=RATE, volatility=0.2), black_puts(0.25)[20]
    fit = calibrate(start, PUTS[20], spot=100, value=quote, parameters=["volatility", "dividend_yield"])
    assert abs(fit.residuals[0]) < 1e-3 and fit.undetermined == ["volatility", "dividend_yield"]


def test_one_maturity_leaves_the_reversion_undetermined():
    quotes = heston_puts()[8:16].round(2)
    fit = calibrate(START, PUTS[8:16], spot=100, value=quotes, parameters=NAMES, variance=0.04)
    assert "kappa" in fit.undetermined and "rho" not in fit.undetermined


def test_a_start_that_prices_the_quotes_at_nothing_is_left_unless_they_are_flat_there():
    puts = [Option("put", strike=strike, maturity=1 / 52) for strike in (82, 86)]
    quotes = price(BlackScholes(rate=0, volatility=0.9), puts, spot=100, tol=1e-5).value
    asked = {"spot": 100, "value": quotes, "parameters": ["volatility"]}
    assert calibrate(BlackScholes(rate=0, volatility=0.3), puts, **asked).model.volatility == pytest.approx(
        0.9, abs=1e-3
    )
    with pytest.warns(AccuracyWarning, match="try another start"):
        assert not calibrate(BlackScholes(rate=0, volatility=0.02), puts, **asked).converged


def test_weights_spreads_and_bounds():
    start, twice = BlackScholes(rate=RATE, volatility=0.5), PUTS[20:21] * 2
    low, high = black_puts(0.2)[20], black_puts(0.3)[20]
    asked = {"spot": 100, "parameters": ["volatility"]}
    assert calibrate(start, twice, value=[low, high], weights=[3, 1], **asked).values[0] == pytest.approx(
        (3 * low + high) / 4, abs=0.06
    )
    spreads = np.array([0.1, 0.2])
    fit = calibrate(start, twice, bid=[low, high] - spreads, ask=[low, high] + spreads, **asked)
    assert fit.values[0] == pytest.approx((4 * low + high) / 5, abs=0.06)
    fit = calibrate(start, twice, value=[low, low], bounds={"volatility": (0.25, None)}, **asked)
    assert fit.converged and fit.model.volatility == pytest.approx(0.25)


def test_bad_quotes_are_named_and_the_rest_is_fitted():
    bid, ask = black_puts(0.25) - 0.01, black_puts(0.25) + 0.01
    bid[2], bid[5] = np.nan, ask[5] + 0.5
    bid[7], ask[7], bid[9], ask[9] = 15, 16, 200, 201
    with pytest.warns(AccuracyWarning, match="4 of 40 quotes are left out: at position 2"):
        fit = calibrate(
            BlackScholes(rate=RATE, volatility=0.4), PUTS, spot=100, bid=bid, ask=ask, parameters=["volatility"]
        )
    for k, word in {2: "missing", 5: "crossed", 7: "under the intrinsic", 9: "over the most"}.items():
        assert word in fit.left_out[k] and np.isnan(fit.residuals[k])
    assert fit.model.volatility == pytest.approx(0.25, abs=1e-4)
    dots = fit.plot().axes[0].lines[0]
    assert dots.get_ydata() == pytest.approx(black_puts(0.25)[[0, 1, 3, 4, 6]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": ["kapa"]}, "did you mean 'kappa'"),
        ({"value": None}, "needs value, or both"),
        ({"value": [1.0, 2.0]}, "each of the 40 options"),
        ({"value": [np.nan] * 40}, "none of the quotes"),
        ({"bounds": {"kappa": (2, 1)}}, "leaves no room"),
        ({"bounds": {"nu": (0, 1)}}, "a key of bounds"),
        ({"weights": -1}, "negative"),
        ({"spot": [90, 100]}, "2 points"),
    ],
)
def test_bad_requests_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        calibrate(
            START, PUTS, **{"spot": 100, "value": black_puts(0.2), "parameters": NAMES, "variance": 0.04, **change}
        )


@pytest.mark.filterwarnings("default:.*is left out")
@pytest.mark.parametrize(("quotes", "output"), [("quotes.csv", "fitted.toml"), ("quotes.xlsx", "fitted.json")])
def test_the_command_writes_a_job_that_prices_the_quotes(quotes, output, tmp_path, command):
    model = {"type": "black_scholes", "rate": RATE, "volatility": {"times": ["2027-12-27", "2Y"], "values": [0.2, 0.2]}}
    job = {"today": "2027-01-01", "day_count": "act/360", "model": model, "at": {"spot": 100}}
    (tmp_path / "job.json").write_text(json.dumps(job))
    rows = [["Type", "Strike", "Expiry", "Mid"], ["P", 100, "2027-12-27", "n/a"], ["P", 130, "2027-12-27", 3.0]]
    rows += [["P", STRIKES[k], "2027-12-27" if k < 24 else "2028-12-21", black_puts(0.3)[k]] for k in range(18, 30)]
    if quotes.endswith(".csv"):
        (tmp_path / quotes).write_text("\n".join(";".join(str(cell).replace(".", ",") for cell in row) for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / quotes)
    status, printed, told = command(
        "calibrate", tmp_path / "job.json", tmp_path / quotes, "-p", "volatility", "-o", tmp_path / output
    )
    assert status == 0 and "on 12 of 14 quotes" in printed and (tmp_path / "fitted.png").stat().st_size > 10_000
    assert (
        "2 is left out: value is empty" in told
        and "3 is left out: the quote, 3, is under" in told
        and "exact prices" in told
    )
    status, printed, _ = command("price", tmp_path / output, "--json")
    assert status == 0 and json.loads(printed)["value"][0] == pytest.approx(black_puts(0.3)[18], abs=2e-3)
