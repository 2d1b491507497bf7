"""Drawing a solution: as curves, a colour map, a slice or a surface."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.cells import simplices
from nodegen.geometry.domains import Domain
from nodegen.output.measures import lies_outside
from nodegen.output.pictures import COLOURS, axes, keep_shapes, legend_below
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.pipeline.snapshot import Snapshot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

_POINTS_PER_INTERVAL = 4
_SLICE_LINES, _OUTLINE_LINES = 150, 300  # of the grids on which a slice and its outline are sampled
_BOTH_SIGNS = 0.1  # of the largest value: with this much of each sign, the colours are centred on 0


def plot(snapshot: Snapshot, ax: "Axes | None", component: int | None) -> "Axes":
    from matplotlib.tri import Triangulation

    nodes = snapshot.nodes
    if component is not None:
        checks.integer("component", component, 0, snapshot.state[0].size - 1)
    if nodes.dimension > 3:
        raise InputError(f"a solution of dimension {nodes.dimension} cannot be drawn")
    if nodes.sheet:
        return _on_surface(snapshot, ax, component or 0)
    if nodes.dimension == 1:
        return _curves(snapshot, axes(ax, "x", "u"), component)
    ax = axes(ax, "x", "y")
    if nodes.dimension == 2:
        label, values = next(iter(named_parts(snapshot.values, component or 0).items()))
        mesh = Triangulation(nodes.points[:, 0], nodes.points[:, 1], simplices(nodes))
        picture: Any = ax.tripcolor(mesh, values, shading="gouraud", **_colours(values))
    else:
        label, picture = _slice(snapshot, ax, component or 0)
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    ax.margins(0)
    keep_shapes(ax, nodes.points)
    return ax


def named_parts(values: Array, component: int | None = None) -> dict[str, Array]:
    """Return real arrays (n,) by label, for one component or for each. A complex one gives two."""
    columns = {"u": values}
    if values.ndim > 1:
        columns = {f"u{k}": each for k, each in enumerate(values.T) if component in (None, k)}
    if values.dtype.kind != "c":
        return columns
    return {
        f"{part} {name}": take(each)
        for name, each in columns.items()
        for part, take in (("Re", np.real), ("Im", np.imag))
    }


def _curves(snapshot: Snapshot, ax: "Axes", component: int | None) -> "Axes":
    ends = snapshot.nodes.points[simplices(snapshot.nodes), 0]
    x = np.linspace(ends[:, 0], ends[:, 1], _POINTS_PER_INTERVAL).T
    parts = named_parts(snapshot.interpolated(x.reshape(-1, 1)), component)
    gaps = _POINTS_PER_INTERVAL * (1 + np.flatnonzero(ends[1:, 0] != ends[:-1, 1]))
    for label, values in parts.items():
        colour = COLOURS[len(ax.lines) % len(COLOURS)]
        ax.plot(np.insert(x.ravel(), gaps, np.nan), np.insert(values, gaps, np.nan), color=colour, label=label)
    if len(parts) > 1:
        legend_below(ax)
    return ax


def _on_surface(snapshot: Snapshot, ax: Any, component: int) -> "Axes":
    """Draw a solution on a surface, on three-dimensional axes that replace any flat ones."""
    ax = axes(ax, "x", "y")
    if ax.name != "3d":
        figure, place = ax.figure, ax.get_subplotspec()
        ax.remove()
        ax = figure.add_subplot(place, projection="3d")
    label, values = next(iter(named_parts(snapshot.values, component).items()))
    points, triangles, colours = snapshot.nodes.points, simplices(snapshot.nodes), _colours(values)
    picture = ax.plot_trisurf(*points.T, triangles=triangles, cmap=colours["cmap"], linewidth=0, antialiased=False)
    picture.set_array(values[triangles].mean(axis=1))
    picture.set_clim(colours.get("vmin", values.min()), colours.get("vmax", values.max()))
    ax.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
    ax.locator_params(nbins=3)
    ax.figure.colorbar(picture, ax=ax, label=label, shrink=0.7, pad=0.1)
    return ax


def _slice(snapshot: Snapshot, ax: "Axes", component: int) -> tuple[str, Any]:
    """Draw the slice at the middle height, and return its label and its mesh of colours."""
    from scipy.ndimage import binary_dilation

    lower, upper = snapshot.nodes.points.min(axis=0), snapshot.nodes.points.max(axis=0)
    x, y = np.meshgrid(*np.linspace(lower[:2], upper[:2], _SLICE_LINES).T)
    height = (lower[2] + upper[2]) / 2
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])
    is_inside, domain = ~lies_outside(snapshot.nodes, points), snapshot.nodes.domain
    if not is_inside.any():
        raise InputError(f"the plane z = {height:g} misses the domain; save it as .vtu, and open that in ParaView")
    # The colours go on for a cell beyond the domain, and are then cut off along its outline.
    is_shown = binary_dilation(is_inside.reshape(x.shape), np.ones((3, 3))).ravel() if domain else is_inside
    at = points[is_shown]
    if domain:
        at[~is_inside[is_shown]] = domain.project(at[~is_inside[is_shown]])[0]
    label, shown = next(iter(named_parts(snapshot.interpolated(at), component).items()))
    values = np.full(x.size, np.nan)
    values[is_shown] = shown
    picture = ax.pcolormesh(x, y, values.reshape(x.shape), **_colours(values[is_inside]))
    if domain:
        picture.set_clip_path(_outline(domain, height), ax.transData)
    return f"{label} at z = {round(height, 6) + 0:g}", picture


def _outline(domain: Domain, height: float) -> "Path":
    """Return the outline of the domain's section at this height."""
    from contourpy import contour_generator
    from matplotlib.path import Path

    margin = (domain.upper - domain.lower)[:2] / _SLICE_LINES
    x, y = np.meshgrid(*np.linspace(domain.lower[:2] - margin, domain.upper[:2] + margin, _OUTLINE_LINES).T)
    depths = domain.depth(np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])).reshape(x.shape)
    rings = contour_generator(x, y, depths, fill_type="OuterCode").filled(-domain.rounding, np.inf)
    return Path.make_compound_path(*map(Path, *rings))


def _colours(values: Array) -> dict[str, Any]:
    size = np.abs(values).max()
    if min(values.max(), -values.min()) > _BOTH_SIGNS * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "cividis"}
