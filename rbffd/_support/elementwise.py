"""Calling a user's f(x, time), which was promised one time, at many times in one call where that is safe."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nodegen.arrays import Array


class _Elementwise(np.ndarray):
    """An array whose entries cannot be combined, so that each result depends on its own time alone."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or options:
            raise TypeError("only elementwise operations are known to treat each time on its own")
        return ufunc(*(np.asarray(each) for each in inputs)).view(_Elementwise)


def at_times(function: Callable[[Array, Any], Any], x: Array, time: float | Array) -> Array:
    """For x (n,), at one time or at a time (n,) for each entry.

    The call with all times counts only if it raises nothing, and agrees with a plain call at the last of them.
    The function gets copies, which it may change.
    """
    if not isinstance(time, np.ndarray):
        return np.asarray(function(x.copy(), time), dtype=float)
    edges = [0, *(np.flatnonzero(time[1:] != time[:-1]) + 1).tolist(), len(time)]

    def plainly(start: int, stop: int) -> Array:
        return np.asarray(function(x[start:stop].copy(), float(time[start])), dtype=float)

    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            values = np.array(function(x.copy(), time.copy().view(_Elementwise)), dtype=float)
        if values.shape == x.shape and np.abs(values[edges[-2] :] - plainly(*edges[-2:])).max() <= 1e-13:
            return values
    except Exception:
        pass  # as for a function that branches on the time
    values = np.empty(len(x))
    for start, stop in itertools.pairwise(edges):
        values[start:stop] = plainly(start, stop)
    return values
