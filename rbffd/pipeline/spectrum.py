"""The rightmost eigenvalues of an assembled operator with its boundary conditions, and their modes."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from nodegen.nodes import Array
from rbffd._support import work
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.errors import SolveError
from rbffd.linear.base import shifted
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.start import terms_at_start

_SHIFTS = 4
_LEAST_ROWS_EACH = 3  # for each eigenvalue that is asked for, so that Arnoldi's basis fits


def rightmost(assembly: Assembly, count: int, accuracy: float) -> tuple[Array, Array]:
    """The eigenvalues (k,) nearest to a shift σ and their vectors (size, k), by Arnoldi's method on (σ M - K)⁻¹ M.

    No eigenvalue of diffusion and drift lies right of the largest reaction, so σ is a little beyond that. If some are
    found further right all the same, as with an unstable method, σ moves on past them.
    """
    system, form = assembly.system, assembly.form
    dtype = complex if form.is_complex else float
    size = len(system.evolving) // (1 + form.is_complex)
    shift = _first_shift(assembly)
    start = np.random.default_rng(0).random(size)
    for _ in range(_SHIFTS):
        shift = shift or 1e-12 / system.steady_unit()
        factors = splu(shifted(*system.rows(1 / shift, 0.0)).tocsc())
        work.spend(work.PER_MULTIPLICATION * factors.nnz**2 / size)

        def step(values: Array, factors: Any = factors) -> Array:
            work.spend(work.PER_CALL + work.PER_ENTRY * factors.nnz)
            return form.unpacked(factors.solve(system.evolving * system.weighted(form.packed(values)))).ravel()

        try:
            wanted = min(count, system.evolving.sum() // (1 + form.is_complex) // _LEAST_ROWS_EACH)
            inverses, vectors = eigs(LinearOperator((size, size), step, dtype=dtype), wanted, v0=start, tol=accuracy)
        except ArpackError as failure:
            raise SolveError(f"Arnoldi's method did not find the eigenvalues: {failure}") from None
        found = shift * (1 - 1 / inverses)
        if found.real.max() < shift:
            break
        shift += 2 * (found.real.max() - shift) + np.abs(found - shift).max()
    order = np.lexsort((-found.imag, -found.real))
    return found[order], vectors[:, order]


def _first_shift(assembly: Assembly) -> float:
    """The largest reaction, plus the rate of a wave as long as the domain."""
    nodes = assembly.nodes
    blocks = terms_at_start(assembly.problem, nodes)
    reaction = max(character_of(blocks[i, j], is_steady=False).reaction.max() for i, j in blocks if i == j)
    length = np.full(len(nodes), np.ptp(nodes.points, axis=0).max() / np.pi)
    return reaction + np.median(fastest_coupled_rate(blocks, length))
