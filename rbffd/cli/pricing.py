"""The command `price`."""

import argparse
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbffd._support.table import Table, rows_of
from rbffd.files.job_file import read_job
from rbffd.finance.job import Job, as_job
from rbffd.finance.results.result import Result
from rbffd.method import chosen_fields

_GREEKS = ("delta", "gamma", "theta", "vega", "rho")


def price(arguments: argparse.Namespace) -> int:
    job = as_job(read_job(arguments.job))
    result = job.price()
    print(_as_json(result) if arguments.json else _as_text(job, result))
    return 0 if result.converged or job.method.nodes else 1


def _as_json(result: Result) -> str:
    def finite(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(finite, value))
        return value if math.isfinite(value) else None  # JSON has no NaN

    def lists(arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {name: None if array is None else finite(array.tolist()) for name, array in arrays.items()}

    arrays = lists({name: getattr(result, name) for name in ("value", "error", *_GREEKS, "cross_gamma")})
    rest = {
        "sensitivities": lists(result.sensitivities),
        "errors": lists(result.errors),
        **({"buckets": lists(result.buckets), "bucket_errors": lists(result.bucket_errors)} if result.buckets else {}),
        "converged": result.converged,
        "tol": result.tol,
        "method": chosen_fields(result.method),
        "seconds": result.seconds,
    }
    return json.dumps({**arrays, **rest}, indent=1)


def _as_text(job: Job, result: Result) -> str:
    names = [factor.name for factor in job.model.factors]
    names = [f"spot{k + 1}" if name == "spot" and names.count(name) > 1 else name for k, name in enumerate(names)]
    columns: dict[str, list[Any]] = {
        name: [f"{x:.10g}" for x in column] for name, column in zip(names, job.states.T, strict=True)
    }
    decimals = min(max(1 - math.floor(math.log10(result.tol)), 2), 14)
    columns.update(value=[f"{each:.{decimals}f}" for each in result.value], error=[f"{e:.1e}" for e in result.error])
    for name, array in ({name: getattr(result, name) for name in _GREEKS} | result.sensitivities).items():
        if array is not None:
            by_asset = {f"{name}{k + 1}": each for k, each in enumerate(array.T)} if array.ndim > 1 else {name: array}
            columns.update({key: each.tolist() for key, each in by_asset.items()})
    method = result.method
    verdict = f"{'within' if result.converged else 'NOT within'} tol = {result.tol:g}"
    stepper = f"{method.steps} steps" if method.stepper == "auto" else method.stepper
    how = f"{method.space} space, {method.nodes:,} nodes, {stepper}" if method.nodes else "no solve was needed"
    table = Table(rows_of(columns))
    lines = [str(table), f"{'one solve, so no error estimate' if job.method.nodes else verdict}; {how}"]
    for name, buckets in result.buckets.items():
        for state, own, errors in zip(job.states, buckets, result.bucket_errors[name], strict=True):
            point = ", ".join(f"{x:g}" for x in state)
            lines.append(f"\nby {name}, at {point}; errors up to {errors.max(initial=0):.1e}")
            lines += [" ".join(f"{each:z9.4f}" for each in row) for row in np.atleast_2d(own)]
    return "\n".join(lines)
