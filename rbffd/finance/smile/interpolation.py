"""Interpolation along a line, as a sparse matrix."""

import numpy as np
from scipy.sparse import csr_array

from nodegen.arrays import Array

_POINTS = 6
_IS_OWN = np.eye(_POINTS, dtype=bool)


def interpolation_matrix(nodes: Array, positions: Array) -> csr_array:
    """(positions, nodes): the weights of the quintic through the six nearest nodes. It is flat beyond the ends."""
    positions = positions.clip(nodes[0], nodes[-1])
    first = (np.searchsorted(nodes, positions) - _POINTS // 2).clip(0, len(nodes) - _POINTS)
    columns = first[:, None] + np.arange(_POINTS)
    stencils = nodes[columns]
    above = np.where(_IS_OWN, 1.0, (positions[:, None] - stencils)[:, None, :]).prod(axis=2)
    below = np.where(_IS_OWN, 1.0, stencils[:, :, None] - stencils[:, None, :]).prod(axis=2)
    starts = _POINTS * np.arange(len(positions) + 1)
    return csr_array(((above / below).ravel(), columns.ravel(), starts), shape=(len(positions), len(nodes)))
