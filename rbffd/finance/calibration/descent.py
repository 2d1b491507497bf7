"""SciPy's least squares, first on rough prices and then on exact ones; and how well the quotes fix its answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from nodegen.nodes import Array
from rbffd.errors import InputError, SolveError
from rbffd.finance.calibration.prices import Pricer

# It ends where a further step would move the prices by less than these shares: of the tolerance, or of the residuals.
_EXACT_ENOUGH, _ROUGH_ENOUGH, _SHARE_OF_RESIDUALS = 0.2, 5.0, 0.03
_STALLED_SHARE = (
    0.2  # acceptance: of the residuals, if no step gains; the cost is then within 4% of what a step promised
)
_SAME_PLACE = 0.02  # speed: of their sizes; parameters that have moved less keep their derivatives
_MOST_PRICINGS = {"rough": 60, "exact": 20}


class Minimum(NamedTuple):
    """values: the prices there. jacobian: that of the weighted residuals."""

    vector: Array
    values: Array
    jacobian: Array
    is_reached: bool


class _Reached(Exception):
    """It ends SciPy's iteration, which before version 1.16 takes no callback."""


class Descent:
    """quotes, scales, tolerances: (quotes,). A residual is multiplied by its scale. report: it is told of each step."""

    def __init__(
        self,
        pricer: Pricer,
        quotes: Array,
        scales: Array,
        tolerances: Array,
        report: Callable[[str, Array, Array], None],
    ) -> None:
        self.pricer, self.quotes, self.scales, self.report = pricer, quotes, scales, report
        self.resolution = float(np.linalg.norm(scales * tolerances))

    def minimum(self) -> Minimum:
        rough = self._descend("rough", self.pricer.rough, self.pricer.parameters.start, _ROUGH_ENOUGH, None)
        return self._descend("exact", self.pricer.exact, rough.vector, _EXACT_ENOUGH, rough)

    def standard_errors(self, found: Minimum) -> Array:
        """Those of least squares. The noise is the scatter of the residuals, or at least the tolerance."""
        sizes, (quotes, count) = self.pricer.parameters.sizes(found.vector), found.jacobian.shape
        scatter = np.linalg.norm(self.scales * (found.values - self.quotes)) / np.sqrt(max(quotes - count, 1))
        padded = np.vstack([found.jacobian * sizes, np.zeros((max(count - quotes, 0), count))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        noise = max(scatter, self.resolution / np.sqrt(quotes))
        return sizes * np.linalg.norm(directions * noise / np.maximum(singular, 1e-3 * noise)[:, None], axis=0)

    def _descend(
        self, stage: str, prices: Callable[[Array], Array], start: Array, enough: float, earlier: Minimum | None
    ) -> Minimum:
        parameters, values, latest = self.pricer.parameters, {}, [earlier]

        def residuals(vector: Array) -> Array:
            try:
                values[vector.tobytes()] = prices(vector)
            except (InputError, SolveError):  # a trial that the model refuses makes SciPy take a shorter step
                if not values:
                    raise
                return np.full(len(self.quotes), np.nan)
            return self.scales * (values[vector.tobytes()] - self.quotes)

        def jacobian(vector: Array) -> Array:
            own, last = values[vector.tobytes()], latest[0]
            self.report(stage, vector, own - self.quotes)
            if last is not None and np.abs((vector - last.vector) / parameters.sizes(vector)).max() < _SAME_PLACE:
                slopes = last.jacobian
            else:
                slopes = self.scales[:, None] * self.pricer.jacobian(vector)
            latest[0] = found = Minimum(vector.copy(), own, slopes, False)
            if self._is_minimum(found, enough, _SHARE_OF_RESIDUALS):
                raise _Reached
            return slopes

        is_reached = True
        try:
            options = {"ftol": 1e-4, "xtol": 1e-5, "gtol": None, "max_nfev": _MOST_PRICINGS[stage]}
            least_squares(residuals, start, jacobian, parameters.bounds, x_scale=parameters.sizes(start), **options)
            is_reached = self._is_minimum(latest[0], 1.0, _STALLED_SHARE)
        except _Reached:
            pass
        return latest[0]._replace(is_reached=is_reached)

    def _is_minimum(self, point: Minimum, enough: float, share: float) -> bool:
        """By how far the best step within the bounds would move the prices, if they were linear."""
        sizes, residuals = self.pricer.parameters.sizes(point.vector), self.scales * (point.values - self.quotes)
        room = ((self.pricer.parameters.bounds - point.vector) / sizes).clip(-0.5, 0.5)
        step = lsq_linear(point.jacobian * sizes, -residuals, room, method="bvls").x
        return bool(
            np.linalg.norm(point.jacobian @ (sizes * step))
            <= max(enough * self.resolution, share * np.linalg.norm(residuals))
        )
