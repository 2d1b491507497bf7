"""Choosing a shape parameter by leave-one-out cross-validation."""

from dataclasses import replace

import numpy as np

from nodegen.arrays import Array
from rbffd.space.basis import Basis
from rbffd.space.kernels import Kernel

_MAX_CONDITION = 1e13  # beyond which rounding decides the errors


def cross_validated(kernel: Kernel, degree: int, nodes: Array, values: Array) -> Kernel:
    """Return the kernel with the shape, in spacings, that has the least leave-one-out error on `values` (s, n).

    nodes: (s, n, dimension). Rippa's formula gives all the errors of a stencil from one inverse.
    """
    size = values.shape[1]

    def error(candidate: Kernel) -> float:
        saddle = Basis(nodes, candidate, degree).saddle()
        try:
            inverse = np.linalg.inv(saddle)
        except np.linalg.LinAlgError:
            return np.inf
        if (np.linalg.norm(saddle, 1, axis=(1, 2)) * np.linalg.norm(inverse, 1, axis=(1, 2))).max() > _MAX_CONDITION:
            return np.inf
        block = inverse[:, :size, :size]
        return float(np.linalg.norm(np.einsum("sij,sj->si", block, values) / np.einsum("sii->si", block)))

    return min((replace(kernel, spacings=(kernel.spacings or 1) * 2 ** (k / 2)) for k in range(-4, 7)), key=error)
