"""Time stepping from one event to the next."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.fields import Field
from rbffd.equations.form import PLAIN
from rbffd.equations.problem import Event, Release
from rbffd.errors import SolveError
from rbffd.method import filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.settling import first_stretch, until_settled
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.time_scales import time_control
from rbffd.stepping.system import System, TimeControl

Callback = Callable[[Snapshot], object]

_BLOW_UP = 1e12  # times the size of the data, beyond which no digit of a solution can be trusted
_FORCING_SAMPLES = 12  # times at which that size is taken, beside those of the steps
# Acceptance: the least share of the steps for a stretch whose operator varies. It can do so however short the stretch
# is, and refinement sees that only if these steps multiply with the others.
_LEAST_SHARE = 0.3
_LAST_STEP_IF_VARYING = 0.2  # empirical: such an operator may change fastest where graded steps are longest


def march(
    assembly: Assembly, save_at: Sequence[float] = (), callback: Callback | None = None, steps: int | None = None
) -> Snapshot:
    """Return the solution at the problem's duration. Steps end exactly at each event and at each of `save_at`.

    steps: a number to use in place of the scheme's.
    """
    problem, stepper = assembly.problem, assembly.scheme.stepper
    assert problem.duration is not None and problem.initial is not None and stepper is not None
    method = filled_in(assembly.method, steps=steps) if steps else assembly.method
    control = time_control(assembly) if stepper.chooses_steps and not stepper.is_exact else TimeControl()
    events: dict[float, list[Event]] = {end: [] for end in (problem.duration, *save_at)}
    to_save = set(save_at)
    for event in problem.events:
        events.setdefault(event.time, []).append(event)

    snapshot = partial(assembly.snapshot, method=method)
    system = assembly.system.fresh()
    state = assembly.start.copy()
    if stepper.starts_on_boundary:
        state = system.started(state, 0.0)
    is_released = False
    saved = {}
    times = [start := 0.0]
    with np.errstate(over="ignore", invalid="ignore"):
        for end in sorted(events):
            if end > start:
                share, last_step = _share_of_steps(assembly, system, (end - start) / problem.duration, len(events), end)
                system.time_control = control if last_step == 1 else control._replace(last_step=last_step)
                before = state
                if stretch := first_stretch(assembly, system, end - start):
                    stepped = until_settled(assembly, system, before, start, end, stretch)
                else:
                    stepped = stepper.advance(system, before, start, end, math.ceil((method.steps or 1) * share))
                for time, state in stepped:
                    times.append(time)
                    if callback:
                        callback(snapshot(state, time))
                _refuse_blow_up(state, before, system, times, start, end, assembly.form.width)
            rate = partial(system.rate, state, end)
            for event in events[end]:
                if event.update:
                    state = _state_after_event(assembly, system, event.update(snapshot(state, end)), end)
                if event.operator:
                    system = assembly.system_for(event.operator)
                is_released = is_released or isinstance(event, Release)
                if is_released:
                    system.obstacle = None
            if end in to_save:
                saved[end] = snapshot(state, end)
            start = end
    return snapshot(state, start, rate=rate, times=times, saved=saved)


def _share_of_steps(
    assembly: Assembly, system: System, length: float, stretches: int, end: float
) -> tuple[float, float]:
    """Return a stretch's share of the steps, and the factor on its last step. length: its share of the duration."""
    scheme = assembly.scheme
    share = max(math.sqrt(length), scheme.least_share)  # since each starts afresh from what may be a new kink
    last_step = min(scheme.last_step, scheme.final_step if end == assembly.problem.duration else 1.0)
    if not system.matrix_varies or stretches == 1:
        return share, last_step
    # Each such stretch errs alike, by about the fourth power of its steps.
    share = max(share, _LEAST_SHARE, stretches**-0.25 if scheme.least_share else 0)
    return share, min(last_step, _LAST_STEP_IF_VARYING)


def _state_after_event(assembly: Assembly, system: System, values: Array, time: float) -> Array:
    """Return the state from the nodal values that an event's update gave."""
    is_plain = isinstance(values, np.ndarray) and values.shape == (len(assembly.nodes),) and values.dtype == float
    if not (is_plain and assembly.form == PLAIN and math.isfinite(values.sum())):
        values = assembly.vector(Field("update of an event", values, assembly.form.shape)(assembly.nodes.points))
    elif assembly.constraints:
        values = assembly.vector(values)
    return system.complete(values, time) if assembly.rows.ghosts or assembly.rows.periods else values


def _refuse_blow_up(
    state: Array, before: Array, system: System, times: list[float], start: float, end: float, width: int
) -> None:
    """Raise `SolveError` if the state has outgrown both its size `before` and the data by far."""
    size = np.abs(state).max()
    if size <= _BLOW_UP * np.abs(before).max():
        return
    samples = np.union1d(np.linspace(start, end, _FORCING_SAMPLES), np.clip(times, start, end))
    forcing = max(np.abs(system.data(time)).max() for time in samples)
    lift = max(system.floor(time).max(initial=0) for time in samples)
    if width > 1:  # one component may drive another in other units
        forcing = max(forcing, np.abs(system.applied(before, start)[before == 0]).max(initial=0) * min(end - start, 1))
    if not size <= _BLOW_UP * (forcing * max(end - start, 1) + lift):
        raise SolveError(
            f"the solution diverged before t = {end:g}: the operator or the stepper is unstable on these nodes; "
            "try more steps, a larger stencil_size, another layout, or hyperviscosity"
        )
