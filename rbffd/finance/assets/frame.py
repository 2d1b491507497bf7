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
    """A choice of principal axes.

    loadings: (assets, axes), square and invertible.
    even: how many leading axes the payoff's kinks cross. Those get evenly spaced nodes, and the rest Hermite's.
    """

    loadings: Array
    even: int


def basket_frame(covariance: Array, amounts: Array) -> Frame:
    """Return axes of which the first is the basket's gradient, and the rest are in the order of its curvature.

    covariance: (assets, assets), of the log spots at maturity. amounts: (assets,), each weight times its forward.
    """
    noisy, degenerate = _root_columns(covariance)
    gradient = amounts @ noisy
    first = gradient / np.linalg.norm(gradient) if gradient.any() else np.eye(len(gradient))[0]
    across = np.linalg.svd(first[None])[2][1:].T
    turn = np.linalg.svd(np.sqrt(np.abs(amounts))[:, None] * (noisy @ across))[2].T
    return Frame(np.column_stack([noisy @ first, noisy @ across @ turn, degenerate]), 1)


def rainbow_frame(covariance: Array) -> Frame:
    """Return axes for a maximum or a minimum, turned so that no kink runs along a plane of nodes.

    Sampling a kink on a lattice errs only by the lattice's wave vectors that are nearly normal to it.
    """
    noisy, degenerate = _root_columns(covariance)
    normals = np.array([*noisy, *(first - second for first, second in itertools.combinations(noisy, 2))])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), LEAST_DEVIATION)
    rotations, waves = _rotations_and_waves(noisy.shape[1])
    squares = (waves**2).sum(axis=1)
    along_kinks = squares - (normals @ rotations @ waves.T) ** 2
    aliasing = (np.exp(-_DAMPING * along_kinks) / squares).sum(axis=(1, 2))
    return Frame(np.column_stack([noisy @ rotations[aliasing.argmin()], degenerate]), noisy.shape[1])


def _root_columns(covariance: Array) -> tuple[Array, Array]:
    """Return the columns of a square root of the covariance: those with noise (at least one), and the rest."""
    variances, directions = np.linalg.eigh(covariance)
    columns = (directions * np.sqrt(np.maximum(variances, LEAST_DEVIATION**2)))[:, ::-1]
    count = max(np.count_nonzero(variances > LEAST_DEVIATION**2), 1)
    return columns[:, :count], columns[:, count:]


@cache
def _rotations_and_waves(size: int) -> tuple[Array, Array]:
    """Return random rotations, and the shortest wave vectors across the first axis; along it kinks are exact."""
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(_ORIENTATIONS, size, size))).Q
    waves = [each for each in itertools.product((-1, 0, 1), repeat=size - 1) if each > (0,) * (size - 1)]
    return rotations, np.array([(0, *each) for each in waves], dtype=float).reshape(-1, size)
