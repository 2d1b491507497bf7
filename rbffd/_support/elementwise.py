"""Vectorising a user's f(x, time) over time, although it was written for one time in each call."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nodegen.arrays import Array


class _Elementwise(np.ndarray):
    """An array that refuses reductions, so that each entry of a result depends on its own time alone."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or options:
            raise TypeError("only elementwise operations are known to treat each time on its own")
        return ufunc(*(np.asarray(each) for each in inputs)).view(_Elementwise)


def at_times(function: Callable[[Array, Any], Any], x: Array, time: float | Array) -> Array:
    """Return function(x, time) for x (n,), at one time or at a time (n,) for each entry.

    One call with all the times is tried first. It counts only if it raises nothing, and agrees with an ordinary call at
    the last time. Otherwise there is one call for each time. The function gets copies, which it may change.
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
