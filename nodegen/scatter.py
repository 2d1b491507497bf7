"""Smoothly varying node layouts: a front fills the domain, the boundary is laid over it, and the seam is mended."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nodegen.domains import Box, Domain, Implicit, Polygon
from nodegen.front import advance
from nodegen.nodes import Array, NodeError, Nodes, as_points, check_count
from nodegen.radius import Radius, along_segment, radii
from nodegen.repulsion import nearest, repel, thin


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

    radius: a number, or a function from points (n, dimension) to (n,).
    count: about how many nodes to place. Given with `radius`, it scales that function.
    pinned: points (k, dimension) that become nodes exactly where they are.
    iterations, neighbours: rounds of repulsion, and how many nodes around each boundary or pinned node take part.
    """
    if radius is None and count is None:
        raise NodeError("smooth needs a radius, a count, or both")
    pins = as_points(pinned, "pinned", domain.dimension)
    if (outside := domain.distance(pins) > domain.rounding).any():
        raise NodeError(f"pinned point {pins[outside][0]} lies outside the domain")
    if len(np.unique(pins, axis=0)) < len(pins):
        raise NodeError("pinned holds the same point twice")
    shape = 1.0 if radius is None else radius
    if count is None:
        return _Scatter(shape, iterations, neighbours).nodes(domain, pins)
    check_count(count)

    def scaled(factor: float) -> Nodes:
        return _Scatter(lambda x: factor * radii(shape, x, checked=False), iterations, neighbours).nodes(domain, pins)

    factor = (_survey(domain, shape)[1] / count) ** (1 / domain.dimension)
    tries = [scaled(factor)]
    while len(tries) < 5 and abs(len(tries[-1]) / count - 1) > 0.02:
        factor *= (len(tries[-1]) / count) ** (1 / domain.dimension)
        tries.append(scaled(factor))
    return min(tries, key=lambda nodes: abs(len(nodes) - count))


def boundary_points(domain: Domain, radius: Radius) -> Array:
    """Points (k, dimension) on the boundary, one radius apart."""
    return _Scatter(radius, 4, 32).boundary(domain, np.empty((0, domain.dimension)))


def probes(domain: Domain, count: int) -> Array:
    """Those of `count` fixed random points in the bounding box that lie in the domain."""
    points = np.random.default_rng(0).uniform(domain.lower, domain.upper, (count, domain.dimension))
    points = points[domain.distance(points) < 0]
    if len(points) == 0:
        raise NodeError("the domain is empty, or fills almost none of its bounding box")
    return points


def _survey(domain: Domain, radius: Radius) -> tuple[Array, float]:
    """Radii sampled over the domain, and the number of nodes that they imply."""
    samples = 20_000
    sampled = radii(radius, probes(domain, samples))
    return sampled, float((domain.upper - domain.lower).prod() * (sampled**-domain.dimension).sum() / samples)


@dataclass
class _Scatter:
    radius: Radius
    iterations: int
    neighbours: int

    def nodes(self, domain: Domain, pins: Array) -> Nodes:
        check_count(_survey(domain, self.radius)[1], least=0)
        fixed = np.vstack([pins, self.boundary(domain, pins)])
        nodes = domain.label(np.vstack([fixed, self.interior(domain, fixed)]))
        return replace(nodes, pinned=np.arange(len(pins)))

    def boundary(self, domain: Domain, pins: Array) -> Array:
        """The boundary nodes, apart from pinned ones."""
        on_boundary = pins[np.abs(domain.distance(pins)) <= domain.rounding]
        if isinstance(domain, Polygon):
            points = self._polygon(domain, on_boundary)
            corners = len(domain.starts)
        elif isinstance(domain, Implicit):
            points, corners = self._surface(domain), 0
        else:
            points, corners = self._faces(domain, on_boundary), 2**domain.dimension
        # Pins, then corners, outrank the other nodes; only a corner that is itself pinned goes.
        points = np.vstack([pins, points])
        keep = thin(points, 0.5 * radii(self.radius, points), protected=len(pins) + corners)
        keep &= thin(points, np.full(len(points), domain.rounding))
        return points[len(pins) :][keep[len(pins) :]]

    def interior(self, domain: Domain, fixed: Array) -> Array:
        """Nodes inside the domain that keep their distance from the `fixed` ones."""
        if domain.dimension == 1:
            stops = np.sort(fixed, axis=0)
            inside = domain.distance((stops[1:] + stops[:-1]) / 2) < 0
            pieces = zip(stops[:-1][inside], stops[1:][inside], strict=True)
            return np.vstack([stops[:0], *(along_segment(start, end, self.radius)[1:-1] for start, end in pieces)])
        free = self._front(domain, fixed)
        free = free[domain.distance(free) < 0]
        local, depth = radii(self.radius, free), -domain.distance(free)
        if len(free) == 0 or len(fixed) == 0:
            return free
        seam = np.zeros(len(free), dtype=bool)
        seam[nearest(free, fixed, 3 * max(self.neighbours, 8))[1]] = True  # all that the repulsion can feel
        bulk, free, local, depth = free[~seam], free[seam], local[seam], depth[seam]
        free = free[(depth > 0.3 * local) & (nearest(fixed, free, 1)[0][:, 0] > 0.5 * local)]
        if len(free) and self.neighbours > 0:
            moves = np.zeros(len(free), dtype=bool)
            moves[nearest(free, fixed, self.neighbours)[1]] = True
            margin = 0.25 * radii(self.radius, free[moves])

            def stay_inside(old: Array, new: Array) -> Array:
                return np.where((domain.distance(new) < -margin)[:, None], new, old)

            still = np.vstack([fixed, free[~moves], bulk])
            free[moves] = repel(free[moves], still, self.radius, stay_inside, self.iterations, self.neighbours)
        both = np.vstack([fixed, free])
        return np.vstack([free[thin(both, 0.5 * radii(self.radius, both), len(fixed))[len(fixed) :]], bulk])

    def _front(self, domain: Domain, fixed: Array) -> Array:
        """Fill the bounding box. Outside the domain the radius may be anything, so there it is held to a range."""
        sampled = np.concatenate([_survey(domain, self.radius)[0], radii(self.radius, fixed)])
        floor, ceiling = 0.9 * sampled.min(), 2 * sampled.max()

        def held(points: Array) -> Array:
            values = radii(self.radius, np.clip(points, domain.lower, domain.upper), checked=False)
            return np.where(values > 0, np.clip(values, floor, ceiling), ceiling / 2)

        below = np.zeros(domain.dimension)
        below[-1] = sampled.min()  # the front's first layer is irregular
        while True:
            points = advance(domain.lower - below, domain.upper, held, floor)
            smallest = radii(self.radius, points[domain.distance(points) < 0]).min(initial=np.inf)
            if smallest >= floor:
                return points
            floor = 0.6 * smallest  # the samples missed a dip of the radius

    def _polygon(self, polygon: Polygon, pins: Array) -> Array:
        points = [polygon.starts]
        for start, end in zip(polygon.starts, polygon.ends, strict=True):
            from_start = np.linalg.norm(pins - start, axis=1)
            detour = from_start + np.linalg.norm(pins - end, axis=1) - np.linalg.norm(end - start)
            order = np.argsort(from_start)
            stops = [start, *pins[order][detour[order] <= polygon.rounding], end]
            points += [along_segment(a, b, self.radius)[1:-1] for a, b in itertools.pairwise(stops) if (a != b).any()]
        return np.vstack(points)

    def _faces(self, box: Domain, pins: Array) -> Array:
        """Corners first, then edges, then faces: each is the interior of a box of lower dimension."""
        points = np.array(list(itertools.product(*zip(box.lower, box.upper, strict=True))))
        faces = [np.array(face) for face in itertools.product((0, 1, 2), repeat=box.dimension) if 2 in face]
        for face in sorted(faces, key=lambda face: (face == 2).sum())[:-1]:
            anchor, spans = np.where(face == 1, box.upper, box.lower), face == 2

            def embed(local: Array, anchor: Array = anchor, spans: Array = spans) -> Array:
                full = np.tile(anchor, (len(local), 1))
                full[:, spans] = local
                return full

            known = np.vstack([points, pins])
            rim = np.unique(known[(np.abs(known - anchor)[:, ~spans] <= box.rounding).all(axis=1)][:, spans], axis=0)
            on_face = replace(self, radius=lambda local, embed=embed: radii(self.radius, embed(local)))  # type: ignore[misc]
            points = np.vstack([points, embed(on_face.interior(Box(box.lower[spans], box.upper[spans]), rim))])
        return points

    def _surface(self, domain: Implicit) -> Array:
        """Project nearby points of a finer front onto the surface, thin them, and let them spread along it."""
        if domain.dimension == 1:
            points = np.linspace(domain.lower, domain.upper, 1001)
        else:
            finer = replace(self, radius=lambda x: 0.7 * radii(self.radius, x, checked=False))
            points = finer._front(domain, np.empty((0, domain.dimension)))
        points = points[domain.distance(points) <= 0]
        steepness = np.linalg.norm(domain.gradient(points), axis=1)
        points = domain.project(points[-domain.distance(points) < steepness * radii(self.radius, points)])
        points = points[np.abs(domain.distance(points)) <= domain.rounding]
        if len(points) == 0 or (Box.distance(domain, points) > 1e4 * domain.rounding).any():  # type: ignore[arg-type]
            raise NodeError("the surface of an implicit domain must lie within lower and upper, and the radius fit it")
        points = points[thin(points, 0.75 * radii(self.radius, points))]

        def stay_on_surface(old: Array, new: Array) -> Array:
            new = domain.project(new)
            return np.where((np.abs(domain.distance(new)) <= domain.rounding)[:, None], new, old)

        return repel(points, points[:0], self.radius, stay_on_surface, 3 * self.iterations, 4 * domain.dimension - 4)
