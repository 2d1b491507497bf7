"""SciPy's least squares, first on cheap prices and then on exact ones; and the standard errors of its answer."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from nodegen.arrays import Array
from rbffd.errors import InputError, SolveError
from rbffd.finance.calibration.prices import Pricer, Prices


class _Stage(NamedTuple):
    """One kind of prices, and how long SciPy works on them.

    enough: the stage ends where a further step would move the prices by less than so many tolerances.
    most_pricings: for each of SciPy's methods, which are tried in turn until one reaches a minimum.
    """

    name: str
    enough: float
    most_pricings: dict[str, int]


# Speed, measured: "dogbox" takes half the steps of "trf" on Heston's model, but stalls in a flat valley.
_ROUGH = _Stage("rough", 3.0, {"dogbox": 15, "trf": 80})
_FINE = _Stage("fine", 0.05, {"dogbox": 5})
_EXACT = _Stage("exact", 0.25, {"dogbox": 6, "trf": 15})

# Acceptance. A point is also a minimum if the best step would move the prices by less than a share of the residuals:
_SHARE_OF_RESIDUALS = 0.03  # for a step of up to half of each parameter
_SHARE_FOR_LONG_STEP = 0.3  # for a step of any length
_SAME_JACOBIAN = 0.05  # speed: of their sizes; parameters that have moved less keep the last stage's Jacobian


class Iterate(NamedTuple):
    """A vector of parameters, with the prices there, the weighted residuals and their Jacobian."""

    vector: Array
    prices: Prices
    residuals: Array
    jacobian: Array


class _Converged(Exception):
    """Ends SciPy's iteration, which takes no callback before version 1.16."""


class Descent:
    """The minimisation of Σ (scale × (price - quote))².

    quotes, scales, tolerances: (quotes,).
    report: is called at each step with the stage's name, the parameters, and the prices less the quotes.
    """

    def __init__(
        self,
        pricer: Pricer,
        quotes: Array,
        scales: Array,
        tolerances: Array,
        report: Callable[[str, Array, Array], None],
    ) -> None:
        self.pricer, self.parameters = pricer, pricer.parameters
        self.quotes, self.scales, self.report = quotes, scales, report
        self.tolerance = float(np.linalg.norm(scales * tolerances))

    def minimum(self) -> tuple[Iterate, bool]:
        """Return the last iterate, and whether it is a minimum."""
        point, _ = self._run(_ROUGH, self.pricer.rough, None)
        if self.pricer.is_on_a_plane:  # where an exact price costs ten fine ones
            point, _ = self._run(_FINE, self.pricer.fine, point)
        point, is_minimum = self._run(_EXACT, self.pricer.exact, point)
        return point, is_minimum and not self._is_plateau(point)

    def standard_errors(self, point: Iterate) -> Array:
        """Return noise × √diag (JᵀJ)⁻¹. The noise is the scatter of the residuals, or at least the tolerance."""
        sizes, (quotes, count) = self.parameters.sizes(point.vector), point.jacobian.shape
        scatter = np.linalg.norm(point.residuals) / np.sqrt(max(quotes - count, 1))
        noise = max(scatter, self.tolerance / np.sqrt(quotes))
        padded = np.vstack([point.jacobian * sizes, np.zeros((max(count - quotes, 0), count))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        return sizes * np.linalg.norm(directions * noise / np.maximum(singular, 1e-3 * noise)[:, None], axis=0)

    def _run(self, stage: _Stage, price: Callable[[Array], Prices], point: Iterate | None) -> tuple[Iterate, bool]:
        for method in stage.most_pricings:
            point, is_minimum = self._least_squares(stage, price, method, point)
            if is_minimum:
                break
        assert point
        return point, is_minimum

    def _least_squares(
        self, stage: _Stage, price: Callable[[Array], Prices], method: str, earlier: Iterate | None
    ) -> tuple[Iterate, bool]:
        """Run one of SciPy's methods from the `earlier` iterate. Return its last, and whether that is a minimum."""
        parameters = self.parameters
        start = earlier.vector if earlier else parameters.start
        trials: list[Prices] = []
        iterates: list[Iterate] = []

        def residuals(coordinates: Array) -> Array:
            try:
                trials.append(price(parameters.vector_at(coordinates, start)))
            except (InputError, SolveError):
                if not trials:
                    raise
                return np.full(len(self.quotes), np.nan)  # which makes SciPy take a shorter step
            return self.scales * (trials[-1].values - self.quotes)

        def jacobian(coordinates: Array) -> Array:
            # SciPy asks for it just after each trial that it accepts.
            vector, misfits = parameters.vector_at(coordinates, start), trials[-1].values - self.quotes
            self.report(stage.name, vector, misfits)
            is_near = (np.abs(vector - start) < _SAME_JACOBIAN * parameters.sizes(vector)).all()
            if earlier and is_near and stage is not _ROUGH:
                slopes = earlier.jacobian
            else:
                slopes = self.scales[:, None] * self.pricer.jacobian(vector)
            iterates.append(Iterate(vector, trials[-1], self.scales * misfits, slopes))
            # The rough prices of Europeans are as accurate as fine ones.
            enough = _FINE.enough if stage is _ROUGH and self.pricer.europeans else stage.enough
            if self._is_stationary(iterates[-1], enough, _SHARE_OF_RESIDUALS) and not long_step_gains():
                raise _Converged
            return slopes * parameters.by_coordinates(vector, start)

        def long_step_gains() -> bool:
            # A parameter may be far smaller than its true scale. Only rough prices can afford to find that out.
            return stage is _ROUGH and not self._is_stationary(iterates[-1], stage.enough, _SHARE_FOR_LONG_STEP, np.inf)

        bounds = parameters.coordinates(parameters.bounds, start)
        limits = {"ftol": 1e-4, "xtol": 1e-5, "gtol": None, "max_nfev": stage.most_pricings[method]}
        with suppress(_Converged):
            ending = least_squares(residuals, np.ones(len(start)), jacobian, bounds, method, x_scale=1.0, **limits)
            was_cut_short = ending.status == 0 and long_step_gains()
            return iterates[-1], self._is_stationary(iterates[-1], 1.0, _SHARE_OF_RESIDUALS) and not was_cut_short
        return iterates[-1], True

    def _is_stationary(self, point: Iterate, enough: float, share: float, reach: float = 0.5) -> bool:
        """Tell whether the best linearised step moves the prices by under `enough` tolerances or `share` of the misfit.

        The step stays within the bounds, and within `reach` times the sizes of the parameters.
        """
        sizes = self.parameters.sizes(point.vector)
        room = ((self.parameters.bounds - point.vector) / sizes).clip(-reach, reach)
        step = lsq_linear(point.jacobian * sizes, -point.residuals, room, method="bvls").x
        move = np.linalg.norm(point.jacobian @ (sizes * step))
        return bool(move <= max(enough * self.tolerance, share * np.linalg.norm(point.residuals)))

    def _is_plateau(self, point: Iterate) -> bool:
        """Tell whether the prices miss the quotes but hardly depend on any parameter."""
        misfit = np.linalg.norm(point.residuals)
        sensitivity = np.linalg.norm(point.jacobian * self.parameters.sizes(point.vector))
        return bool(misfit > self.tolerance and sensitivity < _SHARE_OF_RESIDUALS * misfit)
