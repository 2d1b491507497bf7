"""The decorators with which both packages compile code: cached on disk, and free of the GIL."""

import functools
import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

from nodegen.code_cache import PACKAGES, CodeFiles


def _if_known(**options: bool) -> dict[str, bool]:
    """Return those of numba's private options that the installed version has. They only save time."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Reassociation lets sums vectorise. NaN and infinity keep their meaning, since failures are detected by them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    **_if_known(no_cfunc_wrapper=True),
}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | _if_known(no_cpython_wrapper=True, _nrt=False)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` with numba at its first call."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _interpreted(function)
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        _notice.is_cached = False
        return numba.njit(**_OPTIONS)(function)
    with suppress(AttributeError):  # these are private, and without them numba's own index serves
        dispatcher._cache._cache_file = CodeFiles(dispatcher._cache.cache_path, function)
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, and that allocates nothing.

    It needs no wrapper, no cache of its own and no reference counts, so it compiles sooner and is cheap to call.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return numba.njit(**_INNER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function into each caller. Numba cannot return a tuple with records in it from a real call."""
    return numba.njit(inline="always")(function)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function to run uncompiled, for a debugger. Like compiled code, it divides by zero silently."""

    @functools.wraps(function)
    def quietly(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*(np.float64(each) if type(each) is float else each for each in arguments))

    return quietly


class _Notice(event.Listener):
    """A listener that announces the first compilation, and pauses the garbage collector, which slows the compiler."""

    given = False
    is_cached = True
    count = depth = 0
    was_collecting = False

    def on_start(self, started: Any) -> None:
        if self.depth == 0:
            self.was_collecting = gc.isenabled()
            gc.disable()
        self.depth += 1
        self.count += 1
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(PACKAGES):
            self.given = True
            fate = (
                "they are cached for later runs"
                if self.is_cached
                else "to keep them, set NUMBA_CACHE_DIR to a writable folder"
            )
            print(f"rbffd: compiling numerical kernels; {fate}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if self.depth == 0 and self.was_collecting:
            gc.enable()


_notice = _Notice()
event.register("numba:compile", _notice)


def compilations() -> int:
    """Return how many functions this process has compiled, so that a timing can tell if it included compiling."""
    return _notice.count
