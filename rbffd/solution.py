"""The result of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, as_points
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.output.measures import ON_THE_BOUNDARY, lies_outside
from nodegen.paths import PathLike
from rbffd.equations.expansions import expanding, is_sampling
from rbffd.equations.fields import NoNormal
from rbffd.equations.operators import D, Operator, Orders, as_operator, atoms_of
from rbffd.errors import InputError, warn
from rbffd.method import Method
from rbffd.pipeline.reading import applied, integral
from rbffd.pipeline.snapshot import Snapshot
from rbffd.views import archive, picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ON_A_CHORD = 0.02  # of the domain's size: how far outside a curved boundary another solve may sample


@dataclass(eq=False, repr=False, kw_only=True)
class Solution:
    """A function known by its values at nodes, at one time. Call it to evaluate it anywhere.

    values, points: (n,), or (n, components) for a system; and (n, dimension).
    nodes: the points with their boundary parts.
    error: an estimate of the largest error, between the nodes too; NaN without a tolerance.
    converged: whether that is within the tolerance.
    time: 0 for a steady problem.
    method: the method, with every choice filled in.
    saved: the solutions at the times `save_at`, by time.
    seconds: the time that each phase took.
    """

    nodes: Nodes
    time: float
    method: Method
    saved: dict[float, "Solution"]
    seconds: dict[str, float]
    error: float
    converged: bool
    _snapshot: Snapshot

    @property
    def values(self) -> Array:
        return self._snapshot.values

    @property
    def points(self) -> Array:
        return self.nodes.points

    @property
    def condition(self) -> float | None:
        """The condition number of the interpolation matrix, after global collocation."""
        return self._snapshot.space.condition

    def __call__(self, points: ArrayLike, operator: Operator | Sequence[Any] | None = None) -> Array:
        """Return the solution, or an operator applied to it, at points (m, dimension), as (m,) or (m, components).

        For a system, a list of operators is a row that combines the components, and a nested list gives several rows.
        """
        at = as_points(points, "points", self.nodes.dimension, error=InputError)
        if len(at) == 0:
            return self.values[:0].copy()
        expansion = expanding.get()
        if expansion and (operator is None or (isinstance(operator, Operator) and not atoms_of(operator))):
            return expansion.read(partial(self._derivative, operator), at)
        self._check_inside(at)
        if operator is None:
            return self._snapshot.interpolated(at)
        try:
            return applied(operator, self._snapshot, at)
        except NoNormal:
            if not (domain := self.nodes.domain) or np.abs(domain.depth(at)).max() > ON_THE_BOUNDARY * domain.size:
                raise
            return applied(operator, self._snapshot, at, domain.feet(at)[1])

    def _derivative(self, operator: Operator | None, at: Array, orders: Orders) -> Array:
        token = expanding.set(None)
        try:
            return self(at, D(*orders) if operator is None else D(*orders) * operator)
        finally:
            expanding.reset(token)

    def _check_inside(self, at: Array) -> None:
        lower, upper = self.points.min(axis=0), self.points.max(axis=0)
        slack = (upper - lower) * len(self.points) ** (-1 / self.nodes.dimension)  # a curved boundary bulges
        if (outside := ((at < lower - slack) | (at > upper + slack)).any(axis=1)).any():
            raise InputError(f"points: {at[outside][0]} lies outside the nodes, which span {lower} to {upper}")
        if (outside := lies_outside(self.nodes, at, _ON_A_CHORD if is_sampling.get() else ON_THE_BOUNDARY)).any():
            message = f"points: {at[outside][0]} lies outside the domain, where the solution is only extrapolated"
            warn(message, stacklevel=3)

    def integrate(
        self, operator: Operator | Sequence[Any] | None = None, *, over: str | Sequence[str] | Domain | None = None
    ) -> Any:
        """Return the integral of the solution, or of an operator applied to it; (components,) for a system.

        over: a boundary part, a list of them, or the domain of a material; by default the whole domain. On a part,
            `normal_derivative` and coefficients with a parameter `normal` take the outward normal.
        """
        if operator is None and over is None:
            return self._snapshot.space.volumes @ self._snapshot.state
        return integral(as_operator(1) if operator is None else operator, self._snapshot, over)

    def plot(self, ax: "Axes | None" = None, *, component: int | None = None) -> "Axes":
        """Draw the solution: as curves on a line, or else as a map of one component's real part.

        A solid is shown on a slice through its middle.
        """
        return picture.plot(self._snapshot, ax, component)

    def save(self, path: PathLike) -> None:
        """Write the solution as `.npz`, for `Solution.load`, or as `.vtu`, for ParaView."""
        archive.save(path, archive.Stored(self._snapshot, self.seconds, self.error, self.converged))

    @staticmethod
    def load(path: PathLike) -> "Solution":
        """Read a solution from an `.npz` file that `save` wrote. Nothing is unpickled."""
        return solution_of(*archive.load(path))

    def __repr__(self) -> str:
        return f"Solution(time={self.time:g}, method={self.method})"


def solution_of(
    snapshot: Snapshot, seconds: dict[str, float] | None = None, error: float = np.nan, converged: bool = False
) -> Solution:
    """Return the user's view of a snapshot."""
    return Solution(
        nodes=snapshot.nodes,
        time=snapshot.time,
        method=snapshot.method,
        saved={time: solution_of(each, None, error, converged) for time, each in snapshot.saved.items()},
        seconds=seconds or {},
        error=error,
        converged=converged,
        _snapshot=replace(snapshot, rate=None, inverse=None),  # these would keep the matrices alive
    )
