"""A discrete solution at one time, as the library itself sees it. `Solution` is the user's view of one."""

from collections.abc import Callable
from dataclasses import dataclass, field

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.equations.form import Form
from rbffd.equations.operators import along
from rbffd.method import Method
from rbffd.space.base import Space


@dataclass(eq=False)
class Snapshot:
    """`state` holds the values at the nodes, followed by those at any ghost nodes.

    Its shape is (rows,), or (rows, components) for a system.

    method: with every choice filled in.
    rate: gives ∂u/∂t on the evolving rows, at the end of a solve in time.
    inverse: of the rows of a steady problem, or of their Jacobian.
    times: those of the steps that led to it, from 0.
    saved: earlier snapshots, by time.
    imbalance: of data that should add up to 0, the share that had to be taken off.
    eigenvalues: if the components are modes.
    unit: about the error of those, for an error of 1 in the modes.
    """

    nodes: Nodes
    space: Space
    method: Method
    time: float
    state: Array
    rate: Callable[[], Array] | None = None
    inverse: Callable[[Array], Array] | None = None
    times: list[float] = field(default_factory=list)
    saved: dict[float, "Snapshot"] = field(default_factory=dict)
    imbalance: float = 0.0
    eigenvalues: Array | None = None
    unit: float = 1.0

    @property
    def values(self) -> Array:
        return self.state[: len(self.nodes)]

    @property
    def columns(self) -> Array:
        """The state as real numbers (rows, width)."""
        return Form.of(self.state).packed(self.state).reshape(len(self.state), -1)

    def interpolated(self, at: Array) -> Array:
        """(m, ...) at points (m, dimension)."""
        columns = self.space.derivatives(self.columns.T, [along(at.shape[1])], at)[:, 0].T
        return Form.of(self.state).unpacked(columns.ravel())
