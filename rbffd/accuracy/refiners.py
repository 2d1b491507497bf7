"""The three ways to choose the next nodes and degree: more nodes everywhere, a higher degree, or both adaptively.

The constants are empirical. Those marked so bear on acceptance, since the estimate needs each iterate to be better
than the last everywhere. The others bear on speed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.spacing import Radius, RadiusFunction, measured_spacing, radii
from nodegen.placement.grading import limited, sampled_radius, with_cones
from nodegen.placement.interfaces import divided
from nodegen.placement.scatter import radius_for
from nodegen.placement.surfaces import Surface
from rbffd.accuracy.estimate import ERRATIC
from rbffd.accuracy.features import spikes_that_matter
from rbffd.accuracy.indicator import Indicator, SingularNode, some_rows
from rbffd.accuracy.refinement import OUT_OF_BUDGET
from rbffd.equations.conditions import Dirichlet, Periodic
from rbffd.equations.problem import Problem, conditions_of, materials_of
from rbffd.errors import InputError
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.pipeline.placement import feature_radius, with_layout
from rbffd.pipeline.scheme import Scheme, kind_for, resolve
from rbffd.pipeline.setup import nodes_for, own_nodes, scheme_for, with_space
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.traits import needs_weak_form
from rbffd.space.basis import monomials
from rbffd.space.periods import periods_of

_FIRST_NODES = {1: 30, 2: 160, 3: 600}  # by dimension; a surface counts as in space
_FIRST_DEGREE = 4

# Stability, measured.
_HIGHEST_DEGREE = {1: 10, 2: 10, 3: 6}
_HIGHEST_DEGREE_ON_GIVEN_NODES = {1: 12, 2: 12, 3: 8}
_HIGHEST_DEGREE_OF_LEAST_SQUARES = 8
_HIGHEST_WEAK_DEGREE = 6
_NODES_PER_MONOMIAL, _GIVEN_NODES_PER_MONOMIAL = 3.5, 3  # so that each body holds a stencil of a higher degree still
_SPURIOUS_GROWTH = 10  # over the last iterate's largest value, at which a raised degree counts as unstable

# The factor by which two more degrees cut the error indicator.
_LEAST_GAIN_BY_DEGREE = 2.5  # below it, the solution is not smooth on these nodes
_DECISIVE_GAIN_BY_DEGREE = 25  # above it, the first degree is left whatever the next iteration costs
_FADING_GAIN = 2  # each further two degrees are expected to gain this many times less

# The most that the radius grows per unit of distance, times the degree: a wider stencil needs a gentler grading.
_SLOPE, _WEAK_SLOPE, _SPIKE_SLOPE = 0.8, 1.2, 1.1
_CORNER_SLOPE = 0.56  # at which a stencil reaches two thirds of the way to the corner

# The factor by which the radius shrinks in one iteration.
_LEAST_SHRINKING = 1.3  # acceptance: everywhere, so that an error of fourth order falls threefold
_LEAST_SHRINKING_WITH_HIGHER_DEGREE = 1.2  # acceptance: on much the same nodes, two degrees can share an error
_LEAST_SHRINKING_WITH_DEFECT = 1.08  # acceptance: the data must be sampled elsewhere too
_LEAST_SHRINKING_OF_SOLIDS, _MOST_SHRINKING_OF_SOLIDS = 1.1, 3.0
_MOST_SHRINKING, _UNIFORM_SHRINKING = 4, 1.8
_MOST_GROWTH = 3.5  # of the number of nodes

_BETWEEN_NODES = 2.5  # acceptance: the error of interpolation there, over the leave-one-out error
_MILD_POWER = 1.2  # of a corner, from which grading costs few nodes
_WORK_POWER = 0.9  # a node's work grows as this power of its stencil's size
_CORNER_SHARE = 0.15  # of the error: small, since the nodes at a corner grow only as its logarithm
_LEAST_RADIUS = 300  # times the domain's rounding
_SPACINGS_PER_SPIKE = 1.5  # of the first nodes, across its width


class Refiner(ABC):
    """Chooses the nodes and the scheme of each iteration, and measures the error that they leave.

    allows_defect: whether a higher degree on the same nodes can judge the solution.
    is_weak_solid: whether it is a solid in weak form, whose edges and small features set the error.
    interpolation_error: about the largest error between the nodes, as of the last `measure`.
    sampling_error: the error from knowing rough data at the nodes alone, as of the last `measure`.
    exhausted: the reason to give if refinement can go no further.
    """

    allows_defect = is_weak_solid = False
    interpolation_error = sampling_error = 0.0
    exhausted = OUT_OF_BUDGET

    @abstractmethod
    def discretize(self) -> tuple[Nodes, Scheme]: ...

    def start_indicator(self, assembly: Assembly) -> Indicator | None:
        """Return the error indicator of the coming solve, which must be called after each time step."""
        return None

    @abstractmethod
    def measure(self, solution: Snapshot) -> float:
        """Return a number that is proportional to the solution's error."""

    @abstractmethod
    def refine(self, solution: Snapshot | None, gain: float) -> float:
        """Aim the next iteration at an error `gain` times smaller, and return about how many nodes that takes.

        solution: that of the last iteration, or None if it failed.
        """


def refiner_for(problem: Problem, method: Method, tolerance: float, wanted_at: list[float]) -> Refiner:
    """Return the refiner that suits the domain and the user's choices. wanted_at: the times that count, in order."""
    domain = problem.domain if (nodes := own_nodes(problem)) is None else nodes
    assert isinstance(domain, Domain | Nodes | Surface)
    if domain.dimension > 3:
        raise InputError("tol needs one to three dimensions")
    method = with_space(problem, method)
    if isinstance(domain, Nodes):
        if _fixes_stencils(method) or method.space not in ("auto", "scattered"):
            raise InputError("tol on nodes of your own raises the degree, so leave the space and the stencils to it")
        return RisingDegree(problem, domain, filled_in(method, space="scattered"), wanted_at)
    if isinstance(domain, Surface):
        return Uniform(problem, method, method.nodes or _FIRST_NODES[3], 2)
    method = with_layout(domain, method)
    if method.layout == "smooth" and not kind_for(method, is_product=False).is_dense:
        return Adaptive(problem, domain, method, tolerance, wanted_at)
    return Uniform(problem, method, first_count(method, domain.dimension), domain.dimension)


def first_count(method: Method, dimension: int) -> int:
    """Return the number of nodes of the first iteration: the method's, or enough for several stencils."""
    size = method.stencil_size or 2 * len(monomials(dimension, method.degree or 0))
    return method.nodes or max(_FIRST_NODES[dimension], 3 * size)


def _fixes_stencils(method: Method) -> bool:
    return (method.degree, method.stencil_size, method.kernel) != (None, None, None)


class Uniform(Refiner):
    """Adds nodes everywhere alike, on a surface, or with a layout or a space that the user chose."""

    def __init__(self, problem: Problem, method: Method, count: int, dimension: int) -> None:
        self.problem, self.method, self.count, self.dimension = problem, method, count, dimension

    def discretize(self) -> tuple[Nodes, Scheme]:
        return scheme_for(self.problem, self.method, nodes_for(self.problem, filled_in(self.method, nodes=self.count)))

    def measure(self, solution: Snapshot) -> float:
        return len(solution.nodes) ** (-ERRATIC.trusted_order / self.dimension)

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        self.count = round(self.count * _UNIFORM_SHRINKING**self.dimension)
        return self.count


class RisingDegree(Refiner):
    """Raises the degree by two in each iteration, on nodes that the user gave."""

    def __init__(self, problem: Problem, nodes: Nodes, method: Method, wanted_at: list[float]) -> None:
        self.nodes, self.scheme = scheme_for(problem, method, nodes)
        self.wanted_at, traits = wanted_at, self.scheme.traits
        self.degree = max(_FIRST_DEGREE if traits.is_degenerate else 2, traits.order + traits.order % 2)
        self.allows_defect = traits.is_steady and not (traits.is_degenerate or self.scheme.discretization.is_weak)

    def discretize(self) -> tuple[Nodes, Scheme]:
        return self.nodes, self.scheme.with_degree(self.degree)

    def start_indicator(self, assembly: Assembly) -> Indicator:
        spacing = measured_spacing(self.nodes.points, 2)
        self.indicator = Indicator(assembly, spacing, self.wanted_at)
        return self.indicator

    def measure(self, solution: Snapshot) -> float:
        largest = float(self.indicator.errors(solution).max())
        self.interpolation_error = _BETWEEN_NODES * largest
        self.sampling_error = self.indicator.sampling_error(solution)
        return largest

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        self.exhausted = f"these nodes allow no more, up to degree {self.degree}; give more of them, or a domain"
        self.degree += 2
        dimension = self.scheme.traits.dimension
        has_room = _GIVEN_NODES_PER_MONOMIAL * len(monomials(dimension, self.degree)) <= len(self.nodes)
        return 0.0 if has_room and self.degree <= _HIGHEST_DEGREE_ON_GIVEN_NODES.get(dimension, 0) else np.inf


class _Plan(NamedTuple):
    """A candidate for the next iteration. radii: (n,), at the present nodes. work: to reach the target in this way."""

    degree: int
    radii: Array
    nodes: float
    work: float


class Adaptive(Refiner):
    """Places scattered nodes whose radius follows the error, and raises the degree while the solution proves smooth."""

    def __init__(
        self, problem: Problem, domain: Domain, method: Method, tolerance: float, wanted_at: list[float]
    ) -> None:
        self.problem, self.domain, self.method, self.wanted_at = problem, domain, method, wanted_at
        self.materials = materials_of(problem)
        self.is_weak = needs_weak_form(problem, domain)
        self.degree = self.highest_degree = _FIRST_DEGREE
        self.unstable_degree = np.inf  # the least at which a solve in time has failed
        self.peak = 0.0  # the largest value of the last solve in time
        self.singular: list[SingularNode] = []
        self.graded: set[tuple[float, ...]] = set()  # the points that any iteration has found singular

        count = first_count(method, domain.dimension)
        self.radius = feature_radius(domain, count, is_weak=self.is_weak, materials=self.materials)
        spikes = spikes_that_matter(problem, domain, radius_for(domain, 1.0, count), tolerance)
        self.has_narrow_source = bool(spikes.are_sources.any())
        if len(spikes.points):
            slope = _slope(_SPIKE_SLOPE, _FIRST_DEGREE)
            wanted = limited(spikes.points, spikes.widths / _SPACINGS_PER_SPIKE, slope)
            self.radius = _least(self.radius, sampled_radius(spikes.points, wanted, slope, between=False))

    def discretize(self) -> tuple[Nodes, Scheme]:
        self.nodes, scheme = scheme_for(self.problem, self.method, divided(self.domain, self.materials, self.radius))
        self.spacing, traits = radii(self.radius, self.nodes.points), scheme.traits
        # Only the hyperviscosity damps a wave, and stencils wider than the usual ones outgrow it.
        if _fixes_stencils(self.method) or traits.order > 2 or traits.has_waves:
            self.degree = self.highest_degree = max(scheme.discretization.degree, 3)
            return self.nodes, scheme
        if scheme.discretization.is_weak:
            self.degree = self.highest_degree = scheme.discretization.degree
            self.is_weak_solid = True
            return self.nodes, scheme

        self.is_weak = traits.allows_weak_form and (self.is_weak or self._gains_by_weak_form(scheme))
        self.allows_defect = traits.is_steady and not (self.is_weak or traits.is_degenerate)
        self.highest_degree = _HIGHEST_DEGREE[self.domain.dimension]
        has_flux = not all(isinstance(each, Dirichlet) for each in conditions_of(self.problem))
        if self.is_weak:
            scheme = resolve(self.method, type(scheme.discretization), traits._replace(needs_weak_form=True))
            self.highest_degree = _HIGHEST_WEAK_DEGREE
            self.degree = min(self.degree, self.highest_degree)
        elif traits.is_degenerate and not traits.is_steady and has_flux:
            self.highest_degree = _FIRST_DEGREE  # wider stencils of least squares let modes grow beside a flux
        elif traits.is_degenerate:
            self.highest_degree = min(self.highest_degree, _HIGHEST_DEGREE_OF_LEAST_SQUARES)
        return self.nodes, scheme.with_degree(self.degree)

    def _gains_by_weak_form(self, scheme: Scheme) -> bool:
        """Return whether a narrow source in a plane should be integrated, and not sampled at the nodes.

        The error of sampling it spreads everywhere. But the weak form lacks the functions that a sharp corner needs.
        """
        traits = scheme.traits
        has_sharp_corner = traits.corners is not None and traits.corners.powers.min() < _MILD_POWER
        is_free = (self.method.oversampling, self.method.hyperviscosity) == (None, None)
        is_possible = is_free and traits.is_steady and traits.dimension == 2
        return self.has_narrow_source and is_possible and not has_sharp_corner

    def start_indicator(self, assembly: Assembly) -> Indicator:
        self.indicator = Indicator(assembly, self.spacing, self.wanted_at)
        if self.degree > _FIRST_DEGREE and self.peak and not _fixes_stencils(self.method):
            self.indicator.ceiling = _SPURIOUS_GROWTH * self.peak
        return self.indicator

    def measure(self, solution: Snapshot) -> float:
        self.errors = self.indicator.errors(solution)
        self.interpolation_error = _BETWEEN_NODES * float(self.errors.max())
        self.sampling_error = self.indicator.sampling_error(solution)
        self.peak = self.indicator.peak
        is_rough_along_lines = self.is_weak_solid or (self.materials and self.domain.dimension == 3)
        self.singular = [] if is_rough_along_lines else self.indicator.singular_nodes(solution, self.errors)
        for each in self.singular:
            self.errors[each.node] = each.error
        # Along a singular line the largest error falls, while more nodes keep the 2-norm up.
        largest = float(self.errors.max())
        return largest if self.is_weak_solid else float(np.sqrt(largest) * np.sqrt(np.linalg.norm(self.errors)))

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        points = self.nodes.points
        if solution is None:
            degree = max(self.degree - 2, min(self.degree, _FIRST_DEGREE))
            if degree < self.degree and self.problem.duration is not None:
                self.unstable_degree = self.degree
            self.singular = []
            plan = self._plan(degree, np.full(len(points), _UNIFORM_SHRINKING))
        else:
            self.graded |= {tuple(points[each.node]) for each in self.singular}
            plan = min(self._plans(solution, gain), key=lambda plan: plan.work)
        self.degree = plan.degree
        radius = sampled_radius(points, plan.radii, self._slope(plan.degree), between=True)
        self.radius = self._matched_across_periods(self._graded_to_corners(radius, plan.degree))
        return plan.nodes

    def _plans(self, solution: Snapshot, gain: float) -> Iterator[_Plan]:
        """Yield a plan for the present degree, and one for each higher degree that promises to gain."""
        if self.is_weak_solid:
            yield self._plan_of_solid(gain)
            return
        errors, dimension = self.errors, self.domain.dimension
        target = float(np.linalg.norm(errors)) / gain
        least = _LEAST_SHRINKING_WITH_DEFECT if self.allows_defect else _LEAST_SHRINKING
        may_rise = self.degree < self.highest_degree
        by_degree = self.indicator.gain_by_degree(solution, some_rows(len(errors))) if may_rise else 0.0
        is_decisive = by_degree >= _DECISIVE_GAIN_BY_DEGREE and self.degree + 2 < self.unstable_degree
        if not is_decisive or self.singular or self.degree > _FIRST_DEGREE:
            yield self._plan_for(target, errors, self.degree, least)

        least = min(least, _LEAST_SHRINKING_WITH_HIGHER_DEGREE)
        for degree in range(self.degree + 2, self.highest_degree + 1, 2):
            if by_degree < _LEAST_GAIN_BY_DEGREE or degree >= self.unstable_degree:
                return
            errors = errors / by_degree
            needed_growth = _NODES_PER_MONOMIAL * len(monomials(dimension, degree)) / self.indicator.smallest_body
            yield self._plan_for(target, errors, degree, max(least, needed_growth ** (1 / dimension)))
            by_degree /= _FADING_GAIN

    def _plan_for(self, target: float, errors: Array, degree: int, least: float) -> _Plan:
        """Return the plan that brings the 2-norm of the `errors` (n,) down to `target`, as far as one iteration may."""
        dimension = self.domain.dimension
        shrinking = _equidistributed(errors, target, degree, dimension, least)
        left = shrinking ** (dimension / 2 - degree) * errors
        for each in self.singular:
            shrinking[each.node] = each.shrinking(_CORNER_SHARE * target / len(self.singular))
            left[each.node] = 0
        plan = self._plan(degree, shrinking)
        shortfall = max(float(np.linalg.norm(left)) / max(target, 1e-300), 1)
        return plan._replace(work=plan.work * shortfall ** (dimension / degree))

    def _plan_of_solid(self, gain: float) -> _Plan:
        """Return the plan for an error of first order, as it is beside the edges and small features of a solid."""
        level = max(self.errors.max() / gain, 1e-300)
        while True:
            shrinking = np.clip(self.errors / level, _LEAST_SHRINKING_OF_SOLIDS, _MOST_SHRINKING_OF_SOLIDS)
            if (plan := self._plan(self.degree, shrinking)).nodes <= _MOST_GROWTH * len(shrinking):
                return plan
            level *= _LEAST_SHRINKING

    def _plan(self, degree: int, shrinking: Array) -> _Plan:
        """Return the graded radii, the count and the work of nodes whose radius shrinks by these factors (n,)."""
        points, dimension = self.nodes.points, self.domain.dimension
        wanted = np.maximum(self.spacing / shrinking, _LEAST_RADIUS * self.domain.rounding)
        wanted = limited(points, wanted, self._slope(degree))
        nodes = float((np.minimum(self.spacing / wanted, _MOST_SHRINKING) ** dimension).sum())
        # A cone of slope s holds about π / s^dimension nodes for each factor e of its radius.
        depths = [np.log(self.spacing[each.node] / wanted[each.node]) for each in self.singular]
        nodes += np.pi * sum(depths) / _slope(_CORNER_SLOPE, degree) ** dimension
        return _Plan(degree, wanted, nodes, nodes * len(monomials(dimension, degree)) ** _WORK_POWER)

    def _slope(self, degree: int) -> float:
        return _slope(_WEAK_SLOPE if self.is_weak else _SLOPE, degree)

    def _graded_to_corners(self, radius: RadiusFunction, degree: int) -> RadiusFunction:
        if not self.graded:
            return radius
        corners = np.array(sorted(self.graded))
        return with_cones(radius, corners, radius(corners), _slope(_CORNER_SLOPE, degree))

    def _matched_across_periods(self, radius: RadiusFunction) -> RadiusFunction:
        """Return the radius, lowered beside each periodic part to meet that beside the opposite one."""
        parts = conditions_by_part(self.problem.boundary, self.nodes)
        if not (names := [name for name, conditions in parts.items() if Periodic() in conditions]):
            return radius
        rim = self.nodes.points[np.unique(np.concatenate([self.nodes.boundary[name] for name in names]))]
        moves = periods_of(self.nodes, names).moves()
        copies = (rim + moves[:, None]).reshape(-1, rim.shape[1])
        wanted = np.tile(radius(rim), len(moves))
        return _least(radius, sampled_radius(copies, wanted, self._slope(self.degree), between=False))


def _least(first: Radius, second: RadiusFunction) -> RadiusFunction:
    return lambda at: np.minimum(radii(first, at), second(at))


def _slope(times_degree: float, degree: int) -> float:
    return times_degree / max(degree, _FIRST_DEGREE)


def _equidistributed(errors: Array, target: float, order: float, dimension: int, least: float) -> Array:
    """Return the factors (n,) by which the radii must shrink for the errors to have the 2-norm `target`.

    A node whose radius shrinks by s becomes s^dimension nodes, each with an error s^order times smaller. It takes the
    fewest nodes to bring all errors to one threshold, which is found by bisection.
    """

    def shrinking_to(threshold: float) -> Array:
        return np.clip((errors / threshold) ** (1 / order), least, _MOST_SHRINKING)

    high = float(errors.max()) + 1e-300
    low = high * 1e-16
    for _ in range(20):
        threshold = np.sqrt(low) * np.sqrt(high)
        shrinking = shrinking_to(threshold)
        counts = shrinking**dimension
        is_enough = counts @ np.minimum(errors / shrinking**order, threshold) ** 2 <= target**2
        if is_enough or counts.mean() > _MOST_GROWTH:
            low = threshold
        else:
            high = threshold
    return shrinking_to(low)
