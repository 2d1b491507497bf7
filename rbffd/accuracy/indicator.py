"""Where a solve's error arises, and how smooth its solution is there.

A stencil errs as its interpolation does, and that error can be seen: it is the leave-one-out error of each nodal value.
In time, it feeds the solution's error at the operator's own rate, and what it feeds spreads by diffusion until the end.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import blocks_of
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.equations.fields import Field
from rbffd.equations.operators import along, varies_in_space
from rbffd.equations.problem import field_of
from rbffd.errors import SolveError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.poles import beside_boundary
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.start import terms_at_start
from rbffd.space.nearest import Nearest

_RESIDUAL_SHARE = 0.3  # measured: which puts a residual at the boundary on the scale of a leave-one-out error
_HAIR, _JUMP = 1e-6, 1e-3  # of a spacing, and of the source: a change that no continuous one makes over it


class Indicator:
    """Call it with the solution after each step; then `errors` gives the contribution of each node.

    spacing: (n,), the distance between the nodes.
    wanted_at: the times at which the solution is wanted, which increase.
    peak, ceiling: the largest value so far, and that at which the solve is given up.
    """

    def __init__(self, assembly: Assembly, spacing: Array, wanted_at: list[float]) -> None:
        problem, nodes = assembly.problem, assembly.nodes
        assert isinstance(assembly.space, Nearest)
        self.assembly, self.spacing = assembly, spacing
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

    def sampling_error(self, solution: Snapshot) -> float:
        """What collocation adds by knowing the data at the nodes alone.

        The nodes' shares have random signs. Those beside a Dirichlet boundary do not reach far enough to add up.
        """
        errors = self._of_data(self.left_out, solution, slice(None))
        if not errors.any():
            return 0.0
        reach = np.minimum(4 * self._depths / np.ptp(self.assembly.nodes.points, axis=0).max(), 1)
        return max(float(errors.max()), float(np.linalg.norm(errors * np.sqrt(reach))))

    @cached_property
    def _depths(self) -> Array:
        """(n,), the distance to the nearest node whose value is given, or else the extent of the nodes."""
        points = self.assembly.nodes.points
        given = points[self.assembly.rows.fixed[: len(points)].all(axis=1)]
        return nearest(given, points, 1)[0][:, 0] if len(given) else np.full(len(points), np.ptp(points, axis=0).max())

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
        own = wanted + self.initial_share[rows] * _largest(left_out @ self.initial)
        return np.maximum(own, self._of_data(left_out, solution, rows))

    def _of_data(self, left_out: csr_matrix, solution: Snapshot, rows: Array | slice) -> Array:
        """The leave-one-out error of the source f and of the reaction c u, times the time for which it acts."""
        if self._data is None:
            return np.zeros(left_out.shape[0])
        source, reactions, lifetimes = self._data
        sizes = _largest(solution.state)
        of_reactions = _largest(left_out @ reactions) * sizes[: len(lifetimes)][rows]
        if len(poles := self.assembly.rows.poles.indices):  # beside which c is rough, though c u need not be
            of_reactions = np.minimum(of_reactions, _largest(left_out @ (reactions * sizes[:, None])))
            of_reactions[left_out[:, poles].getnnz(axis=1) > 0] = 0
        return lifetimes[rows] * (_largest(left_out @ source) + of_reactions)

    @cached_property
    def _data(self) -> tuple[Array, Array, Array] | None:
        """f and c at the nodes, and that time; None if they are constant, or the weak form integrates them."""
        problem, nodes, rows = self.assembly.problem, self.assembly.nodes, self.assembly.rows
        source, operators = field_of(problem, "source"), blocks_of(problem.operator).values()
        if self.weak or not ((source and source.is_function) or any(map(varies_in_space, operators))):
            return None
        time = (problem.duration or 0.0) / np.sqrt(2)  # which no period divides
        blocks, zero = terms_at_start(problem, nodes, time=time), np.zeros(len(nodes))
        reactions = np.column_stack([terms.get(along(nodes.dimension), zero) for terms in blocks.values()])
        rates = fastest_coupled_rate(blocks, self.spacing)
        if nodes.dimension == 1:  # where an error spreads undiminished, as far as a value that is given
            rates /= 1 + self._depths / self.spacing
        rates += 1 / (problem.duration or np.inf)
        lifetimes = np.divide(1, rates, out=zero.copy(), where=rates > 0)
        return rows.padded(_sampled(source, nodes, time) if source else zero), rows.padded(reactions), lifetimes

    def _share_left(self, time: float) -> Array:
        """The height (n,) to which diffusion brings an error of 1 at one node."""
        return (1 + 4 * np.pi * self.spreading * time).prod(axis=1) ** -self.power


def _sampled(source: Field, nodes: Nodes, time: float) -> Array:
    """At the nodes; but a little inside those of the boundary where it is infinite, or jumps."""
    rim, inside = beside_boundary(nodes)
    if len(rim) == 0:
        return source(nodes.points, time)
    with np.errstate(all="ignore"):
        values, near = source.unchecked(nodes.points, time).copy(), source(beside_boundary(nodes, _HAIR)[1], time)
        is_apart = ~(_largest(values[rim] - near) <= _JUMP * np.abs(values[nodes.interior]).max(initial=0))
    if is_apart.any():
        values[rim[is_apart]] = source(inside[is_apart], time)
    return values


def _largest(errors: Array) -> Array:
    """(n,), over the components."""
    return np.abs(errors).max(axis=tuple(range(1, errors.ndim)))
