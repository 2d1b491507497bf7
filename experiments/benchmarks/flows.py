"""Three steady flows with known answers: Kovasznay's, the driven cavity, and Schäfer and Turek's cylinder 2D-1."""

from typing import Any

import numpy as np

import nodegen
from experiments.output import Output, timed
from nodegen.arrays import Array
from rbffd import Condition, D, Dirichlet, Method, Nonlinear, Problem, laplacian, normal_derivative, solve
from rbffd.study import Table

LEAST_VELOCITY = -0.388570  # on the cavity's centre line at a Reynolds number of 1,000 (Botella and Peyret, 1998)
DRAG = 5.5795


def navier_stokes(viscosity: float) -> list[list[Any]]:
    def inertia(u: Array, v: Array, along_x: Array, along_y: Array) -> Array:
        return -u * along_x - v * along_y

    dx, dy, u, v = D(1, 0), D(0, 1), [1, 0, 0], [0, 1, 0]
    return [
        [viscosity * laplacian + Nonlinear(inertia, u, v, [dx, 0, 0], [dy, 0, 0]), 0, -dx],
        [0, viscosity * laplacian + Nonlinear(inertia, u, v, [0, dx, 0], [0, dy, 0]), -dy],
        [dx, dy, 0],
    ]


def velocity(u: Any, v: Any = 0) -> list[Dirichlet]:
    return [Dirichlet(u, component=0), Dirichlet(v, component=1)]


def kovasznay(method: Method, reynolds: float = 40) -> tuple[float, float]:
    """The largest errors of the velocity and of the pressure."""
    decay = reynolds / 2 - np.hypot(reynolds / 2, 2 * np.pi)

    def exact(x: Array) -> Array:
        fading, phase = np.exp(decay * x[:, 0]), 2 * np.pi * x[:, 1]
        return np.column_stack(
            [1 - fading * np.cos(phase), decay / (2 * np.pi) * fading * np.sin(phase), -(fading**2) / 2]
        )

    boundary = velocity(lambda x: exact(x)[:, 0], lambda x: exact(x)[:, 1])
    flow = solve(Problem(nodegen.Box([-0.5, -0.5], [1, 1.5]), navier_stokes(1 / reynolds), boundary=boundary), method)
    errors = flow.values - exact(flow.points)
    return float(np.abs(errors[:, :2]).max()), float(np.ptp(errors[:, 2])) / 2


def cavity(reynolds: float, method: Method) -> float:
    """The least velocity along the centre line."""
    boundary = {("xmin", "xmax", "ymin"): velocity(0), "ymax": velocity(1)}
    flow = solve(Problem(nodegen.Box([0, 0], [1, 1]), navier_stokes(1 / reynolds), boundary=boundary), method)
    return float(flow(np.linspace([0.5, 0], [0.5, 1], 1000))[:, 0].min())


def cylinder(tol: float) -> float:
    """The drag coefficient."""
    viscosity, height, diameter, mean_speed = 1e-3, 0.41, 0.1, 0.2
    along = [viscosity * normal_derivative, 0, lambda x, normal: -normal[:, 0]]
    across = [0, viscosity * normal_derivative, lambda x, normal: -normal[:, 1]]
    boundary = {
        "xmin": velocity(lambda x: 6 * mean_speed * x[:, 1] * (height - x[:, 1]) / height**2),
        ("ymin", "ymax", "body"): velocity(0),
        "xmax": [Condition(along, component=0), Condition(across, component=1)],
    }
    channel = nodegen.Box([0, 0], [2.2, height]) - nodegen.Ball([0.2, 0.2], diameter / 2).named("body")
    flow = solve(Problem(channel, navier_stokes(viscosity), boundary=boundary), tol=tol)
    return float(-2 * flow.integrate(along, over="body") / (mean_speed**2 * diameter))


def main(output: Output) -> None:
    cases = {
        "Kovasznay, 1,000 nodes": lambda: kovasznay(Method(nodes=1000))[0],
        "Kovasznay, 4,000 nodes": lambda: kovasznay(Method(nodes=4000))[0],
        "cavity, 6,000 nodes": lambda: cavity(1000, Method(nodes=6000)) / LEAST_VELOCITY - 1,
        "cylinder, tol 2e-3": lambda: cylinder(2e-3) / DRAG - 1,
    }
    runs = {name: timed(case) for name, case in list(cases.items())[: 1 if output.quick else None]}
    output.publish("flows", Table({"case": name, "error": abs(e), "seconds": s} for name, (e, s) in runs.items()))
