"""Newton's method, damped by Deuflhard's affine-invariant test, and keeping a Jacobian while it converges well."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd._support.work import OutOfWork
from rbffd.errors import SolveError
from rbffd.linear.base import Solve

_MOST_JACOBIANS = 60
_LEAST_DAMPING = 1e-4
_GOOD_CONTRACTION = 0.2  # speed, empirical: an old Jacobian is kept while each correction is this much of the last
# Relative to the solution. Corrections this small that no longer fall are the rounding of an ill-conditioned matrix.
_ROUNDING = 1e-7


class NewtonFailure(SolveError):
    """Newton's method did not converge. A shorter time step may succeed."""


def newton(
    residual: Callable[[Array], Array],
    factorised: Callable[[Array], Solve],
    guess: Array,
    accuracy: float,
    solve: Solve | None,
) -> tuple[Array, Solve]:
    """Return a zero of `residual`, and the last solver for its Jacobian.

    factorised: returns a solver for the Jacobian at given values.
    solve: a solver for a nearby Jacobian, which is tried first; or None.
    """
    values, defect = guess, residual(guess)
    if not np.isfinite(defect).all():
        raise NewtonFailure("a nonlinear term is not finite at the first guess")
    for _ in range(_MOST_JACOBIANS):
        is_fresh = solve is None
        solve = solve or _factorise_jacobian(factorised, values)
        correction = solve(defect, 0 * values)
        damping = 1.0
        while True:
            size = np.abs(correction).max()
            if size <= accuracy * np.abs(values).max():
                return values - correction, solve
            trial = values - damping * correction
            trial_defect = residual(trial)
            next_correction = (
                solve(trial_defect, 0 * values) if np.isfinite(trial_defect).all() else np.full(len(values), np.inf)
            )
            contraction = np.linalg.norm(next_correction) / np.linalg.norm(correction)
            if contraction <= 1 - damping / 4:
                values, defect, correction, is_fresh = trial, trial_defect, next_correction, False
                if contraction > _GOOD_CONTRACTION or damping < 1:
                    break
            elif not is_fresh:
                break
            elif size <= _ROUNDING * np.abs(values).max():
                return values, solve
            elif (damping := damping / 2) < _LEAST_DAMPING:
                raise NewtonFailure("no step along Newton's direction comes nearer to a solution")
        solve = None
    raise NewtonFailure(f"{_MOST_JACOBIANS} of Newton's steps did not settle")


def _factorise_jacobian(factorised: Callable[[Array], Solve], values: Array) -> Solve:
    try:
        return factorised(values)
    except OutOfWork:
        raise
    except SolveError:
        raise NewtonFailure("the Jacobian is singular") from None
