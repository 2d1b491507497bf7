"""The exponential integrator: exp(tL) u from one factorisation, by shift-and-invert Arnoldi."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.nodes import Array
from rbffd.errors import SolveError
from rbffd.linear.krylov import orthonormalise
from rbffd.stepping.system import Steps, System

_SHIFT = 0.07  # of the interval
_MAX_VECTORS, _MAX_HALVINGS = 48, 9
_SAMPLES = (1 + chebyshev.chebpts1(7)) / 2  # none at an end, where an event may make the data jump
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _SAMPLES - 1, len(_SAMPLES) - 1))
_TO_POWERS = np.linalg.inv(np.vander(_SAMPLES, increasing=True))


def exponential(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Exact in time to the system's accuracy, for a constant operator without an obstacle.

    It chooses its own steps: one, halved as often as convection or fast-changing data demand.
    """
    pieces, done = 1, 0
    while done < pieces:
        length = (end - start) / pieces
        advanced = _advance(system, values, start + done * length, length)
        if advanced is not None:
            done += 1
            time = end if done == pieces else start + done * length
            values = system.complete(advanced, time)
            yield time, values
        elif pieces < 2**_MAX_HALVINGS:
            pieces, done = 2 * pieces, 2 * done
        else:
            raise SolveError(
                "the exponential integrator did not converge: the operator is unstable on these nodes, or the data "
                "are not smooth in time; try other nodes, or stepper='bdf2'"
            )


def _first_column_of_exponential(matrix: Array) -> Array:
    """Padé's approximant of degree 4, squared. Scipy's expm wakes the BLAS threads, which slows a price by a third."""
    halvings = max(math.frexp(np.abs(matrix).sum(axis=0).max())[1] + 3, 0)
    identity, small = np.eye(len(matrix)), matrix / 2.0 ** min(halvings, 1000)
    square = small @ small
    odd = small @ (identity / 2 + square / 84)
    excess = np.linalg.solve(identity + square @ (3 / 28 * identity + square / 1680) - odd, 2 * odd)
    for _ in range(halvings):
        excess = 2 * excess + excess @ excess  # exp - 1 keeps the digits of the slow modes
    return identity[0] + excess[:, 0]


def _advance(system: System, values: Array, start: float, length: float) -> Array | None:
    """The values one interval later, or None if it is too long.

    Data that are a polynomial in time join the state as its powers, which makes the system homogeneous.
    """
    size, shift = len(values), _SHIFT * length
    target = system.accuracy * max(float(np.abs(values).max()), 1e-300)
    samples = np.array([system.data(start + length * s) for s in _SAMPLES[: None if system.data_varies else 1]])
    samples = samples * np.where(system.evolving, shift, 1.0)
    target = max(target, system.accuracy * float(np.abs(samples).max()))
    powers = samples
    if system.data_varies:
        if np.abs(_TO_CHEBYSHEV[-1] @ samples).max() > 10 * target:
            return None
        powers = _TO_POWERS @ samples
    sizes = np.maximum.accumulate(np.abs(powers).max(axis=1)[::-1])[::-1] + 1e-3 * target
    powers = powers / sizes[:, None]
    growth = np.diag(np.arange(1, len(sizes)) * sizes[1:] / sizes[:-1], -1)
    resolvent = np.linalg.inv(np.eye(len(sizes)) - _SHIFT * growth)

    solve = system.factorised(shift, start)
    # A mass matrix couples the boundary values to the others, so then they are part of the state.
    evolving = system.evolving.astype(float) if system.mass is None else np.ones(size)
    basis, hessenberg = np.empty((_MAX_VECTORS + 1, size + len(sizes))), np.zeros((_MAX_VECTORS, _MAX_VECTORS + 1))
    basis[0] = 0
    basis[0, :size], basis[0, size] = evolving * values, sizes[0]
    norm = np.linalg.norm(basis[0])
    if norm == 0:
        return values
    basis[0] /= norm
    previous, first_look = None, int(-2 * np.log10(system.accuracy))  # each vector gains about half a digit
    for count in range(1, _MAX_VECTORS + 1):
        old, new = basis[count - 1], basis[count]
        new[size:] = resolvent @ old[size:]
        new[:size] = evolving * solve(system.weighted(old[:size]) + new[size:] @ powers, old[:size])
        exhausted = orthonormalise(basis, count, hessenberg[count - 1], 2) < 1e-13
        if not np.isfinite(hessenberg[count - 1, count]):
            return None
        if exhausted or (count >= first_look and (count - first_look) % 3 == 0):
            with np.errstate(all="ignore"):  # an early Ritz value may lie far to the right
                try:
                    generator = (np.eye(count) - np.linalg.inv(hessenberg[:count, :count].T)) / _SHIFT
                    current = norm * _first_column_of_exponential(generator) @ basis[:count, :size]
                except np.linalg.LinAlgError:
                    return None
                if exhausted or (previous is not None and np.abs(current - previous).max() < target):
                    return current
            previous = current
    return None
