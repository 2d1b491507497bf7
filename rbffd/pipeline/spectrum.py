"""The rightmost eigenvalues of an assembled operator with its boundary conditions, and their modes.

They solve K u = λ M u. Those nearest to a shift σ are the largest of σ (σ M - K)⁻¹ M, which Arnoldi's method finds.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags, eye
from scipy.sparse.linalg import ArpackError, LinearOperator, SuperLU, eigs, splu

from nodegen.arrays import Array, nearest
from rbffd._support import work
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.errors import SolveError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.start import terms_at_start

_SHIFTS = 4  # the most that are tried, to get right of all eigenvalues
_LEAST_ROWS_EACH = 3  # for each eigenvalue that is asked for, so that Arnoldi's basis fits
# Acceptance, empirical: a distant eigenvalue counts as further right only by this share of its distance. Those of waves
# all lie on one upright line, up to their errors, and then the slowest are wanted.
_CLEARLY_RIGHT = 2e-3
_BEYOND_HINT = 3  # times its distance to the right, since coarse nodes understate a mode that clings to the boundary
_ROUNDING = 1e-9


class _Search(NamedTuple):
    """All eigenvalues (k,) out to some distance from the `shift`, and their vectors (size, k)."""

    shift: complex
    values: Array
    vectors: Array

    def reaches(self, values: Array) -> Array:
        return np.abs(values - self.shift) <= (1 + _ROUNDING) * np.abs(self.values - self.shift).max()


class _Pencil:
    """The matrices K and M, which are complex if the problem is."""

    def __init__(self, assembly: Assembly) -> None:
        system, self.is_complex = assembly.system, assembly.form.is_complex
        stride = 1 + self.is_complex
        self.evolving, self.fixed = system.evolving[::stride], system.fixed[::stride]
        self.size = len(self.evolving)
        self.least_shift = 1e-12 / system.steady_unit()
        self.matrix = self._unpacked(system.matrix(0.0))
        mass = eye(self.size) if assembly.mass is None else self._unpacked(assembly.mass)
        self.mass = csr_matrix(diags(1.0 * self.evolving) @ mass)

    def factors(self, shift: complex) -> SuperLU:
        """Return the LU factors of M - K / σ, with the boundary conditions."""
        scale = np.where(self.evolving, -1 / shift, 1.0 - self.fixed)
        factors = splu((self.mass + diags(1.0 * self.fixed) + diags(scale) @ self.matrix).tocsc())
        work.spend(work.PER_MULTIPLICATION * factors.nnz**2 / self.size)
        return factors

    def near(self, shift: complex, count: int, accuracy: float) -> _Search:
        """Return about `count` eigenvalues nearest to the shift, by Arnoldi's method."""
        shift = shift or self.least_shift
        factors = self.factors(shift)
        dtype = complex if self.is_complex or isinstance(shift, complex) else float

        def step(values: Array) -> Array:
            work.spend(work.PER_CALL + work.PER_ENTRY * factors.nnz)
            return factors.solve(self.mass @ values)

        wanted = min(count, self.evolving.sum() // _LEAST_ROWS_EACH)
        start = np.random.default_rng(0).random(self.size)
        try:
            inverses, vectors = eigs(LinearOperator(self.mass.shape, step, dtype=dtype), wanted, v0=start, tol=accuracy)
        except ArpackError as failure:
            raise SolveError(f"Arnoldi's method did not find the eigenvalues: {failure}") from None
        if dtype is float and np.sign(inverses.imag).sum():  # the furthest is one of a pair
            lone = np.abs(inverses).argmin()
            inverses = np.append(inverses, inverses[lone].conj())
            vectors = np.column_stack([vectors, vectors[:, lone].conj()])
        return _Search(shift, shift * (1 - 1 / inverses), vectors)

    def _unpacked(self, matrix: csr_matrix) -> csr_matrix:
        return matrix[::2, ::2] + 1j * matrix[1::2, ::2] if self.is_complex else matrix


def whole_spectrum(assembly: Assembly) -> Array:
    """Return all eigenvalues, the rightmost first. The method is dense, so it suits few nodes only."""
    pencil = _Pencil(assembly)
    shift = _first_shift(assembly) or pencil.least_shift
    inverses = np.linalg.eigvals(pencil.factors(shift).solve(pencil.mass.toarray()))
    values = shift * (1 - 1 / inverses[np.abs(inverses) > _ROUNDING * np.abs(inverses).max()])
    return values[np.argsort(-values.real)]


def rightmost(assembly: Assembly, count: int, accuracy: float, hints: Iterable[complex] = ()) -> tuple[Array, Array]:
    """Return at least `count` eigenvalues (k,) if there are so many, the rightmost first, and their vectors (size, k).

    No eigenvalue of diffusion and drift lies right of the largest reaction, so the first shift is a little beyond that.
    If some are found further right all the same, as with an unstable method, the shift moves on past them.

    hints: rough eigenvalues that may lie far from there, such as those of oscillators, or of a boundary that feeds.
    """
    pencil, shift = _Pencil(assembly), _first_shift(assembly)
    for _ in range(_SHIFTS):
        first = pencil.near(shift, count, accuracy)
        if first.values.real.max() < shift:
            break
        shift += 2 * (first.values.real.max() - shift) + np.abs(first.values - shift).max()
    searches, values, vectors = [first], first.values, first.vectors
    closest = first.values.real.max()

    def is_missed(candidates: Array) -> Array:
        last_wanted = np.sort(values.real)[-count:][0]
        margin = _CLEARLY_RIGHT * np.abs(candidates - shift)
        is_right = (candidates.real > last_wanted + margin) & (np.abs(candidates.real - closest) > margin)
        is_upper = pencil.is_complex | (candidates.imag > -margin)
        return is_right & is_upper & ~np.any([each.reaches(candidates) for each in searches], axis=0)

    for hint in itertools.islice(hints, count):
        if not is_missed(np.array([hint]))[0]:
            continue
        found = pencil.near(complex(hint + _BEYOND_HINT * max(hint.real - shift, 0)), count, accuracy)
        is_new = is_missed(found.values)
        is_upper = found.values.imag > _CLEARLY_RIGHT * np.abs(found.values - shift)
        is_paired = is_new & is_upper & (not pencil.is_complex)
        values = np.concatenate([values, found.values[is_new], found.values[is_paired].conj()])
        vectors = np.hstack([vectors, found.vectors[:, is_new], found.vectors[:, is_paired].conj()])
        searches.append(found)
    order = np.lexsort((-values.imag, -values.real))
    return values[order], vectors[:, order]


def _first_shift(assembly: Assembly) -> float:
    """Return the largest reaction, plus the rate of a wave as long as the domain."""
    nodes = assembly.nodes
    blocks = terms_at_start(assembly.problem, nodes)
    characters = [character_of(blocks[i, j], is_steady=False) for i, j in blocks if i == j]
    confinement = np.zeros(len(nodes))
    if len(poles := assembly.rows.poles.indices):  # Hardy's inequality: to stay within r of one costs k / 4r²
        confinement = 1 / (2 * nearest(nodes.points[poles], assembly.rows.poles.samples, 1)[0][:, 0]) ** 2
    reaction = max((each.reaction - each.principal[:, 0] * confinement).max() for each in characters)
    length = np.full(len(nodes), np.ptp(nodes.points, axis=0).max() / np.pi)
    return reaction + np.median(fastest_coupled_rate(blocks, length))
