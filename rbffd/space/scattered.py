"""RBF-FD on scattered nodes, by collocation or by least squares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.equations.character import fastest_rate
from rbffd.equations.operators import Terms
from rbffd.errors import InputError
from rbffd.space.base import (
    Collocation,
    Cost,
    Discretization,
    Equations,
    Errors,
    Ghosts,
    ProblemTraits,
    Space,
    SpaceChoices,
)
from rbffd.space.edge_functions import EdgeFunctions
from rbffd.space.hyperviscosity import Hyperviscosity, damped
from rbffd.space.kernels import Kernel, polyharmonic
from rbffd.space.least_squares import LeastSquares
from rbffd.space.nearest import Copies, Nearest
from rbffd.space.neighbours import Search
from rbffd.space.on_surface import OnSurface, search_along
from rbffd.space.periods import Periods
from rbffd.space.visibility import ByRegion, search_among_visible
from rbffd.space.weights import Stencils, default_degree, default_kernel

# Stability, measured by experiments/benchmarks/stability.py.
_LEAST_SQUARES_DEGREE = {1: 5, 2: 5, 3: 4}
_WEAK_DEGREE = {2: 4, 3: 3}
_LEAST_SERVED_IF_WEAK = 3  # speed: its errors hardly grow, even on small stencils
_WIDER_IN_SOLIDS = 1.3  # the weak form's stencils, whose fit is then smoother
_MOST_WEAK_NODES_FOR_ILU = 50_000  # speed, measured
_HIGH_DEGREE = {1: 6, 2: 6, 3: 4}
_LEAST_SQUARES_VISCOSITY = 10.0
_SURFACE_VISCOSITY = 1.0
_EVEN_RATIO, _UNEVENNESS_POWER, _MOST_UNEVENNESS = 1.25, 8, 20
_HIGHEST_POWER = 11  # of the spline, for prices: a smoother one aliases less of a payoff's kink
_HIGHEST_PLAIN_POWER = 7  # of the spline, on graded nodes without hyperviscosity
# The first release's `price` gave r⁹ this much with collocation, and programs that spell r⁹ out rely on it.
_RELEASED_KERNEL, _RELEASED_VISCOSITY = polyharmonic(9), 10.0

SCATTERED_COST = Cost(per_node=1.5, per_step=0.1)  # empirical; it decides only when refinement gives up
_LEAST_NOISY_DEGREE = 5  # acceptance, empirical: under it, errors may fall at second order only

_AROUND = {1: 2, 2: 6, 3: 12}  # the nodes that touch one, when they are packed closely
_TRUSTED_DERIVATIVES = 6  # of a kernel that has them all, since higher ones lose their digits


@dataclass(frozen=True)
class ScatteredStencils(Discretization):
    """Collocation where the equation diffuses in every direction, and else least squares with hyperviscosity.

    oversampling: the points at which the PDE is sampled, for each node; 1 is collocation.
    viscosity: the strength of the hyperviscosity, relative to the operator.
    repairs: whether a degenerate stencil may be given other nodes, as it may unless the user chose the stencils.
    may_overlap: the same for serving several nodes by one stencil, which would cost a payoff's kink its order.
    edges: in a solid, singular functions that the weak form's stencils take beside their polynomials.
    """

    oversampling: int = 1
    viscosity: float = 0.0
    repairs: bool = False
    has_weak_form: bool = False
    may_overlap: bool = False
    edges: EdgeFunctions | None = field(default=None, compare=False)

    name = "scattered"
    takes_ghost_nodes = True
    boundary_layers = 2

    @classmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "ScatteredStencils":
        kernel, degree, size, oversampling, viscosity = choices
        is_spelled_out = (kernel, degree, size) != (None, None, None)
        is_free = (kernel, size, oversampling, viscosity) == (None,) * 4 and (degree is None or degree > 1)
        if traits.is_on_surface:
            return cls._on_surface(choices, traits)
        if traits.allows_weak_form and traits.needs_weak_form and is_free:
            degree = degree or _WEAK_DEGREE[traits.dimension]
            return cls(_plain_kernel(degree), degree, None, repairs=True, has_weak_form=True, edges=traits.edges)
        if oversampling is None:
            needs_least_squares = traits.is_degenerate and not is_spelled_out
            oversampling = traits.dimension + 1 if needs_least_squares else 1
        if viscosity is None and oversampling > 1:
            viscosity = _LEAST_SQUARES_VISCOSITY
        elif viscosity is None:
            is_as_released = traits.starts_from_kink and kernel == _RELEASED_KERNEL
            viscosity = _RELEASED_VISCOSITY if is_as_released else 0.0

        is_high_order = traits.wants_high_order and not is_spelled_out
        if degree is None:
            degree = default_degree(traits.order)
            if oversampling > 1 and not traits.has_obstacle:
                degree = max(degree, _LEAST_SQUARES_DEGREE.get(traits.dimension, degree))
            elif is_high_order:
                degree = max(degree, _HIGH_DEGREE.get(traits.dimension, degree))
        if kernel is None and is_high_order:
            kernel = polyharmonic(min(2 * degree + 1, _HIGHEST_POWER))
        elif kernel is None:
            kernel = kernel_for(degree, traits.order) if viscosity else default_kernel(traits.order)
        if viscosity and kernel.smoothness < 4:
            raise InputError("hyperviscosity needs a kernel with derivatives of order 4 or more, such as 'phs9'")
        is_plain = choices.kernel is None and size is None and degree >= 2 and not viscosity  # which would upset them
        corners = traits.corners if is_plain and oversampling == 1 else None
        repairs = not is_spelled_out
        may_overlap = repairs and oversampling == 1 and not traits.starts_from_kink
        return cls(kernel, degree, size, oversampling, viscosity, repairs, may_overlap=may_overlap, corners=corners)

    @classmethod
    def _on_surface(cls, choices: SpaceChoices, traits: ProblemTraits) -> "ScatteredStencils":
        """Collocation, which a closed surface leaves stable with some hyperviscosity where it hardly diffuses."""
        if (choices.oversampling or 1) > 1:
            raise InputError("oversampling is not offered on a surface")
        viscosity = choices.hyperviscosity
        if viscosity is None:
            viscosity = _SURFACE_VISCOSITY * (traits.is_degenerate and choices.kernel is None)
        degree = _HIGH_DEGREE[2] if choices.degree is None else choices.degree
        kernel = choices.kernel or (kernel_for(degree, 2) if viscosity else _plain_kernel(degree))
        return cls(kernel, degree, choices.stencil_size, 1, viscosity)

    @property
    def choices(self) -> dict[str, object]:
        return {"oversampling": self.oversampling, "hyperviscosity": self.viscosity}

    @property
    def is_weak(self) -> bool:
        return self.has_weak_form

    @property
    def multigrid_from(self) -> float:
        return _MOST_WEAK_NODES_FOR_ILU if self.is_weak else 0 if self.oversampling == 1 else np.inf

    @property
    def errors(self) -> Errors:
        return Errors.NOISY if self.degree >= _LEAST_NOISY_DEGREE and self.repairs else Errors.ERRATIC

    def with_degree(self, degree: int) -> "ScatteredStencils":
        kernel = kernel_for(degree, 2) if self.viscosity else _plain_kernel(degree)
        return replace(self, degree=degree, kernel=kernel)

    def usual_treatment(self, dimension: int) -> str:
        """Wide stencils make a factorisation dear, and splitting needs only one."""
        return "policy" if dimension == 1 else "splitting"

    def cost(self, dimension: int) -> Cost:
        """The count of work done limits the steps, which with one factorisation for all are cheap."""
        return Cost() if dimension == 1 else SCATTERED_COST

    def on(
        self, nodes: Nodes, ghosts: Ghosts | None = None, periods: Periods | None = None, *, reused: bool = False
    ) -> Nearest:
        points = anchors = nodes.points
        if nodes.sheet:
            stencils = Stencils.checked(2, self.stencil_size, self.degree, self.kernel, len(points))
            return OnSurface(nodes, points, stencils, partial(search_along, nodes.sheet), anchors, reused=reused)
        if ghosts is not None:
            points = np.vstack([nodes.points, ghosts.points])
            anchors = np.vstack([nodes.points, ghosts.anchors])
        stencils = Stencils.checked(nodes.dimension, self.stencil_size, self.degree, self.kernel, len(points))
        if self.is_weak and nodes.dimension == 3:
            stencils = replace(stencils, size=min(round(_WIDER_IN_SOLIDS * stencils.size), len(points)))
        search: Callable[[], Search] = partial(search_among_visible, nodes, points, anchors, stencils.size)
        copies = None
        if periods:
            owners, moves = periods.tiled(nodes, points)
            copies = Copies(periods, points[owners] + moves, owners)
            walled = periods.walled(nodes, owners, moves)
            search = partial(search_among_visible, walled, copies.sites, anchors[owners] + moves, stencils.size)
            if nodes.regions:
                search = partial(ByRegion, nodes, copies.sites, anchors[owners])
        suits_overlap = nodes.dimension > 1
        overlaps = _LEAST_SERVED_IF_WEAK if self.is_weak else int(self.may_overlap and suits_overlap and not periods)
        return Nearest(
            nodes,
            points,
            stencils,
            search,
            anchors,
            copies,
            self.corners or self.edges,
            reused,
            self.repairs,
            overlaps,
            self.is_weak and nodes.dimension == 3,
        )

    def equations(self, space: Space, nodes: Nodes) -> Equations:
        if self.oversampling == 1 and not self.viscosity:
            return Collocation(space, nodes)
        assert isinstance(space, Nearest)
        own = space if len(space.points) == len(nodes) else self.on(nodes, None, space.copies and space.copies.periods)
        around = own.search(nodes.points, min(_AROUND.get(space.dimension, 24) + 1, len(nodes)))[:, 1:]
        offsets = own.sites[around] - nodes.points[:, None]
        distances = np.linalg.norm(offsets, axis=2)
        touching = distances[:, : 2 * space.dimension]
        spacing = touching.mean(axis=1)
        strength = self.viscosity * (_unevenness(touching) if self.oversampling > 1 else 1)
        viscosity = Hyperviscosity(strength, self._laplacian_power) if self.viscosity else None
        if self.oversampling > 1:
            return LeastSquares(space, nodes, spacing, offsets, self.oversampling, viscosity)
        assert viscosity
        return DampedCollocation(space, nodes, spacing, viscosity)

    @property
    def _laplacian_power(self) -> int:
        """The least that vanishes on the stencil's polynomials, if the kernel is smooth enough for it."""
        smoothness = self.kernel.smoothness if self.kernel.power else min(self.kernel.smoothness, _TRUSTED_DERIVATIVES)
        return min(max(self.degree // 2 + 1, 2), int(smoothness) // 2)

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """The stencils of some two hundred nodes."""
        stencils = self.on(nodes).neighbours(nodes.points[:: 1 + len(nodes) // 200])
        return stencils, nodes.points[stencils]


class DampedCollocation(Collocation):
    spacing: Array

    def __init__(self, space: Space, nodes: Nodes, spacing: Array, viscosity: Hyperviscosity) -> None:
        super().__init__(space, nodes)
        self.spacing = spacing
        self.viscosity = viscosity

    def matrices(self, terms: Terms, is_equation: Array, rate: Array | None = None) -> tuple[csr_matrix, None]:
        damping = self.viscosity.strength * (fastest_rate(terms, self.spacing) if rate is None else rate)
        roughness = self.viscosity.roughness(self.spacing, self.points.shape[1])
        return super().matrices(damped(terms, damping, roughness), is_equation)


def _plain_kernel(degree: int) -> Kernel:
    return polyharmonic(min(degree + 1 - degree % 2, _HIGHEST_PLAIN_POWER))


def kernel_for(degree: int, order: int) -> Kernel:
    """The smoothest spline that this degree can carry, up to what its hyperviscosity needs."""
    needed = 9 if degree <= 5 else 11 if degree <= 9 else 13  # for a power of the Laplacian above the degree
    return polyharmonic(max(min(2 * degree + 1, needed), 5, order + 1 + order % 2))


def _unevenness(distances: Array) -> float:
    """The factor by which nodes with clumps and holes need more damping; 1 for even ones.

    distances: (n, k), from each node to its nearest, which increase.
    """
    ratio = float(np.median(distances[:, -1] / np.maximum(distances[:, 0], 1e-300)))
    return min(max(ratio / _EVEN_RATIO, 1) ** _UNEVENNESS_POWER, _MOST_UNEVENNESS)
