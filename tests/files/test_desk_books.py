"""Books as desks write them: none is misread in silence."""

import datetime
import math
import re
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
from scipy.special import ndtr

import rbffd
from experiments.honesty import fuzz
from experiments.truth.references import black_scholes
from rbffd import AccuracyWarning, InputError
from rbffd.files.books import spool

HEAD, ROW = "model,rate,volatility,payoff,strike,maturity,spot", "black_scholes,0.05,0.2,put,100,1,100"
PUT = dict(zip(HEAD.split(","), ["black_scholes", 0.05, 0.2, "put", 100, 1, 100], strict=True))
HESTON = "model,rate,kappa,theta,sigma,rho,variance,payoff,strike,maturity,spot"
SEMICOLONS = HEAD.replace(",", ";")
EUROPEAN, AMERICAN = black_scholes("put", 100, 100, 1, 0.05, 0.2), 6.090371

pytestmark = pytest.mark.filterwarnings("always::rbffd.errors.AccuracyWarning")


def workbook_of(*rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(list(row))
    return workbook


def dated(today, maturity):
    return f'today,{HEAD}\n"{today}",black_scholes,0.05,0.2,put,100,"{maturity}",100\n'


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (f"{HEAD},Exercise Type\n{ROW},American\n{ROW},E", [AMERICAN, EUROPEAN]),
        (f"{HEAD},Div. Yield\n{ROW},4%", [black_scholes("put", 100, 100, 1, 0.05, 0.2, 0.04)]),
        ("r,vol,type,K,expiry,S\n5%,20%,P,100,1,100", [EUROPEAN]),
        (f"{HEAD},barrier_level,barrier_type\n{ROW},80,Down-and-Out\n{ROW},,none", [1.621016, EUROPEAN]),
        (f"{HEAD},barrier,knock,rebate\n{ROW},80,DO,0\n{ROW},,,0", [1.621016, EUROPEAN]),
        (f"{HEAD}\nbs,0.05,0.2,put,300%,1,300%", [0.03 * EUROPEAN]),
        (f"{HEAD}\nbs,0.05,0.2,put,100%,1,1", [0.01 * EUROPEAN]),
        (f"{HEAD}\n{ROW}\n\n{HEAD},style\n{ROW},A\nexercise,{HEAD}\namerican,{ROW}", [EUROPEAN, AMERICAN, AMERICAN]),
        (f'{HEAD},note\n{ROW},"two, short\nlines"', [EUROPEAN]),
        (f'{HEAD},exercise\nbs,0.05,0.2,put,100,3,100,"1, 2"', [8.1908]),
        (f"{HEAD},value,pv,error,delta,gamma,theta,status,book\n{ROW},1,2,3,4,5,6,ok,x", [EUROPEAN]),
        pytest.param(f"note,{HEAD}\n{'9' * 200_000}x,{ROW}", [EUROPEAN], id="long cell"),
        (dated("04/01/2027", "04/01/2028") + "19/03/2027,bs,0.05,0.2,put,100,1,100", [EUROPEAN] * 2),
        *(
            (dated("2027-01-04", spelt), [EUROPEAN])
            for spelt in ("4.1.2028", "04-Jan-28", "January 4th, 2028", "4 janvier 2028", "20280104", "2028/1/4")
        ),
        *(
            (dated("2027-01-04", spelt), [EUROPEAN])
            for spelt in (
                "Tue Jan 04 2028",
                "Tuesday, 4 January 2028",
                "Tue Jan 4 00:00:00 2028",
                "mardi 4 janvier 2028",
            )
        ),
        (f"{HEAD},knock,lower\n{ROW},-,-\n{ROW},N/A,N/A\n{ROW},out,80", [EUROPEAN, EUROPEAN, 1.621016]),
        (dated("1/14/2027 4:00 PM", "2028-01-14 16:00"), [EUROPEAN]),
        (f"Desk A\n{HEAD}\n{ROW}\n\nDesk B\n{HEAD}\n{ROW}", [EUROPEAN] * 2),
        (
            f"{HEAD},theta,variance,kappa,sigma,rho\n{ROW},-1.7,,,,\nheston,0.05,,put,100,1,100,0.04,0.04,2,0.001,0",
            [EUROPEAN] * 2,
        ),
        (f"Name,{HEAD},Cost Basis,Market Cap,FX Rate,Beta\nAmerican Airlines,{ROW},95,8000,1.08,1.2", [EUROPEAN]),
        (f"{HEAD},style,q,Hist Vol,Div Yield TTM,region\n{ROW},growth,500,0.3,0,Latin American", [EUROPEAN]),
    ],
)
def test_what_is_read_rightly(run, text, values):
    status, rows, errors = run(text)
    assert status == 0 and "warning" not in errors and errors.count("using") == 1
    assert [float(row["value"]) for row in rows] == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (dated("04/01/2027", "05/07/2027"), "ambiguous"),
        (f"{HEAD}\nbs,0.05,0.2,put,100,1,100\nbs,0.05,0.2,call,105%,1,100", "strike is 105%"),
        (f"{HEAD},knock,lower\nbs,0.05,0.2,put,1,1,1,out,80%\n{ROW},out,80%", "lower is 80%"),
        (f"{HEAD},barrier_level\n{ROW},80", "barrier_type"),
        (f"{HEAD},style\n{ROW},American\n{ROW},Asian", "exercise"),
        (f'id,{HEAD}\n"A,{ROW}\nB,{ROW}\n"C,{ROW}\nD,{ROW}', "quotation mark"),
        (dated("2027-01-04", "Mon Jan 04 2028"), "weekday is not 'Mon'"),
        (f"{ROW}\n{HEAD}\n{ROW}", "above the header"),
        (f"{SEMICOLONS};dividends\nbs;0,05;0,2;put;100;1;100;0.4:2\nbs;0,05;0,2;put;1.250;1;1300;", "1.250"),
        (f"{SEMICOLONS};amount\nbs;5%;20%;put;1.000;1;980;1.234,50", "1.000"),
        (f"{SEMICOLONS}\nbs;3,125%;20%;put;100;1;100", "write 3.1250% or 3125%"),
        (f"{SEMICOLONS};qty\nbs;5%;20%;put;4.500;1;4400;2,5", "4.500"),
        (f'{HEAD},exercise\nbs,0.05,0.2,put,100,3,100,"1,2"', "'1,2'"),
        (f"{HEAD},tol,steps\nbs,0.05,0.2,put,5000,1,5000,1e-13,200", "tol=1.0e-13"),
        (f"{HEAD},exercise\n{ROW},Bermudan", "give its times"),
        (f"{HEAD},barrier_type\n{ROW},down-and-out", "needs one level"),
        (f"{HEAD},barrier,lower\n{ROW},80,80", "are both given"),
        (f"{HEAD}\nbs,0.05,0.2,autocallable,100,1,100", "strike is no term of an autocallable"),
        ("type,times,maturity,initial,spot,rate,vol\nautocall,0.5|1,2,100,100,0,0.2", "the last of times is 1"),
    ],
)
def test_what_is_refused(run, tmp_path, text, said):
    status, rows, errors = run(text)
    assert status > 0 and said in errors
    if rows:
        assert said in rows[-1]["status"]
        assert said in run((tmp_path / "out.csv").read_text(encoding="utf-8"))[1][-1]["status"]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("borrow", "1%"),
        ("description", "SPX American put"),
        ("vol", "0.3"),
        ("KO level", "80"),
        ("isAmerican", "TRUE"),
        ("product", "Lookback"),
        ("BarrierLvl", "80"),
        ("Cap", "120"),
    ],
)
def test_an_unused_column_that_looks_like_a_term_is_warned_of(run, name, cell):
    _, rows, errors = run(f"{HEAD},{name}\n{ROW},{cell}")
    assert f"warning: column {name.lower()!r}" in errors and float(rows[0]["value"]) == pytest.approx(
        EUROPEAN, abs=1e-3
    )
    assert "warning" not in run(f"{HEAD},{name}\n{ROW},{cell}", "--column", f"{name}=")[2]


def test_own_headers_greeks_amounts_and_a_total(run, tmp_path):
    text = f'{HEAD.replace("maturity", "Laufzeit")},notional\n{ROW},"-1,000,000"\nTotal,,,,,,,"-1,000,000"'
    flags = "--column", "Laufzeit=maturity", "--greeks", "rho", "vega"
    status, (row, total), _ = run(text, *flags)
    assert (
        status == 0 and total["status"].startswith("skipped") and row["notional"] == total["notional"] == "-1,000,000"
    )
    assert (float(row["vega"]), float(row["rho"])) == pytest.approx((37.52403, -41.89046), rel=1e-4)
    assert run((tmp_path / "out.csv").read_text(encoding="utf-8"), *flags)[1] == [row, total]


def test_a_level_in_percent_in_a_job(tmp_path):
    (tmp_path / "job.toml").write_text("[contract]\nstrike = 105%\n[at]\nspot = [90, 100]")
    with pytest.raises(InputError, match="strike is 105%"):
        rbffd.read_job(tmp_path / "job.toml")


def test_a_workbook_in_and_out(tmp_path):
    workbook = openpyxl.Workbook()
    sheet, today, expiry = workbook.active, datetime.date(2027, 1, 4), datetime.datetime(2028, 1, 4)
    sheet.append(["Positions"])
    sheet.append(["note", "today", "style", *PUT])
    for strike in (1.125, 100):
        sheet.append(["=1+1" if strike < 2 else 7, today, "American", "bs", 0.05, "0,2", "P", strike, expiry, strike])
    sheet["A3"].data_type, sheet["E3"].number_format = "s", "0.0%"
    sheet.merge_cells("C3:C4")
    workbook.save(tmp_path / "in.xlsx")
    table = rbffd.price_book(tmp_path / "in.xlsx", tmp_path / "out.xlsx")
    assert table["value"] / table["strike"] == pytest.approx(AMERICAN / 100, abs=1e-5)
    header, first, _ = openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    written = {name.value: cell for name, cell in zip(header, first, strict=True)}
    assert (written["note"].value, written["note"].data_type) == ("=1+1", "s")
    assert (written["maturity"].value, written["strike"].value) == (expiry, 1.125)
    assert rbffd.price_book(tmp_path / "out.xlsx")["value"] == pytest.approx(table["value"], rel=1e-12)

    sheet["H4"] = "=2*50"
    workbook.save(tmp_path / "in.xlsx")
    with pytest.raises(InputError, match="H4 has no saved value"):
        rbffd.price_book(tmp_path / "in.xlsx")
    with pytest.raises(InputError, match="no workbook holds"):
        rbffd.price_book([{**PUT, "note": "x" * 40_000}], tmp_path / "long.xlsx")


def test_a_dataframe_keeps_its_numbers_its_own_results_and_its_index():
    curve = rbffd.Curve([1, 2], [math.exp(-0.05), 0.9], "discount")
    rows = [{**PUT, "rate": curve, "value": 7, "status": "open"}, {**PUT, "knock": "out", "lower": 80}]
    rows += [{**PUT, "today": pandas.Timestamp("2027-01-04"), "maturity": datetime.date(2028, 1, 4)}]
    frame = rbffd.price_book(pandas.DataFrame(rows, index=list("abc"))).to_dataframe()
    assert frame["value"].to_dict() == pytest.approx({"a": EUROPEAN, "b": 1.621016, "c": EUROPEAN}, abs=1e-3)
    assert (frame["input_value"]["a"], frame["input_status"]["a"], frame["strike"].sum()) == (7, "open", 300)
    assert np.isnan(frame["lower"]["a"]) and frame["lower"]["b"] == 80


def test_greeks_of_one_asset_and_of_several_in_one_column(tmp_path, command):
    (tmp_path / "book.csv").write_text(command("example", "book")[1])
    deltas = rbffd.price_book(tmp_path / "book.csv")["delta"]
    d = math.log(100 / 90) / 0.15 + 0.15 / 2  # Margrabe's formula; the ratio of the spots has a volatility of 0.15
    assert np.ndim(deltas[0]) == 0 and deltas[-1] == pytest.approx([ndtr(d), -ndtr(d - 0.15)], abs=1e-3)


def test_python_warns_as_the_command_does():
    with pytest.warns(AccuracyWarning, match="'repo'"):
        rbffd.price_book([{**PUT, "repo": 0.01}])


def test_damaged_files_are_read_or_refused():
    assert fuzz.faults(seed=1, seconds=math.inf, most=1000) == (1000, {})


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        (f"{HEAD},div yield\n{ROW},0.8", (), "0.8 means 80%"),
        (f"{HEAD},Div (%)\n{ROW},0.1", ("--column", "Div (%)=dividend_yield"), "0.1 means 10%"),
        (f"{HEAD.replace('maturity', 'days')}\n{ROW}", ("--column", "days=maturity"), "other units"),
        ("r,implied vol,type,K,T,S\n5%,0.5:0.25|1:0.2,P,100,1,100", (), "volatility_kind"),
        (f"Exercise,American\n{HEAD}\n{ROW}", (), "line 1 is taken for a title"),
        (f"{HEAD},product\n{ROW},Put Down&Out 90", (), "'product'"),
        (dated("26-12-21", "28-01-25"), (), "ambiguous"),
        (f'{HEAD},qty\nbs,5%,20%,put,"1,250",1,1250,"1,5"', (), "ambiguous"),
    ],
)
def test_units_and_terms_that_may_be_misread_are_reported(run, text, flags, said):
    assert said in run(text, *flags)[2]


def test_terms_in_an_index_count_and_a_books_own_greeks_do_not():
    frame = pandas.DataFrame([{**PUT, "exercise": "american", "theta": -2, "rho": -40}]).set_index("exercise")
    table = rbffd.price_book(frame)
    assert table["value"][0] == pytest.approx(AMERICAN, abs=1e-3) and table["input_theta"][0] == -2


def test_a_workbook_whose_percent_sign_is_a_label(tmp_path):
    workbook = workbook_of(PUT, {**PUT, "volatility": 20}.values())
    workbook.active["C2"].number_format = '0.00"%"'
    workbook.save(tmp_path / "in.xlsx")
    assert rbffd.price_book(tmp_path / "in.xlsx", tmp_path / "out.xlsx")["value"][0] == pytest.approx(
        EUROPEAN, abs=1e-3
    )
    assert rbffd.price_book(tmp_path / "out.xlsx")["value"][0] == pytest.approx(EUROPEAN, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{HEAD}\nbs,0.05,0.2,put,100,90,100", "other units"),
        (f"{HEAD}\nbs,0.75,0.2,put,100,1,100", "0.75 means 75%"),
        (f"{HEAD},dividends\n{ROW},90:2", "the time 90"),
        (f"{HEAD},exercise\n{ROW},1", "not as a flag"),
        (f"{HEAD},knock,lower,rebate\n{ROW},out,80,2%", "no share of the spot"),
        (f"{HEAD},dividend_yield\n{ROW},0.01\n{ROW},0.01\n{ROW}", "line 4 has 7 cells"),
        (dated("04.01.2027", "04.01.2028") + "03.19.2027,bs,0.05,0.2,put,100,1,100", "month first"),
        (f"{dated('19/03/2027', '19/03/2028')}\n{HEAD},today\n{ROW},04/01/2027", "shows how to read"),
        (f"{HESTON}\nheston,0.05,2,4,0.3,-0.5,4,put,100,1,100", "in percent"),
        (
            f"{HESTON.replace(',theta', '')},gamma,theta\nheston,0.05,2,0.3,-0.5,0.04,put,100,1,100,0.1,0.3",
            "among Greeks",
        ),
        (f"Desk A\n{HEAD}\n{ROW}\nAmerican puts\n{HEAD}\n{ROW}", "line 4 is taken for a title"),
        (f"{HEAD},trigger\n{ROW},80", "'trigger'"),
        (f"{HEAD}\nbs,0.05,0.2,put,100,7,100\nbs,0.05,0.2,put,100,14,100", "other units"),
        (f"{HEAD}\nbs,0.05,0.2,put,100,3.2027,100", "other units"),
        (f"{HEAD}\nbs,-0.15,0.2,put,100,1,100", "means -15%"),
        (f"{HEAD}\nbs,0.1,20%,put,100,1,100", "0.1 means 10%"),
        (f"{HEAD}\nbs,0.05,4.5,put,100,0.1,100", "4.5 means 450%"),
        (f"{HEAD},dividends\n{ROW},0.5:1|90:2", "the time 90"),
        (f"{HEAD}\nbs,0.5:0.5|1:0.75,0.2,put,100,1,100", "0.75 means 75%"),
        (f"{HEAD}\nbs,0.03,0.5:3.5|1:4,put,100,1,100", "4 means 400%"),
        (f'{HEAD},dividends\n{ROW},"[{{""time"":30,""cash"":2}}]"', "the time 30"),
        (f"{HEAD},type\n{ROW},AM", "settlement"),
        (f"American puts\n{HEAD},exercise\n{ROW},\n{ROW},american", "taken for a title"),
        (f"American puts\n{HEAD},exercise\n{ROW},american\n{HEAD}\n{ROW}", "taken for a title"),
        (f"Down-and-out puts\n{HEAD},knock,lower\n{ROW},,", "taken for a title"),
        (f"{HEAD},exponent\nbs,0.05,3,put,100,0.1,100,\ncev,0.05,1.5,put,100,1,100,0.5", "3 means 300%"),
        (f"{HEAD},exponent\ncev,0.05,3,put,100,0.1,100,1", "3 means 300%"),
        (
            f"{HEAD},rate_kind\nbs,0.5:0.98|1:0.95,0.2,put,100,1,100,discount\nbs,0.5:0.6|1:0.7,0.2,put,100,1,100,zero",
            "0.7 means 70%",
        ),
        (f"{HEAD}\nbs,0.5:0.2%|1:0.3,0.2,put,100,1,100", "0.3 means 30%"),
        (f"{HEAD},times,spots\nlocal_volatility,0.05,0.2|0.2/0.3|0.3,put,100,1,100,30|90,80|120", "the time 30"),
        (f"{HEAD},,Dividend yield,0.02\n{ROW},,,", "the header has the number 0.02"),
        *(
            (dated("2026-12-24", converted) + f"2026-12-24,bs,0.05,0.2,put,100,{left},100", "swapped")
            for converted, left in (("2027-05-03 00:00:00", "19/03/2027"), ("2027-05-03T00:00:00", "19/03/2027 00:00"))
        ),
        (f"{HEAD},product\n{ROW},EQ_OPT_AMERICAN", "'product'"),
        (dated("2026-12-24", "2027-05-03") + "2026-12-24,bs,0.05,0.2,put,100,19/03/2027,100", "swapped"),
        *((f"{title}\n{HEAD}\n{ROW}", "taken for a title") for title in ("DownAndOut", "Div 2%", "q,0.02")),
        (f"{HEAD},dividends\n{ROW},45:2", "the time 45"),
        (f"{HEAD},dividends\n{ROW},2:0.5", "the time 2"),
        (f"{HEAD},knock,lower\n{ROW},out,0.9", "not a share of the spot"),
        (f"{HEAD}\nbs,0.05,0.2,put,105,1,4500", "not a share of the spot"),
        (f"{SEMICOLONS};version\nbs;5%;20%;put;1,100;1;1,085;1.2", "1,085 is read as thousands"),
        (f"{HEAD}\nbs,5%,20%,put,1.000,1,1".replace(",", "\t"), "1.000 is read as a decimal"),
        (dated("2026-12-12", "2027-05-03") + "2026-12-12,bs,0.05,0.2,put,100,19/03/2027,100", "swapped"),
        *(
            (f"{title}\n{HEAD}\n{ROW}", "line 1 is taken for a title")
            for title in ("Maturities in days", ",,,,,Days,", "All options are American", "Down-and-out options")
        ),
    ],
)
def test_a_suspicious_row_is_priced_with_a_warning(run, text, said):
    _, rows, errors = run(text)
    assert rows[0]["status"].startswith("ok") and said in errors + rows[0]["status"]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (f"American options, 5 days before the audit\n{HEAD},style\n{ROW},A", ()),
        (f"{HEAD}\nbs,0.05,0.2,put,100,0.5,100\nbs,-0.0075,3.5,put,100,0.1,100\nbs,0.12,0.2,put,100,30,100", ()),
        (f"{HEAD}\nbs,0.5:0.03|60:0.04,0.2,call,0.01,1,100", ()),
        (f"{HEAD}\nbs,0.05,0.2,put,100,30,100", ("--column", "maturity=maturity")),
        (dated("2026-12-24", "2027-05-21") + "2026-12-24,bs,0.05,0.2,put,100,19/03/2027,100", ()),
        (f"{HEAD},rate_kind\nbs,0.5:0.98|1:0.95,0.2,put,100,1,100,Discount", ()),
        (f"{HEAD},exponent\ncev,0.05,3,put,100,1,100,0.5\n{ROW},", ()),
    ],
)
def test_an_unusual_but_plausible_row_gets_no_warning(run, text, flags):
    _, rows, errors = run(text, *flags)
    assert {row["status"] for row in rows} == {"ok"} and "warning" not in errors


def test_a_rule_warns_once_however_many_windows_break_it(run, monkeypatch):
    monkeypatch.setattr(spool, "WINDOW", 2)
    rates = (0.05, 0.05, 0.05, 0.6, 0.7)
    errors = run("\n".join([HEAD, *(f"bs,{rate},0.2,put,100,1,100" for rate in rates)]))[2]
    assert errors.count("warning") == 1 and "0.6 means 60%" in errors


def test_only_the_first_failures_are_listed(run):
    errors = run(HEAD + "\nbs,0.05,0.2,put,100,1,-1" * 13)[2]
    assert errors.count("spot is -1") == 10 and "and 3 more rows" in errors


def test_text_in_python_that_may_have_a_decimal_comma():
    with pytest.warns(AccuracyWarning, match="1,200 is read as thousands"):
        rbffd.price_book([PUT | {"strike": "1,200", "spot": "1,250"}])


def test_a_sheet_whose_name_gives_a_term(tmp_path):
    workbook = workbook_of(PUT, PUT.values())
    workbook.active.title = "American"
    workbook.save(tmp_path / "in.xlsx")
    with pytest.warns(AccuracyWarning, match="sheet 'American'"):
        rbffd.price_book(tmp_path / "in.xlsx")


def test_a_row_with_cells_left_over_is_reported_when_its_output_is_priced(run, tmp_path):
    assert run(f"{HEAD}\n{ROW}\n{ROW},000")[0] == 1
    assert "too many cells" in run((tmp_path / "out.csv").read_text(encoding="utf-8"))[2]


def test_a_company_named_total_is_no_total(run):
    status, rows, _ = run(f"name,{HEAD}\nTOTAL SA,{ROW}\nTOTAL SA,bs,0.05,0.2,,100,1,100")
    assert status == 1 and rows[0]["status"] == "ok" and "payoff" in rows[1]["status"]


def test_a_remark_on_percent_stays_with_its_row(run):
    _, rows, _ = run(f"{HEAD}\nbs,0.05,0.2,put,105%,1,2\nbs,0.05,0.2,put,1.05,1,2")
    assert "105%" in rows[0]["status"] and rows[1]["status"] == "ok"


def test_blanks_of_a_spreadsheet_do_not_hide_a_usual_name(run):
    _, rows, _ = run(f"{HEAD},q\n{ROW},4%\n{ROW},#N/A")
    assert float(rows[0]["value"]) == pytest.approx(black_scholes("put", 100, 100, 1, 0.05, 0.2, 0.04), abs=1e-3)
    assert "#N/A" in rows[1]["status"]


def test_a_workbook_whose_format_gives_the_unit(tmp_path):
    workbook = workbook_of(PUT, {**PUT, "maturity": 6}.values())
    workbook.active["F2"].number_format = '0"M"'
    workbook.save(tmp_path / "in.xlsx")
    assert "'6 M'" in rbffd.price_book(tmp_path / "in.xlsx")["status"][0]


def test_what_pandas_makes_of_dates_and_of_repeated_names(run, tmp_path):
    frame = pandas.DataFrame([{**PUT, "today": 20270104, "maturity": 20280104}, PUT]).astype({"volatility": "float32"})
    table = rbffd.price_book(frame)
    assert table["value"] == pytest.approx(EUROPEAN, abs=1e-3) and table["volatility"][0] == 0.2

    run(f"{HEAD},value\n{ROW},7")
    again = rbffd.price_book(pandas.read_csv(tmp_path / "out.csv"))
    assert again["value"][0] == pytest.approx(EUROPEAN, abs=1e-3) and again["input_value"][0] == 7
    assert "value.1" not in again.to_dataframe()


def test_hestons_theta_beside_the_greek(run):
    head, row = "model,rate,kappa,heston_theta,sigma,rho,variance", "heston,0.05,2,0.04,0.01,0,0.04"
    _, rows, _ = run(f"theta,{head},payoff,strike,maturity,spot\n-1.7,{row},put,100,1,100")
    assert float(rows[0]["value"]) == pytest.approx(EUROPEAN, abs=2e-3)


def test_what_a_workbook_passes_on_is_unchanged(tmp_path):
    passed = {"id": "007", "lot": "12", "share": 0.25, "flag": True, "at": datetime.time(9, 30), "note": " a "}
    workbook = openpyxl.Workbook()
    for sheet, strike in ((workbook.active, 50), (workbook.create_sheet("Book"), 100)):
        sheet.append([*passed, *PUT])
        sheet.append([*passed.values(), *(PUT | {"strike": strike}).values()])
        sheet["C2"].number_format = sheet["XFD900000"].number_format = "0.0%"
    workbook.active.sheet_state, workbook.active = "hidden", 1
    workbook.save(tmp_path / "in.xlsx")
    rbffd.price_book(tmp_path / "in.xlsx", tmp_path / "out.xlsx")
    _, row = openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    assert [cell.value for cell in row[:6]] == list(passed.values()) and row[2].number_format == "0.0%"
    assert row[13].value == pytest.approx(EUROPEAN, abs=1e-3)


def test_a_formula_whose_zero_is_a_placeholder(tmp_path):
    workbook = workbook_of([*PUT, "pnl"], [*(PUT | {"rate": "=1/20"}).values(), 1], [*PUT.values(), "=1+1"])
    workbook.save(tmp_path / "empty.xlsx")
    with zipfile.ZipFile(tmp_path / "empty.xlsx") as old, zipfile.ZipFile(tmp_path / "in.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v></v>|<v ?/>", b"<v>0</v>", old.read(name)))
    first, second = rbffd.price_book(tmp_path / "in.xlsx")["status"]
    assert "without a saved value" in first and second == "ok"


def test_an_output_that_is_read_only_or_of_another_kind(tmp_path):
    with pytest.warns(AccuracyWarning, match="written as CSV"):
        rbffd.price_book([PUT], tmp_path / "out.xls")
    (tmp_path / "kept.csv").write_text("old")
    (tmp_path / "kept.csv").chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        rbffd.price_book([PUT], tmp_path / "kept.csv")
    assert (tmp_path / "kept.csv").read_text() == "old"
