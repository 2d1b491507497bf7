"""Searches whose stencils keep to their own side of a cut, a hole or an interface between materials.

A node is hidden if the way to it leaves the domain through one wall and comes back through another that faces
the first. A chord that only grazes a gently curved boundary does no harm, and is allowed.
"""

from functools import partial

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.compiled import compiled
from nodegen.geometry.domains import Walls
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import as_if_at
from rbffd.errors import InputError
from rbffd.space.connected import Connected
from rbffd.space.neighbours import Search, neighbour_search, warn_of_gap

# Empirical.
_FACING = 0.5  # the cosine between two walls' normals, under which the boundary has turned enough to hide a node
_DISC_RADIUS = 0.9  # of the wall around a boundary node, in spacings: enough to overlap its neighbours'
_WIDENING = 3  # of the search, each time that too few nodes are visible

_ROUNDING = 1e-6  # of a wall's radius


class VisibleNeighbours:
    """A search for the nearest visible points.

    anchors: (n, dimension), the position at which each point is seen; for a ghost node, that of its boundary node.
    slack: (walls,), how far beyond each wall a point may lie and still count as inside.
    needed: the size of a stencil. A search for more only looks for candidates, and does not warn.
    """

    def __init__(self, points: Array, anchors: Array, walls: Walls, slack: Array, needed: int) -> None:
        self.nearest = neighbour_search(points)
        self.anchors = anchors
        self.walls = walls
        self.slack = slack
        self.needed = needed

    def __call__(self, at: Array, count: int) -> Array:
        at = np.ascontiguousarray(at)
        stencils = np.empty((len(at), count), np.int32)
        short = np.arange(len(at))
        searched = count
        while len(short):
            candidates = self.nearest(at[short], searched)
            is_seen = _are_visible(at[short], candidates, self.anchors, *self.walls, self.slack)
            seen_first = np.argsort(~is_seen, axis=1, kind="stable")[:, :count]
            stencils[short] = np.take_along_axis(candidates, seen_first, axis=1)
            short = short[is_seen.sum(axis=1) < count]
            if searched == len(self.anchors):
                break
            searched = min(_WIDENING * searched, len(self.anchors))
        if len(short) and count <= self.needed:
            warn_of_gap(at[short[0]], count)
        return stencils


class ByRegion:
    """A search among the points of the same material. A material with too few points repeats its furthest.

    anchors: (n, dimension), a node in each point's material.
    size: the size of a stencil, if its points must also be visible; otherwise None.
    """

    def __init__(self, nodes: Nodes, points: Array, anchors: Array, size: int | None = None) -> None:
        assert nodes.regions
        self.regions_of = partial(nodes.regions.of_points, domain=nodes.domain)
        with as_if_at(None):
            labels = self.regions_of(anchors)
        self.searches = []
        for region, (_, own) in enumerate(nodes.regions.split(nodes)):
            indices = np.flatnonzero(labels == region)
            if len(indices) < (size or 0):
                raise InputError(
                    f"the material at {own.points[-1]} has {len(own)} nodes, too few for a stencil of {size}"
                )
            search = (
                neighbour_search(points[indices])
                if size is None
                else search_among_visible(own, points[indices], anchors[indices], size)
            )
            self.searches.append((indices, search))

    def __call__(self, at: Array, count: int) -> Array:
        found, labels = np.empty((len(at), count), np.int32), self.regions_of(at)
        for region in np.unique(labels):
            indices, search = self.searches[region]
            own = search(at[labels == region], min(count, len(indices)))
            found[labels == region] = indices[np.pad(own, [(0, 0), (0, count - own.shape[1])], "edge")]
        return found


def search_among_visible(nodes: Nodes, points: Array, anchors: Array, size: int) -> Search:
    """Return the search for stencils of `size` among `points`: the nodes, and then any ghost nodes."""
    if nodes.regions:
        return ByRegion(nodes, points, anchors, size)
    domain = nodes.domain
    if (domain and domain.is_convex) or not nodes.normals:
        return neighbour_search(points)
    if domain and nodes.dimension == 3:
        return Connected(nodes, points, anchors, size)
    walls = domain.walls() if domain else None
    if domain and walls:
        on_boundary = nodes.points[np.concatenate(list(nodes.boundary.values()))]
        slack = np.full(len(walls.radii), 2 * np.abs(domain.distance(on_boundary)).max(initial=0) + domain.rounding)
    else:
        walls = _discs(nodes)
        slack = _ROUNDING * walls.radii
    return VisibleNeighbours(points, anchors, walls, slack, size)


def _discs(nodes: Nodes) -> Walls:
    """Return a small wall around each boundary node, for a boundary that is known by its nodes alone."""
    centres = np.vstack([nodes.points[nodes.boundary[name]] for name in nodes.normals])
    normals = np.vstack([np.asarray(each, float).reshape(-1, nodes.dimension) for each in nodes.normals.values()])
    if len(centres) == 0:
        return Walls(centres, normals, np.empty(0))
    spacings = nearest(nodes.points, centres, 2 * nodes.dimension + 1)[0][:, -1]
    return Walls(centres, normals, _DISC_RADIUS * spacings)


@compiled
def _are_visible(
    at: Array, candidates: Array, anchors: Array, centres: Array, normals: Array, radii: Array, slack: Array
) -> Array:
    """Return whether each of `candidates` (m, k) is visible from its point `at` (m, dimension)."""
    dimension = at.shape[1]
    is_seen = np.ones(candidates.shape, np.bool_)
    near, exits, entries = np.empty((3, len(radii)), np.int64)
    heights = np.empty(len(radii))  # of the viewer, beyond each near wall
    for row in range(len(at)):
        viewer = at[row]
        reach = 0.0
        for node in candidates[row]:
            reach = max(reach, _square_distance(viewer, anchors[node]))
        reach = np.sqrt(reach)

        near_count = 0
        is_beyond_any = False
        for wall in range(len(radii)):
            if abs(viewer[0] - centres[wall, 0]) > reach + radii[wall]:
                continue
            if _square_distance(viewer, centres[wall]) <= (reach + radii[wall]) ** 2:
                heights[near_count] = _height(viewer, centres[wall], normals[wall])
                is_beyond_any |= heights[near_count] > slack[wall]
                near[near_count] = wall
                near_count += 1
        if not is_beyond_any:  # then no way from here comes back in
            continue

        for k in range(candidates.shape[1]):
            seen = anchors[candidates[row, k]]
            exit_count = entry_count = 0
            for j in range(near_count):
                wall, start = near[j], heights[j]
                end = _height(seen, centres[wall], normals[wall])
                if (start > slack[wall]) == (end > slack[wall]):
                    continue
                share = min(max(start / (start - end), 0.0), 1.0)
                square = 0.0
                for axis in range(dimension):
                    square += (viewer[axis] + share * (seen[axis] - viewer[axis]) - centres[wall, axis]) ** 2
                if square > (radii[wall] + slack[wall]) ** 2:
                    continue
                if end > slack[wall]:
                    exits[exit_count] = wall
                    exit_count += 1
                else:
                    entries[entry_count] = wall
                    entry_count += 1
            for left in exits[:exit_count]:
                for entered in entries[:entry_count]:
                    cosine = 0.0
                    for axis in range(dimension):
                        cosine += normals[left, axis] * normals[entered, axis]
                    if cosine < _FACING:
                        is_seen[row, k] = False
    return is_seen


@compiled
def _square_distance(first: Array, second: Array) -> float:
    square = 0.0
    for axis in range(len(first)):
        square += (first[axis] - second[axis]) ** 2
    return square


@compiled
def _height(point: Array, centre: Array, normal: Array) -> float:
    height = 0.0
    for axis in range(len(point)):
        height += (point[axis] - centre[axis]) * normal[axis]
    return height
