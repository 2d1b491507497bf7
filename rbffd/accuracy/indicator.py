"""Where a solve's error arises, and how smooth its solution is there.

A stencil of degree p errs as interpolation of degree p - 1 does, and that error can be seen: it is the surprise of each
nodal value, given its neighbours. In time, a surprise feeds the error at the operator's own rate, and what it feeds
spreads out by diffusion until the end.
"""

import numpy as np

from nodegen.nodes import Array, Nodes
from rbffd.accuracy.surprise import surprise_matrix
from rbffd.equations.character import character_of
from rbffd.equations.problem import Problem
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.sight import search_in_sight


class Indicator:
    """Call it with the solution after each step; then `errors` gives the contribution of each node.

    spacing: (n,), the distance between the nodes.
    wanted_at: the times at which the solution is wanted, which increase.
    """

    def __init__(self, problem: Problem, nodes: Nodes, spacing: Array, degree: int, wanted_at: list[float]) -> None:
        self.nodes = nodes
        self.spacing = spacing
        self.degree = degree
        self.wanted_at = wanted_at
        self.search = search_in_sight(nodes, nodes.points, nodes.points, 0)
        self.surprise = surprise_matrix(nodes, self.search, degree - 1, np.arange(len(nodes)))
        self.fed = np.zeros(len(nodes))
        self.time = 0.0
        if problem.duration is not None:
            character = character_of(problem.operator.terms(nodes.points, problem.duration / 2), is_steady=False)
            self.spreading = np.maximum(character.principal, 0) / spacing[:, None] ** 2
            self.rate = self.spreading.sum(axis=1) + character.speed / spacing

    def __call__(self, solution: Snapshot) -> None:
        left = next(time for time in self.wanted_at if time >= solution.time) - self.time
        share_left = 1 / np.sqrt((1 + 4 * np.pi * self.spreading * left).prod(axis=1))
        self.fed += (solution.time - self.time) * self.rate * share_left * np.abs(self.surprise @ solution.values)
        self.time = solution.time

    def errors(self, solution: Snapshot) -> Array:
        """(n,), in the solution's units."""
        at_ends = [np.abs(self.surprise @ each.values) for each in (solution, *solution.saved.values())]
        return np.max(at_ends, axis=0) + self.fed

    def gain_by_degree(self, solution: Snapshot, rows: Array) -> float:
        """The factor by which the last two degrees cut the surprise at these nodes; two more should do so again."""
        lower = surprise_matrix(self.nodes, self.search, max(self.degree - 3, 0), rows) @ solution.values
        own = self.surprise[rows] @ solution.values
        return float(np.linalg.norm(lower) / (np.linalg.norm(own) + 1e-300))
