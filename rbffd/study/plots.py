"""Pictures in one colour-blind-safe style. Each takes matplotlib axes, or makes them, and returns them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Nodes
from rbffd._support.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
MARKERS = "os^Dv<>"
_LABELS = {"seconds": "time (s)", "error": "largest error", "condition": "condition number", "steps": "time steps"}


def axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    """The given axes or new ones, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.6), layout="constrained")[1]
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    return ax


def curves(table: Table, x: str, y: str, ax: "Axes | None" = None, *, log_x: bool = True) -> "Axes":
    """One line for each method, on logarithmic axes. Failed points leave gaps."""
    ax = axes(ax, x, y)
    for label in dict.fromkeys(row["method"] for row in table):
        rows, style = table.where(method=label).rows, len(ax.lines)
        order = rows[0].get("order", np.nan) if x != "seconds" else np.nan
        ax.plot(
            *([row.get(name, np.nan) or (np.nan if name == y else 0) for row in rows] for name in (x, y)),
            color=COLOURS[style % len(COLOURS)],
            marker=MARKERS[style % len(MARKERS)],
            markersize=4,
            linewidth=1.2,
            label=label if np.isnan(order) else f"{label} (order {order:.1f})",
        )
    if any(row.get(y, 0) > 0 for row in table):
        ax.set(xscale="log" if log_x else "linear", yscale="log")
        ax.tick_params(which="minor", labelsize=7)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return ax


def slope_guide(ax: "Axes", slope: float, label: str) -> None:
    """A dashed line of this slope on logarithmic axes, through the middle of what is drawn."""
    limits = ax.get_xlim(), ax.get_ylim()
    if min(*limits[0], *limits[1]) <= 0:
        return
    ends = np.exp(np.interp([0.1, 0.9], [0, 1], np.log(limits[0])))
    heights = np.sqrt(np.prod(limits[1])) * (ends / np.sqrt(ends.prod())) ** slope
    ax.plot(ends, heights, "--", color="grey", linewidth=0.8, label=label, zorder=1)
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.legend(fontsize=8)


def plot_convergence(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Error against nodes or steps, from `convergence`, with a guide at the whole order nearest to the best fit."""
    over = table.columns[1]
    ax = curves(table, over, "error", ax)
    fitted = [row for row in table if row["order"] > 0.5 and row["error"] > 0]
    if fitted:
        best = Table(fitted).where(method=max(fitted, key=lambda row: row["order"])["method"])
        order = best.rows[0]["order"]
        slope = np.polyfit(np.log(best[over]), np.log(best["error"]), 1)[0]
        slope_guide(ax, slope * round(order) / order, f"slope of order {round(order)}")
    return ax


def plot_work_precision(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Error against time, from `convergence`."""
    return curves(table, "seconds", "error", ax)


def plot_conditioning(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Condition number against nodes, from `conditioning`."""
    ax = curves(table, "nodes", "condition", ax)
    slope_guide(ax, 1, "proportional to nodes")
    return ax


def plot_stencil_conditions(table: Table, ax: "Axes | None" = None) -> "Axes":
    """A map over the first two coordinates, from `stencil_conditions`."""
    if "x1" not in table.columns:
        ax = axes(ax, "x0", "condition")
        ax.semilogy(table["x0"], table["condition"], ".", color=COLOURS[0])
        return ax
    ax = axes(ax, "x0", "x1")
    dots = ax.scatter(table["x0"], table["x1"], c=table["condition"], s=10, norm="log", cmap="cividis")
    ax.figure.colorbar(dots, ax=ax, label="condition number of the stencil")
    return ax


def plot_eigenvalues(table: Table, ax: "Axes | None" = None) -> "Axes":
    """The spectrum, from `eigenvalues`, with any growing modes marked."""
    ax = axes(ax, "real part", "imaginary part")
    real, imaginary = table["real"], table["imaginary"]
    for style, (chosen, name) in enumerate(((real <= 0, "decaying"), (real > 0, "growing"))):
        label = f"{name} ({chosen.sum()})"
        ax.scatter(real[chosen], imaginary[chosen], s=8, color=COLOURS[style], marker=MARKERS[style], label=label)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_xscale("symlog")
    ax.legend(fontsize=8)
    return ax


def plot_nodes(nodes: Nodes | ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """Nodes over their first two coordinates, by boundary part; on a line, their spacing."""
    nodes = nodes if isinstance(nodes, Nodes) else Nodes(np.asarray(nodes))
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
    if parts:
        ax.legend(fontsize=8, loc="upper right")
    return ax
