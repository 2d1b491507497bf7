"""rbffd price and rbffd book."""

import argparse
import json
import math
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rbffd._support.table import PathLike, Table, rows_of
from rbffd.errors import InputError, brief
from rbffd.files.job_file import read_holidays, read_job
from rbffd.finance.job import Job, as_job
from rbffd.finance.results.result import Result
from rbffd.method import chosen_fields

_ARRAYS = ("value", "error", "delta", "gamma", "theta", "vega", "rho")
_MOST_NOTED = 10  # rows


def price(arguments: argparse.Namespace) -> int:
    job = as_job(read_job(arguments.job))
    result = job.price()
    print(_as_json(result) if arguments.json else _as_text(job, result))
    return 0 if result.converged or job.method.nodes else 1


def book(arguments: argparse.Namespace) -> int:
    from rbffd.cli.workers import chosen_executor
    from rbffd.files.books.batch import TOTAL
    from rbffd.files.books.pricing import check_output, checked_greeks, opened, price_rows
    from rbffd.files.books.requested import columns_named
    from rbffd.files.books.totals import totals_of_book

    greeks, has_totals = checked_greeks(arguments.greeks), arguments.totals is not None
    given = arguments.encoding, columns_of(arguments), arguments.today, _holidays(arguments)
    read, sizes = opened(arguments.book, *given, has_positions=arguments.positions or has_totals)
    if has_totals:
        groups, beside = columns_named(read, arguments.totals), Path(arguments.output)
        check_output(arguments.book, beside := beside.with_stem(f"{beside.stem}-totals"))
    print(f"rbffd: {read.summary()}", file=sys.stderr)
    with chosen_executor(arguments) as executor:
        outcomes = price_rows(read, arguments.book, arguments.output, executor, greeks, sizes)
    counts = Counter[str]()
    notes: dict[str, list[str]] = {"failed": [], "warned": []}
    for row, (place, (*_, status)) in enumerate(zip(read.places(), outcomes, strict=True), 1):
        kind = "ok" if status.startswith("ok") else "total" if status.startswith(TOTAL) else "failed"
        kind = "warned" if kind == "ok" and "; warning" in status else kind
        counts[kind] += 1
        if kind in notes and counts[kind] <= _MOST_NOTED:
            notes[kind].append(f"rbffd: row {row}: {status.removeprefix('ok; ')} ({place})")
    for message in (notes["failed"] + notes["warned"])[:_MOST_NOTED]:
        print(message, file=sys.stderr)
    if (more := counts["failed"] + counts["warned"] - _MOST_NOTED) > 0:
        print(f"rbffd: and {more} more rows; see their status", file=sys.stderr)
    priced = counts["ok"] + counts["warned"]
    print(f"{priced} of {priced + counts['failed']} rows priced, in {arguments.output}")
    if has_totals:
        _publish(totals_of_book(read, outcomes, greeks, groups), beside)
    return 1 if counts["failed"] else 0


def ladder(arguments: argparse.Namespace) -> int:
    from rbffd.cli.workers import chosen_executor
    from rbffd.files.books.ladder import price_ladder
    from rbffd.files.books.pricing import check_output

    if arguments.output:
        check_output(arguments.book, arguments.output)
    chosen = {name: getattr(arguments, name) for name in ("spots", "volatilities", "by", "encoding", "today")}
    with chosen_executor(arguments) as executor:
        table = price_ladder(
            arguments.book, **chosen, executor=executor, columns=columns_of(arguments), holidays=_holidays(arguments)
        )
    _publish(table, arguments.output)
    return 0 if all(row["status"] == "ok" for row in table) else 1


def _publish(table: Table, output: PathLike | None) -> None:
    from rbffd.files.books.workbook import is_workbook, write_workbook

    print(
        Table(
            {name: f"{each:z,.4f}" if isinstance(each, float) else each for name, each in row.items()} for row in table
        )
    )
    if output and is_workbook(output):
        write_workbook(
            output, table.columns, ([None if each != each else each for each in row.values()] for row in table)
        )
    elif output:
        table.to_csv(output)
    if output:
        print(f"written to {output}")


def _holidays(arguments: argparse.Namespace) -> list[str] | None:
    return None if arguments.holidays is None else read_holidays(arguments.holidays)


def columns_of(arguments: argparse.Namespace) -> dict[str, str]:
    return dict(map(_header_and_key, arguments.column))


def _header_and_key(given: str) -> tuple[str, str]:
    header, sign, key = given.rpartition("=")
    if not sign:
        raise InputError(f"--column is {brief(given)}; write HEADER=KEY, or HEADER= to pass it through")
    return header, key


def _as_json(result: Result) -> str:
    def finite(value: Any) -> Any:
        return [finite(each) for each in value] if isinstance(value, list) else value if math.isfinite(value) else None

    def lists(arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {name: None if array is None else finite(array.tolist()) for name, array in arrays.items()}

    arrays = lists({name: getattr(result, name) for name in (*_ARRAYS, "cross_gamma")})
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
    for name, array in ({name: getattr(result, name) for name in _ARRAYS[2:]} | result.sensitivities).items():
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
            lines.append(
                f"\nby {name}, at {', '.join(f'{x:g}' for x in state)}; errors up to {errors.max(initial=0):.1e}"
            )
            lines += [" ".join(f"{each:z9.4f}" for each in row) for row in np.atleast_2d(own)]
    return "\n".join(lines)
