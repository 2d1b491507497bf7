"""The values and errors that a solver found at the points of a request, before they become a `Result`."""

from typing import NamedTuple

from nodegen.arrays import Array


class Readings(NamedTuple):
    """What a solver found at the points of a request.

    values, errors: by name, shaped as in a `Result`. nodes, steps: the sizes of the largest solve.
    """

    values: dict[str, Array]
    errors: dict[str, Array]
    nodes: int
    steps: int
