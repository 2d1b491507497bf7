"""A grid is where a claim is solved: coordinates, a numeraire, and nodes at any level of refinement."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.accuracy.balance import Balance
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.models.forwards import Forwards
from rbffd.space.coordinates import CoordinateMap


class OpenFace(NamedTuple):
    """A face of the domain on which no value is known. Points beyond `position` along `axis` lie on it.

    fade: the distance over which the diffusion across it fades out; with 0, it is dropped on the face alone.
    """

    axis: int
    outward: int
    position: float
    fade: float = 0.0

    def holds(self, points: Array) -> Array:
        return points[:, self.axis] >= self.position if self.outward > 0 else points[:, self.axis] <= self.position

    def share_inside(self, points: Array) -> Array:
        """(n,), from 0 on the face to 1 inside."""
        if self.fade == 0:
            return 1.0 - self.holds(points)
        depth = np.clip(self.outward * (self.position - points[:, self.axis]) / self.fade, 0, 1)
        return depth * (2 - depth)


class Mesh(NamedTuple):
    """Nodes whose boundary parts are "far", for the far-field value, and "barrier".

    spacing: the distance between nodes; a number, or (n,).
    seams: the nodes of the first axis that stand on those of the claim.
    """

    nodes: Nodes
    spacing: Array | float
    open_faces: tuple[OpenFace, ...] = ()
    seams: tuple[int, ...] = ()


class Grid(ABC):
    """The unknown is the price over `numeraire`, at the coordinates of a state that is carried forward to maturity.

    claim: the claim without any barrier that is out of reach.
    state: (factors,), one of those at which the price is wanted.
    velocity: (factors,), the yearly growth by which spots are carried forward.
    is_aligned: whether the payoff's kink lies squarely across the first axis, which grows into the money.
    forwards: those of the model that it was made for, if they are the same from every state.
    sharpness: the distance from the states to an exercise boundary on which it is focused, over the usual scale.
    """

    claim: Claim
    state: Array
    coordinate_map: CoordinateMap
    numeraire: Numeraire
    velocity: Array
    is_aligned: bool
    sharpness = 1.0
    balance = Balance()
    forwards: Forwards | None = None

    @abstractmethod
    def mesh(self, level: float) -> Mesh:
        """The nodes with 1 / `level` of the spacing that should about meet the tolerance."""

    @abstractmethod
    def node_count(self, level: float) -> int:
        """About how many nodes `mesh` gives."""

    @abstractmethod
    def level_for(self, count: int) -> float:
        """The level that gives about this many nodes."""

    @abstractmethod
    def steps(self, level: float) -> int:
        """The number of time steps that suits those nodes."""

    def is_finer(self, level: float, than: float) -> bool:
        """Whether one level has more nodes than another along every axis."""
        return False

    def beside(self, states: Array) -> Array:
        """Copies (copies, n, factors) of these states, moved a little, at which levels are compared as well."""
        return np.empty((0, *states.shape))

    @property
    def deviation(self) -> float:
        """That of the state along the first axis, if it is known."""
        return math.inf

    @property
    def time_value(self) -> float:
        """A bound, relative to the claim's magnitude, on what the noise adds to the value without it."""
        return math.inf

    def carry(self, time_left: float) -> Array:
        """The ratio (factors,) of a carried state to the true one."""
        return np.exp(self.velocity * time_left)
