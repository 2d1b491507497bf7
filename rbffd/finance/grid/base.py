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
from rbffd.finance.plan.shifts import SHIFT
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
        """Return the share (n,) of the diffusion across the face that is kept: 0 on it, and 1 well inside."""
        if self.fade == 0:
            return 1.0 - self.holds(points)
        depth = np.clip(self.outward * (self.position - points[:, self.axis]) / self.fade, 0, 1)
        return depth * (2 - depth)


class Mesh(NamedTuple):
    """The nodes at one level. Their boundary parts are "far", which takes the far-field value, and "barrier".

    spacing: the distance between nodes; a number, or (n,).
    seams: the nodes of the first axis that stand on those of the claim.
    """

    nodes: Nodes
    spacing: Array | float
    open_faces: tuple[OpenFace, ...] = ()
    seams: tuple[int, ...] = ()


class Grid(ABC):
    """The coordinates, the numeraire and the nodes in which one claim is solved.

    The unknown is the price over `numeraire`, at the coordinates of a state that is carried forward to maturity.

    claim: the claim without any barrier that is out of reach.
    state: (factors,), one of those at which the price is wanted.
    velocity: (factors,), the yearly growth by which spots are carried forward.
    is_aligned: whether the payoff's kink lies squarely across the first axis, which grows into the money.
    forwards: those of the model that it was made for, if they are the same from every state.
    sharpness: the distance from the states to an exercise boundary on which it is focused, over the usual scale.
    shift_share: how far to move a parameter at level 1, as a share of what would change the price entirely.
    """

    claim: Claim
    state: Array
    coordinate_map: CoordinateMap
    numeraire: Numeraire
    velocity: Array
    is_aligned: bool
    sharpness = 1.0
    shift_share = SHIFT
    balance = Balance()
    forwards: Forwards | None = None

    @abstractmethod
    def mesh(self, level: float) -> Mesh:
        """Return the nodes with 1 / `level` of the spacing that should about meet the tolerance."""

    @abstractmethod
    def node_count(self, level: float) -> int:
        """Return about how many nodes `mesh` gives."""

    @abstractmethod
    def level_for(self, count: int) -> float:
        """Return the level that gives about this many nodes."""

    @abstractmethod
    def steps(self, level: float) -> int:
        """Return the number of time steps that suits the nodes of a level."""

    def is_finer(self, level: float, than: float) -> bool:
        """Return whether one level has more nodes than another along every axis."""
        return False

    def beside(self, states: Array) -> Array:
        """Return copies (copies, n, factors) of these states, moved a little, at which levels are compared as well."""
        return np.empty((0, *states.shape))

    @property
    def deviation(self) -> float:
        """The state's standard deviation along the first axis; infinite if it is not known."""
        return math.inf

    @property
    def time_value(self) -> float:
        """A bound, relative to the claim's magnitude, on what the noise adds to the value without it."""
        return math.inf

    def carry(self, time_left: float) -> Array:
        """Return the ratio (factors,) of a carried state to the true one."""
        return np.exp(self.velocity * time_left)
