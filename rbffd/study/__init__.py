"""Convergence and conditioning studies of any job or `Problem`, as tables that print, save and plot."""

from rbffd._support.table import Table
from rbffd.study.conditions import conditioning, eigenvalues, stencil_conditions
from rbffd.study.errors import convergence
from rbffd.study.plots import (
    plot_conditioning,
    plot_convergence,
    plot_eigenvalues,
    plot_nodes,
    plot_stencil_conditions,
    plot_work_precision,
)

__all__ = [
    "Table",
    "conditioning",
    "convergence",
    "eigenvalues",
    "plot_conditioning",
    "plot_convergence",
    "plot_eigenvalues",
    "plot_nodes",
    "plot_stencil_conditions",
    "plot_work_precision",
    "stencil_conditions",
]
