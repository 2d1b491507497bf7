"""Cuts, thin parts, outlines, units and grading."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nodegen
import rbffd
from rbffd import Dirichlet, Method, Neumann, Problem, Robin, laplacian, solve

SQUARE = nodegen.Box([0, 0], [1, 1])


def harmonic(x):
    return np.exp(x[:, 0]) * np.cos(x[:, 1])


def error_on(domain, exact=harmonic, method=None):
    solution = solve(Problem(domain, laplacian, boundary=Dirichlet(exact)), method)
    return np.abs(solution.values - exact(solution.points)).max()


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_stencils_keep_to_their_side_of_a_cut(gap):
    turns = np.linspace(gap, 2 * np.pi - gap, 40)
    arc = np.column_stack([np.cos(turns), np.sin(turns)])
    split_ring = nodegen.Polygon(np.vstack([arc, 0.4 * arc[::-1]]))
    assert error_on(split_ring, lambda x: np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi)) < 1e-4


@pytest.mark.parametrize("degrees", [1, 8])
def test_a_sharp_wedge(degrees):
    assert error_on(nodegen.Polygon([[0, 0], [1, 0], [1, np.tan(np.radians(degrees))]])) < 1e-6


@pytest.mark.parametrize("sides", [[300, 1], [2000, 1], [30, 30, 1]])
def test_a_thin_box_has_the_profile_of_a_slab(sides):
    box = nodegen.Box(np.zeros(len(sides)), sides)
    solution = solve(Problem(box, laplacian, source=8, boundary=Dirichlet(0)))
    assert solution([np.divide(sides, 2)])[0] == pytest.approx(1, abs=1e-3)


def test_a_digitised_outline_is_resampled_and_keeps_its_corners():
    turns = np.linspace(0, np.pi, 5000)
    half_disc = nodegen.Polygon(np.column_stack([np.cos(turns), np.sin(turns)]))
    nodes = nodegen.smooth(half_disc, radius=0.05)
    assert len(nodes.boundary["outer"]) == pytest.approx((np.pi + 2) / 0.05, rel=0.05)
    for corner in ([1, 0], [-1, 0]):
        assert np.linalg.norm(nodes.points - corner, axis=1).min() < 1e-12
    assert error_on(nodes) < 1e-5


def test_a_radius_that_jumps():
    assert error_on(nodegen.smooth(SQUARE, radius=lambda x: np.where(x[:, 1] < 0.3, 0.008, 0.08))) < 1e-4


def test_a_radius_graded_over_six_decades():
    def radius(x):
        return 1e-6 + 0.1 * np.hypot(*x.T)

    square = nodegen.Box([-7, -7], [7, 7])
    nodes = nodegen.smooth(square, radius=radius)
    assert np.hypot(*nodes.points.T).min() < 2e-6
    assert error_on(nodes, lambda x: x[:, 0] ** 3 - 3 * x[:, 0] * x[:, 1] ** 2) < 1e-6


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-7, 7), st.floats(-9, 9), st.floats(0, 1000))
def test_nothing_depends_on_units(log_length, log_conductivity, offset):
    length, conductivity = 10**log_length, 10**log_conductivity
    corner = offset * length
    box = nodegen.Box([corner] * 2, [corner + length] * 2)
    cooled = Robin(0, alpha=conductivity / length, beta=conductivity)
    boundary = {"xmin": Dirichlet(1), "xmax": cooled, "ymin": Neumann(0), "ymax": Neumann(0)}
    solution = solve(Problem(box, conductivity * laplacian, boundary=boundary), Method(nodes=200))
    np.testing.assert_allclose(solution.values, 1 - (solution.points[:, 0] - corner) / (2 * length), atol=1e-7)


def test_points_in_single_precision_keep_their_boundary():
    box = nodegen.Box([0.1, 0.2], [1.3, 0.9])
    nodes = nodegen.smooth(box, count=400)
    rounded = box.label(nodes.points.astype(np.float32))
    assert {name: sorted(rows) for name, rows in rounded.boundary.items()} == {
        name: sorted(rows) for name, rows in nodes.boundary.items()
    }


def test_a_condition_on_a_part_without_nodes_is_not_dropped():
    points = nodegen.smooth(SQUARE, count=300).points
    nodes = SQUARE.label(points[points[:, 1] < 0.99])
    boundary = dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], Dirichlet(0))
    with pytest.warns(rbffd.AccuracyWarning, match="ymax.* no nodes"):
        solve(Problem(nodes, laplacian, source=1, boundary=boundary))
