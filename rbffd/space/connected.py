"""Stencils in a solid, which grow along the edges of its simplices and so never cross a gap."""

import heapq

import numpy as np
from scipy.sparse.csgraph import connected_components

from nodegen.arrays import Array
from nodegen.compiled import compiled
from nodegen.geometry.cells import adjacency, simplices
from nodegen.geometry.gaps import gap_widths, leaves
from nodegen.geometry.nodes import Nodes
from rbffd.space.neighbours import neighbour_search, warn_of_gap

_STARTS = 12  # the nearest nodes, of which the first on a point's own side of any gap starts its stencil
_LINKS = 3  # from a node that is in no simplex to its nearest neighbours


class Connected:
    """A search for the nearest points that edges link together. `points` are the nodes, and then any ghost nodes.

    anchors: the position at which each point counts; for a ghost node, that of its boundary node.
    needed: the size of a stencil. A search for more only looks for candidates, and does not warn.
    """

    def __init__(self, nodes: Nodes, points: Array, anchors: Array, needed: int) -> None:
        assert nodes.domain
        self.nodes, self.domain, self.points, self.needed = nodes, nodes.domain, points, needed
        self.nearest = neighbour_search(nodes.points)
        cells = simplices(nodes)
        bodies = connected_components(adjacency(cells, len(nodes)), directed=False)[1]
        self.is_beside_gap = np.isfinite(gap_widths(nodes, nodes.domain))
        if bodies.any():
            nearby = self.nearest(nodes.points, min(_STARTS, len(nodes)))
            is_beside_other = (bodies[nearby] != bodies[:, None]).any(axis=1)
            self.is_beside_gap |= is_beside_other & ~np.isin(np.arange(len(nodes)), nodes.interior)
        loose = np.setdiff1d(np.arange(len(nodes)), cells)
        around = self._on_own_side(nodes.points[loose], _LINKS + 1)
        ghosts = np.arange(len(nodes), len(points))
        links = [
            np.column_stack([loose.repeat(around.shape[1]), around.ravel()]),
            np.column_stack([ghosts, self.nearest(anchors[ghosts], 1)[:, 0]]),
        ]
        self.graph = adjacency(cells, len(points)) + adjacency(np.vstack(links), len(points))
        starts, ends = self.graph.nonzero()
        lengths = np.bincount(starts, np.linalg.norm(points[starts] - points[ends], axis=1), len(points))
        self.spacing = np.maximum(lengths / np.maximum(np.diff(self.graph.indptr) - 1, 1), 1e-300)

    def __call__(self, at: Array, count: int) -> Array:
        starts = self._on_own_side(at, 1)
        if count == 1:
            return starts
        links = self.graph.indptr, self.graph.indices
        stencils = _grow_stencils(np.ascontiguousarray(at), starts[:, 0], self.points, self.spacing, *links, count)
        short = np.flatnonzero(stencils[:, -1] < 0)
        if len(short):
            stencils[short] = neighbour_search(self.points)(at[short], count)
            if count <= self.needed:
                warn_of_gap(at[short[0]], count)
        return stencils

    def _on_own_side(self, at: Array, count: int) -> Array:
        """Return the nearest nodes (m, count) that no gap separates from each point."""
        found = self.nearest(at, count)
        rows = np.flatnonzero(self._are_across(at, found).any(axis=1))
        candidates = self.nearest(at[rows], min(_STARTS, len(self.nodes)))
        own_first = np.argsort(self._are_across(at[rows], candidates), axis=1, kind="stable")
        found[rows] = np.take_along_axis(candidates, own_first[:, :count], axis=1)
        return found

    def _are_across(self, at: Array, nodes: Array) -> Array:
        is_across = self.is_beside_gap[nodes]
        is_across[is_across] = leaves(self.domain, self.nodes.points[nodes[is_across]], at[np.nonzero(is_across)[0]])
        return is_across


@compiled
def _grow_stencils(
    at: Array, starts: Array, points: Array, spacing: Array, ends: Array, links: Array, count: int
) -> Array:
    """Return stencils (m, count), grown from `starts` by taking the nearest linked point; -1 if none is left.

    Distances are counted in spacings, so that a stencil surrounds its centre although the nodes are graded.
    """
    stencils, seen_from = np.full((len(at), count), -1, np.int32), np.full(len(points), -1, np.int32)
    for row in range(len(at)):
        waiting = [(0.0, np.int64(starts[row]))]
        seen_from[starts[row]] = row
        for place in range(count):
            if len(waiting) == 0:
                break
            stencils[row, place] = point = heapq.heappop(waiting)[1]
            for other in links[ends[point] : ends[point + 1]]:
                if seen_from[other] != row:
                    seen_from[other], square = row, 0.0
                    for axis in range(at.shape[1]):
                        square += (points[other, axis] - at[row, axis]) ** 2
                    heapq.heappush(waiting, (square / spacing[other], np.int64(other)))
    return stencils
