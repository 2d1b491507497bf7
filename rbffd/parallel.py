"""Running many independent tasks: on any `concurrent.futures.Executor`, or else on the local cores."""

import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_WORKERS = 1.5  # seconds; starting worker processes takes about as long
_IN_FLIGHT = 256
_ONE_THREAD = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Executor]:
    """Single-threaded processes, one for each core. With loky, tasks may hold lambdas and scripts need no guard."""
    import loky

    executor = loky.ProcessPoolExecutor(count or loky.cpu_count(), env=_ONE_THREAD)
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def completed(
    function: Callable[[Task], Outcome], tasks: Iterable[Task], executor: Executor | None, cancel: bool = True
) -> Iterator[tuple[Task, Outcome]]:
    """Each task with its outcome, as they finish. Without an executor, work that proves long moves to local workers.

    cancel: withdraw unfinished tasks on leaving early; needless if the workers are about to be ended.
    """
    waiting = iter(tasks)
    if executor is None:
        deadline = time.monotonic() + _WORTH_WORKERS
        for task in waiting:
            if time.monotonic() > deadline:
                with local_workers() as workers:
                    yield from completed(function, itertools.chain([task], waiting), workers, cancel=False)
            else:
                yield task, function(task)
        return
    running: dict[Future[Outcome], Task] = {}
    try:
        while True:
            for task in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                running[executor.submit(function, task)] = task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        if cancel:
            for future in running:
                future.cancel()


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """A function that advances a progress bar, which shows only on a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=0.3, leave=False) as bar:
        yield bar.update
