"""The operator of a system as a matrix of blocks. One equation is a system with one block."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.equations.conditions import Condition, Robin
from rbffd.equations.fields import Field
from rbffd.equations.nonlinear import Nonlinear, Pointwise, is_nonlinear
from rbffd.equations.operators import Operator, Terms, as_operator, atoms_of, is_zero, normal_derivative
from rbffd.equations.slopes import partial_derivative
from rbffd.errors import InputError, brief

Operators = Operator | Sequence[Sequence[Any]]
Blocks = dict[tuple[int, int], Operator]  # by the row, which is an equation, and the column, which is a component
BlockTerms = dict[tuple[int, int], Terms]


def shape_of(operator: Operators) -> tuple[int, ...]:
    """Return the shape of the solution's value at one point: () for one equation, or (components,)."""
    if isinstance(operator, Operator):
        return ()
    is_nested = isinstance(operator, list | tuple) and all(isinstance(row, list | tuple) for row in operator)
    if not is_nested or not operator or any(len(row) != len(operator) for row in operator):
        raise InputError(
            f"operator is {brief(operator)}; build it from rbffd.D or rbffd.laplacian, "
            "or for a system give a square nested list of operators"
        )
    return (len(operator),)


def blocks_of(operator: Operators) -> Blocks:
    """Return the operator's entries by (row, column), without the zeros off the diagonal."""
    if isinstance(operator, Operator):
        return {(0, 0): operator}
    entries = {(i, j): as_operator(entry) for i, row in enumerate(operator) for j, entry in enumerate(row)}
    return {(i, j): entry for (i, j), entry in entries.items() if i == j or not is_zero(entry)}


def row_of(condition: Robin | Condition, component: int, components: int, dimension: int) -> dict[int, Operator]:
    """Return the operators, by column, of the boundary condition on one component."""
    if isinstance(condition, Robin):
        return {component: condition.alpha + condition.beta * normal_derivative}
    row: Any = condition.operator
    if not isinstance(row, list | tuple):
        return {component: as_operator(row)}
    if len(row) == components and all(isinstance(each, list | tuple) for each in row):
        row = row[component]
    elif condition.component is None and components > 1:
        raise InputError("a Condition in a system needs a row of operators for each component, or a component")
    if len(row) != components:
        raise InputError(f"a Condition has a row of {len(row)} operators, for {components} components")
    return {column: entry for column, entry in enumerate(map(as_operator, row)) if not is_zero(entry)}


def components_of(condition: Any, components: int) -> Sequence[int]:
    """Return the components for which a boundary condition holds."""
    if condition.component is None:
        return range(components)
    return [checks.integer("component", condition.component, 0, components - 1)]


def component_count(blocks: Blocks | BlockTerms) -> int:
    return 1 + max(row for row, _ in blocks)


def any_varies(blocks: Blocks) -> bool:
    return any(entry.varies_in_time for entry in blocks.values())


def any_nonlinear(blocks: Blocks) -> bool:
    return any(map(is_nonlinear, blocks.values()))


def linearised(blocks: Blocks, around: Field | None, points: Array, time: float) -> BlockTerms:
    """Return the local terms of each block, with the nonlinear ones linearised about the field `around`."""
    found = {place: entry.terms(points, time) for place, entry in blocks.items()}
    components = component_count(blocks)
    for (row, column), entry in blocks.items():
        for coefficient, atom in atoms_of(entry):
            if isinstance(atom, Nonlinear):
                (scale,) = coefficient.terms(points, time).values()
                for component, terms in _tangent(Pointwise(atom, column, components), around, points, time):
                    total = found.setdefault((row, component), {})
                    for orders, value in terms.items():
                        total[orders] = total.get(orders, 0) + scale * value
    return found


def _tangent(term: Pointwise, around: Field | None, points: Array, time: float) -> list[tuple[int, Terms]]:
    """Return a nonlinear term's linearisation: (component, terms times the function's slope) for each operator."""
    expanded = [{k: entry.terms(points, time) for k, entry in each.items()} for each in term.arguments]
    arguments = [_applied(each, around, points) for each in expanded]
    found = []
    for number, each in enumerate(expanded):
        sizes = np.full(len(points), np.abs(arguments[number]).max() or 1.0)
        slope = term.slope(number, arguments, sizes, points, time)
        slope = np.where(np.isfinite(slope), slope, 0)
        found += [(k, {orders: slope * value for orders, value in terms.items()}) for k, terms in each.items()]
    return found


def _applied(row: dict[int, Terms], field: Field | None, points: Array) -> Array:
    """Return a row of operators applied to a field (n,). Derivatives that are not finite count as 0."""
    total = np.zeros(len(points))
    if field is None:
        return total
    for component, terms in row.items():
        for orders, coefficient in terms.items():
            derivative = partial_derivative(field.unchecked, points, orders).reshape(len(points), -1)
            total = total + coefficient * np.nan_to_num(derivative[:, component])
    return total
