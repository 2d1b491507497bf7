"""What a discretization must say about itself, and what it gives on a set of nodes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes
from rbffd.equations.operators import Operator, Orders, Terms, along
from rbffd.space.kernels import Kernel


class Space(ABC):
    """Derivatives of the function that has given values at `points` (n, dimension)."""

    points: Array
    stencil_size: int | None = None
    condition: float | None = None

    @abstractmethod
    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        """The matrix (m, n) of a sum of derivatives at the points `at` (m, dimension), or else at the nodes."""

    def matrix(self, operator: Operator, at: Array | None = None, time: float = 0.0) -> csr_matrix:
        """As `combine`, for an operator."""
        points = self.points if at is None else at
        matrix = self.combine(operator.terms(points, time), at)
        return matrix + self.integrate(*operator.integral(points, time)) if operator.integral else matrix

    def integrate(self, abscissae: Array, weights: Array) -> csr_matrix:
        """The matrix (m, n) of m quadrature rules with abscissae (m, q, dimension) and weights (m, q)."""
        rules, length, dimension = abscissae.shape
        values = self.combine({along(dimension): np.ones(weights.size)}, abscissae.reshape(-1, dimension))
        return csr_matrix((weights.ravel(), np.arange(weights.size), length * np.arange(rules + 1))) @ values

    @abstractmethod
    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        """Derivatives (..., len(orders), m) of nodal `values` (..., n) at `at` (m, dimension), or else at the nodes."""


class Equations(ABC):
    """How the PDE becomes one row for each node. Rows of ghost nodes follow, and are empty.

    points: (q, dimension), where coefficients and sources are sampled.
    """

    points: Array

    @abstractmethod
    def matrices(self, terms: Terms, is_equation: Array) -> tuple[csr_matrix, csr_matrix | None]:
        """K and M of M u' = K u + f, in the rows that `is_equation` marks. M is None for the identity."""

    @abstractmethod
    def load(self, source: Array) -> Array:
        """f, from the source (q,)."""


class Collocation(Equations):
    """The PDE holds at each node."""

    def __init__(self, space: Space, nodes: Nodes) -> None:
        self.space = space
        self.points = nodes.points
        self.ghosts = len(space.points) - len(nodes)

    def matrices(self, terms: Terms, is_equation: Array) -> tuple[csr_matrix, None]:
        wanted = {orders: is_equation[: len(self.points)] * coefficient for orders, coefficient in terms.items()}
        if self.ghosts == 0:
            return self.space.combine(wanted), None
        matrix = self.space.combine(wanted, self.points)
        matrix.resize((len(is_equation), len(is_equation)))
        return matrix, None

    def load(self, source: Array) -> Array:
        return np.concatenate([source, np.zeros(self.ghosts)])


class SpaceChoices(NamedTuple):
    """What the user chose; None where the discretization is to choose."""

    kernel: Kernel | None
    degree: int | None
    stencil_size: int | None
    oversampling: int | None = None
    hyperviscosity: float | None = None


class Ghosts(NamedTuple):
    """Nodes outside the domain: their `points` (k, dimension), and as `anchors` the boundary nodes that they serve."""

    points: Array
    anchors: Array


class Demands(NamedTuple):
    """What the defaults of a method depend on.

    order: of the highest derivative.
    has_free_boundary: whether there is an obstacle.
    is_degenerate: whether the equation may hardly diffuse in some places or directions.
    is_convective: whether drift outweighs diffusion on the scale of the spacing.
    is_steady: whether there is no time.
    matrix_varies, data_varies: whether the coefficients change with time, and whether sources or boundary values do.
    starts_from_kink: whether the initial values are rough, so that the first steps must be short.
    wants_high_order: whether the solution is known to be smooth, and is wanted to a tolerance.
    may_lean_upwind: whether the equation is one of drift and diffusion on even lines, so that stencils could.
    """

    dimension: int
    order: int
    has_free_boundary: bool = False
    is_degenerate: bool = False
    is_convective: bool = False
    is_steady: bool = False
    matrix_varies: bool = False
    data_varies: bool = False
    starts_from_kink: bool = False
    wants_high_order: bool = False
    may_lean_upwind: bool = False


class Errors(Enum):
    """How errors fall as a smooth problem is refined."""

    REGULAR = "steadily, at a high order"
    NOISY = "at a high order, but by fits"
    ERRATIC = "at what may be a low order, and by fits"
    ROUGH = "at no more than second order, and by fits"


class Cost(NamedTuple):
    """What a node costs to set up and to step, as multiples of what it costs with axis stencils."""

    per_node: float = 1
    per_step: float = 1
    is_dense: bool = False
    max_nodes: float = np.inf


@dataclass(frozen=True)
class Discretization(ABC):
    """A way to turn derivatives into matrices, with its kernel, degree and stencil size chosen, but no nodes yet.

    stencil_size: None if it follows from the number of nodes.
    """

    kernel: Kernel
    degree: int
    stencil_size: int | None

    name: ClassVar[str]  # as `Method.space` spells it
    needs_product_layout: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False
    takes_ghost_nodes: ClassVar[bool] = False  # so that a flux condition holds beside the PDE, and not in its place
    spacing_factor: ClassVar[float] = 0.8  # the spacing that it needs, over that of axis stencils; empirical

    @classmethod
    @abstractmethod
    def resolve(cls, choices: SpaceChoices, demands: Demands) -> "Discretization":
        """Fill in what the user left out."""

    @abstractmethod
    def on(self, nodes: Nodes, ghosts: Ghosts | None = None, *, reused: bool = False) -> Space:
        """The space on these nodes, and on any ghosts after them.

        reused: whether many matrices will be asked for, as when coefficients change with time.
        """

    @abstractmethod
    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """Some stencils to validate a shape parameter on: node indices (s, n), and coordinates (s, n, d)."""

    @property
    @abstractmethod
    def boundary_layers(self) -> int:
        """How many layers of known values at a face leave no stencil one-sided."""

    @property
    def errors(self) -> Errors:
        return Errors.ERRATIC

    @property
    def least_intervals(self) -> int:
        """How many spacings an axis must have to hold a stencil."""
        return 7

    @classmethod
    def default_nodes(cls, dimension: int) -> int:
        return 100 if dimension == 1 else 3000

    @classmethod  # noqa: B027
    def check_size(cls, count: int) -> None:
        """Refuse a number of nodes that would exhaust memory."""

    def cost(self, dimension: int) -> Cost:
        return Cost(is_dense=self.is_dense)

    @property
    def choices(self) -> dict[str, object]:
        """The fields of a `Method` that are its own, as it has chosen them."""
        return {}

    def with_degree(self, degree: int) -> "Discretization":
        return replace(self, degree=degree)

    def usual_treatment(self, dimension: int) -> str:
        """That of an obstacle, when the stepper is left to the library too."""
        return "policy"

    def equations(self, space: Space, nodes: Nodes) -> Equations:
        return Collocation(space, nodes)
