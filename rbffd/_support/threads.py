"""Compiled loops on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

Outcome = TypeVar("Outcome")


def in_chunks(function: Callable[[slice], Outcome], count: int, chunk: int) -> list[Outcome]:
    """The function of each run of `chunk` of `count` items, in order. It should spend its time without the GIL."""
    runs = [slice(start, min(start + chunk, count)) for start in range(0, count, chunk)]
    if len(runs) < 2 or numba.get_num_threads() == 1:
        return [function(run) for run in runs]
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:
        return list(pool.map(function, runs))
