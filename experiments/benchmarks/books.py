"""Books of mixed rows: time and memory against length and workers, and the cost of a chain of strikes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import rbffd
from experiments.benchmarks.processes import alone, peak_gigabytes
from experiments.output import Output, timed
from rbffd._support.parallel import local_workers
from rbffd.study import Table

PUT = {"model": "black_scholes", "rate": 0.03, "volatility": 0.2, "payoff": "put", "maturity": 1, "spot": 100}


def mixed_rows(count: int) -> list[dict[str, Any]]:
    """European, American, barrier and Heston contracts, no two of which can share a solve."""
    random, rows = np.random.default_rng(0), []
    for number in range(count):
        rate, volatility, maturity, strike = random.uniform([0, 0.1, 0.1, 80], [0.08, 0.5, 2, 120]).round(6).tolist()
        heston = {"kappa": 2, "heston_theta": 0.04, "sigma": 0.4, "rho": -0.6, "variance": round(volatility**2, 6)}
        kind = [
            {},
            {"exercise": "american"},
            {"knock": "out", "lower": 70},
            {"model": "heston", "volatility": "", **heston},
        ]
        common = {"rate": rate, "volatility": volatility, "maturity": maturity, "strike": strike}
        rows.append({"id": number, **PUT, **common, **kind[number % 4]})
    return rows


def _measure(count: int, workers: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, local_workers(workers) as executor:
        source, target = Path(folder, "book.csv"), Path(folder, "prices.csv")
        Table(mixed_rows(count)).to_csv(source)
        table, seconds = timed(rbffd.price_book, source, target, executor=executor)
        in_worker = executor.submit(peak_gigabytes).result()
    assert (table["status"] == "ok").all()
    return {
        "rows": count,
        "workers": workers,
        "seconds": seconds,
        "gigabytes": peak_gigabytes(),
        "gigabytes_worker": in_worker,
    }


def second_worker(output: Output) -> None:
    """One warm worker and two take many short turns, so that the machine's busy spells fall on both alike."""
    rows, turns = (mixed_rows(8), 1) if output.quick else (mixed_rows(200), 15)
    with local_workers(1) as one, local_workers(2) as two:
        times = [[timed(rbffd.price_book, rows, executor=each)[1] for each in (one, two)] for _ in range(1 + turns)]
    single, double = np.sum(times[1:], axis=0)
    row = {"rows": turns * len(rows), "one_worker_seconds": single, "two_workers_seconds": double}
    output.publish("books-workers", Table([{**row, "ratio": single / double}]))


def chain_of_strikes(output: Output) -> None:
    rows = []
    for exercise in ("european", "american"):
        chain = [{**PUT, "exercise": exercise, "strike": strike} for strike in np.linspace(60, 140, 200).round(2)]
        model, option = (
            rbffd.BlackScholes(rate=0.03, volatility=0.2),
            rbffd.Option("put", strike=100, maturity=1, exercise=exercise),
        )
        single, whole = (
            timed(rbffd.price, model, option, spot=100, repeats=20)[1],
            timed(rbffd.price_book, chain, repeats=20)[1],
        )
        rows.append(
            {"exercise": exercise, "one_price_seconds": single, "chain_seconds": whole, "ratio": whole / single}
        )
    output.publish("books-chain", Table(rows))


def main(output: Output) -> None:
    # The short book runs three times, by turns, to show how much of a speed-up is the machine's noise.
    runs = [(8, 1)] if output.quick else [(1000, 1), (1000, 2)] * 3 + [(10_000, 1), (10_000, 2)]
    output.publish("books", Table(alone(_measure, *run) for run in runs))
    second_worker(output)
    chain_of_strikes(output)
