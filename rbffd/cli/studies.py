"""The commands `converge`, `condition` and `nodes`."""

import argparse
from dataclasses import replace

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from nodegen.geometry.nodes import Nodes
from rbffd import study
from rbffd._support.table import Table, check_output
from rbffd.cli.common import PICTURE_DPI, PICTURE_SUFFIXES, chosen_executor
from rbffd.files.job_file import read_job
from rbffd.finance.job import Job
from rbffd.method import Method
from rbffd.space.choice import discretization_for
from rbffd.study.subject import default_sizes, prepare, studied_job


def converge(arguments: argparse.Namespace) -> int:
    job = _job(arguments)
    with chosen_executor(arguments) as executor:
        table = study.convergence(job, sizes=arguments.sizes, methods=_layouts(job), executor=executor)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    study.plot_convergence(table, left)
    study.plot_work_precision(table, right)
    return _finish(arguments, table, figure)


def condition(arguments: argparse.Namespace) -> int:
    job = _job(arguments)
    with chosen_executor(arguments) as executor:
        table = study.conditioning(job, sizes=arguments.sizes, methods=_layouts(job), executor=executor)
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    table.plot(figure.subplots())
    return _finish(arguments, table, figure)


def nodes(arguments: argparse.Namespace) -> int:
    job = _job(arguments)
    methods = {label: method for label, method in _layouts(job).items() if label != "axis stencils"}
    figure, rows = Figure(figsize=(4.4 * len(methods), 4.2), layout="constrained"), []
    for ax, (label, method) in zip(figure.subplots(1, len(methods), squeeze=False)[0], methods.items(), strict=True):
        prepared = prepare(job, replace(method, nodes=method.nodes or default_sizes(job)[2]))
        placed, states = prepared.nodes, prepared.states
        study.plot_nodes(Nodes(states, placed.boundary), ax).set(title=f"{label}, {len(placed):,} nodes", aspect="auto")
        rows.append({"layout": label, "nodes": len(placed), "on_boundary": len(placed) - len(placed.interior)})
        factors = job.model.factors[: states.shape[1]]
        for axis, factor in zip("xy", factors, strict=False):
            name = "Večeř's variable" if job.contract.on.startswith("average") else factor.name
            is_log = method.coordinates in ("auto", "log") and factor.range == "positive" and name == factor.name
            ax.set(**{f"{axis}label": name, f"{axis}scale": "log" if is_log else "linear"})
            if is_log:
                getattr(ax, f"{axis}axis").set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
                getattr(ax, f"{axis}axis").set_minor_formatter(NullFormatter())
    return _finish(arguments, Table(rows), figure)


def _job(arguments: argparse.Namespace) -> Job:
    """Read the job, once it is clear that the output can be written."""
    if arguments.output:
        check_output(arguments.output, arguments.job, (*PICTURE_SUFFIXES, ".csv"))
    return studied_job(read_job(arguments.job))


def _layouts(job: Job) -> dict[str, Method]:
    """Return the job's method on each layout that it allows, and the default method beside them."""
    method = job.method
    kind = discretization_for(method.space, is_product=False)
    if len(job.model.factors) == 1 or kind.needs_product_layout:
        return {layout: replace(method, layout=layout) for layout in ("cartesian", "adapted")}
    layouts = {layout: replace(method, space=kind.name, layout=layout) for layout in ("cartesian", "adapted", "smooth")}
    if method.space == "auto" and method.coordinates == "auto":
        layouts["axis stencils"] = replace(method, space="axis", layout="adapted")
    return layouts


def _finish(arguments: argparse.Namespace, table: Table, figure: Figure) -> int:
    print(table)
    if arguments.output and arguments.output.lower().endswith(".csv"):
        table.to_csv(arguments.output)
    elif arguments.output:
        figure.savefig(arguments.output, dpi=PICTURE_DPI)
    return 0 if any(row.get("status", "ok") == "ok" for row in table) else 1
