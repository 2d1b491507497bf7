"""Running many independent tasks: on any `concurrent.futures.Executor`, or else on the local cores."""

import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import TypeVar

from rbffd._support.cluster import Cluster

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_WORKERS = 1.5  # seconds; starting worker processes takes about as long
_IN_FLIGHT = 256  # tasks, for an executor of any size
_IN_FLIGHT_FOR_EACH_CORE = 8  # for local workers, where more would only take memory
_LOCAL_EXECUTORS: list[Executor] = []  # the open executors of `local_workers`
_POLL_SECONDS = 0.5  # between checks on a parent or a cluster
_ONE_THREAD = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Executor]:
    """Start single-threaded processes, one for each core. With loky, tasks may hold lambdas and need no main guard."""
    import loky

    _start_trackers()
    executor = loky.ProcessPoolExecutor(
        count or loky.cpu_count(), env=_ONE_THREAD, initializer=_end_with, initargs=(os.getpid(),)
    )
    _LOCAL_EXECUTORS.append(executor)
    try:
        yield executor
    finally:
        _LOCAL_EXECUTORS.remove(executor)
        executor.shutdown(kill_workers=True)


def _start_trackers() -> None:
    """Start the trackers of semaphores now, and restore the signal mask: starting one unblocks Ctrl-C."""
    if sys.platform != "win32":
        from multiprocessing import resource_tracker

        from loky.backend import resource_tracker as lokys

        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        resource_tracker.ensure_running()
        lokys.ensure_running()
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def _end_with(parent: int) -> None:
    """Make this worker end when its parent does, even if that is killed."""

    def watch() -> None:
        if sys.platform == "win32":
            import _winapi

            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Iterable[Task], executor: Executor | None
) -> Iterator[tuple[Task, Outcome]]:
    """Yield each task with its outcome, as they finish. Without an executor, long work moves to local workers."""
    waiting = iter(tasks)
    running: dict[Future[Outcome], Task] = {}
    if executor is not None:
        try:
            yield from _run_on(executor, function, waiting, running)
        finally:
            if executor not in _LOCAL_EXECUTORS:  # loky cannot kill workers whose tasks are cancelled
                for future in running:
                    future.cancel()
        return
    is_worker = multiprocessing.parent_process() is not None  # its pool has the cores, and may allow no children
    deadline = time.monotonic() + (float("inf") if is_worker else _WORTH_WORKERS)
    for task in waiting:
        yield task, function(task)
        if time.monotonic() > deadline:
            break
    else:
        return
    from loky.process_executor import TerminatedWorkerError

    try:
        with local_workers() as workers:
            yield from _run_on(workers, function, waiting, running)
    except TerminatedWorkerError:
        raise
    except (BrokenExecutor, pickle.PicklingError):  # the tasks cannot travel, so they are done here after all
        yield from ((task, function(task)) for task in itertools.chain(running.values(), waiting))


def _run_on(
    executor: Executor,
    function: Callable[[Task], Outcome],
    waiting: Iterator[Task],
    running: dict[Future[Outcome], Task],
) -> Iterator[tuple[Task, Outcome]]:
    """Run tasks on an executor. Whenever this stops, every unfinished task is in `running` or still in `waiting`."""
    cluster = Cluster(executor)
    most = _IN_FLIGHT_FOR_EACH_CORE * (os.cpu_count() or 1) if executor in _LOCAL_EXECUTORS else _IN_FLIGHT
    while True:
        for task in itertools.islice(waiting, most - len(running)):
            try:
                with cluster.watched():
                    running[executor.submit(function, task)] = task
            except BrokenExecutor:
                running[Future()] = task
                raise
        if not running:
            return
        done = wait(running, _POLL_SECONDS if cluster.client else None, FIRST_COMPLETED).done
        if not done:
            cluster.check()
        for future in done:
            with cluster.watched():
                outcome = future.result()
            yield running.pop(future), outcome
