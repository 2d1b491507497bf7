import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from rbffd import SolveError
from rbffd.linear import choice, direct, frontal, krylov, skyline
from rbffd.linear.dissection import Ordering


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


@pytest.mark.parametrize("name", choice.SOLVERS)
def test_every_solver_solves(name):
    matrix, true = dominant(400, 20, 0), np.linspace(1, 2, 400)
    solve = choice.named(name, choice.SolverChoices(1e-12, matrix, np.arange(400.0)[:, None]), with_fallback=False)(
        matrix
    )
    np.testing.assert_allclose(solve(matrix @ true, np.zeros(400)), true, rtol=1e-9)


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


def test_a_zero_pivot_is_handed_to_pivoting():
    swap = sparse.csr_matrix([[0.0, 1], [1, 0]])
    assert direct.banded(swap)(np.array([1.0, 2]), np.zeros(2)).tolist() == [2, 1]


@pytest.mark.parametrize("name", ["banded", "lu", "frontal", "dense", "gmres"])
def test_failure_raises(name):
    singular = sparse.csr_matrix(np.ones((5, 5)))
    with pytest.raises(SolveError):
        choice.named(name, choice.SolverChoices(1e-10, singular, np.eye(5)), with_fallback=False)(singular)(
            np.arange(5.0), np.zeros(5)
        )
