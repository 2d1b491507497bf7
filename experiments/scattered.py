"""`price` on scattered nodes: a sweep of Heston and basket contracts, and a race on QuantLib's usual grids."""

import time
import warnings
from typing import Any

import numpy as np

import rbffd
from experiments.contests import CONTESTS
from experiments.honesty import summary
from experiments.output import Output
from experiments.quantlib import race
from experiments.sweep import draw
from rbffd.finance.job import as_job
from rbffd.study import Table

KINDS = ("heston", "basket", "heston", "spread", "heston")
_AMERICAN_EVERY = 3


def trial(seed: int, number: int) -> dict[str, Any]:
    """At the default `tol`. For an American, axis stencils at a third of it give the true value."""
    kind = KINDS[number % len(KINDS)]
    job, true = draw(kind, np.random.default_rng([seed, number]))
    job["tol"] = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        if number % _AMERICAN_EVERY == _AMERICAN_EVERY - 1:
            kind, job["contract"]["exercise"] = f"American {kind}", "american"
            true = rbffd.price_job({**job, "tol": as_job(job).tolerance / 3}).value[0]
        start = time.perf_counter()
        try:
            result = rbffd.price_job({**job, "method": {"space": "scattered"}})
            converged, error, estimate = result.converged, abs(result.value[0] - true), result.error[0]
        except rbffd.SolveError:
            converged, error, estimate = False, np.inf, np.nan
    tol = as_job(job).tolerance
    over_tol = {"error_over_tol": error / tol, "estimate_over_tol": estimate / tol}
    return {"number": number, "kind": kind, "converged": converged, **over_tol, "seconds": time.perf_counter() - start}


def main(output: Output) -> None:
    contests = [(name, each) for name, each in CONTESTS.items() if name != "American put"]
    rows = []
    for name, contest in contests[1:2] if output.quick else contests:
        rows += race(name, contest, contest.case.job["tol"], contest.usual_grid, 1 if output.quick else 5)
    output.publish("scattered-ratios", Table(rows))
    output.publish("scattered-sweep", summary([trial(2027, number) for number in range(2 if output.quick else 100)]))


if __name__ == "__main__":
    main(Output.from_arguments())
