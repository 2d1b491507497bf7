"""Singular functions in the stencils: even nodes keep their order at corners of any angle and kind."""

import numpy as np
import pytest
from scipy.special import jn_zeros

import nodegen
import rbffd
from rbffd import D, Dirichlet, Method, Neumann, Problem, laplacian, solve

L_SHAPE = nodegen.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
NEAR_CORNER = np.outer(10.0 ** -np.arange(1, 8), [-0.6, 0.8])


def fan(degrees):
    turns = np.radians(np.linspace(0, degrees, 5))
    return nodegen.Polygon(
        [[0, 0], *zip(np.cos(turns), np.sin(turns), strict=True)], names=["first", *"oooo", "second"]
    )


def polar(x, degrees):
    cut = np.radians(degrees) / 2 - np.pi
    return np.hypot(*x.T), (np.arctan2(x[:, 1], x[:, 0]) - cut) % (2 * np.pi) + cut


def wave(x):
    return np.sin(x @ [1.5, 1.0])


@pytest.mark.parametrize("degrees", [140, 180, 235, 340])
@pytest.mark.parametrize("kinds", ["DD", "DN", "ND", "NN"])
def test_any_angle_and_conditions_at_the_nodes_and_beside_the_corner(degrees, kinds):
    power, shape = 180 / degrees / len(set(kinds)), np.sin if kinds[0] == "D" else np.cos

    def exact(x):
        radius, angle = polar(x, degrees)
        return radius**power * shape(power * angle) + wave(x)

    on_side = {"D": Dirichlet(exact), "N": Neumann(lambda x, normal: np.cos(x @ [1.5, 1.0]) * (normal @ [1.5, 1.0]))}
    boundary = {"o": Dirichlet(exact), "first": on_side[kinds[0]], "second": on_side[kinds[1]]}
    solution = solve(
        Problem(fan(degrees), laplacian, source=lambda x: 3.25 * wave(x), boundary=boundary), Method(nodes=600)
    )
    for at in (solution.points, NEAR_CORNER):
        assert np.abs(solution(at) - exact(at)).max() < 5e-5


def test_an_anisotropic_leading_term():
    stretch = np.array([[1.0, 0.4], [0.0, 0.6]])  # takes the Laplacian's coordinates to these
    diffusion = stretch @ stretch.T

    def exact(x):
        radius, angle = polar(np.linalg.solve(stretch, x.T).T, 290)
        return radius ** (180 / 290) * np.sin(180 / 290 * angle)

    operator = diffusion[0, 0] * D(2, 0) + 2 * diffusion[0, 1] * D(1, 1) + diffusion[1, 1] * D(0, 2)
    problem = Problem(nodegen.Polygon(fan(290).starts @ stretch.T), operator, boundary=Dirichlet(exact))
    solution = solve(problem, Method(nodes=400))
    assert np.abs(solution.values - exact(solution.points)).max() < 1e-6


def test_torsion_of_a_square_has_a_logarithm():
    k = np.pi * np.arange(1, 60, 2)
    centre = 1 / 8 - np.sum(4 / k**3 * np.sin(k / 2) / np.cosh(k / 2))
    solution = solve(
        Problem(nodegen.Box([0, 0], [1, 1]), laplacian, source=1, boundary=Dirichlet(0)), Method(nodes=400)
    )
    assert solution([0.5, 0.5])[0] == pytest.approx(centre, abs=5e-7)


def test_the_modes_of_a_sector_with_curved_sides():
    """The second mode of three quarters of a disc is rough too; the third is J₂(j r) sin 2θ."""
    sector = nodegen.Ball([0, 0], 1) - nodegen.Box([0, -2], [2, 0])
    values, _ = rbffd.eigenmodes(Problem(sector, laplacian, boundary=Dirichlet(0)), count=3, tol=1e-4)
    assert values[2] == pytest.approx(-(jn_zeros(2, 1)[0] ** 2), abs=1e-4)
    assert values[0] == pytest.approx(-(3.375610652693620**2), abs=1e-4)  # the first zero of J of order 2/3


def test_derivatives_of_any_order_can_be_read():
    solution = solve(Problem(L_SHAPE, laplacian, source=lambda x: 3.25 * wave(x), boundary=Dirichlet(wave)))
    at = np.array([[-0.5, 0.5], [0.2, 0.3]])
    assert solution(at, D(0, 2)) == pytest.approx(-wave(at), abs=1e-3)
    assert solution(at, D(0, 3)) == pytest.approx(-np.cos(at @ [1.5, 1.0]), abs=2e-2)


def test_a_saved_solution_keeps_its_functions(tmp_path):
    solution = solve(Problem(L_SHAPE, laplacian, source=1, boundary=Dirichlet(0)), Method(nodes=400))
    solution.save(tmp_path / "u.npz")
    assert rbffd.Solution.load(tmp_path / "u.npz")(NEAR_CORNER) == pytest.approx(solution(NEAR_CORNER), abs=1e-5)


@pytest.mark.parametrize("number", range(5, 125, 12))
def test_no_spurious_mode_grows_at_random_corners(number):
    from experiments.honesty import manufactured

    problem = manufactured.draw("transient", np.random.default_rng([1, number])).problem
    assert rbffd.study.eigenvalues(problem, Method(nodes=160))["real"][0] < 0
