"""`solve`: nodes, a matrix, and steps from one event to the next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nodegen.nodes import Array, Nodes
from rbffd import checks
from rbffd.discretize import Discretization, place_nodes
from rbffd.errors import InputError, SolveError
from rbffd.fields import Field
from rbffd.kernels import as_kernel
from rbffd.linear.base import shifted
from rbffd.method import Method
from rbffd.problem import Problem
from rbffd.solution import Solution
from rbffd.space.neighbours import neighbour_search
from rbffd.space.shape import cross_validated
from rbffd.stepping import choice as stepping
from rbffd.stepping.system import System
from rbffd.timing import Stopwatch

DEFAULT_STEPS = 100
_BLOW_UP = 1e12
Callback = Callable[[Solution], object]


def solve(
    problem: Problem, method: Method | None = None, *, save_at: Sequence[float] = (), callback: Callback | None = None
) -> Solution:
    """Solve a problem, or raise `SolveError`.

    save_at: times, hit exactly, whose solutions are kept in `Solution.saved`.
    callback: called with the solution after every step.
    """
    method, watch = method or Method(), Stopwatch()
    if method.coordinates != "auto" or method.bounds is not None:
        raise InputError("coordinates and bounds belong to pricing; a Problem brings its own domain")
    times = [checks.number("save_at", time, 0, problem.duration or 0) for time in save_at]
    nodes, method = place_nodes(problem, method)
    watch.lap("nodes")
    return solve_on(nodes, problem, method, watch, times, callback)


def discretized(nodes: Nodes, problem: Problem, method: Method) -> tuple[Discretization, System]:
    """The discretization, whose method has every choice filled in, and its system at the start."""
    if method.shape == "loocv":
        method = _with_validated_shape(nodes, problem, method)
    if problem.obstacle is not None and method.obstacle == "auto":
        one_matrix = method.stepper in ("bdf2", "theta", "boundary_update") and problem.duration is not None
        method = method._with(obstacle="splitting" if one_matrix else "policy")
    discretization = Discretization(problem, nodes, method)
    system = discretization.system(problem.operator)
    system.matrix(0.0)
    stepper, steps = method.stepper, method.steps
    if problem.duration is not None:
        operators = [event.operator for event in problem.events if event.operator]
        linear_and_constant = not (system.matrix_varies or system.obstacle or any(o.varies_in_time for o in operators))
        if stepper == "exponential" and not linear_and_constant:
            raise InputError("stepper 'exponential' needs an operator that is constant in time, and no obstacle")
        if stepper == "auto" and linear_and_constant and steps is None and not system.data_varies:
            stepper = "exponential"
        elif stepper == "auto":
            stepper = "bdf4" if system.matrix_varies or system.obstacle else "bdf2"
        steps = None if stepper == "exponential" else steps or DEFAULT_STEPS
    chosen = {"stepper": stepper, "steps": steps, "linear_solver": discretization.linear_solver}
    discretization.used = discretization.method._with(**chosen)
    return discretization, system


def solve_on(
    nodes: Nodes,
    problem: Problem,
    method: Method,
    watch: Stopwatch,
    save_at: Sequence[float] = (),
    callback: Callback | None = None,
) -> Solution:
    """As `solve`, on nodes that are placed already, with `method.space` chosen."""
    discretization, system = discretized(nodes, problem, method)
    watch.lap("weights")
    if problem.duration is None:
        solution = Solution(nodes, 0.0, discretization.used, discretization.space, _steady(system))
    else:
        solution = _march(discretization, system, save_at, callback)
    watch.lap("solve")
    solution.seconds = watch.seconds
    return solution


def steady_rows(system: System) -> tuple[Array, Array]:
    """The steady matrix as diag(first) + diag(second) @ K."""
    return system.fixed.astype(float), system.rows(1.0)[1]


def _steady(system: System) -> Array:
    matrix, data = system.matrix(0.0), system.data(0.0)
    if not system.fixed.any() and np.abs(matrix @ np.ones(len(data))).max() < 1e-10 * np.abs(matrix.data).max():
        raise InputError("boundary: any constant could be added to this solution; give a Dirichlet or Robin condition")
    if system.obstacle is None:
        return system.linear_solver(shifted(matrix, *steady_rows(system)))(data, np.zeros(len(data)))
    forever = 1e16 / np.abs(matrix.data).max()  # an implicit step so long that only the steady terms count
    system.treatment = stepping.treatment("policy")
    return system.implicit(forever, np.zeros(len(data)), 0.0)


def _march(
    discretization: Discretization, system: System, save_at: Sequence[float], callback: Callback | None
) -> Solution:
    problem, nodes, method = discretization.problem, discretization.nodes, discretization.used
    assert problem.duration is not None and problem.initial is not None
    stepper = method.stepper
    if isinstance(stepper, str):
        stepper = stepping.stepper(stepper, method.theta, method.rannacher)

    def snapshot(time: float, state: Array) -> Solution:
        return Solution(nodes, time, method, discretization.space, state)

    state = discretization.padded(Field("initial", problem.initial)(nodes.points))
    if method.stepper != "boundary_update":  # which first meets the boundary conditions after a step
        state = system.complete(state, 0.0)
    saved, start = {}, 0.0
    for end in sorted({problem.duration, *save_at, *(event.time for event in problem.events)}):
        if end > start:
            # By the square root, because each stretch starts afresh from what may be a new kink.
            steps = math.ceil((method.steps or 1) * math.sqrt((end - start) / problem.duration))
            before = state
            with np.errstate(over="ignore", invalid="ignore"):
                for time, state in stepper(system, before, start, end, steps):
                    if callback:
                        callback(snapshot(time, state))
            _refuse_blow_up(state, before, system, start, end)
        rate = system.rate(state, end) if end == problem.duration else None
        for event in (event for event in problem.events if event.time == end):
            if event.update:
                updated = Field("update of an event", event.update(snapshot(end, state)))(nodes.points)
                state = discretization.padded(updated)
                state = state if len(state) == len(updated) else system.complete(state, end)
            if event.operator:
                system = discretization.system(event.operator)
        if end in save_at:
            saved[end] = snapshot(end, state)
        start = end
    return replace(snapshot(start, state), _rate=rate, saved=saved)


def _refuse_blow_up(state: Array, before: Array, system: System, start: float, end: float) -> None:
    size = np.abs(state).max()
    if size <= _BLOW_UP * np.abs(before).max():
        return
    forcing = max(np.abs(system.data(time)).max() for time in np.linspace(start, end, 12))
    if not size <= _BLOW_UP * (forcing * max(end - start, 1) + system.floor(end).max(initial=0)):
        raise SolveError(
            f"the solution diverged before t = {end:g}: the operator or the stepper is unstable on these nodes; "
            "try more steps, a larger stencil_size, another layout, or hyperviscosity"
        )


def _with_validated_shape(nodes: Nodes, problem: Problem, method: Method) -> Method:
    """Cross-validate on a first solution, found with the shape that follows the spacing."""
    pilot = solve_on(nodes, problem, method._with(shape=None), Stopwatch())
    used, points, values = pilot.method, nodes.points, pilot.values
    assert used.kernel is not None and used.degree is not None
    if method.space == "global":
        stencils = np.arange(len(nodes))[None]
    elif method.space == "axis" and nodes.axes:
        points, size = points[:, :1], used.stencil_size or 1
        grid = np.arange(len(nodes)).reshape(len(nodes.axes[0]), -1)
        stencils = np.lib.stride_tricks.sliding_window_view(grid[:, grid.shape[1] // 2], size)
    else:
        stencils = neighbour_search(points)(points[:: 1 + len(points) // 200], used.stencil_size or 1)
    kernel = cross_validated(as_kernel(used.kernel), used.degree, points[stencils], values[stencils])
    return method._with(kernel=kernel, shape=None)
