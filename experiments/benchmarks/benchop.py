"""The BENCHOP table: the time to a relative error of 1e-4 at all of a problem's points.

QuantLib gets the quickest of many grids, chosen with knowledge of the true value. We get only a tolerance.
Then the libraries take equally many turns, and each keeps its median time.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import rbffd
from experiments.benchmarks import peer
from experiments.output import Output, timed
from experiments.truth.cases import CASES, Case, benchop_local_volatility
from rbffd.study import Table

TARGET = 1e-4
_TURNS = 5


def _local_volatility(process: Any, steps: int, size: int) -> Any:
    times, spots = np.linspace(1e-6, 1, 11), np.geomspace(20, 500, 400)
    table = ql.Matrix(benchop_local_volatility(spots[:, None], times).tolist())
    surface = ql.FixedLocalVolSurface(peer.TODAY, times.tolist(), spots.tolist(), table, ql.Actual360())
    parts = process.stateVariable(), process.dividendYield(), process.riskFreeRate(), process.blackVolatility()
    return ql.FdBlackScholesVanillaEngine(
        ql.GeneralizedBlackScholesProcess(*parts, ql.LocalVolTermStructureHandle(surface)),
        steps,
        size,
        0,
        ql.FdmSchemeDesc.Douglas(),
        True,
    )


# None where QuantLib has no finite-difference engine: its dividends are cash, and it has none for Merton's model.
ENGINES: dict[str, Callable[..., Any] | None] = {
    "benchop-1a": ql.FdBlackScholesVanillaEngine,
    "benchop-1b": ql.FdBlackScholesVanillaEngine,
    "benchop-1c": lambda process, steps, size: ql.FdBlackScholesBarrierEngine(process, steps, size, 2),
    "benchop-2-european": None,
    "benchop-2-american": None,
    "benchop-3": _local_volatility,
    "milovanovic-heston-european": lambda model, steps, size: ql.FdHestonVanillaEngine(
        model, steps, size, max(size // 6, 10)
    ),
    "benchop-5": None,
    "benchop-6": lambda processes, steps, size: ql.Fd2dBlackScholesVanillaEngine(*processes, 0.5, size, size, steps),
}


def attempt(case: Case, engine: Callable[..., Any], grid: str) -> dict[str, Any]:
    """QuantLib on a grid that is written "steps x nodes"."""
    job = case.job
    if job["model"]["type"] == "local_volatility":
        job = {**job, "model": {**job["model"], "type": "black_scholes", "volatility": 0.2}}  # only sizes the grid
    values, seconds = timed(peer.prices, job, lambda process: engine(process, *map(int, grid.split(" x "))))
    return {
        "quantlib_error": np.abs(values / case.value - 1).max(),
        "quantlib_seconds": seconds,
        "steps_by_nodes": grid,
    }


def quickest(case: Case, engine: Callable[..., Any], patience: float) -> dict[str, Any]:
    """Try grids from the cheapest on, until one reaches the target or the time is up."""
    power = 2 if len(case.job["at"]) > 1 or "weights" in case.job["contract"] else 1
    grids = itertools.product(
        (round(10 * 2 ** (k / 2)) for k in range(20)), [round(50 * 2 ** (k / 2)) for k in range(20)]
    )
    best, longest = {"quantlib_error": np.inf}, patience / 5

    for grid in sorted((g for g in grids if g[1] / 40 <= g[0] <= 8 * g[1]), key=lambda g: g[0] * g[1] ** power):
        tried = attempt(case, engine, "{} x {}".format(*grid))
        best = min(best, tried, key=lambda each: each["quantlib_error"])
        if best["quantlib_error"] < TARGET or (patience := patience - tried["quantlib_seconds"]) < 0:
            break
    # Out of patience: enlarge the best grid so far, which keeps its balance of steps and nodes.
    while best["quantlib_error"] >= TARGET and best["quantlib_seconds"] < longest:
        grid = tuple(round(1.2 * int(size)) for size in best["steps_by_nodes"].split(" x "))
        best = attempt(case, engine, "{} x {}".format(*grid))
    return best


def main(output: Output) -> None:
    rows = []
    for name, engine in ENGINES.items():
        case = CASES[name]
        job = {**case.job, "tol": TARGET * min(case.value)}
        row = {"problem": "benchop-4" if "heston" in name else name}
        row["error"] = np.abs(rbffd.price_job(job).value / case.value - 1).max()
        found = quickest(case, engine, 0.05 if output.quick else 25) if engine else {}
        ours, theirs = [], []
        for _ in range(1 if output.quick else _TURNS):
            ours.append(timed(rbffd.price_job, job)[1])
            theirs.append(attempt(case, engine, found["steps_by_nodes"])["quantlib_seconds"] if engine else np.nan)
        times = {"seconds": np.median(ours), "quantlib_seconds": np.median(theirs)}
        rows.append({**row, **found, **times, "ratio": np.median(theirs) / np.median(ours)})
    output.publish("benchop", Table(rows))
