"""Rad, Parand and Ballestra's Tables 1 to 3 and Figures 2 and 3. Errors are the largest over the centres."""

from typing import Any

import numpy as np

import rbffd
from experiments.output import Output, panels, timed
from experiments.papers import recipes
from experiments.truth.cases import CASES
from rbffd import Method, study
from rbffd.finance.job import as_job
from rbffd.study import Table
from rbffd.study.plots import curves
from rbffd.study.subject import prepare

TRUE_BOUNDARY = 76.163  # from a separate solve on 48,000 nodes; the paper has 76.2491
TABLE_1 = {25: 2.37e-2, 50: 6.56e-3, 75: 1.33e-3, 100: 4.82e-4, 150: 1.15e-4, 200: 9.51e-5}
# The printed error and boundary at 50, 60, ... 100 intervals. The paper's 6.2483 has lost its first digit.
TABLES_2_AND_3 = {
    "psor": (
        (7.12e-4, 5.37e-4, 3.74e-4, 1.6e-4, 8.35e-5, 6.02e-5),
        (76.2022, 76.2254, 76.2267, 76.2362, 76.2434, 76.2483),
    ),
    "projection": (
        (5.33e-3, 2.71e-3, 9.1e-4, 7.01e-4, 3.34e-4, 1.7e-4),
        (76.1903, 76.1962, 76.207, 76.2232, 76.2304, 76.2423),
    ),
    "penalty": (
        (7.41e-3, 3.24e-3, 9.12e-4, 8.11e-4, 5.27e-4, 3.91e-4),
        (76.1903, 76.182, 76.1883, 76.1962, 76.2024, 76.2233),
    ),
}


def centres(case: str, method: Method) -> np.ndarray:
    """The spots of the centres, apart from 0 and infinity."""
    return prepare(as_job(CASES[case].job), method).states[1:-1, 0]


def _solve(case: str, method: Method) -> tuple[Any, float, float]:
    job = {**CASES[case].job, "at": {"spot": centres(case, method)}}
    result, seconds = timed(rbffd.price_job, {**job, "method": method})
    return result, np.abs(result.value - rbffd.price_job({**job, "tol": job["tol"] / 10}).value).max(), seconds


def main(output: Output) -> None:
    rows = []
    for intervals in output.some(TABLE_1):
        _, error, seconds = _solve("rad-european", recipes.rad(intervals, 50))
        rows.append({"intervals": intervals, "printed": TABLE_1[intervals], "recipe": error, "seconds": seconds})
    output.publish("rad-table-1", Table(rows))

    errors, boundaries = [], []
    for obstacle, printed in TABLES_2_AND_3.items():
        for intervals, printed_error, printed_boundary in output.some(zip(range(50, 101, 10), *printed, strict=True)):
            result, error, seconds = _solve(
                "rad-american", recipes.rad(intervals, 10 if output.quick else 100, obstacle)
            )
            key = {"obstacle": obstacle, "intervals": intervals}
            errors.append({**key, "printed": printed_error, "recipe": error, "seconds": seconds})
            boundaries.append({**key, "printed": printed_boundary, "ours": result.exercise_boundary()[1][0]})
    default = rbffd.price_job(CASES["rad-american"].job).exercise_boundary()[1][0]
    boundaries += [
        {"obstacle": "default method", "ours": default},
        {"obstacle": "true", "printed": 76.2491, "ours": TRUE_BOUNDARY},
    ]
    output.publish("rad-table-2", Table(errors))
    output.publish("rad-table-3", Table(boundaries))

    figure, (ax,) = panels()
    spots = centres("rad-european", recipes.rad(100, 50))
    study.plot_nodes(spots, ax).set(xlabel="spot", yscale="log")
    output.publish("rad-2-centres", Table({"spot": spot} for spot in spots), figure)

    figure, (ax,) = panels()
    table = Table(
        {
            "method": "100 intervals",
            "levels of refinement": k,
            "error": _solve("rad-european", recipes.rad(100, 50, levels=k))[1],
        }
        for k in output.some(range(5))
    )
    curves(table, "levels of refinement", "error", ax, log_x=False).set_xticks(range(5))
    output.publish("rad-3-refinement", table, figure)
