"""NIST's benchmarks for adaptive methods (W. F. Mitchell, 2013): error against time, beside NGSolve.

We must estimate our error. NGSolve is told its own, and gets the better of two degrees. The elastic crack is posed on
the upper half of its domain, since a polygon has no slit, and is solved by us alone. The battery and
the intersecting interfaces have coefficients that jump, and are left out.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import nodegen
import rbffd
from experiments.benchmarks.elements import Numpy, Poisson, with_ngsolve
from experiments.output import Output, panels, timed
from nodegen.arrays import Array
from nodegen.placement.scatter import probes
from rbffd import D
from rbffd.study import Table
from rbffd.study.plots import curves

SQUARE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
WIDE_SQUARE = [[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]]
L_SHAPE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [0.0, -1.0]]
TOLERANCES = (1e-2, 1e-3, 1e-4)
_DEGREES = (3, 5)
_PATIENCE = 5.0  # seconds, after which no tighter tolerance is tried
_TINY = 1e-300

Function = Callable[[Any, Any, Any], Any]  # of x, y, and a module like `Numpy`


class Part(NamedTuple):
    """A term of a solution, and its Laplacian."""

    value: Function
    laplacian: Function


def _radial(centre: tuple[float, float], profile: Callable[[Any, Any], tuple[Any, Any, Any]]) -> Part:
    """profile: from r and the module, f, f' and f''."""

    def radius(x: Any, y: Any, m: Any) -> Any:
        return m.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + _TINY)

    def laplacian(x: Any, y: Any, m: Any) -> Any:
        _, slope, curvature = profile(r := radius(x, y, m), m)
        return curvature + slope / r

    return Part(lambda x, y, m: profile(radius(x, y, m), m)[0], laplacian)


def polynomial(power: int) -> Part:
    def bump(x: Any) -> Any:
        return (4 * x * (1 - x)) ** power

    def curvature(x: Any) -> Any:
        return power * (4 * x * (1 - x)) ** (power - 2) * ((power - 1) * (4 - 8 * x) ** 2 - 32 * x * (1 - x))

    return Part(lambda x, y, m: bump(x) * bump(y), lambda x, y, m: curvature(x) * bump(y) + bump(x) * curvature(y))


def corner(opening: float) -> Part:
    cosine, sine = math.cos(opening / 2), math.sin(opening / 2)

    def value(x: Any, y: Any, m: Any) -> Any:
        from_bisector = m.atan2(y * cosine - x * sine, x * cosine + y * sine)  # so that its cut lies outside
        return (x * x + y * y) ** (math.pi / opening / 2) * m.cos(math.pi / opening * from_bisector)

    return Part(value, lambda x, y, m: 0 * x)


def peak(sharpness: float, *centre: float) -> Part:
    def profile(r: Any, m: Any) -> tuple[Any, Any, Any]:
        value = m.exp(-sharpness * r * r)
        return value, -2 * sharpness * r * value, 2 * sharpness * (2 * sharpness * r * r - 1) * value

    return _radial((centre[0], centre[1]), profile)


def front(steepness: float, centre_x: float, centre_y: float, radius: float) -> Part:
    def profile(r: Any, m: Any) -> tuple[Any, Any, Any]:
        z = steepness * (r - radius)
        return m.atan(z), steepness / (1 + z * z), -2 * steepness**2 * z / (1 + z * z) ** 2

    return _radial((centre_x, centre_y), profile)


def ridge(power: float) -> Part:
    """x^power where x is positive, and else 0."""

    def raised(x: Any, exponent: float, m: Any) -> Any:
        return m.IfPos(x, m.IfPos(x, x, 1.0) ** exponent, 0.0)

    return Part(lambda x, y, m: raised(x, power, m), lambda x, y, m: power * (power - 1) * raised(x, power - 2, m))


def poisson(vertices: list[list[float]], parts: list[Part], tol: float = 0.0) -> Poisson:
    return Poisson(
        vertices,
        lambda x, y, m: sum(part.value(x, y, m) for part in parts),
        lambda x, y, m: -sum(part.laplacian(x, y, m) for part in parts),
        tol,
    )


def _boundary_layer(width: float) -> Poisson:
    def jet(x: Any, y: Any, m: Any) -> tuple[Any, Any]:
        """u, and -Δu + (2 ∂u/∂x + ∂u/∂y) / width."""
        tail_x, tail_y = m.exp((x - 1) / width), m.exp((y - 1) / width)
        a, b, wave, slope = 1 - tail_x, 1 - tail_y, m.cos(math.pi * (x + y)), -math.pi * m.sin(math.pi * (x + y))
        along_x, along_y = b * (a * slope - tail_x / width * wave), a * (b * slope - tail_y / width * wave)
        laplacian = -(tail_x * b + tail_y * a) * (wave / width + 2 * slope) / width - 2 * math.pi**2 * a * b * wave
        return a * b * wave, (2 * along_x + along_y) / width - laplacian

    drift = 2 / width, 1 / width
    return Poisson(WIDE_SQUARE, lambda x, y, m: jet(x, y, m)[0], lambda x, y, m: jet(x, y, m)[1], 0.0, drift)


def _oscillatory(offset: float) -> Poisson:
    def profile(r: Any, m: Any) -> tuple[Any, Any, Any]:
        z = 1 / (offset + r)
        return m.sin(z), -(z**2) * m.cos(z), 2 * z**3 * m.cos(z) - z**4 * m.sin(z)

    def reaction(x: Any, y: Any, m: Any) -> Any:
        return -1 / (offset + m.sqrt(x * x + y * y)) ** 4

    u = _radial((0.0, 0.0), profile)
    return Poisson(SQUARE, u.value, lambda *at: reaction(*at) * u.value(*at) - u.laplacian(*at), 0.0, None, reaction)


_COSINE = Part(lambda x, y, m: m.cos(math.pi * y / 2), lambda x, y, m: -(math.pi**2) / 4 * m.cos(math.pi * y / 2))
_LAYER = Part(lambda x, y, m: m.exp(-100 * (1 + y)), lambda x, y, m: 1e4 * m.exp(-100 * (1 + y)))
_NOTCHED = [*L_SHAPE[:5], [1.0, -1.0]]
CASES = {
    "1 analytic": poisson(SQUARE, [polynomial(10)]),
    "2 re-entrant corner": poisson(_NOTCHED, [corner(1.75 * math.pi)]),
    "4 peak": poisson(SQUARE, [peak(1e5, 0.51, 0.117)])._replace(peak=(0.51, 0.117)),
    "6 boundary layer": _boundary_layer(0.1),
    "7 boundary line": poisson(SQUARE, [ridge(0.6)]),
    "8 oscillatory": _oscillatory(1 / (10 * math.pi)),
    "9 wave front": poisson(SQUARE, [front(200, -0.05, -0.05, 0.7)]),
    "10 interior line": poisson(WIDE_SQUARE, [_COSINE, ridge(2.5)]),
    "12 multiple": poisson(
        L_SHAPE, [corner(1.5 * math.pi), front(200, 0, -0.75, 0.75), peak(1000, -math.sqrt(5) / 4, -0.25), _LAYER]
    ),
}


def problem_of(case: Poisson) -> rbffd.Problem:
    operator = rbffd.laplacian
    if case.drift:
        operator = operator - case.drift[0] * D(1, 0) - case.drift[1] * D(0, 1)
    if reaction := case.reaction:
        operator = operator - (lambda x: reaction(*x.T, Numpy))
    boundary = rbffd.Dirichlet(lambda x: case.exact(*x.T, Numpy))
    return rbffd.Problem(
        nodegen.Polygon(case.vertices), operator, source=lambda x: case.source(*x.T, Numpy), boundary=boundary
    )


def crack(x: Array) -> Array:
    """The displacement (n, 2) of mode I in plane strain, for a Young's modulus of 1 and a Poisson's ratio of 0.3."""
    power, ratio, kappa, shear = 0.5444837367825, 0.5430755788367, 1.8, 1 / 2.6
    r, angle = np.hypot(*x.T), np.arctan2(np.abs(x[:, 1]), x[:, 0])
    along = (kappa - ratio * (power + 1)) * np.cos(power * angle) - power * np.cos((power - 2) * angle)
    across = (kappa + ratio * (power + 1)) * np.sin(power * angle) + power * np.sin((power - 2) * angle)
    return (r**power / (2 * shear))[:, None] * np.column_stack([along, across])


def _cracked() -> rbffd.Problem:
    stiffer = 1 / (1 - 2 * 0.3)  # (λ + μ) / μ
    navier = [
        [rbffd.laplacian + stiffer * D(2, 0), stiffer * D(1, 1)],
        [stiffer * D(1, 1), rbffd.laplacian + stiffer * D(0, 2)],
    ]
    half = nodegen.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, 0]])
    return rbffd.Problem(half, navier, boundary=rbffd.Dirichlet(crack))


def our_runs(problem: rbffd.Problem, exact: Callable[[Array], Array], tolerances: list[float]) -> Iterator[dict]:
    assert isinstance(problem.domain, nodegen.Polygon)
    between = probes(problem.domain, 4000)
    for tol in tolerances:
        with warnings.catch_warnings(action="ignore", category=rbffd.AccuracyWarning):
            solution, seconds = timed(partial(rbffd.solve, problem, tol=tol))
            if seconds < _PATIENCE / 2:
                seconds = min(seconds, timed(partial(rbffd.solve, problem, tol=tol))[1])
        error = max(
            np.abs(solution.values - exact(solution.points)).max(), np.abs(solution(between) - exact(between)).max()
        )
        row = {"tol": tol, "converged": solution.converged, "error": error, "seconds": seconds}
        yield {"method": "rbffd", "unknowns": solution.values.size, **row}
        if seconds > _PATIENCE or not solution.converged:
            return


def their_runs(case: Poisson, tolerances: list[float]) -> Iterator[dict]:
    for tol in tolerances:
        runs = [timed(with_ngsolve, case._replace(tol=tol), degree) for degree in _DEGREES]
        (unknowns, error), seconds = min(runs, key=lambda run: (max(run[0][1], tol), run[1]))
        row = {"tol": tol, "converged": error <= tol, "error": error, "seconds": seconds}
        yield {"method": "NGSolve", "unknowns": unknowns, **row}
        if seconds > _PATIENCE or error > tol:
            return


def main(output: Output) -> None:
    tolerances = [0.3] if output.quick else list(TOLERANCES)
    runs = {}
    for name, case in output.some(CASES.items()):
        runs[name] = list(our_runs(problem_of(case), lambda x, case=case: case.exact(*x.T, Numpy), tolerances))  # type: ignore[misc]
        runs[name] += [] if output.quick else their_runs(case, tolerances)
    runs["3 elastic crack"] = list(our_runs(_cracked(), crack, tolerances))
    names = sorted(runs, key=lambda name: int(name.split()[0]))
    figure, axs = panels(3, 4)
    for ax, name in zip(axs, names, strict=False):
        curves(Table(runs[name]), "seconds", "error", ax).set(title=name, xlim=(2e-3, 20))
    for ax in axs[len(names) :]:
        ax.remove()
    output.publish("nist", Table({"case": name, **row} for name in names for row in runs[name]), figure)
