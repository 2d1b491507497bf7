import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import nodegen
from experiments.cases import CASES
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
    assert len((tmp_path / "table.csv").read_text().splitlines()) == len(str(table).splitlines()) == 4
    ax = Figure().subplots()
    assert table.plot(ax) is ax and ax.get_xlabel() == "nodes" and len(ax.lines) == 2
    assert study.plot_work_precision(table).get_xlabel() == "time (s)"


def test_a_job_on_worker_processes():
    with local_workers(2) as workers:
        table = study.convergence(CASES["benchop-1a"].job, sizes=[30, 45, 60], executor=workers)
        lambdas = study.convergence(POISSON, sizes=[200, 400], exact=lambda x: wave(x), executor=workers)
    assert table["order"][0] > 5 and (lambdas["status"] == "ok").all()


def test_work_that_cannot_be_pickled_stays_in_this_process(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    lock = threading.Lock()
    assert sorted(parallel.completed(lambda k: lock and 2 * k, range(5), None)) == [(k, 2 * k) for k in range(5)]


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
