"""A discrete solution at one time, as the library itself sees it. `Solution` is the user's view of one."""

from dataclasses import dataclass, field

from nodegen.nodes import Array, Nodes
from rbffd.method import Method
from rbffd.space.base import Space


@dataclass(eq=False)
class Snapshot:
    """`state` holds the values at the nodes, followed by those at any ghost nodes.

    method: with every choice filled in.
    rate: ∂u/∂t on the evolving rows; known at the end of a solve only.
    saved: earlier snapshots, by time.
    """

    nodes: Nodes
    space: Space
    method: Method
    time: float
    state: Array
    rate: Array | None = None
    saved: dict[float, "Snapshot"] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return self.state[: len(self.nodes)]
