"""RBF-FD on scattered nodes, and its defaults: collocation, least squares or the weak form."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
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
from rbffd.space.hyperviscosity import DampedCollocation, Hyperviscosity
from rbffd.space.kernels import Kernel, least_power, polyharmonic
from rbffd.space.least_squares import LeastSquares
from rbffd.space.nearest import Copies, Nearest
from rbffd.space.neighbours import Search
from rbffd.space.on_surface import OnSurface, search_along
from rbffd.space.periods import Periods
from rbffd.space.visibility import ByRegion, search_among_visible
from rbffd.space.weights import Stencils, default_degree, default_kernel

# Stability, measured by experiments/benchmarks/stability.py.
_LEAST_SQUARES_DEGREE = 5  # in one and two dimensions
_HIGH_DEGREE = 6  # for smooth solutions there, and on surfaces
_WEAK_DEGREE = {2: 4, 3: 3}  # by dimension
_LEAST_SQUARES_VISCOSITY = 10.0
_SURFACE_VISCOSITY = 1.0
_WIDER_IN_SOLIDS = 1.3  # the factor on the size of the weak form's stencils, whose fit is then smoother
_EVEN_RATIO, _UNEVENNESS_POWER, _MOST_UNEVENNESS = 1.25, 8, 20  # see `_unevenness`
_HIGHEST_POWER = 11  # of the spline, for prices: a smoother one aliases less of a payoff's kink
_HIGHEST_PLAIN_POWER = 7  # of the spline, on graded nodes without hyperviscosity

_LEAST_SERVED_IF_WEAK = 3  # speed: nodes for each patch. The weak form's errors hardly grow, even on small stencils
_MOST_WEAK_NODES_FOR_ILU = 50_000  # speed, measured
# The first release's `price` gave r⁹ this much with collocation, and programs that name r⁹ rely on it.
_RELEASED_KERNEL, _RELEASED_VISCOSITY = polyharmonic(9), 10.0

# Empirical, and decides only when refinement gives up. Steps are cheap, since one factorisation serves them all.
SCATTERED_COST = Cost(per_node=1.5, per_step=0.1)
_LEAST_NOISY_DEGREE = 5  # acceptance, empirical: under it, errors may fall at second order only

_KISSING_NUMBER = {1: 2, 2: 6, 3: 12}  # by dimension, the nodes that touch one when they are packed closely
_TRUSTED_DERIVATIVES = 6  # of a kernel that has them all, since on a flat one higher ones lose their digits


@dataclass(frozen=True)
class ScatteredStencils(Discretization):
    """RBF-FD by collocation, or where the equation hardly diffuses by least squares with hyperviscosity.

    oversampling: the number of points for each node at which the PDE is sampled; 1 is collocation.
    viscosity: the strength of the hyperviscosity, relative to the operator.
    repairs: whether a degenerate stencil may be given other nodes. It may not if the user chose the stencils.
    may_overlap: whether one stencil may serve several nodes. That would lower the order at a payoff's kink.
    edges: in a solid, singular functions that enrich the weak form's stencils.
    """

    oversampling: int = 1
    viscosity: float = 0.0
    repairs: bool = False
    may_overlap: bool = False
    edges: EdgeFunctions | None = field(default=None, compare=False)

    name = "scattered"
    takes_ghost_nodes = True
    boundary_layers = 2

    @classmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "ScatteredStencils":
        if traits.is_on_surface:
            return cls._on_surface(choices, traits)
        kernel, degree, *others = choices
        is_left_open = all(each is None for each in (kernel, *others)) and (degree is None or degree > 1)
        if traits.allows_weak_form and traits.needs_weak_form and is_left_open:
            degree = choices.degree or _WEAK_DEGREE[traits.dimension]
            return cls(_kernel_for(degree, 0.0), degree, None, repairs=True, is_weak=True, edges=traits.edges)
        return cls._in_strong_form(choices, traits)

    @classmethod
    def _in_strong_form(cls, choices: SpaceChoices, traits: ProblemTraits) -> "ScatteredStencils":
        """Return collocation or least squares. Stencils that the user chose in any part are used as they are."""
        kernel, degree, size, oversampling, viscosity = choices
        is_automatic = (kernel, degree, size) == (None, None, None)
        is_high_order = is_automatic and traits.wants_high_order
        if oversampling is None:
            oversampling = traits.dimension + 1 if is_automatic and traits.is_degenerate else 1
        if viscosity is None and oversampling > 1:
            viscosity = _LEAST_SQUARES_VISCOSITY
        elif viscosity is None:
            viscosity = _RELEASED_VISCOSITY if traits.starts_from_kink and kernel == _RELEASED_KERNEL else 0.0

        if degree is None:
            degree = default_degree(traits.order)
            if traits.dimension <= 2 and oversampling > 1 and not traits.has_obstacle:
                degree = max(degree, _LEAST_SQUARES_DEGREE)
            elif traits.dimension <= 2 and is_high_order:
                degree = max(degree, _HIGH_DEGREE)
        if is_high_order:
            kernel = polyharmonic(min(2 * degree + 1, _HIGHEST_POWER))
        elif kernel is None:
            kernel = _viscous_kernel(degree, traits.order) if viscosity else default_kernel(traits.order)
        if viscosity and kernel.smoothness < 4:
            raise InputError("hyperviscosity needs a kernel with derivatives of order 4 or more, such as 'phs9'")

        is_collocation = oversampling == 1
        is_enriched = is_collocation and not viscosity and choices.kernel is None and size is None and degree >= 2
        return cls(
            kernel,
            degree,
            size,
            oversampling,
            viscosity,
            repairs=is_automatic,
            may_overlap=is_automatic and is_collocation and not traits.starts_from_kink,
            corners=traits.corners if is_enriched else None,
        )

    @classmethod
    def _on_surface(cls, choices: SpaceChoices, traits: ProblemTraits) -> "ScatteredStencils":
        """Return collocation, with some hyperviscosity if the equation hardly diffuses."""
        if (choices.oversampling or 1) > 1:
            raise InputError("oversampling is not offered on a surface")
        viscosity = choices.hyperviscosity
        if viscosity is None:
            viscosity = _SURFACE_VISCOSITY * (traits.is_degenerate and choices.kernel is None)
        degree = _HIGH_DEGREE if choices.degree is None else choices.degree
        kernel = choices.kernel or _kernel_for(degree, viscosity)
        return cls(kernel, degree, choices.stencil_size, 1, viscosity)

    @property
    def choices(self) -> dict[str, object]:
        return {"oversampling": self.oversampling, "hyperviscosity": self.viscosity}

    @property
    def multigrid_from(self) -> float:
        if self.is_weak:
            return _MOST_WEAK_NODES_FOR_ILU
        return 0 if self.oversampling == 1 else np.inf

    @property
    def errors(self) -> Errors:
        return Errors.NOISY if self.degree >= _LEAST_NOISY_DEGREE and self.repairs else Errors.ERRATIC

    def with_degree(self, degree: int) -> "ScatteredStencils":
        return replace(self, degree=degree, kernel=_kernel_for(degree, self.viscosity))

    def usual_treatment(self, dimension: int) -> str:
        """Return "splitting" beyond one dimension, where it saves many costly factorisations."""
        return "policy" if dimension == 1 else "splitting"

    def cost(self, dimension: int) -> Cost:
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
        is_weak_solid = self.is_weak and nodes.dimension == 3
        if is_weak_solid:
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
        may_overlap = self.may_overlap and nodes.dimension > 1 and not periods
        return Nearest(
            nodes,
            points,
            stencils,
            search,
            anchors,
            copies,
            singular=self.corners or self.edges,
            reused=reused,
            repairs=self.repairs,
            overlaps=_LEAST_SERVED_IF_WEAK if self.is_weak else int(may_overlap),
            lowers=is_weak_solid,
        )

    def equations(self, space: Space, nodes: Nodes) -> Equations:
        if self.oversampling == 1 and not self.viscosity:
            return Collocation(space, nodes)
        assert isinstance(space, Nearest)
        own = space if len(space.points) == len(nodes) else self.on(nodes, None, space.copies and space.copies.periods)
        around = own.search(nodes.points, min(_KISSING_NUMBER.get(space.dimension, 24) + 1, len(nodes)))[:, 1:]
        offsets = own.sites[around] - nodes.points[:, None]
        distances = np.linalg.norm(offsets[:, : 2 * space.dimension], axis=2)
        spacing = distances.mean(axis=1)
        if self.oversampling == 1:
            return DampedCollocation(space, nodes, spacing, Hyperviscosity(self.viscosity, self._laplacian_power))
        strength = self.viscosity * _unevenness(distances)
        viscosity = Hyperviscosity(strength, self._laplacian_power) if strength else None
        return LeastSquares(space, nodes, spacing, offsets, self.oversampling, viscosity)

    @property
    def _laplacian_power(self) -> int:
        """The least power of Δ that vanishes on the polynomials, if the kernel is smooth enough."""
        smoothness = self.kernel.smoothness if self.kernel.power else min(self.kernel.smoothness, _TRUSTED_DERIVATIVES)
        return min(max(self.degree // 2 + 1, 2), int(smoothness) // 2)

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """Return the stencils of some two hundred nodes."""
        stencils = self.on(nodes).neighbours(nodes.points[:: 1 + len(nodes) // 200])
        return stencils, nodes.points[stencils]


def _kernel_for(degree: int, viscosity: float) -> Kernel:
    """Return the spline that suits this degree, for an operator of second order."""
    if viscosity:
        return _viscous_kernel(degree, 2)
    return polyharmonic(min(degree + 1 - degree % 2, _HIGHEST_PLAIN_POWER))


def _viscous_kernel(degree: int, order: int) -> Kernel:
    """Return the smoothest spline that is solvable with this degree, up to what its hyperviscosity needs."""
    needed = 9 if degree <= 5 else 11 if degree <= 9 else 13  # for a power of the Laplacian above the degree
    return polyharmonic(max(min(2 * degree + 1, needed), 5, least_power(order)))


def _unevenness(distances: Array) -> float:
    """Return the factor by which nodes with clumps and holes need more damping; 1 for even ones.

    distances: (n, k), from each node to its nearest neighbours, in increasing order.
    """
    ratio = float(np.median(distances[:, -1] / np.maximum(distances[:, 0], 1e-300)))
    return min(max(ratio / _EVEN_RATIO, 1) ** _UNEVENNESS_POWER, _MOST_UNEVENNESS)
