"""A batch of a book's rows: what one worker checks and prices in one go."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd._support.collector import paused_collector
from rbffd.errors import InputError, collected_warnings
from rbffd.files.books.columns import RESULTS
from rbffd.files.books.row import cell_value, job_of
from rbffd.files.levels import LEVELS
from rbffd.files.text import word
from rbffd.finance.batch import reason_for
from rbffd.finance.contracts.claim import scales_with_strike
from rbffd.finance.contracts.option import Option
from rbffd.finance.job import Job, as_job
from rbffd.finance.models.base import asset_count
from rbffd.finance.models.states import LEAST_POSITIVE, MOST_POSITIVE
from rbffd.finance.pricing import request_for
from rbffd.finance.request import Request
from rbffd.finance.results.result import Result, shortfall
from rbffd.finance.sharing import shared_answers
from rbffd.finance.support import check_supported

Outcome = list[Any]  # value, error, delta, gamma, theta, any other Greeks, status
Cells = dict[str, str]

TOTAL = "skipped: a total"
SURPLUS = "the row has more cells than the header; a decimal comma needs quotes or semicolons"

_OWN = ("spot", "strike", "variance", "tol")  # what may differ among rows that share a solve
_MAY_HOLD_LEVELS = (*LEVELS, "barrier", "barrier_level", "rebate", "payoff")
_QUICK_MODELS = ("black_scholes", "cev", "local_volatility")
# Solves in a batch: enough to fill the lanes and to hide the cost of sending it, and few to lose if it is interrupted.
_QUICK_SOLVES = 250


def failure(reason: object, greeks: tuple[str, ...]) -> Outcome:
    return [None] * (len(RESULTS) - 1 + len(greeks)) + [" ".join(str(reason).split())]


@dataclass
class Batch:
    """rows: their numbers. families: their cells in the same order, in lists of rows that may share a solve."""

    rows: list[int]
    families: list[list[Cells]]
    mark: str
    greeks: tuple[str, ...]

    def requests(self) -> list[tuple[Request | Exception, str]]:
        """For each row its request, or what is wrong with it; and what it was warned of."""
        with collected_warnings() as caught:
            return [each for family in self.families for each in self._requests_of(family, caught)]

    @paused_collector()
    def outcomes(self) -> list[Outcome]:
        requests = self.requests()
        results = iter(shared_answers([each for each, _ in requests if isinstance(each, Request)]))
        return [
            self._outcome(each, next(results) if isinstance(each, Request) else each, remark)
            for each, remark in requests
        ]

    def _requests_of(self, family: list[Cells], caught: list[str]) -> Iterator[tuple[Request | Exception, str]]:
        """The first row of each strike, or of all where the model scales, is checked in full; and the rest briefly."""
        first: Job | None = None
        checked: dict[object, tuple[Job, str]] = {}
        for cells in family:
            try:
                has_percent = len(family) > 1 and any("%" in cells.get(key, "") for key in _MAY_HOLD_LEVELS)
                known = None if has_percent else checked.get(cells.get("strike")) or checked.get("any strike")
                caught.clear()
                if known and (request := self._like(known[0], cells)):
                    yield request, known[1] + _remark(caught)
                    continue
                job = as_job(job_of(cells, self.mark))
                check_supported(job.model, job.contract, job.method)
                if len(job.states) > 1:
                    raise InputError(f"spot gives {len(job.states)} points, but one row is one contract")
                remark, first = _remark(caught), first or job
                if len(family) > 1 and isinstance(job.contract, Option):
                    job.model, job.method = first.model, first.method  # which are equal, and so shared
                    scales = (job.contract.strike or 0) > 0 and scales_with_strike(job.model, job.contract)
                    if not has_percent:
                        checked["any strike" if scales else cells.get("strike")] = job, remark
                tol = None if job.tol is None else checks.number("tol", job.tol, 0, above=True)
                yield request_for(job.model, job.contract, job.states, tol, job.method, self.greeks), _remark(caught)
            except Exception as problem:  # one row's failure must not end the book
                yield problem, ""

    def _like(self, job: Job, cells: Cells) -> Request | None:
        """The request of a row that is like the job's and plainly valid."""
        own = {key: cell_value(key, cells[key], self.mark) for key in _OWN if key in cells}
        if (
            ("variance" in own) != ("variance" in job.at)
            or "spot" not in own
            or ("strike" in own) != (job.contract.strike is not None)
        ):
            return None
        assets = asset_count(job.model)
        spots = own["spot"] if isinstance(own["spot"], list) else [own["spot"]]
        state = spots + ([own["variance"]] if "variance" in own else job.states[0, assets:].tolist())
        numbers = [*state, *(own[key] for key in ("strike", "tol") if key in own)]
        if len(spots) != assets or not all(type(x) is float and LEAST_POSITIVE < x < MOST_POSITIVE for x in numbers):
            return None
        option = (
            job.contract
            if own.get("strike") == job.contract.strike
            else checks.amended(job.contract, strike=own["strike"])
        )
        return request_for(job.model, option, np.array([state]), own.get("tol"), job.method, self.greeks)

    def _outcome(self, request: Any, result: Result | Exception, remark: str) -> Outcome:
        if isinstance(result, Exception):
            return failure(reason_for(result), self.greeks)
        status = "ok" if result.converged else f"not converged: {shortfall(result)}".removesuffix(": ")
        if request.method.nodes:
            status = "ok; nodes is given, so there is no error estimate"
        return [*(getattr(result, name).tolist()[0] for name in (*RESULTS[:-1], *self.greeks)), status + remark]


def _remark(warnings: list[str]) -> str:
    return "".join(f"; warning: {each}" for each in dict.fromkeys(warnings))


def batches(rows: Iterable[tuple[int, Cells]], mark: str, greeks: tuple[str, ...]) -> Iterator[Batch]:
    """Rows that may share a solve stay together."""
    families: dict[object, list[tuple[int, Cells]]] = {}
    for row, cells in rows:
        families.setdefault(tuple([each for each in cells.items() if each[0] not in _OWN]), []).append((row, cells))
    batch = Batch([], [], mark, greeks)
    for family in families.values():
        batch.rows += [row for row, _ in family]
        batch.families.append([cells for _, cells in family])
        if len(batch.rows) >= _QUICK_SOLVES or _is_slow(family[0][1]):
            yield batch
            batch = replace(batch, rows=[], families=[])
    if batch.rows:
        yield batch


def _is_slow(cells: Cells) -> bool:
    """Whether one solve takes long enough for a batch of its own."""
    model = cells.get("model", "")
    return model not in _QUICK_MODELS and word(model) not in _QUICK_MODELS
