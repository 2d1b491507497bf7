"""What a discretization must say about itself, and what it gives on a set of nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, issparse
from scipy.sparse import eye as sparse_eye

from nodegen.arrays import Array, as_points
from nodegen.geometry.cells import Rule, rules
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import as_if_at
from rbffd.equations.fields import FieldLike
from rbffd.equations.form import PLAIN, Form
from rbffd.equations.nonlinear import Nonlinear
from rbffd.equations.operators import Operator, Orders, Terms, along, as_operator, atoms_of
from rbffd.errors import InputError
from rbffd.space.corner_functions import CornerFunctions
from rbffd.space.edge_functions import EdgeFunctions
from rbffd.space.kernels import Kernel
from rbffd.space.periods import Periods


class Space(ABC):
    """Derivatives of the function that has given values at `points` (n, dimension): the `nodes`, and any ghosts."""

    points: Array
    nodes: Nodes
    degree: int
    stencil_size: int | None = None
    condition: float | None = None

    @property
    def dimension(self) -> int:
        """That of the stencils."""
        return self.points.shape[1]

    @abstractmethod
    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        """The matrix (m, n) of a sum of derivatives at the points `at` (m, dimension), or else at the nodes."""

    def matrix(
        self, operator: Operator | FieldLike, at: Array | None = None, time: float = 0.0, normals: Array | None = None
    ) -> csr_matrix:
        """As `combine`, for an operator, real or complex. Nonlinear terms are left out."""
        operator = as_operator(operator)
        at = None if at is None else as_points(at, "at", self.points.shape[1], error=InputError)
        points = self.points if at is None else at
        matrix = by_parts(lambda terms: self.combine(terms, at), operator.terms(points, time, normals))
        rest = self.non_local(operator, points, time, normals)
        return matrix if rest is None else matrix + rest

    def non_local(self, operator: Operator, at: Array, time: float, normals: Array | None = None) -> csr_matrix | None:
        """The matrix (m, n) of an operator's non-local terms, if it has any."""
        total = None
        for coefficient, atom in atoms_of(operator):
            if not isinstance(atom, Nonlinear):
                given = atom.matrix(self, at, time)
                if np.shape(given) != (shape := (len(at), len(self.points))):
                    raise InputError(f"the matrix of {atom} has shape {np.shape(given)}; it must have {shape}")
                (scale,) = coefficient.terms(at, time, normals).values()
                matrix = scaled_rows(csr_matrix(given if issparse(given) else np.asarray(given)), scale)
                if not np.isfinite(matrix.data).all():
                    raise InputError(f"the matrix of {atom} must be finite")
                total = matrix if total is None else total + matrix
        return total

    @cached_property
    def volumes(self) -> Array:
        """The weights (n,) of the integral over the domain."""
        one = along(self.points.shape[1])
        return np.sum([self.integral({one: np.ones(rule.weights.size)}, rule) for rule in self.each_rule()], axis=0)

    def each_rule(self, order: int = 0) -> Generator[Rule, None, None]:
        """While each is in use, its points count as lying in its own material."""
        for rule in self.rules(order):
            with as_if_at(rule.within):
                yield rule

    def rules(self, order: int = 0) -> list[Rule]:
        """For derivatives of this order. In space points are dear, and errors of an odd degree mostly cancel."""
        degree = self.degree - max(order, 1) if self.nodes.dimension > 2 else self.degree
        return rules(self.nodes, max(degree, 2))

    def integral(self, terms: Terms, rule: Rule) -> Array:
        """The weights (n,) of a rule's integral of a sum of derivatives, whose coefficients are given at its points."""
        return rule.weights.ravel() @ self.combine(terms, rule.points.reshape(-1, self.points.shape[1]))

    def on_pieces(self, rule: Rule) -> csr_matrix:
        """The matrix of interpolation to the points of a rule."""
        return self.matrix(1, rule.points.reshape(-1, self.points.shape[1]))

    def integrate(self, abscissae: Array, weights: Array) -> csr_matrix:
        """The matrix (m, n) of m quadrature rules with abscissae (m, q, dimension) and weights (m, q)."""
        rules, length, dimension = abscissae.shape
        values = self.combine({along(dimension): np.ones(weights.size)}, abscissae.reshape(-1, dimension))
        return csr_matrix((weights.ravel(), np.arange(weights.size), length * np.arange(rules + 1))) @ values

    @abstractmethod
    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        """Derivatives (..., len(orders), m) of nodal `values` (..., n) at `at` (m, dimension), or else at the nodes."""


def by_parts(matrix_of: Callable[[Terms], csr_matrix], terms: Terms) -> csr_matrix:
    """A matrix that is linear in its coefficients, from their real and their imaginary parts."""
    if all(value.dtype.kind != "c" for value in terms.values()):
        return matrix_of(terms)
    real = matrix_of({orders: np.ascontiguousarray(value.real) for orders, value in terms.items()})
    return real + 1j * matrix_of({orders: np.ascontiguousarray(value.imag) for orders, value in terms.items()})


def scaled_rows(matrix: csr_matrix, scale: Array) -> csr_matrix:
    data = np.repeat(scale, np.diff(matrix.indptr)) * matrix.data
    return csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def into_rows(rows: Array, count: int) -> csr_matrix:
    """The matrix (count, k) that adds k values to these rows."""
    return csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))


class Equations(ABC):
    """How the PDE becomes one row for each node. Rows of ghost nodes follow, and are empty.

    points: (q, dimension), where coefficients and sources are sampled.
    spacing: (q,), of the nodes there; None if nothing is damped.
    """

    points: Array
    spacing: Array | None = None

    @abstractmethod
    def matrices(
        self, terms: Terms, is_equation: Array, rate: Array | None = None
    ) -> tuple[csr_matrix, csr_matrix | None]:
        """K and M of M u' = K u + f, in the rows that `is_equation` marks. M is None for the identity.

        rate: (q,), that of the shortest waves, to which any damping is in proportion; by default that of the terms.
        """

    @abstractmethod
    def sampled(self, terms: Terms) -> csr_matrix:
        """The matrix (q, rows) of a sum of derivatives at the points."""

    @property
    @abstractmethod
    def tests(self) -> csr_matrix:
        """The matrix (rows, q) that takes a source at the points to f."""


class Collocation(Equations):
    """The PDE holds at each node."""

    def __init__(self, space: Space, nodes: Nodes) -> None:
        self.space = space
        self.points = nodes.points
        self.ghosts = len(space.points) - len(nodes)

    def matrices(self, terms: Terms, is_equation: Array, rate: Array | None = None) -> tuple[csr_matrix, None]:
        wanted = {orders: is_equation[: len(self.points)] * coefficient for orders, coefficient in terms.items()}
        if self.ghosts == 0:
            return self.space.combine(wanted), None
        matrix = self.space.combine(wanted, self.points)
        matrix.resize((len(is_equation), len(is_equation)))
        return matrix, None

    def sampled(self, terms: Terms) -> csr_matrix:
        return self.space.combine(terms, self.points if self.ghosts else None)

    @cached_property
    def tests(self) -> csr_matrix:
        return sparse_eye(len(self.space.points), len(self.points), format="csr")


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


class ProblemTraits(NamedTuple):
    """What the defaults of a method depend on.

    order: of the highest derivative.
    is_degenerate: whether the equation may hardly diffuse in some places or directions.
    is_convective: whether drift outweighs diffusion on the scale of the spacing.
    is_steady: whether there is no time.
    matrix_varies, data_varies: whether the coefficients change with time, and whether sources or boundary values do.
    starts_from_kink: whether the initial values are rough, so that the first steps must be short.
    wants_high_order: whether the solution is known to be smooth, and is wanted to a tolerance.
    may_lean_upwind: whether the equation is one of drift and diffusion on even lines, so that stencils could.
    has_waves: whether modes oscillate and hardly decay, as in the wave equation and Schrödinger's.
    is_nonlinear: whether each step needs Newton's method.
    allows_weak_form, needs_weak_form: whether that can hold the problem, and whether collocation is unsafe for it.
    corners, edges: their singular functions, if any are known.
    form: of the solution's values.
    pressure: in a steady incompressible flow, that component.
    """

    dimension: int
    order: int
    has_obstacle: bool = False
    is_degenerate: bool = False
    is_convective: bool = False
    is_steady: bool = False
    matrix_varies: bool = False
    data_varies: bool = False
    starts_from_kink: bool = False
    wants_high_order: bool = False
    may_lean_upwind: bool = False
    has_waves: bool = False
    is_nonlinear: bool = False
    allows_weak_form: bool = False
    needs_weak_form: bool = False
    corners: CornerFunctions | None = None
    edges: EdgeFunctions | None = None
    form: Form = PLAIN
    pressure: int | None = None
    is_on_surface: bool = False
    has_materials: bool = False


class Errors(Enum):
    """How errors fall as a smooth problem is refined."""

    REGULAR = "steadily, at a high order"
    NOISY = "at a high order, but by fits"
    ERRATIC = "at what may be a low order, and by fits"
    ROUGH = "at no more than second order, and by fits"
    CRUDE = "at what may be first order"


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
    corners: singular functions that its stencils take beside their polynomials.
    """

    kernel: Kernel
    degree: int
    stencil_size: int | None
    corners: CornerFunctions | None = field(default=None, compare=False, kw_only=True)

    name: ClassVar[str]  # as `Method.space` spells it
    needs_product_layout: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False
    # So that a flux condition holds beside the PDE, and not in its place; and so that a boundary can be periodic.
    takes_ghost_nodes: ClassVar[bool] = False
    spacing_factor: ClassVar[float] = 0.8  # the spacing that it needs, over that of axis stencils; empirical

    @classmethod
    @abstractmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "Discretization":
        """Fill in what the user left out."""

    @abstractmethod
    def on(
        self, nodes: Nodes, ghosts: Ghosts | None = None, periods: Periods | None = None, *, reused: bool = False
    ) -> Space:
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
    def is_weak(self) -> bool:
        """Whether the equations are tested with hat functions, which hold the flux conditions too."""
        return False

    @property
    def multigrid_from(self) -> float:
        """The nodes of a solid from which multigrid is the best preconditioner."""
        return np.inf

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

    def stagnation(self, order: int) -> str:
        """Why derivatives of this order, which err by O(h^(degree + 1 - order)), do not converge; empty if they do."""
        if self.is_dense or self.degree >= order or self.kernel.shape is not None:
            return ""
        return (
            f"stencils of degree {self.degree} keep an error in derivatives of order {order} "
            f"that no refinement shows or removes; raise degree to {order} or more"
        )

    def with_degree(self, degree: int) -> "Discretization":
        return replace(self, degree=degree)

    def usual_treatment(self, dimension: int) -> str:
        """That of an obstacle, when the stepper is left to the library too."""
        return "policy"

    def equations(self, space: Space, nodes: Nodes) -> Equations:
        return Collocation(space, nodes)
