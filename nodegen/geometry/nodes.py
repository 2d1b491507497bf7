"""The node set that every layout returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array, as_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nodegen.geometry.domains import Domain
    from nodegen.geometry.regions import Regions
    from nodegen.geometry.sheets import Sheet
    from nodegen.paths import PathLike


@dataclass(frozen=True, eq=False)
class Nodes:
    """A set of points with named boundary parts.

    points: (n, dimension).
    boundary: for each part, the indices (k,) of its nodes. A corner belongs to every part that meets there.
    normals: for each part, the outward unit normals (k, dimension) at its nodes.
    pinned: indices of the pinned points, in the order in which they were given.
    axes: on a product layout, the coordinates along each axis; the last axis varies fastest in `points`.
    domain: the domain that the points lie in, if it is known.
    regions, sheet: the library's own record of the materials that they lie in, or of the surface that they lie on.
    """

    points: Array
    boundary: dict[str, Array] = field(default_factory=dict)
    normals: dict[str, Array] = field(default_factory=dict)
    pinned: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    axes: tuple[Array, ...] | None = None
    domain: "Domain | None" = field(default=None, repr=False)
    regions: "Regions | None" = field(default=None, repr=False)
    sheet: "Sheet | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", as_points(self.points, "points"))
        object.__setattr__(self, "boundary", {name: np.asarray(part, int) for name, part in self.boundary.items()})

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a domain that holds a user's function, which may not pickle."""
        return {**vars(self), "domain": self.domain if self.domain and self.domain.is_plain_data else None}

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def interior(self) -> Array:
        """The indices of the nodes that lie on no boundary part."""
        return np.flatnonzero(~boundary_mask(self))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the first two coordinates of the nodes, coloured by boundary part. In 1-D, plot their spacing."""
        from nodegen.output.pictures import plot_nodes

        return plot_nodes(self, ax)

    def save(self, path: "PathLike") -> None:
        """Write the nodes to an `.npz` file, for `Nodes.load`, or to a `.vtu` file, for ParaView."""
        from nodegen.output import files

        if files.is_npz(path):
            files.write_npz(path, self, {}, {})
        else:
            files.write_vtu(path, self, {})

    @staticmethod
    def load(path: "PathLike") -> "Nodes":
        """Read the nodes from an `.npz` file of nodes or of a solution."""
        from nodegen.output.files import read_npz

        return read_npz(path)[0]


def boundary_mask(nodes: Nodes) -> Array:
    """Return whether each node (n,) lies on a boundary part."""
    mask = np.zeros(len(nodes), dtype=bool)
    for part in nodes.boundary.values():
        mask[part] = True
    return mask
