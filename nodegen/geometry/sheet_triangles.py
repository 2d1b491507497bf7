"""The triangulation of the nodes of a closed surface, for integrals, pictures and files."""

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.geometry.sheets import Sheet
from nodegen.geometry.triangles import rotated

_CANDIDATES = 30  # neighbours, among which a node's Delaunay neighbours lie
_MOST_NEIGHBOURS = 16  # Delaunay neighbours of one node; six is usual
_LARGEST_HOLE = 12  # edges around a hole that is filled; where the stars disagree they leave small ones


def sheet_triangles(sheet: Sheet) -> Array:
    """Return triangles (m, 3), anticlockwise from outside.

    Each node proposes the Delaunay triangles around it in its own chart. Those proposed most often are taken first.
    """
    proposed = _delaunay_stars(sheet)
    triangles, votes = np.unique(rotated(proposed, proposed.argmin(axis=1)), axis=0, return_counts=True)
    kept = triangles[votes == 3].tolist()
    edges = {edge for a, b, c in kept for edge in ((a, b), (b, c), (c, a))}
    for a, b, c in np.vstack([triangles[votes == 2], triangles[votes == 1]]).tolist():
        if edges.isdisjoint(own := ((a, b), (b, c), (c, a))):
            edges.update(own)
            kept.append([a, b, c])
    return np.array(kept + _fill_holes({(b, a) for a, b in edges} - edges, sheet.points))


def _delaunay_stars(sheet: Sheet) -> Array:
    """Return the Delaunay triangles (k, 3) around every node, in that node's chart.

    Inversion about the node turns circles through it into lines. Its Delaunay neighbours then form a convex hull,
    which is found by gift wrapping.
    """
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


def _fill_holes(missing: set[tuple[int, int]], points: Array) -> list[list[int]]:
    """Return a fan of triangles for each loop of edges that have a triangle on one side only."""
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
