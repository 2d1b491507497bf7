"""Pictures of nodes, in one colour-blind-safe style."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
MARKERS = "os^Dv<>"
_MOST_OBLONG = 12  # a picture that would be thinner than this is stretched
_LEGEND_DROP = 34  # points, past the ticks and the label


def axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    """Label the given axes, or new ones, and return them."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.6), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    return ax


def keep_shapes(ax: "Axes", points: Array) -> None:
    """Give both axes one scale, so that circles are round, unless the picture would be too thin."""
    sides = np.ptp(points[:, :2], axis=0)
    if sides.max() <= _MOST_OBLONG * sides.min():
        ax.set_aspect("equal")


def legend_below(ax: "Axes") -> None:
    """Put the legend below the axes, where it covers no data."""
    from matplotlib.transforms import offset_copy

    labels = ax.get_legend_handles_labels()[1]
    if labels:
        columns = max(1, min(4, 60 // (8 + max(map(len, labels)))))
        below = offset_copy(ax.transAxes, ax.figure, y=-_LEGEND_DROP, units="points")  # type: ignore[arg-type]
        ax.legend(
            fontsize=8, frameon=False, ncols=columns, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below
        )


def plot_nodes(nodes: Nodes, ax: "Axes | None" = None) -> "Axes":
    points: Any = nodes.points
    if nodes.dimension == 1:
        order = np.argsort(points[:, 0])
        points = np.column_stack([points, np.gradient(points[order, 0])[np.argsort(order)]])
    ax = axes(ax, "x", "y" if nodes.dimension > 1 else "spacing")
    size = float(np.clip(4000 / len(nodes), 0.5, 12))
    ax.scatter(points[nodes.interior, 0], points[nodes.interior, 1], s=size, color="#555555", linewidths=0)
    parts = {name: part for name, part in {**nodes.boundary, "pinned": nodes.pinned}.items() if len(part)}
    for style, (name, part) in enumerate(parts.items()):
        marker, area = ("*", 70) if name == "pinned" else (MARKERS[style % len(MARKERS)], 1.8 * size)
        colour = COLOURS[style % len(COLOURS)]
        ax.scatter(points[part, 0], points[part, 1], s=area, color=colour, marker=marker, label=name)
    if nodes.dimension > 1:
        keep_shapes(ax, points)
    legend_below(ax)
    return ax
