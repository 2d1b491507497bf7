"""Nodes on the surface of an implicit domain."""

import itertools

import numpy as np

from nodegen.arrays import Array, NodeError, check_count, unit
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.shapes import Ball, Box, Implicit
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.radius import along_curve
from nodegen.placement.repulsion import repel, thin

# Empirical; lengths are in radii.
_FIRST_CELLS = 8  # along the longest side
_CELL = 0.6  # the side at which a cell gives one sample
_FACET = 1.0  # the longest edge at which a triangle gives one sample
_SWEEP = np.array([1.0, 0.31, 0.17])  # along no likely edge
_LEVEL_MARGIN = 1.5  # by which a function that is no true distance may overstate how far the surface is
_CLEARANCE = 0.85  # leaves as many nodes as one radius apart would
_REPULSION_ROUNDS = 3  # each finds the neighbours anew
_OUTSIDE_BOX = 1e-6  # of the domain's size


def surface_points(
    domain: Implicit, radius: Radius, iterations: int, sharp: tuple[Array, Array] | None = None
) -> Array:
    """Points (k, dimension), one radius apart: samples near the surface are projected, thinned and spread.

    sharp: points on the surface that are nodes already, and their normals.
    """
    if isinstance(domain, Ball) and domain.dimension == 2:
        return _on_circle(domain, radius)
    points, normals = _on_facets(domain, radius) if isinstance(domain, Polyhedron) else _on_level(domain, radius)
    if len(points) == 0 or (Box(domain.lower, domain.upper).distance(points) > _OUTSIDE_BOX * domain.size).any():
        raise NodeError("the surface of an implicit domain must lie within lower and upper, and the radius fit it")
    fixed, fixed_normals = sharp or (points[:0], points[:0])
    points, normals = np.vstack([fixed, points]), np.vstack([fixed_normals, normals])
    is_kept = thin(points, _CLEARANCE * radii(radius, points), len(fixed), normals)
    points, normals = points[is_kept][len(fixed) :], normals[is_kept][len(fixed) :]
    all_normals = np.vstack([normals, fixed_normals])

    def stay_on_surface(old: Array, new: Array) -> Array:
        new, new_normals = domain.feet(new)
        return np.where((new_normals * normals).sum(axis=1, keepdims=True) > 0, new, old)

    for _ in range(_REPULSION_ROUNDS if domain.dimension > 1 else 0):
        points = repel(points, fixed, radius, stay_on_surface, iterations, 6 * domain.dimension - 8, all_normals)
    return points


def _on_facets(domain: Polyhedron, radius: Radius) -> tuple[Array, Array]:
    """Samples and their normals, in an order that sweeps across the surface, so that thinning packs them closely."""
    corners, normals = domain.facets((lambda x: _FACET * radii(radius, x)) if callable(radius) else _FACET * radius)
    centres = corners.mean(axis=1)
    order = np.argsort(centres @ _SWEEP)
    return centres[order], normals[order]


def _on_level(domain: Implicit, radius: Radius) -> tuple[Array, Array]:
    points, normals = domain.feet(_samples(domain, radius))
    return points[normals.any(axis=1)], normals[normals.any(axis=1)]


def _on_circle(ball: Ball, radius: Radius) -> Array:
    def position(lengths: Array) -> Array:
        angles = lengths / ball.radius
        return ball.centre + ball.radius * np.column_stack([np.cos(angles), np.sin(angles)])

    return position(along_curve(position, np.linspace(0, 2 * np.pi * ball.radius, 4), radius)[:-1])


def _samples(domain: Implicit, radius: Radius) -> Array:
    """The centres of cells that the surface may cross, which are halved until they are smaller than the radius."""
    side = domain.size / _FIRST_CELLS
    counts = np.ceil((domain.upper - domain.lower) / side + 0.5)
    # Off the middle by an odd share, so that no centre lies on a plane of symmetry, where the gradient vanishes.
    lines = [side * (np.arange(count) - count / 2 + 0.5137) for count in counts]
    centres = (domain.lower + domain.upper) / 2 + np.array(list(itertools.product(*lines)))
    halves = np.array(list(itertools.product((-0.25, 0.25), repeat=domain.dimension)))
    samples = [centres[:0]]
    while len(centres):
        check_count(len(centres), least=0)
        depths = domain.depth(centres)
        is_near = np.abs(depths) < _LEVEL_MARGIN * side * np.sqrt(domain.dimension) / 2
        centres, depths = centres[is_near], depths[is_near]
        if len(centres) == 0:
            break
        # The radius need mean nothing outside the domain, so ask for it on the surface.
        feet = centres + depths[:, None] * unit(domain.gradient(centres))
        local = radii(radius, np.clip(feet, domain.lower, domain.upper), checked=False)
        is_small = (side <= _CELL * local) | ~(local > 0) | (side < domain.rounding)
        samples.append(feet[is_small & (np.abs(depths) < side * np.sqrt(domain.dimension) / 2)])
        centres = (centres[~is_small, None] + side * halves).reshape(-1, domain.dimension)
        side /= 2
    return np.vstack(samples)


def crease_points(polyhedron: Polyhedron, radius: Radius) -> tuple[Array, Array]:
    """The ends (k, 3) of its creases, and the points between them, one radius apart."""
    ends, between = [np.empty((0, 3))], [np.empty((0, 3))]
    for line in polyhedron.creases:
        lengths = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])

        def position(at: Array, line: Array = line, lengths: Array = lengths) -> Array:
            return np.column_stack([np.interp(at, lengths, coordinate) for coordinate in line.T])

        ends.append(line[[0, -1]])
        between.append(position(along_curve(position, lengths[[0, -1]], radius)[1:-1]))
    return np.unique(np.vstack(ends), axis=0), np.vstack(between)
