"""Is the error estimate of `solve` honest? Random solutions, operators and conditions on polygons and solids."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import nodegen
import rbffd
from experiments.honesty.summary import summary
from experiments.output import Output
from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from rbffd import D, Dirichlet, Neumann, Problem, Robin

KINDS = ("wave", "peak", "corner", "front", "convection", "transient")
SOLID_KINDS = ("solid", "edge")
_SEED = 2039

# From points (n, 2): values (n,), gradients (n, 2) and Hessians (n, 2, 2).
Jet = Callable[[Array], tuple[Array, Array, Array]]


class Case(NamedTuple):
    problem: Problem
    exact: Callable[[Array], Array]
    tol: float


def wave(number: Array, phase: float) -> Jet:
    def jet(x: Array) -> tuple[Array, Array, Array]:
        sine, cosine = np.sin(x @ number + phase), np.cos(x @ number + phase)
        return sine, np.outer(cosine, number), -sine[:, None, None] * np.outer(number, number)

    return jet


def peak(centre: Array, width: float) -> Jet:
    def jet(x: Array) -> tuple[Array, Array, Array]:
        slope = -2 * (x - centre) / width**2
        value = np.exp(-((x - centre) ** 2).sum(axis=1) / width**2)
        curvature = slope[:, :, None] * slope[:, None] - 2 * np.eye(2) / width**2
        return value, value[:, None] * slope, value[:, None, None] * curvature

    return jet


def front(number: Array, offset: float) -> Jet:
    def jet(x: Array) -> tuple[Array, Array, Array]:
        value = np.tanh(x @ number + offset)
        slope = 1 - value**2
        return value, np.outer(slope, number), (-2 * value * slope)[:, None, None] * np.outer(number, number)

    return jet


def singularity(polygon: nodegen.Polygon) -> Jet:
    """r^λ sin(λθ) at the widest corner, which is harmonic and vanishes on both of its sides."""
    widest = int(polygon.angles.argmax())
    opening = polygon.angles[widest]
    corner, following = (complex(*polygon.starts[k % len(polygon.starts)]) for k in (widest, widest + 1))
    power = math.pi / opening
    outward = corner / abs(corner)  # the polygon is star-shaped, so the branch cut may run this way
    first_side = np.angle((following - corner) / -outward)

    def jet(x: Array) -> tuple[Array, Array, Array]:
        z = (x @ [1, 1j] - corner) / -outward
        f = z**power * np.exp(-1j * power * first_side)
        derivative = power * f / np.where(z == 0, 1, z) / -outward
        # The Hessian is left out: it has no trace, and only the Laplacian is applied to it.
        return f.imag, np.column_stack([derivative.imag, derivative.real]), np.zeros((len(x), 2, 2))

    return jet


def star(random: np.random.Generator) -> nodegen.Polygon:
    """Four to nine corners around the origin, and a name for each side."""
    count = int(random.integers(4, 10))
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.35, 0.35, count)) / count
    vertices = random.uniform(0.3, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return nodegen.Polygon(vertices, names=[f"side{k}" for k in range(count)])


def draw(kind: str, random: np.random.Generator) -> Case:
    def spread_over(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def vector(low: float, high: float) -> Array:
        angle = random.uniform(0, 2 * np.pi)
        return spread_over(low, high) * np.array([np.cos(angle), np.sin(angle)])

    polygon = star(random)
    jets = [wave(vector(1, 10), random.uniform(0, 2 * np.pi))]
    if kind == "peak":
        jets.append(peak(vector(0.02, 0.25), spread_over(0.004, 0.1)))
    elif kind == "front":
        jets.append(front(vector(5, 40), random.uniform(-1, 1)))
    elif kind == "corner":
        jets.append(singularity(polygon))

    # The operator is (1 + x · tilt) diffusion : ∇∇ + drift · ∇ - decay.
    axis, tilt = vector(1, 1), vector(0.01, 0.7)
    diffusion = np.eye(2) - (kind != "corner") * (1 - spread_over(0.05, 1)) * np.outer(axis, axis)
    drift = vector(20, 300) if kind == "convection" else vector(0.1, 5)
    decay = spread_over(0.01, 20)
    second_order = diffusion[0, 0] * D(2, 0) + 2 * diffusion[0, 1] * D(1, 1) + diffusion[1, 1] * D(0, 2)
    operator = (lambda x: 1 + x @ tilt) * second_order + drift[0] * D(1, 0) + drift[1] * D(0, 1) - decay

    # The solution is cos(frequency t) times the sum of the jets.
    frequency, duration = (spread_over(1, 20), spread_over(0.05, 1)) if kind == "transient" else (0.0, None)

    def jet(x: Array) -> list[Array]:
        return [np.sum(parts, axis=0) for parts in zip(*(each(x) for each in jets), strict=True)]

    def source(x: Array, t: float) -> Array:
        value, gradient, hessian = jet(x)
        applied = (1 + x @ tilt) * np.einsum("ij,nij->n", diffusion, hessian) + gradient @ drift - decay * value
        return -frequency * np.sin(frequency * t) * value - np.cos(frequency * t) * applied

    def condition(alpha: float, beta: float) -> rbffd.Dirichlet | rbffd.Neumann | rbffd.Robin:
        def data(x: Array, t: float, normal: Array) -> Array:
            value, gradient, _ = jet(x)
            return np.cos(frequency * t) * (alpha * value + beta * (gradient * normal).sum(axis=1))

        return Robin(data, alpha=alpha, beta=beta) if alpha and beta else Dirichlet(data) if alpha else Neumann(data)

    # Values are given on one side at least, at a singular corner, and wherever a strong flow comes in.
    is_fixed = random.random(len(polygon.names)) < 0.5
    widest = int(polygon.angles.argmax())
    is_fixed[[widest - (kind == "corner"), widest]] = True
    if kind == "convection":
        is_fixed |= (np.roll(polygon.starts, -1, axis=0) - polygon.starts) @ [-drift[1], drift[0]] > 0
    boundary = {
        name: condition(1, 0) if fixed else condition(spread_over(0.1, 10) * int(random.integers(2)), 1)
        for name, fixed in zip(polygon.names, is_fixed, strict=True)
    }
    initial = (lambda x: jet(x)[0]) if duration else None
    problem = Problem(polygon, operator, source=source, boundary=boundary, initial=initial, duration=duration)
    tol = spread_over(1e-7 if kind == "wave" else 1e-5, 1e-2)
    return Case(problem, lambda x: math.cos(frequency * (duration or 0)) * jet(x)[0], tol)


def along_edge(x: Array) -> tuple[Array, Array, Array]:
    """r^(2/3) cos(2θ/3) about the z axis, which is harmonic, and has no flux into the quadrant x, y > 0."""
    z = -(x[:, 0] + 1j * x[:, 1]) * np.exp(-0.25j * np.pi)
    f = 1j * z ** (2 / 3)
    derivative = 2 / 3 * f / np.where(z == 0, 1, x[:, 0] + 1j * x[:, 1])
    return f.real, np.column_stack([derivative.real, -derivative.imag, 0 * x[:, 2]]), np.zeros((len(x), 3, 3))


def draw_solid(kind: str, random: np.random.Generator) -> Case:
    """A brick that lacks a ball, or a quadrant along its height. Each face has a value, a flux or a film."""
    brick = nodegen.Box(-random.uniform(0.4, 1, 3), random.uniform(0.4, 1, 3))
    jets = [wave(random.uniform(0.5, 2) * random.normal(size=3), random.uniform(0, 2 * np.pi))]
    if kind == "edge":
        domain, jets = brick - nodegen.Box([0, 0, -2], [2, 2, 2]).named("notch"), [*jets, along_edge]
    else:
        domain = brick - nodegen.Ball(brick.upper * random.integers(2), random.uniform(0.2, 0.3))

    def jet(x: Array) -> list[Array]:
        return [np.sum(parts, axis=0) for parts in zip(*(each(x) for each in jets), strict=True)]

    def film(alpha: float) -> Robin:
        def data(x: Array, normal: Array) -> Array:
            value, gradient, _ = jet(x)
            return alpha * value + (gradient * normal).sum(axis=1)

        return Robin(data, alpha=alpha)

    choices = random.integers(3, size=len(domain.part_names))
    choices[0], choices[-1] = 2, max(choices[-1], kind == "edge")
    boundary = {
        name: film((choice - 1) * 10 ** random.uniform(-1, 1)) if choice else Dirichlet(lambda x: jet(x)[0])
        for name, choice in zip(domain.part_names, choices, strict=True)
    }
    problem = Problem(domain, rbffd.laplacian, source=lambda x: -np.einsum("nii->n", jet(x)[2]), boundary=boundary)
    return Case(problem, lambda x: jet(x)[0], 10 ** random.uniform(-2.0 if kind == "edge" else -2.7, -1.3))


def true_error(solution: rbffd.Solution, case: Case) -> float:
    """At the nodes, and at some two thousand other points."""
    domain = case.problem.domain
    assert isinstance(domain, Domain)
    points = np.random.default_rng(0).uniform(domain.lower, domain.upper, (4000, domain.dimension))
    points = points[domain.distance(points) < 0]
    at_nodes = np.abs(solution.values - case.exact(solution.points)).max()
    return float(max(at_nodes, np.abs(solution(points) - case.exact(points)).max()))


def trial(seed: int, number: int, kinds: tuple[str, ...] = KINDS) -> dict[str, Any]:
    kind = kinds[number % len(kinds)]
    case = (draw if kind in KINDS else draw_solid)(kind, np.random.default_rng([seed, number]))
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        solution = rbffd.solve(case.problem, tol=case.tol)
    seconds = time.perf_counter() - start
    return {
        "number": number,
        "kind": kind,
        "converged": solution.converged,
        "error_over_tol": true_error(solution, case) / case.tol,
        "estimate_over_tol": solution.error / case.tol,
        "seconds": seconds,
    }


def run(count: int, seed: int) -> Iterator[dict[str, Any]]:
    return (trial(seed, number) for number in range(count))


def main(output: Output) -> None:
    rows = list(run(1 if output.quick else 50 * len(KINDS), seed=_SEED))
    rows += [] if output.quick else [trial(_SEED, number, SOLID_KINDS) for number in range(15 * len(SOLID_KINDS))]
    output.publish("manufactured", summary(rows))
