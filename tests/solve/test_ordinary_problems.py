"""Closed vessels, axes, rough data, solutions as data, and any units."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, j0, jn_zeros

import nodegen
import rbffd
from experiments.honesty import events
from rbffd import D, Dirichlet, Event, InputError, Method, Neumann, Nonlinear, Problem, Robin, laplacian, solve

LINE, SQUARE, DISC = nodegen.Interval(0, 1), nodegen.Box([0, 0], [1, 1]), nodegen.Ball([0, 0], 1)


def ripple(x):
    return np.cos(np.pi * x[:, 0])


def conduction(k):
    return D(1, 0) * (k * D(1, 0)) + D(0, 1) * (k * D(0, 1))


def assert_within(problem, exact, tol, probes=None):
    solution = solve(problem, tol=tol)
    at = solution.points if probes is None else np.vstack([solution.points, probes])
    assert solution.converged and np.abs(solution(at) - exact(at)).max() <= tol


@pytest.mark.parametrize(
    ("domain", "operator", "more", "exact"),
    [
        (SQUARE, laplacian, {"initial": lambda x: 1 + ripple(x)}, lambda x: 1),
        (
            SQUARE,
            laplacian,
            {"initial": lambda x: x[:, 1] ** 2, "source": ripple},
            lambda x: 1 / 3 + ripple(x) / np.pi**2,
        ),
        (LINE, [[laplacian - 1, 2], [1, laplacian - 2]], {"initial": [lambda x: 3 + ripple(x), 0]}, lambda x: [2, 1]),
        (
            LINE,
            Nonlinear(lambda u, s, c: u * c + s * s, 1, D(1), D(2)),
            {"initial": lambda x: 2 + ripple(x)},
            lambda x: 2,
        ),
        (
            nodegen.Interval(-1, 1),
            D(2) + D(1) * (lambda x: 2 * x[:, 0]),
            {"initial": 1, "boundary": Robin(0, alpha=2)},
            lambda x: 2 / (np.sqrt(np.pi) * erf(1)) * np.exp(-(x[:, 0] ** 2)),
        ),
    ],
)
def test_a_closed_vessel_keeps_its_mass_for_ever(domain, operator, more, exact):
    assert_within(Problem(domain, operator, **{"boundary": Neumann(0), "duration": 1e12, **more}), exact, 1e-4)


def test_a_slow_leak_is_not_taken_for_rest():
    leaking = Problem(LINE, laplacian - 1e-6, boundary=Neumann(0), initial=lambda x: 1 + ripple(x), duration=1e6)
    assert_within(leaking, lambda x: np.exp(-1), 1e-3)


@pytest.mark.parametrize(
    ("boundary", "exact"),
    [
        ({"xmin": Neumann(-1), "xmax": Neumann(1)}, lambda x: x[:, 0] - 0.5),
        ({"xmin": Neumann(0), "xmax": Robin(3)}, lambda x: 3),
    ],
    ids=["heat passes through", "heat is exchanged"],
)
def test_an_open_vessel_settles_where_its_boundary_takes_it(boundary, exact):
    assert_within(Problem(LINE, laplacian, boundary=boundary, initial=ripple, duration=1e6), exact, 1e-4)


def test_a_vessel_that_is_filled_gains_its_source():
    filled = Problem(LINE, laplacian, source=lambda x: 2 * x[:, 0], boundary=Neumann(0), initial=0, duration=1e9)
    assert solve(filled).integrate() == pytest.approx(1e9, rel=1e-12)


@pytest.mark.parametrize("guard", [0, 1e-16, 1e-8])
@pytest.mark.parametrize("centre", [{}, {"xmin": Neumann(0)}])
def test_heat_along_the_radius_of_a_ball(guard, centre):
    operator = D(2) + (lambda x: 2 / (x[:, 0] + guard)) * D(1)
    boundary = {"xmax": Dirichlet(0), **centre}
    problem = Problem(LINE, operator, boundary=boundary, initial=lambda x: np.sinc(x[:, 0]), duration=0.1)
    assert_within(problem, lambda x: np.exp(-0.1 * np.pi**2) * np.sinc(x[:, 0]), 1e-6)


def test_a_cylinder_by_radius_and_height():
    root = jn_zeros(0, 1)[0]

    def exact(x):
        return j0(root * x[:, 0]) * np.sin(np.pi * x[:, 1])

    operator = laplacian + (lambda x: 1 / np.maximum(x[:, 0], 1e-14)) * D(1, 0)
    boundary = {("xmax", "ymin", "ymax"): Dirichlet(0), "xmin": Neumann(0)}
    assert_within(
        Problem(SQUARE, operator, source=lambda x: (root**2 + np.pi**2) * exact(x), boundary=boundary), exact, 1e-5
    )


def test_the_levels_of_hydrogen():
    atom = Problem(nodegen.Interval(0, 60), D(2) / 2 + (lambda x: 1 / x[:, 0]), boundary=Dirichlet(0))
    assert rbffd.eigenmodes(atom, count=2, tol=1e-5)[0] == pytest.approx([1 / 2, 1 / 8], abs=1e-5)
    radial = D(2) + (lambda x: 2 / x[:, 0]) * (D(1) + 1)
    values, modes = rbffd.eigenmodes(
        Problem(nodegen.Interval(0, 75), radial, boundary={"xmax": Dirichlet(0)}), count=3, tol=1e-4
    )
    assert modes[0].converged and values == pytest.approx([1, 1 / 4, 1 / 9], abs=1e-4)


@pytest.mark.parametrize(("power", "tol"), [(0.6, 2e-2), (1.3, 5e-4)])
def test_a_power_of_the_distance_to_an_edge(power, tol):
    def exact(x):
        return np.abs(x[:, 0]) ** power

    problem = Problem(
        SQUARE, laplacian, source=lambda x: power * (1 - power) * x[:, 0] ** (power - 2), boundary=Dirichlet(exact)
    )
    assert_within(problem, exact, tol, [[10.0**-k, 0.4] for k in range(1, 8)])


def test_a_source_that_is_infinite_inside_is_refused():
    with pytest.raises(InputError, match="source is inf"):
        solve(
            Problem(LINE, laplacian, source=lambda x: 1 / x[:, 0], boundary={"xmin": Neumann(0), "xmax": Dirichlet(0)})
        )


@pytest.mark.parametrize("seed", range(5))
def test_square_wells_and_sources_that_jump(seed):
    random = np.random.default_rng(seed)
    depth, half, tol = random.uniform(30, 200), random.uniform(0.4, 0.9), 10 ** random.uniform(-4, -2)
    k = brentq(lambda k: k * np.tan(k * half) - np.sqrt(depth - k * k), 1e-9, np.pi / 2 / half - 1e-9)
    well = Problem(
        nodegen.Interval(-4, 4.3), laplacian - (lambda x: depth * (np.abs(x[:, 0]) > half)), boundary=Dirichlet(0)
    )
    assert rbffd.eigenmodes(well, count=1, tol=tol)[0][0] == pytest.approx(-k * k, abs=tol)

    def exact(x):
        return 5 * np.maximum(x[:, 0] - half, 0) ** 2

    assert_within(
        Problem(LINE, laplacian, source=lambda x: -10.0 * (x[:, 0] > half), boundary=Dirichlet(exact)), exact, tol / 100
    )


def test_a_steep_step_of_the_conductivity():
    def k(x):
        return 1 / (1 - 0.495 * (1 + np.tanh((x[:, 0] - 0.5) / 0.005)))

    def exact(x):
        return 0.505 * x[:, 0] - 0.495 * 0.005 * np.logaddexp((x[:, 0] - 0.5) / 0.005, (0.5 - x[:, 0]) / 0.005)

    assert_within(Problem(SQUARE, conduction(k), boundary=Dirichlet(exact)), exact, 1e-3)


@pytest.mark.parametrize(("domain", "centre", "deflection"), [(SQUARE, 0.5, 0.00126532), (DISC, 0, 1 / 64)])
def test_both_conditions_on_the_stream_function(domain, centre, deflection):
    clamped = [Dirichlet(0, component=0), Neumann(0, component=0)]
    solution = solve(Problem(domain, [[laplacian, 1], [0, laplacian]], source=[0, 1], boundary=clamped))
    assert solution([[centre, centre]])[0, 0] == pytest.approx(deflection, rel=1e-3)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_solution_as_a_coefficient_and_as_a_guess(is_wrapped):
    def harmonic(x):
        return 4 + np.exp(x[:, 0]) * np.sin(x[:, 1])

    ring, few = DISC - nodegen.Ball([0, 0], 0.4), Method(nodes=600)
    k = solve(Problem(ring, laplacian, boundary=Dirichlet(harmonic)), few)
    given = (lambda x: 2 * k(x)) if is_wrapped else k
    solution = solve(Problem(ring, conduction(given), boundary=Dirichlet(lambda x: np.log(harmonic(x)))), few)
    assert solution.values == pytest.approx(np.log(harmonic(solution.points)), abs=1e-4)
    cubic = laplacian + Nonlinear(lambda u, x: harmonic(x) ** 3 - u**3)
    assert_within(Problem(ring, cubic, boundary=Dirichlet(harmonic), guess=given), harmonic, 1e-4)


@pytest.mark.parametrize(("length", "time", "size"), [(1e-9, 1e-15, 1e20), (1e30, 1e30, 1e-30), (1e-30, 1e-30, 1e30)])
def test_units_do_not_matter(length, time, size):
    line, rate = nodegen.Interval(0, length), length**2 / time
    box = Problem(nodegen.Box([0, 0], [length, length]), rate * laplacian, boundary=Dirichlet(0))
    values, modes = rbffd.eigenmodes(box, count=3, tol=1e-3 / time)
    assert modes[0].converged and values * time == pytest.approx(-(np.pi**2) * np.array([2, 5, 5]), abs=1e-3)

    plucked = [lambda x: size * np.sin(np.pi * x[:, 0] / length), 0]
    string = Problem(
        line, [[0, 1], [rate / time * laplacian, 0]], initial=plucked, duration=time / 3, boundary=Dirichlet(0)
    )
    assert solve(string)([[length / 2]])[0, 0] / size == pytest.approx(0.5, abs=1e-3)

    beam = Problem(line, [[laplacian, 1], [0, laplacian]], source=[0, size / length**4], boundary=Dirichlet(0))
    assert solve(beam)([[length / 2]])[0, 0] / size == pytest.approx(5 / 384, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e-15, 1e25])
def test_an_american_put_in_any_currency(unit):
    put = rbffd.Option("put", strike=100 * unit, maturity=1, exercise="american")
    value = rbffd.price(rbffd.BlackScholes(rate=0.05, volatility=0.2), put, spot=100 * unit).value
    assert value / unit == pytest.approx(6.090371, abs=1e-3)


@pytest.mark.parametrize("duration", [np.float32(0.125), np.array(0.125), np.float16(0.125)])
def test_numpy_scalars_as_times(duration):
    halved = Event(duration / 2, update=lambda solution: solution.values / 2)
    solution = solve(Problem(LINE, laplacian, boundary=Neumann(0), initial=ripple, duration=duration, events=[halved]))
    assert solution([[0]]) == pytest.approx(np.exp(-(np.pi**2) / 8) / 2, abs=1e-6) and type(solution.time) is float


@pytest.mark.parametrize("span", [np.timedelta64(90, "D"), np.timedelta64(90, "ns"), np.timedelta64(9, "D").item()])
def test_a_span_of_time_has_no_units_here(span):
    with pytest.raises(InputError, match="span of time"):
        Problem(LINE, laplacian, initial=0, duration=span)
    with pytest.raises(InputError, match="span of time"):
        rbffd.Option("put", strike=100, maturity=span)


@pytest.mark.parametrize("number", [370, 398, 439, 1027])
def test_a_digital_across_an_event(number):
    row = events.trial(1, number)
    assert row["converged"] and row["error_over_tol"] <= 1


STOCK = rbffd.BlackScholes(rate=0.03, volatility=0.2)


@pytest.mark.parametrize(
    ("today", "maturity", "days"),
    [
        ("2027-01-15 09:30", "2027-01-15T16:00", 6.5 / 24),
        ("2027-01-15T09:30-05:00", "2027-01-16T09:30+00:00", 19 / 24),
    ],
)
def test_times_of_day(today, maturity, days):
    dated = rbffd.price(STOCK, rbffd.Option("call", strike=100, maturity=maturity), spot=100, today=today)
    assert dated.value == pytest.approx(
        rbffd.price(STOCK, rbffd.Option("call", strike=100, maturity=days / 365), spot=100).value
    )


def test_an_expiry_today_and_a_dividend_above_the_spot_are_told_of():
    with pytest.warns(rbffd.AccuracyWarning, match="expires today"):
        rbffd.price(STOCK, rbffd.Option("call", strike=100, maturity="2027-01-15"), spot=100, today="2027-01-15")
    with pytest.raises(InputError, match="before today"):
        rbffd.price(
            STOCK, rbffd.Option("call", strike=100, maturity="2027-01-15 10:00"), spot=100, today="2027-01-15 11:00"
        )
    drained = rbffd.BlackScholes(rate=0.03, volatility=0.2, dividends=[{"time": 0.5, "cash": 500}])
    with pytest.warns(rbffd.AccuracyWarning, match="all of the spot"):
        result = rbffd.price(drained, rbffd.Option("put", strike=100, maturity=1), spot=100)
    assert result.value == pytest.approx(100 * np.exp(-0.03), abs=1e-3)
