"""Layouts that need no front: product grids and Halton points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, check_count, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.shapes import Box
from nodegen.placement.scatter import boundary_points, probes


def product(axes: Sequence[ArrayLike]) -> Nodes:
    """Return the product grid of increasing coordinates along each axis, with the boundary parts of a box."""
    lines = tuple(np.array(axis, dtype=float) for axis in axes)
    if not all(line.ndim == 1 and len(line) > 1 and (line[1:] > line[:-1]).all() for line in lines):
        raise NodeError("axes must each hold two or more increasing coordinates")
    shape = [len(line) for line in lines]
    check_count(np.prod(shape, dtype=float))
    points = product_points(lines)
    numbers = np.arange(len(points)).reshape(shape)
    boundary, normals = {}, {}
    for axis in range(len(lines)):
        for side in (0, 1):
            name = Box.face(axis, side)
            boundary[name] = numbers.take(-side, axis).ravel()
            normals[name] = np.zeros((len(boundary[name]), len(lines)))
            normals[name][:, axis] = 2 * side - 1
    return Nodes(points, boundary, normals, axes=lines)


def product_points(lines: Sequence[Array]) -> Array:
    """Return the points (n, dimension) of a product grid, with the last axis varying fastest."""
    points = np.empty((*map(len, lines), len(lines)))
    for axis, line in enumerate(lines):
        points[..., axis] = line.reshape([-1] + [1] * (len(lines) - axis - 1))
    return points.reshape(-1, len(lines))


def cartesian(domain: Domain, *, count: int | Sequence[int]) -> Nodes:
    """Return an even grid of about `count` nodes, or of `count[i]` lines along axis i of the bounding box."""
    ends = zip(domain.lower, domain.upper, _lines_per_axis(domain, count), strict=True)
    return _fit_to_domain(domain, product([np.linspace(lower, upper, size) for lower, upper, size in ends]))


def adapted(domain: Domain, *, count: int | Sequence[int], centre: ArrayLike, width: ArrayLike = 0.1) -> Nodes:
    """Return a grid that crowds around `centre` by a sinh map; `width` (Milovanović's H) is a share of each side."""
    scale = _widths(domain, width)
    axes = []
    for lower, upper, size, middle, half in zip(
        domain.lower,
        domain.upper,
        _lines_per_axis(domain, count),
        np.broadcast_to(centre, scale.shape),
        scale,
        strict=True,
    ):
        first, last = np.arcsinh((np.array([lower, upper]) - middle) / half)
        line = middle + half * np.sinh(np.linspace(first, last, size))
        axes.append(np.concatenate([[lower], line[1:-1], [upper]]))
    return _fit_to_domain(domain, product(axes))


def halton(domain: Domain, *, count: int, centre: ArrayLike | None = None, width: ArrayLike = 0.1) -> Nodes:
    """Return about `count` nodes: Halton points inside an evenly spaced boundary.

    With `centre`, the points of a box crowd around it by the map of `adapted`.
    """
    from scipy.stats import qmc  # slow to import

    check_count(count)
    if centre is not None:
        if not isinstance(domain, Box):
            raise NodeError("centre: Halton points can be clustered in a box only")
        scale, middle = _widths(domain, width), np.asarray(centre, dtype=float)
        straightened = Box(*np.arcsinh((np.array([domain.lower, domain.upper]) - middle) / scale))
        crowded = middle + scale * np.sinh(halton(straightened, count=count).points)
        return domain.label(np.clip(crowded, domain.lower, domain.upper))
    share = _filled_share(domain)
    volume = (domain.upper - domain.lower).prod() * share
    spacing = volume ** (1 / domain.dimension) / (count ** (1 / domain.dimension) - 1)
    boundary = boundary_points(domain, spacing)
    sequence = qmc.Halton(domain.dimension, scramble=False).random(int(3 * count / share) + 10)
    inside = domain.lower + sequence * (domain.upper - domain.lower)
    inside = inside[domain.distance(inside) < -0.4 * spacing]
    return domain.label(np.vstack([boundary, inside[: max(count - len(boundary), 0)]]))


def refined(interval: Domain, *, count: int, centre: float, levels: int = 3) -> Nodes:
    """Return `count` even nodes on an interval, with the spacing halved `levels` times around `centre`.

    This is the local refinement of Rad, Parand and Ballestra. Each level covers two of the previous spacings on either
    side of the node nearest to `centre`.
    """
    if interval.dimension != 1:
        raise NodeError(f"refined needs an interval, not a domain of dimension {interval.dimension}")
    check_count(count)
    line, spacing = np.linspace(interval.lower[0], interval.upper[0], count, retstep=True)
    middle = line[np.argmin(np.abs(line - centre))]
    added = middle + spacing * np.outer(0.5 ** np.arange(1, levels + 1), [-3, -1, 1, 3]).ravel()
    return product([np.sort(np.concatenate([line, added[(added > line[0]) & (added < line[-1])]]))])


def _widths(domain: Domain, width: ArrayLike) -> Array:
    scale = np.asarray(width, dtype=float) * (domain.upper - domain.lower)
    if not (scale > 0).all():
        raise NodeError(f"width={width!r} must be positive")
    return scale


def _filled_share(domain: Domain) -> float:
    """Estimate the share of its bounding box that a domain fills."""
    return 1.0 if isinstance(domain, Box) else len(probes(domain, 20_000)) / 20_000


def _lines_per_axis(domain: Domain, count: int | Sequence[int]) -> Array:
    check_count(np.prod(count, dtype=float))
    if np.ndim(count) == 1:
        if np.shape(count) != (domain.dimension,):
            raise NodeError(f"count={count} must be one number, or one for each of {domain.dimension} axes")
        return np.asarray(count, dtype=int)
    extent = domain.upper - domain.lower
    density = (np.asarray(count) / _filled_share(domain) / extent.prod()) ** (1 / domain.dimension)
    return np.maximum(2, np.round(extent * density)).astype(int)


def _fit_to_domain(domain: Domain, grid: Nodes) -> Nodes:
    """Cut a grid down to a domain. Unless that is a box, add boundary nodes at the grid's own spacing."""
    if isinstance(domain, Box):
        return replace(domain.label(grid.points), axes=grid.axes) if domain.new_names else replace(grid, domain=domain)

    def spacing(points: Array) -> Array:
        gaps = [np.interp(points[:, axis], line, np.gradient(line)) for axis, line in enumerate(grid.axes or ())]
        return np.min(gaps, axis=0)

    boundary = boundary_points(domain, spacing)
    local = spacing(grid.points)
    clear = (domain.distance(grid.points) < -0.3 * local) & (nearest(boundary, grid.points, 1)[0][:, 0] > 0.5 * local)
    return domain.label(np.vstack([boundary, grid.points[clear]]))
