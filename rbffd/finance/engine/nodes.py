"""Nodes on a line, which crowd around the foci of an equation and include each of its pins."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.engine.stencils import INTERPOLATION_POINTS

# Stencils are polynomials in S, which fit badly where neighbours differ by more than a factor of about two.
_MAX_LOG_SPACING = 2.0  # at level 1
_WITHIN_FOCUS = 0.75  # derived: it keeps the spacing within a quarter of the width, along a focus of any length
_MEASURING_LEVEL = 2.5  # any at which the midpoint rule follows the spacing closely


@inner
def measure(equation: np.record, foci: Array, pins: Array, lengths: Array) -> None:
    """Fill `lengths` (pins,) with the number of cells at level 1 from each pin to the next, ∫ dx / spacing."""
    for pin in range(equation.first_pin, equation.stop_pin - 1):
        x, end = coordinate(equation, pins[pin]), coordinate(equation, pins[pin + 1])
        cells, step = 0.0, _spacing(equation, foci, x) / _MEASURING_LEVEL
        while True:
            step = _spacing(equation, foci, x + step / 2) / _MEASURING_LEVEL
            if not x + step < end:
                break
            x += step
            cells += 1
        lengths[pin] = (cells + (end - x) / step) / _MEASURING_LEVEL


@inner
def node_count(equation: np.record, lengths: Array, level: float) -> int:
    count = 1
    for pin in range(equation.first_pin, equation.stop_pin - 1):
        count += _cell_count(equation, lengths[pin], level)
    return count


@inner
def place(equation: np.record, foci: Array, pins: Array, lengths: Array, level: float, nodes: Array) -> None:
    """Fill the start of `nodes` with the spots of an equation's nodes at one level."""
    first = 0
    for pin in range(equation.first_pin, equation.stop_pin - 1):
        cells = _cell_count(equation, lengths[pin], level)
        _place_between(equation, foci, pins[pin], pins[pin + 1], lengths[pin], nodes[first : first + cells + 1])
        first += cells


@inner
def coordinate(equation: np.record, spot: float) -> float:
    return math.log(spot) if equation.is_logarithmic else spot


@inner
def _cell_count(equation: np.record, length: float, level: float) -> int:
    stretches = equation.stop_pin - equation.first_pin - 1
    # However short, a stretch is refined with the level, or else no comparison of levels would see its error.
    cells = max(length, 1.0 / stretches) * level
    return math.ceil(max(cells, INTERPOLATION_POINTS / stretches))


@inner
def _spacing(equation: np.record, foci: Array, x: float) -> float:
    """Return the spacing at level 1: (Σ 1 / h²)^(-1/2) over the foci, where h = √(width² + distance²), as for a sinh.

    A focus with a length takes the mean of h from its two ends, less what that length adds. It must be this smooth: a
    bend in the spacing would leave errors twenty times as large beside a jump.
    """
    density = _MAX_LOG_SPACING**-2 if equation.is_logarithmic else 0.0
    for k in range(equation.first_focus, equation.stop_focus):
        width, half = foci[k].width, (foci[k].upper - foci[k].lower) / 2
        square = width**2 + (x - foci[k].lower) ** 2
        if half > 0:
            mean = (math.sqrt(square) + math.sqrt(width**2 + (x - foci[k].upper) ** 2)) / 2
            square = (mean - half + _WITHIN_FOCUS * width * half / (half + width / 2)) ** 2
        density += 1 / square
    return 1 / math.sqrt(density)


@inner
def _place_between(equation: np.record, foci: Array, lower: float, upper: float, length: float, nodes: Array) -> None:
    """Integrate dx/di = spacing × length / cells by the midpoint rule, then slide the nodes to meet the end."""
    x, end, cells = coordinate(equation, lower), coordinate(equation, upper), len(nodes) - 1
    share = length / cells
    step = share * _spacing(equation, foci, x)
    for i in range(cells + 1):
        nodes[i], step = x, share * _spacing(equation, foci, x + step / 2)
        x += step
    lag = (end - nodes[cells]) / _spacing(equation, foci, nodes[cells]) / cells
    before = nodes[0]
    for i in range(1, cells):
        x = nodes[i] + lag * i * (nodes[i + 1] - before) / (2 * share)
        before = nodes[i]
        nodes[i] = math.exp(x) if equation.is_logarithmic else x
    nodes[0], nodes[cells] = lower, upper
