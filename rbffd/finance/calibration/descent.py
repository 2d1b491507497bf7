"""SciPy's least squares, first on rough prices and then on exact ones; and how well the quotes fix its answer."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from nodegen.arrays import Array
from rbffd.errors import InputError, SolveError
from rbffd.finance.calibration.prices import Pricer

# It ends where a further step would move the prices by less than these shares: of the tolerance, or of the residuals.
_ENOUGH = {"rough": 3.0, "fine": 0.05, "exact": 0.25}
_SHARE_OF_RESIDUALS = 0.03
_SHARE_OF_LONG_STEP = 0.3
_STALLED_SHARE = (
    0.2  # acceptance: of the residuals, if no step gains; the cost is then within 4% of what a step promised
)
_SAME_PLACE = 0.05  # speed: of their sizes; parameters that have moved less keep their derivatives
_MOST_PRICINGS = {
    ("rough", "dogbox"): 15,
    ("rough", "trf"): 80,
    ("fine", "dogbox"): 5,
    ("exact", "dogbox"): 6,
    ("exact", "trf"): 15,
}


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
        """SciPy's "dogbox" takes half the steps of its "trf" on Heston's model, but stalls in a flat valley."""
        rough = self._descend("rough", "dogbox", self.pricer.parameters.start, None)
        if not rough.is_reached:
            rough = self._descend("rough", "trf", rough.vector, rough)
        if self.pricer.is_on_a_plane:  # where an exact price costs ten fine ones
            rough = self._descend("fine", "dogbox", rough.vector, rough)
        exact = self._descend("exact", "dogbox", rough.vector, rough)
        exact = exact if exact.is_reached else self._descend("exact", "trf", exact.vector, exact)
        return exact._replace(is_reached=exact.is_reached and not self._is_plateau(exact))

    def _is_plateau(self, point: Minimum) -> bool:
        """Whether the prices miss the quotes, but hardly feel any parameter."""
        miss = np.linalg.norm(self.scales * (point.values - self.quotes))
        felt = np.linalg.norm(point.jacobian * self.pricer.parameters.sizes(point.vector))
        return bool(miss > self.resolution and felt < _SHARE_OF_RESIDUALS * miss)

    def standard_errors(self, found: Minimum) -> Array:
        """Those of least squares. The noise is the scatter of the residuals, or at least the tolerance."""
        sizes, (quotes, count) = self.pricer.parameters.sizes(found.vector), found.jacobian.shape
        scatter = np.linalg.norm(self.scales * (found.values - self.quotes)) / np.sqrt(max(quotes - count, 1))
        padded = np.vstack([found.jacobian * sizes, np.zeros((max(count - quotes, 0), count))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        noise = max(scatter, self.resolution / np.sqrt(quotes))
        return sizes * np.linalg.norm(directions * noise / np.maximum(singular, 1e-3 * noise)[:, None], axis=0)

    def _descend(self, stage: str, method: str, start: Array, earlier: Minimum | None) -> Minimum:
        pricer, parameters = self.pricer, self.pricer.parameters
        tried: list[Array] = []
        accepted = [earlier] if earlier else []

        prices = {"rough": pricer.rough, "fine": pricer.fine, "exact": pricer.exact}[stage]

        def residuals(coordinates: Array) -> Array:
            try:
                tried.append(prices(parameters.vector_at(coordinates, start)))
            except (InputError, SolveError):  # a trial that the model refuses makes SciPy take a shorter step
                if not tried:
                    raise
                return np.full(len(self.quotes), np.nan)
            return self.scales * (tried[-1] - self.quotes)

        def jacobian(coordinates: Array) -> Array:
            """SciPy asks for it just after a trial that it accepts."""
            vector = parameters.vector_at(coordinates, start)
            self.report(stage, vector, tried[-1] - self.quotes)
            if (
                stage != "rough"
                and earlier
                and (np.abs(vector - earlier.vector) < _SAME_PLACE * parameters.sizes(vector)).all()
            ):
                slopes = earlier.jacobian
            else:
                slopes = self.scales[:, None] * pricer.jacobian(vector)
            accepted.append(Minimum(vector, tried[-1], slopes, True))
            enough = _ENOUGH["fine" if stage == "rough" and pricer.europeans else stage]
            if self._is_minimum(accepted[-1], enough, _SHARE_OF_RESIDUALS) and not may_go_far(accepted[-1]):
                raise _Reached
            return slopes * parameters.stretch(vector, start)

        def may_go_far(point: Minimum) -> bool:
            """A parameter may be far smaller than its scale. Cheap prices can afford to find that out."""
            return stage == "rough" and not self._is_minimum(point, _ENOUGH[stage], _SHARE_OF_LONG_STEP, np.inf)

        with suppress(_Reached):
            limits = {"ftol": 1e-4, "xtol": 1e-5, "gtol": None, "max_nfev": _MOST_PRICINGS[stage, method]}
            ending = least_squares(
                residuals,
                np.ones(len(start)),
                jacobian,
                parameters.coordinates(parameters.bounds, start),
                method,
                x_scale=1.0,
                **limits,
            )
            was_cut_short = ending.status == 0 and may_go_far(accepted[-1])
            return accepted[-1]._replace(
                is_reached=self._is_minimum(accepted[-1], 1.0, _STALLED_SHARE) and not was_cut_short
            )
        return accepted[-1]

    def _is_minimum(self, point: Minimum, enough: float, share: float, reach: float = 0.5) -> bool:
        """By how far the best step within the bounds would move the prices, if they were linear.

        reach: of the step, in the sizes of the parameters.
        """
        sizes, residuals = self.pricer.parameters.sizes(point.vector), self.scales * (point.values - self.quotes)
        room = ((self.pricer.parameters.bounds - point.vector) / sizes).clip(-reach, reach)
        step = lsq_linear(point.jacobian * sizes, -residuals, room, method="bvls").x
        return bool(
            np.linalg.norm(point.jacobian @ (sizes * step))
            <= max(enough * self.resolution, share * np.linalg.norm(residuals))
        )
