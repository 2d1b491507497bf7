"""From one solve to the nodes and the degree of the next.

These constants are empirical. Those marked so bear on acceptance, since the estimate needs every round to be better
than the last everywhere; the others bear on speed.
"""

import os
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nodegen.domains import Domain
from nodegen.grading import limited, sampled_radius
from nodegen.nodes import Array, Nodes
from nodegen.radius import Radius, radii
from nodegen.repulsion import nearest
from nodegen.scatter import Scatter, radius_for
from rbffd.accuracy.corners import corners_of
from rbffd.accuracy.estimate import ERRATIC
from rbffd.accuracy.indicator import Indicator
from rbffd.accuracy.spikes import spikes_of
from rbffd.equations.character import character_of
from rbffd.equations.problem import Problem
from rbffd.method import Method, filled_in
from rbffd.pipeline.placement import feature_radius, place
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.basis import monomials

FIRST_NODES = {1: 30, 2: 160, 3: 600}
_FIRST_DEGREE = 4
_HIGHEST_DEGREE = {1: 10, 2: 10, 3: 6}
_HIGHEST_DEGREE_OF_LEAST_SQUARES = 8
_GAIN_WORTH_A_DEGREE = float(os.environ.get("GW", 4))  # of two degrees, which cost about as much as twice the nodes
_SLOPE = float(os.environ.get("SL", 0.2))  # of the radius

_LEAST_SHRINKING = 1.2  # acceptance: of the radius everywhere, in each round
_LEAST_SHRINKING_WITH_HIGHER_DEGREE = 1.08  # acceptance: the data must be sampled elsewhere too
_MOST_SHRINKING = 4
_MOST_GROWTH = 3.5  # of the number of nodes
_SPACINGS_AROUND_CORNER = 2.5
_CORNER_EMPHASIS = 5  # acceptance: a singular corner's error is about this many times the surprise beside it
_SINGULAR = 3  # times the surprise further out, above which a corner counts as singular
_MOST_CORNER_SHRINKING = 1e4
_LEAST_RADIUS = 300  # times the domain's rounding

_SPACINGS_PER_SPIKE = 1.5  # in its width
_NEGLIGIBLE_SPIKE = 0.01  # acceptance: of the tolerance
_UNIFORM_SHRINKING = (1.3, 1.8)
_UNIFORM_ORDER = 4


class Round(NamedTuple):
    """A solve, and a measure of its error that is right up to a constant factor."""

    solution: Snapshot
    roughness: float


class Refiner(ABC):
    """Gives the nodes and the scheme of each round."""

    @abstractmethod
    def nodes(self) -> Nodes: ...

    def scheme(self, usual: Scheme) -> Scheme:
        return usual

    def watcher(self, nodes: Nodes, scheme: Scheme) -> Indicator | None:
        """What to call after each step of the coming round."""
        return None

    @abstractmethod
    def roughness(self, solution: Snapshot) -> float:
        """A measure of the error of the round just solved, which is right up to a constant factor."""

    @abstractmethod
    def refine(self, solution: Snapshot | None, gain: float) -> float:
        """Aim at an error that is smaller by `gain` in the next round, and return about how many nodes that takes.

        solution: that of the last round; None if it failed.
        """


class Uniform(Refiner):
    """For a layout or a discretization of the user's choice: more nodes everywhere."""

    def __init__(self, domain: Domain, method: Method, first_nodes: int) -> None:
        self.domain = domain
        self.method = method
        self.count = first_nodes

    def nodes(self) -> Nodes:
        return place(self.domain, filled_in(self.method, nodes=self.count))

    def roughness(self, solution: Snapshot) -> float:
        return len(solution.nodes) ** (-ERRATIC.trusted_order / self.domain.dimension)

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        shrinking = float(np.clip(gain ** (1 / _UNIFORM_ORDER), *_UNIFORM_SHRINKING))
        self.count = round(self.count * max(shrinking**self.domain.dimension, 1.5))
        return self.count


class Adaptive(Refiner):
    """Scattered nodes whose radius follows the error, and a degree that rises while the solution proves smooth."""

    def __init__(
        self, problem: Problem, domain: Domain, method: Method, tolerance: float, wanted_at: list[float]
    ) -> None:
        self.problem = problem
        self.domain = domain
        self.wanted_at = wanted_at
        self.corners = corners_of(domain, problem.boundary)
        self.chooses_degree = (method.degree, method.stencil_size, method.kernel) == (None, None, None)
        self.degree = self.highest_degree = _FIRST_DEGREE
        self.count = float(method.nodes or first_count(method, domain.dimension))
        self.radius = self._first_radius(round(self.count), tolerance)

    def nodes(self) -> Nodes:
        self.placed = Scatter(self.radius).nodes(self.domain, np.empty((0, self.domain.dimension)))
        self.spacing = radii(self.radius, self.placed.points)
        return self.placed

    def scheme(self, usual: Scheme) -> Scheme:
        if not self.chooses_degree or usual.demands.order > 2:
            self.degree = self.highest_degree = max(usual.discretization.degree, 3)
            return usual
        self.highest_degree = _HIGHEST_DEGREE[self.domain.dimension]
        if usual.demands.has_free_boundary:  # across which the second derivative jumps
            self.highest_degree = _FIRST_DEGREE
        elif usual.demands.is_degenerate:
            self.highest_degree = min(self.highest_degree, _HIGHEST_DEGREE_OF_LEAST_SQUARES)
        return usual.with_degree(self.degree)

    def watcher(self, nodes: Nodes, scheme: Scheme) -> Indicator:
        self.indicator = Indicator(self.problem, nodes, self.spacing, self.degree, self.wanted_at)
        return self.indicator

    def roughness(self, solution: Snapshot) -> float:
        self.errors = self.indicator.errors(solution)
        self.singular = self._singular_corners()
        for node, _ in self.singular:
            self.errors[node] *= _CORNER_EMPHASIS
        return float(np.linalg.norm(self.errors))

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        if solution is None:
            shrinking = np.full(len(self.spacing), _UNIFORM_SHRINKING[1])
            self.degree = max(self.degree - 2, min(self.degree, _FIRST_DEGREE))
        else:
            shrinking = self._shrinking(solution, gain)
        least = _LEAST_RADIUS * self.domain.rounding
        points = self.placed.points
        wanted = limited(points, np.maximum(self.spacing / shrinking, least), _SLOPE)
        self.radius = sampled_radius(points, wanted, _SLOPE, between=True)
        self.is_at_least_radius = bool((self.spacing < 1.01 * least).any())
        return float(
            np.minimum((self.spacing / wanted) ** self.domain.dimension, _MOST_SHRINKING**self.domain.dimension).sum()
        )

    def _shrinking(self, solution: Snapshot, gain: float) -> Array:
        """The factor (n,) by which the radius shrinks at each node. It may raise the degree too."""
        least = _LEAST_SHRINKING
        order = self.degree
        by_degree = self.indicator.gain_by_degree(solution) if self.degree < self.highest_degree else 0.0
        errors = self.errors
        singular_nodes = [node for node, _ in self.singular]
        is_smooth = ~np.isin(np.arange(len(errors)), singular_nodes)
        target = float(np.linalg.norm(errors)) / gain
        while (
            by_degree > _GAIN_WORTH_A_DEGREE
            and self.degree < self.highest_degree
            and np.linalg.norm(errors[is_smooth]) > target / 2
        ):
            self.degree += 2
            errors = np.where(is_smooth, errors / by_degree, errors)
            by_degree /= 2
            least = _LEAST_SHRINKING_WITH_HIGHER_DEGREE
        order = self.degree

        threshold = _threshold(errors, target, order, self.domain.dimension, least)
        shrinking = np.clip((errors / threshold) ** (1 / order), least, _MOST_SHRINKING)
        for node, power in self.singular:
            needed = max(errors[node] / threshold, 4) ** (1 / power)
            shrinking[node] = min(needed, _MOST_CORNER_SHRINKING)
        return shrinking

    def _singular_corners(self) -> list[tuple[int, float]]:
        """The node at each corner where the surprise peaks, and the power there. It takes the peak as its own."""
        if len(self.corners.points) == 0:
            return []
        points, errors = self.placed.points, self.errors
        distances, around = nearest(points, self.corners.points, 60)
        singular = []
        for power, nodes, gaps in zip(self.corners.powers, around, distances, strict=True):
            peak = errors[nodes[:12]].max()
            if (
                gaps[0] <= self.domain.rounding
                and peak > _SINGULAR * np.sqrt(np.mean(errors[nodes[20:]] ** 2))
                and peak > errors.max() / 300
            ):
                errors[nodes[0]] = peak
                singular.append((int(nodes[0]), float(power)))
        return singular

    def _first_radius(self, count: int, tolerance: float) -> Radius:
        """Even, but for the domain's small features, and for those spikes of the data that could matter."""
        problem, domain = self.problem, self.domain
        radius = feature_radius(domain, count)
        usual = radius_for(domain, 1.0, count)
        spikes = spikes_of(problem, domain, usual)
        if len(spikes.points) == 0:
            return radius
        character = character_of(problem.operator.terms(spikes.points, 0.0), is_steady=problem.duration is None)
        rate = np.maximum(character.principal[:, 0], 0) / (spikes.widths * domain.size) + 1 / (
            problem.duration or np.inf
        )
        effects = spikes.heights / np.where(spikes.are_sources, np.maximum(rate, 1e-300), 1)
        matters = effects > _NEGLIGIBLE_SPIKE * tolerance
        if not matters.any():
            return radius
        points = spikes.points[matters]
        at_spikes = sampled_radius(
            points, limited(points, spikes.widths[matters] / _SPACINGS_PER_SPIKE, _SLOPE), _SLOPE, between=False
        )
        return lambda at: np.minimum(radii(radius, at), at_spikes(at))


def first_count(method: Method, dimension: int) -> int:
    """Enough for several stencils."""
    size = method.stencil_size or 2 * len(monomials(dimension, method.degree or 0))
    return max(FIRST_NODES[dimension], 3 * size)


def _threshold(errors: Array, target: float, order: int, dimension: int, least: float) -> float:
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
