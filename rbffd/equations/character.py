"""What kind of equation an operator makes: how it diffuses, drifts and reacts at each point."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.blocks import BlockTerms
from rbffd.equations.operators import Terms, along


class Character(NamedTuple):
    """The operator as diffusion : ∇∇ + drift · ∇ + reaction + terms of higher order.

    diffusion: (n, dimension, dimension). principal: (n, dimension), its eigenvalues, least first.
    drift: (n, dimension). reaction: (n,).
    order: of the highest derivative whose coefficient is not 0 everywhere.
    """

    diffusion: Array
    principal: Array
    drift: Array
    reaction: Array
    order: int

    @property
    def speed(self) -> Array:
        return np.linalg.norm(self.drift, axis=1)


def character_of(terms: Terms, *, is_steady: bool) -> Character:
    """A steady equation means the same with any sign or phase, so it is given the one with which it diffuses."""
    dimension, count = len(next(iter(terms))), len(next(iter(terms.values())))
    if any(value.dtype.kind == "c" for value in terms.values()):
        terms = _real(terms, is_steady)
    zero = np.zeros(count)
    diffusion = np.empty((count, dimension, dimension))
    for i in range(dimension):
        for j in range(dimension):
            diffusion[:, i, j] = terms.get(along(dimension, i, j), zero) / (1 if i == j else 2)
    sign = -1.0 if is_steady and np.einsum("nii->", diffusion) < 0 else 1.0
    diffusion *= sign
    is_constant = (diffusion == diffusion[:1]).all()
    principal = np.broadcast_to(np.linalg.eigvalsh(diffusion[:1] if is_constant else diffusion), (count, dimension))
    drift = sign * np.column_stack([terms.get(along(dimension, axis), zero) for axis in range(dimension)])
    order = max((sum(orders) for orders, coefficient in terms.items() if coefficient.any()), default=0)
    return Character(diffusion, principal, drift, sign * terms.get(along(dimension), zero), order)


def _real(terms: Terms, is_steady: bool) -> Terms:
    trace = sum(value for orders, value in terms.items() if sum(orders) == max(orders) == 2)
    phase = np.exp(-1j * np.angle(trace)) if is_steady else 1
    return {orders: (phase * value).real for orders, value in terms.items()}


def fastest_rate(terms: Terms, spacing: Array) -> Array:
    """At which the shortest waves change (n,): trace A / h² + |b| / h for A : ∇∇ + b · ∇ + c, and alike beyond."""
    rate = np.zeros(len(spacing))
    for order in {sum(orders) for orders in terms} - {0}:
        along_axes = [np.abs(value) for orders, value in terms.items() if sum(orders) == max(orders) == order]
        if along_axes:
            size = np.linalg.norm(along_axes, axis=0) if order % 2 else np.sum(along_axes, axis=0)
            rate += size / spacing**order
    return rate


def fastest_coupled_rate(blocks: BlockTerms, spacing: Array) -> Array:
    """The same for a system: the spectral radius of the matrix of its entries' rates. So a wave's is its speed / h."""
    components = 1 + max(row for row, _ in blocks)
    rates = np.zeros((len(spacing), components, components))
    for (row, column), terms in blocks.items():
        coupling = sum(np.abs(value) for orders, value in terms.items() if row != column and not any(orders))
        rates[:, row, column] = fastest_rate(terms, spacing) + coupling
    return rates[:, 0, 0] if components == 1 else np.abs(np.linalg.eigvals(rates)).max(axis=1)
