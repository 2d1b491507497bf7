"""The one way in which both packages compile code: cached on disk, free of the GIL, and announced."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Reassociation lets sums vectorise. NaN and infinity keep their meaning, since failures are detected by them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` with numba at its first call."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Tells the user, once, why this run is slow."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith(("nodegen", "rbffd")):
            self.given = True
            print("rbffd: compiling numerical kernels; they are cached for later runs", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
