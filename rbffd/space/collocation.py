"""Global RBF collocation, in which one stencil holds every node and is factorised once."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.equations.operators import Orders, Terms, along
from rbffd.errors import InputError, warn
from rbffd.space.base import Cost, Discretization, Ghosts, ProblemTraits, Space, SpaceChoices
from rbffd.space.basis import Basis
from rbffd.space.flat_limit import flat_bases
from rbffd.space.kernels import Kernel, polyharmonic
from rbffd.space.periods import Periods
from rbffd.space.weights import refuse_degenerate

_MAX_NODES = 6000  # whose dense matrices take about 5 GB
_BYTES_PER_PAIR = 130  # of nodes, over all those matrices
_DEGREE_OF_INTEGRALS = 6  # since the kernels resolve more than the polynomials do
_ROWS = 256  # points whose basis functions are evaluated at a time


@dataclass(frozen=True)
class GlobalCollocation(Discretization):
    """Collocation on all nodes. By default it uses r⁵, with the polynomials that make that solvable."""

    name = "global"
    is_dense = True
    boundary_layers = 1

    @classmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "GlobalCollocation":
        kernel = choices.kernel or polyharmonic(5)
        usual_degree = kernel.power // 2 + 1 if kernel.power else 1
        return cls(kernel, usual_degree if choices.degree is None else choices.degree, choices.stencil_size)

    @classmethod
    def default_nodes(cls, dimension: int) -> int:
        return 100 if dimension == 1 else 500

    @classmethod
    def check_size(cls, count: int) -> None:
        if count > _MAX_NODES:
            gigabytes = _BYTES_PER_PAIR * count**2 / 1e9
            raise InputError(
                f"nodes is {count:,}, for which global collocation needs about {gigabytes:,.0f} GB; "
                f"it takes at most {_MAX_NODES:,}. Use the sparse path, space='scattered'"
            )

    def cost(self, dimension: int) -> Cost:
        return Cost(is_dense=True, max_nodes=_MAX_NODES)

    def on(
        self, nodes: Nodes, ghosts: Ghosts | None = None, periods: Periods | None = None, *, reused: bool = False
    ) -> "Global":
        self.check_size(len(nodes))
        return Global(nodes, self.kernel, self.degree)

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        return np.arange(len(nodes))[None], nodes.points[None]


class Global(Space):
    """The space of one interpolant through all nodes. `condition` estimates its matrix's 1-norm condition number."""

    def __init__(self, nodes: Nodes, kernel: Kernel, degree: int) -> None:
        self.nodes = nodes
        self.points = points = nodes.points
        self.degree = max(degree, _DEGREE_OF_INTEGRALS)
        self.basis = Basis(points[None], kernel, degree)
        refuse_degenerate(self.basis, np.arange(len(points))[None])
        saddle = self.basis.saddle()[0]
        self.flat = flat_bases(self.basis, saddle[None]).get(0)
        saddle = self.flat.matrix if self.flat else saddle
        factors, pivots, singular = linalg.lapack.dgetrf(saddle)
        if singular:
            raise InputError("the global interpolation matrix is singular; use a smaller shape, or fewer nodes")
        self.factors = factors, pivots
        self.condition = 1 / max(linalg.lapack.dgecon(factors, np.abs(saddle).sum(axis=0).max())[0], 1e-300)
        self._at_nodes: dict[Orders, Array] = {}
        self._warn_if_ill_conditioned(saddle)
        if degree < 2 and kernel.spacings and kernel.smoothness >= 2:
            self._warn_if_too_narrow()

    def _warn_if_ill_conditioned(self, saddle: Array) -> None:
        """Warn if rounding leaves the nodal values no digit. A large condition number may be harmless."""
        sample = np.unique(np.linspace(0, len(self.points) - 1, 50).astype(int))
        cardinal = linalg.lu_solve(self.factors, saddle[:, sample] * (1 + 2e-16))[: len(self.points)]
        cardinal[sample, np.arange(len(sample))] -= 1
        if not np.abs(cardinal).max() < 1:
            warn(
                f"the global matrix has condition number {self.condition:.1e}, and rounding spoils the result; "
                "use a smaller shape, fewer nodes, or space='scattered'"
            )

    def _warn_if_too_narrow(self) -> None:
        """Warn if the kernels overlap too little to differentiate, although they still interpolate."""
        sample = self.points[:: 1 + len(self.points) // 30]
        orders = along(self.points.shape[1], 0, 0)
        curvature = self.derivatives(self.basis.scaled[0, :, 0] ** 2, [orders], sample) * self.basis.radius[0] ** 2
        if not np.median(np.abs(curvature / 2 - 1)) < 0.05:
            warn("shape is too small for these nodes to differentiate even a parabola; use a larger one")

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        count = len(self.points if at is None else at)
        dense = np.zeros((count, len(self.points)))
        for orders, coefficient in terms.items():
            if at is None and orders not in self._at_nodes:
                self._at_nodes[orders] = self._weights(self.points, orders) if any(orders) else np.eye(count)
            dense += coefficient[:, None] * (self._at_nodes[orders] if at is None else self._weights(at, orders))
        columns = np.tile(np.arange(len(self.points), dtype=np.int32), count)
        return csr_matrix((dense.ravel(), columns, len(self.points) * np.arange(count + 1)), shape=dense.shape)

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        at = self.points if at is None else at
        padded = np.zeros((len(self.factors[1]), *values.shape[:-1]))
        padded[: len(self.points)] = values.T
        coefficients = linalg.lu_solve(self.factors, padded)
        return np.stack([(self._basis_functions(at, each) @ coefficients).T for each in orders], axis=-2)

    def _weights(self, at: Array, orders: Orders) -> Array:
        return linalg.lu_solve(self.factors, self._basis_functions(at, orders).T, trans=1)[: len(self.points)].T

    def _basis_functions(self, at: Array, orders: Orders) -> Array:
        self.basis.kernel.require(sum(orders))
        if self.flat:
            return self.flat.derivative(at, orders)
        return np.vstack([self.basis.derivative(at[None, k : k + _ROWS], orders)[0] for k in range(0, len(at), _ROWS)])
