"""What kind of equation an operator makes: how it diffuses, drifts and reacts at each point."""

from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array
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
    """A steady equation means the same with either sign, so it is given the one with which it diffuses."""
    dimension, count = len(next(iter(terms))), len(next(iter(terms.values())))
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
