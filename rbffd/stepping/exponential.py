"""The exponential integrator, which computes exp(tL) u from one factorisation by shift-and-invert Arnoldi."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support import work
from rbffd.errors import SolveError
from rbffd.linear import skyline
from rbffd.linear.direct import Banded
from rbffd.linear.krylov import orthonormalise
from rbffd.linear.small import divided, first_column_of_exponential
from rbffd.stepping.propagator import SAMPLES, TO_CHEBYSHEV, TO_POWERS, propagator_for
from rbffd.stepping.system import Steps, System

_SHIFT = 0.07  # speed, empirical: the shift of the resolvent, as a share of the interval
_MAX_VECTORS = 48  # of the Krylov basis, beyond which the interval is halved
_MAX_HALVINGS = 12
_VECTORS_BETWEEN_CHECKS = 3  # of convergence
_BREAKDOWN = 1e-13  # the length of a new vector under which the basis holds the whole solution


def exponential(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Advance a system with a constant matrix and no obstacle, exactly in time to the system's accuracy.

    It tries one step, and halves that as often as convection or fast-changing data demand.
    """
    propagator = propagator_for(system, end - start)
    if propagator and (advanced := propagator.advance(system, values, start)) is not None:
        yield end, advanced
        return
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


def _advance(system: System, values: Array, start: float, length: float) -> Array | None:
    """Return the values one interval later, or None if the interval is too long.

    Data that are a polynomial in time join the state as its powers, which makes the system homogeneous. With the
    Arnoldi basis V and matrix H of the resolvent (I - shift L)⁻¹, the answer is V exp((I - H⁻¹) length / shift) e₁.
    """
    size, shift = len(values), _SHIFT * length
    samples = system.data_over(start + length * SAMPLES[: None if system.data_varies else 1])
    samples = samples * np.where(system.evolving, shift, 1.0)
    target = system.accuracy * max(np.abs(values).max(), np.abs(samples).max(), 1e-300)
    if system.data_varies and np.abs(TO_CHEBYSHEV[-1] @ samples).max() > 10 * target:  # no polynomial fits
        return None
    powers, resolvent, constant = _polynomial_in_time(samples, target)
    # A mass matrix couples the boundary values to the others, so then they are part of the state.
    is_state = system.evolving if system.mass is None else np.ones(size, dtype=bool)
    basis = np.empty((_MAX_VECTORS + 1, size + len(powers)))
    basis[0, :size], basis[0, size], basis[0, size + 1 :] = is_state * values, constant, 0.0
    norm = orthonormalise(basis, 0, np.zeros(1), 1)
    if norm == 0:
        return values
    hessenberg = np.zeros((_MAX_VECTORS, _MAX_VECTORS + 1))
    solve = system.factorised(shift, start)

    def extend(count: int, wanted: int) -> int:
        """Extend the Arnoldi basis from `count` to `wanted` vectors, or until breakdown. Return the new count."""
        if isinstance(solve, Banded) and system.mass is None:
            work.spend(work.PER_CALL + (wanted - count) * solve.cost)
            return _extend_banded(
                solve.factors, solve.ones, is_state, powers, resolvent, basis, hessenberg, count, wanted
            )
        for k in range(count, wanted):
            old, new = basis[k], basis[k + 1]
            new[size:] = resolvent @ old[size:]
            new[:size] = is_state * solve(system.weighted(old[:size]) + new[size:] @ powers, old[:size])
            if not orthonormalise(basis, k + 1, hessenberg[k], 2) >= _BREAKDOWN:
                return k + 1
        return wanted

    count = extend(0, int(-2 * math.log10(system.accuracy)))  # each vector gains about half a digit
    previous = None
    while True:
        current = norm * _krylov_solution(hessenberg, basis, count, size)
        remainder = hessenberg[count - 1, count]
        if not math.isfinite(remainder):
            return None
        if remainder < _BREAKDOWN or (previous is not None and np.abs(current - previous).max() < target):
            return current
        if count + _VECTORS_BETWEEN_CHECKS > _MAX_VECTORS:
            return None
        previous = current
        count = extend(count, count + _VECTORS_BETWEEN_CHECKS)


def _polynomial_in_time(samples: Array, target: float) -> tuple[Array, Array, float]:
    """Fit a polynomial in time to data (p, n) at `SAMPLES`, or at one time if they are constant.

    Return its coefficients (p, n), each row scaled to about 1; the resolvent (p, p) of the equation that the powers of
    time obey in those scales; and the scale of the constant term. target: the error that is allowed.
    """
    powers = TO_POWERS @ samples if len(samples) > 1 else samples
    sizes = np.maximum.accumulate(np.abs(powers).max(axis=1)[::-1])[::-1] + 1e-3 * target
    resolvent = np.eye(len(powers))
    for power in range(1, len(powers)):
        resolvent[power] += _SHIFT * power * sizes[power] / sizes[power - 1] * resolvent[power - 1]
    return powers / sizes[:, None], resolvent, sizes[0]


@compiled
def _extend_banded(
    factors: skyline.Skyline,
    ones: Array,
    is_state: Array,
    powers: Array,
    resolvent: Array,
    basis: Array,
    hessenberg: Array,
    count: int,
    wanted: int,
) -> int:
    """Extend the Arnoldi basis with a banded factorisation, in one compiled loop. Return the new count."""
    size = len(ones)
    rhs = np.empty(size)
    for k in range(count, wanted):
        for row in range(size):
            rhs[row] = basis[k, row]
        for power in range(len(powers)):
            grown = 0.0
            for lower in range(power + 1):
                grown += resolvent[power, lower] * basis[k, size + lower]
            basis[k + 1, size + power] = grown
            for row in range(size):
                rhs[row] += grown * powers[power, row]
        solved = skyline.substitute(factors, ones, rhs, np.zeros(len(factors[0])), np.int64(0))
        for row in range(size):
            basis[k + 1, row] = solved[row] if is_state[row] else 0.0
        if not orthonormalise(basis, k + 1, hessenberg[k], 2) >= _BREAKDOWN:
            return k + 1
    return wanted


def _krylov_solution(hessenberg: Array, basis: Array, count: int, size: int) -> Array:
    """Return V exp((I - H⁻¹) / `_SHIFT`) e₁ on the first `count` vectors. It may overflow on too few."""
    small = hessenberg[:count, :count].T.copy()
    return first_column_of_exponential(divided(small, (small - np.eye(count)) / _SHIFT)) @ basis[:count, :size]
