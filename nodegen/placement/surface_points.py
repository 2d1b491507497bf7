"""Nodes on the surface of an implicit domain or a polyhedron."""

import itertools

import numpy as np

from nodegen.arrays import Array, NodeError, check_count, unit
from nodegen.geometry.domains import SMALL_STEP
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.shapes import Ball, Box, Implicit
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.curves import along_circle
from nodegen.placement.repulsion import repel, thin

# Empirical; lengths are in radii.
_FIRST_CELLS = 8  # of the octree that samples a level set, along the longest side
_CELL = 0.6  # the side at which a cell gives one sample
_SWEEP = np.array([1.0, 0.31, 0.17])  # the direction in which facets are thinned, along no likely edge
_LEVEL_MARGIN = 1.5  # by which a function that is no true distance may overstate how far the surface is
_CLEARANCE = 0.85  # of the thinning; it leaves the nodes one radius apart on average
_REPULSION_ROUNDS = 3  # each finds the neighbours anew


def surface_points(
    domain: Implicit, radius: Radius, iterations: int, sharp: tuple[Array, Array] | None = None
) -> Array:
    """Return points (k, dimension) one radius apart on the surface, by thinning samples and then repelling them.

    sharp: points on the surface that are nodes already, and their normals.
    """
    if isinstance(domain, Ball) and domain.dimension == 2:
        return along_circle(domain, radius)
    points, normals = (
        _facet_samples(domain, radius) if isinstance(domain, Polyhedron) else _level_set_samples(domain, radius)
    )
    if len(points) == 0 or (Box(domain.lower, domain.upper).distance(points) > SMALL_STEP * domain.size).any():
        raise NodeError(
            "no closed surface was found between lower and upper; widen them, or use a smaller radius. "
            "They do not cap an endless shape, such as a cylinder: its distance must do so"
        )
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


def _facet_samples(domain: Polyhedron, radius: Radius) -> tuple[Array, Array]:
    """Return samples and their normals, in an order that sweeps across the surface so that thinning packs them."""
    corners, normals = domain.facets(radius)
    centres = corners.mean(axis=1)
    order = np.argsort(centres @ _SWEEP)
    return centres[order], normals[order]


def _level_set_samples(domain: Implicit, radius: Radius) -> tuple[Array, Array]:
    """Return samples of the zero level set, and their normals."""
    points, normals = domain.feet(_near_surface(domain, radius))
    return points[normals.any(axis=1)], normals[normals.any(axis=1)]


def _near_surface(domain: Implicit, radius: Radius) -> Array:
    """Return a point near the surface for each cell that it may cross. Cells are halved until under the radius."""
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
