"""The record of finished rows, from which an interrupted book resumes."""

import hashlib
import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import rbffd
from rbffd._support.table import PathLike
from rbffd.errors import InputError
from rbffd.files.books.columns import RESULTS

_FORMAT = "rbffd journal 1"


class Journal:
    """A file of JSON lines beside the output, which one run at a time holds and which is removed when it succeeds.

    Rows are known by their content, so the book may be edited between runs.
    """

    def __init__(self, output: PathLike, mark: str, greeks: tuple[str, ...]) -> None:
        self.path = Path(f"{output}.partial")
        self.mark = mark
        self.greeks = greeks
        self.finished: dict[str, list[Any]] = {}
        try:
            self.file = open(self.path, "a+", encoding="ascii", errors="replace")  # noqa: SIM115
        except OSError as problem:
            raise InputError(f"{output} cannot be written: {problem.strerror}") from None
        try:
            if not _try_lock(self.file, self.path):
                raise InputError(f"another run is writing {output}; wait for it, or give another name")
            self._read()
        except BaseException:
            self.file.close()
            raise

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, failure: type | None, *details: object) -> None:
        if sys.platform == "win32":  # Windows cannot remove an open file
            self.file.close()
        if failure is None:
            self.path.unlink(missing_ok=True)
        self.file.close()

    def get(self, cells: dict[str, str]) -> list[Any] | None:
        return self.finished.get(self._fingerprint(cells))

    def add(self, rows: Iterable[tuple[dict[str, str], list[Any]]]) -> None:
        """Record finished rows, given the cells and the outcome of each."""
        self.file.write(json.dumps({self._fingerprint(cells): outcome for cells, outcome in rows}) + "\n")
        self.file.flush()

    def _read(self) -> None:
        self.file.seek(0)
        first = self.file.readline()
        if not first.startswith(_FORMAT):
            if not _FORMAT.startswith(first.rstrip("\0")):  # a run may have ended within the first line
                raise InputError(f"{self.path} is in the way, and is no journal of this program; move it")
            self.file.truncate(0)
            self.file.write(f"{_FORMAT} from version {rbffd.__version__}")
        for line in self.file:
            with suppress(ValueError, AttributeError, RecursionError):  # a run may have ended within a line
                self.finished.update({key: row for key, row in json.loads(line).items() if self._is_priced(row)})
        self.file.write("\n")
        self.file.flush()

    def _is_priced(self, outcome: Any) -> bool:
        """Return whether an outcome has a value. Others are tried again, since the fault may be the machine's."""
        is_whole = isinstance(outcome, list) and len(outcome) == len(RESULTS) + len(self.greeks)
        return is_whole and isinstance(outcome[0], float) and isinstance(outcome[-1], str)

    def _fingerprint(self, cells: dict[str, str]) -> str:
        content = repr((sorted(cells.items()), self.mark, *self.greeks))
        return hashlib.blake2b(content.encode(errors="replace"), digest_size=12).hexdigest()


def _try_lock(file: IO[str], path: Path) -> bool:
    """Lock the file until the process ends, and return False if another run holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), path.stat())  # unless a run has just removed it
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:  # some network file systems have no locks
        return True
