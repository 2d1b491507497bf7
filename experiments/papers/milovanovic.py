"""Milovanović's Figures 1 to 8: by his exact recipe, and then by this library's tuned method."""

import math
from dataclasses import replace

import numpy as np

import nodegen
from experiments.output import Output, panels, timed
from experiments.papers import finite_differences, recipes
from experiments.truth.cases import CASES
from rbffd import Method, study
from rbffd._support.table import rows_of
from rbffd.finance.job import as_job
from rbffd.space.kernels import polyharmonic
from rbffd.study import Table
from rbffd.study.plots import COLOURS, axes, curves, slope_guide
from rbffd.study.subject import prepare

LAYOUTS = ("cartesian", "adapted", "smooth")
RECIPE = {layout: recipes.milovanovic(layout) for layout in LAYOUTS}
TUNED = {**{layout: Method(space="scattered", layout=layout) for layout in LAYOUTS}, "axis": Method(space="axis")}


def splines(output: Output) -> None:
    figure, (ax,) = panels()
    x = np.linspace(-1.2, 1.2, 49)
    columns = {"x": x, **{f"phs{q}": polyharmonic(q).derivative(np.abs(x), 0) for q in (1, 3, 5, 7)}}
    for colour, style, q in zip(COLOURS, ("-", "--", "-.", ":"), (1, 3, 5, 7), strict=False):
        ax.plot(x, columns[f"phs{q}"], style, color=colour, label=f"$r^{q}$")
    axes(ax, "x", "φ(|x|)").set_ylim(0, 1.5)
    ax.legend()
    output.publish("milovanovic-1-splines", Table(rows_of(columns)), figure)


def layouts(output: Output, name: str, case: str, methods: dict[str, Method]) -> None:
    figure, axs = panels(3)
    job, rows = as_job(CASES[case].job), []
    for ax, layout in zip(axs, LAYOUTS, strict=True):
        prepared = prepare(job, replace(methods[layout], nodes=1000))
        nodes, states = prepared.nodes, prepared.states
        shown = nodegen.Nodes(np.vstack([states, job.states]), nodes.boundary, pinned=len(nodes) + np.arange(3))
        labels = ("spot", "variance") if "heston" in case else ("first spot", "second spot")
        study.plot_nodes(shown, ax).set(title=f"{layout}, {len(nodes)} nodes", xlabel=labels[0], ylabel=labels[1])
        ax.legend(ax.get_legend().legend_handles, ["Dirichlet", "priced"], fontsize=8, loc="upper right")
        rows += [{"layout": layout, "x": round(x, 3), "y": round(y, 5)} for x, y in states.tolist()]
    output.publish(name, Table(rows), figure)


def _baseline(case: str, sizes: list[int]) -> list[dict]:
    rows = []
    for size in sizes:
        intervals = 8 * round(math.sqrt(size) / 8)  # so that the strike is on a node
        highest = (400, 0.5) if "heston" in case else (800, 800)
        value, seconds = timed(finite_differences.price, CASES[case].job, highest, [intervals] * 2, 100)
        error = np.abs(value - CASES[case].value).max()
        rows.append({"method": "finite differences", "nodes": (intervals + 1) ** 2, "error": error, "seconds": seconds})
    order = -2 * np.polyfit(*np.log([[row["nodes"], row["error"]] for row in rows]).T, 1)[0]
    return [{**row, "order": order} for row in rows]


def errors(output: Output, name: str, case: str, methods: dict[str, Method], sizes: list[int]) -> None:
    table = study.convergence(
        CASES[case].job, sizes=sizes, methods=methods, exact=CASES[case].value, executor=output.serial
    )
    table = Table([*table, *_baseline(case, [4 * size for size in sizes])])
    figure, (left, right) = panels(2)
    dense = Table({**row, "density, √nodes": math.sqrt(row["nodes"])} for row in table)
    slope_guide(curves(dense, "density, √nodes", "error", left), -2, "slope of order 2")
    study.plot_work_precision(table, right)
    output.publish(name, table, figure)


def conditions(output: Output, name: str, case: str, methods: dict[str, Method], sizes: list[int]) -> None:
    table = study.conditioning(CASES[case].job, sizes=sizes, methods=methods, executor=output.serial)
    figure, (ax,) = panels()
    table.plot(ax)
    output.publish(name, table, figure)


def main(output: Output) -> None:
    splines(output)
    basket, american, heston = (f"milovanovic-{n}" for n in ("basket-european", "basket-american", "heston-european"))
    for prefix, methods, smallest, largest in (("milovanovic", RECIPE, 1000, 16_000), ("tuned", TUNED, 500, 8000)):
        sizes = output.some(round(size) for size in np.geomspace(smallest, largest, 9))
        layouts(output, f"{prefix}-2-basket-layouts", basket, methods)
        errors(output, f"{prefix}-3-basket-errors", basket, methods, sizes)
        conditions(output, f"{prefix}-4-basket-conditions", basket, methods, sizes)
        errors(output, f"{prefix}-5-american-errors", american, methods, sizes)
        layouts(output, f"{prefix}-6-heston-layouts", heston, methods)
        errors(output, f"{prefix}-7-heston-errors", heston, methods, sizes)
        conditions(output, f"{prefix}-8-heston-conditions", heston, methods, sizes)
