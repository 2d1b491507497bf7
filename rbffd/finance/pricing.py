"""`price`, and its result."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd import checks
from rbffd.errors import AccuracyWarning, InputError, brief
from rbffd.finance.contracts import Option
from rbffd.finance.exercise_boundary import exercise_boundary
from rbffd.finance.model import Model, asset_count
from rbffd.finance.refine import Ladder
from rbffd.finance.sensitivities import GREEKS, sensitivity
from rbffd.finance.states import as_states
from rbffd.finance.support import check_supported
from rbffd.finance.valuation import Valuation
from rbffd.method import Method
from rbffd.timing import Stopwatch

DEFAULT_RELATIVE_TOLERANCE = 1e-5


@dataclass(eq=False)
class Result:
    """Arrays with one entry for each point; delta, gamma and vega are (points, assets) for several assets.

    error: an estimate of the absolute error of each value; NaN if `method.nodes` fixed the size.
    converged: whether every `error` is within `tol`.
    theta: per year of calendar time. vega, rho: per unit of volatility and rate; None unless asked for.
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
    _pricing: "Pricing" = field(repr=False)

    def at(self, spot: ArrayLike, **state: ArrayLike) -> "Result":
        """The result at other points: from the same solves if they are good enough there, and else from new ones."""
        return _warned(self._pricing.at(as_states(self._pricing.model, {"spot": spot, **state})))

    def exercise_boundary(self) -> tuple[Array, Array]:
        """Calendar times and the spots at which exercise begins; NaN where it does not, within the domain.

        Under a model with more factors, those are held at their values at the first point.
        """
        pricing = self._pricing
        return exercise_boundary(pricing.model, pricing.ladder.valuation, pricing.ladder.levels[-1], pricing.states[0])


def price(
    model: Model,
    option: Option,
    *,
    spot: ArrayLike,
    tol: float | None = None,
    method: Method | None = None,
    greeks: Sequence[str] = (),
    **state: ArrayLike,
) -> Result:
    """Price an option to within `tol`, by solving its PDE.

    spot: a number or a list; for several assets, a list of lists.
    state: today's value of each other factor, such as `variance` under Heston, broadcast against `spot`.
    tol: absolute, in the price's units; by default 1e-5 of the strike (of the spot without one; of 1 for a digital).
    method: any choices that you want to make yourself. With `nodes` there is one solve and no error estimate.
    greeks: any of "vega" and "rho", which cost extra solves.
    """
    method = Method() if method is None else method
    check_supported(model, option, method)
    states = as_states(model, {"spot": spot, **state})
    if not isinstance(greeks, str | list | tuple | set):
        raise InputError(f"greeks is {brief(greeks)}; it must be a list of any of {', '.join(GREEKS)}")
    wanted = tuple(checks.choice("greeks", name, GREEKS) for name in ([greeks] if isinstance(greeks, str) else greeks))
    tolerance = default_tolerance(model, option, states) if tol is None else checks.number("tol", tol, 0, above=True)
    return _warned(Pricing(model, option, states, tolerance, method, wanted).result())


def shortfall(result: Result) -> str:
    """Why a result that was refined missed its tolerance; empty if it did not."""
    trouble = result._pricing.ladder.trouble
    return trouble and f"the error estimate {result.error.max():.1e} exceeds tol={result.tol:.1e}: {trouble}"


def _warned(result: Result) -> Result:
    if not result.converged and (message := shortfall(result)):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def default_tolerance(model: Model, option: Option, states: Array, scale: float = 1.0) -> float:
    """For this option with its strike multiplied by `scale`."""
    if option.payoff.startswith("digital"):
        return DEFAULT_RELATIVE_TOLERANCE
    size = scale * abs(option.strike or 0) or np.abs(states[:, : asset_count(model)] * (option.weights or 1)).max()
    return DEFAULT_RELATIVE_TOLERANCE * float(size or 1)


@dataclass(eq=False)
class Pricing:
    """One request and its solves. The solves stay behind when it is pickled, and are repeated if needed."""

    model: Model
    option: Option
    states: Array
    tolerance: float
    method: Method
    greeks: tuple[str, ...]
    _ladder: Ladder | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_ladder": None}

    @property
    def ladder(self) -> Ladder:
        if self._ladder is None:
            self.result()
        assert self._ladder is not None
        return self._ladder

    def result(self) -> Result:
        watch, states = Stopwatch(), self.states
        valuation = Valuation(self.model, self.option, states, self.tolerance, self.method, "rho" in self.greeks)
        self._ladder = ladder = Ladder(valuation, self.tolerance)
        watch.lap("domain")
        if valuation.legs and not self.method.nodes:
            error = ladder.climb(self.model, states, watch)
        else:
            ladder.levels, ladder.surfaces = [1.0], [valuation.surface(self.model, 1.0, watch)]
            error = self._unrefined_error(states)
        return self._read(states, error, watch)

    def at(self, states: Array) -> Result:
        ladder = self.ladder
        if all(surface.covers(states) for surface in ladder.surfaces[-2:]):
            if self.method.nodes:
                return self._read(states, self._unrefined_error(states), Stopwatch())
            if ladder.valuation.legs and (error := ladder.error(states)).max() <= self.tolerance:
                return self._read(states, error, Stopwatch())
        return Pricing(self.model, self.option, states, self.tolerance, self.method, self.greeks).result()

    def _unrefined_error(self, states: Array) -> Array:
        if self.method.nodes:
            return np.full(len(states), np.nan)
        valuation = self.ladder.valuation
        exact = self.option.maturity == 0 or not (valuation.claim.american or valuation.claim.has_barrier)
        sampling = 0.0 if exact else min(1e-9 * valuation.claim.magnitude(states), self.tolerance / 2)
        return np.full(len(states), sampling + valuation.neglected * self.tolerance)

    def _read(self, states: Array, error: Array, watch: Stopwatch) -> Result:
        ladder, assets, option = self.ladder, asset_count(self.model), self.option
        valuation = ladder.valuation
        quotes = ladder.surfaces[-1].quotes(states)
        method = valuation.solved[0].solution.method if valuation.solved else self.method
        condition = valuation.solved[0].solution.condition if valuation.solved else None
        gamma = quotes.curvature[:, :assets]
        if self.model.scales and not self.model.dividends and not option.barrier and valuation.claim.payoff.is_convex:
            gamma = np.maximum(gamma, 0)  # the price is convex, so anything less is noise
        watch.lap("evaluate")
        extra = {
            name: sensitivity(name, self.model, valuation, ladder.levels[-1], states, quotes) for name in self.greeks
        }
        if extra:
            watch.lap("greeks")

        def by_asset(columns: Array) -> Array:
            return columns[:, 0] if columns.shape[1] == 1 else columns

        vega, rho = (by_asset(extra[name]) if name in extra else None for name in GREEKS)
        converged = bool(error.max() <= self.tolerance)
        value, delta = np.maximum(quotes.value, 0), by_asset(quotes.slope[:, :assets])
        return Result(
            value, error, delta, by_asset(gamma), quotes.theta, vega, rho, converged, self.tolerance, method,
            watch.seconds, condition, self,
        )  # fmt: skip
