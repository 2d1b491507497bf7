"""Against QuantLib's finite-difference engines: ratios at given errors, and error against time.

Ours is a warm `price_job` for all its spots, with its error estimate. Theirs is one solve for one spot.
"""

import time
import warnings
from typing import Any

import numpy as np
import QuantLib as ql

import rbffd
from experiments.benchmarks.contests import CONTESTS, ERRORS, Contest, Grid
from experiments.output import Output, panels, timed
from experiments.truth.cases import CASES, Case
from nodegen.compiled import compilations
from rbffd.study import Table
from rbffd.study.plots import curves

SPACES = ("axis", "scattered")
_TURNS = 5
_PATIENCE = 5  # seconds; a price that takes longer is timed once
_LEAST_TOL = 2e-5  # on scattered nodes, under which the budget runs out


def ours(case: Case, repeats: int, **changes: Any) -> tuple[float, float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        result, seconds = timed(rbffd.price_job, {**case.job, **changes}, repeats=repeats)
    return float(np.abs(result.value - case.value).max()), seconds, result


def race(name: str, contest: Contest, tol: float, grid: Grid | None, turns: int) -> list[dict[str, Any]]:
    """The libraries take equally many turns, and each keeps its median time."""
    compiled_before = compilations()
    first = {space: ours(contest.case, 1, tol=tol, method={"space": space}) for space in SPACES}
    if compilations() > compiled_before:
        return race(name, contest, tol, grid, turns)
    our_times: dict[str, list[float]] = {space: [] for space in SPACES}
    their_times = []
    for turn in range(turns):
        point = turn % len(contest.case.value)
        their_times.append(contest.solve(grid, slice(point, point + 1))[1] if grid else np.nan)
        for space, (_, seconds, _) in first.items():
            is_quick = seconds < _PATIENCE
            our_times[space].append(ours(contest.case, 1, tol=tol, method={"space": space})[1] if is_quick else seconds)
    theirs = {
        "quantlib_grid": " x ".join(map(str, grid or ())),
        "quantlib_error": contest.solve(grid)[0] if grid else np.nan,
        "quantlib_seconds": np.median(their_times),
    }
    rows = []
    for space, (error, _, result) in first.items():
        seconds = np.median(our_times[space])
        mine = {"space": space, "converged": result.converged, "error": error, "seconds": seconds}
        rows.append({"case": name, "tol": tol, **mine, **theirs, "ratio": theirs["quantlib_seconds"] / seconds})
    return rows


def ratios(output: Output) -> None:
    rows = []
    for name, contest in CONTESTS.items():
        for tol, grid in list(zip(ERRORS, contest.grids, strict=True))[: 1 if output.quick else None]:
            rows += race(name, contest, tol, grid, 1 if output.quick else _TURNS)
    figure, (ax,) = panels(1)
    figure.set_size_inches(8.6, 4.6)
    for k, name in enumerate(CONTESTS):
        for space, style in zip(SPACES, ("o-", "x:"), strict=True):
            mine = Table([row for row in rows if (row["case"], row["space"]) == (name, space)])
            ax.loglog(mine["tol"], mine["ratio"], style, color=f"C{k}", label=name if space == "axis" else None)
    ax.axhline(1, color="black", linewidth=1)
    ax.invert_xaxis()
    ax.set(xlabel="error", ylabel="our speed over QuantLib's", title="Axis stencils (solid), scattered RBF-FD (dotted)")
    figure.legend(loc="outside right center")
    output.publish("quantlib-ratios", Table(rows), figure)


def usual_grids(output: Output) -> None:
    """On grids that a user might pick without a search."""
    rows = race("listed put", CONTESTS["listed put"], 1e-2, (400, 200), 1 if output.quick else _TURNS)
    for name, contest in [] if output.quick else CONTESTS.items():
        rows += race(name, contest, contest.case.job["tol"], contest.usual_grid, _TURNS)
    output.publish("quantlib-usual", Table(rows))


def work_precision(output: Output) -> None:
    figure, axs = panels(3, 2)
    rows = []
    for ax, (name, contest) in zip(axs, CONTESTS.items(), strict=True):
        case, mine = contest.case, []
        for space in SPACES:
            tols = [share * case.job["tol"] for share in (100, 10, 1, 0.1)]
            for tol in output.some(tol for tol in tols if tol > _LEAST_TOL or space == "axis"):
                error, seconds, _ = ours(case, 2, tol=tol, method={"space": space})
                mine.append({"method": f"rbffd, {space}", "error": error, "seconds": seconds})
        grids = [tuple(round(share * size) for size in contest.usual_grid) for share in (0.25, 0.35, 0.5, 0.7, 1, 1.4)]
        tried = sorted(contest.solve(grid)[::-1] for grid in output.some([*grids, *filter(None, contest.grids)]))
        for k, (seconds, error) in enumerate(tried):
            if all(error < quicker_error for _, quicker_error in tried[:k]):
                mine.append({"method": "QuantLib", "error": error, "seconds": seconds})
        order = sorted(mine, key=lambda row: ("rbffd, axis", "QuantLib", "rbffd, scattered").index(row["method"]))
        curves(Table(order), "seconds", "error", ax).set_title(name)
        rows += [{"case": name, **row} for row in mine]
    output.publish("quantlib", Table(rows), figure)


def _three_asset_engine(processes: Any, size: int, steps: int) -> Any:
    correlation = ql.Matrix(CASES["three-asset-spread"].job["model"]["correlation"])
    return ql.FdndimBlackScholesVanillaEngine(processes, correlation, size, steps)


THREE_ASSETS = Contest(CASES["three-asset-spread"], _three_asset_engine, (40, 40))


def three_assets(output: Output) -> None:
    """QuantLib's quickest grid that comes within the tolerance, out of many."""
    case, start = CASES["three-asset-spread"], time.perf_counter()
    error, seconds, _ = ours(case, 2)
    rows = [{"method": "rbffd", "grid": "tol=1e-3", "error": error, "seconds": seconds}]
    for size in output.some((20, 40, 60, 80, 100, 120)):
        for steps in (10, 30):
            their_error, their_seconds = min(THREE_ASSETS.solve((size, steps)) for _ in range(2))
            row = {"error": their_error, "seconds": their_seconds, "ratio": their_seconds / seconds}
            rows.append({"method": "QuantLib", "grid": f"{size} x {steps}", **row})
        if min(row["error"] for row in rows[1:]) < error or time.perf_counter() > start + 25:
            break
    output.publish("quantlib-three-assets", Table(rows))


def main(output: Output) -> None:
    usual_grids(output)
    ratios(output)
    work_precision(output)
    three_assets(output)
