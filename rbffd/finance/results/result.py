"""What `price` returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd.errors import warn
from rbffd.finance.results.buckets import BUCKETS
from rbffd.finance.results.sensitivities import ALWAYS, ON_REQUEST
from rbffd.method import Method

Intervals = list[tuple[float, float]]  # of the spot, in increasing order


class Source(Protocol):
    """What a result asks for anything that is computed on demand: other points, errors and exercise regions."""

    def at(self, state: dict[str, ArrayLike]) -> "Result": ...

    def error(self, name: str) -> Array: ...

    def exercise_history(self) -> list[tuple[float, Intervals]]: ...

    @property
    def is_call(self) -> bool: ...


class ExerciseRegion(NamedTuple):
    """At the calendar time `times[i]`, it pays to exercise at spots from `lower[i]` to `upper[i]`; all (k,)."""

    times: Array
    lower: Array
    upper: Array


class _Errors(Mapping[str, Array]):
    """Error estimates by name. Each is computed when it is first read, since some cost more solves."""

    def __init__(self, estimate: Callable[[str], Array], names: list[str], known: dict[str, Array]) -> None:
        self._estimate = estimate
        self._names = names
        self._known = known

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r} is not among {', '.join(self._names)}; ask for it with `greeks`")
        if name not in self._known:
            self._known[name] = self._estimate(name)
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(eq=False, kw_only=True)
class Result:
    """A price with its Greeks and its error estimate.

    Each array has one entry for each point; for several assets, delta, gamma and vega are (points, assets).

    value: the price. A negative one is given as 0, unless the payoff can be negative.
    error: an estimate of the absolute error of each value; NaN if `method.nodes` fixed the size.
    delta, gamma: the derivatives by the spot. If the price is known to be convex, a negative gamma is given as 0.
    cross_gamma: (points, factors, factors), all second derivatives by the spots and any other factors.
    theta: per year of calendar time.
    vega, rho: per unit of volatility and rate; None unless asked for.
    sensitivities: by name, the other Greeks that were asked for.
    buckets: by name, (points, *the shape of the values given): the derivative by each of those values.
    converged: whether every `error` is within `tol`, and every Greek that has a tolerance meets it.
    tol: the tolerance of the value that was asked for, or the default.
    method: the method of the last solve, with its choices filled in.
    seconds: the time that each phase took, over all solves.
    condition: after global collocation, the condition number of its interpolation matrix.
    """

    value: Array
    error: Array
    delta: Array
    gamma: Array
    cross_gamma: Array = field(default_factory=lambda: np.empty(0), repr=False)
    theta: Array
    vega: Array | None
    rho: Array | None
    sensitivities: dict[str, Array] = field(default_factory=dict)
    buckets: Mapping[str, Array] = field(default_factory=dict)
    converged: bool
    tol: float
    method: Method = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    condition: float | None = field(repr=False)
    _source: Source = field(repr=False)
    _shortfall: str = field(repr=False)

    @cached_property
    def errors(self) -> Mapping[str, Array]:
        """Estimates of the absolute errors of the value and of each Greek, by name, each shaped like its quantity."""
        asked = [name for name in ON_REQUEST if getattr(self, name) is not None]
        return _Errors(self._source.error, [*ALWAYS, *asked, *self.sensitivities], {"value": self.error})

    @cached_property
    def bucket_errors(self) -> Mapping[str, Array]:
        """Estimates of the absolute errors of the `buckets`, by name, and shaped like them."""
        return _Errors(self._error_of_buckets, list(self.buckets), {})

    def _error_of_buckets(self, name: str) -> Array:
        return self._source.error(BUCKETS + name)

    @property
    def vanna(self) -> Array | None:
        """The derivative of delta by the volatility that vega moves; None unless asked for."""
        return self.sensitivities.get("vanna")

    @property
    def volga(self) -> Array | None:
        """The derivative of vega by the volatility; None unless asked for."""
        return self.sensitivities.get("volga")

    def at(self, spot: ArrayLike, **state: ArrayLike) -> "Result":
        """Return the result at other points. The same solves are reused if they were kept and meet `tol` there."""
        return warned(self._source.at({"spot": spot, **state}))

    def exercise_boundary(self) -> tuple[Array, Array]:
        """Return calendar times, and at each the spot nearest the strike where exercise pays; NaN if there is none.

        Under a model with more factors, those are held at their values at the first point.
        """
        interval, edge = (0, 0) if self._source.is_call else (-1, 1)
        history = self._source.exercise_history()
        spots = [intervals[interval][edge] if intervals else np.nan for _, intervals in history]
        return np.array([time for time, _ in history]), np.array(spots)

    def exercise_region(self) -> ExerciseRegion:
        """Return all the spots at which it pays to exercise, with a row for each interval of them at each time.

        At the time of a dividend they are those just before it. Under a model with more factors, those are held at
        their values at the first point.
        """
        rows = [(time, *interval) for time, intervals in self._source.exercise_history() for interval in intervals]
        return ExerciseRegion(*np.reshape(rows, (-1, 3)).T)


def shortfall(result: Result) -> str:
    """Return why a result missed its tolerance; empty if it met it, or if `method.nodes` fixed the size."""
    return result._shortfall


def warned(result: Result) -> Result:
    """Return the result, after warning the user if it missed its tolerance."""
    if message := shortfall(result):
        warn(message, stacklevel=3)
    return result
