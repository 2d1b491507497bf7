"""Watching a Dask executor, which would wait silently without workers, and fail obscurely without a scheduler."""

import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from typing import Any

_LOST = "the Dask scheduler was lost; once it is back, a book resumes where it stopped"


class Cluster:
    """The cluster behind an executor. Its `client` is None if that is not Dask's, and then nothing is watched."""

    def __init__(self, executor: Executor) -> None:
        self.client: Any = getattr(executor, "_client", None) if _is_from_dask(executor) else None
        self._had_workers = True

    def check(self) -> None:
        """Report a cluster that has no workers, since some may yet join; and raise if it is gone."""
        with self.watched():
            if self.client.status != "running":
                raise BrokenExecutor(_LOST)
            has_workers = bool(self.client.nthreads())
        if self._had_workers and not has_workers:
            print("rbffd: the Dask cluster has no workers; waiting for one to join", file=sys.stderr, flush=True)
        self._had_workers = has_workers

    @contextmanager
    def watched(self) -> Iterator[None]:
        try:
            yield
        except Exception as problem:
            is_from_cluster = isinstance(problem, CancelledError | OSError) or _is_from_dask(problem)
            if self.client is None or (self.client.status == "running" and not is_from_cluster):
                raise
            has_killed_workers = type(problem).__name__ == "KilledWorker"
            raise BrokenExecutor(f"Dask gave up: {problem}" if has_killed_workers else _LOST) from None


def _is_from_dask(thing: object) -> bool:
    return type(thing).__module__.startswith("distributed")
