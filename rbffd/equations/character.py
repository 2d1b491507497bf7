"""The diffusion, drift and reaction of an operator at each point, which decide how it is discretized."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.blocks import BlockTerms, component_count
from rbffd.equations.operators import Terms, along


class Character(NamedTuple):
    """An operator written as diffusion : ∇∇ + drift · ∇ + reaction + terms of higher order.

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
    """Return the diffusion, drift and reaction in these terms.

    A steady equation means the same with any sign or complex phase, so it is given the one with which it diffuses.
    """
    dimension, count = len(next(iter(terms))), len(next(iter(terms.values())))
    if any(value.dtype.kind == "c" for value in terms.values()):
        terms = _real_part(terms, is_steady)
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


def _real_part(terms: Terms, is_steady: bool) -> Terms:
    trace = sum(value for orders, value in terms.items() if sum(orders) == max(orders) == 2)
    phase = np.exp(-1j * np.angle(trace)) if is_steady else 1
    return {orders: (phase * value).real for orders, value in terms.items()}


def fastest_rate(terms: Terms, spacing: Array) -> Array:
    """Return the rate (n,) at which the shortest waves on nodes of spacing h change.

    For A : ∇∇ + b · ∇ + c it is trace A / h² + |b| / h. Higher orders add terms of the same form.
    """
    rate = np.zeros(len(spacing))
    for order in {sum(orders) for orders in terms} - {0}:
        along_axes = [np.abs(value) for orders, value in terms.items() if sum(orders) == max(orders) == order]
        if along_axes:
            size = np.linalg.norm(along_axes, axis=0) if order % 2 else np.sum(along_axes, axis=0)
            rate += size / spacing**order
    return rate


def fastest_coupled_rate(blocks: BlockTerms, spacing: Array) -> Array:
    """Return a system's fastest rate (n,): the spectral radius of the matrix of its blocks' rates.

    For the wave equation that is its speed / h.
    """
    components = component_count(blocks)
    rates = np.zeros((len(spacing), components, components))
    for (row, column), terms in blocks.items():
        coupling = sum(np.abs(value) for orders, value in terms.items() if row != column and not any(orders))
        rates[:, row, column] = fastest_rate(terms, spacing) + coupling
    return rates[:, 0, 0] if components == 1 else np.abs(np.linalg.eigvals(rates)).max(axis=1)
