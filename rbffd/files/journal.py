"""The record of finished rows, from which an interrupted book resumes."""

import hashlib
import json
from pathlib import Path
from typing import Any

import rbffd
from rbffd._support.table import PathLike
from rbffd.errors import InputError

_FORMAT = "rbffd journal 1"


class Journal:
    """Lines of JSON beside the output. Rows are known by their content, so the book may be edited between runs."""

    def __init__(self, output: PathLike) -> None:
        self.path = Path(f"{output}.partial")
        self.finished: dict[str, list[Any]] = {}
        try:
            self.file = open(self.path, "a+", encoding="ascii", errors="replace")  # noqa: SIM115
        except OSError as problem:
            raise InputError(f"{output} cannot be written: {problem.strerror}") from None
        self.file.seek(0)
        first = self.file.readline()
        if first and not first.startswith(_FORMAT):
            self.file.close()
            raise InputError(f"{self.path} is in the way, and is no journal of this program; move it")
        for line in self.file:
            try:
                self.finished.update({key: row for key, row in json.loads(line).items() if len(row) == 6})
            except (ValueError, AttributeError, TypeError, RecursionError):
                continue  # the line that was being written at the interruption
        self.file.write("\n" if first else f"{_FORMAT} from version {rbffd.__version__}\n")
        self.file.flush()

    @staticmethod
    def fingerprint(cells: dict[str, str], mark: str) -> str:
        return hashlib.blake2b(repr((sorted(cells.items()), mark)).encode(errors="replace"), digest_size=12).hexdigest()

    def add(self, rows: dict[str, list[Any]]) -> None:
        self.file.write(json.dumps(rows) + "\n")
        self.file.flush()
