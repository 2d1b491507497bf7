"""Default scattered stencils where the equation hardly damps, and stencils that the user chose."""

import numpy as np
import pytest

import nodegen
import rbffd
from rbffd import D, Dirichlet, Method, Problem, laplacian, solve, study

SQUARE, DISC = nodegen.Box([0, 0], [1, 1]), nodegen.Ball([0, 0], 1)


def mode(x):
    return np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])


def rods(weak, duration=0.2):
    return Problem(SQUARE, D(2, 0) + weak * D(0, 2), boundary=Dirichlet(0), initial=mode, duration=duration)


def gap(solution, exact):
    return np.abs(solution.values - exact(solution.points)).max()


@pytest.mark.parametrize("weak, nodes", [(0, 500), (0, 1500), (1e-3, 1500), (1e-2, 500)])
def test_anisotropic_heat_decays_at_its_own_rate(weak, nodes):
    solution = solve(rods(weak), Method(nodes=nodes))
    assert solution.method.oversampling > 1
    assert gap(solution, lambda x: np.exp(-0.2 * np.pi**2 * (1 + weak)) * mode(x)) < 1e-4


@pytest.mark.parametrize("layout", ["smooth", "halton"])
@pytest.mark.parametrize("nodes", [400, 700])
def test_no_mode_decays_more_slowly_than_the_equation_allows(layout, nodes):
    rightmost = study.eigenvalues(rods(0), Method(nodes=nodes, layout=layout))["real"][0]
    assert rightmost == pytest.approx(-(np.pi**2), rel=0.03)


def test_a_bump_comes_round():
    def bump(x):
        return np.exp(-20 * ((x - [0, 0.3]) ** 2).sum(axis=1))

    spin = (lambda x: x[:, 1]) * D(1, 0) - (lambda x: x[:, 0]) * D(0, 1)
    problem = Problem(DISC, spin, boundary=Dirichlet(0), initial=bump, duration=2 * np.pi)
    assert gap(solve(problem, Method(nodes=1200)), bump) < 1e-2


def test_transport_needs_values_only_where_it_flows_in():
    def wave(x, t):
        return np.sin(3 * (x[:, 0] - t) + 2 * (x[:, 1] - 0.5 * t))

    inflow = dict.fromkeys(["xmin", "ymin"], Dirichlet(wave))
    problem = Problem(SQUARE, -D(1, 0) - 0.5 * D(0, 1), boundary=inflow, initial=wave, duration=3)
    assert gap(solve(problem, Method(nodes=600)), lambda x: wave(x, 3)) < 1e-3


def test_least_squares_converges_at_a_high_order(fitted_order):
    def exact(x):
        return np.exp(2 * x[:, 0]) * np.sin(2 * x[:, 1])

    sizes = [300, 700, 1600]
    problem = Problem(DISC, laplacian, boundary=Dirichlet(exact))
    errors = [gap(solve(problem, Method(nodes=size, oversampling=3)), exact) for size in sizes]
    assert fitted_order(np.sqrt(sizes), errors) > 3.8


def test_chosen_stencils_are_not_stabilised_and_their_growth_is_reported():
    spin = (lambda x: x[:, 1]) * D(1, 0) - (lambda x: x[:, 0]) * D(0, 1)
    problem = Problem(DISC, spin, boundary=Dirichlet(0), initial=mode, duration=60)
    with pytest.warns(rbffd.AccuracyWarning, match="grown to .* unstable"):
        solution = solve(problem, Method(nodes=250, degree=4))
    assert (solution.method.oversampling, solution.method.hyperviscosity) == (1, 0)


def test_hyperviscosity_avoids_the_noisy_derivatives_of_a_flat_kernel():
    solution = solve(rods(0, 0.1), Method(nodes=300, kernel="multiquadric", shape=0.6, degree=6, oversampling=3))
    assert gap(solution, lambda x: np.exp(-0.1 * np.pi**2) * mode(x)) < 1e-4


def test_hyperviscosity_is_refused_where_it_has_no_meaning():
    with pytest.raises(rbffd.InputError, match="scattered"):
        Method(space="axis", hyperviscosity=1)
    with pytest.raises(rbffd.InputError, match="order 4"):
        solve(rods(0), Method(kernel="phs3", hyperviscosity=1))
