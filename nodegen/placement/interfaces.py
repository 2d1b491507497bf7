"""Nodes on a domain that materials divide: on the boundary and the interfaces first, and then between them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nodegen.arrays import Array, NodeError, unit
from nodegen.geometry.domains import SMALL_STEP, TINY_STEP, Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import SHARP_TURN
from nodegen.geometry.regions import Regions, membership
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin
from nodegen.placement.scatter import Scatter, boundary_points
from nodegen.placement.seams import faces_at

_CLEARANCE = 0.4  # radii, between nodes that came from different outlines
_DIRECTIONS = {1: 2, 2: 72, 3: 150}  # by dimension, in which a node is probed for the regions that meet there
_SAMPLES = 4000  # among which a point common to two materials is sought
_TWIN_SHIFT = 100  # times the rounding: how far a twin is moved into its own region


def overlap(first: Domain, second: Domain) -> Array | None:
    """Return a point that lies inside both domains, or None if sampling finds none."""
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    if (lower >= upper).any():
        return None
    points = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, len(lower)))
    is_in_both = np.minimum(first.depth(points), second.depth(points)) > SMALL_STEP * min(first.size, second.size)
    return points[is_in_both.argmax()] if is_in_both.any() else None


def divided(domain: Domain, materials: Sequence[Domain], radius: Radius) -> Nodes:
    """Place nodes one radius apart, with a twin for each region at every node of an interface."""
    if not materials:
        return Scatter(radius).nodes(domain, np.empty((0, domain.dimension)))
    fixed = _outline_points(domain, materials, radius)
    inner = Scatter(radius).interior(domain, fixed)
    places, inward, shares = _regions_around(domain, materials, fixed)
    is_twin = np.bincount(places)[places] > 1
    on_boundary = np.flatnonzero(np.abs(domain.depth(fixed[places])) <= 2 * domain.rounding)
    nodes = domain.labelled(np.vstack([fixed[places], inner]), on_boundary, 2 * domain.rounding)

    twins = np.flatnonzero(is_twin)
    twins = twins[np.lexsort((-shares[twins], places[twins]))]
    normals, is_smooth = _interface_normals(materials, fixed[places[twins]], -inward[twins], domain.rounding)
    is_smooth &= np.bincount(places)[places[twins]] == 2
    is_inner = ~np.isin(twins, on_boundary)
    points = nodes.points.copy()
    shift = _TWIN_SHIFT * max(each.rounding for each in (domain, *materials))
    points[twins] += shift * np.where((is_smooth & is_inner)[:, None], -normals, inward[twins])
    codes, labels = np.unique(membership(materials, points), axis=0, return_inverse=True)
    regions = Regions(tuple(materials), codes, points, labels.ravel(), twins, places[twins], normals, is_smooth)
    return replace(nodes, points=points, regions=regions)


def _outline_points(domain: Domain, materials: Sequence[Domain], radius: Radius) -> Array:
    """Return nodes on the boundaries of the domain and its materials: corners first, and shared faces only once."""
    for material in (each for each in materials if overlap(domain, each) is None):
        raise NodeError(f"the material between {material.lower} and {material.upper} lies outside the domain")
    pairs = [pair for pair in itertools.combinations(materials, 2) if overlap(*pair) is not None]
    crossings = [domain & one & other for one, other in pairs if overlap(domain, one & other) is not None]
    shapes = [*crossings, *(domain & each for each in materials), domain]
    found, ranks = [], []
    for number, shape in enumerate(shapes):
        points = boundary_points(shape, radius)
        own = np.maximum(faces_at(shape, points), 1)
        is_new = np.all([faces_at(earlier, points) < own for earlier in shapes[:number]] or [own > 0], axis=0)
        found.append(points[is_new])
        ranks.append(own[is_new])
    points = np.vstack(found)[np.argsort(-np.concatenate(ranks), kind="stable")]
    corners = int((np.concatenate(ranks) == domain.dimension).sum())
    return points[thin(points, _CLEARANCE * radii(radius, points), corners)]


def _regions_around(domain: Domain, materials: Sequence[Domain], points: Array) -> tuple[Array, Array, Array]:
    """Find the regions that meet at each point, by probing around it.

    For each of the k pairs of a point and a region, return the point's index, a direction (k, dimension) into the
    region, and the number of probes that fell in it.
    """
    directions = _probe_directions(domain.dimension)
    step = TINY_STEP * domain.size
    is_near = np.any([np.abs(each.depth(points)) < step for each in materials], axis=0)
    near, others = np.flatnonzero(is_near), np.flatnonzero(~is_near)
    probes = (points[near, None] + step * directions).reshape(-1, domain.dimension)
    inside = np.flatnonzero(domain.contains(probes))
    which, towards = np.divmod(inside, len(directions))
    regions = np.unique(membership(materials, probes[inside]), axis=0, return_inverse=True)[1].ravel()
    keys, groups, counts = np.unique(which * len(probes) + regions, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(groups, each) for each in directions[towards].T])
    by_alignment = np.argsort((directions[towards] * means[groups]).sum(axis=1))
    inward = np.zeros_like(means)
    inward[groups[by_alignment]] = directions[towards[by_alignment]]  # the most central comes last, and so wins
    lost = np.setdiff1d(near, near[which])  # at a corner that is sharper than the probes are apart
    alone = np.concatenate([others, lost])
    places = np.concatenate([near[keys // len(probes)], alone])
    return places, np.pad(inward, [(0, len(alone)), (0, 0)]), np.pad(counts, (0, len(alone)))


def _probe_directions(dimension: int) -> Array:
    """Return unit vectors that are evenly spread, in 3-D by a Fibonacci spiral, and lie along no likely face."""
    steps = (np.arange(_DIRECTIONS[dimension]) + 0.37) / _DIRECTIONS[dimension]
    if dimension < 3:
        angles = 2 * np.pi * steps
        return unit(np.column_stack([np.cos(angles), np.sin(angles)])[:, :dimension])
    heights, angles = 2 * steps - 1, np.pi * (3 - np.sqrt(5)) * _DIRECTIONS[3] * steps
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])


def _interface_normals(
    materials: Sequence[Domain], points: Array, outward: Array, rounding: float
) -> tuple[Array, Array]:
    """Return the materials' normals at points, turned to agree with `outward`; and whether each point is smooth."""
    contacts = [each.contacts(points, 4 * max(rounding, each.rounding)) for each in materials]
    indices, faces = np.concatenate([each.indices for each in contacts]), np.vstack([each.normals for each in contacts])
    cosines = (faces * outward[indices]).sum(axis=1)
    order, normals = np.argsort(np.abs(cosines)), outward.copy()
    normals[indices[order]] = (np.sign(cosines)[:, None] * faces)[order]
    is_turned = np.abs((faces * normals[indices]).sum(axis=1)) < np.cos(SHARP_TURN)
    is_smooth = np.isin(np.arange(len(points)), indices) & ~np.isin(np.arange(len(points)), indices[is_turned])
    return normals, is_smooth
