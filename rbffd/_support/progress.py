"""A progress bar for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a progress bar, which shows only on a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=0.3, leave=False) as bar:
        yield bar.update
