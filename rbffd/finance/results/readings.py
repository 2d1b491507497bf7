"""What a solver has found at the points of a request, before that becomes a `Result`."""

from typing import NamedTuple

from nodegen.arrays import Array


class Readings(NamedTuple):
    """values, errors: by name, shaped as a `Result` has them. nodes, steps: of the largest grids."""

    values: dict[str, Array]
    errors: dict[str, Array]
    nodes: int
    steps: int
