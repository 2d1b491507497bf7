"""Lists that are read many times, and kept on disk once they are long, so that memory does not grow with a book."""

import itertools
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Generic, TypeVar

WINDOW = 2500  # items in memory at once

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """A list that keeps its last window in memory and, if it `may_spill`, the others in a temporary file."""

    def __init__(self, items: Iterable[Item] = (), *, may_spill: bool = True) -> None:
        self._may_spill = may_spill
        self._file: IO[bytes] | None = None
        self._stored: list[tuple[int, int] | list[Item]] = []  # each window, or its start and its size in the file
        self._latest: list[Item] = []
        self.extend(items)

    def __len__(self) -> int:
        return WINDOW * len(self._stored) + len(self._latest)

    def __iter__(self) -> Iterator[Item]:
        return itertools.chain.from_iterable(self.windows())

    def append(self, item: Item) -> None:
        if len(self._latest) == WINDOW:
            self._stored.append(self._store(self._latest) if self._may_spill else self._latest)
            self._latest = []
        self._latest.append(item)

    def extend(self, items: Iterable[Item]) -> None:
        for item in items:
            self.append(item)

    def windows(self) -> Iterator[list[Item]]:
        """Yield the items in lists of `WINDOW`, and then the rest, which may be empty."""
        for each in self._stored:
            yield each if isinstance(each, list) else self._load(*each)
        yield self._latest

    def _store(self, items: list[Item]) -> tuple[int, int] | list[Item]:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start, data = self._file.seek(0, 2), pickle.dumps(items)
            return (start, len(data)) if self._file.write(data) == len(data) else items
        except OSError:  # no room on disk, so memory must do
            return items

    def _load(self, start: int, size: int) -> list[Item]:
        assert self._file
        self._file.seek(start)
        return pickle.loads(self._file.read(size))


def windows_of(items: Iterable[Item]) -> Iterator[list[Item]]:
    remaining = iter(items)
    while window := list(itertools.islice(remaining, WINDOW)):
        yield window
