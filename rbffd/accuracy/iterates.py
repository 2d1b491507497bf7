"""The error of one iterate of adaptive refinement, from its comparison with an earlier one.

The change between two is about the error of the earlier. A steady solution shows its own error by its defect, and the
change tells how far that can be trusted. Otherwise the error follows from the change, by Richardson's argument.
No order is assumed: an iterate is compared with the last that measured clearly worse, by the gain that was measured.
These constants are empirical, and experiments/honesty/manufactured.py checks them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.accuracy.estimate import ITERATION_SHARE, richardson_error
from rbffd.equations.operators import along
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.poles import beside_boundary
from rbffd.pipeline.snapshot import Snapshot

LEAST_GAIN = 1.5  # of an iteration over the last, under which their change says nothing
_TRUSTED_POWER = 0.55  # of the fall in the indicator, by which the error is believed to fall
_LEAST_FALL = (
    0.05  # of the earlier defect: that of an error of order 1/2, in an iteration that shrinks the radius least
)
_MOST_EXPECTED_GAIN = 1000  # of the last iteration
ROUNDING_MARGIN = 1000


class Iterate(NamedTuple):
    """error_indicator: the refiner's measure of the error, which is right up to a constant factor.

    change: the largest since the iteration that it is compared with, and `worst` (dimension,), where that is.
    error: the cautious estimate. expected: the likely one, which guides refinement.
    defect: the error by a higher degree on the same nodes, or in a solid by its residuals; NaN if there is none.
    rounding: the error that rounding alone leaves.
    warnings: of its nodes. One more iteration may end them, and only those of the last are passed on.
    """

    assembly: Assembly
    solution: Snapshot
    error_indicator: float
    change: float
    worst: Array
    error: float
    expected: float
    defect: float
    rounding: float
    warnings: Sequence[str] = ()


def last_worse(iterations: list[Iterate], measure: Callable[[Iterate], float], least: float) -> Iterate:
    """The last iteration whose measure of the error is at least so large, or else the last of all."""
    return next((each for each in reversed(iterations) if measure(each) >= least), iterations[-1])


def with_error_by_defects(earlier: Iterate, later: Iterate, tolerance: float, safety: float) -> Iterate:
    """The later iteration with its errors. A change beyond the defects' fall shows how much they understate."""
    fall = max(earlier.defect - later.defect, _LEAST_FALL * earlier.defect, later.rounding, 1e-300)
    understatement = max(later.change / fall, 1)
    error = safety * understatement * later.defect + _reserve(later, tolerance)
    return later._replace(error=error, expected=np.sqrt(understatement) * later.defect)


def with_error_by_change(earlier: Iterate, later: Iterate, tolerance: float) -> Iterate:
    """The later iteration with its errors, by Richardson's argument."""
    change, is_resolved = later.change, later.error_indicator <= ROUNDING_MARGIN * later.rounding
    gain = np.inf if is_resolved else earlier.error_indicator / later.error_indicator
    # Iterations that are both resolved differ by rounding alone, which does not fall, and may agree by chance.
    is_noise = is_resolved and earlier.error_indicator <= ROUNDING_MARGIN * later.rounding
    if is_noise or gain < LEAST_GAIN:
        error = np.inf if change > ITERATION_SHARE * tolerance else 2 * change
    else:  # a smaller change than the earlier iteration led us to expect is taken for chance
        least_error = earlier.expected / gain if np.isfinite(earlier.change) else 0.0
        error = max(float(richardson_error(np.array(change), gain, _TRUSTED_POWER)), least_error)
    expected = change / np.clip(gain - 1, 1, _MOST_EXPECTED_GAIN)
    return later._replace(error=error + _reserve(later, tolerance), expected=float(expected))


def _reserve(latest: Iterate, tolerance: float) -> float:
    return max(ITERATION_SHARE * tolerance, latest.rounding)


def nodal_changes(earlier: Snapshot, later: Snapshot) -> Array:
    """The largest difference (n,) over all saved times, at the later nodes and just inside those of the boundary."""
    nodes, value = later.nodes, [along(later.nodes.dimension)]
    rim, inside = beside_boundary(nodes)
    if nodes.dimension > 2:  # which has too many, and whose residuals serve
        rim, inside = rim[:0], inside[:0]
    before = earlier.space.derivatives(saved_states(earlier), value, np.vstack([nodes.points, inside]))[:, 0]
    after = np.hstack(
        [saved_states(later)[:, : len(nodes)], later.space.derivatives(saved_states(later), value, inside)[:, 0]]
    )
    differences = after - before
    is_complex = later.state.dtype.kind == "c"
    sizes = (np.hypot(differences[::2], differences[1::2]) if is_complex else np.abs(differences)).max(axis=0)
    np.maximum.at(sizes, rim, sizes[len(nodes) :].copy())
    return sizes[: len(nodes)]


def saved_states(solution: Snapshot) -> Array:
    """(times × width, rows)."""
    return np.vstack([each.columns.T for each in (solution, *solution.saved.values())])
