"""A quick slice that touches every core dependency and needs no other. CI runs it at their lower bounds too."""

import numpy as np
import pytest

import nodegen
import rbffd
from rbffd._support.parallel import local_workers

PUT = {"model": "bs", "rate": 0.05, "volatility": 0.2, "payoff": "put", "strike": 100, "maturity": 1, "spot": 100}


def test_a_book_through_workers_and_a_workbook(tmp_path):
    rows = [{**PUT, "exercise": "american"}, {**PUT, "knock": "out", "lower": 80}]
    rows += [{**PUT, "knock": "out", "lower": 20, "barrier_times": np.arange(1, 201) / 200}]
    rbffd.price_book(rows, tmp_path / "out.xlsx")
    with local_workers(1) as workers:
        table = rbffd.price_book(tmp_path / "out.xlsx", executor=workers)
    assert table["value"] == pytest.approx([6.090371, 1.621016, 5.573526], abs=1e-3)


def test_a_pde_by_multigrid_with_its_picture(tmp_path):
    def exact(x):
        return np.exp(x[:, 0]) * np.sin(x[:, 1])

    problem = rbffd.Problem(nodegen.Ball([0, 0], 1), rbffd.laplacian, boundary=rbffd.Dirichlet(exact))
    solution = rbffd.solve(problem, rbffd.Method(nodes=800, linear_solver="amg"))
    assert solution.values == pytest.approx(exact(solution.points), abs=1e-4)
    solution.plot().figure.savefig(tmp_path / "u.png")
    slopes = rbffd.weight_matrix(solution.points, rbffd.D(1, 0), tree="ball_tree") @ solution.values
    assert slopes == pytest.approx(solution.values, abs=1e-2)
