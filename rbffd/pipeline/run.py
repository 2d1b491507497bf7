"""One solve on nodes that are placed already."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nodegen.geometry.nodes import Nodes
from rbffd._support.timing import Stopwatch
from rbffd.equations.problem import Problem
from rbffd.errors import SolveError, warn
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.march import Callback, march
from rbffd.pipeline.scheme import DEFAULT_STEPS, Scheme
from rbffd.pipeline.singularities import unstable_corners
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.steady import steady_state
from rbffd.pipeline.time_scales import least_steps
from rbffd.space.shape import cross_validated
from rbffd.stepping.newton import NewtonFailure

# Empirical, for a stepper whose number of steps was left out; changes are relative to the solution.
_CHANGE_TO_STOP = 2e-4
_CHANGE_TO_WARN = 1e-2
_MOST_STEPS, _MOST_NODE_STEPS = 12_800, 10_000_000  # at which the doubling ends


def assemble(nodes: Nodes, problem: Problem, scheme: Scheme) -> Assembly:
    """Return the problem's rows, without the functions of any corner that they would make unstable.

    If the kernel's shape is to be cross-validated, that is done first, on a solution with the usual shape.
    """
    if scheme.validates_shape:
        pilot = run(Assembly(nodes, problem, replace(scheme, validates_shape=False)), Stopwatch())
        discretization = scheme.discretization
        stencils, coordinates = discretization.sample_stencils(nodes)
        kernel = cross_validated(discretization.kernel, discretization.degree, coordinates, pilot.columns[stencils, 0])
        scheme = scheme.with_kernel(kernel)
    assembly = Assembly(nodes, problem, scheme)
    corners = scheme.discretization.corners
    if corners and (assembly.rows.fluxes or problem.duration) and len(unstable := unstable_corners(assembly)):
        discretization = replace(scheme.discretization, corners=corners.without(unstable))
        return assemble(nodes, problem, replace(scheme, discretization=discretization))
    return assembly


def run(
    assembly: Assembly, watch: Stopwatch, save_at: Sequence[float] = (), callback: Callback | None = None
) -> Snapshot:
    """Solve an assembled problem. The time since the watch's last lap counts as that of the weights."""
    watch.lap("weights")
    with newton_advice(assembly):
        if assembly.problem.duration is None:
            solution = steady_state(assembly)
        elif assembly.scheme.lacks_steps:
            solution = _with_enough_steps(assembly, save_at)
            if callback:
                solution = march(assembly, save_at, callback, solution.method.steps)
        else:
            solution = march(assembly, save_at, callback)
    watch.lap("solve")
    return solution


@contextmanager
def newton_advice(assembly: Assembly) -> Iterator[None]:
    """Add to a failure of Newton's method what the user can do about it."""
    try:
        yield
    except NewtonFailure as failure:
        advice = "the solution may blow up, or need more steps or nodes"
        if assembly.problem.duration is None:
            advice = "there may be no solution, or it may need to start nearer to one: give the Problem a better guess"
        raise SolveError(f"Newton's method did not converge, since {failure}; {advice}") from None


def _with_enough_steps(assembly: Assembly, save_at: Sequence[float]) -> Snapshot:
    """Return the solution with the steps doubled until that hardly changes it."""
    steps = max(DEFAULT_STEPS, least_steps(assembly))
    try:
        coarse = march(assembly, save_at, steps=steps // 2).values
    except SolveError:  # too few for a stepper that is partly explicit
        coarse = np.full((len(assembly.nodes), *assembly.form.shape), np.inf)
    while True:
        solution = march(assembly, save_at, steps=steps)
        change = np.abs(solution.values - coarse).max() / max(np.abs(solution.values).max(), 1e-300)
        if change <= _CHANGE_TO_STOP or 2 * steps > min(_MOST_STEPS, _MOST_NODE_STEPS // len(coarse)):
            break
        coarse = solution.values
        steps *= 2
    if change > _CHANGE_TO_WARN:
        message = f"the solution still changes by {change:.0%} from {steps // 2} steps to {steps}; give method.steps"
        warn(message, stacklevel=4)
    return solution
