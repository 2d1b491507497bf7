"""Steppers and obstacle treatments against exact solutions. tests/solve has the orders of those with fixed steps."""

import numpy as np
import pytest

import nodegen
import rbffd
from rbffd import D, Dirichlet, Method, Neumann, Nonlinear, Problem, solve
from rbffd.stepping import esdirk
from rbffd.stepping.exponential import exponential
from rbffd.stepping.propagator import Propagator

LINE = nodegen.Interval(0, 1)
COARSE = Method(space="axis", nodes=30)


def cooling(x, t):
    return np.exp(-4 * t) * np.cos(2 * x[:, 0])


def test_esdirk_has_order_four_and_its_estimate_order_three(fitted_order):
    system = rbffd.assemble(Problem(np.linspace(0, 1, 9), 0 * D(2) - 2, initial=1, duration=1))
    counts, errors, estimates = [4, 8, 16], [], []
    for count in counts:
        values, slope, total = np.ones(9), np.full(9, -2.0), 0.0
        for k in range(count):
            values, slope, estimate = esdirk._step(system, values, slope, k / count, 1 / count)
            total += estimate
        errors.append(abs(values[0] - np.exp(-2)))
        estimates.append(total)
    assert fitted_order(counts, errors) == pytest.approx(4, abs=0.1)
    assert fitted_order(counts, estimates) == pytest.approx(3, abs=0.2)


def test_the_dense_propagator_follows_boundary_values_that_change():
    system = rbffd.assemble(Problem(LINE, D(2), boundary=Dirichlet(cooling), initial=cooling, duration=1), COARSE)
    values = cooling(system.points, 0)
    for k in range(16):
        *_, (time, values) = exponential(system, values, k / 64, (k + 1) / 64, 1)
    assert any(isinstance(each, Propagator) for each in system.propagators.values())
    np.testing.assert_allclose(values, cooling(system.points, time), atol=1e-9)


@pytest.mark.parametrize("linear_solver", ["banded", "lu"])
def test_policy_iteration_solves_the_complementarity_problem(linear_solver):
    def tent(x):
        return 0.3 - np.abs(x[:, 0] - 0.5)

    problem = Problem(LINE, D(2), source=-3, boundary=Dirichlet(0), initial=0.3, obstacle=tent, duration=1)
    system = rbffd.assemble(problem, Method(space="axis", nodes=60, obstacle="policy", linear_solver=linear_solver))
    before = system.complete(np.full(len(system.points), 0.3), 0)
    values = system.implicit(0.1, before, 0.1)
    gap = (values - tent(system.points))[system.evolving]
    residual = (values - 0.1 * system.rate(values, 0.1) - before)[system.evolving]
    np.testing.assert_allclose(np.minimum(gap, residual), 0, atol=1e-11)
    assert residual.max() > 0.1


def test_steps_follow_a_fast_source():
    def exact(x, t):
        return np.sin(150 * t) * np.cos(x[:, 0])

    def source(x, t):
        return (150 * np.cos(150 * t) + np.sin(150 * t)) * np.cos(x[:, 0])

    solution = solve(Problem(LINE, D(2), source=source, boundary=Dirichlet(exact), initial=0, duration=0.7))
    np.testing.assert_allclose(solution.values, exact(solution.points, 0.7), atol=1e-4, rtol=0)


def test_steps_find_a_short_pulse():
    def pulse(x, t):
        return np.exp(-(((t - 0.613) / 0.002) ** 2)) + 0 * x[:, 0]

    problem = Problem(LINE, D(2), source=pulse, boundary=Neumann(0), initial=0, duration=1)
    np.testing.assert_allclose(solve(problem).values, 0.002 * np.sqrt(np.pi), rtol=1e-3)


def test_steps_that_collapse_end_the_run():
    backward_heat = Problem(LINE, -D(2), boundary=Dirichlet(0), initial=cooling, duration=100)
    with pytest.warns(rbffd.AccuracyWarning, match="ill-posed"), pytest.raises(rbffd.SolveError, match="collapsed"):
        solve(backward_heat, Method(nodes=60, stepper="adaptive"))


def test_newton_stops_at_the_rounding_of_an_ill_conditioned_matrix():
    def exact(x):
        return 16 * x[:, 0] ** 2 * (1 - x[:, 0]) ** 2

    operator, clamped = -D(4) - Nonlinear(lambda u: u**3), [Dirichlet(0), Neumann(0)]
    beam = solve(Problem(LINE, operator, source=lambda x: 384 + exact(x) ** 3, boundary=clamped), Method(nodes=200))
    np.testing.assert_allclose(beam.values, exact(beam.points), atol=1e-6)
