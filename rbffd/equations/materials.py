"""`Piecewise`: a coefficient, source or initial state that differs from material to material."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from typing import Any

import numpy as np

from nodegen.domains import Domain
from nodegen.interfaces import overlap
from nodegen.nodes import Array
from nodegen.regions import membership
from rbffd.equations.expansions import expanding
from rbffd.equations.fields import Field, FieldLike
from rbffd.errors import InputError, brief

_read: ContextVar[list[Domain] | None] = ContextVar("read", default=None)


class Piecewise:
    """A function that has one value in each of some domains, and another `elsewhere`.

    pieces: pairs of a nodegen domain and a value, which is a number or a function `f(x)` or `f(x, t)`. The domains may
        touch, and may reach beyond that of the problem, but must not overlap.
    elsewhere: the value in the rest; it may be left out if there is no rest.

    `solve` puts nodes on the interfaces, and keeps the value and the flux continuous across them. A number may multiply
    or divide it, and it may be called within a function of your own.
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
        """The values (n,) at points (n, dimension). A point on an interface has that of the first piece."""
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

    def _mapped(self, apply: Callable[[Any, Any], Any], number: Any) -> "Piecewise":
        if not isinstance(number, Number):
            return NotImplemented

        def changed(field: Field) -> Field:
            if field.varies_in_time:
                return Field(field.name, lambda x, t: apply(field.unchecked(x, t), number))
            return Field(field.name, lambda x: apply(field.unchecked(x), number))

        other = object.__new__(Piecewise)
        vars(other).update(vars(self), _fields=list(map(changed, self._fields)))
        return other

    def __mul__(self, number: complex) -> "Piecewise":
        return self._mapped(operator.mul, number)

    __rmul__ = __mul__

    def __neg__(self) -> "Piecewise":
        return self * -1

    def __truediv__(self, number: complex) -> "Piecewise":
        return self._mapped(operator.truediv, number)

    def __rtruediv__(self, number: complex) -> "Piecewise":
        return self._mapped(lambda values, numerator: numerator / values, number)


@contextmanager
def materials_read() -> Iterator[list[Domain]]:
    """The domains of every `Piecewise` that is called meanwhile, however deep within a user's function."""
    read: list[Domain] = []
    token = _read.set(read)
    try:
        yield read
    finally:
        _read.reset(token)
