"""Counting the work done, in order to end a request that runs too long and to show its progress.

Work is counted, and not timed, so that a request gives the same answer on every machine. A unit is about a nanosecond.
Code that does much of it calls `spend`, which does nothing outside `metered`.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from rbffd._support.progress import progress
from rbffd.errors import SolveError

# Measured, in units.
PER_ENTRY = 1.0  # of a matrix that is read from memory
PER_MULTIPLICATION = 0.15  # in a factorisation, which stays in the cache
PER_CALL = 30_000  # of Python, around a compiled loop

_QUIET_WORK = 2e9  # before progress is shown


class OutOfWork(SolveError):
    """The work of a request has reached its limit."""


@dataclass
class _Meter:
    limit: float
    show: Callable[[float], object]
    spent: float = 0.0


_meter: ContextVar[_Meter | None] = ContextVar("meter", default=None)


def spend(units: float) -> None:
    """Add to the count of work, and raise `OutOfWork` if that passes the limit."""
    if meter := _meter.get():
        meter.spent += units
        if meter.spent > _QUIET_WORK:
            meter.show(meter.spent)
        if meter.spent > meter.limit:
            raise OutOfWork("the budget of work ran out (method.max_nodes raises it)")


@contextmanager
def metered(limit: float) -> Iterator[None]:
    """Limit the work within this block to `limit` units. On a terminal, a bar shows the share that is used."""
    with ExitStack() as stack:
        bars: list[Callable[[int], object]] = []
        shown = 0

        def show(spent: float) -> None:
            nonlocal shown
            if not bars:
                bars.append(stack.enter_context(progress(100, "% of the budget")))
            percent = min(int(100 * spent / limit), 100)
            bars[0](percent - shown)
            shown = percent

        token = _meter.set(_Meter(limit, show))
        stack.callback(_meter.reset, token)
        yield
