"""Today's price as a function of the state, however it was found."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from nodegen.arrays import Array
from rbffd.pipeline.snapshot import Snapshot


class Greeks(NamedTuple):
    """value, theta: (n,). delta: (n, factors), and hessian: (n, factors, factors), by the factors."""

    value: Array
    delta: Array
    hessian: Array
    theta: Array


class ValueFunction(ABC):
    """States are (n, factors)."""

    @abstractmethod
    def values(self, states: Array) -> Array: ...

    @abstractmethod
    def greeks(self, states: Array) -> Greeks: ...

    @abstractmethod
    def covers(self, states: Array) -> bool:
        """Whether all these states lie in the domain that was solved on."""

    @property
    @abstractmethod
    def solution(self) -> Snapshot | None:
        """The main solve behind it, if there was one."""
