"""The package's exceptions and warning, and helpers for their messages."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """An argument, a job or a book that cannot be used. The message names the value and what is allowed."""


class SolveError(RuntimeError):
    """A solve that diverged, or an iteration that did not converge."""


class AccuracyWarning(UserWarning):
    """A result that may be less accurate than was asked for, or an input that was probably not meant."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Issue an `AccuracyWarning`, or record it if this thread is collecting them. stacklevel: as in `warnings.warn`."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that receives this thread's messages to `warn`, in place of the warnings.

    `warnings.catch_warnings` would take those of other threads too.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def brief(value: object) -> str:
    """Return the value's repr, cut to fit in a one-line message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(name: str, value: object, allowed: Iterable[str]) -> InputError:
    """Return the error for a word that is not among those allowed, with the likeliest correction."""
    words = list(allowed)
    close = difflib.get_close_matches(str(value)[:100].lower(), words, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return InputError(f"{name}: {brief(value)} is not known; {hint}allowed: {', '.join(words)}")
