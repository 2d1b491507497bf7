"""The nodes that `solve` places on a domain."""

import itertools
from collections.abc import Sequence

import numpy as np

import nodegen
from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.regions import membership
from nodegen.geometry.shapes import Box
from nodegen.geometry.spacing import Radius, RadiusFunction
from nodegen.placement.features import SPACINGS_ACROSS, resolving_radius
from nodegen.placement.grading import with_cones
from nodegen.placement.interfaces import divided, overlap
from nodegen.placement.scatter import boundary_points, expected_count, probes, radius_for
from rbffd.method import Method, filled_in
from rbffd.pipeline.scheme import kind_for

# Empirical. They bear on the speed and the error of a solve without a tolerance.
_ADAPTED_WIDTH = 0.5  # of each side: a mild crowding at the centre, since nothing says where nodes are needed
_MOST_FOR_FEATURES = {2: 60_000, 3: 30_000}  # nodes that thin parts may raise the default to
_SPACINGS_ACROSS_IF_WEAK, _MOST_GROWTH_IF_WEAK = 0.5, 3  # the weak form needs only a middle layer in a thin wall
_DEEPEST_REFINEMENT = 1000  # of the radius, at small features
_CORNER_REFINEMENT, _CORNER_SLOPE = 3, 0.1  # of the radius, in a domain with small features
_LEAST_CORNER_TURN, _MOST_CORNERS = 1.0, 50  # radians; an outline with more such turns is jagged
_SPACINGS_ACROSS_LAYER = 12  # on a line, so that each material holds a stencil of the highest degree
_PROBES = 4000  # points that tell whether a material fills the domain
_LEAST_LINES = 9  # of a product layout, across a thin box
_SPACINGS_PER_THICKNESS = 3  # along a thin box, so that the solution's ends are resolved


def with_layout(domain: Domain, method: Method) -> Method:
    """Return the method with its layout chosen. A box that is too thin for scattered nodes gets a product layout."""
    if method.layout != "auto":
        return method
    is_product = kind_for(method, is_product=False).needs_product_layout
    if isinstance(domain, Box) and kind_for(method, is_product=True).needs_product_layout:
        across = (domain.upper - domain.lower).min() / SPACINGS_ACROSS
        most = _MOST_FOR_FEATURES.get(domain.dimension, np.inf)
        is_product |= expected_count(domain, across) > most and method.kernel is None
    return filled_in(method, layout="cartesian" if is_product else "smooth")


def place(domain: Domain, method: Method, *, is_weak: bool, materials: Sequence[Domain]) -> Nodes:
    """Return nodes in the method's layout. Unless it gives their number, small features get more than usual."""
    kind = kind_for(method, is_product=False)
    count = method.nodes or kind.default_nodes(domain.dimension)
    kind.check_size(count)
    may_add = method.nodes is None and not kind.is_dense
    if materials:
        return divided(domain, materials, feature_radius(domain, count, is_weak=False, materials=materials))
    if callable(method.layout):
        return method.layout(domain, count)
    if method.layout == "halton":
        return nodegen.halton(domain, count=count)
    if method.layout == "smooth":
        radius = feature_radius(domain, count, is_weak=is_weak) if may_add else None
        return nodegen.smooth(domain, radius=radius) if callable(radius) else nodegen.smooth(domain, count=count)
    lines = _lines(domain, count, may_add) if isinstance(domain, Box) else count
    if method.layout == "adapted":
        return nodegen.adapted(domain, count=lines, centre=(domain.lower + domain.upper) / 2, width=_ADAPTED_WIDTH)
    return nodegen.cartesian(domain, count=lines)


def feature_radius(domain: Domain, count: int, *, is_weak: bool, materials: Sequence[Domain] = ()) -> Radius:
    """Return the radius of about `count` nodes, lowered at the domain's small features as far as is affordable."""
    usual = radius_for(domain, 1.0, count)
    if domain.dimension == 1 and materials:
        return _across_layers(domain, materials, usual)
    least = usual / _DEEPEST_REFINEMENT
    most = _MOST_GROWTH_IF_WEAK * count if is_weak else max(_MOST_FOR_FEATURES.get(domain.dimension, 0), count)
    shapes = [domain, *(shape for each in materials for shape in _sides(domain, each))]
    across = _SPACINGS_ACROSS_IF_WEAK if is_weak else SPACINGS_ACROSS
    limits = [resolving_radius(each, usual, across) for each in shapes]
    while True:
        radius = _least([at_least(least) for at_least in limits])
        if not callable(radius) or expected_count(domain, radius) <= most:
            return _finer_at_corners(domain, radius) if callable(radius) else radius
        least *= 2


def _sides(domain: Domain, material: Domain) -> list[Domain]:
    """Return the part of the domain within the material and the part without, if they are not empty."""
    if overlap(domain, material) is None:
        return []
    has_rest = not membership([material], probes(domain, _PROBES)).all()
    return [domain & material, domain - material][: 1 + has_rest]


def _least(limits: list[Radius]) -> Radius:
    """Return the least of several radii, of which the constant ones are the largest."""
    functions = [each for each in limits if callable(each)]
    if len(functions) < 2:
        return (functions or limits)[0]
    return lambda at: np.min([each(at) for each in functions], axis=0)


def _across_layers(line: Domain, materials: Sequence[Domain], usual: float) -> Radius:
    """Return a radius that resolves each layer of material on a line."""
    ends = np.vstack([boundary_points(each, usual) for each in (line, *materials)])
    ends = np.unique(ends.clip(line.lower, line.upper))
    ends = ends[np.diff(ends, prepend=-np.inf) > line.rounding]
    wanted = np.minimum(np.diff(ends) / _SPACINGS_ACROSS_LAYER, usual)

    def radius(at: Array) -> Array:
        distances = np.maximum(np.maximum(ends[:-1] - at, at - ends[1:]), 0)
        return (wanted + _CORNER_SLOPE * distances).min(axis=1)

    return radius


def _finer_at_corners(domain: Domain, radius: RadiusFunction) -> RadiusFunction:
    """Return the radius graded to sharp corners, since a few spacings across a thin part do not resolve its end."""
    if isinstance(domain, Polygon):
        corners = domain.starts[np.abs(domain.angles - np.pi) > _LEAST_CORNER_TURN]
    elif isinstance(domain, Box) and domain.dimension == 2:
        corners = np.array(list(itertools.product(*zip(domain.lower, domain.upper, strict=True))))
    else:
        return radius
    if not 0 < len(corners) <= _MOST_CORNERS:
        return radius
    return with_cones(radius, corners, radius(corners) / _CORNER_REFINEMENT, _CORNER_SLOPE)


def _lines(box: Box, count: int, may_add: bool) -> list[int] | int:
    """Return the number of lines along each axis, or `count` itself if an even grid has enough across the box."""
    sides = box.upper - box.lower
    is_thin = np.zeros(len(sides), dtype=bool)
    least = min(_LEAST_LINES, int(count ** (1 / len(sides)) + 1e-9))
    while True:
        others = count / least ** is_thin.sum()
        spacing = (sides[~is_thin].prod() / others) ** (1 / (~is_thin).sum())
        if not (newly := ~is_thin & (sides / spacing < least - 0.5)).any():
            break
        is_thin |= newly
    if not is_thin.any():
        return count
    if may_add:
        affordable = spacing * (count / max(_MOST_FOR_FEATURES.get(len(sides), 0), count)) ** (1 / (~is_thin).sum())
        spacing = min(spacing, max(sides.min() / _SPACINGS_PER_THICKNESS, affordable))
    return np.where(is_thin, least, np.round(sides / spacing)).astype(int).tolist()
