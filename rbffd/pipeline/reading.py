"""Any operator, or rows of them, applied to a solution at any points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.operators import Operator, as_operator, atoms_of, is_zero
from rbffd.errors import InputError
from rbffd.pipeline.snapshot import Snapshot


def applied(operator: Operator | Sequence[Any], snapshot: Snapshot, at: Array) -> Array:
    """One operator gives (m, ...), for each component; a row of them (m,); and k rows (m, k)."""
    state = snapshot.state.reshape(len(snapshot.state), -1)
    components = state.shape[1]

    def on_row(row: dict[int, Operator]) -> Array:
        return sum((on_component(entry, column) for column, entry in row.items()), np.zeros(len(at)))

    def on_component(entry: Operator, column: int) -> Array:
        values = snapshot.space.matrix(entry, at, snapshot.time) @ state[:, column]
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
