"""The measurements behind the defaults: which treatment of early exercise, and hyperviscosity."""

from dataclasses import replace

import numpy as np

import rbffd
from experiments.output import Output
from experiments.truth.cases import CASES
from rbffd import Method, study
from rbffd.study import Table


def early_exercise(output: Output) -> None:
    pairs = (("bdf2", "projection"), ("bdf2", "splitting"), ("bdf2", "policy"), ("bdf4", "policy"))
    methods = [Method(nodes=800, stepper=stepper, obstacle=obstacle) for stepper, obstacle in pairs]
    job, true, _ = CASES["benchop-1b"]
    table = study.convergence(
        job, over="steps", sizes=output.some((12, 25, 50, 100)), methods=methods, exact=true, executor=output.serial
    )
    output.publish(
        "choices-exercise",
        Table({name: row[name] for name in ("method", "steps", "error", "seconds")} for row in table),
    )


def hyperviscosity(output: Output) -> None:
    """The rightmost eigenvalue with the Feller condition violated. Without interest, a stable one is at most 0."""
    methods = {
        "r⁵, degree 4": Method(space="scattered", degree=4),
        "default: least squares": Method(space="scattered"),
    }
    rows = []
    for name in output.some(("benchop-slv-heston", "heston-feller-ten-years")):
        for label, method in methods.items():
            for nodes in (400,) if output.quick else (1400, 4000):
                job, true, _ = CASES[name]
                rightmost = study.eigenvalues(job, replace(method, nodes=nodes))["real"][0]
                try:
                    error = np.abs(rbffd.price_job({**job, "method": replace(method, nodes=nodes)}).value - true).max()
                except rbffd.SolveError:
                    error = np.nan
                rows.append({"case": name, "method": label, "nodes": nodes, "rightmost": rightmost, "error": error})
    output.publish("choices-hyperviscosity", Table(rows))


def main(output: Output) -> None:
    early_exercise(output)
    hyperviscosity(output)
