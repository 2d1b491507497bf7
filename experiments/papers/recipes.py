"""Each paper's recipe, as a `Method`. Shape parameters are in the unit box to which the bounds are scaled."""

from typing import Any

import nodegen
from rbffd import Method


def milovanovic(layout: str = "smooth", nodes: int | None = None) -> Method:
    """Linear coordinates bring his domains, boundary conditions and layouts by default."""
    return Method(
        space="scattered", coordinates="linear", layout=layout, nodes=nodes, stencil_size=75, degree=4, kernel="phs5",
        smoothing=False, stepper="bdf2", steps=100, obstacle="splitting", linear_solver="gmres", accuracy=1e-8,
    )  # fmt: skip


def _collocation(**choices: Any) -> Method:
    return Method(**{"space": "global", "degree": -1, "smoothing": False, "obstacle": "projection", **choices})


def pena(size: int, highest: float) -> Method:
    return _collocation(
        coordinates="log", bounds=[[1, highest]], layout="cartesian", nodes=size, kernel="multiquadric",
        shape=4 / (size - 1), stepper="boundary_update", steps=size,
    )  # fmt: skip


def guarin(centres: int, steps: int, *, heston: bool = False) -> Method:
    where = (
        {"coordinates": "log", "bounds": [[0.1, 30], [0, 1]]}
        if heston
        else {"coordinates": "linear", "bounds": [[0, 30]]}
    )
    return _collocation(layout="halton", nodes=centres, kernel="phs4", stepper="theta", steps=steps, **where)


def rad(intervals: int, steps: int, obstacle: str = "projection", levels: int = 3) -> Method:
    """Algorithms 1 to 3 are the obstacles "psor", "projection" and "penalty"."""
    return _collocation(
        coordinates="exponential", nodes=intervals + 1, kernel="phs4", degree=1, stepper="richardson", steps=steps,
        layout=lambda domain, count: nodegen.refined(domain, count=count, centre=0.7, levels=levels),
        obstacle=obstacle, penalty=(10.0, 1e-5) if obstacle == "penalty" else None,
    )  # fmt: skip


def belova(kernel: str, shape: float | None, nodes: int, *, width: float = 30) -> Method:
    """`shape` is in the spot's units, or None to follow the spacing. A barrier cuts the domain to this `width`."""
    return _collocation(
        coordinates="linear", bounds=[[0, 30]], layout="cartesian", nodes=nodes, kernel=kernel,
        shape=shape and shape / width, stepper="theta", steps=100, obstacle="linear_penalty", penalty=(0.9, 1e-3),
    )  # fmt: skip
