"""Principal axes: coordinates z in which the log spots at maturity are mean + loadings z, with independent z."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array

# Precision, in log spots. Along a direction without noise, derivatives are taken over this distance.
LEAST_DEVIATION = 1e-4
_ORIENTATIONS = 200  # speed: so many are tried for a maximum or a minimum
_DAMPING = 6.0  # speed, empirical: how fast aliasing fades as a wave vector turns away from the normal of a kink


class Frame(NamedTuple):
    """loadings: (assets, axes), square and invertible. even: how many leading axes the payoff's kinks cross."""

    loadings: Array
    even: int


def basket_frame(covariance: Array, amounts: Array) -> Frame:
    """The first axis is that along which the basket moves. The others follow by how much they bend it.

    covariance: (assets, assets), of the log spots at maturity. amounts: (assets,), each weight times its forward.
    """
    live, still = _roots(covariance)
    first = _toward_gradient(live, amounts)
    across = np.linalg.svd(first[None])[2][1:].T
    turn = np.linalg.svd(np.sqrt(np.abs(amounts))[:, None] * (live @ across))[2].T
    return Frame(np.column_stack([live @ first, live @ across @ turn, still]), 1)


def rainbow_frame(covariance: Array) -> Frame:
    """For a maximum or a minimum. The axes are turned so that no kink runs along a plane of nodes.

    Sampling a kink on a lattice errs only by the lattice's wave vectors that are nearly normal to it.
    """
    live, still = _roots(covariance)
    normals = np.array([*live, *(first - second for first, second in itertools.combinations(live, 2))])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), LEAST_DEVIATION)
    rotations, waves = _rotations_and_waves(live.shape[1])
    squares = (waves**2).sum(axis=1)
    along_kinks = squares - (normals @ rotations @ waves.T) ** 2
    aliasing = (np.exp(-_DAMPING * along_kinks) / squares).sum(axis=(1, 2))
    return Frame(np.column_stack([live @ rotations[aliasing.argmin()], still]), live.shape[1])


def _roots(covariance: Array) -> tuple[Array, Array]:
    """The columns of a root of the covariance: at least one that has noise, and those that have next to none."""
    variances, directions = np.linalg.eigh(covariance)
    columns = (directions * np.sqrt(np.maximum(variances, LEAST_DEVIATION**2)))[:, ::-1]
    count = max(np.count_nonzero(variances > LEAST_DEVIATION**2), 1)
    return columns[:, :count], columns[:, count:]


def _toward_gradient(root: Array, amounts: Array) -> Array:
    """The unit vector in z along which the basket grows fastest."""
    gradient = amounts @ root
    size = np.linalg.norm(gradient)
    return gradient / size if size else np.eye(len(gradient))[0]


@cache
def _rotations_and_waves(size: int) -> tuple[Array, Array]:
    """Random orthogonal matrices; and the shortest wave vectors across the first axis, along which kinks are exact."""
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(_ORIENTATIONS, size, size))).Q
    waves = [each for each in itertools.product((-1, 0, 1), repeat=size - 1) if each > (0,) * (size - 1)]
    return rotations, np.array([(0, *each) for each in waves], dtype=float).reshape(-1, size)
