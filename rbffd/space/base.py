"""The interfaces of a discretization: `Discretization` without nodes, and `Space` and `Equations` on nodes."""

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
    """The interpolant of values at `points` (n, dimension), which are the `nodes` and then any ghost nodes."""

    points: Array
    nodes: Nodes
    degree: int
    stencil_size: int | None = None
    condition: float | None = None

    @property
    def dimension(self) -> int:
        """The dimension of the stencils, which on a surface is less than that of the points."""
        return self.points.shape[1]

    @abstractmethod
    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        """Return the matrix (m, n) of a sum of derivatives at points `at` (m, dimension), by default the nodes."""

    def matrix(
        self, operator: Operator | FieldLike, at: Array | None = None, time: float = 0.0, normals: Array | None = None
    ) -> csr_matrix:
        """Return an operator's matrix (m, n) at points `at`, by default the nodes. Nonlinear terms are left out."""
        operator = as_operator(operator)
        at = None if at is None else as_points(at, "at", self.points.shape[1], error=InputError)
        points = self.points if at is None else at
        matrix = by_parts(lambda terms: self.combine(terms, at), operator.terms(points, time, normals))
        rest = self.non_local(operator, points, time, normals)
        return matrix if rest is None else matrix + rest

    def non_local(self, operator: Operator, at: Array, time: float, normals: Array | None = None) -> csr_matrix | None:
        """Return the matrix (m, n) of an operator's non-local terms, or None if it has none."""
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
        """Yield the quadrature rules. While each is in use, its points count as lying in its own material."""
        for rule in self.rules(order):
            with as_if_at(rule.within):
                yield rule

    def rules(self, order: int = 0) -> list[Rule]:
        """Return quadrature rules over the domain, for an integrand with derivatives of this order.

        Solids get a lower degree, since their points are costly and errors of an odd degree mostly cancel.
        """
        degree = self.degree - max(order, 1) if self.nodes.dimension > 2 else self.degree
        return rules(self.nodes, max(degree, 2))

    def integral(self, terms: Terms, rule: Rule) -> Array:
        """Return the weights (n,) that integrate a sum of derivatives, with coefficients at the rule's points."""
        return rule.weights.ravel() @ self.combine(terms, rule.points.reshape(-1, self.points.shape[1]))

    def on_pieces(self, rule: Rule) -> csr_matrix:
        """Return the matrix that interpolates to the points of a quadrature rule."""
        return self.matrix(1, rule.points.reshape(-1, self.points.shape[1]))

    def integrate(self, abscissae: Array, weights: Array) -> csr_matrix:
        """Return the matrix (m, n) of m quadrature rules with abscissae (m, q, dimension) and weights (m, q)."""
        count, length, dimension = abscissae.shape
        values = self.combine({along(dimension): np.ones(weights.size)}, abscissae.reshape(-1, dimension))
        return csr_matrix((weights.ravel(), np.arange(weights.size), length * np.arange(count + 1))) @ values

    @abstractmethod
    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        """Return derivatives (..., len(orders), m) of `values` (..., n) at points `at`, by default the nodes."""


def by_parts(matrix_of: Callable[[Terms], csr_matrix], terms: Terms) -> csr_matrix:
    """Return the matrix of terms that may be complex, from `matrix_of` their real and their imaginary parts."""
    if all(value.dtype.kind != "c" for value in terms.values()):
        return matrix_of(terms)
    real = matrix_of({orders: np.ascontiguousarray(value.real) for orders, value in terms.items()})
    return real + 1j * matrix_of({orders: np.ascontiguousarray(value.imag) for orders, value in terms.items()})


def scaled_rows(matrix: csr_matrix, scale: Array) -> csr_matrix:
    """Return diag(scale) @ matrix."""
    data = np.repeat(scale, np.diff(matrix.indptr)) * matrix.data
    return csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def into_rows(rows: Array, count: int) -> csr_matrix:
    """Return the matrix (count, k) that adds k values to these rows."""
    return csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))


class Equations(ABC):
    """The way in which the PDE becomes one matrix row for each node. Rows of ghost nodes follow, and are empty.

    points: (q, dimension), where coefficients and sources are sampled.
    spacing: (q,), the node spacing at those points; None if there is no hyperviscosity.
    """

    points: Array
    spacing: Array | None = None

    @abstractmethod
    def matrices(
        self, terms: Terms, is_equation: Array, rate: Array | None = None
    ) -> tuple[csr_matrix, csr_matrix | None]:
        """Return K and M of M u' = K u + f, in the rows that `is_equation` marks. M is None for the identity.

        rate: (q,), the rate of the shortest waves, which scales any hyperviscosity; by default found from the terms.
        """

    @abstractmethod
    def sampled(self, terms: Terms) -> csr_matrix:
        """Return the matrix (q, rows) of a sum of derivatives at the points."""

    @property
    @abstractmethod
    def tests(self) -> csr_matrix:
        """The matrix (rows, q) that takes a source at the points to f."""


class Collocation(Equations):
    """Equations that impose the PDE at each node."""

    def __init__(self, space: Space, nodes: Nodes) -> None:
        self.space = space
        self.points = nodes.points
        self.has_ghosts = len(space.points) > len(nodes)

    def matrices(self, terms: Terms, is_equation: Array, rate: Array | None = None) -> tuple[csr_matrix, None]:
        wanted = {orders: is_equation[: len(self.points)] * coefficient for orders, coefficient in terms.items()}
        if not self.has_ghosts:
            return self.space.combine(wanted), None
        matrix = self.space.combine(wanted, self.points)
        matrix.resize((len(is_equation), len(is_equation)))
        return matrix, None

    def sampled(self, terms: Terms) -> csr_matrix:
        return self.space.combine(terms, self.points if self.has_ghosts else None)

    @cached_property
    def tests(self) -> csr_matrix:
        return sparse_eye(len(self.space.points), len(self.points), format="csr")


class SpaceChoices(NamedTuple):
    """The user's choices for a discretization, with None wherever it is to choose for itself."""

    kernel: Kernel | None
    degree: int | None
    stencil_size: int | None
    oversampling: int | None = None
    hyperviscosity: float | None = None


class Ghosts(NamedTuple):
    """Ghost nodes: `points` (k, dimension) outside the domain, and the boundary nodes that are their `anchors`."""

    points: Array
    anchors: Array


class ProblemTraits(NamedTuple):
    """The properties of a problem on which the defaults of a method depend.

    order: the order of the highest derivative.
    is_degenerate: whether the equation may hardly diffuse in some places or directions.
    is_convective: whether drift outweighs diffusion on the scale of the spacing.
    is_steady: whether there is no time.
    matrix_varies, data_varies: whether the coefficients change with time, and whether sources or boundary values do.
    starts_from_kink: whether the initial values are rough, so that the first steps must be short.
    wants_high_order: whether the solution is known to be smooth, and is wanted to a tolerance.
    may_lean_upwind: whether upwind differences apply: drift and diffusion, on equally spaced lines.
    has_waves: whether modes oscillate and hardly decay, as in the wave equation and Schrödinger's.
    is_nonlinear: whether each step needs Newton's method.
    allows_weak_form, needs_weak_form: whether the problem has a weak form, and whether collocation is unsafe for it.
    corners, edges: the singular functions of the domain's corners and edges, if any are known.
    form: whether the values are complex, and how many components they have.
    pressure: in a steady incompressible flow, the component that is the pressure.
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
    """The way in which errors fall as a smooth problem is refined, which decides how far an estimate is trusted."""

    REGULAR = "steadily, at a high order"
    NOISY = "at a high order, but by fits"
    ERRATIC = "at what may be a low order, and by fits"
    ROUGH = "at no more than second order, and by fits"
    CRUDE = "at what may be first order"


class Cost(NamedTuple):
    """The cost of setting up a node and of stepping it, as multiples of those with axis stencils."""

    per_node: float = 1
    per_step: float = 1
    is_dense: bool = False
    max_nodes: float = np.inf


@dataclass(frozen=True)
class Discretization(ABC):
    """A way to turn derivatives into matrices, with its kernel, degree and stencil size, but no nodes yet.

    stencil_size: None if it follows from the number of nodes.
    corners: singular functions that enrich its stencils, beside their polynomials.
    is_weak: whether the equations are tested with hat functions, which imposes the flux conditions too.
    """

    kernel: Kernel
    degree: int
    stencil_size: int | None
    corners: CornerFunctions | None = field(default=None, compare=False, kw_only=True)
    is_weak: bool = field(default=False, kw_only=True)

    name: ClassVar[str]  # as `Method.space` spells it
    needs_product_layout: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False
    # Ghost nodes let a flux condition hold beside the PDE, and not in its place. Periodic boundaries need them too.
    takes_ghost_nodes: ClassVar[bool] = False
    spacing_factor: ClassVar[float] = 0.8  # the spacing that it needs, over that of axis stencils; empirical

    @classmethod
    @abstractmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "Discretization":
        """Return the discretization with the user's choices, and defaults that suit the problem."""

    @abstractmethod
    def on(
        self, nodes: Nodes, ghosts: Ghosts | None = None, periods: Periods | None = None, *, reused: bool = False
    ) -> Space:
        """Return the space on these nodes, followed by any ghost nodes.

        reused: whether many matrices will be asked for, as when coefficients change with time.
        """

    @abstractmethod
    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """Return stencils to cross-validate a shape on: indices (s, n) and coordinates (s, n, d)."""

    @property
    @abstractmethod
    def boundary_layers(self) -> int:
        """The number of layers of known values at a face that leave no stencil one-sided."""

    @property
    def multigrid_from(self) -> float:
        """The number of nodes in a solid from which multigrid is the best preconditioner."""
        return np.inf

    @property
    def errors(self) -> Errors:
        return Errors.ERRATIC

    @property
    def least_intervals(self) -> int:
        """The number of spacings that an axis must have to hold a stencil."""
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
        """The fields of a `Method` that only this discretization uses, with the values that it chose."""
        return {}

    def stagnation(self, order: int) -> str:
        """Return a message if derivatives of this order do not converge, and otherwise "".

        Their error is O(h^(degree + 1 - order)).
        """
        if self.is_dense or self.degree >= order or self.kernel.shape is not None:
            return ""
        return (
            f"stencils of degree {self.degree} keep an error in derivatives of order {order} "
            f"that no refinement shows or removes; raise degree to {order} or more"
        )

    def with_degree(self, degree: int) -> "Discretization":
        return replace(self, degree=degree)

    def usual_treatment(self, dimension: int) -> str:
        """Return the name of the obstacle treatment to use if the user names no stepper either."""
        return "policy"

    def equations(self, space: Space, nodes: Nodes) -> Equations:
        return Collocation(space, nodes)
