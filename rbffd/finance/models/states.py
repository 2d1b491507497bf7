"""Check the points at which a price is asked for, and gather them in one array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, unknown
from rbffd.finance.models.base import Model, asset_count
from rbffd.method import Method

MAX_POINTS = 100_000
# A positive factor is solved for in logarithms, and its square must not overflow.
LEAST_POSITIVE = 1e-30
MOST_POSITIVE = 1e30
_NEARLY_ZERO = 1e-20  # it stands for a 0 that is given for such a factor, as for a volatility


def as_states(model: Model, given: Mapping[str, Any]) -> Array:
    """Return states (n, factors) from a value or a list for each named factor, broadcast against one another."""
    spot: Any = given.get("spot")
    if len(model.factors) == len(given) == 1 and type(spot) in (float, int) and LEAST_POSITIVE < spot < MOST_POSITIVE:
        return np.array([[spot]], dtype=float)  # a shortcut for the usual case
    assets, names = asset_count(model), list(dict.fromkeys(factor.name for factor in model.factors))
    for name in given:
        if name not in names and name in vars(Method()):
            raise InputError(f"{name} belongs to the method: give method=Method({name}=...)")
        if name not in names:
            raise unknown(f"state of {type(model).__name__}", name, names)
    columns = []
    for factor in model.factors[assets - 1 :]:
        if given.get(factor.name) is None:
            raise InputError(f"{factor.name} is needed: today's value, which {type(model).__name__} starts from")
        several = factor.name == "spot" and assets > 1
        values = checks.numbers(factor.name, given[factor.name], depth=1 + several)
        least = float(values.min())
        if factor.range != "real":
            checks.number(factor.name, least, 0, above=factor.name == "spot" and factor.range == "positive")
        if factor.range == "positive" and not LEAST_POSITIVE < least <= values.max() < MOST_POSITIVE:
            values = np.where(values == 0, _NEARLY_ZERO, values)
            checks.numbers(factor.name, values, LEAST_POSITIVE, MOST_POSITIVE, depth=2)
        if several and values.shape[-1:] != (assets,):
            raise InputError(f"spot has shape {values.shape}; each point needs {assets} spots, one for each asset")
        columns += list(values.reshape(-1, assets if several else 1).T)
    lengths = {len(column) for column in columns} - {1}
    if len(lengths) > 1:
        raise InputError(
            f"{' and '.join(names)} have different lengths, {sorted(lengths)}; give one value, or one each"
        )
    checks.number("the number of points in spot", max(lengths, default=1), most=MAX_POINTS)
    states = np.empty((max(lengths, default=1), len(columns)))
    for axis, column in enumerate(columns):
        states[:, axis] = column
    return states
