"""PDEs on surfaces."""

import numpy as np
import pytest

import nodegen
import rbffd
from nodegen import Ball, NodeError, Surface
from rbffd import D, InputError, Method, Problem, laplacian, solve

SPHERE = Surface(Ball([0, 0, 0], 1))


def on_sphere(count, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_the_order_with_a_conductivity(fitted_order):
    conduction = sum(
        (D(*row) * ((lambda x: 2 + x[:, 2]) * D(*row)) for row in np.eye(3, dtype=int).tolist()), 0 * laplacian
    )
    problem = Problem(SPHERE, conduction - 1, source=lambda x: x[:, 0] * (5 + 3 * x[:, 2]))
    solutions = [solve(problem, Method(nodes=size)) for size in (400, 1000, 2500)]
    errors = [np.abs(each.values - each.points[:, 0]).max() for each in solutions]
    assert fitted_order([len(each.points) ** 0.5 for each in solutions], errors) > 5


def test_a_cloud_to_a_tolerance_and_from_a_file(tmp_path):
    cloud, at = Surface.from_points(on_sphere(1500)), on_sphere(50, seed=1)
    solution = solve(Problem(cloud, laplacian - 1, source=lambda x: 3 * x[:, 0]), tol=1e-4)
    solution.save(tmp_path / "u.npz")
    solution.save(tmp_path / "u.vtu")
    loaded = rbffd.Solution.load(tmp_path / "u.npz")
    assert solution.converged and loaded(at) == pytest.approx(at[:, 0], abs=1e-4)
    assert loaded(at, D(1, 0, 0)) == pytest.approx(1 - at[:, 0] ** 2, abs=1e-3)
    assert solution.integrate(rbffd.Nonlinear(np.square)) == pytest.approx(4 * np.pi / 3, rel=1e-4)


def test_a_tolerance_on_a_surface_adds_nodes():
    solution = solve(Problem(SPHERE, laplacian - 1, source=lambda x: 3 * x[:, 0]), Method(nodes=250), tol=1e-3)
    assert solution.converged and solution.values == pytest.approx(solution.points[:, 0], abs=solution.error)


def test_sheets_that_lie_close_keep_apart():
    shell = Surface(Ball([0, 0, 0], 1) - Ball([0, 0, 0], 0.97))
    values, _ = rbffd.eigenmodes(Problem(shell, laplacian), Method(nodes=1500), count=6)
    assert values == pytest.approx([0, 0, -2, -2, -2, -2 / 0.97**2], abs=1e-3)


def test_the_surface_of_a_cube():
    """Greif, Kaplan, Strichartz and Wiese (2018) give 0.42106 π² for its first eigenvalue."""
    values, modes = rbffd.eigenmodes(Problem(Surface(nodegen.Box([0] * 3, [1] * 3)), laplacian), count=4)
    assert values[1:] == pytest.approx(-0.42106 * np.pi**2, rel=0.02) and modes[0].integrate() == pytest.approx(6**0.5)


def test_a_bump_is_carried_once_around():
    def bump(x):
        return np.exp(4 * (x[:, 0] - 1))

    turning = (lambda x: x[:, 1]) * D(1, 0, 0) - (lambda x: x[:, 0]) * D(0, 1, 0)
    solution = solve(Problem(SPHERE, turning, initial=bump, duration=2 * np.pi), Method(nodes=1200))
    assert solution.values == pytest.approx(bump(solution.points), abs=1e-3)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (on_sphere(1500) * (1 + 0.02 * np.random.default_rng(1).normal(size=(1500, 1))), "too noisy"),
        (on_sphere(120), "too sparse"),
        (np.abs(on_sphere(1500)), "edge or a hole"),
        (on_sphere(200).repeat(2, axis=0), "are the same"),
    ],
    ids=range(4),
)
def test_a_cloud_that_is_no_closed_surface(points, cause):
    with pytest.raises(NodeError, match=cause):
        Surface.from_points(points)


def test_what_a_surface_does_not_take():
    with pytest.raises(InputError, match="no edge"):
        Problem(SPHERE, laplacian, boundary=rbffd.Dirichlet(0))
    with pytest.raises(InputError, match="multiple of laplacian"):
        solve(Problem(SPHERE, D(2, 0, 0) - 1, source=1), Method(nodes=300))
