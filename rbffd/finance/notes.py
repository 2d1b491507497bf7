"""The value and Greeks of a note: today's rules are applied at each point, and a solver values the rest."""

from dataclasses import replace

import numpy as np

from rbffd._support.timing import Stopwatch
from rbffd.errors import InputError
from rbffd.finance.assets.answer import worst_of_readings
from rbffd.finance.buckets import adjoint_buckets
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.observations import after_today, today_of
from rbffd.finance.engine.quantities import by_name
from rbffd.finance.engine.run import run_contracts
from rbffd.finance.models.base import asset_count
from rbffd.finance.plan.lowering import lowered_claim
from rbffd.finance.request import Request
from rbffd.finance.results.buckets import BUCKETS
from rbffd.finance.results.readings import Readings


def note_readings(request: Request, note: Note, watch: Stopwatch) -> Readings:
    if not any(rule.times[:1] == (0.0,) for rule in note.rules):
        return _after_today(request, note, tuple(note.start.get(state, 0.0) for state in note.states), watch)
    today, assets = today_of(note), asset_count(request.model)
    performances = request.states[:, :assets] / note.initial
    worst = performances.min(axis=1)
    zones = np.searchsorted(today.levels[1:], worst, side="right")
    values, errors, nodes, steps = _zeros(request), _zeros(request), 1, 1
    for zone in np.unique(zones).tolist():
        points = np.flatnonzero(zones == zone)
        ((cash, units, holdings),) = today.outcomes[zone]
        if any(holdings) and note.maturity > 0:
            found = _after_today(replace(request, states=request.states[points]), note, holdings, watch)
            nodes, steps = max(nodes, found.nodes), max(steps, found.steps)
            for name in values:
                values[name][points], errors[name][points] = found.values[name], found.errors[name]
        values["value"][points] += cash + units * worst[points]
        lowest = performances[points].argmin(axis=1)
        values["delta"].reshape(len(worst), assets)[points, lowest] += units / np.take(note.initial, lowest)
    return Readings(values, errors, nodes, steps)


def _after_today(request: Request, note: Note, holdings: tuple[float, ...], watch: Stopwatch) -> Readings:
    """Value the observations after today, for `holdings` of so many notes in each state."""
    observations, model = after_today(note, holdings), request.surveyed_model
    if asset_count(model) > 1:
        found = worst_of_readings(request, observations, note.size)
        watch.lap("solve")
        return found
    contract = lowered_claim(request, model, Claim.of_note(observations, note.size, len(model.factors)), request.states)
    if contract is None:
        raise InputError(
            "model: a note needs noise in the spot that is not negligible beside its drift, "
            "and dynamics of any other factor that do not depend on the spot"
        )
    outcome = run_contracts([contract], watch)
    values = by_name(request, model, outcome.readings.T)
    errors = by_name(request, model, outcome.errors.T, are_errors=True)
    by_buckets, bucket_errors = adjoint_buckets(request, contract, outcome, watch)
    return Readings(values | by_buckets, errors | bucket_errors, *outcome.sizes[0].tolist())


def _zeros(request: Request) -> dict[str, np.ndarray]:
    """Return zeros for each quantity, shaped as a `Result` has it."""
    (points, factors), assets = request.states.shape, asset_count(request.model)
    entries = {"value": 1, "delta": assets, "gamma": assets, "theta": 1}
    entries |= {name: len(request.shifts.get(name, [0])) for name in request.greeks}
    found = {name: np.zeros((points, count) if count > 1 else points) for name, count in entries.items()}
    for name, positions in (request.buckets or {}).items():
        found.setdefault(BUCKETS + name, np.zeros((points, positions.max(initial=-1) + 1)))
    return found | {"cross_gamma": np.zeros((points, factors, factors))}
