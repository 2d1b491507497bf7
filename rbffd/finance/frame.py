"""A frame is where a claim is solved: coordinates, a numeraire, and nodes at any refinement."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from nodegen.nodes import Array, Nodes
from rbffd.finance.chart import Chart
from rbffd.finance.claim import Claim


@dataclass
class Mesh:
    """Nodes whose boundary parts are "far", for the far-field value, and "barrier".

    spacing: the distance between nodes; a number, or (n,).
    open_edges: (node indices, axis, outward sign) of faces across which the diffusion is dropped.
    viscosity: the strength of the hyperviscosity, relative to the local diffusion.
    """

    nodes: Nodes
    spacing: Array | float
    open_edges: list[tuple[Array, int, int]] = field(default_factory=list)
    viscosity: float = 0.0


class Frame(ABC):
    """The unknown is the price over `numeraire`, at the chart's coordinates of a state that is carried forward.

    claim: the claim without any barrier that is out of reach.
    velocity: (factors,), the yearly growth by which spots are carried forward to maturity; 0 in a fixed frame.
    """

    claim: Claim
    chart: Chart
    velocity: Array
    constant: float
    weights: Array
    is_aligned = False  # whether the first coordinate is the moneyness, growing into the money

    @abstractmethod
    def mesh(self, refinement: float) -> Mesh:
        """The nodes with 1 / `refinement` of the first level's spacing."""

    def steps(self, refinement: float) -> int:
        """The number of time steps that suits those nodes."""
        return 100

    def numeraire(self, carried: Array) -> Array:
        return self.constant + carried @ self.weights

    def carry(self, time_left: float) -> Array:
        """The ratio (factors,) of a carried state to the true one."""
        return np.exp(self.velocity * time_left)
