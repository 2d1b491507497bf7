"""rbffd price and rbffd book."""

import argparse
import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from rbffd._support.table import Table, rows_of
from rbffd.files.job_file import read_job
from rbffd.finance.job import Job, as_job
from rbffd.finance.results.result import Result
from rbffd.method import chosen_fields

_ARRAYS = ("value", "error", "delta", "gamma", "theta", "vega", "rho")


def price(arguments: argparse.Namespace) -> int:
    job = as_job(read_job(arguments.job))
    result = job.price()
    print(_as_json(result) if arguments.json else _as_text(job, result))
    return 0 if result.converged or job.method.nodes else 1


def book(arguments: argparse.Namespace) -> int:
    from rbffd.cli.workers import chosen_executor
    from rbffd.files.book import price_rows

    with chosen_executor(arguments) as executor:
        _, outcomes = price_rows(arguments.book, arguments.output, executor, arguments.encoding)
    statuses = {row + 1: outcomes[row][-1] for row in sorted(outcomes)}
    failed = [row for row, status in statuses.items() if not status.startswith("ok")]
    for row in [*failed, *(row for row, status in statuses.items() if "; warning" in status)][:10]:
        print(f"rbffd: row {row}: {statuses[row].removeprefix('ok; ')}", file=sys.stderr)
    print(f"{len(statuses) - len(failed)} of {len(statuses)} rows priced, in {arguments.output}")
    return 1 if failed else 0


def _as_json(result: Result) -> str:
    def finite(value: Any) -> Any:
        return [finite(each) for each in value] if isinstance(value, list) else value if math.isfinite(value) else None

    def lists(arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {name: None if array is None else finite(array.tolist()) for name, array in arrays.items()}

    arrays = lists({name: getattr(result, name) for name in (*_ARRAYS, "cross_gamma")})
    rest = {
        "sensitivities": lists(result.sensitivities),
        "errors": lists(result.errors),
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
    for name, array in ({name: getattr(result, name) for name in _ARRAYS[2:]} | result.sensitivities).items():
        if array is not None:
            by_asset = {f"{name}{k + 1}": each for k, each in enumerate(array.T)} if array.ndim > 1 else {name: array}
            columns.update({key: each.tolist() for key, each in by_asset.items()})
    method = result.method
    verdict = f"{'within' if result.converged else 'NOT within'} tol = {result.tol:g}"
    how = f"{method.space} space, {method.nodes:,} nodes, {method.stepper}" if method.nodes else "no solve was needed"
    table = Table(rows_of(columns))
    return f"{table}\n{'one solve, so no error estimate' if job.method.nodes else verdict}; {how}"
