"""From one solve to the nodes and the degree of the next.

These constants are empirical. Those marked so bear on acceptance, since the estimate needs every iteration to be better
than the last everywhere; the others bear on speed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.spacing import Radius, RadiusFunction, radii
from nodegen.placement.grading import limited, sampled_radius, with_cones
from nodegen.placement.interfaces import divided
from nodegen.placement.scatter import radius_for
from rbffd.accuracy.corners import Singularity, corners_of, singularities
from rbffd.accuracy.estimate import ERRATIC
from rbffd.accuracy.indicator import Indicator
from rbffd.accuracy.refinement import OUT_OF_BUDGET
from rbffd.accuracy.spikes import spikes_of
from rbffd.equations.blocks import blocks_of, linearised, shape_of
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Dirichlet, Periodic
from rbffd.equations.problem import Problem, conditions_of, field_of, materials_of
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.pipeline.placement import feature_radius
from rbffd.pipeline.scheme import Scheme, resolve
from rbffd.pipeline.setup import nodes_for
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.traits import needs_weak_form
from rbffd.space.basis import monomials
from rbffd.space.periods import periods_of

FIRST_NODES = {1: 30, 2: 160, 3: 600}
_FIRST_DEGREE = 4
_HIGHEST_DEGREE = {1: 10, 2: 10, 3: 6}
_HIGHEST_DEGREE_OF_LEAST_SQUARES = 8
_HIGHEST_WEAK_DEGREE = 6
_MILD_POWER = 1.2  # of a corner, from which grading costs few nodes
_LEAST_GAIN_BY_DEGREE = 2.5  # of two degrees, under which the solution is not smooth on these nodes
_NODES_PER_MONOMIAL = 3.5  # in each body of the domain, so that it holds a stencil of a higher degree still
_SAMPLED_NODES = 600  # at which that gain is measured
_DECISIVE_GAIN_BY_DEGREE = 25  # above which the first degree is left, since one iteration's cost understates the gain
_WORK_POWER = 0.9  # a node's work grows as this power of its stencil's size
_SPURIOUS_GROWTH = 10  # times the last iteration's largest value, at which a higher degree is taken to be unstable
_FADING_GAIN = 2  # by which each further two degrees are expected to gain less

# The radius grows by at most these over the degree, per unit of distance: a wider stencil needs a gentler grading.
_SLOPE, _WEAK_SLOPE = 0.8, 1.2
_CORNER_SLOPE = 0.56  # at which a stencil reaches two thirds of the way to the corner

_LEAST_SHRINKING = 1.3  # acceptance: of the radius everywhere, so that an error of fourth order falls threefold
_LEAST_SHRINKING_OF_SOLIDS, _MOST_SHRINKING_OF_SOLIDS = 1.1, 3.0
_SHRINKING_WITH_HIGHER_DEGREE = 1.2  # acceptance: on much the same nodes, two degrees can share an error
_SLIGHT_SHRINKING = 1.08  # acceptance: the data must be sampled elsewhere too
BETWEEN_NODES = 2.5  # acceptance: the error of interpolation there, over the leave-one-out error
_MOST_SHRINKING = 4
_WORST_NODES = 20  # at which the order is measured
_LOW_ORDER, _LEAST_ORDER = 1.5, 1.0  # under which a measured order is no noise; and the least that is planned for
_MOST_GROWTH = 3.5  # of the number of nodes
_CORNER_SHARE = 0.15  # of the error: small, since the nodes at a corner grow only as its logarithm
_LEAST_RADIUS = 300  # times the domain's rounding

_SPIKE_SLOPE = 1.1  # of the first nodes around one
_SPACINGS_PER_SPIKE = 1.5  # in its width
_NEGLIGIBLE_SPIKE = 0.01  # acceptance: of the tolerance
_UNIFORM_SHRINKING = (1.3, 1.8)
_UNIFORM_LEAST_GROWTH = 1.5  # of the number of nodes
_UNIFORM_ORDER = 4


class Plan(NamedTuple):
    """For the next iteration. radii: (n,), at the present nodes. work: that of reaching the target in this way."""

    degree: int
    radii: Array
    nodes: float
    work: float


class Refiner(ABC):
    """Gives the nodes and the scheme of each iteration.

    has_defects: whether a higher degree on the same nodes may judge the last.
    has_edges: whether it is a solid, whose edges and small features set the error.
    """

    has_defects = has_edges = False
    exhausted = OUT_OF_BUDGET  # why it can go no further
    interpolation_error = 0.0  # about the largest, between the nodes of the iteration just solved
    sampling_error = 0.0  # from knowing rough data at the nodes alone, on which two iterations may agree by chance

    @abstractmethod
    def nodes(self) -> Nodes: ...

    def scheme(self, usual: Scheme) -> Scheme:
        return usual

    def watcher(self, assembly: Assembly) -> Indicator | None:
        """What to call after each step of the coming iteration."""
        return None

    @abstractmethod
    def error_indicator(self, solution: Snapshot) -> float:
        """A measure of the error of the iteration just solved, which is right up to a constant factor."""

    @abstractmethod
    def refine(self, solution: Snapshot | None, gain: float) -> float:
        """Aim at an error that is smaller by `gain` in the next iteration, and return about how many nodes that takes.

        solution: that of the last iteration; None if it failed.
        """


class Uniform(Refiner):
    """For a layout or a discretization of the user's choice: more nodes everywhere."""

    def __init__(self, problem: Problem, method: Method, first_nodes: int, dimension: int) -> None:
        self.problem, self.method, self.count, self.dimension = problem, method, first_nodes, dimension

    def nodes(self) -> Nodes:
        return nodes_for(self.problem, filled_in(self.method, nodes=self.count))

    def error_indicator(self, solution: Snapshot) -> float:
        return len(solution.nodes) ** (-ERRATIC.trusted_order / self.dimension)

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        shrinking = float(np.clip(gain ** (1 / _UNIFORM_ORDER), *_UNIFORM_SHRINKING))
        self.count = round(self.count * max(shrinking**self.dimension, _UNIFORM_LEAST_GROWTH))
        return self.count


class Adaptive(Refiner):
    """Scattered nodes whose radius follows the error, and a degree that rises while the solution proves smooth."""

    def __init__(
        self, problem: Problem, domain: Domain, method: Method, tolerance: float, wanted_at: list[float]
    ) -> None:
        self.problem = problem
        self.domain = domain
        self.method = method
        self.is_weak = needs_weak_form(problem, domain)
        self.wanted_at = wanted_at
        self.materials = materials_of(problem)
        self.corners = corners_of(domain, problem.boundary, is_system=bool(shape_of(problem.operator)))
        self.singular: list[Singularity] = []
        self.graded: set[tuple[float, ...]] = set()  # the corners that have been found singular
        self.chooses_degree = (method.degree, method.stencil_size, method.kernel) == (None, None, None)
        self.degree = self.highest_degree = _FIRST_DEGREE
        self.unstable_degree = np.inf  # the least at which a solve in time has failed
        self.peak = 0.0
        self.has_narrow_source = False
        self.earlier: tuple[Array, Array, Array] | None = None  # the nodes, spacing and errors of the iteration before
        self.radius = self._first_radius(method.nodes or first_count(method, domain.dimension), tolerance)

    def nodes(self) -> Nodes:
        self.placed = divided(self.domain, self.materials, self.radius)
        self.spacing = radii(self.radius, self.placed.points)
        return self.placed

    def scheme(self, usual: Scheme) -> Scheme:
        # Nothing but the hyperviscosity damps a wave, and wider stencils than the usual outgrow it.
        if not self.chooses_degree or usual.traits.order > 2 or usual.traits.has_waves:
            self.degree = self.highest_degree = max(usual.discretization.degree, 3)
            return usual
        if usual.discretization.is_weak:
            self.degree = self.highest_degree = usual.discretization.degree
            self.has_edges = True
            return usual
        self.is_weak = (self.is_weak and usual.traits.allows_weak_form) or self._gains_by_weak_form(usual)
        if self.is_weak:
            usual = resolve(self.method, type(usual.discretization), usual.traits._replace(needs_weak_form=True))
        self.has_defects = usual.traits.is_steady and not (self.is_weak or usual.traits.is_degenerate)
        self.highest_degree = _HIGHEST_DEGREE[self.domain.dimension]
        if self.is_weak:
            self.highest_degree = _HIGHEST_WEAK_DEGREE
            self.degree = min(self.degree, self.highest_degree)
        elif usual.traits.has_obstacle:  # across which the second derivative jumps
            self.highest_degree = _FIRST_DEGREE
        elif usual.traits.is_degenerate and not usual.traits.is_steady and self._has_flux:
            self.highest_degree = _FIRST_DEGREE  # wider stencils of least squares let modes grow beside a flux
        elif usual.traits.is_degenerate:
            self.highest_degree = min(self.highest_degree, _HIGHEST_DEGREE_OF_LEAST_SQUARES)
        return usual.with_degree(self.degree)

    def _gains_by_weak_form(self, usual: Scheme) -> bool:
        """Collocation samples a narrow source at the nodes, and the error in its sum spreads everywhere.

        But the weak form has no singular functions, which a sharp corner needs more.
        """
        traits = usual.traits
        has_sharp_corner = traits.corners is not None and traits.corners.powers.min() < _MILD_POWER
        is_free = (self.method.oversampling, self.method.hyperviscosity) == (None, None)
        is_possible = is_free and traits.allows_weak_form and traits.is_steady and traits.dimension == 2
        return self.has_narrow_source and is_possible and not has_sharp_corner

    @property
    def _has_flux(self) -> bool:
        return not all(isinstance(each, Dirichlet) for each in conditions_of(self.problem))

    def watcher(self, assembly: Assembly) -> Indicator:
        self.indicator = Indicator(assembly, self.spacing, self.wanted_at)
        if self.chooses_degree and self.degree > _FIRST_DEGREE and self.peak:
            self.indicator.ceiling = _SPURIOUS_GROWTH * self.peak
        return self.indicator

    def error_indicator(self, solution: Snapshot) -> float:
        self.errors = self.indicator.errors(solution)
        self.interpolation_error = BETWEEN_NODES * float(self.errors.max())
        self.sampling_error = self.indicator.sampling_error(solution)
        self.peak = self.indicator.peak
        gain_by_degree = partial(self.indicator.gain_by_degree, solution)
        self.singular = (
            []
            if self.has_edges or (self.materials and self.domain.dimension == 3)  # whose rough places are lines
            else singularities(
                self.corners.without(self.indicator.corners), self.placed.points, self.errors, gain_by_degree
            )
        )
        for corner in self.singular:
            self.errors[corner.node] = corner.error
        # Along a singular line the largest error falls, while more nodes keep the 2-norm up.
        largest = float(self.errors.max())
        return largest if self.has_edges else float(np.sqrt(largest) * np.sqrt(np.linalg.norm(self.errors)))

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        if solution is None:
            degree = max(self.degree - 2, min(self.degree, _FIRST_DEGREE))
            if degree < self.degree and self.problem.duration is not None:
                self.unstable_degree = self.degree
            self.singular = []
            plan = self._plan(degree, np.full(len(self.spacing), _UNIFORM_SHRINKING[1]))
        else:
            self.graded |= {tuple(self.placed.points[corner.node]) for corner in self.singular}
            plan = min(self._plans(solution, gain), key=lambda plan: plan.work)
            self.earlier = self.placed.points, self.spacing, self.errors
        self.degree = plan.degree
        radius = sampled_radius(self.placed.points, plan.radii, self._slope(plan.degree), between=True)
        self.radius = self._alike_across_periods(self._graded_to_corners(radius, plan.degree), plan.degree)
        return plan.nodes

    def _plans(self, solution: Snapshot, gain: float) -> Iterator[Plan]:
        """One for this degree, and one for each higher degree that promises to gain."""
        if self.has_edges:
            yield self._plan(self.degree, self._shrinking_of_solid(gain))
            return
        target = float(np.linalg.norm(self.errors)) / gain
        errors, dimension = self.errors, self.domain.dimension
        least = _SLIGHT_SHRINKING if self.has_defects else _LEAST_SHRINKING
        if low_order := self._measured_order():
            yield self._plan_for(target, errors, self.degree, least, low_order)
            return
        sampled = np.arange(0, len(errors), 1 + len(errors) // _SAMPLED_NODES)
        by_degree = self.indicator.gain_by_degree(solution, sampled) if self.degree < self.highest_degree else 0.0
        is_decisive = by_degree >= _DECISIVE_GAIN_BY_DEGREE and self.degree + 2 < self.unstable_degree
        if not is_decisive or self.singular or self.degree > _FIRST_DEGREE:
            yield self._plan_for(target, errors, self.degree, least)
        is_smooth = ~np.isin(np.arange(len(errors)), [corner.node for corner in self.singular])
        for degree in range(self.degree + 2, self.highest_degree + 1, 2):
            if by_degree < _LEAST_GAIN_BY_DEGREE or degree >= self.unstable_degree:
                return
            errors = np.where(is_smooth, errors / by_degree, errors)
            room = _NODES_PER_MONOMIAL * len(monomials(dimension, degree)) / self.indicator.smallest_body
            yield self._plan_for(
                target,
                errors,
                degree,
                max(_SLIGHT_SHRINKING if self.has_defects else _SHRINKING_WITH_HIGHER_DEGREE, room ** (1 / dimension)),
            )
            by_degree /= _FADING_GAIN

    def _measured_order(self) -> float | None:
        """That at which the largest errors fell with the spacing since the last iteration, if it is plainly low."""
        if self.earlier is None or self.singular:
            return None
        points, spacing, errors = self.earlier
        worst = np.argsort(self.errors)[-_WORST_NODES:]
        around = nearest(points, self.placed.points[worst], 3**self.domain.dimension)[1]
        falls = np.log(errors[around].max(axis=1) + 1e-300) - np.log(self.errors[worst] + 1e-300)
        shrinking = np.log(spacing[around[:, 0]] / self.spacing[worst]).sum()
        is_telling = shrinking > len(worst) * np.log(_LEAST_SHRINKING)
        return (
            max(falls.sum() / shrinking, _LEAST_ORDER) if is_telling and falls.sum() < _LOW_ORDER * shrinking else None
        )

    def _plan_for(self, target: float, errors: Array, degree: int, least: float, order: float | None = None) -> Plan:
        """The nodes that bring the 2-norm of the `errors` (n,) down to `target`, as far as one iteration may."""
        order = order or degree
        threshold = _threshold(errors, target, order, self.domain.dimension, least)
        shrinking = np.clip((errors / threshold) ** (1 / order), least, _MOST_SHRINKING)
        left = shrinking ** (self.domain.dimension / 2 - degree) * errors
        for corner in self.singular:
            shrinking[corner.node] = corner.shrinking(_CORNER_SHARE * target / len(self.singular))
            left[corner.node] = 0
        plan = self._plan(degree, shrinking)
        shortfall = max(float(np.linalg.norm(left)) / max(target, 1e-300), 1)
        return plan._replace(work=plan.work * shortfall ** (self.domain.dimension / degree))

    def _shrinking_of_solid(self, gain: float) -> Array:
        """(n,). Beside edges and small features, which set the error, it falls only as the radius does."""
        level = max(self.errors.max() / gain, 1e-300)
        while True:
            shrinking = np.clip(self.errors / level, _LEAST_SHRINKING_OF_SOLIDS, _MOST_SHRINKING_OF_SOLIDS)
            if self._plan(self.degree, shrinking).nodes <= _MOST_GROWTH * len(shrinking):
                return shrinking
            level *= _LEAST_SHRINKING

    def _plan(self, degree: int, shrinking: Array) -> Plan:
        points, dimension = self.placed.points, self.domain.dimension
        wanted = np.maximum(self.spacing / shrinking, _LEAST_RADIUS * self.domain.rounding)
        wanted = limited(points, wanted, self._slope(degree))
        local = self._graded_to_corners(lambda at: wanted[nearest(points, at, 1)[1][:, 0]], degree)(points)
        nodes = float((np.minimum(self.spacing / local, _MOST_SHRINKING) ** dimension).sum())
        # A cone of slope s holds about π / s^dimension nodes for each factor e of its radius.
        depths = [np.log(self.spacing[corner.node] / wanted[corner.node]) for corner in self.singular]
        nodes += np.pi * sum(depths) / _slope(_CORNER_SLOPE, degree) ** dimension
        work = nodes * len(monomials(dimension, degree)) ** _WORK_POWER
        return Plan(degree, wanted, nodes, work)

    def _slope(self, degree: int) -> float:
        return _slope(_WEAK_SLOPE if self.is_weak else _SLOPE, degree)

    def _graded_to_corners(self, radius: RadiusFunction, degree: int) -> RadiusFunction:
        if not self.graded:
            return radius
        corners = np.array(sorted(self.graded))
        return with_cones(radius, corners, radius(corners), _slope(_CORNER_SLOPE, degree))

    def _alike_across_periods(self, radius: RadiusFunction, degree: int) -> RadiusFunction:
        """The radius, lowered beside each periodic part to meet that beside the opposite one."""
        parts = conditions_by_part(self.problem.boundary, self.placed)
        if not (names := [name for name, conditions in parts.items() if Periodic() in conditions]):
            return radius
        rim = self.placed.points[np.unique(np.concatenate([self.placed.boundary[name] for name in names]))]
        moves = periods_of(self.placed, names).moves()
        copies = (rim + moves[:, None]).reshape(-1, rim.shape[1])
        across = sampled_radius(copies, np.tile(radius(rim), len(moves)), self._slope(degree), between=False)
        return lambda at: np.minimum(radius(at), across(at))

    def _first_radius(self, count: int, tolerance: float) -> Radius:
        """Even, but for the domain's small features, and for those spikes of the data that could matter."""
        problem, domain = self.problem, self.domain
        radius = feature_radius(domain, count, is_weak=needs_weak_form(problem, domain), materials=self.materials)
        usual = radius_for(domain, 1.0, count)
        spikes = spikes_of(problem, domain, usual)
        if len(spikes.points) == 0:
            return radius
        blocks = linearised(blocks_of(problem.operator), field_of(problem, "initial"), spikes.points, 0.0)
        characters = [character_of(blocks[i, j], is_steady=problem.duration is None) for i, j in blocks if i == j]
        diffusion = np.maximum(np.min([each.principal[:, 0] for each in characters], axis=0), 0)
        rate = diffusion / (spikes.widths * domain.size) + 1 / (problem.duration or np.inf)
        effects = spikes.heights / np.where(spikes.are_sources, np.maximum(rate, 1e-300), 1)
        matters = effects > _NEGLIGIBLE_SPIKE * tolerance
        if not matters.any():
            return radius
        points, self.has_narrow_source = spikes.points[matters], bool(spikes.are_sources[matters].any())
        slope = _slope(_SPIKE_SLOPE, _FIRST_DEGREE)
        wanted = limited(points, spikes.widths[matters] / _SPACINGS_PER_SPIKE, slope)
        at_spikes = sampled_radius(points, wanted, slope, between=False)
        return lambda at: np.minimum(radii(radius, at), at_spikes(at))


def first_count(method: Method, dimension: int) -> int:
    """Enough for several stencils."""
    size = method.stencil_size or 2 * len(monomials(dimension, method.degree or 0))
    return max(FIRST_NODES[dimension], 3 * size)


def _slope(times_degree: float, degree: int) -> float:
    return times_degree / max(degree, _FIRST_DEGREE)


def _threshold(errors: Array, target: float, order: float, dimension: int, least: float) -> float:
    """The error to which each node is brought, so that their 2-norm comes to `target` with the fewest nodes.

    A node whose radius shrinks by s becomes s^dimension nodes, each with an error that is smaller by s^order.
    """
    high = float(errors.max()) + 1e-300
    low = high * 1e-16
    for _ in range(20):
        threshold = np.sqrt(low) * np.sqrt(high)
        shrinking = np.clip((errors / threshold) ** (1 / order), least, _MOST_SHRINKING)
        counts = shrinking**dimension
        is_enough = counts @ np.minimum(errors / shrinking**order, threshold) ** 2 <= target**2
        if is_enough or counts.mean() > _MOST_GROWTH:
            low = threshold
        else:
            high = threshold
    return float(low)
