"""`solve` to a tolerance, beside the adaptive finite elements of NGSolve and scikit-fem; and the nodes that it placed.

We must estimate our error. The peers are told theirs, and get their best degree.
"""

import math
from functools import partial
from typing import Any

import numpy as np

import nodegen
import rbffd
from experiments.elements import Numpy, Poisson, with_ngsolve, with_scikit_fem
from experiments.output import Output, panels, timed
from rbffd.study import Table

SQUARE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
L_SHAPE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [0.0, -1.0]]
_STEEPNESS, _SHARPNESS = 200, 1e5
_REPEATS = 3
PEERS = {
    "ngsolve_to_degree_5": (with_ngsolve, (3, 5)),
    "ngsolve": (with_ngsolve, (3, 5, 8)),
    "scikit_fem": (with_scikit_fem, (3, 4)),
}


def _corner(x: Any, y: Any, m: Any) -> Any:
    angle = m.atan2(-x - y, y - x) + 3 * math.pi / 4  # with its cut outside the domain
    return (x * x + y * y) ** (1 / 3) * m.sin(2 / 3 * (3 * math.pi / 2 - angle))


def _front(x: Any, y: Any, m: Any) -> Any:
    return m.atan(_STEEPNESS * (m.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - 0.7))


def _front_source(x: Any, y: Any, m: Any) -> Any:
    radius = m.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2)
    z = _STEEPNESS * (radius - 0.7)
    return 2 * _STEEPNESS**2 * z / (1 + z * z) ** 2 - _STEEPNESS / (1 + z * z) / radius


def _peak(x: Any, y: Any, m: Any) -> Any:
    return m.exp(-_SHARPNESS * ((x - 0.51) ** 2 + (y - 0.117) ** 2))


def _peak_source(x: Any, y: Any, m: Any) -> Any:
    return 4 * _SHARPNESS * (1 - _SHARPNESS * ((x - 0.51) ** 2 + (y - 0.117) ** 2)) * _peak(x, y, m)


# The corner, the front and the peak are from W. F. Mitchell's collection for adaptive methods (NIST, 2013).
CASES = {
    "smooth": Poisson(SQUARE, lambda x, y, m: m.exp(x) * m.sin(y), lambda x, y, m: 0 * x, 1e-9),
    "corner": Poisson(L_SHAPE, _corner, lambda x, y, m: 0 * x, 1e-4),
    "front": Poisson(SQUARE, _front, _front_source, 1e-2),
}
PEAK = Poisson(SQUARE, _peak, _peak_source, 1e-3)


def ours(case: Poisson, method: rbffd.Method | None = None) -> rbffd.Solution:
    boundary = rbffd.Dirichlet(lambda x: case.exact(*x.T, Numpy))
    domain = nodegen.Polygon(case.vertices)
    problem = rbffd.Problem(domain, rbffd.laplacian, source=lambda x: case.source(*x.T, Numpy), boundary=boundary)
    return rbffd.solve(problem, method, tol=case.tol)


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


if __name__ == "__main__":
    main(Output.from_arguments())
