"""`solve` to a tolerance, beside the adaptive finite elements of NGSolve and scikit-fem; and the nodes that it placed.

We must estimate our error. The peers are told theirs, and get their best degree.
"""

import math
from functools import partial
from typing import Any

import numpy as np

import rbffd
from experiments.benchmarks import nist
from experiments.benchmarks.elements import Numpy, Poisson, with_ngsolve, with_scikit_fem
from experiments.output import Output, panels, timed
from rbffd.study import Table

_REPEATS = 3
PEERS = {
    "ngsolve_to_degree_5": (with_ngsolve, (3, 5)),
    "ngsolve": (with_ngsolve, (3, 5, 8)),
    "scikit_fem": (with_scikit_fem, (3, 4)),
}


CASES = {
    "smooth": Poisson(nist.SQUARE, lambda x, y, m: m.exp(x) * m.sin(y), lambda x, y, m: 0 * x, 1e-9),
    "corner": nist.poisson(nist.L_SHAPE, [nist.corner(1.5 * math.pi)], 1e-4),
    "front": nist.poisson(nist.SQUARE, [nist.front(200, -0.05, -0.05, 0.7)], 1e-2),
}
PEAK = nist.poisson(nist.SQUARE, [nist.peak(1e5, 0.51, 0.117)], 1e-3)


def ours(case: Poisson, method: rbffd.Method | None = None) -> rbffd.Solution:
    return rbffd.solve(nist.problem_of(case), method, tol=case.tol)


def race(name: str, case: Poisson, repeats: int) -> dict[str, Any]:
    solution, seconds = timed(ours, case, repeats=repeats)
    error = np.abs(solution.values - case.exact(*solution.points.T, Numpy)).max()
    row = {"case": name, "tol": case.tol, "error": error, "nodes": len(solution.values), "seconds": seconds}
    for peer, (solve, degrees) in PEERS.items():
        try:
            runs = [timed(partial(solve, case, degree), repeats=repeats) for degree in degrees]
        except ModuleNotFoundError as missing:
            print(f"{peer} is left out, since the extra 'benchmark' is not installed: {missing}")
            continue
        best = min((time for (_, their_error), time in runs if their_error <= case.tol), default=np.nan)
        row |= {f"{peer}_seconds": best, f"times_{peer}": seconds / best}
    return row


def main(output: Output) -> None:
    cases = {name: case._replace(tol=0.3) for name, case in CASES.items()} if output.quick else CASES
    rows = [
        race(name, case, 1 if output.quick else _REPEATS)
        for name, case in list(cases.items())[: 1 if output.quick else None]
    ]
    figure, axs = panels(3)
    shown = {"corner": cases["corner"], "front": cases["front"], "peak": PEAK}
    for ax, (name, case) in zip(axs, list(shown.items())[: 1 if output.quick else None], strict=False):
        solution = ours(case)
        ax.scatter(*solution.points.T, c=solution.values, s=2.5, linewidths=0, cmap="viridis")
        title = f"{name}, tol={case.tol:g}: {len(solution.values):,} nodes, degree {solution.method.degree}"
        ax.set(aspect="equal", title=title)
    output.publish("adaptive", Table(rows), figure)
