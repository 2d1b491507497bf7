"""The pictures of docs/theory.md."""

import numpy as np
from matplotlib.figure import Figure

import nodegen
import rbffd
from experiments.output import Output
from experiments.truth.cases import CASES
from nodegen.placement.front import advance
from nodegen.placement.scatter import boundary_points
from rbffd import D, Method
from rbffd._support.table import rows_of
from rbffd._support.timing import Stopwatch
from rbffd.finance.job import as_job
from rbffd.finance.request import Request
from rbffd.finance.solves import Solves
from rbffd.space.smoothing import smooth_step
from rbffd.stepping.bdf import equal_beta_steps
from rbffd.study import Table
from rbffd.study.plots import COLOURS
from rbffd.study.subject import prepare

BLUE, RED = COLOURS[:2]


def small(columns: int = 1, width: float = 4.4) -> tuple[Figure, list]:
    figure = Figure(figsize=(width * columns, 2.9), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False)[0])


def front(output: Output) -> None:
    domain = nodegen.Polygon([[0, 0], [2, 0], [2, 0.6], [1.2, 0.6], [1.2, 1.2], [0, 1.2]])
    fronts = []

    def radius(points: np.ndarray) -> np.ndarray:
        return 0.035 + 0.03 * np.hypot(*(points - [1.2, 0.6]).T)

    def watched(points: np.ndarray) -> np.ndarray:
        fronts.append(points.copy())
        return radius(points)

    advance(boundary_points(domain, radius), watched, lambda points, local: domain.depth(points) > 0.3 * local)
    placed = np.vstack(fronts[:4])
    figure, (ax,) = small(width=6)
    ax.scatter(*fronts[0].T, s=9, color="black", label="boundary")
    ax.scatter(*np.vstack(fronts[1:3]).T, s=9, color=BLUE, label="two fronts")
    ax.scatter(*fronts[3].T, s=9, color=RED, label="the third")
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    ax.legend(fontsize=8, loc="upper right")
    output.publish("theory-front", Table(rows_of({"x": placed[:, 0], "y": placed[:, 1]})), figure)


def stencil(output: Output) -> None:
    points = nodegen.smooth(nodegen.Box([-6, -6], [6, 6]), radius=1, pinned=[[0, 0]]).points
    row = rbffd.weight_matrix(points, rbffd.laplacian, at=[[0, 0]])
    figure, (ax,) = small()
    ax.scatter(*points.T, s=4, color="grey")
    for chosen, colour, name in ((row.data > 0, BLUE, "positive"), (row.data < 0, RED, "negative")):
        sizes = 8 + 70 * np.abs(row.data[chosen])
        ax.scatter(*points[row.indices[chosen]].T, s=sizes, color=colour, label=name)
    ax.set(xlim=(-4, 4), ylim=(-4, 4), aspect="equal", xlabel="x / spacing", ylabel="y / spacing")
    ax.legend(fontsize=8, title="weight", loc="center left", bbox_to_anchor=(1, 0.5), markerscale=0.6)
    x, y = points[row.indices].T
    output.publish("theory-stencil", Table(rows_of({"x": x, "y": y, "weight": row.data})), figure)


def steps(output: Output) -> None:
    numbers, lengths = np.arange(1, 11), np.array(equal_beta_steps(10))
    figure, (ax,) = small()
    ax.bar(numbers, lengths, color=BLUE)
    ax.set(xlabel="step", ylabel="length / β", xticks=numbers)
    output.publish("theory-steps", Table(rows_of({"step": numbers, "length": lengths})), figure)


def splitting(output: Output) -> None:
    """An American put with a strike of 1. The multiplier is what the equation lacks: u' - L u."""
    operator = (lambda x: 0.045 * x[:, 0] ** 2) * D(2) + (lambda x: 0.1 * x[:, 0]) * D(1) - 0.1

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(1 - x[:, 0], 0)

    ends = rbffd.Dirichlet(payoff)
    put = rbffd.Problem(nodegen.Interval(0, 4), operator, boundary=ends, initial=payoff, obstacle=payoff, duration=1)
    history: list[rbffd.Solution] = []
    method = Method(space="axis", degree=2, nodes=401, stepper="bdf2", obstacle="splitting", steps=400)
    today = rbffd.solve(put, method, callback=history.append)
    spots = today.points[30:150]
    rate = (today(spots) - history[-2](spots)) / (today.time - history[-2].time)
    columns = {"spot": spots[:, 0], "u": today(spots), "g": payoff(spots), "multiplier": rate - today(spots, operator)}
    figure, (ax,) = small()
    ax.plot(spots, columns["u"], color=BLUE, label="solution u")
    ax.plot(spots, columns["g"], "--", color="black", linewidth=1, label="obstacle g")
    ax.plot(spots, columns["multiplier"], color=RED, label="multiplier λ")
    ax.set_xlabel("spot / strike")
    ax.legend(fontsize=8)
    output.publish("theory-splitting", Table(rows_of(columns)), figure)


def coordinates(output: Output) -> None:
    prepared = prepare(as_job(CASES["milovanovic-heston-european"].job), Method(nodes=450))
    figure, (left, right) = small(2)
    left.scatter(*prepared.nodes.points.T, s=3, color=BLUE)
    left.set(xlabel="stretched log spot", ylabel="stretched variance", title="where it is solved")
    right.scatter(*prepared.states.T, s=3, color=BLUE)
    right.set(xlabel="spot", ylabel="variance", title="the same nodes as states", xlim=(20, 220))
    output.publish("theory-coordinates", Table(rows_of(dict(zip("sv", prepared.states.T, strict=True)))), figure)


def smoothing(output: Output) -> None:
    figure, (left, right) = small(2)
    x = np.linspace(-6, 6, 241)
    left.plot(x, x > 0, "--", color="black", linewidth=1, label="step")
    left.plot(x, smooth_step(0.01 * x, np.ones(len(x)), 0.01), color=BLUE, label="smoothed")
    left.set_xlabel("distance / spacing")
    left.legend(fontsize=8)
    job, true, _ = CASES["benchop-1a"]
    methods = {"plain": Method(smoothing=False, accuracy=1e-12), "smoothed": Method(accuracy=1e-12)}
    sizes = output.some((30, 42, 60, 85, 120, 170))
    table = rbffd.study.convergence(
        {**job, "tol": 1e-9}, sizes=sizes, methods=methods, exact=true, executor=output.serial
    )
    rbffd.study.plots.curves(table, "nodes", "error", right)
    output.publish("theory-smoothing", table, figure)


def estimate(output: Output) -> None:
    figure, (ax,) = small()
    job, true, _ = CASES["milovanovic-heston-european"]
    parsed, rows = as_job(job), []
    for tol in output.some(np.geomspace(1e-3, 1e-7, 9)):
        solves = Solves(Request(parsed.model, parsed.contract, parsed.states, tol, Method()), Stopwatch())
        error = np.abs(solves.finest.read("value", parsed.states) - true).max()
        rows.append({"tol": tol, "estimate": solves.errors["value"].max(), "error": error})
    table = Table(rows)
    ax.loglog(table["tol"], table["tol"], "--", color="black", linewidth=1, label="tol")
    ax.loglog(table["tol"], table["estimate"], "o-", color=BLUE, markersize=4, label="estimate")
    ax.loglog(table["tol"], table["error"], "s-", color=RED, markersize=4, label="true error")
    ax.set_xlabel("tol")
    ax.legend(fontsize=8)
    output.publish("theory-estimate", table, figure)


def main(output: Output) -> None:
    for picture in (front, stencil, steps, splitting, coordinates, smoothing, estimate):
        picture(output)
