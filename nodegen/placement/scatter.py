"""Smoothly varying node layouts: nodes are laid along the boundary, and a front advances from them."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, check_count, nearest
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.shapes import Box, Implicit
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.curves import along_segment, crease_points, outline_points
from nodegen.placement.front import advance
from nodegen.placement.grading import STEEPEST, limited, sampled_radius
from nodegen.placement.repulsion import repel, thin
from nodegen.placement.seams import KNIFE_CLEARANCE, combined_points, faces_at
from nodegen.placement.surface_points import surface_points
from nodegen.placement.walls import matched_across_gaps, midwall_points

# Empirical, and in radii.
_LEAST_DEPTH = 0.3  # of a node inside the domain
_PIN_CLEARANCE = 0.5  # between a pinned point and the boundary nodes
_CREASE_CLEARANCE = 0.3  # between nodes on the creases of a polyhedron, which may have details finer than the radius

_DENSITY = {2: 0.93, 3: 0.8}  # measured: the nodes that the front puts in a cube of side one radius; otherwise 1
_COUNT_MISS, _COUNT_TRIES = 0.02, 6  # the radius is fitted until the count is this near, or so many times
_SURVEY_SAMPLES = 2000  # from which the count is estimated
_OFF_CENTRE = 0.4137  # where an interval is tested to be inside, since two that are joined may meet at its middle
_TOO_STEEP = 1.3  # a radius is limited only if that would shrink it by this factor somewhere


def smooth(
    domain: Domain,
    *,
    radius: Radius | None = None,
    count: int | None = None,
    pinned: ArrayLike = (),
    iterations: int = 4,
    neighbours: int = 32,
) -> Nodes:
    """Scatter nodes about one `radius` apart, in any dimension. The same input always gives the same nodes.

    radius: a number, or a function from points (n, dimension) to (n,). Where it jumps or grows very fast, it is
        lowered to grow by a quarter of the distance.
    count: about how many nodes to place. Given with `radius`, it scales that function.
    pinned: points (k, dimension) that become nodes exactly where they are.
    iterations, neighbours: rounds of repulsion, and how many nodes around each boundary or pinned node take part.
    """
    if radius is None and count is None:
        raise NodeError("smooth needs a radius, a count, or both")
    pins = as_points(pinned, "pinned", domain.dimension)
    if len(pins) and (outside := domain.depth(pins) < -_pin_slack(domain)).any():
        raise NodeError(f"pinned point {pins[outside][0]} lies outside the domain")
    if len(np.unique(pins, axis=0)) < len(pins):
        raise NodeError("pinned holds the same point twice")
    shape = 1.0 if radius is None else radius
    if count is None:
        check_count(expected_count(domain, shape), least=0)
        return Scatter(shape, iterations, neighbours).graded_nodes(domain, pins)
    check_count(count)

    def scaled(factor: float) -> Nodes:
        if not callable(shape):
            return Scatter(factor * shape, iterations, neighbours).nodes(domain, pins)
        scatter = Scatter(lambda x: factor * radii(shape, x, checked=False), iterations, neighbours)
        return scatter.graded_nodes(domain, pins)

    factor = radius_for(domain, shape, count)
    tries = [scaled(factor)]
    while len(tries) < _COUNT_TRIES and abs(len(tries[-1]) / count - 1) > _COUNT_MISS:
        # Nodes on the boundary multiply with one power of the radius less than those inside.
        power = max(domain.dimension - 1 + len(tries[-1].interior) / len(tries[-1]), 1)
        factor *= (len(tries[-1]) / count) ** (1 / power)
        tries.append(scaled(factor))
    return min(tries, key=lambda nodes: abs(len(nodes) - count))


def boundary_points(domain: Domain, radius: Radius) -> Array:
    """Return points (k, dimension) on the boundary, one radius apart."""
    return Scatter(radius).boundary(domain, np.empty((0, domain.dimension)))


def probes(domain: Domain, count: int) -> Array:
    """Return those of `count` random points of the bounding box that lie in the domain. The seed is fixed."""
    if len(points := _samples_inside(domain, count)) == 0:
        raise NodeError("the domain is empty, or fills almost none of its bounding box")
    return points


def _samples_inside(domain: Domain, count: int) -> Array:
    points = np.random.default_rng(0).uniform(domain.lower, domain.upper, (count, domain.dimension))
    return points[domain.contains(points)]


def expected_count(domain: Domain, radius: Radius) -> float:
    """Estimate how many nodes a radius gives, as the integral of density / radius^dimension."""
    density = _DENSITY.get(domain.dimension, 1.0)
    if isinstance(domain, Polygon | Box) and not callable(radius):
        volume = domain.area if isinstance(domain, Polygon) else (domain.upper - domain.lower).prod()
        return density * volume / radii(radius, domain.lower[None])[0] ** domain.dimension
    samples = _SURVEY_SAMPLES
    if len(inside := _samples_inside(domain, samples)) < math.isqrt(samples):  # it fills little of its box
        samples *= 500
        inside = probes(domain, samples)
    volume_per_sample = (domain.upper - domain.lower).prod() / samples
    return float(density * volume_per_sample * (radii(radius, inside) ** -domain.dimension).sum())


def radius_for(domain: Domain, shape: Radius, count: int) -> float:
    """Return the factor by which to scale the radius `shape` to get about `count` nodes."""
    factor = (expected_count(domain, shape) / count) ** (1 / domain.dimension)
    return factor * (1 + count ** (-1 / domain.dimension))  # the boundary adds about half a layer on each side


def _pin_slack(domain: Domain) -> float:
    """Return how far a pin may miss the boundary. It is typed or mapped, so may miss by more than rounding."""
    return 1e-10 * domain.size + domain.rounding


def _is_on_boundary(domain: Domain, pins: Array) -> Array:
    if len(pins) == 0:  # a user's distance function may not take an empty array
        return np.zeros(0, dtype=bool)
    return np.abs(domain.depth(pins)) <= _pin_slack(domain)


@dataclass
class Scatter:
    """The steps of `smooth` for one radius."""

    radius: Radius
    iterations: int = 4
    neighbours: int = 32

    def graded_nodes(self, domain: Domain, pins: Array) -> Nodes:
        """Place nodes; and if the radius proves too steep at them, place them again with its slope limited."""
        nodes = self.nodes(domain, pins)
        if not callable(self.radius) or len(nodes) < 2:
            return nodes
        wanted = radii(self.radius, nodes.points)
        allowed = limited(nodes.points, wanted, STEEPEST)
        if (wanted < _TOO_STEEP * allowed).all():
            return nodes
        limit = sampled_radius(nodes.points, allowed, STEEPEST, between=False)
        gentler = replace(self, radius=lambda x: np.minimum(radii(self.radius, x, checked=False), limit(x)))
        return gentler.nodes(domain, pins)

    def nodes(self, domain: Domain, pins: Array) -> Nodes:
        """Place all nodes, in the order pins, boundary, interior."""
        boundary = self.boundary(domain, pins)
        if domain.dimension == 3 and not domain.is_convex:
            boundary = matched_across_gaps(domain, self.radius, boundary)
        fixed = np.vstack([pins, boundary])
        inner = self.interior(domain, fixed)
        if domain.dimension == 3:
            inner = np.vstack([inner, midwall_points(domain, self.radius, boundary, np.vstack([pins, inner]))])
        on_boundary = np.flatnonzero(np.append(_is_on_boundary(domain, pins), np.ones(len(boundary), dtype=bool)))
        slack = np.where(on_boundary < len(pins), _pin_slack(domain), domain.rounding)
        return replace(domain.labelled(np.vstack([fixed, inner]), on_boundary, slack), pinned=np.arange(len(pins)))

    def boundary(self, domain: Domain, pins: Array) -> Array:
        """Return the boundary nodes, without the pinned ones."""
        on_boundary = pins[_is_on_boundary(domain, pins)]
        if isinstance(domain, Polygon):
            points, corners = outline_points(domain, self.radius, on_boundary), domain.starts
        elif isinstance(domain, Combination):
            points = combined_points(domain, self.radius, on_boundary, self._boundary_at)
            corners = points[faces_at(domain, points) == domain.dimension] if len(pins) else pins
        elif isinstance(domain, Polyhedron):
            points, corners = self._on_polyhedron(domain)
        elif isinstance(domain, Implicit):
            points, corners = surface_points(domain, self.radius, self.iterations), pins[:0]
        else:
            points = self._on_box(domain, on_boundary)
            corners = points[: 2**domain.dimension]
        if len(pins) == 0:
            return points
        # A pin displaces the nodes near it, but a corner only if it coincides with it.
        is_corner = nearest(corners, points, 1)[0][:, 0] <= domain.rounding if len(corners) else False
        clearance = np.where(is_corner, 2 * _pin_slack(domain), _PIN_CLEARANCE * radii(self.radius, points))
        return points[nearest(pins, points, 1)[0][:, 0] >= clearance]

    def _boundary_at(self, domain: Domain, radius: Radius, pins: Array) -> Array:
        return replace(self, radius=radius).boundary(domain, pins)

    def _on_polyhedron(self, domain: Polyhedron) -> tuple[Array, Array]:
        """Return the nodes on a polyhedron's surface, and its corners."""
        corners, on_creases = crease_points(domain, self.radius)
        sharp = np.vstack([corners, on_creases])
        normals = domain.main_normals(sharp)  # so that the edges on both sides of a thin wall keep their nodes
        is_kept = thin(sharp, _CREASE_CLEARANCE * radii(self.radius, sharp), normals=normals)
        on_faces = surface_points(domain, self.radius, self.iterations, (sharp[is_kept], normals[is_kept]))
        points = np.vstack([sharp[is_kept], on_faces])
        return points[thin(points, KNIFE_CLEARANCE * radii(self.radius, points))], corners

    def interior(self, domain: Domain, fixed: Array) -> Array:
        """Return nodes inside the domain that keep their distance from the `fixed` ones."""
        if domain.dimension == 1:
            stops = np.sort(fixed, axis=0)
            inside = domain.distance(stops[:-1] + _OFF_CENTRE * np.diff(stops, axis=0)) < 0
            pieces = zip(stops[:-1][inside], stops[1:][inside], strict=True)
            return np.vstack([stops[:0], *(along_segment(start, end, self.radius)[1:-1] for start, end in pieces)])

        def is_inside(points: Array, local: Array) -> Array:
            is_deep = domain.is_deeper(points, _LEAST_DEPTH * local)
            beyond = np.maximum(domain.lower - points[is_deep], points[is_deep] - domain.upper).max(axis=1)
            if (has_escaped := beyond > local[is_deep]).any():
                raise NodeError(
                    f"the domain reaches beyond its box, to {points[is_deep][has_escaped][0]}; its distance must be "
                    "negative inside and positive outside, and lower and upper must enclose it"
                )
            return is_deep

        free, local = advance(fixed, self.radius, is_inside)
        if len(free) == 0 or self.neighbours == 0:
            return free
        moves = np.zeros(len(free), dtype=bool)
        moves[nearest(free, fixed, self.neighbours)[1]] = True
        margin = _LEAST_DEPTH * local[moves]

        def stay_inside(old: Array, new: Array) -> Array:
            return np.where(domain.is_deeper(new, margin)[:, None], new, old)

        still = np.vstack([fixed, free[~moves]])
        free[moves] = repel(free[moves], still, self.radius, stay_inside, self.iterations, 6 * domain.dimension)
        return free

    def _on_box(self, box: Domain, pins: Array) -> Array:
        """Return a box's corners, then the nodes of its edges and faces. Each is filled as a box of lower dimension."""
        points = np.array(list(itertools.product(*zip(box.lower, box.upper, strict=True))))
        # Along each axis a face lies at the lower end (0), lies at the upper (1), or spans the box (2).
        faces = [np.array(face) for face in itertools.product((0, 1, 2), repeat=box.dimension) if 2 in face]
        for face in sorted(faces, key=lambda face: (face == 2).sum())[:-1]:
            anchor, spans = np.where(face == 1, box.upper, box.lower), face == 2

            def embed(local: Array, anchor: Array = anchor, spans: Array = spans) -> Array:
                full = np.tile(anchor, (len(local), 1))
                full[:, spans] = local
                return full

            known = np.vstack([points, pins])
            is_on_face = (np.abs(known - anchor)[:, ~spans] <= _pin_slack(box)).all(axis=1)
            seeds = np.unique(known[is_on_face][:, spans], axis=0)
            on_face = self
            if callable(self.radius):
                on_face = replace(self, radius=lambda local, embed=embed: radii(self.radius, embed(local)))  # type: ignore[misc]
            points = np.vstack([points, embed(on_face.interior(Box(box.lower[spans], box.upper[spans]), seeds))])
        return points
