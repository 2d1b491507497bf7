"""Time stepping from one event to the next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.fields import Field
from rbffd.errors import SolveError
from rbffd.method import filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.time_scales import time_control
from rbffd.stepping.system import System, TimeControl

Callback = Callable[[Snapshot], object]

_BLOW_UP = 1e12  # times the size of the data, beyond which no digit of a solution can be trusted
_FORCING_SAMPLES = 12
# Acceptance: of the steps, for a stretch whose operator varies. It can do so however short the stretch is, and
# refinement sees that only if these steps multiply with the others.
_LEAST_SHARE = 0.3
_LAST_STEP_IF_VARYING = 0.2  # empirical: such an operator may change fastest where graded steps are longest


def march(
    assembly: Assembly, save_at: Sequence[float] = (), callback: Callback | None = None, steps: int | None = None
) -> Snapshot:
    """The solution at the problem's duration. Steps end exactly at each event and at each of `save_at`.

    steps: in place of the scheme's.
    """
    problem, nodes, stepper = assembly.problem, assembly.nodes, assembly.scheme.stepper
    assert problem.duration is not None and problem.initial is not None and stepper is not None

    method = filled_in(assembly.method, steps=steps) if steps else assembly.method
    all_steps = method.steps or 1
    control = TimeControl()
    if stepper.chooses_steps and not stepper.is_exact:
        control = time_control(assembly)

    def snapshot(time: float, state: Array) -> Snapshot:
        return Snapshot(nodes, assembly.space, method, time, state)

    system = replace(assembly.system, time_control=control)
    state = assembly.rows.padded(Field("initial", problem.initial)(nodes.points))
    if stepper.starts_on_boundary:
        state = system.started(state, 0.0)
    saved = {}
    start = 0.0
    times = [start]
    ends = sorted({problem.duration, *save_at, *(event.time for event in problem.events)})
    # Each stretch in which the operator varies errs alike, by about the fourth power of its steps.
    share_if_varying = max(_LEAST_SHARE, len(ends) ** -0.25 if assembly.scheme.least_share else 0)
    for end in ends:
        if end > start:
            # By the square root, because each stretch starts afresh from what may be a new kink.
            share = math.sqrt((end - start) / problem.duration)
            least_share = max(share_if_varying if system.matrix_varies else 0, assembly.scheme.least_share)
            steps = math.ceil(all_steps * max(share, least_share))
            last_step = _LAST_STEP_IF_VARYING if system.matrix_varies and len(ends) > 1 else 1.0
            if end == problem.duration:
                last_step = min(last_step, assembly.scheme.last_step)
            system.time_control = control._replace(last_step=last_step)
            before = state
            with np.errstate(over="ignore", invalid="ignore"):
                for time, state in stepper.advance(system, before, start, end, steps):
                    times.append(time)
                    if callback:
                        callback(snapshot(time, state))
            _refuse_blow_up(state, before, system, times, start, end)
        rate = partial(system.rate, state, end)
        for event in (event for event in problem.events if event.time == end):
            if event.update:
                updated = Field("update of an event", event.update(snapshot(end, state)))(nodes.points)
                state = assembly.rows.padded(updated)
                if assembly.rows.ghosts is not None:
                    state = system.complete(state, end)
            if event.operator:
                system = replace(assembly.system_for(event.operator), time_control=control)
        if end in save_at:
            saved[end] = snapshot(end, state)
        start = end
    return Snapshot(nodes, assembly.space, method, start, state, rate=rate, times=times, saved=saved)


def _refuse_blow_up(state: Array, before: Array, system: System, times: list[float], start: float, end: float) -> None:
    size = np.abs(state).max()
    if size <= _BLOW_UP * np.abs(before).max():
        return
    samples = np.union1d(np.linspace(start, end, _FORCING_SAMPLES), np.clip(times, start, end))
    forcing = max(np.abs(system.data(time)).max() for time in samples)
    lift = max(system.floor(time).max(initial=0) for time in samples)
    if not size <= _BLOW_UP * (forcing * max(end - start, 1) + lift):
        raise SolveError(
            f"the solution diverged before t = {end:g}: the operator or the stepper is unstable on these nodes; "
            "try more steps, a larger stencil_size, another layout, or hyperviscosity"
        )
