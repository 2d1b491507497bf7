"""Today's price as a function of the state, however it was found."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from nodegen.arrays import Array
from rbffd.pipeline.snapshot import Snapshot


class Greeks(NamedTuple):
    """A price and its derivatives. value, theta: (n,). delta: (n, factors). hessian: (n, factors, factors)."""

    value: Array
    delta: Array
    hessian: Array
    theta: Array


class ValueFunction(ABC):
    """A price that can be evaluated at any states (n, factors)."""

    @abstractmethod
    def values(self, states: Array) -> Array: ...

    @abstractmethod
    def greeks(self, states: Array) -> Greeks: ...

    @abstractmethod
    def covers(self, states: Array) -> bool:
        """Return whether all these states lie in the domain that was solved on."""

    @property
    @abstractmethod
    def solution(self) -> Snapshot | None:
        """The main PDE solution behind this price, or None if no PDE was solved."""
