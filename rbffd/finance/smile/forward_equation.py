"""Dupire's forward equation, whose one solve gives the calls of all strikes and maturities.

With F(t) the forward, x = strike / F and c = call / (discount factor × F), it is

    ∂c/∂t = σ(x, t)² x² ∂²c/∂x² / 2,     c(x, 0) = max(1 - x, 0).

Rates, yields and proportional dividends drop out. A cash dividend moves the strikes: C(K, after) = C(K + cash, before).
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, load, splat, store
from rbffd.errors import InputError
from rbffd.finance.market.dividends import drops_of
from rbffd.finance.models.base import Model, curve_times
from rbffd.space.smoothing import interpolation

# Derived: a spacing h errs by (h d / deviation)⁴ / 480 of the volatility, at d deviations from the forward.
_CELLS_PER_DEVIATION = 12
_EVEN_DEVIATIONS = 4.0  # speed: beyond so many of the least deviation, the spacing grows
_REACH = 9.0  # of the nodes, in the greatest deviation; beyond it the density is under rounding
_MOST_LOGARITHM = 25.0  # of x, so that a huge volatility cannot overflow it
_TINY = 1e-100  # keeps the far tails from subnormal numbers, which are a hundred times slower
_CONTOUR_POINTS = 20  # precision: the error is 3.89 to the minus this


def _contour() -> tuple[Array, Array]:
    """Return points z and weights w with exp(x) = Re Σ w / (z - x) for x ≤ 0: half of Weideman's Talbot contour."""
    angles = np.pi * (2 * np.arange(_CONTOUR_POINTS // 2) + 1) / _CONTOUR_POINTS
    cotangents = 1 / np.tan(0.6407 * angles)
    points = _CONTOUR_POINTS * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
    weights = np.exp(points) * (0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j) * -2j
    return points, weights / (weights / points).sum().real  # exact at x = 0, so that a straight line is kept


_POINTS, _WEIGHTS = _contour()
_BELOW, _INVERSE, _ABOVE = range(3)  # the rows of a tridiagonal factorisation


class ForwardCurve:
    """The forward of a spot and the discount factor at any time, if growth and rate are piecewise constant.

    It never evaluates the model's covariance, which a surface lacks until it is fitted.

    drops: by the time of each cash dividend, the share of the forward that it takes.
    """

    def __init__(self, model: Model, state: Array) -> None:
        dividends, spot = drops_of(model.dividends, math.inf), float(state[0])
        starts = sorted({*curve_times(model, math.inf)[:-1], *dividends})
        middles = [(start + end) / 2 for start, end in itertools.pairwise([*starts, starts[-1] + 1])]
        self.starts = np.array(starts)
        self.growths = np.array([np.ravel(model.drift(state[None], time)[0])[0] / spot for time in middles])  # type: ignore[index]
        if jumps := model.jumps(math.inf):
            self.growths += jumps[1] @ np.expm1(jumps[0])
        self.rates = np.array([np.ravel(model.discount(state[None], time))[0] for time in middles])
        self.log_discounts = -np.cumsum(np.append(0.0, self.rates[:-1] * np.diff(starts)))
        self.drops: dict[float, float] = {}
        forwards = [spot]
        for growth, (start, end) in zip(self.growths.tolist(), itertools.pairwise(starts), strict=False):
            kept, cash = dividends.get(end, (1.0, 0.0))
            before_cash = kept * forwards[-1] * math.exp(growth * (end - start))
            if before_cash <= cash:
                raise InputError(f"dividends: by time {end:g} they have taken all of the spot, {spot:g}")
            if cash:
                self.drops[end] = cash / before_cash
            forwards.append(before_cash - cash)
        self.log_forwards = np.log(forwards)

    def log_forward(self, times: Array) -> Array:
        """Return the logarithm of the forward, after any dividend at each time."""
        piece = np.searchsorted(self.starts, times, side="right") - 1
        return self.log_forwards[piece] + self.growths[piece] * (times - self.starts[piece])

    def discount(self, times: Array) -> Array:
        piece = np.searchsorted(self.starts, times, side="right") - 1
        return np.exp(self.log_discounts[piece] - self.rates[piece] * (times - self.starts[piece]))


class ForwardEquation:
    """The forward equation on nodes x (n,), by compact stencils of fourth order, and exact in time for a fixed σ.

    least, most: the deviations of log x under the narrowest and the widest distribution that must be resolved.
    crowding: a factor on the number of nodes.
    """

    def __init__(self, least: float, most: float, crowding: float = 1.0) -> None:
        width, spacing = _EVEN_DEVIATIONS * least, 1 / (_EVEN_DEVIATIONS * _CELLS_PER_DEVIATION * crowding)
        count = math.ceil(math.asinh(min(_REACH * most + most**2 / 2, _MOST_LOGARITHM) / width) / spacing)
        self.logarithms = width * np.sinh(spacing * np.arange(-count, count + 1))
        self.nodes = x = np.exp(self.logarithms)
        # Numerov's weights on uneven nodes: Σ mass_j u''_j = Σ stiffness_j u_j for every quartic u.
        left, right = np.diff(x)[:-1], np.diff(x)[1:]
        below = (left**2 + left * right - right**2) / (12 * left)
        above = (right**2 + left * right - left**2) / (12 * right)
        self.mass = np.pad([below, (left + right) / 2 - below - above, above], ((0, 0), (1, 1)))
        self.stiffness = np.pad([1 / left, -1 / left - 1 / right, 1 / right], ((0, 0), (1, 1)))
        self.mass[1, [0, -1]] = 1.0  # the ends stay as they are
        self.payoff = np.maximum(1 - x, 0.0)
        self.payoff[count] = width * spacing / 12  # what the trapezoid rule misses at a kink
        self._drop_matrices: dict[float, csr_matrix] = {}

    def calls(
        self, times: Array, x: Array, volatility: Callable[[float], Array], changes: Array, drops: dict[float, float]
    ) -> Array:
        """Return c at the points (x, times), each (k,).

        volatility: gives σ at the nodes at a time. It is taken as constant between the `changes` and the `times`.
        """
        calls, found = self.payoff[:, None], np.empty(len(x))
        stops = np.unique([0.0, *times, *changes[changes < times.max(initial=0.0)]])
        for start, end in itertools.pairwise(stops.tolist()):
            calls = self.advance(calls, volatility((start + end) / 2), start, end, drops)
            if (is_due := times == end).any():
                found[is_due] = self.reader(x[is_due]) @ calls[:, 0]
        return found + np.maximum(self.nodes[0] - x, 0.0)  # below the nodes, a call is a forward contract

    def advance(
        self,
        calls: Array,
        volatility: Array | float,
        start: float,
        end: float,
        drops: dict[float, float],
        basis: Array | None = None,
    ) -> Array:
        """Return the calls just after the time `end`, from those just after `start`.

        calls: (n, 1 + k), c and then its derivatives by k parameters. volatility: σ at the nodes.
        basis: (n, j), the derivatives of log σ by the last j of the parameters.
        """
        inverse_diffusion = 2 / (volatility * self.nodes) ** 2
        basis = np.empty((len(calls), 0)) if basis is None else basis
        for earlier, later in itertools.pairwise([start, *sorted(each for each in drops if start < each < end), end]):
            calls = _exponential(self.mass, (later - earlier) * self.stiffness, inverse_diffusion, calls, basis)
            if share := drops.get(later):
                if share not in self._drop_matrices:
                    self._drop_matrices[share] = self.reader((1 - share) * self.nodes + share) / (1 - share)
                calls = self._drop_matrices[share] @ calls
        return calls

    def reader(self, at: Array) -> csr_matrix:
        """Return the matrix that interpolates from the nodes to other x. It is flat beyond the ends."""
        return interpolation(self.nodes, at.clip(self.nodes[0], self.nodes[-1]))


@compiled
def _exponential(mass: Array, stiffness: Array, inverse_diffusion: Array, calls: Array, basis: Array) -> Array:
    """Return exp(A) c and its derivatives, for A = diffusion M⁻¹ K with the mass M and the stiffness K.

    It is Re Σ w u, where (z - A) u = c at each point z of the contour.
    A change in log σ adds 2 (z u - c) times that change to the right side. Eight columns are solved side by side.
    """
    size, columns = calls.shape
    first, blocks = columns - basis.shape[1], -(-columns // WIDTH)
    given, changes, sums = np.zeros((3, blocks, size, WIDTH))
    weights, factors = np.empty((3, size)), np.zeros((3, size + 1), dtype=np.complex128)
    for i in range(size):
        for k in range(3):
            weights[k, i] = mass[k, i] * inverse_diffusion[min(max(i + k - 1, 0), size - 1)]
        for j in range(columns):
            given[j // WIDTH, i, j % WIDTH] = calls[i, j] + _TINY
            changes[j // WIDTH, i, j % WIDTH] = 2 * basis[i, j - first] if j >= first else 0.0
    right, solution = np.zeros((2, size + 2, WIDTH)), np.zeros((2, size + 2, WIDTH))  # real and imaginary; from row 1
    rates = np.empty(size, dtype=np.complex128)
    for point in range(len(_POINTS)):
        z, weight = _POINTS[point], _WEIGHTS[point]
        for i in range(size):
            factors[_BELOW, i] = z * weights[0, i] - stiffness[0, i]
            pivot = z * weights[1, i] - stiffness[1, i] - factors[_BELOW, i] * factors[_ABOVE, i]
            factors[_INVERSE, i] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
            factors[_ABOVE, i + 1] = (z * weights[2, i] - stiffness[2, i]) * factors[_INVERSE, i]
            store(right, (0, i + 1), load(given, (0, i)))
            store(right, (1, i + 1), splat(0.0))
        _solve(weights, factors, right, solution)
        for i in range(size):
            rates[i] = z * complex(solution[0, i + 1, 0], solution[1, i + 1, 0]) - given[0, i, 0]
        for j in range(blocks):
            if columns > 1:
                for i in range(size):
                    change = load(changes, (j, i))
                    store(right, (0, i + 1), load(given, (j, i)) + change * splat(rates[i].real))
                    store(right, (1, i + 1), change * splat(rates[i].imag))
                _solve(weights, factors, right, solution)
            for i in range(size):
                term, _ = _times(weight, load(solution, (0, i + 1)), load(solution, (1, i + 1)))
                store(sums, (j, i), load(sums, (j, i)) + term)
    found = np.empty((size, columns))
    for i in range(size):
        for j in range(columns):
            found[i, j] = sums[j // WIDTH, i, j % WIDTH]
    return found


@inner
def _solve(weights: Array, factors: Array, right: Array, solution: Array) -> None:
    """Solve the factorised tridiagonal system whose right side is the weights times `right`."""
    real = imaginary = splat(0.0)
    for i in range(weights.shape[1]):
        real, imaginary = _times(-factors[_BELOW, i], real, imaginary)
        for k in range(3):
            real = real + splat(weights[k, i]) * load(right, (0, i + k))
            imaginary = imaginary + splat(weights[k, i]) * load(right, (1, i + k))
        real, imaginary = _times(factors[_INVERSE, i], real, imaginary)
        store(solution, (0, i + 1), real)
        store(solution, (1, i + 1), imaginary)
    for i in range(weights.shape[1] - 1, 0, -1):
        real, imaginary = _times(factors[_ABOVE, i], real, imaginary)
        real, imaginary = load(solution, (0, i)) - real, load(solution, (1, i)) - imaginary
        store(solution, (0, i), real)
        store(solution, (1, i), imaginary)


@inner
def _times(factor: complex, real: Any, imaginary: Any) -> tuple[Any, Any]:
    a, b = splat(factor.real), splat(factor.imag)
    return a * real - b * imaginary, a * imaginary + b * real
