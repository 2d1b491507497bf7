"""Least-squares RBF-FD: the PDE is sampled at several points around each node, and holds there on average.

With E the matrix of interpolation from the nodes to those points, A that of the operator, and W their quadrature
weights, the rows are Eᵀ W E u' = Eᵀ W (A u + f). So the residual is orthogonal to every nodal function. As in
Galerkin's method, the scheme then inherits the equation's own balance of energy, but for errors of quadrature and for
the small jumps between the interpolants of neighbouring stencils.
"""

from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array, unit
from nodegen.compiled import compiled
from nodegen.geometry.nodes import Nodes
from rbffd._support.sparse import trusted_csr
from rbffd._support.threads import in_chunks
from rbffd.equations.operators import Terms, along
from rbffd.space.base import Equations, scaled_rows
from rbffd.space.hyperviscosity import Hyperviscosity, damped
from rbffd.space.nearest import Nearest

# Stability, measured by experiments/benchmarks/stability.py.
_SAMPLE_RADIUS = 0.35  # of the way from a node to a neighbour
_LEAST_ALIGNMENT = 0.3  # the cosine under which no neighbour lies in a direction, which then leads outside
_NEARNESS = 0.5  # the cosine that is given up for a neighbour that is nearer by one spacing
_POINTWISE_SHARE = 0.05  # of the hyperviscosity, added as collocation adds it: it reaches modes that R hardly sees

_REPULSION_STEPS = 200  # to spread the directions of the samples
_CHUNK = 512  # rows for each thread at a time


class LeastSquares(Equations):
    """Equations that impose the PDE on average over `oversampling` points near each node, on that node's stencil.

    spacing: (n,), at the nodes. offsets: (n, k, dimension), from each node to those around it.
    """

    spacing: Array

    def __init__(
        self,
        space: Nearest,
        nodes: Nodes,
        spacing: Array,
        offsets: Array,
        oversampling: int,
        viscosity: Hyperviscosity | None,
    ) -> None:
        self.space = space
        self.viscosity = viscosity
        self.centres = nodes.points
        self.samples = _sample_points(nodes.points, offsets, oversampling)
        self.points = self.samples.reshape(-1, nodes.dimension)
        self.spacing = np.repeat(spacing, oversampling)
        self.volumes = (self.spacing.reshape(-1, oversampling) / spacing.max()) ** nodes.dimension
        # Each row is scaled by the volume around its node, so that the rows of the mass add up to about 1.
        self.scales = np.pad(1 / self.volumes.sum(axis=1), (0, len(space.points) - len(nodes)))
        if space.copies:
            self.points = space.copies.periods.wrapped(nodes, self.points)
            self.volumes[space.copies.periods.repeats(nodes)] = 0

    def matrices(self, terms: Terms, is_equation: Array, rate: Array | None = None) -> tuple[csr_matrix, csr_matrix]:
        identity = {along(self.points.shape[1]): np.ones(len(self.points))}
        operators = [identity, terms]
        damping = np.zeros(len(self.points))
        if self.viscosity:
            roughness = self.viscosity.roughness(self.spacing, self.points.shape[1])
            damping = self.viscosity.damping(terms, self.spacing, rate)
            operators = [identity, damped(terms, _POINTWISE_SHARE * damping, roughness), roughness]
        weights, stencils = self.space.weights(operators, self.centres, self.samples)
        scales = is_equation * self.scales
        return _normal_equations(weights, self.volumes, damping.reshape(self.volumes.shape), stencils, scales)

    def sampled(self, terms: Terms) -> csr_matrix:
        return self.space.around(terms, self.centres, self.samples)

    @cached_property
    def tests(self) -> csr_matrix:
        weighted = self.sampled({along(self.points.shape[1]): self.volumes.ravel()})
        return scaled_rows(weighted.T.tocsr(), self.scales)


def _sample_points(points: Array, offsets: Array, count: int) -> Array:
    """Return points (n, count, dimension) part of the way from each node to neighbours all around it.

    Lying between nodes, they are inside the domain. A direction with no neighbour gives the node itself.
    """
    dimension = points.shape[1]
    lengths = np.linalg.norm(offsets, axis=2)
    first = offsets[:, 0] / lengths[:, :1]
    directions = _spread_directions(dimension, count)
    # Reflect the pattern so that its first direction points at the nearest neighbour.
    mirror = first - directions[0]
    mirror /= np.maximum(np.linalg.norm(mirror, axis=1, keepdims=True), 1e-12)
    turned = directions - 2 * (mirror @ directions.T)[:, :, None] * mirror[:, None]
    alignment = np.einsum("nti,nki->ntk", turned, offsets / lengths[:, :, None])
    best = (alignment - _NEARNESS * (lengths / lengths[:, :1])[:, None]).argmax(axis=2)
    is_inside = alignment.max(axis=2) > _LEAST_ALIGNMENT
    steps = np.take_along_axis(offsets, best[:, :, None], axis=1)
    return points[:, None] + _SAMPLE_RADIUS * is_inside[:, :, None] * steps


@cache
def _spread_directions(dimension: int, count: int) -> Array:
    """Return unit vectors (count, dimension), spread evenly by mutual repulsion."""
    if dimension == 1:
        return np.resize([1.0, -1.0], (count, 1))
    directions = unit(np.random.default_rng(0).normal(size=(count, dimension)))
    for _ in range(_REPULSION_STEPS):
        apart = directions[:, None] - directions
        force = (apart / np.maximum((apart**2).sum(axis=2, keepdims=True), 1e-6) ** 1.5).sum(axis=1)
        directions = unit(directions + force / np.linalg.norm(force, axis=1).max() / count)
    return directions


def _normal_equations(
    weights: Array, volumes: Array, damping: Array, stencils: Array, scales: Array
) -> tuple[csr_matrix, csr_matrix]:
    """Return Eᵀ W A - Rᵀ W damping R and Eᵀ W E, which share a pattern, with their rows times `scales`.

    weights: E, A and then R if there is damping, each (stencils, samples, size). volumes, damping: (stencils, samples).
    """
    size = len(scales)
    # A transpose sorts the entries by node: node i is at stencils.flat[places[starts[i] : starts[i + 1]]].
    numbered = np.arange(stencils.size), stencils.ravel(), np.arange(0, stencils.size + 1, stencils.shape[1])
    by_node = csr_matrix(numbered, shape=(len(stencils), size)).tocsc()
    places, starts = by_node.data, by_node.indptr.astype(np.int64)

    def rows(run: slice) -> tuple[Array, Array, Array, Array]:
        return _normal_rows(
            weights, volumes, damping, stencils, scales[run], places, starts[run.start : run.stop + 1], size
        )

    matrix, mass, columns, lengths = map(np.concatenate, zip(*in_chunks(rows, size, _CHUNK), strict=True))
    ends = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    shape = size, size
    return trusted_csr(matrix, columns, ends, shape), trusted_csr(mass, columns.copy(), ends.copy(), shape)


@compiled
def _normal_rows(
    weights: Array,
    volumes: Array,
    damping: Array,
    stencils: Array,
    scales: Array,
    places: Array,
    starts: Array,
    nodes: int,
) -> tuple[Array, Array, Array, Array]:
    """Return some rows of both matrices: the entries of each, their columns, and the length of each row."""
    values, applied, roughness = weights[0], weights[1], weights[-1]
    _, samples, size = values.shape
    room = 5 * len(scales) * size + nodes + 1
    matrix, mass, columns = np.empty(room), np.empty(room), np.empty(room, np.int32)
    lengths = np.zeros(len(scales), np.int64)
    sums, last_row = np.zeros((nodes, 2)), np.full(nodes, -1, np.int32)
    local_matrix, local_mass = np.empty(size), np.empty(size)
    filled = 0
    for row in range(len(scales)):
        if scales[row] == 0:
            continue
        if filled + nodes >= len(columns):
            matrix, mass = np.concatenate((matrix, matrix)), np.concatenate((mass, mass))
            columns = np.concatenate((columns, columns))
        first = filled
        for k in range(starts[row], starts[row + 1]):
            stencil = np.uint32(places[k] // size)
            own = np.uint32(places[k] - stencil * size)
            for j in range(size):
                local_matrix[j] = local_mass[j] = 0.0
            for sample in range(samples):
                test = volumes[stencil, sample] * values[stencil, sample, own]
                penalty = volumes[stencil, sample] * damping[stencil, sample] * roughness[stencil, sample, own]
                for j in range(size):
                    local_matrix[j] += test * applied[stencil, sample, j] - penalty * roughness[stencil, sample, j]
                    local_mass[j] += test * values[stencil, sample, j]
            for j in range(size):
                column = np.uint32(stencils[stencil, j])
                sums[column, 0] += local_matrix[j]
                sums[column, 1] += local_mass[j]
                columns[np.uint64(filled)] = column  # kept only if it is new, without a branch
                filled += last_row[column] != row
                last_row[column] = row
        for entry in range(first, filled):
            column = np.uint32(columns[entry])
            matrix[entry], mass[entry] = scales[row] * sums[column, 0], scales[row] * sums[column, 1]
            sums[column, 0] = sums[column, 1] = 0.0
        lengths[row] = filled - first
    return matrix[:filled], mass[:filled], columns[:filled], lengths
