"""The dense matrix exp(tL), for a small system that is advanced by the same interval many times."""

import threading
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.stepping.system import System

# The shares of an interval at which data are sampled. None is at an end, where an event may make them jump.
SAMPLES = (1 + chebyshev.chebpts1(7)) / 2
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * SAMPLES - 1, len(SAMPLES) - 1))
TO_POWERS = np.linalg.inv(np.vander(SAMPLES, increasing=True))

_SIZE_OF_ONE_USE = 55  # speed, measured: on so many rows the matrix costs as much as one use of it saves
_LEAST_USES = 4  # of an interval, before its matrix is formed
_PRODUCTS = 12  # of matrices, in an exponential
_MOST_KEPT = 8  # matrices, which bounds the memory
_THREAD_LIMIT_LOCK = threading.Lock()


class Propagator:
    """The matrices that advance the solution by one interval, if its boundary values are a polynomial in time."""

    def __init__(self, system: System, length: float) -> None:
        from scipy.linalg import expm

        self.length = length
        self.evolving, self.fixed = np.flatnonzero(system.evolving), np.flatnonzero(system.fixed)
        inner, count, powers = len(self.evolving), len(self.fixed), len(SAMPLES)
        rows = length * system.matrix(0.0).toarray()[self.evolving]
        generator = np.zeros((inner + powers * count,) * 2)
        generator[:inner, :inner] = rows[:, self.evolving]
        generator[:inner, inner : inner + count] = rows[:, self.fixed]
        # The Taylor coefficients about the present time: each grows by k + 1 times the next.
        generator[inner:, inner:] = np.kron(np.diag(np.arange(1.0, powers), 1), np.eye(count))
        work.spend(_PRODUCTS * work.PER_MULTIPLICATION * len(generator) ** 3)
        # Waking threads takes longer than such products do. The lock keeps two limits from restoring each other.
        with _THREAD_LIMIT_LOCK, _thread_pools().limit(limits=1, user_api="blas"):
            exponential = expm(generator)
        advanced = exponential[: inner + count][np.argsort(np.concatenate([self.evolving, self.fixed]))]
        self.of_values = np.zeros((inner + count, inner + count))
        self.of_values[:, self.evolving] = advanced[:, :inner]
        self.of_samples = advanced[:, inner:] @ np.kron(TO_POWERS, np.eye(count))

    def advance(self, system: System, values: Array, start: float) -> Array | None:
        """Return the values one interval later; None if there is a source, or no polynomial fits the boundary."""
        samples = system.data_over(start + self.length * SAMPLES)
        on_boundary = samples[:, self.fixed]
        remainder = TO_CHEBYSHEV[-1] @ on_boundary
        if np.count_nonzero(samples) > np.count_nonzero(on_boundary):
            return None
        if remainder @ remainder > system.accuracy**2 * (values @ values) / len(values):
            return None
        work.spend(work.PER_CALL + work.PER_ENTRY * self.of_values.size)
        return self.of_values @ values + self.of_samples @ on_boundary.ravel()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def propagator_for(system: System, length: float) -> Propagator | None:
    """Return the propagator for this interval once it has recurred often enough to pay, and otherwise None."""
    size = len(system.evolving)
    if system.has_fluxes or system.mass is not None or system.coupling or size > 10 * _SIZE_OF_ONE_USE:
        return None
    key = float(f"{length:.11e}")
    kept = system.propagators.get(key, 0)
    if isinstance(kept, Propagator):
        return kept
    system.propagators[key] = kept + 1
    if kept < max((size / _SIZE_OF_ONE_USE) ** 3, _LEAST_USES) or not (system.evolving | system.fixed).all():
        return None
    if sum(isinstance(each, Propagator) for each in system.propagators.values()) >= _MOST_KEPT:
        return None
    system.propagators[key] = Propagator(system, length)
    return system.propagators[key]
