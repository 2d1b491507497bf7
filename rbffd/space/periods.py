"""Periodic boundaries, across which stencils use copies of the nodes that are shifted by a period."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from rbffd.errors import InputError

_ALIKE = 1e-5  # of the nodes' extent, by which opposite parts may differ
_HALO = 12  # spacings, beyond which no stencil reaches
_SLANT = 0.73  # the direction (1, 0.73, 0.73², ...) tells which of two parts repeats the other


class Periods(NamedTuple):
    """Pairs of periodic boundary parts. Each part in `far` is that in `near`, moved by its row of `shifts`."""

    near: tuple[str, ...]
    far: tuple[str, ...]
    shifts: Array

    @property
    def parts(self) -> tuple[str, ...]:
        return self.near + self.far

    def repeats(self, nodes: Nodes) -> Array:
        """Return the nodes on the `far` parts, which take their values from the others and are in no stencil."""
        return np.unique(np.concatenate([nodes.boundary[name] for name in self.far]))

    def moves(self) -> Array:
        """Return the shifts (c, dimension) to the domain itself, and then to each copy that touches it."""
        steps = np.array(list(itertools.product((0, 1, -1), repeat=len(self.shifts))))
        moves = steps @ self.shifts
        _, firsts = np.unique(np.round(moves / np.abs(self.shifts).max(), 6) + 0.0, axis=0, return_index=True)
        return moves[np.sort(firsts)]

    def tiled(self, nodes: Nodes, points: Array) -> tuple[Array, Array]:
        """Return the copies of `points` within reach of a stencil: the point (m,) that each copies, and its shift."""
        owners = np.setdiff1d(np.arange(len(points)), self.repeats(nodes))
        halo = _HALO * nearest(nodes.points, nodes.points, 2)[0].max()
        moves = self.moves()
        copies = points[owners] + moves[:, None]
        is_near = ((copies > points.min(axis=0) - halo) & (copies < points.max(axis=0) + halo)).all(axis=2)
        which_move, which_point = np.nonzero(is_near)
        return owners[which_point], moves[which_move]

    def walled(self, nodes: Nodes, owners: Array, moves: Array) -> Nodes:
        """Return the copies from `tiled` as nodes, with the parts of the boundary that are not periodic."""
        is_node = owners < len(nodes)
        owners, moves = owners[is_node], moves[is_node]
        boundary, normals = {}, {}
        for name in (name for name in nodes.normals if name not in self.parts):
            outward = np.zeros_like(nodes.points)
            outward[nodes.boundary[name]] = nodes.normals[name]
            boundary[name] = np.flatnonzero(np.isin(owners, nodes.boundary[name]))
            normals[name] = outward[owners[boundary[name]]]
        return Nodes(nodes.points[owners] + moves, boundary, normals)

    def wrapped(self, nodes: Nodes, points: Array) -> Array:
        """Return the points (m, dimension), with those just beyond a periodic part moved in from the opposite one."""
        for near, far, shift in zip(*self, strict=True):
            for name, move in ((near, shift), (far, -shift)):
                normal = np.mean(nodes.normals[name], axis=0)
                is_beyond = (points - nodes.points[nodes.boundary[name][0]]) @ normal > 0
                points = points + is_beyond[:, None] * move
        return points


def periods_of(nodes: Nodes, names: Sequence[str]) -> Periods:
    """Return the pairs among these parts. Partners have the same extent and face opposite ways."""
    for name in names:
        if len(nodes.normals.get(name, ())) == 0:
            raise InputError(f"boundary part {name!r} is Periodic, but has no nodes with normals")
    boxes = {name: np.sort(nodes.points[nodes.boundary[name]], axis=0)[[0, -1]] for name in names}
    normals = {name: np.asarray(nodes.normals[name], dtype=float) for name in names}
    slack = _ALIKE * np.ptp(nodes.points, axis=0).max()

    def are_opposite(one: str, other: str) -> bool:
        is_shifted = np.ptp(boxes[one] - boxes[other], axis=0).max() <= slack
        return is_shifted and np.abs(normals[one] + normals[other][0]).max() < _ALIKE

    near, far, shifts = [], [], []
    for name in names:
        partners = [other for other in names if are_opposite(name, other)]
        if len(partners) != 1:
            raise InputError(
                f"boundary part {name!r} is Periodic, so it must be flat, and one other Periodic part must be its copy "
                "on the opposite side"
            )
        shift = boxes[partners[0]][0] - boxes[name][0]
        if shift @ _SLANT ** np.arange(nodes.dimension) > 0:
            near.append(name)
            far.append(partners[0])
            shifts.append(shift)
    return Periods(tuple(near), tuple(far), np.array(shifts))
