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
    """Points with named boundary parts.

    points: (n, dimension).
    boundary: for each part, the indices (k,) of its nodes. A corner belongs to every part that meets there.
    normals: for each part, the outward unit normals (k, dimension) at its nodes.
    pinned: indices of the pinned points, in the order in which they were given.
    axes: on a product layout, the coordinates along each axis; the last axis varies fastest in `points`.
    domain: the domain that they lie in, if it is known.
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
        """A domain that holds a function of the user's may not pickle, so it stays behind."""
        return {**vars(self), "domain": self.domain if self.domain and self.domain.is_plain_data else None}

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def interior(self) -> Array:
        """Indices of the nodes on no boundary part."""
        inside = np.ones(len(self), dtype=bool)
        for part in self.boundary.values():
            inside[part] = False
        return np.flatnonzero(inside)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The nodes over their first two coordinates, by boundary part; on a line, their spacing."""
        from nodegen.output.pictures import plot_nodes

        return plot_nodes(self, ax)

    def save(self, path: "PathLike") -> None:
        """As `.npz`, for `Nodes.load`, or as `.vtu`, for ParaView."""
        from nodegen.output import files

        if files.is_npz(path):
            files.write_npz(path, self, {}, {})
        else:
            files.write_vtu(path, self, {})

    @staticmethod
    def load(path: "PathLike") -> "Nodes":
        """From the `.npz` file of nodes or of a solution."""
        from nodegen.output.files import read_npz

        return read_npz(path)[0]
