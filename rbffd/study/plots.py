"""Pictures of studies. Each takes matplotlib axes, or makes them, and returns them."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.geometry.nodes import Nodes
from nodegen.output import pictures
from nodegen.output.pictures import COLOURS, MARKERS, legend_below
from rbffd._support.table import Table
from rbffd.method import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ZERO = 1e-12  # an eigenvalue under this share of the largest counts as 0
_WIDE_SPECTRUM = 100  # the ratio of eigenvalues from which an axis is logarithmic
_MOST_TICKS = 8
_LABELS = {
    "seconds": "time (s)",
    "error": "largest error",
    "error_l2": "L² error",
    "condition": "condition number",
    "steps": "time steps",
    "shape": "shape parameter",
    "stencil_size": "stencil size",
}
_WIDE = 10  # the ratio of the values of a field, from which its axis is logarithmic


def axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    """Label the given axes, or new ones."""
    return pictures.axes(ax, _LABELS.get(x, x), _LABELS.get(y, y))


def curves(table: Table, x: str, y: str, ax: "Axes | None" = None, *, log_x: bool = True) -> "Axes":
    """Draw one line for each method, on logarithmic axes. A solve that failed is a cross on the top edge."""
    ax = axes(ax, x, y)
    for label in dict.fromkeys(row["method"] for row in table):
        rows = table.where(method=label).rows
        style = sum(not str(line.get_label()).startswith("_") for line in ax.lines)
        colour = COLOURS[style % len(COLOURS)]
        order = rows[0].get("order", np.nan) if x != "seconds" and y == "error" else np.nan
        ax.plot(
            [_position(row.get(x, np.nan)) for row in rows],
            [row.get(y, np.nan) or np.nan for row in rows],
            color=colour,
            marker=MARKERS[style % len(MARKERS)],
            markersize=4,
            linewidth=1.2,
            label=label if np.isnan(order) else f"{label} (order {order:.1f})",
        )
        failed = [_position(row[x]) for row in rows if row.get("status", "ok") != "ok" and x in row]
        if failed:
            ax.plot(failed, np.ones(len(failed)), "x", color=colour, transform=ax.get_xaxis_transform(), clip_on=False)
    if any(line.get_marker() == "x" for line in ax.lines) and "failed" not in ax.get_legend_handles_labels()[1]:
        ax.scatter([], [], marker="x", color="grey", label="failed")
    if any(row.get(y, 0) > 0 for row in table):
        from matplotlib.ticker import LogFormatter

        ax.set_yscale("log")
        if log_x:
            ax.set_xscale("log")
            if ax.get_xlim()[0] >= 1 and ax.get_xlim()[1] < 1000:  # small counts read best without exponents
                ax.xaxis.set_major_formatter(LogFormatter())
                ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
        ax.tick_params(which="minor", labelsize=7)
    ax.grid(alpha=0.3)
    legend_below(ax)
    return ax


def _position(value: Any) -> Any:
    return value if isinstance(value, Real) and not isinstance(value, bool) else str(getattr(value, "__name__", value))


def slope_guide(ax: "Axes", slope: float, label: str) -> None:
    """Draw a dashed line of this slope on logarithmic axes, through the middle of what is drawn."""
    limits = ax.get_xlim(), ax.get_ylim()
    if min(*limits[0], *limits[1]) <= 0:
        return
    ends = np.exp(np.interp([0.1, 0.9], [0, 1], np.log(limits[0])))
    heights = np.sqrt(np.prod(limits[1])) * (ends / np.sqrt(ends.prod())) ** slope
    ax.plot(ends, heights, "--", color="grey", linewidth=0.8, label=label, zorder=1)
    ax.set(xlim=limits[0], ylim=limits[1])
    legend_below(ax)


def plot_convergence(table: Table, ax: "Axes | None" = None, *, error: str = "error") -> "Axes":
    """Draw the errors from `convergence` against the node spacing or the time step, so that the slope is the order.

    Against any other field, the condition number is drawn beside them, dotted. error: "error" or "error_l2".
    """
    over = table.columns[1]
    if over not in ("nodes", "steps"):
        return _with_conditions(table, over, error, ax)
    if "spacing" not in table.columns:
        return curves(table, over, error, ax)
    ax = curves(table, "spacing", error, ax)
    ax.set_xlabel("node spacing" if over == "nodes" else "time step")
    if orders := [row["order"] for row in table if row["order"] > 0.5]:
        slope_guide(ax, round(max(orders)), f"slope {round(max(orders))}")
    return ax


def _with_conditions(table: Table, over: str, error: str, ax: "Axes | None") -> "Axes":
    ax = curves(table, over, error, ax, log_x=_is_wide(table, over))
    twin = ax.twinx()
    drawn = [line for line in ax.lines if not str(line.get_label()).startswith("_")]
    labels = list(dict.fromkeys(row["method"] for row in table))
    for label, line in zip(labels, drawn[-len(labels) :], strict=True):
        twin.plot(line.get_xdata(), table.where(method=label)["condition"], ":", color=line.get_color())
    twin.set(ylabel="condition number (dotted)", yscale="log" if (table["condition"] > 0).any() else "linear")
    return ax


def _is_wide(table: Table, over: str) -> bool:
    """Return whether a field needs a logarithmic axis."""
    values = [_position(row[over]) for row in table]
    return all(isinstance(each, Real) for each in values) and 0 < _WIDE * min(values) <= max(values)


def plot_work_precision(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Draw the errors from `convergence` against the time that each solve took."""
    return curves(table, "seconds", "error", ax)


def plot_conditioning(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Draw the condition numbers from `conditioning` against the field that it varied."""
    over = table.columns[1] if table.columns[1] in vars(Method()) else "nodes"
    ax = curves(table, over, "condition", ax, log_x=over == "nodes" or _is_wide(table, over))
    if over == "nodes":
        slope_guide(ax, 1, "proportional to nodes")
    return ax


def plot_stencil_conditions(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Draw the condition numbers from `stencil_conditions` as a map over the first two coordinates."""
    names = table._axis_names
    if "x1" not in table.columns:
        ax = axes(ax, names[0], "condition number of the stencil")
        ax.semilogy(table["x0"], table["condition"], ".", color=COLOURS[0])
        return ax
    ax = axes(ax, names[0], names[1])
    dots = ax.scatter(table["x0"], table["x1"], c=table["condition"], s=10, norm="log", cmap="cividis")
    ax.figure.colorbar(dots, ax=ax, label="condition number of the stencil")
    return ax


def plot_eigenvalues(table: Table, ax: "Axes | None" = None) -> "Axes":
    """Draw the spectrum from `eigenvalues`, with any growing modes marked."""
    ax = axes(ax, "real part", "imaginary part")
    real, imaginary = table["real"], table["imaginary"]
    for style, (chosen, name) in enumerate(((real <= 0, "decaying"), (real > 0, "growing"))):
        label = f"{name} ({chosen.sum()})"
        ax.scatter(real[chosen], imaginary[chosen], s=8, color=COLOURS[style], marker=MARKERS[style], label=label)
    ax.axvline(0, color="grey", linewidth=0.8)
    sizes = np.hypot(real, imaginary)
    least = np.min(sizes[sizes > _ZERO * sizes.max()], initial=np.inf)
    for axis, parts in ((ax.xaxis, real), (ax.yaxis, imaginary)):
        if np.abs(parts).max() > _WIDE_SPECTRUM * least:  # linear up to the slowest mode, in any units
            getattr(ax, f"set_{axis.axis_name}scale")("symlog", linthresh=10 ** np.floor(np.log10(least)))
            axis.get_major_locator().set_params(numticks=_MOST_TICKS)  # type: ignore[call-arg]
            ax.autoscale_view()
    legend_below(ax)
    return ax


def plot_nodes(nodes: Nodes | ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """Draw nodes over their first two coordinates, coloured by boundary part; or on a line, their spacing."""
    return (nodes if isinstance(nodes, Nodes) else Nodes(np.asarray(nodes))).plot(ax)
