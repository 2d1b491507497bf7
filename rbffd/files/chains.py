"""Rows of a book that share one solve: those that differ only in their state, or in strike where the model scales."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, SolveError
from rbffd.files.book_columns import RESULTS
from rbffd.files.book_file import Book
from rbffd.files.book_row import cell_value, job_of
from rbffd.files.levels import LEVELS
from rbffd.finance.answers import answer
from rbffd.finance.contracts.claim import payoff_of, scales_with_strike
from rbffd.finance.job import Job, as_job
from rbffd.finance.models.base import asset_count
from rbffd.finance.models.states import LEAST_POSITIVE, MOST_POSITIVE
from rbffd.finance.pricing import default_tolerance
from rbffd.finance.request import Request
from rbffd.finance.results.result import shortfall
from rbffd.finance.support import check_supported

Outcome = list[Any]  # value, error, delta, gamma, theta, any other Greeks, status
_OWN = ("spot", "strike", "variance", "tol")  # what may differ within a chain
_MAY_HOLD_LEVELS = (*LEVELS, "barrier", "barrier_level", "rebate", "payoff")
_LONGEST = 1000
TOTAL = "skipped: a total"


def failure(reason: object, greeks: tuple[str, ...]) -> Outcome:
    return [None] * (len(RESULTS) - 1 + len(greeks)) + [" ".join(str(reason).split())]


def _is_ok(outcome: Outcome) -> bool:
    return outcome[-1].startswith("ok")


@dataclass
class Chain:
    """Rows at `states` (k, factors). Their strikes are `scales` (k,) times the job's; its own points are unused."""

    rows: list[int]
    job: Job
    states: np.ndarray
    scales: np.ndarray
    tolerances: np.ndarray
    remarks: list[str]
    greeks: tuple[str, ...]

    def outcomes(self) -> list[Outcome]:
        """Price all rows at once. Those that this does not serve may have been harmed by others.

        So the likeliest of them is tried alone. If that serves it, the rest are tried in halves, as they are after an
        exception. If not, the fault is not in the sharing, and they keep what they have.
        """
        outcomes = self._attempt()
        missed = [k for k, each in enumerate(outcomes) if not _is_ok(each)]
        if len(self.rows) == 1 or not missed:
            return outcomes
        has_raised = outcomes[missed[0]][0] is None  # as one bad row can make them all do
        missed.sort(key=lambda k: self.states[k, 0] / self.scales[k])
        likeliest = min(missed, key=lambda k: (outcomes[k][1] or 0) / self.tolerances[k])
        missed.remove(likeliest)
        (outcomes[likeliest],) = self._part([likeliest])._attempt()
        if has_raised or _is_ok(outcomes[likeliest]):
            for half in filter(None, (missed[: len(missed) // 2], missed[len(missed) // 2 :])):
                for k, outcome in zip(half, self._part(half).outcomes(), strict=True):
                    outcomes[k] = outcome
        return outcomes

    def _attempt(self) -> list[Outcome]:
        try:
            return self._together()
        except (InputError, SolveError) as problem:
            return [failure(problem, self.greeks)] * len(self.rows)
        except Exception as problem:  # one row's surprise must not end the book
            return [failure(f"{type(problem).__name__}: {problem}", self.greeks)] * len(self.rows)

    def _part(self, some: list[int]) -> "Chain":
        rows, remarks = ([each[k] for k in some] for each in (self.rows, self.remarks))
        return Chain(rows, self.job, self.states[some], self.scales[some], self.tolerances[some], remarks, self.greeks)  # type: ignore[arg-type]

    def _together(self) -> list[Outcome]:
        job, scales, assets = self.job, self.scales, asset_count(self.job.model)
        units = scales ** payoff_of(job.contract, job.model).homogeneity
        states = self.states / np.where(np.arange(self.states.shape[1]) < assets, scales[:, None], 1)
        tolerance = (self.tolerances / units).min()
        result = answer(Request(job.model, job.contract, states, tolerance, job.method, self.greeks))
        error = result.error * units
        delta, gamma = (result.delta.T * units / scales).T, (result.gamma.T * units / scales**2).T
        cause = shortfall(result).partition(": ")[2]
        statuses = [
            self._verdict(each, tol, cause) + remark
            for each, tol, remark in zip(error.tolist(), self.tolerances.tolist(), self.remarks, strict=True)
        ]
        asked = [(getattr(result, name).T * units).T for name in self.greeks]
        columns = result.value * units, error, delta, gamma, result.theta * units, *asked
        return [list(row) for row in zip(*(column.tolist() for column in columns), statuses, strict=True)]

    def _verdict(self, error: float, tolerance: float, cause: str) -> str:
        if self.job.method.nodes:
            return "ok; nodes is given, so there is no error estimate"
        if error <= tolerance * (1 + 1e-12):
            return "ok"
        return f"not converged: the error estimate {error:.1e} exceeds tol={tolerance:.1e}: {cause}".removesuffix(": ")


def chains(book: Book, rows: list[int], greeks: tuple[str, ...], outcomes: dict[int, Outcome]) -> Iterator[Chain]:
    """Group these rows into chains. A row that is wrong in itself goes straight into `outcomes`."""
    shared = [column for key, column in book.keys.items() if key not in _OWN]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row in rows:
        if book.is_total(row):
            outcomes[row] = failure(TOTAL, greeks)
        elif book.surplus(row):
            reason = "the row has more cells than the header; a decimal comma needs quotes or semicolons"
            outcomes[row] = failure(reason, greeks)
        else:
            cells = book.rows[row].cells
            groups.setdefault(tuple([cells[column] for column in shared]), []).append(row)
    while groups:
        yield from _split(book, groups.pop(next(iter(groups))), greeks, outcomes)


class _Member(NamedTuple):
    row: int
    state: list[float]
    scale: float
    tolerance: float
    remark: str


@dataclass
class _Family:
    """Rows that share one job. Where it scales, its strike is 1, and stands for every positive strike.

    remark: for all rows whose levels have no percent sign; None until one of them has been checked.
    """

    job: Job
    remark: str | None = None
    members: list[_Member] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.payoff = payoff_of(self.job.contract, self.job.model)

    def add(self, row: int, state: list[float], strike: float | None, tol: Any, remark: str) -> None:
        own_strike = self.job.contract.strike
        scale = strike / own_strike if strike and own_strike else 1.0
        if tol is None:
            tol = scale**self.payoff.homogeneity * default_tolerance(self.payoff, np.array([state]))
        self.members.append(_Member(row, state, scale, checks.number("tol", tol, 0, above=True), remark))

    def chains(self, greeks: tuple[str, ...]) -> Iterator[Chain]:
        for start in range(0, len(self.members), _LONGEST):
            rows, states, scales, tolerances, remarks = zip(*self.members[start : start + _LONGEST], strict=True)
            yield Chain(
                list(rows), self.job, np.array(states), np.array(scales), np.array(tolerances), list(remarks), greeks
            )


def _split(book: Book, rows: list[int], greeks: tuple[str, ...], outcomes: dict[int, Outcome]) -> Iterator[Chain]:
    """Chains of rows that differ only in their own cells. The first of each is checked in full, and the rest there."""
    families: dict[float | None, _Family] = {}
    scales = False
    with_levels = [key for key in _MAY_HOLD_LEVELS if key in book.keys]

    def shared_strike(strike: float | None) -> float | None:
        return 1.0 if scales and strike and strike > 0 else strike

    for row in rows:
        cells = book.cells(row)
        try:
            own = {key: cell_value(key, cell, book.mark) for key, cell in cells.items() if key in _OWN}
            strike = checks.number("strike", own["strike"]) if "strike" in own else None
            family = families.get(shared_strike(strike))
            has_percent = "%" in "".join([cells[key] for key in with_levels if key in cells])
            remark = family.remark if family and not has_percent else None
            state = _quick_state(family.job, own) if family else None
            if family is None or state is None or remark is None:
                job, remark = _checked(cells, book.mark)
                state = job.states[0].tolist()
                scales = scales_with_strike(job.model, job.contract) and not job.method.nodes
                job.contract = replace(job.contract, strike=shared_strike(strike))
                family = families.setdefault(shared_strike(strike), _Family(job))
                if family.remark is None and not has_percent:
                    family.remark = remark
            family.add(row, state, strike, own.get("tol"), remark)
        except InputError as problem:
            outcomes[row] = failure(problem, greeks)
    for family in families.values():
        yield from family.chains(greeks)


def _checked(cells: dict[str, str], mark: str) -> tuple[Job, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job = as_job(job_of(cells, mark))
        check_supported(job.model, job.contract, job.method)
    if len(job.states) > 1:
        raise InputError(f"spot gives {len(job.states)} points, but one row is one contract")
    return job, "".join(f"; warning: {each.message}" for each in caught)


def _quick_state(job: Job, own: dict[str, Any]) -> list[float] | None:
    """The state of a row that is like the job's and plainly valid; else None."""
    given = [own[name] for name in job.at if name in own]
    if ("variance" in own) != ("variance" in job.at) or "spot" not in own:
        return None
    spots = own["spot"] if isinstance(own["spot"], list) else [own["spot"]]
    others = [own["variance"]] if len(given) > 1 else job.states[0, asset_count(job.model) :].tolist()
    is_valid = len(spots) == asset_count(job.model) and all(
        type(x) is float and LEAST_POSITIVE < x < MOST_POSITIVE for x in spots + others
    )
    return spots + others if is_valid else None
