"""The library's own record of a discrete solution, of which `Solution` is the user's view."""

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
    """A discrete solution at one time.

    method: the method, with every choice filled in.
    state: (rows,), or (rows, components) for a system; the values at the nodes, and then at any ghost nodes.
    rate: gives ∂u/∂t on the evolving rows, at the end of a solve in time.
    inverse: applies the inverse of a steady problem's matrix, or of its Jacobian.
    times: the times of the steps that led to it, from 0.
    saved: earlier snapshots, by time.
    imbalance: the share that had to be taken off data that should add up to 0.
    eigenvalues: those of the components, if they are modes.
    unit: about the error in the eigenvalues that an error of 1 in the modes causes.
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
        """The state as real numbers, (rows, width)."""
        return Form.of(self.state).packed(self.state).reshape(len(self.state), -1)

    def interpolated(self, at: Array) -> Array:
        """Return the values (m, ...) at points (m, dimension)."""
        columns = self.space.derivatives(self.columns.T, [along(at.shape[1])], at)[:, 0].T
        return Form.of(self.state).unpacked(columns.ravel())
