"""Refinement on nodes that cannot change: the degree rises instead."""

import numpy as np

from nodegen.arrays import nearest
from nodegen.geometry.nodes import Nodes
from rbffd.accuracy.indicator import Indicator
from rbffd.accuracy.refiners import BETWEEN_NODES, Refiner
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.basis import monomials

_FIRST_DEGREE = 2
_HIGHEST_DEGREE = {1: 12, 2: 12, 3: 8}  # stability, measured
_NODES_PER_MONOMIAL = 3


class RisingDegree(Refiner):
    """By two in each iteration."""

    def __init__(self, nodes: Nodes, wanted_at: list[float]) -> None:
        self.given, self.wanted_at, self.degree = nodes, wanted_at, _FIRST_DEGREE

    def nodes(self) -> Nodes:
        return self.given

    def scheme(self, usual: Scheme) -> Scheme:
        traits = usual.traits
        self.degree = max(self.degree, 4 if traits.is_degenerate else 0, traits.order + traits.order % 2)
        self.has_defects = traits.is_steady and not (traits.is_degenerate or usual.discretization.is_weak)
        self.dimension = traits.dimension
        return usual.with_degree(self.degree)

    def watcher(self, assembly: Assembly) -> Indicator:
        spacing = nearest(self.given.points, self.given.points, 3)[0][:, 1:].mean(axis=1)
        self.indicator = Indicator(assembly, spacing, self.wanted_at)
        return self.indicator

    def error_indicator(self, solution: Snapshot) -> float:
        largest = float(self.indicator.errors(solution).max())
        self.interpolation_error = BETWEEN_NODES * largest
        self.sampling_error = self.indicator.sampling_error(solution)
        return largest

    def refine(self, solution: Snapshot | None, gain: float) -> float:
        self.exhausted = f"these nodes allow no more, up to degree {self.degree}; give more of them, or a domain"
        self.degree += 2
        has_room = _NODES_PER_MONOMIAL * len(monomials(self.dimension, self.degree)) <= len(self.given)
        return 0.0 if has_room and self.degree <= _HIGHEST_DEGREE.get(self.dimension, 0) else np.inf
