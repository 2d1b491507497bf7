"""Collocation and least squares where the equation hardly damps: rightmost eigenvalues, and errors."""

import warnings
from dataclasses import replace

import numpy as np

import nodegen
import rbffd
from experiments.output import Output
from nodegen.arrays import Array
from rbffd import D, Dirichlet, Method, Problem, study
from rbffd.study import Table

METHODS = {
    "collocation": Method(oversampling=1, hyperviscosity=0),
    "collocation, hyperviscosity": Method(oversampling=1, hyperviscosity=10, degree=5),
    "least squares alone": Method(oversampling=3, hyperviscosity=0),
    "default": Method(),
}


def _mode(x: Array) -> Array:
    return np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])


def _bump(x: Array) -> Array:
    return np.exp(-25 * ((x - [0.4, 0]) ** 2).sum(axis=1))


_SPIN = (lambda x: x[:, 1]) * D(1, 0) - (lambda x: x[:, 0]) * D(0, 1)
_SQUARE, _DISC = nodegen.Box([0, 0], [1, 1]), nodegen.Ball([0, 0], 1)
# Each with its solution at the end.
PROBLEMS = {
    "u_xx + 0.001 u_yy": (
        Problem(_SQUARE, D(2, 0) + 1e-3 * D(0, 2), boundary=Dirichlet(0), initial=_mode, duration=0.2),
        lambda x: np.exp(-0.2002 * np.pi**2) * _mode(x),
    ),
    "two turns of a bump": (Problem(_DISC, _SPIN, boundary=Dirichlet(0), initial=_bump, duration=4 * np.pi), _bump),
}


def main(output: Output) -> None:
    rows = []
    for name, (problem, exact) in list(PROBLEMS.items())[: 1 if output.quick else None]:
        for label, method in METHODS.items():
            sized = replace(method, nodes=200 if output.quick else 1400)
            rightmost = study.eigenvalues(problem, sized)["real"][0]
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", rbffd.AccuracyWarning)
                    solution = rbffd.solve(problem, sized)
                error = np.abs(solution.values - exact(solution.points)).max()
            except rbffd.SolveError:
                error = np.inf
            rows.append({"problem": name, "method": label, "rightmost": rightmost, "error": error})
    output.publish("stability", Table(rows))
