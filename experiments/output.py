"""Where experiments put their tables and pictures, and how they time things."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from rbffd.study import Table


@dataclass
class Output:
    """quick: tiny sizes, which only show that the experiment runs."""

    folder: Path
    quick: bool = False
    serial = ThreadPoolExecutor(1)  # so that timed solves have the machine to themselves

    def some(self, sizes: Any) -> list[Any]:
        """All the sizes, or the first two."""
        return list(sizes)[: 2 if self.quick else None]

    def publish(self, name: str, table: Table, figure: Figure | None = None) -> None:
        """Save the table, and the picture beside it. Short tables are printed as well."""
        self.folder.mkdir(parents=True, exist_ok=True)
        rounded = ({key: float(f"{v:.7g}") if isinstance(v, float) else v for key, v in row.items()} for row in table)
        Table(rounded).to_csv(self.folder / f"{name}.csv")
        if figure is not None:
            figure.savefig(self.folder / f"{name}.png", dpi=40 if self.quick else 100)
        print(f"\n{name}\n{table if len(table) <= 70 else f'({len(table)} rows)'}", flush=True)


def panels(columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure, and its axes in a flat array."""
    figure = Figure(figsize=(4.8 * columns + 0.6, 4.0 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


@contextmanager
def one_thread() -> Iterator[None]:
    threads = numba.config.NUMBA_NUM_THREADS
    numba.config.NUMBA_NUM_THREADS = 1
    try:
        with threadpool_limits(1):
            yield
    finally:
        numba.config.NUMBA_NUM_THREADS = threads


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any) -> tuple[Any, float]:
    """The result of a call, and the best of its times in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        best = min(best, time.perf_counter() - start)
    return result, best
