"""A disk cache of compiled code, which replaces numba's own index.

Numba's index watches only a function's own file, is not safe against two writers, and fails every run once damaged.
Here each compiled function has its own file, named by a hash of all that it depends on and written atomically. So no
process waits for another, and a damaged file is simply compiled again.
"""

import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

try:
    from numba.core.serialize import dumps
except ImportError:  # it is no part of numba's public interface
    from pickle import dumps  # type: ignore[assignment]

PACKAGES = ("nodegen", "rbffd")

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(rf"^from ((?:{'|'.join(PACKAGES)})[\w.]*) import (.*)".encode(), re.MULTILINE)


class CodeFiles:
    """The cache files of one function, with the interface of numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        self.module = function.__module__
        self.name = f"{self.module.rpartition('.')[2]}.{function.__name__}"

    def load(self, key: Any) -> Any:
        """Return the cached code, or None. The checksum is tested first, since damaged machine code would crash."""
        try:
            checksum, _, code = self._path(key).read_bytes().partition(b" ")
            return pickle.loads(code) if checksum.decode() == _digest(code) else None
        except Exception:  # missing, or damaged in any way
            return None

    def save(self, key: Any, data: Any) -> None:
        """Store the code, and delete the files that older sources left."""
        path = self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError, pickle.PicklingError):  # as on a full disk
            try:
                code = dumps(data)
                draft.write_bytes(_digest(code).encode() + b" " + code)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
            for other in self.folder.glob(f"{self.name}-*.code"):
                if _stamp(self.module) not in other.name:
                    other.unlink()

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.code"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """Return the file for a key, which holds the argument types, the processor and the function's bytecode."""
        variant = _digest(repr((key, numba.__version__)).encode())
        return self.folder / f"{self.name}-{_stamp(self.module)}-{variant}.code"


@cache
def _stamp(module: str) -> str:
    """Hash a module's source with that of every project module it imports, since their code may be inlined."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _source(name)[1]
    return _digest("".join(_source(name)[0] for name in sorted(found)).encode())


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """Return the hash of a module's file, and the project modules that it imports at its top level."""
    try:
        text = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:  # it is a package, or a name within a module
        return "", []
    imported = []
    for source, names in _IMPORT.findall(text):
        package = source.decode()
        is_package = _ROOT.joinpath(*package.split(".")).is_dir()
        imported += [f"{package}.{name.split()[0]}" for name in names.decode().split(",")] if is_package else [package]
    return _digest(text), imported


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()
