"""Several materials, and integrals over parts."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf

import nodegen
import rbffd
from nodegen import Ball, Box
from rbffd import Condition, D, Dirichlet, InputError, Method, Neumann, Piecewise, Problem, normal_derivative, solve

SQUARE, DISC = Box([0, 0], [1, 1]), Ball([0, 0], 1)


def conduction(k, dimension=2):
    first, *others = (D(*row) * (k * D(*row)) for row in np.eye(dimension, dtype=int).tolist())
    return sum(others, first)


def inclusion(contrast, dimension=2):
    def exact(x):
        pull = (1 - contrast) / (dimension - 1 + contrast)
        return x[:, 0] * (1 + pull * (0.5 / np.maximum(np.linalg.norm(x, axis=1), 0.5)) ** dimension)

    k = Piecewise([(Ball([0] * dimension, 0.5), contrast)], elsewhere=1)
    return Problem(Box([-1] * dimension, [1] * dimension), conduction(k, dimension), boundary=Dirichlet(exact)), exact


def error_of(solution, exact):
    return np.abs(solution.values - exact(solution.points)).max()


@pytest.mark.parametrize("contrast", [1e-6, 10, 1e6])
def test_the_order_at_a_curved_interface(contrast, fitted_order):
    problem, exact = inclusion(contrast)
    sizes = np.array([700, 1600, 3600])
    assert fitted_order(sizes**0.5, [error_of(solve(problem, Method(nodes=size)), exact) for size in sizes]) > 3


def test_a_ball_in_a_cube():
    problem, exact = inclusion(20, 3)
    assert error_of(solve(problem, Method(nodes=2500)), exact) < 2e-2


def test_four_materials_that_meet():
    def exact(x):
        first, second = np.where(x < 0.5, x - 0.5, (x - 0.5) / 3).T
        return first * second + first

    quarters = [Box(corner, np.add(corner, 0.5)) for corner in ([0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5])]
    k = Piecewise(list(zip(quarters, [1, 3, 9, 3], strict=True)))
    assert error_of(solve(Problem(SQUARE, conduction(k), boundary=Dirichlet(exact)), Method(nodes=900)), exact) < 1e-8


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_slowest_mode_of_a_wall(dimension):
    root = brentq(lambda w: 1 / np.tan(0.3 * w) + 20**0.5 / np.tan(0.7 * w / 20**0.5), 1e-6, np.pi / 0.3 - 1e-9)
    wall, k = (
        Box([0] * dimension, [1] * dimension),
        Piecewise([(Box([0] * dimension, [0.3, 1][:dimension]), 1)], elsewhere=20),
    )
    boundary = {name: Dirichlet(0) if name[0] == "x" else Neumann(0) for name in wall.part_names}
    values, _ = rbffd.eigenmodes(Problem(wall, conduction(k, dimension), boundary=boundary), count=1, tol=1e-3)
    assert values[0] == pytest.approx(-(root**2), abs=1e-3)


def test_two_bodies_of_other_heat_capacities_are_joined():
    left = nodegen.Interval(-1, 0)
    k, capacity, warm = (Piecewise([(left, 1)], elsewhere=value) for value in (0.5, 8, 0))
    problem = Problem(
        nodegen.Interval(-1, 1), (1 / capacity) * conduction(k, 1), initial=warm, duration=0.01, boundary=Neumann(0)
    )
    solution = solve(problem, tol=1e-3)
    assert error_of(solution, lambda x: np.where(x < 0, 1 - 2 * erf(5 * x), 1 - erf(20 * x))[:, 0] / 3) < 1e-3


def test_a_wave_is_reflected_and_passed_on():
    def pulse(s):
        return np.exp(-((s / 0.15) ** 2))

    k = Piecewise([(nodegen.Interval(-2, 0), 1)], elsewhere=4)
    initial = [lambda x: pulse(x[:, 0] + 0.8), lambda x: 2 * (x[:, 0] + 0.8) / 0.15**2 * pulse(x[:, 0] + 0.8)]
    problem = Problem(
        nodegen.Interval(-2, 3), [[0, 1], [conduction(k, 1), 0]], initial=initial, duration=1.6, boundary=Dirichlet(0)
    )
    solution = solve(problem, Method(nodes=400))
    x = solution.points[:, 0]
    assert solution.values[:, 0] == pytest.approx(
        np.where(x < 0, -pulse(x + 0.8) / 3, 2 / 3 * pulse(x / 2 - 0.8)), abs=1e-3
    )


def test_rayleighs_row_of_cylinders():
    k, share, pull = Piecewise([(Ball([0.5, 0.5], 0.25), 100)], elsewhere=1), np.pi / 16, 99 / 101
    boundary = {"xmin": Dirichlet(0), "xmax": Dirichlet(1), ("ymin", "ymax"): rbffd.Periodic()}
    cell = solve(Problem(SQUARE, conduction(k), boundary=boundary))
    effective = 1 + 2 * pull * share / (1 - pull * share - 0.305827 * pull**2 * share**4)
    assert [cell.integrate(k * D(1, 0)), cell.integrate(normal_derivative, over="xmax")] == pytest.approx(
        [effective] * 2, rel=1e-3
    )


def test_a_solution_with_materials_is_saved_whole(tmp_path):
    problem, exact = inclusion(10)
    solution, at = solve(problem, Method(nodes=1500)), np.random.default_rng(0).uniform(-1, 1, (500, 2))
    solution.save(tmp_path / "u.npz")
    for other in (rbffd.Solution.load(tmp_path / "u.npz"), pickle.loads(pickle.dumps(solution))):
        assert other(at) == pytest.approx(exact(at), abs=3e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_flux_and_the_area_of_a_sphere(dimension):
    ball = nodegen.Interval(-1, 1).named("surface") if dimension == 1 else Ball([0] * dimension, 1)
    film = Condition(normal_derivative + 1, 3)
    solution = solve(Problem(ball, rbffd.laplacian, source=-2 * dimension, boundary=film), Method(nodes=400))
    area = [2, 2 * np.pi, 4 * np.pi][dimension - 1]
    assert solution.integrate(over="surface") == pytest.approx(area, rel=1e-4)
    assert solution.integrate(normal_derivative, over="surface") == pytest.approx(2 * area, rel=1e-4)
    assert solution(np.eye(dimension)[:1], normal_derivative) == pytest.approx(2, rel=1e-4)


def test_bad_input_is_refused_by_name():
    with pytest.raises(InputError, match="pieces 0 and 1 overlap"):
        Piecewise([(DISC, 1), (SQUARE, 2)])
    with pytest.raises(InputError, match="give elsewhere"):
        solve(Problem(DISC, conduction(Piecewise([(SQUARE, 2)])), boundary=Dirichlet(0)))
    with pytest.raises(nodegen.NodeError, match="outside the domain"):
        solve(Problem(DISC, conduction(Piecewise([(Ball([3, 0], 1), 2)], elsewhere=1)), boundary=Dirichlet(0)))
    solution = solve(Problem(SQUARE, rbffd.laplacian, boundary=Dirichlet(0)), Method(nodes=100))
    with pytest.raises(InputError, match="did you mean 'xmax'"):
        solution.integrate(over="xmaxx")
    with pytest.raises(InputError, match="only on a boundary"):
        solution.integrate(normal_derivative)


def test_a_conductor_with_corners_floats_at_the_right_potential():
    """It is symmetric about the middle, and so at half of the difference."""
    kite = nodegen.Polygon([[0.3, 0.3], [0.7, 0.3], [0.5, 0.75]])
    boundary = {"xmin": Dirichlet(0), "xmax": Dirichlet(1), ("ymin", "ymax"): Neumann(0)}
    solution = solve(Problem(SQUARE, conduction(Piecewise([(kite, 1e4)], elsewhere=1)), boundary=boundary))
    assert solution([[0.5, 0.45]]) == pytest.approx(0.5, abs=0.02)


def test_a_bar_of_two_materials_under_tractions_alone():
    """Without lateral contraction, the strain in each is the stress over twice its shear modulus."""
    shear, dx, dy = Piecewise([(Box([0, 0], [0.4, 1]), 1)], elsewhere=2) ** 2 - 0, D(1, 0), D(0, 1)
    stresses = [[2 * shear * dx, 0 * dy], [shear * dy, shear * dx], [0 * dx, (shear + shear) * dy]]

    def dot(a, b):
        return [[a * p + b * q for p, q in zip(*stresses[k : k + 2], strict=True)] for k in (0, 1)]

    nx, ny = (lambda x, normal, k=k: normal[:, k] for k in (0, 1))
    bar = solve(Problem(SQUARE, dot(dx, dy), boundary=Condition(dot(nx, ny), [nx, 0])), Method(nodes=700))
    assert np.diff(bar([[0, 0.5], [1, 0.5]])[:, 0]) == pytest.approx(0.4 / 2 + 0.6 / 8, abs=1e-6)


def test_what_the_nodes_cannot_resolve_is_told_of():
    board = Piecewise([(Box([0, 0], [0.5, 0.5]), 100), (Box([0.5, 0.5], [1, 1]), 100)], elsewhere=1)
    with pytest.warns(rbffd.AccuracyWarning, match="touch only at"):
        solve(Problem(SQUARE, conduction(board), boundary=Dirichlet(lambda x: x[:, 0])), Method(nodes=600))
    with pytest.warns(rbffd.AccuracyWarning, match="only sampled"):
        rbffd.factorized(Problem(SQUARE, rbffd.laplacian, boundary=Dirichlet(0)), Method(nodes=300))(source=board)
    gap = Ball([0] * 3, 1) - Ball([0] * 3, 0.3).named("core")
    charged = solve(Problem(gap, rbffd.laplacian, boundary={"core": Dirichlet(1), "surface": Dirichlet(0)}))
    with pytest.warns(rbffd.AccuracyWarning, match="may be off"):
        charged.integrate(normal_derivative, over="core")


def test_a_nonlinear_flux_between_materials_is_told_of():
    k = Piecewise([(Box([0], [0.5]), 10)], elsewhere=1)
    ends = Dirichlet(lambda x: x[:, 0])
    warming = rbffd.Nonlinear(lambda u, slope, curvature: u * curvature + slope**2, 1, D(1), D(2))
    with pytest.warns(rbffd.AccuracyWarning, match="only linear terms count"):
        solve(Problem(Box([0], [1]), D(1) * (k * D(1)) + k * warming, boundary=ends), Method(nodes=60))
    assert solve(Problem(Box([0], [1]), D(2) + warming, source=k, boundary=ends), tol=1e-3).converged
