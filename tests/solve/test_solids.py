"""The weak form on solids: flux conditions on edges, thin walls, gaps, and the balance of heat."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial import ConvexHull

import nodegen
import rbffd
from experiments.honesty import manufactured
from rbffd import Condition, D, Dirichlet, Method, Neumann, Nonlinear, Problem, Robin, laplacian, solve
from rbffd.accuracy.diagnosis import balance_error
from rbffd.accuracy.features import spikes_that_matter
from rbffd.pipeline.run import assemble
from rbffd.pipeline.setup import set_up

CUBE = nodegen.Box([0, 0, 0], [1, 1, 1])
DIMPLED = nodegen.Box([0, 0, 0], [1, 1, 0.6]) - nodegen.Ball([0.5, 0.5, 0.6], 0.3)


def bricks(*bounds):
    corners = [np.array(list(itertools.product(*zip(*each, strict=True))), float) for each in bounds]
    triangles = [ConvexHull(each).simplices + 8 * k for k, each in enumerate(corners)]
    return nodegen.Polyhedron(np.vstack(corners), np.vstack(triangles))


def angle_iron():
    """An L of two arms, 1 long and 0.25 thick, drawn out by 0.8."""
    outline = np.array([[0.25, 0.25], [0.25, 1], [0, 1], [0, 0], [1, 0], [1, 0.25]])
    vertices = np.vstack([np.column_stack([outline, np.full(6, z)]) for z in (0, 0.8)])
    ends = [[start, start + k, start + k + 1] for start in (0, 6) for k in range(1, 5)]
    sides = [each for k in range(6) for each in ([k, (k + 1) % 6, k + 6], [(k + 1) % 6, (k + 1) % 6 + 6, k + 6])]
    return nodegen.Polyhedron(vertices, np.array(ends + sides))


def modes_of_a_slab(half, film, count=25):
    """The waves k with k tan(k half) = film, and the share of each in a constant."""
    roots = np.array(
        [brentq(lambda z: z * np.tan(z) - film * half, k * np.pi, (k + 0.5 - 1e-12) * np.pi) for k in range(count)]
    )
    return roots / half, 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))


def heated_brick(halves, film, x):
    waves, shares = zip(*(modes_of_a_slab(half, film) for half in halves), strict=True)
    rates = np.add.outer(np.add.outer(waves[0] ** 2, waves[1] ** 2), waves[2] ** 2)
    along = [share * np.cos(np.outer(at, wave)) for at, wave, share in zip(x.T, waves, shares, strict=True)]
    return np.einsum("ni,nj,nk,ijk->n", *along, 1 / rates, optimize=True)


def smooth(x):
    return np.exp(x[:, 0]) * np.cos(x[:, 1]) + x[:, 2] ** 2


def slope(x, normal):
    gradient = np.column_stack([np.exp(x[:, 0]) * np.cos(x[:, 1]), -np.exp(x[:, 0]) * np.sin(x[:, 1]), 2 * x[:, 2]])
    return (gradient * normal).sum(axis=1)


def largest_error(solution, exact):
    return np.abs(solution.values - exact(solution.points)).max()


@pytest.mark.parametrize("halves, film", [((0.9, 0.5, 0.25), 1.5), ((20, 12, 0.3), 0.01)], ids=["block", "sheet"])
def test_a_cooled_brick_against_its_series(halves, film):
    problem = Problem(bricks((np.negative(halves), halves)), laplacian, source=1, boundary=Robin(0, alpha=film))
    solution = solve(problem, Method(nodes=1500))
    assert largest_error(solution, lambda x: heated_brick(halves, film, x)) < 5e-3 * solution.values.max()


def test_multigrid_converges_on_a_wall_far_thinner_than_the_spacing():
    halves = (1, 1, 0.001)
    problem = Problem(bricks((np.negative(halves), halves)), laplacian, source=1, boundary=Robin(0, alpha=1))
    iterated, direct = (solve(problem, Method(nodes=3000, linear_solver=name)).values for name in ("amg", "lu"))
    np.testing.assert_allclose(iterated, direct, rtol=1e-6)


def channel(wall):
    return nodegen.Box([0, 0, 0], [1, 1, 0.6]) - nodegen.Box([wall, -1, wall], [1 - wall, 2, 1])


def test_the_rim_of_a_thin_wall_keeps_both_its_edges():
    """If the nodes of the inner edge displace those of the outer, the error is 20."""

    def exact(x):
        return np.exp(x[:, 0]) * np.cos(x[:, 1]) + x[:, 2]

    def data(x, normal):
        across = np.exp(x[:, 0]) * (np.cos(x[:, 1]) * normal[:, 0] - np.sin(x[:, 1]) * normal[:, 1])
        return exact(x) + across + normal[:, 2]

    solution = solve(Problem(channel(0.005), laplacian, boundary=Robin(data, alpha=1, beta=1)), Method(nodes=1200))
    assert solution.values == pytest.approx(exact(solution.points), abs=0.02)


def test_the_search_for_spikes_bears_a_wall_that_its_samples_all_miss():
    problem = Problem(channel(0.002), laplacian, source=lambda x: x[:, 0], boundary=Dirichlet(0))
    assert len(spikes_that_matter(problem, channel(0.002), 0.1, 1e-3).points) == 0


def test_bodies_a_hair_apart_exchange_nothing():
    bodies = bricks(([-0.5] * 3, [0.5] * 3), ([0.501, -0.4, -0.5], [1.2, 0.6, 0.5]))
    problem = Problem(bodies, laplacian, source=lambda x: 1.0 * (x[:, 0] < 0.5005), boundary=Robin(0, alpha=1))
    solution = solve(problem, Method(nodes=1500))
    is_heated = solution.points[:, 0] < 0.5005
    assert np.abs(solution.values[~is_heated]).max() < 1e-12
    assert solution.values[is_heated] == pytest.approx(heated_brick([0.5] * 3, 1, solution.points[is_heated]), abs=1e-3)
    beside = np.array([[0.499, 0.03, 0.02], [0.502, 0.03, 0.02]])
    assert solution(beside) == pytest.approx([heated_brick([0.5] * 3, 1, beside)[0], 0], abs=1e-3)


def test_a_slit_insulates_however_narrow():
    def across(width):
        slit = CUBE - nodegen.Box([0.5, -1, 0.3], [0.5 + width, 2, 2])
        problem = Problem(slit, laplacian, source=lambda x: np.exp(-8 * x[:, 0] ** 2), boundary=Robin(0, alpha=1))
        return solve(problem, Method(nodes=1500))([[0.49, 0.5, 0.9], [0.56, 0.5, 0.9]])

    wide, narrow = across(0.05), across(0.01)
    assert narrow == pytest.approx(wide, abs=3e-3) and narrow[1] < 0.2 * narrow[0]


def test_the_order_on_a_curved_and_creased_boundary(fitted_order):
    def conductivity(x):
        return 1 + x[:, 2]

    operator = sum(D(*axis) * (conductivity * D(*axis)) for axis in np.eye(3, dtype=int).tolist()) - 1
    boundary = {
        ("surface", "xmax", "ymin", "zmax"): Robin(lambda x, normal: 2 * smooth(x) + slope(x, normal), alpha=2),
        ("ymax", "zmin"): Neumann(slope),
        "xmin": Dirichlet(smooth),
    }
    problem = Problem(DIMPLED, operator, source=lambda x: smooth(x) - 2 - 4 * x[:, 2], boundary=boundary)
    solutions = [solve(problem, Method(nodes=count)) for count in (500, 1200, 3000)]
    errors = [largest_error(each, smooth) for each in solutions]
    assert fitted_order([len(each.values) ** (1 / 3) for each in solutions], errors) > 3 and errors[-1] < 3e-4


def test_radiation_and_a_nonlinear_source():
    outward = sum(
        (lambda x, normal, k=k: normal[:, k]) * D(*axis) for k, axis in enumerate(np.eye(3, dtype=int).tolist())
    )
    radiating = Condition(
        outward + Nonlinear(lambda u: 0.1 * u**4, 1), lambda x, normal: slope(x, normal) + 0.1 * smooth(x) ** 4
    )
    operator = laplacian - Nonlinear(np.square, 1)
    problem = Problem(CUBE, operator, source=lambda x: smooth(x) ** 2 - 2, boundary=radiating, guess=1.5)
    assert largest_error(solve(problem, Method(nodes=700)), smooth) < 1e-3


def test_a_film_that_changes_with_time():
    """The solution 1 + t is exact in space, so only the bookkeeping of the times can err."""
    film = Robin(lambda x, t: (1 + t) ** 2 + 0 * x[:, 0], alpha=lambda x, t: 1 + t + 0 * x[:, 0])
    problem = Problem(CUBE, laplacian, source=1, boundary=film, initial=1, duration=1)
    assert solve(problem, Method(nodes=200, stepper="theta", steps=4)).values == pytest.approx(2, abs=1e-7)


def test_a_cooling_cube_and_its_slowest_mode():
    (wave,), _ = modes_of_a_slab(0.5, 2.0, 1)

    def mode(x):
        return np.cos(wave * (x - 0.5)).prod(axis=1)

    problem = Problem(CUBE, laplacian, boundary=Robin(0, alpha=2), initial=mode, duration=0.1)
    assert largest_error(solve(problem, Method(nodes=700)), lambda x: np.exp(-0.3 * wave**2) * mode(x)) < 1e-3
    assert rbffd.eigenmodes(problem, Method(nodes=700), count=1)[0][0] == pytest.approx(-3 * wave**2, rel=1e-3)


def test_a_part_keeps_its_balance_and_an_offset_shows():
    problem = Problem(angle_iron(), laplacian, source=1, boundary=Robin(0, alpha=0.5))
    solution = solve(problem, tol=4e-3)
    assembly = assemble(solution.nodes, problem, set_up(replace(problem, domain=solution.nodes), Method())[1])
    assert solution.converged and balance_error(assembly, solution._snapshot) < 2e-4
    shifted = replace(solution._snapshot, state=solution.values + 0.03)
    assert balance_error(assembly, shifted) == pytest.approx(0.03, abs=2e-4)


def test_collocation_that_loses_heat_says_so():
    problem = Problem(angle_iron(), laplacian, source=1, boundary=Robin(0, alpha=0.02))
    with pytest.warns(rbffd.AccuracyWarning, match="does not balance"):
        solve(problem, Method(nodes=900, kernel="phs3", degree=2))


def test_the_integral_of_an_operator_and_a_section():
    solution = solve(Problem(DIMPLED, laplacian, source=-2, boundary=Dirichlet(smooth)), Method(nodes=1500))
    assert solution.integrate(D(0, 0, 2)) == pytest.approx(2 * (0.6 - 2 / 3 * np.pi * 0.3**3), rel=3e-3)
    (picture,) = solution.plot().collections
    outline = picture.get_clip_path().get_fully_transformed_path().transformed(picture.axes.transData.inverted())
    assert outline.get_extents().extents == pytest.approx([0, 0, 1, 1], abs=5e-3)


def test_the_solution_beside_a_reentrant_edge_is_within_its_estimate():
    row = manufactured.trial(1, 3, manufactured.SOLID_KINDS)
    assert row["converged"] and row["error_over_tol"] <= row["estimate_over_tol"]


def test_modes_and_heat_on_an_angle_iron():
    """The lowest mode of an L of three unit squares has the eigenvalue 9.6397238; insulated ends add nothing."""
    prism = nodegen.Box([-1, -1, 0], [1, 1, 0.6]) - nodegen.Box([0, 0, -1], [2, 2, 2]).named("notch")
    boundary = {("xmin", "xmax", "ymin", "ymax", "notch"): Dirichlet(0), ("zmin", "zmax"): Neumann(0)}
    (value,), (mode,) = rbffd.eigenmodes(Problem(prism, laplacian, boundary=boundary), count=1)
    assert value == pytest.approx(-9.6397238, rel=5e-3)
    cooled = solve(Problem(prism, laplacian, boundary=boundary, initial=mode, duration=0.1))
    assert cooled.integrate() / mode.integrate() == pytest.approx(np.exp(-0.96397238), rel=5e-3)
