"""Batches of a book's rows, each of which one worker checks and prices in one go."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd._support.collector import paused_collector
from rbffd.errors import InputError, collected_warnings
from rbffd.files.books.book import Cells
from rbffd.files.books.columns import RESULTS
from rbffd.files.books.row import cell_value, job_of
from rbffd.files.books.spool import windows_of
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

_VARYING_KEYS = ("spot", "strike", "variance", "tol")  # a family of rows differs only in these, and may share a solve
_LEVEL_KEYS = (*LEVELS, "barrier", "barrier_level", "rebate", "payoff")
_QUICK_MODELS = ("black_scholes", "cev", "local_volatility")  # a family of any other model gets a batch of its own
# Rows in a batch: enough to fill the lanes and to hide the cost of sending it, and few to lose if it is interrupted.
_BATCH_ROWS = 250


def failure(reason: object, greeks: tuple[str, ...]) -> Outcome:
    return [None] * (len(RESULTS) - 1 + len(greeks)) + [" ".join(str(reason).split())]


@dataclass
class Batch:
    """Some rows of a book: their numbers, and in the same order their cells, grouped in families."""

    rows: list[int]
    families: list[list[Cells]]
    mark: str
    greeks: tuple[str, ...]

    def requests(self) -> list[tuple[Request | Exception, str]]:
        """Return for each row its request or its error, and its warnings as a remark for its status."""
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
        """Yield the request of each row of a family, with its remark.

        For speed, only the first row of each strike is checked in full, or the first of all if the price scales.
        """
        first: Job | None = None
        checked: dict[object, tuple[Job, str]] = {}
        for cells in family:
            try:
                has_percent = len(family) > 1 and any("%" in cells.get(key, "") for key in _LEVEL_KEYS)
                known = None if has_percent else checked.get(cells.get("strike")) or checked.get("any strike")
                caught.clear()
                if known and (request := self._amended_request(known[0], cells)):
                    yield request, known[1] + _remark(caught)
                    continue
                job = as_job(job_of(cells, self.mark))
                check_supported(job.model, job.contract, job.method)
                if len(job.states) > 1:
                    raise InputError(f"spot gives {len(job.states)} points, but one row is one contract")
                remark, first = _remark(caught), first or job
                if len(family) > 1 and isinstance(job.contract, Option):
                    job.model, job.method = first.model, first.method  # only identical objects share a solve
                    scales = (job.contract.strike or 0) > 0 and scales_with_strike(job.model, job.contract)
                    if not has_percent:
                        checked["any strike" if scales else cells.get("strike")] = job, remark
                tol = None if job.tol is None else checks.number("tol", job.tol, 0, above=True)
                yield request_for(job.model, job.contract, job.states, tol, job.method, self.greeks), _remark(caught)
            except Exception as problem:  # one row's failure must not end the book
                yield problem, ""

    def _amended_request(self, job: Job, cells: Cells) -> Request | None:
        """Return a row's request by amending a checked job of its family; or None if it needs the full check."""
        own = {key: cell_value(key, cells[key], self.mark) for key in _VARYING_KEYS if key in cells}
        option = job.contract
        has_same_keys = ("variance" in own, "strike" in own) == ("variance" in job.at, option.strike is not None)
        if "spot" not in own or not has_same_keys:
            return None
        assets = asset_count(job.model)
        spots = own["spot"] if isinstance(own["spot"], list) else [own["spot"]]
        state = spots + ([own["variance"]] if "variance" in own else job.states[0, assets:].tolist())
        numbers = [*state, *(own[key] for key in ("strike", "tol") if key in own)]
        if len(spots) != assets or not all(type(x) is float and LEAST_POSITIVE < x < MOST_POSITIVE for x in numbers):
            return None
        if own.get("strike") != option.strike:
            option = checks.amended(option, strike=own["strike"])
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
    """Split numbered rows into batches. Within a window, the rows of a family stay together."""
    for window in windows_of(rows):
        families: dict[object, list[tuple[int, Cells]]] = {}
        for row, cells in window:
            shared = tuple([each for each in cells.items() if each[0] not in _VARYING_KEYS])
            families.setdefault(shared, []).append((row, cells))
        batch = Batch([], [], mark, greeks)
        for family in families.values():
            batch.rows += [row for row, _ in family]
            batch.families.append([cells for _, cells in family])
            if len(batch.rows) >= _BATCH_ROWS or word(family[0][1].get("model", "")) not in _QUICK_MODELS:
                yield batch
                batch = Batch([], [], mark, greeks)
        if batch.rows:
            yield batch
