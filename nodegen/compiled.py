"""The one way in which both packages compile code: cached on disk, free of the GIL, and announced."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_PACKAGES = ("nodegen", "rbffd")
# Reassociation lets sums vectorise. NaN and infinity keep their meaning, since failures are detected by them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` with numba at its first call."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)
    if hasattr(dispatcher, "compile"):  # not under NUMBA_DISABLE_JIT
        dispatcher.compile = _one_process_at_a_time()(dispatcher.compile)
        # Numba watches only the function's own file, and would serve stale copies of what it calls in others.
        dispatcher._cache._cache_file._source_stamp = _source_stamp(function.__module__)
    return dispatcher


@cache
def _source_stamp(module_name: str) -> tuple:
    """The size and age of a module's file, and of each file from which it imports compiled code."""
    module = sys.modules[module_name]
    compiled_code = (each for each in vars(module).values() if type(each).__module__.startswith("numba"))
    sources = {getattr(each, "__module__", "") for each in compiled_code}
    imported = sorted(name for name in sources - {module_name} if name.startswith(_PACKAGES))
    status = os.stat(str(module.__file__))
    return module_name, status.st_mtime, status.st_size, *map(_source_stamp, imported)


_folder_lock: list[int] = []


@contextmanager
def _one_process_at_a_time() -> Iterator[None]:
    """Numba's cache index is not safe against two writers, so processes take turns, by locking this folder."""
    with global_compiler_lock:
        if _folder_lock or sys.platform == "win32":
            yield
            return
        import fcntl

        _folder_lock.append(os.open(os.path.dirname(__file__), os.O_RDONLY))
        try:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(_folder_lock[0], fcntl.LOCK_EX)
            yield
        finally:
            os.close(_folder_lock.pop())


class _Notice(event.Listener):
    """Tells the user, once, why this run is slow."""

    given = False
    count = 0

    def on_start(self, started: Any) -> None:
        self.count += 1
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(_PACKAGES):
            self.given = True
            print("rbffd: compiling numerical kernels; they are cached for later runs", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def compilations() -> int:
    """How many functions this process has compiled, by which a timing can tell that it is spoilt."""
    return _notice.count
