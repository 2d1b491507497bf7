"""Triangles between the nodes of a closed surface, for integrals, pictures and files."""

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.geometry.sheets import Sheet

_CANDIDATES = 30  # neighbours, among which a node's Delaunay neighbours lie
_MOST_NEIGHBOURS = 16
_LARGEST_HOLE = 12  # edges: where the nodes' stars disagree, they leave a few


def sheet_triangles(sheet: Sheet) -> Array:
    """(m, 3), anticlockwise from outside. Each node proposes its own Delaunay star, and the votes decide."""
    proposed = _stars(sheet)
    from_least = np.take_along_axis(proposed, (proposed.argmin(axis=1)[:, None] + np.arange(3)) % 3, axis=1)
    triangles, votes = np.unique(from_least, axis=0, return_counts=True)
    kept = triangles[votes == 3].tolist()
    edges = {edge for a, b, c in kept for edge in ((a, b), (b, c), (c, a))}
    for a, b, c in np.vstack([triangles[votes == 2], triangles[votes == 1]]).tolist():
        if edges.isdisjoint(own := ((a, b), (b, c), (c, a))):
            edges.update(own)
            kept.append([a, b, c])
    return np.array(kept + _fillings({(b, a) for a, b in edges} - edges, sheet.points))


def _stars(sheet: Sheet) -> Array:
    """Inversion turns circles through the centre into lines, so its neighbours are a convex hull, which is wrapped."""
    points, normals, around = sheet.points, sheet.normals, sheet.around(_CANDIDATES + 1)[:, 1:]
    places = sheet.chart(points, normals, points[around], normals[around]) @ [1, 1j]
    inverted, rows = 1 / places.conj(), np.arange(len(points))
    first = current = np.abs(places).argmin(axis=1)
    headings, found = 1j * inverted[rows, first], []
    for _ in range(_MOST_NEIGHBOURS):
        steps = inverted[rows] - inverted[rows, current][:, None]
        turns = np.where(steps == 0, np.inf, (np.angle(steps / headings[:, None]) + 1e-9) % (2 * np.pi))
        following = turns.argmin(axis=1)
        is_proper = (places[rows, following] / places[rows, current]).imag > 0
        found.append(np.column_stack([rows, around[rows, current], around[rows, following]])[is_proper])
        is_open = following != first
        headings = steps[np.arange(len(rows)), following][is_open]
        rows, first, current = rows[is_open], first[is_open], following[is_open]
    return np.vstack(found)


def _fillings(missing: set[tuple[int, int]], points: Array) -> list[list[int]]:
    """A fan for each loop of edges that have a triangle on one side only."""
    onward: dict[int, list[int]] = {}
    for start, end in sorted(missing):
        onward.setdefault(start, []).append(end)
    fans = []
    for start in onward:
        while onward[start]:
            loop = [start, onward[start].pop()]
            while loop[-1] != start:
                loop.append(onward[loop[-1]].pop())
            if len(loop) > _LARGEST_HOLE + 1:
                raise NodeError(f"the surface has an edge or a hole near {points[start]}; it must be closed")
            fans += [[start, one, other] for one, other in zip(loop[1:-2], loop[2:-1], strict=True)]
    return fans
