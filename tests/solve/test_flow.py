"""Incompressible flow, free motions, many solves, and flat Gaussians."""

import numpy as np
import pytest

import nodegen
import rbffd
from experiments.benchmarks import flows
from nodegen import Box
from rbffd import Condition, D, Dirichlet, InputError, Method, Neumann, Problem, Robin, laplacian, solve

SQUARE, DISC = Box([0, 0], [1, 1]), nodegen.Ball([0, 0], 1)


def harmonic(x):
    return np.exp(x[:, 0]) * np.sin(x[:, 1])


def test_the_order_of_kovasznays_flow(fitted_order):
    sizes = np.array([600, 1200, 2400])
    velocity, pressure = np.transpose([flows.kovasznay(Method(nodes=size)) for size in sizes])
    assert fitted_order(sizes**0.5, velocity) > 3.5 and fitted_order(sizes**0.5, pressure) > 3.5


def test_the_cavity_by_continuation_and_the_drag_of_a_cylinder():
    assert flows.cavity(400, Method(nodes=3000)) == pytest.approx(-0.3287, rel=0.01)
    assert flows.cylinder(tol=1e-2) == pytest.approx(flows.DRAG, rel=0.01)


def test_stokes_flow_in_space():
    def exact(x):
        return np.column_stack([x[:, 1] ** 2, x[:, 2] ** 2, x[:, 0] ** 2, 2 * x.sum(axis=1) - 3])

    slopes = [D(*row) for row in np.eye(3, dtype=int).tolist()]
    rows = [[*(laplacian if j == i else 0 for j in range(3)), -slopes[i]] for i in range(3)]
    boundary = [Dirichlet(lambda x, k=k: exact(x)[:, k], component=k) for k in range(3)]
    solution = solve(Problem(Box([0] * 3, [1] * 3), [*rows, [*slopes, 0]], boundary=boundary), Method(nodes=500))
    assert solution.values == pytest.approx(exact(solution.points), abs=1e-7)


def test_a_net_inflow_is_refused():
    with pytest.raises(InputError, match="do not balance"):
        solve(Problem(SQUARE, flows.navier_stokes(1), boundary=flows.velocity(lambda x: x[:, 0])), Method(nodes=400))


def test_each_piece_and_each_rigid_motion_is_fixed():
    def ripple(x):
        return np.cos(np.pi * x[:, 0])

    apart = solve(Problem(SQUARE | Box([2, 0], [3, 1]), laplacian, source=ripple, boundary=Neumann(0)))
    assert apart.values == pytest.approx(ripple(apart.points) / np.pi**2, abs=1e-5)

    dx, dy, nx, ny = D(1, 0), D(0, 1), lambda x, normal: normal[:, 0], lambda x, normal: normal[:, 1]
    navier = [[laplacian + 2 * D(2, 0), 2 * D(1, 1)], [2 * D(1, 1), laplacian + 2 * D(0, 2)]]
    traction = [[nx * (3 * dx) + ny * dy, nx * dy + ny * dx], [ny * dx + nx * dy, ny * (3 * dy) + nx * dx]]
    pulled = solve(Problem(Box([-1, -0.5], [1, 0.5]), navier, boundary=Condition(traction, [nx, 0])), Method(nodes=500))
    assert pulled.values == pytest.approx(pulled.points * [3 / 8, -1 / 8], abs=1e-9)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_factorisation_serves_other_data(dimension):
    box = Box([0] * dimension, [1] * dimension)
    again = rbffd.factorized(Problem(box, laplacian, boundary=Robin(0, alpha=2)), Method(nodes=500))
    film = Robin(lambda x, normal: 2 * x[:, 0] * (x[:, 0] + normal[:, 0]), alpha=2)
    solution = again(source=-2, boundary=film)
    assert solution.values == pytest.approx(solution.points[:, 0] ** 2, abs=1e-7) and not again().values.any()
    with pytest.raises(InputError, match="another kind"):
        again(boundary=Robin(0, alpha=3))


def test_weights_serve_other_initial_values():
    again = rbffd.factorized(Problem(nodegen.Interval(0, 1), laplacian, boundary=Dirichlet(0), initial=0, duration=0.1))
    assert again(initial=lambda x: np.sin(np.pi * x[:, 0]))([0.5]) == pytest.approx(np.exp(-0.1 * np.pi**2), abs=1e-6)


def test_a_tolerance_on_given_nodes():
    problem = Problem(nodegen.smooth(DISC, count=500), laplacian, boundary=Dirichlet(harmonic))
    solution = solve(problem, tol=1e-7)
    assert solution.converged and solution.values == pytest.approx(harmonic(solution.points), abs=1e-7)
    rough = Problem(problem.domain, laplacian, boundary=Dirichlet(lambda x: np.abs(x[:, 0])))
    with pytest.warns(rbffd.AccuracyWarning, match="allow no more"):
        assert not solve(rough, tol=1e-7).converged


@pytest.mark.parametrize(("dimension", "size", "degree"), [(1, 7, 6), (2, 28, 6), (3, 35, 4)])
def test_flat_gaussians_become_polynomials(dimension, size, degree):
    x = np.random.default_rng(1).uniform(-1, 1, (size, dimension))
    weights = rbffd.weight_matrix(x, laplacian, kernel="gaussian", shape=1e7, degree=-1, stencil_size=size)
    line = x.sum(axis=1) / np.sqrt(dimension)
    assert weights @ line**degree == pytest.approx(degree * (degree - 1) * line ** (degree - 2), abs=1e-6)


@pytest.mark.parametrize("degree", [-1, 1])
@pytest.mark.parametrize("layout", [nodegen.halton, nodegen.cartesian])
def test_the_flat_basis_spans_the_gaussians(layout, degree, monkeypatch):
    x = layout(SQUARE, count=25).points
    options = {"shape": 0.6, "degree": degree, "stencil_size": len(x)}
    direct = rbffd.weight_matrix(x, laplacian, kernel="gaussian_direct", **options).toarray()
    monkeypatch.setattr("rbffd.space.flat_limit._MOST_DIRECT_CONDITION", 0)
    stable = rbffd.weight_matrix(x, laplacian, kernel="gaussian", **options).toarray()
    assert 0 < np.abs(stable - direct).max() < 1e-7 * np.abs(direct).max()


@pytest.mark.parametrize("shape", [10, 100, 1e6])
def test_global_gaussians_keep_their_digits(shape):
    problem = Problem(nodegen.halton(DISC, count=200), laplacian, boundary=Dirichlet(harmonic))
    solution = solve(problem, Method(space="global", kernel="gaussian", shape=shape))
    assert solution.values == pytest.approx(harmonic(solution.points), abs=1e-8)


def test_a_flow_with_a_body_force_and_a_source_of_mass():
    def exact(x):
        return np.column_stack([np.sin(x[:, 0]), x[:, 0] * x[:, 1] ** 2, x[:, 0] - x[:, 1]])

    def source(x):
        return np.column_stack([np.sin(x[:, 0]) + 1, -2 * x[:, 0] - 1, -np.cos(x[:, 0]) - 2 * x.prod(axis=1)])

    dx, dy = D(1, 0), D(0, 1)
    walls = flows.velocity(lambda x: exact(x)[:, 0], lambda x: exact(x)[:, 1])
    stokes = Problem(SQUARE, [[laplacian, 0, -dx], [0, laplacian, -dy], [dx, dy, 0]], source=source, boundary=walls)
    solution = solve(stokes, Method(nodes=600))
    assert solution.values == pytest.approx(exact(solution.points), abs=1e-3)
