"""How fast a problem's data change, and how large they can make its solution. Steps are chosen by both."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.blocks import blocks_of
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.stepping.system import TimeControl

# Acceptance: a pulse that is shorter than the duration over the number of samples can go unseen.
_TIME_SAMPLES = 1024
_TIME_SAMPLES_WITH_TOLERANCE = 4096
_POINT_SAMPLES = 300
_CHECKED_TIMES = 15  # at which samples that were taken together must equal those taken one by one
_POINTS_AT_A_TIME = 8000  # speed: they stay in the cache
_LEAST_STEPS = 64
_SEEN = 0.25  # of the data's range: the most by which a sample may differ from the line between two steps
_SIZE_SAMPLES = 8
_SHORTENING = 0.3  # acceptance: a power of the strictness, by which ten times as strict halves the longest step


class _Data(NamedTuple):
    """A function of points, a time and normals, and where it is used."""

    function: Callable[..., Array]
    points: Array
    normals: Array | None


def time_control(assembly: Assembly) -> TimeControl:
    """Return the longest step and the tolerances by which a stepper chooses its steps."""
    duration, scheme = assembly.problem.duration, assembly.scheme
    assert duration is not None
    steps, peaks = _survey(assembly, _TIME_SAMPLES_WITH_TOLERANCE if scheme.time_tolerance else _TIME_SAMPLES)
    size = 0.0 if scheme.time_tolerance else _forced_size(assembly, peaks, duration / _SIZE_SAMPLES)
    longest = duration / steps / scheme.strictness**_SHORTENING
    absolute, relative = (each / scheme.strictness for each in (scheme.time_tolerance, scheme.time_accuracy))
    return TimeControl(duration, longest, absolute, relative, size)


def least_steps(assembly: Assembly) -> int:
    """Return how many equal steps it takes to see every pulse of the data; 1 if they have none."""
    steps, _ = _survey(assembly, _TIME_SAMPLES_WITH_TOLERANCE)
    return steps if steps > _LEAST_STEPS else 1


def _survey(assembly: Assembly, intervals: int) -> tuple[int, list[float]]:
    """Return the number of steps that see all the data, and the time at which each field is largest."""
    if intervals in assembly.surveys:
        return assembly.surveys[intervals]
    times = np.linspace(0, assembly.problem.duration or 0, 1 + intervals)
    steps = _LEAST_STEPS
    peaks = []
    for data in _varying_data(assembly):
        samples = _sampled(data, times)
        samples = samples.view(float) if samples.dtype.kind == "c" else samples
        steps = max(steps, _steps_that_see(samples))
        peaks.append(times[np.abs(samples).max(axis=1).argmax()])
    assembly.surveys[intervals] = steps, peaks
    return steps, peaks


def _varying_data(assembly: Assembly) -> list[_Data]:
    problem, points = assembly.problem, assembly.nodes.points
    fields = [field_of(problem, name) for name in ("source", "obstacle")]
    found = [_Data(field, points, None) for field in fields if field and field.varies_in_time]
    for operator in blocks_of(problem.operator).values():
        varying = [each for each in (operator, *dict(atoms_of(operator))) if each.varies_in_time]
        found += [_Data(partial(_coefficients, each), points, None) for each in varying]
    for condition in assembly.conditions:
        functions: list[Callable] = [
            partial(_coefficients, each) for each in (condition.operators or {}).values() if each.varies_in_time
        ]
        functions += [condition.value] * condition.value.varies_in_time
        found += [_Data(each, condition.points, condition.normals) for each in functions]
    return found


def _coefficients(operator: Operator, at: Array, time: float, normals: Array | None = None) -> Array:
    return np.column_stack(list(operator.terms(at, time, normals).values()))


def _sampled(data: _Data, times: Array) -> Array:
    """Return samples (times, m) of the data at some of its points."""
    function, points, normals = data
    stride = 1 + len(points) // _POINT_SAMPLES
    some = _Data(function, points[::stride], None if normals is None else normals[::stride])
    try:
        checks = [function(some.points, time, some.normals) for time in times[:: len(times) // _CHECKED_TIMES]]
    except ValueError:  # it is known at all of its nodes only
        return np.array([function(points, time, normals)[::stride].ravel() for time in times])
    with suppress(Exception), np.errstate(all="raise", under="ignore"):  # whatever a user's function makes of an array
        samples = _at_once(some, times)
        if np.allclose(samples[:: len(times) // _CHECKED_TIMES].ravel(), np.ravel(checks), rtol=1e-12, atol=0):
            return samples
    return np.array([function(some.points, time, some.normals).ravel() for time in times])


def _at_once(data: _Data, times: Array) -> Array:
    """Sample with an array of times, one for each point. Most functions take that, and calls cost more than points."""
    function, points, normals = data
    found = []
    for some in np.array_split(times, 1 + len(times) * len(points) // _POINTS_AT_A_TIME):
        at, across = (None if each is None else np.tile(each, (len(some), 1)) for each in (points, normals))
        found.append(function(at, some.repeat(len(points)), across).reshape(len(some), -1))
    return np.vstack(found)


def _steps_that_see(samples: Array) -> int:
    """Return the fewest equal steps that pass over no pulse in these samples (2^k + 1, m)."""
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
    """Return the largest response of the system to its data, over an implicit step of this length."""
    system = assembly.system
    if system.nonlinear:  # whose linear part alone says nothing; the data bound it if the equation is dissipative
        return max(float(np.abs(system.data(time))[~system.evolving].max(initial=0)) for time in (0.0, *peaks))
    solve = system.factorised(length, 0.0)
    rest = np.zeros(len(system.evolving))
    times = [*peaks, *(length * np.arange(_SIZE_SAMPLES + 1))]
    return max(float(np.abs(solve(system.right_side(length, rest, time), rest)).max()) for time in times)
