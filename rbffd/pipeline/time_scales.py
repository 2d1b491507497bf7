"""How fast a problem's data change, and how large they can make its solution. Steps are chosen by both."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.blocks import blocks_of
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.stepping.system import TimeControl

# Acceptance: a pulse that is shorter than the duration over the number of samples can go unseen.
_TIME_SAMPLES = 1024
_TIME_SAMPLES_WITH_TOLERANCE = 4096
_POINT_SAMPLES = 300
_LEAST_STEPS = 64
_SEEN = 0.25  # of the data's range: the most by which a sample may differ from the line between two steps
_SIZE_SAMPLES = 8
_SHORTENING = 0.3  # acceptance: a power of the strictness, by which ten times as strict halves the longest step


def time_control(assembly: Assembly) -> TimeControl:
    duration, scheme = assembly.problem.duration, assembly.scheme
    assert duration is not None
    steps, peaks = _survey(assembly, _TIME_SAMPLES_WITH_TOLERANCE if scheme.time_tolerance else _TIME_SAMPLES)
    size = 0.0 if scheme.time_tolerance else _forced_size(assembly, peaks, duration / _SIZE_SAMPLES)
    longest = duration / steps / scheme.strictness**_SHORTENING
    absolute, relative = (each / scheme.strictness for each in (scheme.time_tolerance, scheme.time_accuracy))
    return TimeControl(duration, longest, absolute, relative, size)


def least_steps(assembly: Assembly) -> int:
    """The equal steps that it takes to see every pulse of the data; 1 if they have none."""
    steps, _ = _survey(assembly, _TIME_SAMPLES_WITH_TOLERANCE)
    return steps if steps > _LEAST_STEPS else 1


def _survey(assembly: Assembly, intervals: int) -> tuple[int, list[float]]:
    """The steps that see all data, and the time at which each field is largest."""
    if intervals in assembly.surveys:
        return assembly.surveys[intervals]
    times = np.linspace(0, assembly.problem.duration or 0, 1 + intervals)
    steps = _LEAST_STEPS
    peaks = []
    for data in _varying_data(assembly):
        samples = np.array([data(time) for time in times]).reshape(len(times), -1)
        samples = samples.view(float) if samples.dtype.kind == "c" else samples
        steps = max(steps, _steps_that_see(samples))
        peaks.append(times[np.abs(samples).max(axis=1).argmax()])
    assembly.surveys[intervals] = steps, peaks
    return steps, peaks


def _varying_data(assembly: Assembly) -> list[Callable[[float], Array]]:
    """Functions of time that give each field at some of its points."""
    problem, points = assembly.problem, assembly.nodes.points
    functions: list[Callable[[float], Array]] = []

    def add(function: Callable[[Array, float], Array], at: Array) -> None:
        stride = 1 + len(at) // _POINT_SAMPLES
        try:
            function(at[::stride], 0.0)
            functions.append(lambda time: function(at[::stride], time))
        except ValueError:  # it is known at all of its nodes only
            functions.append(lambda time: function(at, time)[::stride])

    for name in ("source", "obstacle"):
        if (field := field_of(problem, name)) and field.varies_in_time:
            add(field, points)
    for operator in blocks_of(problem.operator).values():
        for varying in (each for each in (operator, *dict(atoms_of(operator))) if each.varies_in_time):
            add(partial(_coefficients, varying), points)
    for condition in assembly.conditions:
        operators = [each for each in (condition.operators or {}).values() if each.varies_in_time]
        fields: list[Callable] = [partial(_coefficients, each) for each in operators]
        for each in fields + [condition.value] * condition.value.varies_in_time:
            functions.append(partial(_on_boundary, each, condition.points, condition.normals))
    return functions


def _coefficients(operator: Operator, at: Array, time: float, normals: Array | None = None) -> Array:
    return np.column_stack(list(operator.terms(at, time, normals).values()))


def _on_boundary(field: Callable, at: Array, normals: Array | None, time: float) -> Array:
    return field(at, time, normals)[:: 1 + len(at) // _POINT_SAMPLES]


def _steps_that_see(samples: Array) -> int:
    """The fewest equal steps that pass over no feature of these samples (2^k + 1, m). A jump cannot be passed over."""
    intervals = len(samples) - 1
    allowed = _SEEN * np.ptp(samples, axis=0).max()
    steps = _LEAST_STEPS
    while steps < intervals:
        within = samples[:-1].reshape(steps, -1, samples.shape[1])
        ends = samples[:: intervals // steps]
        above = within.max(axis=1) - np.maximum(ends[:-1], ends[1:])
        below = np.minimum(ends[:-1], ends[1:]) - within.min(axis=1)
        if max(above.max(), below.max()) <= allowed:
            break
        steps *= 2
    return steps if steps == _LEAST_STEPS else 2 * steps  # since the steps will lie elsewhere than these


def _forced_size(assembly: Assembly, peaks: list[float], length: float) -> float:
    """The largest response of the system to its data, over an implicit step of this length."""
    system = assembly.system
    if system.nonlinear:  # whose linear part alone says nothing; the data bound it if the equation is dissipative
        return max(float(np.abs(system.data(time))[~system.evolving].max(initial=0)) for time in (0.0, *peaks))
    solve = system.factorised(length, 0.0)
    rest = np.zeros(len(system.evolving))
    times = [*peaks, *(length * np.arange(_SIZE_SAMPLES + 1))]
    return max(float(np.abs(solve(system.right_side(length, rest, time), rest)).max()) for time in times)
