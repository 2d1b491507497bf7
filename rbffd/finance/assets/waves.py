"""A Galerkin basis along one log spot, in which the derivative is diagonal: Fourier modes, and packets of them.

A level that is watched every day leaves a layer far thinner than anything else. Its short waves all have the form
exp(-iκ level) f(κ) with a smooth f, so a few packets hold them. Those are polynomials in log κ, over κ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.arrays import Array
from nodegen.compiled import compiled


class Packets(NamedTuple):
    """So many in each direction, at the log performance `level`, of the modes up to the number `highest`."""

    level: float
    number: int
    highest: int


class Waves:
    """Orthonormal functions, periodic from `lower` to `upper`: the modes up to the number `highest`, and any packets.

    wavenumbers: (n,); the derivative multiplies each coefficient by i times its own.
    """

    def __init__(self, lower: float, upper: float, highest: int, packets: Packets | None) -> None:
        self.lower, self.upper = lower, upper
        top = packets.highest if packets else highest
        self.modes = self.wavenumbers = np.arange(-top, top + 1) * (2 * math.pi / (upper - lower))
        self.basis = None  # (modes, n), where there are packets
        if packets:
            short = self.modes[top + highest + 1 :]
            wavenumbers, rising = _packets(short, packets)
            long = slice(top - highest, top + highest + 1)
            self.wavenumbers = np.concatenate([-wavenumbers, self.modes[long], wavenumbers])
            self.basis = np.zeros((len(self.modes), len(self.wavenumbers)), dtype=complex)
            self.basis[: len(short), : packets.number] = rising[::-1].conj()
            self.basis[long, packets.number : -packets.number] = np.eye(2 * highest + 1)
            self.basis[long.stop :, -packets.number :] = rising

    def at(self, x: float) -> Array:
        """(3, n): the functions and their first two derivatives."""
        values = np.exp(1j * x * self.modes) / math.sqrt(self.upper - self.lower)
        rows = values * (1j * self.modes) ** np.arange(3)[:, None]
        return rows if self.basis is None else rows @ self.basis

    def steps(self, levels: Array) -> Array:
        """(n, levels): the coefficients of the functions that are 1 from each level up."""
        columns = _integrals(self.modes, np.zeros(1), levels.clip(self.lower, self.upper), self.upper)[:, :, 0].T
        columns /= math.sqrt(self.upper - self.lower)
        return columns if self.basis is None else self.basis.conj().T @ columns

    def masks(self, levels: Array, source: "Waves") -> Array:
        """(levels, n, m): from coefficients in the `source` to those of the function times each of these steps."""
        matrices = _integrals(self.modes, source.modes, levels.clip(self.lower, self.upper), self.upper)
        matrices /= math.sqrt((self.upper - self.lower) * (source.upper - source.lower))
        matrices = matrices if self.basis is None else self.basis.conj().T @ matrices
        return matrices if source.basis is None else matrices @ source.basis


def _packets(modes: Array, packets: Packets) -> tuple[Array, Array]:
    """The wavenumbers (count,) of the packets of these modes, and their coefficients (modes, count)."""
    position = np.log(modes / modes[0]) / math.log(modes[-1] / modes[0]) * 2 - 1
    shapes = np.linalg.qr(chebyshev.chebvander(position, packets.number - 1) / modes[:, None]).Q
    wavenumbers, turn = np.linalg.eigh(shapes.T @ (modes[:, None] * shapes))
    return wavenumbers, np.exp(-1j * packets.level * modes)[:, None] * (shapes @ turn)


@compiled
def _integrals(tests: Array, trials: Array, starts: Array, end: float) -> Array:
    """(starts, tests, trials): ∫ exp(i (trial - test) x) dx from each start to the end."""
    found = np.empty((len(starts), len(tests), len(trials)), dtype=np.complex128)
    tests_at_end, trials_at_end = np.exp(-1j * end * tests), np.exp(1j * end * trials)
    for s, start in enumerate(starts):
        tests_at_start, trials_at_start = np.exp(-1j * start * tests), np.exp(1j * start * trials)
        for j in range(len(tests)):
            for k in range(len(trials)):
                gap = trials[k] - tests[j]
                first, last = tests_at_start[j] * trials_at_start[k], tests_at_end[j] * trials_at_end[k]
                if abs(gap) * (end - start) < 1e-5:  # where the trapezoid rule is more precise than the difference
                    found[s, j, k] = (first + last) * ((end - start) / 2)
                else:
                    found[s, j, k] = (last - first) * complex(0.0, -1 / gap)
    return found
