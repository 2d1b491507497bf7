"""The hat functions on the simplices between the nodes, against which the weak forms test their equations."""

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.cells import face_normals, simplices, unit_rule
from nodegen.geometry.nodes import Nodes


class Hats:
    """The hat function φ of each node on m simplices, with a quadrature of q points on each.

    cells: (m, vertices). volumes: (m,).
    slopes: (m, vertices, dimension), ∇φ times the volume, which is finite even on a sliver.
    shares: (q, vertices), barycentric coordinates. weights: (q,). points: (m, q, dimension).
    scales: (rows,), 1 / ∫ φ; or 0 where a row holds no equation, or its simplices have no more than `least_volume`.
    """

    def __init__(self, nodes: Nodes, degree: int, is_equation: Array, least_volume: float = 0.0) -> None:
        self.cells, vertices = simplices(nodes), nodes.dimension + 1
        corners = nodes.points[self.cells]
        self.slopes = face_normals(corners) / -nodes.dimension
        self.volumes = np.einsum("mi,mi->m", self.slopes[:, 0], corners[:, 0] - corners[:, 1])
        self.shares, self.weights = unit_rule(nodes.dimension, degree)
        self.points = self.shares @ corners
        around = np.bincount(self.cells.ravel(), self.volumes.repeat(vertices), len(is_equation))
        self.scales = np.divide(vertices, around, np.zeros(len(around)), where=is_equation & (around > least_volume))

    def weighted(self, some: Array | slice = slice(None)) -> Array:
        """Return φ times the quadrature's weights on some simplices, as (simplices, q, vertices)."""
        return self.volumes[some, None, None] * (self.weights[:, None] * self.shares)

    def tests(self, vertices: Array, values: Array) -> csr_matrix:
        """Return the scaled matrix (rows, k × q) of the `values` (k, q, v) that points give to `vertices` (k, v)."""
        rows, count = np.broadcast_to(vertices[:, None], values.shape), values[..., 0].size
        parts = (self.scales[rows] * values).ravel(), rows.ravel(), values.shape[2] * np.arange(count + 1)
        return csr_matrix(parts, (count, len(self.scales))).T.tocsr()

    def assembled(self, elements: Array) -> csr_matrix:
        """Return the scaled sum (rows, rows) of the element matrices (m, vertices, vertices)."""
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None])
        entries = (self.scales[rows] * elements).ravel(), (rows.ravel(), columns.ravel())
        return csr_matrix(entries, (len(self.scales),) * 2)
