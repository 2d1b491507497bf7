"""Each kind of equation converges at its order to a known solution, and says so when it cannot."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import cos, exp, pi, sin
from scipy.special import jn_zeros

import nodegen
import rbffd
from nodegen.geometry.cells import simplices
from rbffd import (
    AccuracyWarning,
    Condition,
    D,
    Dirichlet,
    InputError,
    Method,
    Neumann,
    Nonlinear,
    Periodic,
    Problem,
    SolveError,
    eigenmodes,
    laplacian,
    solve,
)

LINE, SQUARE, DISC = nodegen.Interval(0, 1), nodegen.Box([0, 0], [1, 1]), nodegen.Ball([0, 0], 1)
CLAMPED = [Dirichlet(0), Neumann(0)]
KINDS = {}


def kind(least_order, sizes=(200, 450, 1000)):
    return lambda function: KINDS.setdefault(function.__name__, (function, least_order, sizes))


def mode(x):
    return sin(pi * x).prod(axis=1)


def stress_dot(a, b, lame=2.0, shear=1.0):
    dx, dy = D(1, 0), D(0, 1)
    xx, yy, xy = [(lame + 2 * shear) * dx, lame * dy], [lame * dx, (lame + 2 * shear) * dy], [shear * dy, shear * dx]
    return [[a * p + b * q for p, q in zip(*rows, strict=True)] for rows in ((xx, xy), (xy, yy))]


class Mean(rbffd.Operator):
    def matrix(self, space, points, time):
        return np.tile(space.volumes, (len(points), 1))


@kind(3)
def divergence_form():
    k, exact = (lambda x: exp(2 * x[:, 0])), (lambda x: exp(-2 * x[:, 0]) + x[:, 1])
    return Problem(DISC, D(1, 0) * (k * D(1, 0)) + D(0, 1) * (k * D(0, 1)), boundary=Dirichlet(exact)), exact


@kind(3)
def complex_values():
    number, exact = 5 + 1j, lambda x: exp((5j - 1) * (x @ [0.6, 0.8]))
    absorbing = rbffd.Robin(0, alpha=-0.6j * number)
    boundary = {("xmin", "ymin", "ymax"): Dirichlet(exact), "xmax": absorbing}
    return Problem(SQUARE, laplacian + number**2, boundary=boundary), exact


@kind(2.5)
def elasticity():
    def exact(x):
        return exp(x[:, :1]) * np.c_[sin(x[:, 1]), cos(x[:, 1])]

    def load(x, normal):
        along, across = 2 * exact(x).T
        return [along * normal[:, 0] + across * normal[:, 1], across * normal[:, 0] - along * normal[:, 1]]

    traction = stress_dot(lambda x, normal: normal[:, 0], lambda x, normal: normal[:, 1])
    roller = [Dirichlet(0, component=0), Condition(traction, lambda x, normal: load(x, normal)[1], component=1)]
    boundary = {"xmin": Dirichlet(exact), "ymin": roller, ("xmax", "ymax"): Condition(traction, load)}
    return Problem(SQUARE, stress_dot(D(1, 0), D(0, 1)), boundary=boundary), exact


@kind(3, sizes=(100, 180, 320))
def waves():
    rate = pi * 2**0.5
    problem = Problem(SQUARE, [[0, 1], [laplacian, 0]], boundary=Dirichlet(0), initial=[mode, 0], duration=0.5)
    return problem, lambda x: np.outer(mode(x), [cos(rate / 2), -rate * sin(rate / 2)])


@kind(3, sizes=(80, 120, 180))
def nonlinear_schroedinger():
    def exact(x, t=0.5):
        return exp(1j * x[:, 0]) / np.cosh(x[:, 0] - t)

    operator = 0.5j * D(2) + Nonlinear(lambda u: 1j * np.abs(u) ** 2 * u)
    return Problem(nodegen.Interval(-10, 10), operator, boundary=Dirichlet(exact), initial=exact, duration=0.5), exact


@kind(3, sizes=(12, 24, 48))
def bratu():
    def exact(x):
        return -2 * np.log(np.cosh(x[:, 0] - 0.5) / np.cosh(0.5))

    return Problem(LINE, D(2) + 2 / np.cosh(0.5) ** 2 * Nonlinear(exp), boundary=Dirichlet(0)), exact


@kind(3, sizes=(20, 30, 45))
def burgers():
    def exact(x, t=0.4):
        return 1 / (1 + exp((x[:, 0] - 0.3 - t / 2) / 0.08))

    operator = 0.04 * D(2) + Nonlinear(lambda u, slope: -u * slope, 1, D(1))
    return Problem(LINE, operator, boundary=Dirichlet(exact), initial=exact, duration=0.4), exact


@kind(3, sizes=(45, 70, 110))
def allen_cahn():
    def exact(x, t=1):
        return (1 - np.tanh((x[:, 0] - 0.4 - 0.09 * t / 2**0.5) / (0.06 * 2**0.5))) / 2

    operator = 0.03**2 * D(2) + Nonlinear(lambda u: u - u**3)
    return Problem(LINE, operator, boundary=Dirichlet(exact), initial=exact, duration=1), exact


@kind(3, sizes=(12, 24, 48))
def coupled_reactions():
    def exact(x):
        return np.c_[exp(x), exp(-2 * x)]

    first, second = Nonlinear(lambda u, v: u**3 * v, [1, 0], [0, 1]), Nonlinear(lambda u: 4 / u**2, [1, 0])
    return Problem(LINE, [[D(2) - first, 0], [0, D(2) - second]], boundary=Dirichlet(exact)), exact


@kind(3, sizes=(150, 300, 600))
def periodic():
    def exact(x, t=0.2):
        return exp(-0.08 * pi**2 * t) * sin(2 * pi * (x[:, 0] - t)) * cos(2 * pi * x[:, 1])

    return Problem(SQUARE, 0.01 * laplacian - D(1, 0), boundary=Periodic(), initial=exact, duration=0.2), exact


@kind(3)
def pure_neumann():
    def exact(x):
        return cos(pi * x[:, 0]) * cos(2 * pi * x[:, 1])

    return Problem(SQUARE, laplacian, source=lambda x: 5 * pi**2 * exact(x), boundary=Neumann(0)), exact


@kind(2.5)
def plate():
    slope = Neumann(lambda x: -pi * sin(pi * x).sum(axis=1))
    boundary = {("xmin", "xmax"): [Dirichlet(0), slope], ("ymin", "ymax"): [Dirichlet(0), Condition(laplacian)]}
    return Problem(SQUARE, laplacian**2, source=lambda x: -4 * pi**4 * mode(x), boundary=boundary), mode


@kind(3, sizes=(12, 24, 48))
def non_local():
    return Problem(LINE, D(2) + 3 * Mean(), source=lambda x: pi**2 * mode(x) - 6 / pi, boundary=Dirichlet(0)), mode


@kind(3, sizes=(500, 1000, 2000))
def solid():
    def exact(x):
        return exp(x[:, 0]) * sin(x[:, 1] + 1) + x[:, 2]

    domain = nodegen.Box([0, 0, 0], [1, 1, 1]) - nodegen.Ball([0, 0, 0], 0.6)
    return Problem(domain, laplacian, boundary=Dirichlet(exact)), exact


@pytest.mark.filterwarnings("ignore:the nodes do not resolve", "ignore:the source and the fluxes")
@pytest.mark.parametrize("name", KINDS)
def test_its_order(name, fitted_order):
    make, least_order, sizes = KINDS[name]
    problem, exact = make()
    solutions = [solve(problem, Method(nodes=size)) for size in sizes]
    errors = [np.abs(each.values - exact(each.points)).max() for each in solutions]
    assert fitted_order(np.array(sizes) ** (1 / problem.domain.dimension), errors) > least_order
    assert errors[-1] < 2e-3


@pytest.mark.parametrize("name", [name for name in KINDS if name != "solid"])
def test_to_a_tolerance(name):
    problem, exact = KINDS[name][0]()
    solution = solve(problem, tol=2e-4)
    between = 0.9 * solution.points + 0.1 * solution.points.mean(axis=0)
    assert solution.converged and np.abs(solution(between) - exact(between)).max() < 2e-4


def test_uncertain_volatility_converges_to_the_published_value(fitted_order):
    worst = Nonlinear(lambda gamma, x: (np.where(gamma > 0, 0.15, 0.25) * x[:, 0]) ** 2 * gamma / 2, D(2))
    operator = worst + (lambda x: 0.1 * x[:, 0]) * D(1) - 0.1
    start = {"initial": lambda x: np.maximum(10 - np.abs(x[:, 0] - 100), 0), "duration": 0.25}
    problem = Problem(nodegen.Interval(50, 170), operator, boundary=Dirichlet(0), **start)
    errors = [abs(solve(problem, Method(space="axis", nodes=n + 1))([100])[0] - 2.2977) for n in (60, 120, 240)]
    assert fitted_order([1, 2, 4], errors) > 1.5 and errors[-1] < 5e-3


def test_a_wave_neither_grows_nor_fades_over_a_hundred_periods():
    problem = Problem(LINE, [[0, 1], [D(2), 0]], boundary=Dirichlet(0), initial=[mode, 0], duration=200)
    solution = solve(problem, Method(nodes=30, steps=4000))
    assert np.hypot(solution.values[:, 0], solution.values[:, 1] / pi).max() == pytest.approx(1, abs=3e-3)
    for condition in (Dirichlet(0), Neumann(0)):
        drum = Problem(DISC, [[0, 1], [laplacian, 0]], boundary=condition, initial=0, duration=1)
        assert rbffd.study.eigenvalues(drum, Method(nodes=250))["real"][0] < 1e-5


def test_esdirk_with_data_that_change():
    def exact(x, t=2):
        return sin(5 * t) * x[:, 0] ** 2

    def source(x, t):
        return 5 * cos(5 * t) * x[:, 0] ** 2 - 2 * sin(5 * t)

    problem = Problem(LINE, D(2), source=source, boundary=Dirichlet(exact), initial=0, duration=2)
    solution = solve(problem, Method(stepper="esdirk"), tol=1e-5)
    assert np.abs(solution.values - exact(solution.points)).max() < 1e-5


def test_eigenvalues_with_their_order_and_modes(fitted_order):
    true = -(np.array([jn_zeros(n, 1)[0] for n in (0, 1, 1, 2, 2)]) ** 2)
    drum = Problem(DISC, laplacian, boundary=Dirichlet(0))
    errors = [np.abs(eigenmodes(drum, Method(nodes=n), count=5)[0] - true).max() for n in (300, 700, 1600)]
    assert fitted_order(np.sqrt([300, 700, 1600]), errors) > 3
    values, modes = eigenmodes(drum, count=5, tol=1e-3)
    assert values.dtype == float and np.abs(values - true).max() < 1e-3 and modes[0].converged
    assert modes[1].integrate(Nonlinear(np.square)) == pytest.approx(1, abs=1e-3)
    assert abs(modes[1].integrate(Nonlinear(lambda u, x: u * modes[2](x)))) < 1e-3
    assert modes[3]([[0.3, 0.1]], laplacian - values[3])[0] == pytest.approx(0, abs=0.01)


def test_the_eigenvalues_of_a_complex_operator():
    values, modes = eigenmodes(Problem(LINE, (1 + 1j) * D(2), boundary=Dirichlet(0)), count=2, tol=1e-3)
    assert values == pytest.approx(-(1 + 1j) * pi**2 * np.array([1, 4]), abs=1e-3)
    assert modes[0]([0.25], D(1)) == pytest.approx(pi, abs=1e-3)


def test_an_event_updates_a_system_and_rows_read_it():
    swap = rbffd.Event(0.05, update=lambda solution: solution.values[:, ::-1])
    start = {"initial": [mode, 0], "duration": 0.1, "events": [swap]}
    solution = solve(Problem(LINE, [[D(2), 0], [0, 2 * D(2)]], boundary=Dirichlet(0), **start))
    assert solution([0.5], [[1, 0], [1, D(2)]])[0] == pytest.approx([0, -(pi**2) * exp(-0.15 * pi**2)], abs=1e-5)


def test_complex_eigenvalues_and_an_operator_of_the_wrong_sign():
    values, _ = eigenmodes(Problem(LINE, 0.1 * D(2) - D(1), boundary=Periodic()), count=3, tol=1e-6)
    np.testing.assert_allclose(values, [0, -0.4 * pi**2 + 2j * pi, -0.4 * pi**2 - 2j * pi], atol=1e-6)
    with pytest.raises(InputError, match="change its sign"):
        eigenmodes(Problem(SQUARE, laplacian**2, boundary=CLAMPED))


@pytest.mark.parametrize("contrast", [10, 1.001])
def test_a_jump_in_divergence_form_is_warned_of(contrast):
    operator = D(1) * ((lambda x: np.where(x[:, 0] < 0.5, 1, contrast)) * D(1))
    with pytest.warns(AccuracyWarning, match="jumps near"):
        assert not solve(Problem(LINE, operator, boundary=Dirichlet(lambda x: x)), tol=1e-3).converged


@given(st.floats(-3, 3), st.floats(0.1, 20), st.floats(-3, 3))
def test_composition_follows_leibniz(shift, rate, scale):
    points = 10**scale * np.linspace(0, 1, 9)[:, None]
    rate = rate / 10**scale
    terms = (D(2) * (lambda x: sin(rate * x[:, 0] + shift))).terms(points)
    np.testing.assert_allclose(terms[1,] / rate, 2 * cos(rate * points[:, 0] + shift), atol=1e-8)
    np.testing.assert_allclose(terms[0,] / rate**2, -sin(rate * points[:, 0] + shift), atol=1e-5)


def test_operators_print_as_mathematics():
    assert repr(0.5 * D(2, 0) - D(1, 1) + 2j - laplacian**2) == "0.5 ∂²/∂x² - ∂²/∂x∂y + 2i - Δ²"
    assert repr(D(1) * (mode * D(1)) - 3 * (Mean() + Nonlinear(exp))) == "∂/∂x (mode(x) ∂/∂x) - 3 (Mean + exp(u))"


def test_a_nonlinear_boundary_condition():
    radiating = {"xmin": Dirichlet(2), "xmax": Condition(D(1) + Nonlinear(lambda u: u**4))}
    assert solve(Problem(LINE, D(2), boundary=radiating))([1])[0] == pytest.approx(1, abs=1e-9)


def test_newton_raises_beyond_the_fold_and_at_a_blow_up():
    with pytest.raises(SolveError, match="Newton"):
        solve(Problem(LINE, D(2) + 3.6 * Nonlinear(exp), boundary=Dirichlet(0)))
    with pytest.raises(SolveError, match="blow"):
        solve(Problem(LINE, D(2) + Nonlinear(np.square), boundary=Neumann(0), initial=1, duration=2), Method(nodes=20))


def test_a_slight_imbalance_is_refused_under_a_tolerance():
    with pytest.raises(InputError, match="do not balance"):
        solve(Problem(DISC, laplacian, source=-4, boundary=Neumann(2.001)), tol=1e-5)


@pytest.mark.parametrize(
    "words, make",
    [
        ("square nested list", lambda: Problem(LINE, [[D(2), 0]])),
        ("not composed", lambda: D(1) * Nonlinear(np.square)),
        ("operator.s. follow it", lambda: Nonlinear(lambda u, slope: u * slope)),
        ("must define matrix", lambda: solve(Problem(LINE, D(2) + rbffd.Operator(), boundary=Dirichlet(0)))),
        ("opposite side", lambda: solve(Problem(SQUARE, laplacian, boundary={"xmin": Periodic()}))),
        ("scattered", lambda: solve(Problem(SQUARE, laplacian**2, boundary=CLAMPED), Method(space="axis"))),
        ("linear operator", lambda: eigenmodes(Problem(LINE, D(2) + Nonlinear(exp), boundary=Dirichlet(0)))),
        ("at most two", lambda: solve(Problem(LINE, D(4), boundary=[Dirichlet(0), Dirichlet(1)]))),
        ("any constant", lambda: solve(Problem(LINE, D(2), boundary=Neumann(0), obstacle=0))),
        ("leave the space", lambda: solve(Problem(np.linspace(0, 1, 9)[:, None], D(2) - 1), Method(degree=3), tol=1)),
        ("column for each", lambda: solve(Problem(LINE, [[D(2), 0], [0, D(2)]], boundary=Dirichlet(0), source=mode))),
        ("complex", lambda: solve(Problem(LINE, D(2), source=lambda x, t: 1j if t else 0, initial=0, duration=1))),
    ],
)
@pytest.mark.filterwarnings("ignore:boundary part")
def test_refusals(words, make):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("term", "initial", "duration", "tol", "exact"),
    [
        (Nonlinear(lambda u: u * (1 - u)), 1e-7, 1 - np.log(1e-7), 1e-3, 1 / (1 + (1 - 1e-7) / np.e)),
        (lambda x, t: 1 + 0 * x[:, 0], 1e-5, 1 - np.log(1e-5), 1e-3, np.e),
        (Nonlinear(np.square), 1, 0.99, 0.1, 100),
    ],
)
def test_errors_of_steps_that_grow_with_the_solution_are_seen(term, initial, duration, tol, exact):
    solution = solve(Problem(LINE, D(2) + term, boundary=Neumann(0), initial=initial, duration=duration), tol=tol)
    assert solution.converged and np.abs(solution.values - exact).max() <= tol
    assert len(solution.values) < 300  # since the solution is constant in space


def test_the_rightmost_eigenvalues_are_found_far_from_the_others():
    fed = Problem(LINE, D(2), boundary={"xmin": Dirichlet(0), "xmax": rbffd.Robin(0, alpha=-30)})
    assert eigenmodes(fed, count=1, tol=1e-2)[0] == pytest.approx([900], abs=1e-2)
    slow = 0.01 * D(2)
    oscillator = Problem(LINE, [[slow + 1, -30, 0], [30, slow + 1, 0], [0, 0, slow]], boundary=Dirichlet(0))
    pairs = [1 - 0.01 * (k * pi) ** 2 + 30j * sign for k in (1, 2, 3) for sign in (1, -1)]
    assert eigenmodes(oscillator, count=7, tol=1e-3)[0] == pytest.approx([*pairs, -0.01 * pi**2], abs=1e-3)


def test_doubtful_problems_are_not_called_converged():
    class Fading(rbffd.Operator):
        def matrix(self, space, points, time):
            return -2 * time * space.matrix(1, at=points)

    with pytest.warns(AccuracyWarning, match="varies_in_time"):
        assert not solve(Problem(LINE, D(2) + Fading(), boundary=Neumann(0), initial=1, duration=1), tol=1e-4).converged
    with pytest.warns(AccuracyWarning, match="more conditions than"):
        assert not solve(Problem(LINE, D(2), source=1, boundary=CLAMPED), tol=1e-3).converged
    with pytest.raises(InputError, match="named twice"):
        solve(Problem(LINE, D(2), boundary={("xmin", "xmax"): Dirichlet(0), "xmax": Dirichlet(1)}))


def test_loaded_nodes_keep_the_bays_of_their_domain_empty(tmp_path):
    nodes = nodegen.smooth(SQUARE | nodegen.Ball([1, 0.5], 0.3), count=3000)
    nodes.save(tmp_path / "nodes.npz")
    assert len(simplices(nodegen.Nodes.load(tmp_path / "nodes.npz"))) == len(simplices(nodes))
