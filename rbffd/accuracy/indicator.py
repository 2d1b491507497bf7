"""Where a solve's error arises, and how smooth its solution is there.

A stencil errs as its interpolation does, and that error can be seen: it is the leave-one-out error of each nodal value.
In time, it feeds the solution's error at the operator's own rate, and what it feeds spreads by diffusion until the end.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from nodegen.nodes import Array
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.errors import SolveError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.start import terms_at_start
from rbffd.space.nearest import Nearest

_RESIDUAL_SHARE = 0.3  # measured: which puts a residual at the boundary on the scale of a leave-one-out error


class Indicator:
    """Call it with the solution after each step; then `errors` gives the contribution of each node.

    spacing: (n,), the distance between the nodes.
    wanted_at: the times at which the solution is wanted, which increase.
    peak, ceiling: the largest value so far, and that at which the solve is given up.
    """

    def __init__(self, assembly: Assembly, spacing: Array, wanted_at: list[float]) -> None:
        problem, nodes = assembly.problem, assembly.nodes
        assert isinstance(assembly.space, Nearest)
        self.space, self.weak = assembly.space, assembly.weak
        self.corners = assembly.scheme.discretization.corners
        self.wanted_at = wanted_at
        self.left_out = self.space.leave_one_out(np.arange(len(nodes)))
        self.fed = np.zeros(len(nodes))
        self.time = self.peak = 0.0
        self.ceiling = np.inf
        self.power = 1 / 2  # of the time, as which a spike widens
        self.initial, self.initial_share = np.zeros(len(self.space.points)), np.zeros(len(nodes))
        if problem.duration is not None and problem.initial is not None:
            blocks = terms_at_start(problem, nodes, time=problem.duration / 2)
            characters = [character_of(terms, is_steady=False) for (i, j), terms in blocks.items() if i == j]
            self.spreading = np.maximum(np.min([each.principal for each in characters], 0), 0) / spacing[:, None] ** 2
            self.rate = fastest_coupled_rate(blocks, spacing)
            if (order := max(each.order for each in characters)) > 2 and order % 2 == 0:  # which smooths as well
                self.spreading = np.outer(self.rate, np.ones(nodes.dimension))
                self.power = 1 / order
            self.initial = assembly.form.unpacked(assembly.system.complete(assembly.start, 0.0))
            self.initial_share = self._share_left(next(time for time in wanted_at if time > 0))

    def __call__(self, solution: Snapshot) -> None:
        self.peak = max(self.peak, float(np.abs(solution.values).max()))
        if self.peak > self.ceiling:
            raise SolveError(f"a spurious mode grows at t = {solution.time:g}")
        share_left = self._share_left(next(time for time in self.wanted_at if time >= solution.time) - self.time)
        self.fed += (solution.time - self.time) * self.rate * share_left * _largest(self.left_out @ solution.state)
        self.time = solution.time

    def errors(self, solution: Snapshot) -> Array:
        """(n,), in the solution's units."""
        errors = self._at_ends(self.left_out, solution, slice(None)) + self.fed
        if not self.weak:
            return errors
        time = solution.time if solution.eigenvalues is None else None
        return np.maximum(errors, _RESIDUAL_SHARE * self.weak.boundary_residuals(solution.state, time))

    @cached_property
    def smallest_body(self) -> int:
        """The nodes in the smallest piece of the domain."""
        count = self.left_out.shape[0]
        return int(np.bincount(connected_components(self.left_out[:, :count], directed=False)[1]).min())

    def gain_by_degree(self, solution: Snapshot, rows: Array) -> float:
        """The factor by which the last two degrees cut the error at these nodes; two more should do so again."""
        lower = self._at_ends(self.space.of_degree(max(self.space.degree - 2, 1)).leave_one_out(rows), solution, rows)
        own = self._at_ends(self.left_out[rows], solution, rows)
        return float(np.linalg.norm(lower) / (np.linalg.norm(own) + 1e-300))

    def _at_ends(self, left_out: csr_matrix, solution: Snapshot, rows: Array | slice) -> Array:
        """The largest error at the wanted times, and what is left of that in the initial values."""
        wanted = np.max([_largest(left_out @ each.state) for each in (solution, *solution.saved.values())], axis=0)
        return wanted + self.initial_share[rows] * _largest(left_out @ self.initial)

    def _share_left(self, time: float) -> Array:
        """The height (n,) to which diffusion brings an error of 1 at one node."""
        return (1 + 4 * np.pi * self.spreading * time).prod(axis=1) ** -self.power


def _largest(errors: Array) -> Array:
    """(n,), over the components."""
    return np.abs(errors).reshape(len(errors), -1).max(axis=1)
