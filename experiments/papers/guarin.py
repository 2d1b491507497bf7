"""Guarin, Liu and Ng's Tables 2 to 9 and Figures 1 to 4. Their errors are root mean squares over the points."""

from typing import Any

import numpy as np

import rbffd
from experiments.output import Output, panels, timed
from experiments.papers import finite_differences, monte_carlo, recipes
from experiments.truth.cases import CASES, Case
from rbffd import study
from rbffd.finance.job import as_job
from rbffd.study import Table
from rbffd.study.plots import curves
from rbffd.study.subject import prepare

STYLES = ("american", "european")
# Table 2's column heads disagree with Table 3, by which its columns are these numbers of centres.
TABLE_2 = {
    "american": {50: 4.2e-3, 100: 1.4e-4, 200: 1.1e-4, 300: 1.1e-4, 500: 9.2e-5, 700: 7.9e-5},
    "european": {50: 1.6e-3, 100: 7.1e-5, 200: 6.5e-5, 300: 1.6e-5, 500: 1.3e-5, 700: 1.4e-5},
}
TABLE_6 = {
    "american": {50: 3e-2, 100: 5.2e-3, 200: 9.9e-4, 300: 6e-4, 500: 6.3e-4, 1000: 2.9e-4},
    "european": {50: 3.7e-2, 100: 5e-3, 200: 9.4e-4, 300: 2.8e-4, 500: 3.5e-4, 1000: 1.1e-4},
}
# fmt: off
TABLE_3 = (30, 50, 100, 200, 500, 700, 1000), {
    20: (13e-3, 49e-4, 70e-5, 54e-5, 51e-5, 65e-5, 64e-5), 50: (13e-3, 44e-4, 28e-5, 24e-5, 20e-5, 19e-5, 21e-5),
    100: (13e-3, 42e-4, 14e-5, 11e-5, 92e-6, 79e-6, 11e-5), 200: (13e-3, 41e-4, 91e-6, 58e-6, 50e-6, 41e-6, 54e-6),
    300: (13e-3, 41e-4, 76e-6, 58e-6, 47e-6, 39e-6, 46e-6), 400: (13e-3, 41e-4, 72e-6, 55e-6, 56e-6, 47e-6, 39e-6),
    500: (13e-3, 41e-4, 65e-6, 51e-6, 56e-6, 55e-6, 45e-6)}
TABLE_7 = (80, 100, 150, 200, 300, 600, 1000), {
    10: (91e-4, 69e-4, 38e-4, 30e-4, 36e-4, 41e-4, 53e-4), 20: (82e-4, 60e-4, 29e-4, 21e-4, 16e-4, 16e-4, 18e-4),
    40: (75e-4, 54e-4, 23e-4, 13e-4, 10e-4, 10e-4, 76e-5), 50: (74e-4, 53e-4, 22e-4, 12e-4, 87e-5, 86e-5, 60e-5),
    100: (72e-4, 52e-4, 20e-4, 99e-5, 60e-5, 56e-5, 29e-5), 200: (70e-4, 51e-4, 20e-4, 92e-5, 50e-5, 47e-5, 18e-5),
    300: (70e-4, 51e-4, 19e-4, 90e-5, 48e-5, 45e-5, 18e-5), 400: (70e-4, 50e-4, 19e-4, 89e-5, 46e-5, 45e-5, 18e-5)}
# Tables 4, 5 and 8: the errors of collocation, finite differences and Monte Carlo.
COMPARISONS = {
    (4, "cev"): {"american": (1.4e-4, np.nan, 1.8e-3), "european": (7.1e-5, 1.6e-4, 4.4e-4)},
    (5, "bs"): {"american": (2.2e-4, np.nan, 3.4e-3), "european": (4.9e-5, 1.1e-4, 2.6e-3)},
    (8, "heston"): {"american": (9.9e-4, np.nan, 7.9e-3), "european": (9.4e-4, 1.6e-3, 1.8e-3)}}
TABLE_9 = {
    "Guarin et al.": (1.99999, 1.10701, .51992, .21367, .0819, 2.07803, 1.33321, .7957, .44812, .24274),
    "Zvan et al. (1998)": (2., 1.1076, .5202, .2138, .0821, 2.0784, 1.3337, .7961, .4483, .2428),
    "Oosterlee (2003)": (2., 1.107, .517, .212, .0815, 2.079, 1.334, .796, .449, .243),
    "Ikonen and Toivanen (2004)": (2., 1.10751, .51904, .21294, .08181, 2.07846, 1.3336, .79585, .44813, .24271),
    "Ikonen and Toivanen (2008)": (2., 1.10764, .52003, .21367, .08204, 2.07838, 1.33365, .79598, .44828, .24282),
    "Persson and Sydow (2010)": (1.99976, 1.10768, .51873, .21424, .08193, 2.0777, 1.33219, .79378, .44621, .2417)}
# fmt: on


def _rmse(values: Any, case: Case) -> float:
    return float(np.sqrt(np.mean(np.subtract(values, case.value) ** 2)))


def _prices(values: Any) -> str:
    return " ".join(f"{value:.5f}" for value in values)


def collocation(case: Case, centres: int, steps: int = 100) -> np.ndarray:
    method = recipes.guarin(centres, steps, heston="variance" in case.job["at"])
    try:
        return rbffd.price_job({**case.job, "method": method}).value
    except rbffd.SolveError:
        return np.full(len(case.value), np.nan)


def differences(case: Case, size: int) -> np.ndarray:
    if "variance" in case.job["at"]:
        return finite_differences.price(case.job, (30, 1), (size, round(0.4 * size)), round(0.4 * size))
    return finite_differences.price(case.job, (30,), (size,), 100)


def by_centres(output: Output, number: int, model: str, printed: dict[str, dict[int, float]]) -> None:
    rows = []
    for style in STYLES:
        case = CASES[f"guarin-{model}-{style}"]
        for centres in output.some(printed[style]):
            values = collocation(case, centres)
            default = rbffd.price_job(
                {**case.job, "method": {"space": "global", "nodes": max(centres, 80 * (model == "heston"))}}
            )
            errors = {
                "printed": printed[style][centres],
                "recipe": _rmse(values, case),
                "default": _rmse(default.value, case),
            }
            rows.append({"style": style, "centres": centres, **errors, "prices": _prices(values)})
        rows.append({"style": style, "centres": "true", "prices": _prices(case.value)})
    output.publish(f"guarin-table-{number}", Table(rows))


def by_steps(output: Output, number: int, model: str, sizes: tuple[int, ...], printed: dict) -> None:
    case, rows = CASES[f"guarin-{model}-american"], []
    for steps in output.some(printed):
        for centres, error in output.some(zip(sizes, printed[steps], strict=True)):
            values, seconds = timed(collocation, case, centres, steps)
            rows.append(
                {
                    "steps": steps,
                    "centres": centres,
                    "printed": error,
                    "recipe": _rmse(values, case),
                    "seconds": seconds,
                }
            )
    output.publish(f"guarin-table-{number}", Table(rows))


def _rivals(case: Case, centres: list[int], grids: list[int], paths: list[int]) -> list[dict]:
    runs = [("collocation", collocation, case, size) for size in centres]
    runs += [("finite differences", differences, case, size) for size in grids]
    runs += [("Monte Carlo", monte_carlo.price, case.job, size) for size in paths]
    rows = []
    for name, function, subject, size in runs:
        values, seconds = timed(function, subject, size)
        rows.append(
            {"method": name, "size": size, "rmse": _rmse(values, case), "seconds": seconds, "prices": _prices(values)}
        )
    return rows


def comparisons(output: Output) -> None:
    for (number, model), printed in COMPARISONS.items():
        sizes = ([200], [160]) if model == "heston" else ([100], [400])
        rows = [
            {"style": style, "printed": error, **row}
            for style in STYLES
            for error, row in zip(
                printed[style],
                _rivals(CASES[f"guarin-{model}-{style}"], *sizes, [200 if output.quick else 10_000]),
                strict=True,
            )
        ]
        output.publish(f"guarin-table-{number}", Table(rows))
    case = CASES["guarin-heston-american"]
    studies = {
        **TABLE_9,
        "recipe": collocation(case, 200 if output.quick else 1000),
        "default": rbffd.price_job(case.job).value,
    }
    output.publish(
        "guarin-table-9", Table({"study": k, "rmse": _rmse(v, case), "prices": _prices(v)} for k, v in studies.items())
    )


def figures(output: Output) -> None:
    figure, axs = panels(2)
    rows = []
    for ax, model in zip(axs, ("cev", "heston"), strict=True):
        prepared = prepare(
            as_job(CASES[f"guarin-{model}-european"].job), recipes.guarin(200, 100, heston=model == "heston")
        )
        nodes, states = prepared.nodes, prepared.states
        points = states / 10 if model == "cev" else np.column_stack([np.log(states[:, 0] / 10), states[:, 1]])
        labels = (
            {"xlabel": "spot / strike"} if model == "cev" else {"xlabel": "log(spot / strike)", "ylabel": "variance"}
        )
        study.plot_nodes(points, ax).set(title=f"{model}, {len(nodes)} centres", **labels)
        rows += [{"model": model, **dict(zip("xy", point, strict=False))} for point in points.tolist()]
    output.publish("guarin-1-centres", Table(rows), figure)

    rows, job = [], CASES["guarin-cev-american"].job
    for beta in output.some(np.arange(0, 3.01, 0.25)):
        varied = {**job, "model": {**job["model"], "exponent": beta / 2}}
        case = Case(varied, rbffd.price_job(varied).value.tolist())
        rows.append({"method": "200 centres, 200 steps", "β": beta, "rmse": _rmse(collocation(case, 200, 200), case)})
    figure, (ax,) = panels()
    curves(Table(rows), "β", "rmse", ax, log_x=False)
    output.publish("guarin-2-elasticity", Table(rows), figure)

    for number, model, grids in ((3, "cev", (120, 240, 480, 960, 1920)), (4, "heston", (30, 60, 120, 240))):
        figure, axs = panels(2)
        rows = []
        for ax, style in zip(axs, STYLES, strict=True):
            sizes = map(output.some, ((50, 100, 200, 400, 800), grids, (200, 1000, 5000, 20_000)))
            table = Table({"style": style, **row} for row in _rivals(CASES[f"guarin-{model}-{style}"], *sizes))
            curves(table, "seconds", "rmse", ax).set_title(f"{model}, {style}")
            rows += table
        output.publish(f"guarin-{number}-{model}-efficiency", Table(rows), figure)


def main(output: Output) -> None:
    by_centres(output, 2, "cev", TABLE_2)
    by_steps(output, 3, "cev", *TABLE_3)
    by_centres(output, 6, "heston", TABLE_6)
    by_steps(output, 7, "heston", *TABLE_7)
    comparisons(output)
    figures(output)
