"""Against QuantLib's finite-difference engines: the headline ratios, and error against time.

Ours is a warm `price_job` for all three spots, with its error estimate. Theirs is one solve for one spot.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import rbffd
from experiments import peer
from experiments.cases import CASES, Case, at_points
from experiments.output import Output, panels, timed
from rbffd.study import Table
from rbffd.study.plots import curves


def _basket_engine(processes: Any, *grid: int) -> Any:
    return ql.Fd2dBlackScholesVanillaEngine(*processes, 0.5, *grid)


# The case, the engine, and the best of several grids for about this error, in the engine's own order.
CONTESTS: dict[str, tuple[Case, Callable[..., Any], tuple[int, ...]]] = {
    "Heston call": (CASES["milovanovic-heston-european"], ql.FdHestonVanillaEngine, (50, 800, 100)),
    "basket call": (CASES["milovanovic-basket-european"], _basket_engine, (170, 170, 40)),
    "Heston American put": (
        at_points(CASES["guarin-heston-american"], slice(1, 4)),
        ql.FdHestonVanillaEngine,
        (1000, 200, 50),
    ),
    "basket American put": (CASES["milovanovic-basket-american"], _basket_engine, (100, 100, 800)),
    "American put": (CASES["benchop-1b"], ql.FdBlackScholesVanillaEngine, (6400, 1600)),
}


def theirs(case: Case, engine: Callable[..., Any], grid: Any, points: slice = slice(None)) -> tuple[float, float]:
    """The largest error over the points, and the time of one solve."""
    values, seconds = timed(peer.prices, case.job, lambda process: engine(process, *grid), points)
    return float(np.abs(values - case.value[points]).max()), seconds / len(values)


def ours(case: Case, repeats: int, **changes: Any) -> tuple[float, float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        result, seconds = timed(rbffd.price_job, {**case.job, **changes}, repeats=repeats)
    return float(np.abs(result.value - case.value).max()), seconds, result


def headline(output: Output) -> None:
    """The libraries take turns. A busy machine slows Python more than C++, so best times stand beside the medians."""
    rows = []
    for name, (case, engine, grid) in CONTESTS.items():
        grid = tuple(size // 4 for size in grid) if output.quick else grid
        error, _, result = ours(case, 2)
        their_errors, their_times, our_times = [], [], []
        for turn in range(1 if output.quick else 6):
            their_error, seconds = theirs(case, engine, grid, slice(turn % 3, turn % 3 + 1))
            their_errors.append(their_error)
            their_times.append(seconds)
            our_times += [ours(case, 1)[1] for _ in range(7)]
        mine, peers = np.median(our_times), np.median(their_times)
        ourselves = {"tol": result.tol, "error": error, "estimate": result.error.max(), "seconds": mine}
        rows.append(
            {
                "case": name,
                **ourselves,
                "quantlib_error": max(their_errors),
                "quantlib_seconds": peers,
                "ratio": peers / mine,
                "ratio_of_best": min(their_times) / min(our_times),
            }
        )
    output.publish("quantlib-ratios", Table(rows))


def work_precision(output: Output) -> None:
    figure, axs = panels(3, 2)
    rows = []
    contests = {**CONTESTS, "three-asset spread": (CASES["three-asset-spread"], _three_asset_engine, (40, 40))}
    for ax, (name, (case, engine, grid)) in zip(axs, contests.items(), strict=True):
        mine = []
        for space in ("axis", "scattered")[: 1 if name == "three-asset spread" else 2]:
            for share in output.some(
                (100, 10, 1, 0.1) if space == "scattered" or case.accuracy > 5e-7 else (100, 10, 1, 0.1, 0.01)
            ):
                if space == "scattered" and share < {"Heston American put": 10, "basket American put": 1}.get(name, 0):
                    continue  # beyond the budget
                error, seconds, _ = ours(
                    case, 3 if space == "axis" else 2, tol=share * case.job["tol"], method={"space": space}
                )
                mine.append({"method": f"rbffd, {space}", "error": error, "seconds": seconds})
        for share in output.some((0.25, 0.35, 0.5, 0.7, 1, 1.4)):
            error, seconds = theirs(case, engine, [round(share * size) for size in grid])
            mine.append({"method": "QuantLib", "error": error, "seconds": seconds})
        order = sorted(mine, key=lambda row: ("rbffd, axis", "QuantLib", "rbffd, scattered").index(row["method"]))
        curves(Table(order), "seconds", "error", ax).set_title(name)
        rows += [{"case": name, **row} for row in mine]
    output.publish("quantlib", Table(rows), figure)


def _three_asset_engine(processes: Any, size: int, steps: int) -> Any:
    correlation = ql.Matrix(CASES["three-asset-spread"].job["model"]["correlation"])
    return ql.FdndimBlackScholesVanillaEngine(processes, correlation, size, steps)


def three_assets(output: Output) -> None:
    """QuantLib's quickest grid that comes within the tolerance, out of many."""
    case, start = CASES["three-asset-spread"], time.perf_counter()
    error, seconds, _ = ours(case, 5)
    rows = [{"method": "rbffd", "grid": "tol=1e-3", "error": error, "seconds": seconds}]
    for size in output.some((20, 40, 60, 80, 100, 120)):
        for steps in (10, 30):
            their_error, their_seconds = theirs(case, _three_asset_engine, (size, steps))
            row = {"error": their_error, "seconds": their_seconds, "ratio": their_seconds / seconds}
            rows.append({"method": "QuantLib", "grid": f"{size} x {steps}", **row})
        if min(row["error"] for row in rows[1:]) < error or time.perf_counter() > start + 25:
            break
    output.publish("quantlib-three-assets", Table(rows))


def main(output: Output) -> None:
    headline(output)
    work_precision(output)
    three_assets(output)


if __name__ == "__main__":
    main(Output.from_arguments())
