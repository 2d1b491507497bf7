"""Belova, Ehrhardt and Shmidt's Tables 2, 4, 6 and 8, and their American basket by penalty.

Errors are over the nodes. Each kernel runs with the printed shape parameters, and with one that follows the spacing.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import nodegen
import rbffd
from experiments.output import Output
from experiments.papers import recipes
from experiments.truth.cases import CASES
from rbffd import D, Method
from rbffd.study import Table

KERNELS = ("multiquadric", "matern", "wendland", "inverse_multiquadric")
# By shape parameter: the printed root mean square errors, then the largest errors.
PRINTED = {
    2: {
        0.01: (0.6205, 0.2413, 0.2413, 0.2276, 1.9245, 0.6889, 0.6889, 0.5947),
        1.0: (0.4416, 0.2414, 0.2414, 0.2414, 0.8284, 0.6889, 0.6889, 0.6889),
    },
    4: {
        0.01: (0.6207, 0.2303, 0.2303, 0.2199, 1.9245, 0.6166, 0.6166, 0.543),
        1.0: (0.4358, 0.2303, 0.2303, 0.2303, 0.8284, 0.6166, 0.6166, 0.6166),
    },
    6: {
        0.06: (0.0075, 0.0025, 0.0025, 0.0262, 0.0334, 0.0239, 0.0239, 0.0735),
        0.09: (0.0071, 0.0025, 0.0025, 0.0253, 0.0333, 0.0239, 0.0239, 0.0627),
    },
    8: {
        0.02: (0.0899, 0.0796, 0.0796, 0.0796, 0.2469, 0.4093, 0.4093, 0.4093),
        1.0: (0.118, 0.0796, 0.0796, 0.0796, 0.4186, 0.4093, 0.4093, 0.4093),
    },
}
Errors = Callable[[str, float | None], np.ndarray]


def option_errors(option: rbffd.Option, nodes: int) -> Errors:
    model, lowest = rbffd.BlackScholes(rate=0.05, volatility=0.2), option.barrier.lower if option.barrier else 0
    spots = np.linspace(lowest, 30, nodes)[1:]
    true = rbffd.price(model, option, spot=spots, tol=1e-5).value

    def errors(kernel: str, shape: float | None) -> np.ndarray:
        method = recipes.belova(kernel, shape, nodes, width=30 - lowest)
        return rbffd.price(model, option, spot=spots, method=method).value - true

    return errors


def asian_errors() -> Errors:
    """Their reduction, as a plain `Problem`: the price is the spot times H(R), where R = ∫ spot dt / spot."""
    operator = (lambda x: 0.08 * x[:, 0] ** 2) * D(2) + (lambda x: 1 - 0.1 * x[:, 0]) * D(1)
    problem = rbffd.Problem(
        nodegen.Interval(0, 1),
        operator,
        boundary={"xmax": rbffd.Dirichlet(0)},
        initial=lambda x: np.maximum(1 - x[:, 0] / 0.5, 0),
        duration=0.5,
    )
    fine = rbffd.solve(problem, Method(space="axis", nodes=4001, degree=4))
    assert abs(fine([0.0])[0] - CASES["belova-average-strike"].value[0]) < 1e-6

    def errors(kernel: str, shape: float | None) -> np.ndarray:
        method = replace(recipes.belova(kernel, shape, 101, width=1), coordinates="auto", bounds=None, steps=1000)
        solution = rbffd.solve(problem, method)
        return solution.values - fine(solution.points)

    return errors


def main(output: Output) -> None:
    call = rbffd.Option("call", strike=10, maturity=0.5)
    tables = {
        2: option_errors(call, 121),
        4: option_errors(replace(call, barrier=rbffd.Barrier("out", lower=9)), 121),
        6: asian_errors(),
        8: option_errors(replace(call, payoff="put", exercise="american"), 101),
    }
    for number, errors in tables.items():
        rows = []
        for shape, printed in {**PRINTED[number], None: [np.nan] * 8}.items():
            for k, kernel in output.some(enumerate(KERNELS)):
                row = {
                    "shape": str(shape or "spacing"),
                    "kernel": kernel,
                    "printed_rmse": printed[k],
                    "printed_max": printed[4 + k],
                }
                try:
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always")
                        found = errors(kernel, shape)
                    rows.append(
                        {**row, "rmse": np.sqrt(np.mean(found**2)), "max": np.abs(found).max(), "warned": bool(caught)}
                    )
                except rbffd.SolveError:
                    rows.append({**row, "rmse": np.nan, "max": np.nan})
        output.publish(f"belova-table-{number}", Table(rows))

    job, true, _ = CASES["milovanovic-basket-american"]
    rows = []
    for obstacle in ("linear_penalty", "penalty"):
        for nodes, steps in output.some(((100, 20), (400, 100), (800, 200))):
            method = Method(
                space="global",
                kernel="multiquadric",
                nodes=nodes,
                stepper="theta",
                rannacher=2,
                steps=steps,
                obstacle=obstacle,
            )
            error = np.abs(rbffd.price_job({**job, "method": method}).value - true).max()
            rows.append({"obstacle": obstacle, "nodes": nodes, "steps": steps, "error": error})
    output.publish("belova-basket", Table(rows))
