"""Number and shift the buckets: the single values of a curve, a table or a list of dividends."""

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError, brief, unknown
from rbffd.finance.market.curves import Curve
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import GriddedVolatility, Model
from rbffd.finance.results.sensitivities import PREFIX, Shift, parameters_of, shifts

BUCKETS = "buckets."  # before a parameter's name, while its buckets pass through a solver as one more Greek
_PAST = -1


def bucket_positions(model: Model, given: object, calendar: Calendar) -> dict[str, Array] | None:
    """Return for each parameter that is asked for the positions of its buckets, or None if none is asked for.

    They are shaped like the parameter's values, and count those that are left once the model is in years. A value
    whose time is past has -1.
    """
    if not isinstance(given, str | list | tuple | set):
        raise InputError(f"buckets is {brief(given)}; it must be a list such as ['volatility', 'rate', 'dividends']")
    if not given:
        return None
    found, known = {}, [*parameters_of(model), "dividends"]
    for name in [given] if isinstance(given, str) else given:
        if not isinstance(name, str) or name not in known:
            raise unknown(f"buckets of {type(model).__name__}", name, known)
        found[name] = _positions(model, name, calendar)
    return found


def _positions(model: Model, name: str, calendar: Calendar) -> Array:
    given = getattr(model, name)
    if name == "dividends":
        times = np.array([calendar.years(name, each.time, is_at_dawn=True) for each in given])
        ranks = np.argsort(np.argsort(times, kind="stable"))
        return np.maximum(ranks - np.count_nonzero(times <= 0), _PAST)
    if has_table(model, name):
        return np.arange(np.size(given)).reshape(np.shape(given))
    parts, count = [], 0
    for entry in _entries(model, name):
        positions = np.array(count)
        if isinstance(entry, Curve):
            positions = np.arange(-len(entry.values), 0) + len(entry.in_years(name, calendar).values)
            positions = np.where(positions < 0, _PAST, positions + count)
        parts.append(positions)
        count = positions.max() + 1
    if not isinstance(given, tuple):
        return parts[0]
    return np.array(parts) if len({each.shape for each in parts}) == 1 else np.hstack(parts)


def has_table(model: Model, name: str) -> bool:
    return name == "volatility" and isinstance(model, GriddedVolatility) and model.has_table


def _entries(model: Model, name: str) -> list[object]:
    """Return a parameter's number or curve for each asset, or for each pair of assets."""
    given, values = getattr(model, name), parameters_of(model)[name]
    if not isinstance(given, tuple):
        return [given]
    return list(values if name == "correlation" else given)


def buckets_of(model: Model, name: str) -> list[Shift]:
    """Return a shift of size 1 for each value of a parameter."""
    if name == "dividends":
        return [Shift(name, 0, each.amount, 1.0, bucket=k) for k, each in enumerate(model.dividends)]
    if has_table(model, name):
        values = np.array(getattr(model, name), dtype=float).ravel().tolist()
        return [Shift(name, 0, value, 1.0, bucket=k) for k, value in enumerate(values)]
    found = []
    for entry, (given, today) in enumerate(zip(_entries(model, name), parameters_of(model)[name], strict=True)):
        if isinstance(given, Curve):
            found += [Shift(name, entry, value, 1.0, bucket=k) for k, value in enumerate(given.values)]
        else:
            found.append(Shift(name, entry, today, 1.0))
    return found


def bucket_shifts(model: Model, name: str, state: Array, deviation: Array, maturity: float) -> list[Shift]:
    """Return a shift for each value of a parameter, sized by its effect on the price. The model must be in years."""
    name = name.removeprefix(BUCKETS)
    buckets = buckets_of(model, name)
    if name == "dividends":
        sizes = [deviation[0] / (1.0 if each.cash else abs(state[0])) for each in model.dividends]
    else:
        parallel, sizes = shifts(model, PREFIX + name, state, deviation, maturity), []
        for shift, entry in zip(parallel, [None] if has_table(model, name) else _entries(model, name), strict=True):
            if isinstance(entry, Curve):  # one zero rate moves two forwards, and by far more than itself
                leverage = np.abs(entry.by_values(np.eye(len(entry.forwards)))).max(axis=0)
                sizes += (shift.size / np.where(leverage > 0, leverage, 1.0)).tolist()
            else:
                sizes += [shift.size] * sum(each.entry == shift.entry for each in buckets)
    return [each._replace(size=size) for each, size in zip(buckets, sizes, strict=True)]


def as_given(flat: Array | None, positions: Array, points: int) -> Array:
    """Return buckets (points, count), or None if all are past, as (points, *positions.shape), with 0 for past ones."""
    zeros = np.zeros((points, 1))
    return (zeros if flat is None else np.column_stack([flat, zeros]))[:, positions]
