"""Positions, totals and ladders of a book; tenors and business days."""

import csv
import datetime

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rbffd
from rbffd import AccuracyWarning, InputError
from rbffd.finance.market.dates import Calendar, as_time

TERMS = {"payoff": "call", "maturity": 1, "rate": 0, "spot": 100, "volatility": 0.2}
BOOK = [
    TERMS | {"desk": "a", "strike": 100, "qty": 10, "multiplier": 100},
    TERMS | {"desk": "b", "strike": 110, "qty": "(4)", "multiplier": 50},
    TERMS | {"desk": "a", "strike": 90, "qty": -3, "multiplier": 100},
]
SIZES, STRIKES = np.array([1000, -200, -300]), np.array([100, 110, 90])
HOLIDAYS = [datetime.date(2027, 1, 1), datetime.date(2027, 2, 8), datetime.date(2027, 2, 9), datetime.date(2027, 4, 30)]


def black(spot=100, volatility=0.2):
    d = np.log(spot / STRIKES) / volatility + volatility / 2
    return spot * norm.cdf(d) - STRIKES * norm.cdf(d - volatility), norm.cdf(d), spot * norm.pdf(d)


def test_positions_and_their_totals():
    table = rbffd.price_book(BOOK, positions=True, greeks=["vega"])
    for name, exact in zip(("value", "delta", "vega"), black(), strict=True):
        assert np.allclose(table[f"position_{name}"], SIZES * exact, rtol=3e-4)
    totals, values = rbffd.totals(table, by="Desk"), SIZES * black()[0]
    assert totals["Desk"].tolist() == ["a", "b"] and totals["rows"].tolist() == [2, 1]
    assert (np.abs(totals["position_value"] - [values[0] + values[2], values[1]]) < totals["position_error"]).all()
    assert "position_value" not in rbffd.price_book(BOOK).columns


def test_a_side_gives_the_sign_and_any_header_may_be_the_quantity():
    rows = [TERMS | {"strike": 100, "Nominal": 2, "Buy/Sell": side} for side in ("Buy", "S", "?")]
    table = rbffd.price_book(rows, positions=True, columns={"Nominal": "quantity"})
    assert (table["position_value"] / table["value"])[:2].tolist() == [2, -2]
    assert "side is '?'" in table["status"][2]
    with pytest.raises(InputError, match="need a column quantity"):
        rbffd.price_book(rows, positions=True)


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ({"multiplier": 0}, "must be above 0"),
        ({"qty": "ten"}, "must be a number"),
        ({"qty": -1, "side": "buy"}, "side"),
    ],
)
def test_a_size_that_makes_no_sense_gives_no_position(cells, said):
    (row,) = rbffd.price_book([BOOK[0] | cells], positions=True)
    assert said in row["status"] and np.isnan(row["position_value"])


@pytest.mark.filterwarnings("default:the totals lack")
def test_a_total_names_the_rows_that_it_lacks(tmp_path, command):
    rows = [*BOOK, BOOK[0] | {"volatility": -1}, BOOK[1] | {"qty": ""}]
    with open(tmp_path / "book.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    status, _, told = command("book", tmp_path / "book.csv", "-o", tmp_path / "out.csv", "--totals", "desk")
    assert status == 1 and "quantity is empty" in told
    with open(tmp_path / "out-totals.csv") as file:
        assert [(row["failed"], row["status"]) for row in csv.DictReader(file)] == [
            ("1", "left out: row 4"),
            ("1", "left out: row 5"),
        ]
    again = rbffd.price_book(tmp_path / "out.csv", positions=True)
    assert [name for name in again.columns if "position_value" in name] == ["position_value"]
    with pytest.warns(AccuracyWarning, match="the totals lack rows 4, 5"):
        assert rbffd.totals(again)["position_value"][0] == pytest.approx(SIZES @ black()[0], abs=1)


def test_a_ladder_takes_one_solve_for_each_volatility(solves):
    table = rbffd.price_ladder(BOOK, spots=[-0.2, 0.1], volatilities=[-0.05, 0.05])
    assert solves == [9, 9, 9]
    for row in table:
        values, deltas, _ = black(100 * (1 + row["spot_shift"]), 0.2 + row["volatility_shift"])
        assert abs(row["position_value"] - SIZES @ values) < row["position_error"]
        assert row["position_change"] == pytest.approx(SIZES @ (values - black()[0]), abs=1)
        assert row["position_delta"] == pytest.approx(SIZES @ deltas, abs=0.1)


def test_a_ladder_moves_the_root_of_a_variance_and_names_what_fails():
    model = {"model": "heston", "kappa": 0, "theta": 0.04, "sigma": 1e-3, "rho": 0, "variance": 0.04}
    row = {key: each for key, each in BOOK[0].items() if key != "volatility"} | model
    with pytest.warns(AccuracyWarning, match="takes the volatility 0.2 under 0"):
        table = rbffd.price_ladder([row], volatilities=[0.1, -0.3], by="desk")
    assert table["position_value"][0] == pytest.approx(1000 * black(volatility=0.3)[0][0], abs=1)
    assert table["status"].tolist() == ["ok", "left out: row 1"] and np.isnan(table["position_value"][1])


def test_a_ladder_skips_totals_and_names_rows_without_a_size():
    basket = {"model": "multi_black_scholes", "volatility": "0.2|0.2", "correlation": 1, "spot": "100|100"}
    rows = [each | {"model": "bs"} for each in (BOOK[0], BOOK[1] | {"qty": ""})] + [{"desk": "Total"}]
    rows.append(BOOK[2] | basket | {"desk": "c", "on": "basket", "weights": "0.5|0.5"})
    with pytest.warns(AccuracyWarning, match="lack row 2, which failed; in row 2, quantity is empty"):
        table = rbffd.price_ladder(rows, spots=[0.1], by="desk")
    assert table["status"].tolist() == ["ok", "left out: row 2", "on several assets: row 4"]
    assert table["position_value"][[0, 2]] == pytest.approx((SIZES * black(110)[0])[[0, 2]], rel=1e-3)


def quantlib_calendar():
    calendar = ql.BespokeCalendar("with holidays")
    for weekday in (ql.Saturday, ql.Sunday):
        calendar.addWeekend(weekday)
    for day in HOLIDAYS:
        calendar.addHoliday(ql.Date.from_date(day))
    return calendar


@given(st.dates(datetime.date(2026, 12, 1), datetime.date(2027, 2, 28)), st.integers(1, 30))
def test_tenors_and_business_days_are_quantlibs(today, count):
    ours, theirs, start = Calendar(today, "Business/252", HOLIDAYS), quantlib_calendar(), ql.Date.from_date(today)
    for unit, rule in (("M", ql.ModifiedFollowing), ("W", ql.Following)):
        end, tenor = theirs.advance(start, ql.Period(f"{count}{unit}"), rule), as_time("", f"{count}{unit}")
        assert ours.date_of(tenor) == end.to_date()
        assert ours.years("", tenor) == theirs.businessDaysBetween(start, end) / 252
    days = [ours.years("", today + datetime.timedelta(k)) for k in range(count)]
    assert (np.diff(days) > 0).all()
    assert np.allclose(days, [theirs.businessDaysBetween(start, start + k) / 252 for k in range(count)], atol=1e-7)


def test_tenors_stand_wherever_times_do(tmp_path, command):
    def value(times, **dating):
        model = rbffd.BlackScholes(
            rate={"times": times, "values": [0.02, 0.05]}, volatility=0.2, dividends=[{"time": times[0], "cash": 1}]
        )
        return rbffd.price(
            model, rbffd.Option("put", strike=100, maturity=times[1], exercise=times), spot=100, **dating
        ).value[0]

    assert value(["3M", "1y6m"]) == value([0.25, 1.5])
    assert value(["2W", "1M"], today="2027-01-31") == value(["2027-02-14", "2027-02-28"], today="2027-01-31")

    (tmp_path / "book.csv").write_text(
        "payoff,strike,maturity,spot,rate,volatility,day_count\ncall,100,2W,100,1M:0|1Y:0,0.2,bus/252\n"
    )
    (tmp_path / "days.txt").write_text("date\n2027-02-08,Carnival\n2027-02-09\n")
    flags = ["--today", "2027-02-01", "--holidays", tmp_path / "days.txt"]
    assert command("book", tmp_path / "book.csv", "-o", tmp_path / "out.csv", *flags)[0] == 0
    with open(tmp_path / "out.csv") as file:
        assert float(next(csv.DictReader(file))["value"]) == pytest.approx(
            black(volatility=0.2 * (8 / 252) ** 0.5)[0][0], abs=1e-3
        )
    with pytest.raises(InputError, match="today is '3M'"):
        value([0.25, 1.5], today="3M")
