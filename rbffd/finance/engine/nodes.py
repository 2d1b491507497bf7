"""Nodes on a line, which crowd around the foci of an equation and meet each of its pins."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner

# Stencils are polynomials in S, which fit badly where neighbours differ by more than a factor of about two.
_WIDEST_IN_LOGARITHMS = 2.0  # at level 1
_WITHIN_FOCUS = 0.75  # derived: it keeps the spacing within a quarter of the width, along a focus of any length
_LEAST_CELLS = 6  # in all, for the stencils that interpolate
_LEVEL_OF_COUNT = 2.5  # any at which the midpoint rule follows the spacing closely


@compiled
def measure(equations: Array, foci: Array, pins: Array) -> Array:
    """For each pin, the number of cells at level 1 from it to the next."""
    lengths = np.zeros(len(pins))
    for equation in equations:
        for pin in range(equation.first_pin, equation.stop_pin - 1):
            lengths[pin] = _length(equation, foci, pins[pin], pins[pin + 1])
    return lengths


@inner
def node_count(equation: np.record, lengths: Array, level: float) -> int:
    count = 1
    for pin in range(equation.first_pin, equation.stop_pin - 1):
        count += _cells(equation, lengths[pin], level)
    return count


@compiled
def place(equations: Array, foci: Array, pins: Array, lengths: Array, tasks: Array) -> Array:
    """The spots of the nodes of all tasks, end to end."""
    nodes = np.empty(tasks[-1].stop_node)
    for task in tasks:
        equation, first = equations[task.equation], task.first_node
        for pin in range(equation.first_pin, equation.stop_pin - 1):
            cells = _cells(equation, lengths[pin], task.level)
            _fill(equation, foci, pins[pin], pins[pin + 1], lengths[pin], nodes[first : first + cells + 1])
            first += cells
    return nodes


@inner
def _cells(equation: np.record, length: float, level: float) -> int:
    stretches = equation.stop_pin - equation.first_pin - 1
    # However short, a stretch is refined with the level, or else no comparison of levels would see its error.
    return max(math.ceil(max(length, 1.0 / stretches) * level), math.ceil(_LEAST_CELLS / stretches))


@inner
def _spacing(equation: np.record, foci: Array, x: float) -> float:
    """At level 1: (Σ 1 / h²)^(-1/2) over the foci, where h = √(width² + distance²) makes nodes lie as a sinh does.

    A focus with a length takes the mean of h from its two ends, less what that length adds. It must be this smooth: a
    bend in the spacing would leave errors twenty times as large beside a jump.
    """
    density = _WIDEST_IN_LOGARITHMS**-2 if equation.is_logarithmic else 0.0
    for k in range(equation.first_focus, equation.stop_focus):
        width, half = foci[k].width, (foci[k].upper - foci[k].lower) / 2
        square = width**2 + (x - foci[k].lower) ** 2
        if half > 0:
            mean = (math.sqrt(square) + math.sqrt(width**2 + (x - foci[k].upper) ** 2)) / 2
            square = (mean - half + _WITHIN_FOCUS * width * half / (half + width / 2)) ** 2
        density += 1 / square
    return 1 / math.sqrt(density)


@inner
def _length(equation: np.record, foci: Array, lower: float, upper: float) -> float:
    """∫ dx / spacing between two spots: the number of cells at level 1."""
    x, end = (math.log(lower), math.log(upper)) if equation.is_logarithmic else (lower, upper)
    cells, step = 0.0, _spacing(equation, foci, x) / _LEVEL_OF_COUNT
    while True:
        step = _spacing(equation, foci, x + step / 2) / _LEVEL_OF_COUNT
        if not x + step < end:
            return (cells + (end - x) / step) / _LEVEL_OF_COUNT
        x += step
        cells += 1


@inner
def _fill(equation: np.record, foci: Array, lower: float, upper: float, length: float, nodes: Array) -> None:
    """Follow dx/di = spacing × length / cells by the midpoint rule; then move each node along it to meet the end."""
    x, end = (math.log(lower), math.log(upper)) if equation.is_logarithmic else (lower, upper)
    cells = len(nodes) - 1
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
