"""Values with their derivatives, and the surfaces from which they are read."""

from typing import NamedTuple, Protocol

from nodegen.nodes import Array


class Quotes(NamedTuple):
    """value and theta (n,); first and second derivatives along each factor, (n, factors)."""

    value: Array
    slope: Array
    curvature: Array
    theta: Array


class Surface(Protocol):
    """Today's value as a function of states (n, factors)."""

    def values(self, states: Array) -> Array: ...

    def quotes(self, states: Array) -> Quotes: ...

    def covers(self, states: Array) -> bool:
        """Whether all these states lie in the domain that was solved on."""
