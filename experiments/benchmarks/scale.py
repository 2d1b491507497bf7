"""Poisson's equation on up to 10⁶ scattered nodes in a square, and 2·10⁵ in a cube: time and memory by phase."""

from dataclasses import replace
from typing import Any

import numpy as np

import nodegen
import rbffd
from experiments.benchmarks.processes import alone, peak_gigabytes
from experiments.output import Output, panels, timed
from nodegen.placement.scatter import radius_for
from rbffd.pipeline.run import assemble
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.steady import steady_state
from rbffd.study import Table
from rbffd.study.plots import curves, slope_guide

# In the square, by linear solver. LU's fill, and the iterations that ILU needs, put 10⁶ nodes out of their reach.
SIZES = {
    "amg": (10_000, 100_000, 1_000_000),
    "gmres": (10_000, 100_000),
    "frontal": (10_000, 100_000),
    "lu": (10_000, 100_000),
    "cube": (20_000, 200_000),
    "cooled cube": (20_000, 200_000),
}


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1])


def _film(x: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """u + ∂u/∂n."""
    along_x, along_y = 5 * np.cos(5 * x[:, 0]) * np.cos(3 * x[:, 1]), -3 * np.sin(5 * x[:, 0]) * np.sin(3 * x[:, 1])
    return exact(x) + along_x * normal[:, 0] + along_y * normal[:, 1]


def _measure(solver: str, count: int) -> dict[str, Any]:
    """The three phases of `solve`, one by one."""
    dimension = 3 if "cube" in solver else 2
    box = nodegen.Box([0] * dimension, [1] * dimension)
    boundary = rbffd.Robin(_film) if "cooled" in solver else rbffd.Dirichlet(exact)
    problem = rbffd.Problem(box, rbffd.laplacian, source=lambda x: 34 * exact(x), boundary=boundary)
    method = rbffd.Method(
        linear_solver=solver if dimension == 2 else "auto",
        nodes=count,
        layout=lambda box, count: nodegen.smooth(box, radius=radius_for(box, 1.0, count)),
    )
    rbffd.solve(problem, replace(method, nodes=2000))  # loads the code
    row: dict[str, Any] = {"method": solver}

    def phase(name: str, function: Any, *arguments: Any) -> Any:
        result, row[f"seconds_{name}"] = timed(function, *arguments)
        row[f"gigabytes_{name}"] = peak_gigabytes()
        return result

    nodes, scheme = phase("nodes", set_up, problem, method)
    assembly = phase("weights", assemble, nodes, problem, scheme)
    values = phase("solve", steady_state, assembly).values
    seconds = sum(value for name, value in row.items() if name.startswith("seconds"))
    return {
        "method": solver,
        "nodes": len(nodes),
        "error": np.abs(values - exact(nodes.points)).max(),
        "seconds": seconds,
        **row,
    }


def main(output: Output) -> None:
    sizes = {solver: (1000,) for solver in SIZES} if output.quick else SIZES
    table = Table(alone(_measure, solver, count) for solver, counts in sizes.items() for count in counts)
    figure, (left, right) = panels(2)
    slope_guide(curves(table, "nodes", "seconds", left), 1, "proportional to nodes")
    curves(table, "nodes", "gigabytes_solve", right).set_ylabel("peak memory (GB)")
    output.publish("scale", table, figure)
