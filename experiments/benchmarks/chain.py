"""A chain of listed American options: its prices against QuantLib's, its implied volatilities, and its honesty.

Both libraries run on one thread, and both are timed from plain numbers, so with their option objects.
"""

import csv
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import QuantLib as ql

import rbffd
from experiments.benchmarks import peer
from experiments.output import Output, timed
from experiments.truth.values import truth
from rbffd.study import Table

SPOT = 100.0
SEED = 2041  # after any change that these contracts prompt, draw from a new seed
RACES = ((1e-2, (100, 200)), (1e-3, (400, 800)))  # our tolerance, and QuantLib's steps and nodes
_TURNS = 5
_PEAK = "import resource; print(max(resource.getrusage(each).ru_maxrss for each in (0, -1)))"


class Listed(NamedTuple):
    """Times are whole days, as QuantLib needs them. dividends: the day and the cash of each."""

    payoff: str
    strike: float
    days: int
    rate: float
    volatility: float
    dividends: list[tuple[int, float]]


def chain(count: int, seed: int = SEED, *, most_dividends: int = 4, most_days: int = 365) -> list[Listed]:
    """Calls and puts by turns, from a week to `most_days`, with quarterly dividends."""
    random, options = np.random.default_rng(seed), []
    for number in range(count):
        strike, rate, volatility, cash = random.uniform([70, 0.01, 0.15, 0.2], [130, 0.07, 0.6, 1.5]).round(4).tolist()
        days, first, most = random.integers([7, 1, 0], [most_days + 1, 92, most_dividends + 1]).tolist()
        dividends = [(day, cash) for day in range(first, days, 91)][:most]
        options.append(Listed(("call", "put")[number % 2], strike, days, rate, volatility, dividends))
    return options


def objects(options: list[Listed]) -> tuple[list[rbffd.BlackScholes], list[rbffd.Option]]:
    models = [
        rbffd.BlackScholes(
            rate=each.rate,
            volatility=each.volatility,
            dividends=[rbffd.Dividend(time=day / 365, cash=cash) for day, cash in each.dividends],
        )
        for each in options
    ]
    return models, [
        rbffd.Option(each.payoff, strike=each.strike, maturity=each.days / 365, exercise="american") for each in options
    ]


def ours(options: list[Listed], tol: float) -> Any:
    return rbffd.price(*objects(options), spot=SPOT, tol=tol)


def theirs(options: list[Listed], grid: tuple[int, int]) -> np.ndarray:
    ql.Settings.instance().evaluationDate = peer.TODAY
    counter, spot, values = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(SPOT)), []
    for each in options:
        rate = ql.YieldTermStructureHandle(ql.FlatForward(peer.TODAY, each.rate, counter))
        flat = ql.BlackConstantVol(peer.TODAY, ql.NullCalendar(), each.volatility, counter)
        process = ql.BlackScholesProcess(spot, rate, ql.BlackVolTermStructureHandle(flat))
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if each.payoff == "call" else ql.Option.Put, each.strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(peer.TODAY, peer.TODAY + each.days))
        dividends = ql.DividendVector(
            [peer.TODAY + day for day, _ in each.dividends], [cash for _, cash in each.dividends]
        )
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, *grid))
        values.append(option.NPV())
    return np.array(values)


def medians(turns: int, *runs: Callable[[], object]) -> list[float]:
    """They take turns, so that the machine's busy spells fall on all alike."""
    return np.median([[timed(run)[1] for run in runs] for _ in range(turns)], axis=0).tolist()


def against_quantlib(output: Output) -> None:
    options, rows = chain(16 if output.quick else 1000), []
    accurate = ours(options, 1e-5).value[:, 0]
    for tol, grid in RACES:
        some = options[: len(options) if tol > 5e-3 else len(options) // 5]  # QuantLib's time is in proportion
        mine, other = medians(1 if output.quick else _TURNS, lambda: ours(options, tol), lambda: theirs(some, grid))  # noqa: B023
        rows.append(
            {
                "tol": tol,
                "microseconds": 1e6 * mine / len(options),
                "worst_error": np.abs(ours(options, tol).value[:, 0] - accurate).max(),
                "quantlib_grid": " x ".join(map(str, grid)),
                "quantlib_microseconds": 1e6 * other / len(some),
                "quantlib_worst_error": np.abs(theirs(some, grid) - accurate[: len(some)]).max(),
                "ratio": other / len(some) / (mine / len(options)),
            }
        )
    output.publish("chain", Table(rows))


def implied_volatilities(output: Output) -> None:
    """A volatility is set beside prices that are as accurate, for a usual vega of 10."""
    options, rows = chain(16 if output.quick else 1000), []
    quotes = ours(options, 1e-5).value[:, 0]
    for tol in (1e-3, 1e-4, 1e-5):

        def implied(tol: float = tol) -> Any:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rbffd.AccuracyWarning)  # of quotes that are all intrinsic value
                return rbffd.implied_volatility(*objects(options), spot=SPOT, value=quotes, tol=tol)

        found = implied()
        searching, pricing = medians(1 if output.quick else _TURNS, implied, lambda tol=tol: ours(options, 10 * tol))
        row = {"microseconds": 1e6 * searching / len(options), "in_prices": searching / pricing}
        rows.append({"tol": tol, **row, "without_volatility": len(found.reasons)})
    output.publish("chain-implied", Table(rows))


def honesty(output: Output) -> None:
    """Against prices a hundred times as accurate; and for some, against the separate code of `truth`."""
    rows = []
    for dividends, days, count in ((4, 365, 8000), (8, 730, 2000)):
        options = chain(8 if output.quick else count, SEED + dividends, most_dividends=dividends, most_days=days)
        accurate = ours(options, 1e-5).value[:, 0]
        some = zip(*objects(options[: 1 if output.quick else 100]), accurate, strict=False)
        apart = max(
            abs(truth(model, option, np.array([SPOT])).values["value"][0] - value) for model, option, value in some
        )
        for tol, _ in RACES:
            result = ours(options, tol)
            shares = np.abs(result.value[:, 0] - accurate)[result.converged] / tol
            counts = {"options": len(options), "converged": len(shares), "over_tol": int((shares > 1).sum())}
            rows.append({"most_dividends": dividends, "tol": tol, **counts, "worst": shares.max(), "from_truth": apart})
    output.publish("chain-honesty", Table(rows))


def write_book(path: Path, options: list[Listed], tol: float) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["id", "payoff", "strike", "maturity", "exercise", "spot", "rate", "volatility", "dividends", "tol"]
        )
        for number, each in enumerate(options):
            dividends = "|".join(f"{day / 365:.6f}:{cash}" for day, cash in each.dividends)
            terms = each.payoff, each.strike, f"{each.days / 365:.6f}", "american", SPOT, each.rate, each.volatility
            writer.writerow([number, *terms, dividends, tol])


def book(output: Output) -> None:
    """The whole of `rbffd book` on all cores: its start, the files, and its workers' start."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "chain.csv"), Path(folder, "prices.csv")
        program = (
            f"from rbffd.cli.main import main; assert main({['book', str(source), '-o', str(target)]}) == 0; {_PEAK}"
        )
        for count in (20,) if output.quick else (20_000, 100_000):
            write_book(source, chain(count), 1e-2)
            start = time.perf_counter()
            printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
            seconds = time.perf_counter() - start
            rows.append(
                {"rows": count, "rows_per_second": count / seconds, "megabytes": int(printed.split()[-1]) / 1024}
            )
    output.publish("chain-book", Table(rows))


def main(output: Output) -> None:
    threads = numba.config.NUMBA_NUM_THREADS
    numba.config.NUMBA_NUM_THREADS = 1
    try:
        against_quantlib(output)
        implied_volatilities(output)
    finally:
        numba.config.NUMBA_NUM_THREADS = threads
    book(output)
    honesty(output)
