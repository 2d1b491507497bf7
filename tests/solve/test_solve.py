"""Manufactured solutions, with fitted orders in space and in time."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nodegen
from rbffd import (
    AccuracyWarning,
    D,
    Dirichlet,
    Event,
    InputError,
    Method,
    Neumann,
    Problem,
    SolveError,
    laplacian,
    solve,
)
from rbffd.linear.direct import banded

SQUARE = nodegen.Box([0, 0], [1, 1])
EXAMPLES = Path(__file__).parents[2] / "examples"


def wave(x):
    return np.sin(2 * x[:, 0] + 1) * np.cos(x[:, 1])


def flux(x, normal):
    return (np.column_stack([2 / np.tan(2 * x[:, 0] + 1), -np.tan(x[:, 1])]) * normal).sum(axis=1) * wave(x)


def error(problem, exact, **method):
    solution = solve(problem, Method(**method))
    return np.abs(solution.values - exact(solution.points)).max()


POISSON = Problem(SQUARE, laplacian, source=lambda x: 5 * wave(x), boundary=Dirichlet(wave))


@pytest.mark.parametrize(
    "name, least", [("poisson_polygon", [3.2]), ("poisson_ball", [3]), ("advection_diffusion", [3, 5])]
)
def test_the_examples_converge_at_their_order(name, least):
    table = runpy.run_path(str(EXAMPLES / f"{name}.py"))["table"]
    orders = [table.where(method=label)["order"][0] for label in dict.fromkeys(table["method"])]
    assert (table["status"] == "ok").all() and (np.array(orders) > least).all()


def test_the_short_rate_example_matches_its_closed_form():
    example = runpy.run_path(str(EXAMPLES / "short_rate.py"))
    assert example["result"].converged and np.abs(example["result"].value - example["exact"]).max() < 1e-7


HEAT = Problem(
    SQUARE,
    laplacian,
    initial=wave,
    duration=0.3,
    boundary={
        **dict.fromkeys(("xmin", "ymin", "ymax"), Dirichlet(lambda x, t: np.exp(-5 * t) * wave(x))),
        "xmax": Neumann(lambda x, t, normal: np.exp(-5 * t) * flux(x, normal)),
    },
)


def cooled(x):
    return np.exp(-1.5) * wave(x)


@pytest.mark.parametrize(
    "method, order",
    [
        ({"stepper": "theta", "theta": 1}, 1),
        ({"stepper": "theta"}, 2),
        ({"stepper": "theta", "rannacher": 2}, 2),
        ({"stepper": "richardson"}, 2),
        ({"stepper": "bdf2"}, 2),
        ({"stepper": "bdf3"}, 3),
        ({"stepper": "bdf4"}, 4),
    ],
)
def test_order_in_time(method, order, fitted_order):
    steps = [48, 96, 192]
    in_space = solve(HEAT, Method(space="axis", nodes=200, stepper="exponential", accuracy=1e-12))
    errors = [error(HEAT, in_space, space="axis", nodes=200, steps=count, **method) for count in steps]
    assert order - 0.25 < fitted_order(steps, errors) < order + 0.5


@pytest.mark.parametrize("space", ["axis", "scattered"])
def test_the_exponential_integrator_leaves_only_the_error_in_space(space):
    assert (
        error(HEAT, cooled, space=space, nodes=2000, stepper="exponential") < {"axis": 1e-9, "scattered": 1e-6}[space]
    )


def test_bdf2_factorises_once():
    calls = []
    problem = replace(HEAT, boundary=Dirichlet(0))
    solve(problem, Method(nodes=200, stepper="bdf2", steps=30, linear_solver=lambda m: calls.append(m) or banded(m)))
    assert len(calls) == 1


@pytest.mark.parametrize("kernel", ["phs4", "multiquadric", "inverse_multiquadric", "gaussian", "matern", "wendland"])
@pytest.mark.parametrize("space", ["scattered", "global"])
def test_every_kernel_solves_in_both_spaces(kernel, space):
    assert error(POISSON, wave, nodes=300, kernel=kernel, space=space) < 5e-3


@pytest.mark.parametrize("space", ["scattered", "global"])
def test_cross_validation_improves_the_shape(space):
    plain, validated = (
        error(POISSON, wave, nodes=300, space=space, kernel="multiquadric", shape=s) for s in ("spacing", "loocv")
    )
    assert validated < 0.7 * plain


def test_global_collocation_reports_warns_and_refuses():
    assert 1e3 < solve(POISSON, Method(space="global", nodes=100)).condition < 1e12
    with pytest.warns(AccuracyWarning, match="too small"):
        solve(POISSON, Method(space="global", nodes=100, kernel="multiquadric", shape=1e-3))
    with pytest.raises(AccuracyWarning, match="condition number"):
        solve(POISSON, Method(space="global", nodes=300, kernel="multiquadric", shape=3))
    with pytest.raises(InputError, match="GB.*scattered"):
        solve(POISSON, Method(space="global", nodes=200_000))


def test_the_solution_evaluates_itself_and_saves_and_calls_back():
    times, at = [], np.array([[0.31, 0.77], [1.0, 0.5]])
    solution = solve(
        HEAT, Method(nodes=1500, stepper="bdf4", steps=40), save_at=[0, 0.1], callback=lambda s: times.append(s.time)
    )
    np.testing.assert_allclose(solution(at), cooled(at), atol=1e-5)
    np.testing.assert_allclose(solution(at, laplacian), -5 * cooled(at), atol=1e-3)
    np.testing.assert_allclose(solution.saved[0.1](at), np.exp(-0.5) * wave(at), atol=1e-5)
    assert 0.1 in times and times[-1] == 0.3 and times == sorted(times) and set(solution.saved) == {0, 0.1}
    with pytest.raises(InputError, match="outside"):
        solution([[5, 5]])


def test_events_update_the_values_and_the_operator():
    events = [Event(0.25, update=lambda s: 2 * s.values), Event(0.5, operator=0.3 * D(2))]
    problem = Problem(
        nodegen.Interval(0, np.pi), D(2), initial=np.sin, duration=1, boundary=Dirichlet(0), events=events
    )
    assert error(problem, lambda x: 2 * np.exp(-0.65) * np.sin(x[:, 0])) < 1e-6


def test_a_problem_may_be_a_subclass_with_its_own_constructor():
    class Doubled(Problem):
        def __init__(self):
            events = [Event(0.5, update=lambda s: 2 * s.values)]
            super().__init__(
                nodegen.Interval(0, np.pi), D(2), initial=np.sin, duration=1, boundary=Dirichlet(0), events=events
            )

    assert solve(Doubled(), callback=False)([np.pi / 2])[0] == pytest.approx(2 / np.e, abs=1e-6)


def test_a_steady_obstacle_problem():
    """A loaded string that lies on the floor between -1/2 and 1/2."""
    problem = Problem(nodegen.Interval(-1, 1), D(2), source=-2, boundary=Dirichlet(0.25), obstacle=0)
    assert error(problem, lambda x: np.maximum(np.abs(x[:, 0]) - 0.5, 0) ** 2, nodes=300) < 2e-5


def test_own_nodes():
    points = nodegen.halton(SQUARE, count=600).points
    assert error(replace(POISSON, domain=SQUARE.label(points)), wave) < 1e-4
    assert error(Problem(points, -1 + 0 * laplacian, initial=1, duration=1), lambda x: np.exp(-1)) < 1e-8


def test_divergence_and_bad_problems_are_reported():
    with pytest.raises(SolveError, match="diverged"):
        solve(HEAT, Method(nodes=400, stepper="theta", theta=0, steps=20))
    with pytest.raises(InputError, match="do not balance"):
        solve(replace(POISSON, boundary=Neumann(0), source=1), Method(nodes=200))
    with pytest.raises(InputError, match="did you mean 'xmin'"):
        solve(replace(POISSON, boundary={"x_min": Dirichlet(0)}))
    with pytest.raises(InputError, match="source is nan"):
        solve(replace(POISSON, source=np.nan))
    with pytest.raises(InputError, match="no obstacle"):
        solve(replace(HEAT, obstacle=0), Method(stepper="exponential"))


def test_a_source_has_no_normal():
    problem = Problem(nodegen.Interval(0, 1), laplacian, source=lambda x, normal: normal[:, 0], boundary=Dirichlet(0))
    with pytest.raises(InputError, match="source takes a normal"):
        solve(problem)


def test_a_callback_sees_each_step_of_the_accepted_run_once():
    rod = Problem(nodegen.Interval(0, np.pi), D(2), boundary=Dirichlet(0), initial=np.sin, duration=1)
    seen = []
    solution = solve(rod, Method(stepper="bdf2"), callback=lambda each: seen.append(each.time))
    assert len(seen) == solution.method.steps and seen[-1] == 1 and (np.diff(seen) > 0).all()
    assert solution(np.empty((0, 1))).shape == (0,)


def test_a_layout_that_does_not_suit_is_refused():
    problem = Problem(nodegen.Ball([0, 0], 1), laplacian, source=1, boundary=Dirichlet(0))
    with pytest.raises(InputError, match="product"):
        solve(problem, Method(space="axis", layout="smooth"))


def with_a_refined_block(dimension, spacing, ratio, layout=nodegen.smooth):
    box = nodegen.Box([0] * dimension, [1] * dimension)
    coarse, fine = (layout(box, radius=each).points for each in (spacing, spacing / ratio))
    is_outside = np.abs(coarse - 0.5).max(axis=1) > 0.2 + spacing / 3
    return box.label(np.vstack([coarse[is_outside], fine[np.abs(fine - 0.5).max(axis=1) < 0.2]]))


def lattice(box, radius):
    return nodegen.product([np.linspace(0, 1, round(1 / radius) + 1)] * box.dimension)


def hill(x):
    return np.sin(np.pi * x).prod(axis=1)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ((1, 0.05, 8, lattice), 1e-3),
        ((2, 0.05, 4, lattice), 2e-4),
        ((2, 0.05, 6, lattice), 2e-4),
        ((2, 0.05, 5), 2e-4),
        ((3, 0.085, 3.5), 2e-3),
    ],
)
def test_a_refined_block_stays_coupled_to_the_nodes_around_it(block, error):
    nodes = with_a_refined_block(*block)
    rate = nodes.dimension * np.pi**2
    steady = Problem(nodes, laplacian, source=lambda x: rate * hill(x), boundary=Dirichlet(0))
    assert solve(steady).values == pytest.approx(hill(nodes.points), abs=error)
    if nodes.dimension < 3:
        cooling = Problem(nodes, laplacian, boundary=Dirichlet(0), initial=hill, duration=1 / rate)
        assert solve(cooling).values == pytest.approx(hill(nodes.points) / np.e, abs=error)


def test_chosen_stencils_that_cut_a_refined_block_off_are_warned_of():
    problem = Problem(with_a_refined_block(2, 0.05, 4), laplacian, source=1, boundary=Dirichlet(0))
    with pytest.warns(AccuracyWarning, match="spacing of the nodes jumps"):
        solve(problem, Method(stencil_size=30))
