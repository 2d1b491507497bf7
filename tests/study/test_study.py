"""Studies of convergence, conditioning and eigenvalues."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import nodegen
from experiments.truth.cases import CASES
from rbffd import D, Dirichlet, Method, Problem, laplacian, study
from rbffd._support import parallel
from rbffd._support.parallel import local_workers


def wave(x):
    return np.sin(2 * x[:, 0]) * np.cos(x[:, 1])


POISSON = Problem(nodegen.Box([0, 0], [1, 1]), laplacian, source=lambda x: 5 * wave(x), boundary=Dirichlet(wave))
HEAT = Problem(nodegen.Interval(0, np.pi), D(2), initial=np.sin, duration=1, boundary=Dirichlet(0))


def test_orders_against_an_exact_solution_and_a_finer_solve():
    methods = [Method(degree=4), Method(degree=2)]
    exact, finer = (study.convergence(POISSON, sizes=[200, 500, 1200], methods=methods, exact=e) for e in (wave, None))
    high, low = (exact.where(method=f"degree={degree}")["order"][0] for degree in (4, 2))
    assert high > 3.3 and 1 < low < 3
    np.testing.assert_allclose(finer["error"], exact["error"], rtol=0.2)
    assert (exact["seconds"] >= exact["seconds_weights"] + exact["seconds_solve"]).all()


def test_order_in_time():
    table = study.convergence(
        HEAT,
        over="steps",
        sizes=[40, 80, 160],
        methods=Method(stepper="bdf2"),
        exact=lambda x, t: np.exp(-t) * np.sin(x),
    )
    assert table["order"][0] == pytest.approx(2, abs=0.15)


def test_a_failed_point_is_recorded_and_the_table_saves_and_plots(tmp_path):
    table = study.convergence(POISSON, sizes=[6, 200, 400], exact=wave, executor=ThreadPoolExecutor(2))
    assert "InputError" in table["status"][0] and table["status"][1:].tolist() == ["ok", "ok"]
    table.to_csv(tmp_path / "table.csv")
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 4
    assert max(map(len, str(table).splitlines())) <= 100 and "note 1: InputError" in str(table)
    ax = Figure().subplots()
    assert table.plot(ax) is ax and ax.get_xlabel() == "node spacing"
    assert [line.get_marker() for line in ax.lines] == ["o", "x", "None"]  # the curve, the failure and the guide
    assert study.plot_work_precision(table).get_xlabel() == "time (s)"


def test_a_job_on_worker_processes():
    with local_workers(1) as workers:
        table = study.convergence(CASES["benchop-1a"].job, sizes=[30, 45, 60], executor=workers)
        lambdas = study.convergence(POISSON, sizes=[200, 400], exact=lambda x: wave(x), executor=workers)
    assert table["order"][0] > 5 and lambdas["error"][1] < lambdas["error"][0] < 1e-3


def test_work_that_cannot_be_pickled_stays_in_this_process(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    lock = threading.Lock()
    assert sorted(parallel.run_tasks(lambda k: lock and 2 * k, range(5), None)) == [(k, 2 * k) for k in range(5)]


def test_condition_estimates_match_exact_values_and_grow_as_they_should():
    table = study.conditioning(POISSON, sizes=[300, 1000])
    assert (table["estimate"] <= 1.0001 * table["condition"]).all() and (
        table["estimate"] > table["condition"] / 3
    ).all()
    second_differences = Method(space="axis", degree=2)
    steady = replace(HEAT, initial=None, duration=None)
    growth = study.conditioning(steady, sizes=[500, 2000], methods=second_differences)["condition"]
    assert growth[1] / growth[0] == pytest.approx(4**2, rel=0.05)  # as h⁻², since all rows are of one size


@pytest.mark.parametrize("nodes", [100, 2000])
def test_eigenvalues_of_the_heat_equation(nodes):
    table = study.eigenvalues(HEAT, Method(nodes=nodes))
    np.testing.assert_allclose(table["real"][:3], [-1, -4, -9], rtol=1e-4)
    assert table.plot().get_xlabel() == "real part"


def test_stencils_are_worst_conditioned_at_the_boundary():
    table = study.stencil_conditions(POISSON, Method(nodes=400))
    inner = (np.abs(table["x0"] - 0.5) < 0.3) & (np.abs(table["x1"] - 0.5) < 0.3)
    assert 1 < table["condition"][inner].max() < table["condition"].max() < 1e9
    assert len(table.plot().collections) == 1


def test_errors_are_measured_between_the_nodes_in_both_norms():
    bump = Problem(nodegen.Interval(0, 1), D(2), source=2, boundary=Dirichlet(0))
    linear = Method(space="axis", stencil_size=3, degree=2)
    with ThreadPoolExecutor(1) as serial:
        table = study.convergence(
            bump, sizes=[11], methods=linear, exact=lambda x: x * (1 - x) + np.sin(10 * np.pi * x), executor=serial
        )
    assert table["error"][0] > 0.5 and table["error_l2"][0] == pytest.approx(0.5**0.5, rel=0.2)


def test_the_stand_in_is_finer_in_time_too():
    heat = Problem(nodegen.Interval(0, np.pi), D(2), boundary=Dirichlet(0), initial=np.sin, duration=1)
    euler = Method(stepper="theta", theta=1, steps=2)
    table = study.convergence(heat, sizes=[20, 40], methods=euler, executor=ThreadPoolExecutor(1))
    np.testing.assert_allclose(table["error"], 1 / 1.5**2 - np.exp(-1), rtol=0.01)


def test_any_field_is_swept_with_its_condition_number():
    methods = [Method(nodes=300), Method(nodes=300, stencil_size=70)]
    table = study.convergence(
        POISSON, over="degree", sizes=[2, 4, 6], methods=methods, exact=wave, executor=ThreadPoolExecutor(1)
    )
    own = table.where(method="default")
    assert (np.diff(own["error"]) < 0).all() and (np.diff(own["condition"]) > 0).all()
    figure = Figure(layout="constrained")
    ax = table.plot(figure.subplots())
    figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["default", "stencil_size=70"]
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_a_reference_of_high_degree_stands_in_for_a_sweep_of_degrees():
    line = Problem(nodegen.Interval(0, np.pi), D(2), source=np.sin, boundary=Dirichlet(0))
    exact, finer = (
        study.convergence(line, over="degree", sizes=[2, 4], methods=Method(nodes=30), exact=each)
        for each in (np.sin, None)
    )
    np.testing.assert_allclose(finer["error"], exact["error"], rtol=0.01)


def test_no_order_is_quoted_for_a_zigzag():
    def layout(domain, count):
        return (
            nodegen.smooth(domain, count=count)
            if count != 400
            else nodegen.adapted(domain, count=400, centre=[0, 0], width=0.02)
        )

    methods = Method(layout=layout, space="scattered")
    table = study.convergence(
        POISSON, sizes=[300, 400, 800], methods=methods, exact=wave, executor=ThreadPoolExecutor(1)
    )
    assert table["error"][1] > table["error"][0] and np.isnan(table["order"]).all()
