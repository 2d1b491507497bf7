"""Watching a Dask executor, which would wait silently without workers, and fail obscurely without a scheduler."""

import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from typing import Any

_LOST = "the Dask scheduler was lost; once it is back, a book resumes where it stopped"


class Cluster:
    """The cluster behind an executor. Its `client` is None if that is not Dask's, and then nothing is watched."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._had_workers = True

    @staticmethod
    def behind(executor: Executor) -> "Cluster":
        is_dask = type(executor).__module__.startswith("distributed")
        return Cluster(getattr(executor, "_client", None) if is_dask else None)

    def look(self) -> None:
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
            is_dasks = isinstance(problem, CancelledError | OSError) or type(problem).__module__.startswith(
                "distributed"
            )
            if self.client is None or not (is_dasks or self.client.status != "running"):
                raise
            is_killer = type(problem).__name__ == "KilledWorker"
            raise BrokenExecutor(f"Dask gave up: {problem}" if is_killer else _LOST) from None
