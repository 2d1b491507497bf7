"""RBF-FD weights against polynomials, plain solves and fitted orders."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import nodegen
from rbffd import D, InputError, laplacian, weight_matrix
from rbffd.space.basis import monomials
from rbffd.space.classical import classical_weights
from rbffd.space.kernels import as_kernel

SQUARE = nodegen.Box([0, 0], [1, 1])
KERNELS = ("cubic", "phs4", "phs5", "multiquadric", "inverse_multiquadric", "gaussian", "matern", "wendland")


@pytest.fixture(scope="module")
def points():
    return nodegen.smooth(SQUARE, radius=0.02).points


@given(st.integers(1, 3), st.integers(2, 4), st.integers(0, 10**6), st.sampled_from(KERNELS))
def test_polynomials_are_differentiated_exactly(dimension, degree, seed, kernel):
    random = np.random.default_rng(seed)
    nodes = nodegen.halton(nodegen.Box([0] * dimension, [1] * dimension), count=4 * 5**dimension).points
    at, exponents = random.random((9, dimension)), monomials(dimension, degree)
    orders, power = exponents[random.integers(len(monomials(dimension, 2)))], exponents[random.integers(len(exponents))]
    matrix = weight_matrix(nodes, D(*orders), at=at, degree=degree, kernel=kernel, stencil_size=3 * len(exponents))
    true = math.prod(map(math.perm, power, orders)) * (at ** np.maximum(np.subtract(power, orders), 0)).prod(axis=1)
    np.testing.assert_allclose(matrix @ (nodes**power).prod(axis=1), true, atol=1e-7)


@pytest.mark.parametrize("size", [15, 30, 75])
def test_the_vectorised_kernel_agrees_with_a_plain_solve(size):
    nodes, at = np.random.default_rng(1).random((500, 2)), np.random.default_rng(2).random((21, 2))
    matrix = weight_matrix(nodes, laplacian + 2 * D(1, 0), at=at, stencil_size=size).toarray()
    for row, centre in zip(matrix, at, strict=True):
        stencil = KDTree(nodes).query(centre, size)[1]
        x = nodes[stencil] - centre
        r, exponents = np.linalg.norm(x, axis=1), monomials(2, 4)
        p = np.array([(x**e).prod(axis=1) for e in exponents])
        saddle = np.block([[np.linalg.norm(x[:, None] - x, axis=2) ** 5, p.T], [p, np.zeros((15, 15))]])
        rhs = [*(25 * r**3 - 10 * r**3 * x[:, 0]), *(2.0 * (e in ((2, 0), (0, 2), (1, 0))) for e in exponents)]
        true = np.linalg.solve(saddle, rhs)[:size]
        np.testing.assert_allclose(row[stencil], true, atol=1e-7 * np.abs(true).max())


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_derivatives_match_differences(name):
    kernel, step = as_kernel(name), 1e-4
    at = np.array([[0.3, -0.2], [0.1, 0.5], [0.0, 0.0]])
    for orders in monomials(2, int(min(kernel.smoothness, 4)) - 1):
        ahead, behind = (kernel.partial(at + [shift, 0], orders, 0.9) for shift in (step, -step))
        true = kernel.partial(at, (orders[0] + 1, orders[1]), 0.9)
        np.testing.assert_allclose((ahead - behind) / (2 * step), true, atol=1e-3 * np.abs(true).max())


@pytest.mark.parametrize("operator, factor, least", [(laplacian, -13, 2.7), (laplacian**2, 169, 2.5)])
def test_convergence_order(operator, factor, least, fitted_order):
    errors = []
    for radius in (0.06, 0.04, 0.025):
        x = nodegen.smooth(SQUARE, radius=radius).points
        u = np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])
        errors.append(np.sqrt(np.mean((weight_matrix(x, operator) @ u - factor * u) ** 2)))
    assert fitted_order([1 / 0.06, 1 / 0.04, 1 / 0.025], errors) > least


def test_operator_algebra(points):
    x, y = points.T
    operator = 0.5 * D(2, 0) + (lambda p: p[:, 0]) * D(0, 1) - 0.03 + y * (D(1, 0) * D(0, 1)) / 2
    np.testing.assert_allclose(
        weight_matrix(points, operator) @ (x * x * y), y + x**3 - 0.03 * x * x * y + x * y, atol=1e-8
    )
    np.testing.assert_allclose(weight_matrix(points, 1j * D(1, 0)) @ x**2, 2j * x, atol=1e-8)
    # A coefficient that ends at the boundary needs one-sided differences there.
    inside_only = D(1, 0) * (lambda p: np.where(p[:, 0] >= 0, 1 + p[:, 0], np.nan))
    np.testing.assert_allclose(weight_matrix(points, inside_only) @ y, y, atol=1e-8)
    with pytest.raises(InputError, match="must be a function"):
        weight_matrix(points, D(1, 0) * x)
    with pytest.raises(InputError, match="dimension 2"):
        weight_matrix(points, D(2))


def test_several_operators_trees_and_thread_counts_give_the_same_weights():
    points = np.random.default_rng(0).random((3000, 2))
    first, second = weight_matrix(points, [laplacian, D(1, 0)])
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert (weight_matrix(points, [laplacian, D(1, 0)])[0] != first).nnz == 0
    finally:
        numba.set_num_threads(threads)
    for tree in ("scipy", "kd_tree", "ball_tree"):
        assert abs(weight_matrix(points, D(1, 0), tree=tree) - second).max() < 1e-6
    other = weight_matrix(points, D(1, 0), metric="chebyshev")
    assert set(other[0].indices) == set(KDTree(points).query(points[0], 30, p=np.inf)[1])


@given(st.integers(2, 9), st.integers(0, 1000))
def test_classical_weights_are_those_of_the_saddle_system(size, seed):
    random = np.random.default_rng(seed)
    line, at = np.cumsum(random.uniform(0.5, 1.5, size)), random.uniform(0, size, 3)
    weights = classical_weights(line, at, np.zeros(3, int), size, 2)
    for order in range(3):
        true = weight_matrix(line, D(order), at=at, stencil_size=size, degree=size - 1).toarray()
        np.testing.assert_allclose(weights[order], true, atol=1e-8 * max(np.abs(true).max(), 1))


def test_a_degree_too_low_for_cholesky_falls_back_on_pivoting(points):
    np.testing.assert_allclose(weight_matrix(points, D(1, 0), degree=1, stencil_size=12) @ points[:, 0], 1)


def test_bad_nodes_are_named_with_a_remedy(points):
    with pytest.raises(InputError, match=rf"nodes \[700, {len(points)}\] are duplicates.*remove"):
        weight_matrix(np.vstack([points, points[700]]), laplacian)
    with pytest.raises(InputError, match="nodes .* collinear.*stencil_size"):
        weight_matrix(np.linspace([0, 0], [1, 2], 50), laplacian)
    with pytest.raises(InputError, match=r"NaN.*rows \[3\].*remove"):
        weight_matrix(np.where(np.arange(len(points))[:, None] == 3, np.nan, points), laplacian)
    with pytest.raises(InputError, match="at least 15 nodes; raise stencil_size"):
        weight_matrix(points, laplacian, stencil_size=10, degree=4)
    with pytest.raises(InputError, match="smoother"):
        weight_matrix(points, laplacian**2, kernel="cubic")
    with pytest.raises(InputError, match="did you mean 'gaussian'"):
        weight_matrix(points, laplacian, kernel="gausian")
