"""Stencils that keep to their own side of a cut or a hole.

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
from rbffd.errors import InputError, warn
from rbffd.space.connected import Connected
from rbffd.space.neighbours import Search, neighbour_search

# Empirical.
_FACING = 0.5  # the cosine between two walls' normals, under which the boundary has turned enough to hide a node
_DISC_RADIUS = 0.9  # of the wall around a boundary node, in spacings: enough to overlap its neighbours'
_WIDENING = 3  # of the search, each time that too few nodes are visible

_ROUNDING = 1e-6  # of a wall's radius


class VisibleNeighbours:
    """A search for the nearest visible points.

    anchors: (n, dimension), where each point is seen. A ghost node is seen at its boundary node.
    """

    def __init__(self, points: Array, anchors: Array, walls: Walls, slack: Array) -> None:
        self.nearest = neighbour_search(points)
        self.anchors = anchors
        self.walls = walls
        self.slack = slack

    def __call__(self, at: Array, count: int) -> Array:
        stencils = np.empty((len(at), count), np.int32)
        short = np.arange(len(at))
        searched = count
        while len(short):
            candidates = self.nearest(at[short], searched)
            is_seen = self.sees(at[short], candidates)
            seen_first = np.argsort(~is_seen, axis=1, kind="stable")[:, :count]
            stencils[short] = np.take_along_axis(candidates, seen_first, axis=1)
            short = short[is_seen.sum(axis=1) < count]
            if searched == len(self.anchors):
                break
            searched = min(_WIDENING * searched, len(self.anchors))
        if len(short) and count <= self.needed:
            message = f"fewer than {count} nodes are visible from {at[short[0]]}, so its stencil reaches across a gap"
            warn(f"{message}; use more nodes")
        return stencils

    needed = 0  # the size of a stencil; a search for more only looks for candidates

    def sees(self, at: Array, candidates: Array) -> Array:
        """Whether each of `candidates` (m, k) is visible from its point (m, dimension)."""
        return _sees(np.ascontiguousarray(at), candidates, self.anchors, *self.walls, self.slack)


class ByRegion:
    """A search among the points of the same material.

    anchors: (n, dimension), a node of each point's region. size: of a stencil, if each must be visible too.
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
        """A region that has fewer points repeats its furthest."""
        found, labels = np.empty((len(at), count), np.int32), self.regions_of(at)
        for region in np.unique(labels):
            indices, search = self.searches[region]
            own = search(at[labels == region], min(count, len(indices)))
            found[labels == region] = indices[np.pad(own, [(0, 0), (0, count - own.shape[1])], "edge")]
        return found


def search_among_visible(nodes: Nodes, points: Array, anchors: Array, size: int) -> Search:
    """The search for stencils of `size` among `points`, which are the nodes and then any ghosts."""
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
    search = VisibleNeighbours(points, anchors, walls, slack)
    search.needed = size
    return search


def _discs(nodes: Nodes) -> Walls:
    """A small wall around each boundary node, for a boundary that is known by its nodes alone."""
    centres = np.vstack([nodes.points[nodes.boundary[name]] for name in nodes.normals])
    normals = np.vstack([np.asarray(each, float).reshape(-1, nodes.dimension) for each in nodes.normals.values()])
    if len(centres) == 0:
        return Walls(centres, normals, np.empty(0))
    spacings = nearest(nodes.points, centres, 2 * nodes.dimension + 1)[0][:, -1]
    return Walls(centres, normals, _DISC_RADIUS * spacings)


@compiled
def _sees(
    at: Array, candidates: Array, anchors: Array, centres: Array, normals: Array, radii: Array, slack: Array
) -> Array:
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
