"""`Piecewise`: a coefficient, source or initial state that differs from material to material."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partialmethod
from numbers import Number
from typing import Any

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.regions import membership
from nodegen.placement.interfaces import overlap
from rbffd.equations.expansions import expanding
from rbffd.equations.fields import Field, FieldLike
from rbffd.errors import InputError, brief

_read: ContextVar[list[Domain] | None] = ContextVar("read", default=None)


class _Function:
    """A function `f(x, t)` that combines with numbers and other functions by + - * / and **."""

    _varies_in_time = False

    def _with(self, other: Any, apply: Callable[[Any, Any], Any], *, is_reflected: bool = False) -> Any:
        if not (isinstance(other, Number) or callable(other)):
            return NotImplemented
        return _Combined(apply, [Field("a term", each) for each in ((other, self) if is_reflected else (self, other))])  # type: ignore[arg-type]

    __add__ = __radd__ = partialmethod(_with, apply=operator.add)
    __mul__ = __rmul__ = partialmethod(_with, apply=operator.mul)
    __sub__ = partialmethod(_with, apply=operator.sub)
    __rsub__ = partialmethod(_with, apply=operator.sub, is_reflected=True)
    __truediv__ = partialmethod(_with, apply=operator.truediv)
    __rtruediv__ = partialmethod(_with, apply=operator.truediv, is_reflected=True)
    __pow__ = partialmethod(_with, apply=operator.pow)
    __neg__ = partialmethod(_with, -1, operator.mul)


class _Combined(_Function):
    def __init__(self, apply: Callable[[Any, Any], Any], fields: list[Field]) -> None:
        self._apply, self._fields = apply, fields
        self._varies_in_time = any(each.varies_in_time for each in fields)

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return self._apply(*(each.unchecked(x, t) for each in self._fields))


class Piecewise(_Function):
    """A function that has one value in each of some domains, and another `elsewhere`.

    pieces: pairs of a nodegen domain and a value, which is a number or a function `f(x)` or `f(x, t)`. The domains may
        touch, and may reach beyond that of the problem, but must not overlap.
    elsewhere: the value in the rest; it may be left out if there is no rest.

    `solve` puts nodes on the interfaces, and keeps the value and the flux continuous across them. It combines with
    numbers and other functions by + - * / and **, and may be called within a function of your own.
    """

    def __init__(self, pieces: Sequence[tuple[Domain, FieldLike]], *, elsewhere: FieldLike | None = None) -> None:
        is_list = isinstance(pieces, list | tuple) and all(isinstance(each, list | tuple) for each in pieces)
        if not (is_list and pieces and all(len(each) == 2 and isinstance(each[0], Domain) for each in pieces)):
            raise InputError(
                f"pieces is {brief(pieces)}; it must be a list of pairs, each a nodegen domain and a value"
            )
        self._domains = [domain for domain, _ in pieces]
        if len({each.dimension for each in self._domains}) > 1:
            raise InputError("pieces: the domains differ in dimension")
        for (one, first), (other, second) in itertools.combinations(enumerate(self._domains), 2):
            if (point := overlap(first, second)) is not None:
                raise InputError(f"pieces {one} and {other} overlap at {point}; subtract one domain from the other")
        self._fields = [Field(f"the value of piece {k}", value) for k, (_, value) in enumerate(pieces)]
        self._fields += [] if elsewhere is None else [Field("elsewhere", elsewhere)]
        self._varies_in_time = any(each.varies_in_time for each in self._fields)

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        """Return the values (n,) at points (n, dimension). A point on an interface counts as in the first piece."""
        x = np.asarray(x, dtype=float)
        if x.shape[1:] != (self._domains[0].dimension,):
            raise InputError(
                f"a Piecewise of dimension {self._domains[0].dimension} was given points of shape {x.shape}"
            )
        if (read := _read.get()) is not None:
            read += self._domains
        expansion = expanding.get()  # so that no difference crosses an interface
        which = expansion.at_first(self._pieces_at, x) if expansion and expansion.order else self._pieces_at(x)
        if which.max(initial=0) == len(self._fields):
            raise InputError(f"the point {x[which.argmax()]} lies in no piece of a Piecewise; give elsewhere")
        parts = {k: self._fields[k].unchecked(x[which == k], t) for k in np.unique(which).tolist()}
        values = np.empty(len(x), np.result_type(float, *parts.values()))
        for k, part in parts.items():
            values[which == k] = part
        return values

    def _pieces_at(self, x: Array) -> Array:
        return np.column_stack([membership(self._domains, x), np.ones(len(x), dtype=bool)]).argmax(axis=1)


@contextmanager
def materials_read() -> Iterator[list[Domain]]:
    """Yield a list that receives the domains of every `Piecewise` called in this block, however indirectly."""
    read: list[Domain] = []
    token = _read.set(read)
    try:
        yield read
    finally:
        _read.reset(token)
