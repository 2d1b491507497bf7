"""Stack the results of a list of options into one, so that an option that fails does not affect the others."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd.errors import InputError, SolveError, brief
from rbffd.finance.answers import Outcome
from rbffd.finance.dating import Contract
from rbffd.finance.models.base import Model
from rbffd.finance.models.states import as_states
from rbffd.finance.request import Request
from rbffd.finance.results.buckets import BUCKETS
from rbffd.finance.results.result import Intervals, Result, shortfall
from rbffd.finance.sharing import shared_answers
from rbffd.method import Method

_ARRAYS = ("value", "error", "delta", "gamma", "cross_gamma", "theta")
_ONE_AT_A_TIME = "each option of a list has its own exercise boundary; take one of them first, as in result[0]"


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1


def pairs_of(models: Any, options: Any) -> list[tuple[Model, Contract]]:
    """Return a (model, option) pair for each entry. One or both arguments are lists, of the same length."""
    lengths = {len(each) for each in (models, options) if is_list(each)}
    if len(lengths) > 1:
        raise InputError(f"model has {len(models)} entries and option {len(options)}; give one model, or one for each")
    if (count := lengths.pop()) == 0:
        raise InputError("the list of options or of models is empty")
    lists = [list(each) if is_list(each) else [each] * count for each in (models, options)]
    kinds: dict[str, Any] = {"model": Model, "option": Contract}
    for (name, kind), given in zip(kinds.items(), lists, strict=True):
        for other in set(map(type, given)):
            if not issubclass(other, kind):
                k = list(map(type, given)).index(other)
                raise InputError(f"{name} at position {k} is {brief(given[k])}; it must be an rbffd.{name.title()}")
    return list(zip(*lists, strict=True))


def reason_for(problem: Exception) -> str:
    """Return an exception's message, with its type unless it is one of rbffd's."""
    return str(problem) if isinstance(problem, InputError | SolveError) else f"{type(problem).__name__}: {problem}"


@dataclass(eq=False, kw_only=True)
class Results(Result):
    """A `Result` of many options. Its arrays have a first axis more, and `converged` and `tol` are (options,).

    An option that could not be priced has NaN throughout. `result[k]` is the result of one option.

    reasons: for the position of each option that has not converged, why it has not.
    """

    converged: Array  # type: ignore[assignment]
    tol: Array  # type: ignore[assignment]
    reasons: dict[int, str] = field(default_factory=dict)
    _source: "_Source" = field(repr=False)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, position: int) -> Result:
        outcome = self._source.outcomes[operator.index(position)]
        if isinstance(outcome, Result):
            return outcome
        rows: dict[str, Any] = {
            name: None if (each := getattr(self, name)) is None else each[position]
            for name in (*_ARRAYS, "vega", "rho")
        }
        return Result(
            **rows,
            sensitivities={name: each[position] for name, each in self.sensitivities.items()},
            buckets={name: each[position] for name, each in self.buckets.items()},
            converged=False,
            tol=np.nan,
            method=self.method,
            seconds={},
            condition=None,
            _source=_Failure(outcome, self, position),
            _shortfall=reason_for(outcome),
        )

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))


def batch_answer(requests: Sequence[Request | Exception], method: Method, shape: tuple[int, int]) -> Results:
    """Solve the requests and stack their results.

    requests: for each option its request, or the exception that refused it. shape: that of their states.
    """
    valid = [each for each in requests if isinstance(each, Request)]
    answered = iter(shared_answers(valid))
    outcomes = [next(answered) if isinstance(each, Request) else each for each in requests]
    source = _Source(requests, outcomes, method, shape)
    results = [each for each in outcomes if isinstance(each, Result)]
    greeks = {name: source.stacked(_greek, name) for name in (valid[0].greeks if valid else ())}
    buckets = {name: source.stacked(_buckets, name) for name in (results[0].buckets if results else ())}

    seconds: dict[str, float] = {}
    for result in results:
        for phase, spent in result.seconds.items():
            seconds[phase] = seconds.get(phase, 0.0) + spent
    reasons = {k: reason for k, each in enumerate(outcomes) if (reason := _reason(each))}
    summary = ""
    if reasons:
        first = min(reasons)
        summary = f"{len(reasons)} of {len(outcomes)} options have not converged; at position {first}, {reasons[first]}"
    return Results(
        **{name: source.stacked(getattr, name) for name in _ARRAYS},
        vega=greeks.pop("vega", None),
        rho=greeks.pop("rho", None),
        sensitivities=greeks,
        buckets=buckets,
        converged=np.array([getattr(each, "converged", False) for each in outcomes]),
        tol=np.array([getattr(each, "tol", np.nan) for each in outcomes]),
        method=method,
        seconds=seconds,
        condition=None,
        reasons=reasons,
        _source=source,
        _shortfall=summary,
    )


def _greek(result: Result, name: str) -> Array:
    return result.sensitivities[name] if name in result.sensitivities else getattr(result, name)


def _buckets(result: Result, name: str) -> Array:
    return result.buckets[name]


def _error(result: Result, name: str) -> Array:
    return result._source.error(name) if name.startswith(BUCKETS) else result.errors[name]


def _reason(outcome: Outcome) -> str:
    return reason_for(outcome) if isinstance(outcome, Exception) else shortfall(outcome)


@dataclass
class _Source:
    """The source of `Results`, which keeps the outcome of each option."""

    requests: Sequence[Request | Exception]
    outcomes: list[Outcome]
    method: Method
    shape: tuple[int, int]

    def stacked(self, read: Callable[[Result, str], Array], name: str) -> Array:
        """Return the array that `read` gives for each result, stacked, with NaN for each failure."""
        rows = [read(each, name) if isinstance(each, Result) else None for each in self.outcomes]
        blank = np.full(next((row.shape for row in rows if row is not None), self.shape[:1]), np.nan)
        try:
            return np.array([blank if row is None else row for row in rows])
        except ValueError:
            raise InputError("greeks: the models differ in the entries of a parameter; price them apart") from None

    def error(self, name: str) -> Array:
        return self.stacked(_error, name)

    def at(self, state: dict[str, ArrayLike]) -> Result:
        model = next((each.model for each in self.requests if isinstance(each, Request)), None)
        if model is None:
            raise InputError("none of these options could be priced")
        states = as_states(model, state)
        moved = [replace(each, states=states) if isinstance(each, Request) else each for each in self.requests]
        return batch_answer(moved, self.method, states.shape)

    def exercise_history(self) -> list[tuple[float, Intervals]]:
        raise InputError(_ONE_AT_A_TIME)

    @property
    def is_call(self) -> bool:
        raise InputError(_ONE_AT_A_TIME)


@dataclass
class _Failure:
    """The source of an option that has no price. Whatever needs one raises the exception that prevented it."""

    problem: Exception
    results: Results
    position: int

    def error(self, name: str) -> Array:
        return self.results._source.error(name)[self.position]

    def at(self, state: dict[str, ArrayLike]) -> Result:
        raise self.problem

    def exercise_history(self) -> list[tuple[float, Intervals]]:
        raise self.problem

    @property
    def is_call(self) -> bool:
        raise self.problem
