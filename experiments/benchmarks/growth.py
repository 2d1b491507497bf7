"""How the cost of a price grows with the job, and what an implied volatility costs; in multiples of one price."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import rbffd
from experiments.benchmarks.processes import alone, peak_gigabytes
from experiments.output import Output, timed
from experiments.truth.cases import CASES
from rbffd.study import Table

PUT = rbffd.Option("put", strike=100, maturity=2, exercise="american")
STOCK = rbffd.BlackScholes(rate=0.04, volatility=0.3)


def _times(count: int) -> Any:
    return 2 * (np.arange(count) + 0.4) / count


def _wobble(count: int) -> Any:
    return 1 + 0.2 * np.random.default_rng(0).uniform(-1, 1, count)


def _table(count: int) -> Any:
    rows = np.outer(_wobble(count), [0.36, 0.3, 0.27])
    return rbffd.LocalVolatility(rate=0.04, times=_times(count), spots=[50, 100, 200], volatility=rows)


# From a count, the model and the option.
JOBS: dict[str, Callable[[int], tuple[Any, Any]]] = {
    "dividends": lambda n: (replace(STOCK, dividends=[{"time": t, "cash": 6.4 / n} for t in _times(n)]), PUT),
    "curve points": lambda n: (replace(STOCK, rate=rbffd.Curve(_times(n), 0.04 * _wobble(n))), PUT),
    "table rows": lambda n: (_table(n), PUT),
    "exercise dates": lambda n: (STOCK, replace(PUT, exercise=_times(n))),
}


def in_turns(output: Output, *calls: Callable[[], Any]) -> Any:
    """The median seconds of each, after a first call that may compile."""
    turns = [[timed(call)[1] for call in calls] for _ in range(1 if output.quick else 6)]
    return np.median(turns[-5:], axis=0)


def events(output: Output) -> None:
    rows = []
    for name, job in JOBS.items():
        counts = output.some([5, 50, 500])
        seconds = in_turns(output, *(partial(rbffd.price, *job(count), spot=100) for count in counts))
        times = {f"seconds_for_{count}": each for count, each in zip(counts, seconds, strict=True)}
        rows.append({"what": name, **times, "most_for_ten_times": (seconds[1:] / seconds[:-1]).max()})
    output.publish("growth-events", Table(rows))


def added_megabytes(count: int) -> float:
    """To the peak memory, by this many spots on three assets."""
    job = CASES["three-asset-spread"].job
    spots = np.array(job["at"]["spot"][0]) * np.random.default_rng(0).uniform(0.9, 1.1, (count, 3))
    rbffd.price_job(job)
    before = peak_gigabytes()
    assert rbffd.price_job({**job, "at": {"spot": spots}}).converged
    return 1000 * (peak_gigabytes() - before)


def others(output: Output) -> None:
    def priced(model: Any, option: Any, **options: Any) -> Callable[[], Any]:
        return partial(rbffd.price, model, option, spot=100, **options)

    def implied(model: Any, option: Any, **quotes: Any) -> Callable[[], Any]:
        return partial(rbffd.implied_volatility, replace(model, volatility=0.2), option, spot=100, **quotes)

    listed, _ = JOBS["dividends"](8)
    strikes = np.linspace(70, 130, 5 if output.quick else 200)
    smile = 0.3 - 0.15 * np.log(strikes / 100) + 0.3 * np.log(strikes / 100) ** 2
    chain = [
        priced(replace(STOCK, volatility=volatility), replace(PUT, strike=strike), tol=1e-4)().value[0]
        for strike, volatility in zip(strikes, smile, strict=True)
    ]
    heston = {**CASES["guarin-heston-american"].job, "at": {"spot": [9, 10, 11], "variance": 0.0625}}
    tighter = 1e-4 if output.quick else 1e-5
    pairs = {
        "implied volatility of a put": (implied(STOCK, PUT, value=13.5), priced(STOCK, PUT)),
        "the same with dividends": (implied(listed, PUT, value=15.5), priced(listed, PUT)),
        "the same of 200 strikes, without": (implied(STOCK, PUT, value=chain, strike=strikes), priced(STOCK, PUT)),
        "Heston American put, tol ten times tighter": tuple(
            partial(rbffd.price_job, {**heston, "tol": tol}) for tol in (tighter, 10 * tighter)
        ),
    }
    rows = []
    for name, calls in pairs.items():
        seconds, one_price = in_turns(output, *calls)
        rows.append({"what": name, "seconds": seconds, "prices": seconds / one_price})
    output.publish("growth-prices", Table(rows))
    counts = [10] if output.quick else [10_000, 100_000]
    output.publish("growth-memory", Table({"spots": n, "added_megabytes": alone(added_megabytes, n)} for n in counts))


def main(output: Output) -> None:
    events(output)
    others(output)
