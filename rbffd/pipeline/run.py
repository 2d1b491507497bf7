"""One solve on nodes that are placed already."""

from collections.abc import Sequence
from dataclasses import replace

from nodegen.nodes import Array, Nodes
from rbffd._support.timing import Stopwatch
from rbffd.equations.problem import Problem
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.march import Callback, march
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.steady import steady_state
from rbffd.space.shape import cross_validated


def assemble(nodes: Nodes, problem: Problem, scheme: Scheme, spacing: Array | float | None = None) -> Assembly:
    """The problem's rows. A shape to be cross-validated is found first, on a solution with the usual shape."""
    if scheme.validates_shape:
        pilot = run(Assembly(nodes, problem, replace(scheme, validates_shape=False), spacing), Stopwatch())
        discretization = scheme.discretization
        stencils, coordinates = discretization.sample_stencils(nodes)
        kernel = cross_validated(discretization.kernel, discretization.degree, coordinates, pilot.values[stencils])
        scheme = scheme.with_kernel(kernel)
    return Assembly(nodes, problem, scheme, spacing)


def run(
    assembly: Assembly, watch: Stopwatch, save_at: Sequence[float] = (), callback: Callback | None = None
) -> Snapshot:
    """Solve an assembled problem. The time since the watch's last lap counts as that of the weights."""
    watch.lap("weights")
    if assembly.problem.duration is None:
        solution = Snapshot(assembly.nodes, assembly.space, assembly.method, 0.0, steady_state(assembly.system))
    else:
        solution = march(assembly, save_at, callback)
    watch.lap("solve")
    return solution
