"""Is the error estimate honest? Random contracts for every ticked cell, against independent values and Greeks."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import rbffd
from experiments.honesty import desk_draws, draws
from experiments.honesty.summary import summary
from experiments.output import Output
from experiments.truth.values import Truth, truth
from rbffd.study import Table

SEED = 2080  # after any change that these contracts prompt, draw from a new seed
FIRST_OF_DESK = 10_000
NUMBERS = [*range(3000), *range(20_000, 20_000 + 15 * len(desk_draws.CELLS))]
GREEKS = ("delta", "gamma", "theta", "vega", "rho")
_LEAST_TOL = 5  # times the uncertainty of the independent value, which could not otherwise judge it
_CHECKED_AGAIN = 0.7  # of the tolerance: a greater error is measured again, against grids that are twice as fine
_GREEK_ROUNDING = 1e-12


def judged(case: draws.Case, true: Truth, *, with_sensitivities: bool = True, **options: Any) -> dict[str, Any]:
    """The error over the tolerance; and for each Greek its error, less the truth's uncertainty, over its estimate."""
    tol = max(case.tol, _LEAST_TOL * true.uncertainties["value"][0])
    row = {"tol_was_raised": tol > case.tol, "converged": False, "error_over_tol": np.inf, "estimate_over_tol": np.nan}
    asked = [name for name in ("vega", "rho") if name in true.values]
    if not with_sensitivities:  # but a vega by a factor takes no more solves
        asked = ["vega"] if isinstance(case.model, rbffd.Heston | rbffd.SABR) else []
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        try:
            result = case.price(tol=tol, greeks=asked, **options)
        except rbffd.SolveError:
            return {**row, "seconds": time.perf_counter() - start}
    row["seconds"] = time.perf_counter() - start - result.seconds.get("greeks", 0)
    row["error_over_tol"] = abs(result.value[0] - true.values["value"][0]) / tol
    row.update(value=result.value[0], tol=tol, converged=result.converged, estimate_over_tol=result.error[0] / tol)
    for name in (name for name in GREEKS if name in true.values and name in result.errors):
        excess = np.abs(np.ravel(getattr(result, name)) - true.values[name]) - true.uncertainties[name]
        row[name] = (excess / (np.ravel(result.errors[name]) + _GREEK_ROUNDING)).max()
    return row


def trial(seed: int, number: int) -> dict[str, Any]:
    source: Any = desk_draws if number >= FIRST_OF_DESK else draws
    case = source.case(seed, number)
    model, contract = source.CELLS[number % len(source.CELLS)]
    true = truth(case.model, case.option, case.state, case.breakpoints)
    row = judged(case, true, with_sensitivities=len(case.state) == 1)  # more factors would take too long
    row["was_checked_again"] = row["converged"] and row["error_over_tol"] > _CHECKED_AGAIN
    if row["was_checked_again"]:  # since the independent value is at times less certain than it seems
        finer = truth(case.model, case.option, case.state, case.breakpoints, finer=2)
        row["error_over_tol"] = abs(row["value"] - finer.values["value"][0]) / row["tol"]
    return {"number": number, "model": model, "contract": contract, **row}


def greek_summary(rows: list[dict[str, Any]]) -> Table:
    lines = []
    for name in (*GREEKS, "all"):
        ratios = np.array([row[each] for row in rows for each in GREEKS if each in row and name in (each, "all")])
        within = {"within_estimate": int((ratios <= 1).sum()), "within_3_estimates": int((ratios <= 3).sum())}
        lines.append({"greek": name, "cases": len(ratios), **within})
    return Table(lines)


def publish(output: Output, rows: list[dict[str, Any]]) -> None:
    for name, kind in (
        ("sweep", "{model}, {contract}"),
        ("sweep-models", "{model}"),
        ("sweep-contracts", "{contract}"),
    ):
        output.publish(name, summary([{**row, "kind": kind.format(**row)} for row in rows]))
    output.publish("sweep-greeks", greek_summary(rows))
    print({key: sum(bool(row[key]) for row in rows) for key in ("tol_was_raised", "was_checked_again")})
    print(Table([row for row in rows if not (row["converged"] and row["error_over_tol"] <= 1)]))


def main(output: Output) -> None:
    if output.quick:
        return publish(output, [trial(SEED, number) for number in (0, 3, 9)])
    with ProcessPoolExecutor() as pool:
        publish(output, list(pool.map(partial(trial, SEED), NUMBERS, chunksize=10)))
