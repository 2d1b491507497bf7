import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from rbffd import SolveError
from rbffd.linear import choice, direct, frontal, krylov, skyline, small
from rbffd.linear.frontal import Ordering
from rbffd.linear.low_order import low_order, with_negative_couplings


def dominant(size, band, seed):
    random = np.random.default_rng(seed)
    near = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= band
    dense = random.normal(size=(size, size)) * near * (random.random((size, size)) < 0.6)
    return sparse.csr_matrix(dense + np.diag(1 + np.abs(dense).sum(axis=1) * 2))


@given(st.integers(1, 70), st.integers(0, 30), st.integers(0, 1000))
def test_the_skyline_solves_without_its_fallback(size, band, seed):
    matrix, ones = dominant(size, band, seed), np.ones(size)
    factors = skyline.allocate(matrix)
    skyline.factorise(factors, matrix.indptr, matrix.indices, matrix.data, 0 * ones, ones, 0)
    np.testing.assert_allclose(skyline.substitute(factors, ones, matrix @ ones, np.zeros(len(factors[0])), 0), 1)


def solved(name, matrix, rhs, with_fallback=False):
    choices = choice.SolverChoices(1e-12, matrix, np.arange(len(rhs), dtype=float)[:, None])
    return choice.named(name, choices, with_fallback=with_fallback)(matrix)(rhs, np.zeros(len(rhs)))


@pytest.mark.parametrize("name", choice.SOLVERS)
def test_every_solver_solves(name):
    matrix, true = dominant(400, 20, 0), np.linspace(1, 2, 400)
    np.testing.assert_allclose(solved(name, matrix, matrix @ true), true, rtol=1e-9)


@given(st.integers(1, 70), st.integers(0, 30), st.integers(0, 1000))
def test_fronts_solve_in_any_order_without_their_fallback(size, band, seed):
    random, matrix = np.random.default_rng(seed), dominant(size, band, seed)
    starts = np.unique([0, size, *random.integers(size, size=6)])
    factors = frontal.factorise(matrix, Ordering(random.permutation(size), starts))
    true = random.normal(size=size)
    np.testing.assert_allclose(frontal.substitute(factors, matrix @ true), true, atol=1e-12)


def test_the_incomplete_factors_match_the_matrix_on_its_pattern():
    matrix = dominant(60, 12, 1)
    data, _ = krylov.incomplete_lu(matrix.indptr, matrix.indices, matrix.data)
    factors = sparse.csr_matrix((data, matrix.indices, matrix.indptr)).toarray()
    difference = (np.tril(factors, -1) + np.eye(60)) @ np.triu(factors) - matrix.toarray()
    assert np.abs(difference[matrix.toarray() != 0]).max() < 1e-12
    assert np.abs(difference).max() > 1e-3  # the fill was really dropped


def test_a_matrix_of_low_order_acts_alike_on_quadratics():
    points = np.random.default_rng(0).random((200, 3))
    is_near = cdist(points, points).argsort(axis=1).argsort(axis=1) < 50
    wide = sparse.csr_matrix(is_near - np.diag(is_near.sum(axis=1)), dtype=float)
    narrow, quadratic = low_order(wide, points), 1 + points[:, 0] * points[:, 1] - points[:, 2] ** 2
    assert narrow.nnz < wide.nnz / 2
    assert np.linalg.norm((narrow - wide) @ quadratic) < 0.01 * np.linalg.norm(wide @ quadratic)


def test_positive_couplings_move_to_the_diagonal_and_a_vanished_row_gets_one():
    narrow = sparse.csr_matrix([[-0.5, 2, -1], [-1, 3, -1], [0, -1e-16, 1e-16]])
    expected = [[1.5, 0, -1], [-1, 3, -1], [0, 0, 1]]
    np.testing.assert_allclose(with_negative_couplings(narrow).toarray(), expected, atol=1e-15)


def test_a_stalled_iteration_ends_after_one_cycle():
    cycles = []

    def cycle(residual, target):
        cycles.append(target)
        return 1e-6 * residual, 1

    with pytest.raises(SolveError, match="did not converge"):
        krylov._iterate(sparse.eye(3, format="csr"), np.ones(3), np.zeros(3), 1e-10, cycle, "nothing")
    assert len(cycles) == 1


@pytest.mark.parametrize("name", ["banded", "frontal", "gmres", "amg"])
def test_a_zero_pivot_is_handed_to_pivoting(name):
    swap = sparse.csr_matrix([[0.0, 1], [1, 0]])
    assert solved(name, swap, np.array([1.0, 2]), with_fallback=True).tolist() == [2, 1]


@pytest.mark.parametrize("name", ["banded", "lu", "frontal", "dense", "gmres"])
def test_a_singular_matrix_raises(name):
    with pytest.raises(SolveError, match="singular|did not converge"):
        solved(name, sparse.csr_matrix(np.ones((5, 5))), np.arange(5.0))


@pytest.mark.parametrize("size", [1, 7, 8, 21])
def test_the_small_exponential(size):
    random = np.random.default_rng(size)
    matrix = random.standard_normal((size, size)) - np.diag(np.geomspace(1, 1e4, size))
    np.testing.assert_allclose(small.first_column_of_exponential(matrix), scipy.linalg.expm(matrix)[:, 0], atol=1e-12)
    rhs = random.standard_normal((size, size))
    np.testing.assert_allclose(small.divided(matrix[::-1].copy(), rhs.copy()), np.linalg.solve(matrix[::-1], rhs))


def test_a_small_pivot_costs_the_multifrontal_solver_no_second_factorisation(monkeypatch):
    """A front with an odd number of these rows is nearly singular."""
    monkeypatch.setattr(direct, "sparse_lu", None)
    size = 400
    diagonal = np.full(size, 1e-9)
    matrix = sparse.diags([np.ones(size - 1), diagonal, np.full(size - 1, -1.0)], [-1, 0, 1], format="csr")
    known = np.random.default_rng(0).random(size)
    solve = direct.Multifrontal(np.arange(size, dtype=float)[:, None], matrix)(matrix)
    np.testing.assert_allclose(solve(matrix @ known, 0 * known), known, atol=1e-9)
