"""Risk ladders: the value of a book's positions under shifts of its spots and volatilities."""

import datetime
import itertools
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.table import PathLike, Table
from rbffd.errors import InputError, warn
from rbffd.files.books.batch import Batch
from rbffd.files.books.book import TOTAL
from rbffd.files.books.columns import POSITION
from rbffd.files.books.positions import position_size
from rbffd.files.books.pricing import map_rows, open_book
from rbffd.files.books.totals import Total, warn_of_failures
from rbffd.finance.batch import reason_for
from rbffd.finance.request import Request
from rbffd.finance.results.result import Result
from rbffd.finance.scenarios import scenario_answers

_NAMES = [POSITION + name for name in ("value", "change", "error", "delta", "gamma")]
_MOST_SHIFTS = 1000
_SUSPECT_SHIFT = 1.0  # a larger shift was probably meant in percent

# A row under one shift of the volatility: an array over the spots for each of `_NAMES`, or None; and its status.
Rung = tuple[list[Array] | None, str]


def price_ladder(
    book: PathLike | Iterable[Mapping[str, Any]],
    *,
    spots: ArrayLike = 0.0,
    volatilities: ArrayLike = 0.0,
    by: str | Sequence[str] = (),
    executor: Executor | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    today: datetime.date | str | None = None,
    holidays: Sequence[datetime.date | str] | None = None,
) -> Table:
    """Return the totals of a book's positions, with a row for each pair of shifts. All spots of a row share a solve.

    spots: relative shifts of every spot, such as [-0.1, 0, 0.1].
    volatilities: absolute shifts of every volatility, as vega moves it, such as [-0.02, 0, 0.02].
    by: columns, for each value of which there is a ladder of its own.

    The other arguments are those of `price_book`. The table is like that of `totals`, and also has `position_change`,
    the difference from the value without shifts.
    """
    spot_shifts, volatility_shifts = _shifts("spots", spots), _shifts("volatilities", volatilities)
    read = open_book(book, encoding, columns, today, holidays, positions=True)
    groups = read.group_columns(by)
    print(f"rbffd: {read.summary()}", file=sys.stderr)
    scenarios = list(itertools.product(volatility_shifts, spot_shifts))
    sums: dict[tuple[str, ...], list[Total]] = defaultdict(lambda: [Total(_NAMES) for _ in scenarios])
    first_fault = ""
    solve = partial(_ladders, spot_shifts, volatility_shifts)
    for row, (line, ladder) in enumerate(zip(read, map_rows(solve, read, (), executor), strict=True), 1):
        if ladder == TOTAL:
            continue
        try:
            if isinstance(ladder, str):
                raise InputError(ladder)
            size, (rungs, remark) = position_size(read, line), ladder
        except InputError as problem:
            size, rungs, remark = 0.0, [(None, str(problem))] * len(volatility_shifts), ""
        if remark:
            warn(f"row {row}: {remark.removeprefix('; warning: ')}")
        own = iter(sums[tuple(line.cells[column] for column in groups.values())])
        for arrays, status in rungs:
            for numbers in _positions(arrays, size) if arrays else [[None]] * len(spot_shifts):
                next(own).add(row, numbers, status)
            if not (arrays or first_fault):
                first_fault = f"; in row {row}, {status}"
    warn_of_failures(itertools.chain(*sums.values()), first_fault)
    return Table(
        dict(zip(groups, group, strict=True)) | {"volatility_shift": volatility, "spot_shift": spot} | total.as_row()
        for group, totals in sums.items()
        for (volatility, spot), total in zip(scenarios, totals, strict=True)
    )


def _shifts(name: str, given: ArrayLike) -> list[float]:
    shifts = np.atleast_1d(checks.numbers(name, given))
    checks.number(f"the number of {name}", len(shifts), most=_MOST_SHIFTS)
    if shifts.min() <= -1:
        raise InputError(f"{name} has the shift {shifts.min():g}; a fall of 10% is written -0.1")
    if shifts.max() > _SUSPECT_SHIFT:
        warn(f"{name} has the shift {shifts.max():g}, which means {shifts.max():+.0%}", stacklevel=3)
    return list(dict.fromkeys(shifts.tolist()))


def _ladders(spots: list[float], volatilities: list[float], batch: Batch) -> list[tuple[list[Rung], str]]:
    """Return for each row a rung for each volatility, and the remark with its warnings."""
    requests = batch.requests()
    valid = [each for each, _ in requests if isinstance(each, Request)]
    solved_spots = list(dict.fromkeys([0.0, *spots]))  # each change is from the value without shifts
    points = [solved_spots.index(spot) for spot in spots]
    answers = {shift: iter(scenario_answers(valid, np.array(solved_spots), shift)) for shift in {0.0, *volatilities}}
    ladders = []
    for request, remark in requests:
        results = {shift: next(each) if isinstance(request, Request) else request for shift, each in answers.items()}
        ladders.append(([_rung(results[shift], results[0.0], points) for shift in volatilities], remark))
    return ladders


def _rung(result: Result | Exception, unshifted: Result | Exception, points: list[int]) -> Rung:
    if isinstance(unshifted, Exception):
        return None, reason_for(unshifted)
    if isinstance(result, Exception):
        return None, reason_for(result)
    arrays = result.value, result.value - unshifted.value[0], result.error, result.delta, result.gamma
    return [each[points] for each in arrays], "ok" if result.converged else "not converged"


def _positions(arrays: list[Array], size: float) -> Iterator[Sequence[Any]]:
    """Yield the numbers of a position at each spot."""
    value, change, error, delta, gamma = arrays
    scaled = size * value, size * change, abs(size) * error, size * delta, size * gamma
    return zip(*(each.tolist() for each in scaled), strict=True)
