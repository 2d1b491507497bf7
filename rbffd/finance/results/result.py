"""What `price` returns."""

import warnings
from dataclasses import dataclass, field
from typing import Protocol

from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd.errors import AccuracyWarning
from rbffd.method import Method


class Source(Protocol):
    """The request behind a result, which keeps its solves."""

    def at(self, state: dict[str, ArrayLike]) -> "Result": ...

    def exercise_boundary(self) -> tuple[Array, Array]: ...


@dataclass(eq=False, kw_only=True)
class Result:
    """Arrays with one entry for each point; delta, gamma and vega are (points, assets) for several assets.

    value: the price. One that comes out under 0 is given as 0.
    error: an estimate of the absolute error of each value; NaN if `method.nodes` fixed the size.
    delta, gamma: by the spot. Where the price is known to be convex, a gamma under 0 is given as 0.
    theta: per year of calendar time.
    vega, rho: per unit of volatility and rate; None unless asked for.
    converged: whether every `error` is within `tol`.
    tol: the tolerance that was asked for, or the default.
    method: the method of the last solve, with every choice filled in.
    seconds: the time that each phase took, over all solves.
    condition: after global collocation, the condition number of its interpolation matrix.
    """

    value: Array
    error: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array | None
    rho: Array | None
    converged: bool
    tol: float
    method: Method = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    condition: float | None = field(repr=False)
    _source: Source = field(repr=False)
    _trouble: str = field(repr=False)

    def at(self, spot: ArrayLike, **state: ArrayLike) -> "Result":
        """The result at other points: from the same solves if they are good enough there, and else from new ones."""
        return warned(self._source.at({"spot": spot, **state}))

    def exercise_boundary(self) -> tuple[Array, Array]:
        """Calendar times and the spots at which exercise begins; NaN where it does not, within the domain.

        Under a model with more factors, those are held at their values at the first point.
        """
        return self._source.exercise_boundary()


def shortfall(result: Result) -> str:
    """Why a result that was refined missed its tolerance; empty if it did not."""
    if not result._trouble:
        return ""
    return f"the error estimate {result.error.max():.1e} exceeds tol={result.tol:.1e}: {result._trouble}"


def warned(result: Result) -> Result:
    """The result, after a warning to the user's code if it missed its tolerance."""
    if not result.converged and (message := shortfall(result)):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result
