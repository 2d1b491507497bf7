"""`solve` to a tolerance, and its warnings without one."""

import io
import math
import sys

import numpy as np
import pytest
from tqdm import tqdm

import nodegen
import rbffd
from experiments.benchmarks import adaptive
from experiments.benchmarks.elements import Numpy
from experiments.honesty import manufactured
from rbffd import AccuracyWarning, D, Dirichlet, Method, Problem, laplacian, solve
from rbffd.accuracy import budget
from rbffd.accuracy.adaptive import _defect_error, _without_overshoot
from rbffd.linear.direct import banded
from rbffd.pipeline import time_scales
from rbffd.pipeline.run import assemble
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.steady import steady_state

SQUARE, LINE = nodegen.Box([0, 0], [1, 1]), nodegen.Interval(0, 1)


def harmonic(x):
    return np.exp(x[:, 0]) * np.sin(x[:, 1])


def assert_within(solution, exact, tol):
    between = (solution.points[:-1] + solution.points[-1]) / 2
    error = max(np.abs(solution(at) - exact(at)).max() for at in (solution.points, between))
    assert solution.converged
    assert error <= min(tol, 2 * solution.error)


@pytest.mark.parametrize("number", [2, 4, 6, 8, 10, 12, 13])
def test_manufactured_solutions_on_random_polygons(number):
    row = manufactured.trial(11, number)
    assert row["converged"] and row["error_over_tol"] <= 1


def test_a_smooth_solution_raises_the_degree_and_not_the_nodes():
    solution = solve(Problem(SQUARE, laplacian, boundary=Dirichlet(harmonic)), tol=1e-9)
    assert_within(solution, harmonic, 1e-9)
    assert solution.method.degree >= 8 and len(solution.values) < 1000


@pytest.mark.parametrize(
    ("case", "focus", "method"),
    [(adaptive.CASES["corner"], [0, 0], Method(kernel="phs5")), (adaptive.PEAK, [0.51, 0.117], None)],
)
def test_nodes_move_to_a_corner_without_its_functions_and_to_a_narrow_source(case, focus, method):
    solution = adaptive.ours(case, method)
    assert solution.converged
    assert np.abs(solution.values - case.exact(*solution.points.T, Numpy)).max() <= case.tol
    assert (np.linalg.norm(solution.points - focus, axis=1) < 0.03).mean() > 0.25


def test_a_layer_on_a_line():
    def exact(x):
        return -np.expm1((x[:, 0] - 1) / 1e-4)

    assert_within(solve(Problem(LINE, 1e-4 * D(2) - D(1), boundary=Dirichlet(exact)), tol=1e-6), exact, 1e-6)


def test_refinement_goes_on_after_a_solve_that_fails_and_calls_back_once():
    def exact(x, t=0.1):
        return np.exp(-t) * np.sin(x[:, 0])

    def fails_if_small(matrix):
        if matrix.shape[0] < 40:
            raise rbffd.SolveError("singular")
        return banded(matrix)

    problem, times = Problem(LINE, D(2), boundary=Dirichlet(exact), initial=exact, duration=0.1), []
    solution = solve(problem, Method(linear_solver=fails_if_small), tol=1e-4, callback=lambda s: times.append(s.time))
    assert_within(solution, exact, 1e-4)
    assert times == sorted(set(times)) and times[-1] == 0.1


@pytest.mark.parametrize("centre, count", [([0, 0], 400), ([0, 0, 0], 1200)])
def test_the_defect_shows_the_error(centre, count):
    problem = Problem(nodegen.Ball(centre, 1), laplacian, boundary=Dirichlet(harmonic))
    nodes, scheme = set_up(problem, Method(nodes=count))
    assembly = assemble(nodes, problem, scheme)
    solution = steady_state(assembly)
    errors = solution.values - harmonic(nodes.points)
    assert 1 / 1.6 < _defect_error(assembly, solution) / np.abs(errors).max() < 1.6  # the safety factor


@pytest.mark.parametrize("enlargement", [1, 6, -4])
def test_gmres_recovers_the_error_if_the_factors_enlarge_one_mode(enlargement):
    """The first inner layer of a solid does that, but only here and there among tens of thousands of nodes."""
    errors, factors = np.sin(np.arange(50)), np.where(np.arange(50) == 8, enlargement, 1)
    np.testing.assert_allclose(_without_overshoot(factors * errors, lambda each: factors * each), errors, atol=1e-12)


def test_a_ball_in_space():
    def exact(x):
        return 1 / np.linalg.norm(x - [2, 0, 0], axis=1)

    assert_within(
        solve(Problem(nodegen.Ball([0, 0, 0], 1), laplacian, boundary=Dirichlet(exact)), tol=1e-3), exact, 1e-3
    )


@pytest.mark.parametrize("method", [None, Method(space="axis"), Method(stepper="bdf2"), Method(degree=5)], ids=str)
def test_the_tolerance_holds_at_every_saved_time(method):
    def exact(x, t):
        return np.exp(-((x[:, 0] - 0.4) ** 2) / (4 * (t + 1e-3))) * np.sqrt(1e-3 / (t + 1e-3))

    problem = Problem(LINE, D(2), boundary=Dirichlet(exact), initial=exact, duration=0.05)
    solution = solve(problem, method, tol=1e-4, save_at=[0.002])
    assert_within(solution, lambda x: exact(x, 0.05), 1e-4)
    assert_within(solution.saved[0.002], lambda x: exact(x, 0.002), 1e-4)


def test_a_missed_tolerance_says_why():
    problem = Problem(SQUARE, laplacian, source=lambda x: np.abs(x[:, 0] - 0.4), boundary=Dirichlet(0))
    with pytest.warns(AccuracyWarning, match="budget"):
        assert not solve(problem, Method(max_nodes=600), tol=1e-9).converged
    with pytest.warns(AccuracyWarning, match="rounding"):
        assert not solve(Problem(LINE, D(2), source=1, boundary=Dirichlet(0)), tol=1e-18).converged


def test_the_work_really_done_is_bounded_and_shown(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("tqdm.tqdm", lambda **given: tqdm(**given | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("rbffd._support.work._QUIET_WORK", 0)
    monkeypatch.setattr("rbffd.accuracy.adaptive.budget", lambda *given: budget.budget(*given)._replace(work=1e8))
    with pytest.warns(AccuracyWarning, match="budget of work"):
        assert not solve(Problem(SQUARE, laplacian, source=1, boundary=Dirichlet(0)), tol=1e-10).converged
    assert "of the budget" in sys.stderr.getvalue()


@pytest.mark.parametrize("tol", [0, -1, np.nan, "tight"])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises(rbffd.InputError, match="tol"):
        solve(Problem(LINE, D(2), boundary=Dirichlet(0)), tol=tol)


def ripple(x):
    return np.sin(400 * x[:, 0])


def steep(x):
    return 2 + np.tanh((x[:, 0] - 0.4) / 3e-4)


THREE_SIDES = dict.fromkeys(["xmin", "xmax", "ymin"], Dirichlet(0))
DOUBTFUL = {
    "do not resolve the solution": Problem(SQUARE, 1e-6 * laplacian - D(1, 0), source=1, boundary=Dirichlet(0)),
    "resolve the (solution|source)": Problem(SQUARE, laplacian, source=ripple, boundary=Dirichlet(0)),
    "resolve the initial": Problem(SQUARE, laplacian, initial=ripple, duration=1, boundary=Dirichlet(0)),
    "resolve coefficient": Problem(LINE, D(1) * (steep * D(1)), source=1, boundary=Dirichlet(0)),
    "flows in through": Problem(LINE, -D(1), initial=0, duration=0.1),
    "have no boundary": Problem(np.linspace(0, 1, 30)[:, None], D(2), initial=0, duration=1e-3),
    "diffuses backwards": Problem(LINE, -D(2), initial=0, duration=1e-9, boundary=Dirichlet(0)),
    "order 6 needs more": Problem(LINE, D(6), initial=0, duration=1e-20, boundary=Dirichlet(0)),
    "taken off the source": Problem(LINE, D(2), source=-2, boundary=rbffd.Neumann(1.01)),
    "has no condition": Problem(SQUARE, laplacian, source=1, boundary=THREE_SIDES),
    "eigenvalue": Problem(SQUARE, laplacian + 2 * np.pi**2, source=1, boundary=Dirichlet(0)),
    "not elliptic": Problem(SQUARE, D(2, 0) - 0.3 * D(0, 2), source=1, boundary=Dirichlet(0)),
    "more than one condition": Problem(SQUARE, laplacian**2, source=1, boundary=Dirichlet(0)),
    "not the solution": Problem(SQUARE, laplacian, source=lambda x, u: u + x[:, 0], boundary=Dirichlet(0)),
}


@pytest.mark.parametrize("words", DOUBTFUL)
def test_a_plainly_wrong_solve_warns(words):
    with pytest.warns(AccuracyWarning, match=words) as caught:
        solve(DOUBTFUL[words], Method(nodes=600))
    assert {each.filename for each in caught} == {__file__}


def test_a_point_in_a_hole_warns():
    plate = nodegen.Polygon([[0, 0], [3, 0], [3, 3], [0, 3]], holes=[[[1, 1], [2, 1], [2, 2], [1, 2]]])
    solution = solve(Problem(plate, laplacian, boundary=Dirichlet(harmonic)), Method(nodes=600))
    solution([[1, 1.5]])
    with pytest.warns(AccuracyWarning, match="outside"):
        solution([[1.05, 1.5]])


@pytest.mark.parametrize(("left", "right"), [(0.477, 0.662), (0.412, 0.656), (0.3, 0.52)])
def test_jumps_in_the_initial_values_are_found(left, right):
    waves = np.pi * np.arange(1, 60)

    def exact(x):
        amplitudes = 2 * (np.cos(waves * left) - np.cos(waves * right)) / waves
        return np.sin(x * waves) @ (amplitudes * np.exp(-0.05 * waves**2))

    def hat(x):
        return 1.0 * ((left < x[:, 0]) & (x[:, 0] < right))

    problem = Problem(LINE, D(2), boundary=Dirichlet(0), initial=hat, duration=0.05)
    assert_within(solve(problem, tol=1e-3), exact, 1e-3)


@pytest.mark.parametrize("width", [0.01, 0.05])
def test_a_string_leaves_the_flat_tail_of_an_obstacle(width):
    problem = Problem(LINE, D(2), boundary=Dirichlet(0), obstacle=lambda x: np.exp(-(((x[:, 0] - 0.25) / width) ** 2)))
    assert solve(problem, tol=1e-3)([[0.7]])[0] == pytest.approx(0.4, abs=2e-3)
    assert solve(problem, Method(nodes=2000))([[0.7]])[0] == pytest.approx(0.4, abs=2e-3)


def test_a_narrow_obstacle_is_found():
    problem = Problem(LINE, D(2), boundary=Dirichlet(0), obstacle=lambda x: 1 - ((x[:, 0] - 0.25) / 1e-3) ** 2)
    assert_within(solve(problem, tol=1e-2), lambda x: np.minimum(x[:, 0] / 0.25, (1 - x[:, 0]) / 0.75), 1e-2)


def test_an_obstacle_that_rises_briefly_is_found():
    def obstacle(x, t):
        return np.exp(-(((t - 0.44) / 0.004) ** 2)) + 0 * x[:, 0]

    problem = Problem(LINE, D(2), boundary=rbffd.Neumann(0), initial=0, duration=1, obstacle=obstacle)
    np.testing.assert_allclose(solve(problem, Method(nodes=20)).values, 1, atol=2e-2)


def test_waves_that_the_first_iterations_cannot_see():
    def exact(x):
        return np.sin(200 * x[:, 0])

    assert_within(solve(Problem(LINE, D(2) + 200**2, boundary=Dirichlet(exact)), tol=1e-3), exact, 1e-3)


def test_a_small_hole_where_errors_fall_slowly():
    ring = nodegen.Implicit(lambda x: np.maximum(np.hypot(*x.T) - 1, 0.02 - np.hypot(*x.T)), [-1.1, -1.1], [1.1, 1.1])
    solution = solve(Problem(ring, laplacian, boundary=Dirichlet(lambda x: 1.0 * (np.hypot(*x.T) < 0.5))), tol=1e-3)
    assert solution.converged
    np.testing.assert_allclose(solution.values, np.log(np.hypot(*solution.points.T)) / np.log(0.02), atol=1e-3)


def test_least_squares_stays_stable_in_time_beside_flux_conditions():
    row = manufactured.trial(2027, 101)
    assert row["converged"] and row["error_over_tol"] <= 1


def test_stencils_of_too_low_a_degree_are_warned_of():
    with pytest.warns(AccuracyWarning, match="raise degree to 2"):
        solve(Problem(SQUARE, laplacian, boundary=Dirichlet(harmonic)), Method(degree=1, nodes=300))


def test_checking_the_steps_does_not_search_the_data_again(monkeypatch):
    searched = []
    varying_data = time_scales._varying_data
    monkeypatch.setattr(time_scales, "_varying_data", lambda each: searched.append(each.nodes) or varying_data(each))

    def exact(x, t):
        return np.exp(-t) * np.cos(x[:, 0])

    solution = solve(Problem(LINE, D(2), boundary=Dirichlet(exact), initial=exact, duration=1), tol=1e-5)
    assert_within(solution, lambda x: exact(x, 1), 1e-5)
    assert len(searched) == len(set(map(id, searched))) >= 2


def test_data_that_take_one_time_or_many_give_the_same_solution():
    def solved(exp):
        def pulse(x, t):
            return exp(-(((t - 0.37) / 1e-3) ** 2)) + 0 * x[:, 0]

        line = nodegen.Interval(0, 1)
        return solve(Problem(line, laplacian, source=pulse, boundary=rbffd.Neumann(0), initial=0, duration=1), tol=1e-6)

    for exp in (math.exp, np.exp):
        assert solved(exp).values == pytest.approx(1e-3 * math.sqrt(math.pi), abs=1e-6)


@pytest.mark.parametrize("tol", [7e-3, 2.8e-3, 1.1e-3, 4.4e-4])
@pytest.mark.parametrize("rate", [1, 0], ids=["a sine", "exact in space"])
def test_a_stepper_of_first_order_meets_its_tolerance(tol, rate):
    def exact(x, t):
        return rate * np.exp(-t) * np.sin(x[:, 0]) + (1 - rate) * np.sin(3 * t) * x[:, 0] / np.pi

    def source(x, t):
        return (1 - rate) * 3 * np.cos(3 * t) * x[:, 0] / np.pi

    rod = nodegen.Interval(0, np.pi)
    problem = Problem(rod, D(2), source=source, boundary=Dirichlet(exact), initial=exact, duration=1)
    solution = solve(problem, Method(stepper="theta", theta=1), tol=tol)
    assert solution.converged and np.abs(solution.values - exact(solution.points, 1)).max() <= solution.error


def test_an_undamped_stepper_is_named_as_a_cause():
    quenched = Problem(LINE, D(2), boundary=Dirichlet(0), initial=1, duration=0.1)
    with pytest.warns(AccuracyWarning, match="try the default stepper"):
        assert not solve(quenched, Method(stepper="theta", max_nodes=500), tol=1e-2).converged
