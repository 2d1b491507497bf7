"""Risk ladders: the value of a book's positions under shifts of its spots and volatilities."""

import datetime
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbffd._support import checks
from rbffd._support.parallel import completed, progress
from rbffd._support.table import PathLike, Table
from rbffd.errors import InputError, warn
from rbffd.files.books.batch import Batch, batches
from rbffd.files.books.book import SURPLUS, Cells
from rbffd.files.books.columns import POSITION
from rbffd.files.books.positions import position_size
from rbffd.files.books.pricing import open_book
from rbffd.files.books.totals import Total, warn_of_failures
from rbffd.finance.batch import reason_for
from rbffd.finance.request import Request
from rbffd.finance.results.result import Result
from rbffd.finance.scenarios import scenario_answers

_NAMES = [POSITION + name for name in ("value", "change", "error", "delta", "gamma")]
_MOST_SHIFTS = 1000
_SUSPECT_SHIFT = 1.0  # a larger shift was probably meant in percent

# For each volatility and each spot, a row's value, error, delta and gamma; and for each volatility, its status.
Ladder = tuple[list[list[Any]], list[str]]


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
    sums: dict[tuple[str, ...], list[Total]] = {}
    pending: dict[int, tuple[list[Total], float]] = {}
    faults: dict[int, str] = {}

    def unpriced() -> Iterator[tuple[int, Cells]]:
        for row, line in enumerate(read, 1):
            if read.is_total(line):
                continue
            if (group := tuple(line.cells[column] for column in groups.values())) not in sums:
                sums[group] = [Total(_NAMES) for _ in scenarios]
            try:
                if read.surplus(line):
                    raise InputError(SURPLUS)
                pending[row] = sums[group], position_size(read, line)
            except InputError as problem:
                faults[row] = str(problem)
                for each in sums[group]:
                    each.add(row, [None], "")
            else:
                yield row, read.cells(line)

    # Today's value comes first, since each change is from it.
    solved_spots, solved_volatilities = (list(dict.fromkeys([0.0, *each])) for each in (spot_shifts, volatility_shifts))
    places = [(solved_volatilities.index(volatility), solved_spots.index(spot)) for volatility, spot in scenarios]
    tasks = batches(unpriced(), read.mark, ())
    with progress(len(read), "row") as advance:
        for batch, ladders in completed(partial(_ladders, solved_spots, solved_volatilities), tasks, executor):
            for row, (numbers, statuses) in zip(batch.rows, ladders, strict=True):
                own_sums, size = pending.pop(row)
                for total, (i, j) in zip(own_sums, places, strict=True):
                    if numbers[i] and numbers[0]:
                        total.add(row, _position(numbers[i][j], numbers[0][0][0], size), statuses[i])
                    else:
                        total.add(row, [None], faults.setdefault(row, statuses[i if numbers[0] else 0]))
                if remark := statuses[0].partition("; warning: ")[2]:
                    warn(f"row {row}: {remark}")
            advance(len(batch.rows))
    cause = f"; in row {min(faults)}, {faults[min(faults)]}" if faults else ""
    warn_of_failures(itertools.chain(*sums.values()), cause)
    return Table(
        dict(zip(groups, group, strict=True)) | {"volatility_shift": volatility, "spot_shift": spot} | total.as_row()
        for group, own_sums in sums.items()
        for (volatility, spot), total in zip(scenarios, own_sums, strict=True)
    )


def _shifts(name: str, given: ArrayLike) -> list[float]:
    shifts = np.atleast_1d(checks.numbers(name, given))
    checks.number(f"the number of {name}", len(shifts), most=_MOST_SHIFTS)
    if shifts.min() <= -1:
        raise InputError(f"{name} has the shift {shifts.min():g}; a fall of 10% is written -0.1")
    if shifts.max() > _SUSPECT_SHIFT:
        warn(f"{name} has the shift {shifts.max():g}, which means {shifts.max():+.0%}", stacklevel=3)
    return list(dict.fromkeys(shifts.tolist()))


def _ladders(spots: list[float], volatilities: list[float], batch: Batch) -> list[Ladder]:
    requests = batch.requests()
    good = [each for each, _ in requests if isinstance(each, Request)]
    answered = zip(*(scenario_answers(good, np.array(spots), shift) for shift in volatilities), strict=True)
    found = []
    for request, remark in requests:
        results = next(answered) if isinstance(request, Request) else [request] * len(volatilities)
        found.append(([_numbers(each) for each in results], [_status(each) + remark for each in results]))
    return found


def _numbers(result: Result | Exception) -> list[Any]:
    if isinstance(result, Exception):
        return []
    return list(zip(*(each.tolist() for each in (result.value, result.error, result.delta, result.gamma)), strict=True))


def _status(result: Result | Exception) -> str:
    return reason_for(result) if isinstance(result, Exception) else "ok" if result.converged else "not converged"


def _position(numbers: Sequence[Any], value_today: float, size: float) -> list[Any]:
    value, error, delta, gamma = numbers
    greeks = [each if isinstance(each, list) else size * each for each in (delta, gamma)]
    return [size * value, size * (value - value_today), abs(size) * error, *greeks]
