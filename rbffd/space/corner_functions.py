"""The singular functions of corners in a plane, which stencils differentiate exactly beside their polynomials.

Each is Im(c z^a conj(z)^b), or that times log z, where z is a complex multiple of the offset from its corner.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.space.basis import Functionals, Singular

_FAR = 2.0  # stencil radii; further from a corner, a stencil that meets its branch cut has come round a hole
_NEGLIGIBLE = 1e-11  # what a stencil's polynomials leave of a function that is about 1 across the domain


class CornerFunctions(NamedTuple):
    """The k singular functions of a domain's corners.

    points: (k, 2), their corners.
    frames: (k, 2), such that z = frame · offset is real and positive along the bisector.
    factors, powers, conjugate_powers, has_logarithm: (k,); c, a, b, and whether log z is a factor.
    """

    points: Array
    frames: Array
    factors: Array
    powers: Array
    conjugate_powers: Array
    has_logarithm: Array

    def without(self, corners: Array) -> "CornerFunctions | None":
        """Return the functions of corners other than these (c, 2), or None if there are none."""
        is_kept = (self.points[:, None] != corners).any(axis=2).all(axis=1)
        return CornerFunctions(*(each[is_kept] for each in self)) if is_kept.any() else None

    def on(self, sites: Array, stencils: Array, asked: Functionals, degree: int, count: int) -> Singular | None:
        """Return, for each stencil (m, size) of sites, up to `count` functions that its polynomials would fit worst.

        Derivatives beyond the second get none.
        """
        if max(map(sum, asked.derivatives)) > 2:
            return None
        (total, size), (_, targets, _, operators, _) = stencils.shape, asked.mix.shape
        singular = Singular(np.zeros((total, count, size)), np.zeros((total, targets * operators, count)))
        at, mix = np.ascontiguousarray(asked.at), np.ascontiguousarray(asked.mix)
        used = _fill(self, sites, stencils, asked.centres, at, np.array(asked.derivatives), mix, degree, *singular)
        return Singular(singular.at_nodes[:, :used], singular.applied[:, :, :used]) if used else None


@compiled
def _fill(
    functions: CornerFunctions,
    sites: Array,
    stencils: Array,
    centres: Array,
    at: Array,
    derivatives: Array,
    mix: Array,
    degree: int,
    at_nodes: Array,
    applied: Array,
) -> int:
    """Write the functions' values and functionals for each stencil, and return the most that any stencil took."""
    _, targets, samples, operators, _ = mix.shape
    remainders, distances = np.empty((2, len(functions.powers)))
    used = 0
    for s in range(len(stencils)):
        radius = 0.0
        for site in stencils[s]:
            radius = max(radius, math.hypot(sites[site, 0] - centres[s, 0], sites[site, 1] - centres[s, 1]))
        for f in range(len(remainders)):
            corner, frame = functions.points[f], functions.frames[f]
            distances[f] = max(math.hypot(centres[s, 0] - corner[0], centres[s, 1] - corner[1]), radius)
            length = distances[f] * (abs(frame[0]) + abs(frame[1])) / 2
            remainders[f] = length ** (functions.powers[f] + functions.conjugate_powers[f])
            remainders[f] *= (radius / distances[f]) ** (degree + 1)

        for slot in range(at_nodes.shape[1]):
            f = int(remainders.argmax())
            if remainders[f] < _NEGLIGIBLE:
                break
            remainders[f], used = 0.0, max(used, slot + 1)
            size, lowest, highest = 1e-300, math.pi, -math.pi
            for i, site in enumerate(stencils[s]):
                _, logarithm, power = _power(functions, f, sites[site])
                at_nodes[s, slot, i] = (power * logarithm if functions.has_logarithm[f] else power).imag
                size = max(size, abs(at_nodes[s, slot, i]))
                lowest, highest = min(lowest, logarithm.imag), max(highest, logarithm.imag)
            scale = 0.0 if distances[f] > _FAR * radius and highest - lowest > math.pi else 1 / size
            for i in range(stencils.shape[1]):
                at_nodes[s, slot, i] *= scale
            for t in range(targets):
                for q in range(samples):
                    z, logarithm, power = _power(functions, f, at[s, t, q])
                    for k in range(len(derivatives)):
                        value = scale * _derivative(functions, f, derivatives[k], z, logarithm, power)
                        for r in range(operators):
                            applied[s, t * operators + r, slot] += mix[s, t, q, r, k] * value
    return used


@inner
def _power(functions: CornerFunctions, f: int, point: Array) -> tuple[complex, complex, complex]:
    """Return z, log z and c z^a conj(z)^b. At the corner itself the function and all its derivatives count as 0."""
    corner, frame = functions.points[f], functions.frames[f]
    z = frame[0] * (point[0] - corner[0]) + frame[1] * (point[1] - corner[1])
    if z == 0:
        return 1 + 0j, 0j, 0j
    logarithm = complex(math.log(z.real**2 + z.imag**2) / 2, math.atan2(z.imag, z.real))
    exponent = functions.powers[f] * logarithm + functions.conjugate_powers[f] * logarithm.conjugate()
    return z, logarithm, functions.factors[f] * cmath.rect(math.exp(exponent.real), exponent.imag)


@inner
def _derivative(
    functions: CornerFunctions, f: int, orders: Array, z: complex, logarithm: complex, power: complex
) -> float:
    a, b, order = functions.powers[f], functions.conjugate_powers[f], orders[0] + orders[1]
    # The slopes of log z along the first and the last axis that are differentiated.
    s, t = functions.frames[f, 0 if orders[0] else 1] / z, functions.frames[f, 1 if orders[1] else 0] / z
    along_s, along_t = a * s + b * s.conjugate(), a * t + b * t.conjugate()
    if order == 0:
        plain, of_logarithm = 1 + 0j, 0j
    elif order == 1:
        plain, of_logarithm = along_s, s
    else:
        plain = along_s * along_t - a * s * t - b * (s * t).conjugate()
        of_logarithm = along_s * t + along_t * s - s * t
    return (power * (plain * logarithm + of_logarithm if functions.has_logarithm[f] else plain)).imag
