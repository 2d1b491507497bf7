"""The term that jumps add to the pricing equation: Σ intensity V(S e^size), over the model's quadrature of sizes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len
from scipy.sparse import csr_matrix, eye, kron

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.models.base import Model, has_positive_spots
from rbffd.finance.pde.sampling import Sampling
from rbffd.method import Method, asks_for_scattered
from rbffd.space.base import Space, scaled_rows
from rbffd.space.smoothing import gauss_rule, interpolation

_SAME_LOG_SPOT = 12  # decimals
_MOST_LANDINGS = 600  # from each node; empirical, and it bounds the cost of the matrix

# Empirical. The lattice is refined with the nodes, so that comparing levels measures its error too.
_LATTICE_PER_NODE = 2  # points within the domain
_MOST_LATTICE_PER_NODE = 8  # within the domain and the reach of one jump
_SIZES_PER_POINT = 4
_MARGIN = 5  # points of the lattice, so that its stencils are centred
# Speed, measured: the nodes on a line up to which the product of the factors is quicker than they are in turn.
_MOST_MULTIPLIED_OUT = 250
_WORK_OF_A_POINT = 60


def has_lines_for_jumps(model: Model, method: Method) -> bool:
    """Return whether the nodes will be a product whose first axis is the log spot, with stencils along its axes."""
    is_product = method.layout in ("auto", "adapted", "cartesian") and method.coordinates == "auto"
    return (
        is_product and has_positive_spots(model) and method.space in ("auto", "axis") and not asks_for_scattered(method)
    )


def keeps_jumps_apart(model: Model, method: Method) -> bool:
    """Return whether the jumps can be iterated on, outside the matrix. That needs steps that are solved exactly."""
    is_exact = method.stepper in ("auto", "exponential", "bdf3", "bdf4") and method.obstacle in ("auto", "policy")
    return is_exact and has_lines_for_jumps(model, method)


class Jumps(ABC):
    """The jump term, acting on the unknown: the price over the numeraire.

    intensity: the yearly rate of all jumps.
    action: if the term is to be in no matrix, the function that applies it to nodal values.
    """

    intensity: float
    action: Callable[[Array], Array] | None = None

    @abstractmethod
    def matrix(self, space: Space, points: Array) -> csr_matrix:
        """Return the term as a matrix (m, n) from the nodal values to the nodes."""

    @abstractmethod
    def term(self, space: Space, values: Array, at: Array) -> Array:
        """Return the term (m,) at any points (m, factors)."""

    def past_barrier(self, prices: Callable[[Array], Array]) -> Array | float:
        """Return the part (n,) from jumps that land beyond a barrier, given the prices there."""
        return 0.0


class Landings(Jumps):
    """The jump term on any nodes, by interpolating the solution wherever a jump from each node lands."""

    def __init__(self, sampling: Sampling) -> None:
        self.grid, self.box = sampling.grid, sampling.box
        spots = sampling.states[:, 0]
        closest = float(np.diff(np.unique(np.log(spots[spots > 0]).round(_SAME_LOG_SPOT))).min())
        spacing = max(closest, np.ptp(_quadrature(sampling.model, np.inf)[0]) / _MOST_LANDINGS)
        self.sizes, self.intensities = _quadrature(sampling.model, spacing)
        self.intensity = self.intensities.sum()

    def matrix(self, space: Space, points: Array) -> csr_matrix:
        coordinate_map, numeraire = self.grid.coordinate_map, self.grid.numeraire
        states = coordinate_map.states(points)
        landed = np.repeat(states, len(self.sizes), axis=0)
        landed[:, 0] *= np.tile(np.exp(self.sizes), len(states))
        # Over the numeraire the price is flat in the far field, so a jump out of the box takes the edge's value.
        inside = np.clip(coordinate_map.coordinates(landed), *self.box)
        numeraire_ratio = numeraire(landed).reshape(len(states), -1) / numeraire(states)[:, None]
        return space.integrate(inside.reshape(len(states), len(self.sizes), -1), self.intensities * numeraire_ratio)

    def term(self, space: Space, values: Array, at: Array) -> Array:
        return self.matrix(space, at) @ values


class Convolution(Jumps):
    """The jump term on a product layout, where it is a convolution in the log spot. It is the product of three maps.

    The first gathers the values on an even lattice and keeps their moments, the second is a fast Fourier transform, and
    the third interpolates back. The numeraire cash + weight S is taken out of the transform, which would lose digits
    to its range: it makes two kernels, of which the second has each intensity times e^size.
    """

    def __init__(self, sampling: Sampling, corridor: Corridor, *, is_apart: bool) -> None:
        assert sampling.mesh.nodes.axes
        self.sampling = sampling
        line = sampling.mesh.nodes.axes[0]
        self.count, self.lines = len(line), len(sampling.states) // len(line)
        states = sampling.states[:: self.lines]
        log_spots = np.log(states[:, 0])

        rough_sizes, _ = _quadrature(sampling.model, np.inf)
        lowest, highest = log_spots.min() + min(rough_sizes.min(), 0), log_spots.max() + max(rough_sizes.max(), 0)
        gap = max(np.ptp(log_spots) / _LATTICE_PER_NODE, (highest - lowest) / _MOST_LATTICE_PER_NODE) / self.count
        lattice = lowest + gap * np.arange(-2 * _MARGIN, math.ceil((highest - lowest) / gap) + 2 * _MARGIN)
        self.length = len(lattice)

        sizes, intensities = _quadrature(sampling.model, gap / _SIZES_PER_POINT)
        self.intensity = intensities.sum()
        offsets = np.arange(math.floor(sizes.min() / gap) - _MARGIN, math.ceil(sizes.max() / gap) + _MARGIN)
        spread = interpolation(gap * offsets, sizes).T
        back = interpolation(lattice, log_spots)
        cash, weights = sampling.grid.numeraire
        is_alive = corridor.surrounds(states) / sampling.numeraire[:: self.lines]
        self.kernels: list[tuple[Array, csr_matrix]] = []
        for power, share in enumerate((cash, weights[0] * states[:, 0])):
            if np.any(share):
                kernel = np.zeros(next_fast_len(self.length, real=True))
                kernel[-offsets] = spread @ (intensities * np.exp(power * sizes))
                self.kernels.append((np.fft.rfft(kernel)[:, None], scaled_rows(back, share * is_alive)))

        cuts = np.clip(np.log(corridor.levels), lattice[0], lattice[-1])
        points, lengths = gauss_rule(np.unique(np.concatenate([lattice, log_spots, cuts])))
        gather = scaled_rows(interpolation(lattice, points), lengths / gap)
        spots = np.exp(points)
        is_within = corridor.contains(spots[:, None])
        # Over the numeraire the price is flat in the far field, so a jump out of the box takes the edge's value.
        landed = np.clip(sampling.positions(spots[is_within]), line[0], line[-1])
        self.gather = gather[is_within].T @ interpolation(line, landed)
        self.gather_beyond, self.spots_beyond = gather[~is_within].T, spots[~is_within]
        if is_apart and (self.lines > 1 or self.count > _MOST_MULTIPLIED_OUT):
            self.action = self._applied

    def matrix(self, space: Space, points: Array) -> csr_matrix:
        return csr_matrix(self._block) if self.lines == 1 else kron(self._block, eye(self.lines), "csr")

    def term(self, space: Space, values: Array, at: Array) -> Array:
        return space.derivatives(self._applied(values), [(0,) * at.shape[1]], at)[0]

    def past_barrier(self, prices: Callable[[Array], Array]) -> Array | float:
        if len(self.spots_beyond) == 0:
            return 0.0
        states = np.tile(self.sampling.states[: self.lines], (len(self.spots_beyond), 1))
        states[:, 0] = self.spots_beyond.repeat(self.lines)
        values = prices(states) / self.sampling.grid.numeraire(states)
        return self._convolved(self.gather_beyond @ values.reshape(-1, self.lines)).ravel()

    @cached_property
    def _block(self) -> Array:
        """The term on one line, (count, count)."""
        return self._convolved(self.gather.toarray())

    def _applied(self, values: Array) -> Array:
        by_line = values.reshape(self.count, self.lines)
        if self.count <= _MOST_MULTIPLIED_OUT:
            work.spend(work.PER_CALL + work.PER_MULTIPLICATION * self.count * len(values))
            return (self._block @ by_line).ravel()
        return self._convolved(self.gather @ by_line).ravel()

    def _convolved(self, gathered: Array) -> Array:
        """Convolve values on the lattice (lattice, k) with the jumps, and return them at the nodes (count, k)."""
        work.spend(work.PER_CALL + _WORK_OF_A_POINT * gathered.size)
        length = next_fast_len(self.length, real=True)
        spectrum = np.fft.rfft(gathered, length, axis=0)
        parts = [back @ np.fft.irfft(kernel * spectrum, length, axis=0)[: self.length] for kernel, back in self.kernels]
        return sum(parts[1:], parts[0])


def jumps_on(sampling: Sampling, corridor: Corridor, method: Method) -> Jumps:
    if has_lines_for_jumps(sampling.model, method):
        return Convolution(sampling, corridor, is_apart=keeps_jumps_apart(sampling.model, method))
    return Landings(sampling)


def _quadrature(model: Model, spacing: float) -> tuple[Array, Array]:
    sizes, intensities = model.jumps(spacing) or ((), ())
    return np.asarray(sizes, dtype=float), np.asarray(intensities, dtype=float)
