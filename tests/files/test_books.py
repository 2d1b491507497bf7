"""Books: their encodings and delimiters, shared solves, and runs that are interrupted."""

import csv
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rbffd
from experiments.benchmarks.books import PUT, mixed_rows
from experiments.truth import references
from rbffd.study import Table

pytestmark = pytest.mark.filterwarnings("default::rbffd.errors.AccuracyWarning")

CLEAN = """id,model,rate,volatility,payoff,strike,maturity,spot,note
a,black_scholes,0.03,0.2,call,100,1,100.5,Zürich
b,black_scholes,0.03,0.25,put,1200,0.5,1250,
"""
TRUE = [
    references.black_scholes("call", 100.5, 100, 1, 0.03, 0.2),
    references.black_scholes("put", 1250, 1200, 0.5, 0.03, 0.25),
]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ")
        .replace("black_scholes", "Black-Scholes")
        .replace("strike", "STRIKE")
        .replace("put", "Put"),
        "Positions, December\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("0.03", "3%").replace("0.25", "25 %"),
        CLEAN.replace("1200", '"1,200.00"').replace("1250", '"1,250"'),
    ],
)
def test_books_as_people_save_them(run, content):
    status, rows, _ = run(content)
    assert status == 0 and ",".join(rows[0]) == CLEAN.split()[0] + ",value,error,delta,gamma,theta,status"
    assert [row["value"] for row in rows] == [row["value"] for row in run(CLEAN)[1]] and rows[0]["note"] == "Zürich"
    np.testing.assert_allclose([float(row["value"]) for row in rows], TRUE, rtol=2e-4)


@pytest.mark.parametrize(
    "row, word",
    [
        ("c,black_scholes,0.03,-0.2,call,100,1,100,", "volatility"),
        ("c,black_scholes,0.03,0.2,call,100,1,-100,", "spot"),
        ("c,black_scholes,0.03,0.2,call,abc,1,100,", "strike"),
        ("c,black_scholes,0.03,0.2,call,100,1,nan,", "spot"),
        ("c,black_scholes,0.03,0.2,call,100,1,,", "spot"),
        ("c,black_scholes,0.03,0.2,call,,1,100,", "strike"),
        ("c,black_scholes,0.03,0.2,call,100,1,90|100,", "one contract"),
        ("c,hestn,0.03,0.2,call,100,1,100,", "did you mean 'heston'"),
        ("c,black_scholes,0,03,0,2,call,100,1,100,x", "more cells"),
    ],
)
def test_a_bad_row_spoils_only_itself(run, row, word):
    status, rows, errors = run(CLEAN.replace("\nb,", f"\n{row}\nb,"))
    assert status == 1 and word in errors and [each["id"] for each in rows] == ["a", "c", "b"]
    assert word in rows[1]["status"] and rows[1]["value"] == "" and rows[0]["status"] == rows[2]["status"] == "ok"


def test_what_is_ambiguous_or_suspect_is_said(run):
    assert "ambiguous" in run("rate;volatility;payoff;strike;maturity;spot\n3%;20%;put;1,250;1;1200")[1][0]["status"]
    assert "ambiguous" in run(CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"))[1][1]["status"]
    assert "did you mean 'dividend_yield'" in run(CLEAN.replace("note", "dividend_yeild"))[2]
    assert "20% is written 0.2" in run(CLEAN.replace("0.2,", "20,"))[2]
    assert "two columns for spot" in run(CLEAN.replace("note", "Spot"))[2]
    assert "has no header" in run("nothing\nhere")[2]
    assert "never closed, on line 2" in run(CLEAN.replace("Zürich", '"open'))[2]
    assert run(CLEAN.replace("Zürich", "Łódź").encode("cp1250"), "--encoding", "cp1250")[1][0]["note"] == "Łódź"


def test_formulas_stay_text_and_an_output_can_be_priced_again(run, tmp_path):
    _, rows, _ = run(CLEAN.replace("Zürich", "=1+1").replace("\nb,", "\n@b,").replace("0.03", "-0.01"))
    assert (rows[0]["note"], rows[1]["id"], rows[0]["rate"]) == ("'=1+1", "'@b", "-0.01")
    assert run((tmp_path / "out.csv").read_bytes())[1] == rows


@pytest.mark.parametrize("payoff", ["put", "digital_call"])
def test_a_chain_of_strikes_shares_one_solve(solves, payoff):
    strikes = np.linspace(60, 140, 200).round(2)
    table = rbffd.price_book([{**PUT, "payoff": payoff, "strike": strike} for strike in strikes])
    assert solves == [200] and (table["status"] == "ok").all()
    true = [references.black_scholes(payoff, 100, strike, 1, 0.03, 0.2) for strike in strikes]
    assert (np.abs(table["value"] - true) <= 3 * table["error"]).all()
    alone = rbffd.price(
        rbffd.BlackScholes(rate=0.03, volatility=0.2), rbffd.Option(payoff, strike=60, maturity=1), spot=100, tol=1e-8
    )
    for name in ("delta", "gamma", "theta"):
        assert table[name][0] == pytest.approx(getattr(alone, name)[0], rel=1e-2)


@pytest.mark.parametrize(
    "extra", [{"model": "cev", "exponent": 0.9}, {"knock": "out", "lower": 70}, {"dividends": "0.5:2"}]
)
def test_strikes_share_nothing_where_the_price_does_not_scale(solves, extra):
    rows = [{**PUT, **extra, "strike": strike, "spot": spot} for strike in (90, 110) for spot in (95, 105)]
    together = rbffd.price_book(rows)["value"]
    assert solves == [2, 2]
    np.testing.assert_allclose(together, [rbffd.price_book([row])["value"][0] for row in rows], atol=2e-3)


def test_rows_of_heston_that_share_a_solve_keep_their_own_variance(solves):
    """With hardly any volatility of variance and no mean reversion, the price is Black and Scholes's."""
    heston = {"model": "heston", "rate": 0.03, "kappa": 0, "theta": 0.04, "sigma": 1e-3, "rho": 0, "tol": 1e-2}
    put, volatilities = {"payoff": "put", "strike": 100, "maturity": 1, "spot": 100}, (0.2, 0.3)
    table = rbffd.price_book([heston | put | {"variance": each**2} for each in volatilities])
    true = [references.black_scholes("put", 100, 100, 1, 0.03, each) for each in volatilities]
    assert solves == [2] and table["value"] == pytest.approx(true, abs=1e-2)


def test_an_interrupted_run_keeps_the_old_output_and_resumes(tmp_path, solves):
    class Stopping(ThreadPoolExecutor):
        def submit(self, function, batch):
            def stop():
                time.sleep(0.5)
                raise KeyboardInterrupt

            return super().submit(stop) if batch.rows[0] >= 8 else super().submit(function, batch)

    output, rows = tmp_path / "out.csv", mixed_rows(16)
    output.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        rbffd.price_book(rows, output, executor=Stopping(1))
    assert output.read_text() == "old"
    with open(f"{output}.partial", "a") as journal:
        journal.write('{"cut short')
    solves.clear()
    resumed = rbffd.price_book(rows, output)
    assert len(solves) == 8 and os.listdir(tmp_path) == ["out.csv"]
    assert np.array_equal(resumed["value"], rbffd.price_book(rows)["value"])


def test_the_command_resumes_after_it_is_killed(tmp_path, command):
    Table(mixed_rows(200)).to_csv(tmp_path / "in.csv")
    words, journal = ["book", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv")], tmp_path / "out.csv.partial"
    with subprocess.Popen([sys.executable, "-m", "rbffd", *words], start_new_session=True) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 2):
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    status, printed, errors = command(*words, "--workers", 2)
    assert status == 0 and "resuming" in errors and "200 of 200" in printed


def test_a_dask_cluster_that_loses_a_worker(tmp_path, command):
    from distributed import LocalCluster

    rows, journal, killed = mixed_rows(240), tmp_path / "out.csv.partial", []
    Table(rows).to_csv(tmp_path / "in.csv")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:

        def kill_midway():
            deadline = time.monotonic() + 120
            while time.monotonic() < deadline and not (journal.exists() and journal.read_text().count("\n") > 8):
                time.sleep(0.01)
            os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
            killed.append(journal.exists())

        killer = threading.Thread(target=kill_midway)
        killer.start()
        status, _, _ = command(
            "book", tmp_path / "in.csv", "-o", tmp_path / "out.csv", "--scheduler", cluster.scheduler_address
        )
        killer.join()
    assert status == 0 and killed == [True]
    with open(tmp_path / "out.csv", encoding="utf-8") as file:
        found = [float(row["value"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(found, rbffd.price_book(rows, executor=ThreadPoolExecutor(1))["value"], rtol=1e-11)
