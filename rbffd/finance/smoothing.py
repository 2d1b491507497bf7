"""Smoothed steps, which let nodes sample a kink without losing the order of the stencils."""

import numpy as np
from scipy.special import ndtr

from nodegen.nodes import Array

WIDTH = 1.1  # in node spacings: narrower, and the nodes alias the kernel; wider, and it blurs the solution


def smooth_step(level: Array, slope: Array, spacing: Array | float) -> Array:
    """The step at `level` = 0, convolved with a Gaussian-based kernel whose first nine moments vanish; all (n,).

    slope: the size of the level's gradient, in the coordinates in which `spacing` is measured.
    """
    distance = np.clip(level / (slope + 1e-300), -1e3, 1e3)
    # Under stretching this distance levels off far from the kink. The cube, a smooth change, keeps it growing.
    s = np.clip((distance + distance**3) / (WIDTH * spacing), -12, 12)
    square = s * s
    hermite = s * (561 + square * (-233 + square * (29 - square))) / 384
    return ndtr(s) + hermite * np.exp(-square / 2) / np.sqrt(2 * np.pi)


def smooth_maximum(first: Array, second: Array, level: Array, slope: Array, spacing: Array | float) -> Array:
    """The larger of two smooth functions. `level` is a bounded function with the sign of their difference."""
    if (level >= 0).all():
        return first
    # Where the two only approach each other, a width taken from the local slope would smear over the whole gap.
    slope = np.minimum(slope, 3 * slope[level < 0].max())
    return second + (first - second) * smooth_step(level, slope, spacing)
