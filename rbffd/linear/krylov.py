"""Restarted GMRES, preconditioned by a no-fill ILU or by algebraic multigrid."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, gmres

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support import work
from rbffd.errors import SolveError
from rbffd.linear.base import Solve, row_product, shifted
from rbffd.linear.low_order import low_order, with_negative_couplings

_RESTART, _MAX_ITERATIONS = 40, 3000  # iterations: between restarts, and before a solve is given up
_COST_OF_A_V_CYCLE = 3  # in iterations with ILU
_STALLED = 1e-3  # the relative change of the residual in a cycle, below which every restart repeats the last


def gmres_ilu(matrix: csr_matrix, accuracy: float = 1e-10) -> Solve:
    """Solve by GMRES with ILU(0), whose factors have exactly the pattern of the matrix."""
    scaled, scale = _unit_diagonal(matrix)
    parts = scaled.indptr, scaled.indices, scaled.data
    work.spend(work.PER_ENTRY * matrix.nnz**2 / matrix.shape[0] / 2)
    factors, pivots = incomplete_lu(*parts)

    def solve(rhs: Array, guess: Array) -> Array:
        def cycle(residual: Array, target: float) -> tuple[Array, int]:
            return _gmres_cycle(*parts, factors, pivots, residual, target)

        return _iterate(scaled, scale * rhs, guess, accuracy, cycle, "ILU")

    return solve


def gmres_amg(matrix: csr_matrix, accuracy: float = 1e-10, points: Array | None = None) -> Solve:
    """Solve by GMRES with one V-cycle of pyamg's Ruge-Stüben multigrid.

    points: (n, dimension), those of the rows. If they are given, the multigrid works on a matrix of low order.
    """
    import pyamg  # slow to import

    scaled, scale = _unit_diagonal(matrix)
    # Only negative couplings count as strong: wide stencils have positive ones that would mislead the coarsening.
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    v_cycle = pyamg.ruge_stuben_solver(
        scaled if points is None else with_negative_couplings(low_order(scaled, points)),
        strength=strength,
        CF=("RS", {"second_pass": points is None}),  # keeps the iterations from growing with the size of a plane
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=300,
    ).aspreconditioner()
    preconditioned = LinearOperator(matrix.shape, lambda x: scaled @ (v_cycle @ x), dtype=float)

    def cycle(residual: Array, target: float) -> tuple[Array, int]:
        norms: list[float] = []
        options = {"restart": _RESTART, "maxiter": 1, "callback": norms.append, "callback_type": "pr_norm"}
        found = gmres(preconditioned, residual, rtol=0, atol=target, **options)[0]
        return v_cycle @ found, _COST_OF_A_V_CYCLE * max(len(norms), 1)

    return lambda rhs, guess: _iterate(scaled, scale * rhs, guess, accuracy, cycle, "multigrid")


def _unit_diagonal(matrix: csr_matrix) -> tuple[csr_matrix, Array]:
    """Scale rows to a unit diagonal, so that all count alike in the residual. Return the matrix and the factors."""
    diagonal = matrix.diagonal()
    if not diagonal.all():
        raise SolveError(f"row {np.argmin(diagonal != 0)} has a zero on the diagonal; use linear_solver='lu'")
    scaled = shifted(matrix, np.zeros(len(diagonal)), 1 / diagonal)
    scaled.sort_indices()
    return scaled, 1 / diagonal


def _iterate(
    matrix: csr_matrix,
    rhs: Array,
    guess: Array,
    accuracy: float,
    cycle: Callable[[Array, float], tuple[Array, int]],
    preconditioner: str,
) -> Array:
    """Repeat `cycle`, which gives a correction and its cost, until the true residual is small."""
    size = float(np.linalg.norm(rhs))
    solution, spent, left = (guess.copy() if size else np.zeros_like(rhs)), 0, np.inf
    while True:
        residual = rhs - matrix @ solution
        before, left = left, float(np.linalg.norm(residual))
        rounding = 2e-15 * float(np.linalg.norm(solution))
        target = min(max(accuracy * size, rounding), 1e-4 * size)  # the cap rejects a solution that has blown up
        if left <= target:
            return solution
        if spent >= _MAX_ITERATIONS or not np.isfinite(left) or abs(before - left) < _STALLED * left:
            raise SolveError(
                f"GMRES with {preconditioner} did not converge: the relative residual is {left / size:.1e}; "
                "use the direct linear_solver='frontal', or more steps if the problem depends on time"
            )
        correction, cost = cycle(residual, target / 2)
        work.spend(work.PER_CALL + work.PER_ENTRY * cost * (2 * matrix.nnz + _RESTART * len(rhs)))
        solution, spent = solution + correction, spent + cost


@compiled
def incomplete_lu(ends: Array, columns: Array, data: Array) -> tuple[Array, Array]:
    """Return the ILU(0) factors of a CSR matrix with sorted rows, in its pattern, and the position of each pivot."""
    size = len(ends) - 1
    factors, pivots, slots = data.copy(), np.empty(size, np.int64), np.full(size, -1, np.int64)
    for row in range(size):
        for k in range(ends[row], ends[row + 1]):
            slots[columns[k]] = k
        pivots[row] = slots[row]
        for k in range(ends[row], pivots[row]):
            above = columns[k]
            factors[k] /= factors[pivots[above]]
            for j in range(pivots[above] + 1, ends[above + 1]):
                if slots[columns[j]] >= ends[row]:
                    factors[slots[columns[j]]] -= factors[k] * factors[j]
    return factors, pivots


@compiled
def _precondition(ends: Array, columns: Array, factors: Array, pivots: Array, vector: Array) -> Array:
    result = np.empty_like(vector)
    for row in range(len(vector)):
        result[row] = vector[row] - row_product(columns, factors, ends[row], pivots[row], result)
    for row in range(len(vector) - 1, -1, -1):
        known = row_product(columns, factors, pivots[row] + 1, ends[row + 1], result)
        result[row] = (result[row] - known) / factors[pivots[row]]
    return result


@compiled
def _gmres_cycle(
    ends: Array, columns: Array, data: Array, factors: Array, pivots: Array, residual: Array, target: float
) -> tuple[Array, int]:
    """Run one cycle of right-preconditioned GMRES. Return the correction, and the iterations that it took."""
    size = len(residual)
    basis, upper = np.empty((_RESTART + 1, size)), np.zeros((_RESTART, _RESTART + 1))
    cosines, sines, projected = np.zeros(_RESTART), np.zeros(_RESTART), np.zeros(_RESTART + 1)
    for row in range(size):
        basis[0, row] = residual[row]
    orthonormalise(basis, np.int64(0), projected, 1)
    taken = 0
    while taken < _RESTART and abs(projected[taken]) > target:
        k, new = taken, basis[taken + 1]
        direction = _precondition(ends, columns, factors, pivots, basis[k])
        for row in range(size):
            new[row] = row_product(columns, data, ends[row], ends[row + 1], direction)
        below = orthonormalise(basis, k + 1, upper[k], 1)
        for j in range(k):
            top, bottom = upper[k, j], upper[k, j + 1]
            upper[k, j], upper[k, j + 1] = cosines[j] * top + sines[j] * bottom, cosines[j] * bottom - sines[j] * top
        length = np.hypot(upper[k, k], below)
        cosines[k], sines[k], upper[k, k] = upper[k, k] / length, below / length, length
        projected[k], projected[k + 1] = cosines[k] * projected[k], -sines[k] * projected[k]
        taken += 1
    combined = np.zeros(size)
    for k in range(taken - 1, -1, -1):
        share = projected[k] / upper[k, k]
        for j in range(k):
            projected[j] -= share * upper[k, j]
        for row in range(size):
            combined[row] += share * basis[k, row]
    return _precondition(ends, columns, factors, pivots, combined), max(taken, 1)


@compiled
def orthonormalise(basis: Array, row: int, overlaps: Array, passes: int) -> float:
    """Orthonormalise `basis[row]` against the earlier rows by Gram-Schmidt, and return its length before scaling.

    Its components along those rows are added to `overlaps[:row]`, and the length is stored in `overlaps[row]`.
    """
    new = basis[row]
    for earlier in range(passes * row):
        old, overlap = basis[earlier % row], 0.0
        for k in range(len(new)):
            overlap += new[k] * old[k]
        for k in range(len(new)):
            new[k] -= overlap * old[k]
        overlaps[earlier % row] += overlap
    square = 0.0
    for k in range(len(new)):
        square += new[k] * new[k]
    overlaps[row] = length = np.sqrt(square)
    for k in range(len(new)):
        new[k] *= 1 / length
    return length
