import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

import nodegen
from nodegen import Ball, Box, Implicit, Interval, NodeError, Polygon

SQUARE = Box([0, 0], [1, 1])
L_SHAPE = Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], holes=[[[0.3, 0.3], [0.7, 0.3], [0.5, 0.7]]])
TRIANGLE = Polygon([[0, 0], [1, 0], [0, 1]], names=["floor", "far", "wall"])
TORUS = Implicit(lambda x: np.hypot(np.hypot(x[:, 0], x[:, 1]) - 1, x[:, 2]) - 0.4, [-1.4, -1.4, -0.4], [1.4, 1.4, 0.4])
ANNULUS = Implicit(lambda x: np.abs(np.linalg.norm(x, axis=1) - 0.6) - 0.4, [-1, -1], [1, 1])
LAYOUTS = {
    "interval": (Interval(0, 1), lambda x: 0.002 + 0.05 * x[:, 0]),
    "square": (SQUARE, lambda x: 0.01 + 0.02 * x[:, 0]),
    "polygon": (L_SHAPE, 0.04),
    "elliptic": (
        TRIANGLE,
        nodegen.elliptic_radius(centre=[1 / 8] * 2, widths=[0.25, 0.75], angle=np.pi / 4, density=16e3),
    ),
    "sharp dip": (SQUARE, lambda x: 2e-4 + 0.2 * np.linalg.norm(x - 0.3, axis=1)),
    "radius of zero in a hole": (ANNULUS, lambda x: 0.08 * np.linalg.norm(x, axis=1)),
    "ball": (Ball([0, 0, 0], 1), lambda x: 0.07 + 0.08 * np.linalg.norm(x, axis=1)),
    "torus": (TORUS, 0.1),
    "cube": (Box([0] * 3, [1] * 3), lambda x: 0.05 + 0.05 * x[:, 2]),
    "four dimensions": (Box([0] * 4, [1] * 4), 0.2),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_spacing_follows_the_radius_and_normals_point_out(name):
    domain, radius = LAYOUTS[name]
    nodes = nodegen.smooth(domain, radius=radius)
    report = nodegen.quality(nodes, domain, radius=radius)
    assert report.spacing[0] >= 0.5 and report.spacing[2] <= 1.5
    assert report.fill_distance < 1.2 * np.max(radius(nodes.points) if callable(radius) else radius)
    assert (domain.distance(nodes.points[nodes.interior]) < 0).all()
    for part, indices in nodes.boundary.items():
        assert len(indices) and np.abs(domain.distance(nodes.points[indices])).max() < 1e-9
        assert (domain.distance(nodes.points[indices] + 1e-4 * nodes.normals[part]) > 0).all()
        np.testing.assert_allclose(np.linalg.norm(nodes.normals[part], axis=1), 1)


@given(st.floats(0.02, 0.06), st.floats(0, 0.1), st.floats(0.1, 0.9), st.sampled_from([0.0, 0.37, 0.8, 1.0]))
def test_pinned_points_stay_and_keep_their_distance(base, slope, x, y):
    def radius(points):
        return base + slope * points[:, 1]

    nodes = nodegen.smooth(SQUARE, radius=radius, pinned=[[x, y], [0, 0]])
    assert nodes.points[nodes.pinned].tolist() == [[x, y], [0, 0]]
    low, _, high = nodegen.quality(nodes, SQUARE, radius=radius).spacing
    assert low >= 0.5 and high <= 1.5


def test_layouts_are_deterministic_and_near_their_count():
    for layout in (nodegen.smooth, nodegen.cartesian, nodegen.halton):
        first, second = (layout(L_SHAPE, count=2000) for _ in range(2))
        assert np.array_equal(first.points, second.points)
        assert abs(len(first) / 2000 - 1) < 0.1
        assert set(first.boundary) == {"outer", "hole0"}


def test_adapted_is_the_sinh_layout_and_reaches_both_ends():
    line = nodegen.adapted(Interval(0, 1), count=21, centre=0.25).points[:, 0]
    np.testing.assert_allclose(
        line, 0.25 + 0.1 * np.sinh(np.linspace(np.arcsinh(-2.5), np.arcsinh(7.5), 21)), atol=1e-14
    )


def test_clustered_halton_points_crowd_and_stay_inside():
    points = nodegen.halton(Interval(0, 1), count=100, centre=1 / 3, width=0.03).points
    assert points.min() == 0 and points.max() <= 1
    assert np.mean(np.abs(points - 1 / 3) < 0.1) > 0.5


def test_local_refinement_adds_four_nodes_a_level():
    line = nodegen.refined(Interval(0, 1), count=11, centre=0.7, levels=3).points[:, 0]
    assert len(line) == 23 and np.diff(line).min() == pytest.approx(0.1 / 8)


def test_a_polygon_contains_its_inside_and_not_its_boundary():
    points = np.random.default_rng(0).uniform(-0.5, 2.5, (2000, 2))
    in_outline, in_hole = (Path(ring).contains_points(points) for ring in L_SHAPE.rings)
    assert (L_SHAPE.contains(points) == in_outline & ~in_hole).all()
    level_with_a_vertex, on_edges = [[0.5, 1], [0.1, 0.3]], [[0, 0], [1, 0], [1, 1.5], [1.5, 1], [0, 1], [0.5, 0.3]]
    assert L_SHAPE.contains(np.array(level_with_a_vertex + on_edges)).tolist() == [True] * 2 + [False] * 6


def test_a_hole_smaller_than_the_radius_keeps_a_triangle_of_nodes():
    turns = np.arange(9) * 2 * np.pi / 9
    pierced = Polygon(TRIANGLE.starts, holes=[0.3 + 1e-3 * np.c_[np.cos(turns), np.sin(turns)]])
    assert len(nodegen.smooth(pierced, radius=0.1).boundary["hole0"]) == 3


def test_own_points_are_labelled():
    nodes = TRIANGLE.label([[0.5, 0.5], [0.2, 0.2], [0.3, 0]])
    assert nodes.boundary["far"].tolist() == [0] and nodes.interior.tolist() == [1]
    np.testing.assert_allclose(nodes.normals["far"], [[0.5**0.5] * 2])


@pytest.mark.parametrize(
    "make, word",
    [
        (lambda: nodegen.smooth(SQUARE), "radius"),
        (lambda: nodegen.smooth(SQUARE, radius=-1), "positive"),
        (lambda: nodegen.smooth(SQUARE, radius=lambda x: x), "shape"),
        (lambda: nodegen.smooth(SQUARE, radius=1e-6), "allowed"),
        (lambda: nodegen.smooth(SQUARE, radius=0.1, pinned=[[2, 2]]), "outside"),
        (lambda: nodegen.smooth(Implicit(ANNULUS.distance, [-0.9, -1], [1, 1]), radius=0.1), "widen them"),
        (lambda: SQUARE - Interval(0, 1), "dimension 2 and 1"),
        (lambda: Box([0, 0], [1, 0]), "increasing"),
        (lambda: Polygon([[0, 0], [1, 1], [2, 2]]), "area"),
        (lambda: Polygon([[0, 0], [3, 1], [3, 0], [0, 2]]), "cross"),
        (lambda: Polygon([[0, 0], [1, 0], [0, 1]], holes=[[[5, 5], [6, 5], [5, 6]]]), "inside"),
    ],
)
def test_bad_input_is_named(make, word):
    with pytest.raises(NodeError, match=word):
        make()
