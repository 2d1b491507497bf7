"""Finding where a function of one variable is not smooth.

Fourth differences at a spacing h are of size h⁴ where it is smooth, h at a kink, and 1 at a jump. Wherever they stand
out, the function is sampled again more finely, until they no longer do.
"""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array

_SAMPLES = 20_001  # acceptance: a feature that falls between two of them goes unseen
_CLOSER_SAMPLES = 49
_ORDER = 4
_VISIBLE = 1e-9  # of the function's size: well above rounding, and under any tolerance
_NARROWEST = 1e-13
_MOST_LOOKS = 12_000  # which bounds the time for a function that is rough everywhere


def kinks_of(function: Callable[[Array], Array], size: float) -> tuple[Array, float]:
    """Return the points (k,) between -1 and 1 at which a function is not smooth, and the least value that it took.

    size: that of the function, against which rounding is judged.
    """
    at = np.linspace(-1, 1, _SAMPLES)
    values = function(at)
    waiting, found = _rough_stretches(at, values, size), []
    for _ in range(_MOST_LOOKS):
        if not waiting:
            break
        start, end = waiting.pop()
        closer = np.linspace(start, end, _CLOSER_SAMPLES)
        within = _rough_stretches(closer, function(closer), size) if end - start > _NARROWEST else []
        if not within:
            found.append((start + end) / 2)
        elif len(within) == 1 and within[0][1] - within[0][0] > (end - start) / 2:  # rough throughout, so halve it
            overlap = _ORDER * (closer[1] - closer[0])
            within = [(start, (start + end) / 2 + overlap), ((start + end) / 2 - overlap, end)]
        waiting += within
    return np.unique(found), float(np.nanmin(values, initial=np.inf))


def _rough_stretches(at: Array, values: Array, size: float) -> list[tuple[float, float]]:
    """Return the stretches in which the fourth differences of these samples stand out."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_rough = np.abs(np.diff(values, _ORDER)) > _VISIBLE * (size + np.abs(values[_ORDER // 2 : -_ORDER // 2]))
    is_covered = np.convolve(is_rough, np.ones(_ORDER)) > 0  # of each interval
    edges = np.flatnonzero(np.diff(is_covered, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end) for start, end in at[edges].tolist()]
