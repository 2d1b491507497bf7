"""Running compiled loops on several threads."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import numba

Outcome = TypeVar("Outcome")


def in_chunks(function: Callable[[slice], Outcome], count: int, chunk: int) -> list[Outcome]:
    """Return the function's result on each slice of `chunk` out of `count` items, in order.

    The slices run in parallel threads, so the function should spend its time without the GIL.
    """
    runs = [slice(start, min(start + chunk, count)) for start in range(0, count, chunk)]
    if len(runs) < 2 or _thread_count() == 1:
        return [function(run) for run in runs]
    with ThreadPoolExecutor(_thread_count()) as pool:
        return list(pool.map(lambda run, context: context.run(function, run), runs, [copy_context() for _ in runs]))


def _thread_count() -> int:
    """Return numba's number of threads, without starting them: that would fix multiprocessing's start method."""
    is_running = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    return numba.get_num_threads() if is_running else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
