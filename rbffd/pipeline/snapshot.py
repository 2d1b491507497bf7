"""A discrete solution at one time, as the library itself sees it. `Solution` is the user's view of one."""

from collections.abc import Callable
from dataclasses import dataclass, field

from nodegen.nodes import Array, Nodes
from rbffd.method import Method
from rbffd.space.base import Space


@dataclass(eq=False)
class Snapshot:
    """`state` holds the values at the nodes, followed by those at any ghost nodes.

    method: with every choice filled in.
    rate: gives ∂u/∂t on the evolving rows, at the end of a solve in time.
    times: those of the steps that led to it, from 0.
    saved: earlier snapshots, by time.
    """

    nodes: Nodes
    space: Space
    method: Method
    time: float
    state: Array
    rate: Callable[[], Array] | None = None
    times: list[float] = field(default_factory=list)
    saved: dict[float, "Snapshot"] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return self.state[: len(self.nodes)]
