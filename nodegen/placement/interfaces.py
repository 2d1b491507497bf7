"""Nodes on a domain that materials divide: along the boundary and the interfaces first, and then between them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nodegen.arrays import Array, NodeError, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import SHARP_TURN
from nodegen.geometry.regions import HAIR, Regions, membership
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin
from nodegen.placement.scatter import Scatter, boundary_points
from nodegen.placement.seams import faces_at

_CLEARANCE = 0.4  # radii, between nodes that came from different outlines
_PROBE = 1e-7  # of the domain's size: how far from a node it is asked which regions meet there
_DIRECTIONS = {1: 2, 2: 72, 3: 150}  # of those probes
_SAMPLES = 4000  # in which two materials are seen to overlap
_DEEP = 1e-6  # of their size


def overlap(first: Domain, second: Domain) -> Array | None:
    """A point that lies inside both, if any is found."""
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    if (lower >= upper).any():
        return None
    points = np.random.default_rng(0).uniform(lower, upper, (_SAMPLES, len(lower)))
    is_in_both = np.minimum(first.depth(points), second.depth(points)) > _DEEP * min(first.size, second.size)
    return points[is_in_both.argmax()] if is_in_both.any() else None


def divided(domain: Domain, materials: Sequence[Domain], radius: Radius) -> Nodes:
    """One radius apart, with twins on each interface."""
    if not materials:
        return Scatter(radius).nodes(domain, np.empty((0, domain.dimension)))
    fixed = _on_outlines(domain, materials, radius)
    inner = Scatter(radius).interior(domain, fixed)
    places, ways, shares = _regions_around(domain, materials, fixed)
    is_twin = np.bincount(places)[places] > 1
    on_boundary = np.flatnonzero(np.abs(domain.depth(fixed[places])) <= 2 * domain.rounding)
    nodes = domain.labelled(
        np.vstack([fixed[places], inner]), on_boundary, np.full(len(on_boundary), 2 * domain.rounding)
    )

    twins = np.flatnonzero(is_twin)
    twins = twins[np.lexsort((-shares[twins], places[twins]))]
    normals, is_smooth = _normals(materials, fixed[places[twins]], -ways[twins], domain.rounding)
    is_smooth &= np.bincount(places)[places[twins]] == 2
    is_inner = ~np.isin(twins, on_boundary)
    points = nodes.points.copy()
    hair = HAIR * max(each.rounding for each in (domain, *materials))
    points[twins] += hair * np.where((is_smooth & is_inner)[:, None], -normals, ways[twins])
    codes, labels = np.unique(membership(materials, points), axis=0, return_inverse=True)
    regions = Regions(tuple(materials), codes, points, labels.ravel(), twins, places[twins], normals, is_smooth)
    return replace(nodes, points=points, regions=regions)


def _on_outlines(domain: Domain, materials: Sequence[Domain], radius: Radius) -> Array:
    """Those of the domain and of each material in it. Corners come first, then edges, and no face is served twice."""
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
    """For each region at each point: the point's index (k,), a direction (k, dimension) into it, and its share."""
    directions = _directions(domain.dimension)
    step = _PROBE * domain.size
    is_near = np.any([np.abs(each.depth(points)) < step for each in materials], axis=0)
    near, others = np.flatnonzero(is_near), np.flatnonzero(~is_near)
    probes = (points[near, None] + step * directions).reshape(-1, domain.dimension)
    inside = np.flatnonzero(domain.contains(probes))
    which, towards = np.divmod(inside, len(directions))
    regions = np.unique(membership(materials, probes[inside]), axis=0, return_inverse=True)[1].ravel()
    keys, groups, counts = np.unique(which * len(probes) + regions, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(groups, each) for each in directions[towards].T])
    by_likeness = np.argsort((directions[towards] * means[groups]).sum(axis=1))
    ways = np.zeros_like(means)
    ways[groups[by_likeness]] = directions[towards[by_likeness]]  # the most central comes last, and so wins
    lost = np.setdiff1d(near, near[which])  # at a corner that is sharper than the probes are apart
    alone = np.concatenate([others, lost])
    places = np.concatenate([near[keys // len(probes)], alone])
    return places, np.pad(ways, [(0, len(alone)), (0, 0)]), np.pad(counts, (0, len(alone)))


def _directions(dimension: int) -> Array:
    """Evenly spread, and along no likely face."""
    steps = (np.arange(_DIRECTIONS[dimension]) + 0.37) / _DIRECTIONS[dimension]
    if dimension < 3:
        angles = 2 * np.pi * steps
        return unit(np.column_stack([np.cos(angles), np.sin(angles)])[:, :dimension])
    heights, angles = 2 * steps - 1, np.pi * (3 - np.sqrt(5)) * _DIRECTIONS[3] * steps
    return np.column_stack(
        [np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights]
    )


def _normals(materials: Sequence[Domain], points: Array, outward: Array, rounding: float) -> tuple[Array, Array]:
    """Those of the materials' faces, turned `outward`; and whether all faces at a point have the one normal."""
    contacts = [each.contacts(points, np.full(len(points), 4 * max(rounding, each.rounding))) for each in materials]
    indices, faces = np.concatenate([each.indices for each in contacts]), np.vstack([each.normals for each in contacts])
    cosines = (faces * outward[indices]).sum(axis=1)
    order, normals = np.argsort(np.abs(cosines)), outward.copy()
    normals[indices[order]] = (np.sign(cosines)[:, None] * faces)[order]
    is_turned = np.abs((faces * normals[indices]).sum(axis=1)) < np.cos(SHARP_TURN)
    is_smooth = np.isin(np.arange(len(points)), indices) & ~np.isin(np.arange(len(points)), indices[is_turned])
    return normals, is_smooth
