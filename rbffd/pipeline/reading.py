"""Any operator, or rows of them, applied to a solution at any points."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.operators import Operator, as_operator, atoms_of, is_zero, varies_in_space
from rbffd.errors import InputError
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.base import by_parts


def integral_of(operator: Operator | Sequence[Any], snapshot: Snapshot) -> Any:
    """Over the domain. A local and linear operator is summed over each simplex before its weights are solved for."""
    space, dimension = snapshot.space, snapshot.nodes.dimension
    total: Any = 0.0
    is_constant = isinstance(operator, Operator) and not (atoms_of(operator) or varies_in_space(operator))
    order = min(map(sum, operator.terms(space.points[:1], snapshot.time))) if is_constant else 0  # type: ignore[union-attr]
    for rule in space.rules(order):
        at = rule.points.reshape(-1, dimension)
        if isinstance(operator, Operator) and not atoms_of(operator):
            total += by_parts(partial(space.integral, rule=rule), operator.terms(at, snapshot.time)) @ snapshot.state
        else:
            total += rule.weights.ravel() @ applied(operator, snapshot, at)
    return total


def applied(operator: Operator | Sequence[Any], snapshot: Snapshot, at: Array) -> Array:
    """One operator gives (m, ...), for each component; a row of them (m,); and k rows (m, k)."""
    state = snapshot.state.reshape(len(snapshot.state), -1)
    components = state.shape[1]

    def on_row(row: dict[int, Operator]) -> Array:
        return sum((on_component(entry, column) for column, entry in row.items()), np.zeros(len(at)))

    def on_component(entry: Operator, column: int) -> Array:
        space, terms = snapshot.space, entry.terms(at, snapshot.time)
        derivatives = space.derivatives(state[:, column].real, list(terms), at)
        if state.dtype.kind == "c":
            derivatives = derivatives + 1j * space.derivatives(state[:, column].imag, list(terms), at)
        values = (np.array(list(terms.values())) * derivatives).sum(axis=0)
        if (rest := space.non_local(entry, at, snapshot.time)) is not None:
            values = values + rest @ state[:, column]
        for coefficient, atom in atoms_of(entry):
            if isinstance(atom, Nonlinear):
                function = Pointwise(atom, column, components)
                (scale,) = coefficient.terms(at, snapshot.time).values()
                values = values + scale * function(list(map(on_row, function.arguments)), at, snapshot.time)
        return values

    if not isinstance(operator, list | tuple):
        columns = [on_component(as_operator(operator), column) for column in range(components)]  # type: ignore[arg-type]
        return np.column_stack(columns) if snapshot.state.ndim > 1 else columns[0]
    if all(isinstance(row, list | tuple) for row in operator):
        return np.column_stack([applied(row, snapshot, at) for row in operator])
    if len(operator) != components:
        raise InputError(f"operator is a row of {len(operator)}, but the solution has {components} component(s)")
    return on_row({column: entry for column, entry in enumerate(map(as_operator, operator)) if not is_zero(entry)})
