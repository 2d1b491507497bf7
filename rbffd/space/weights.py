"""RBF-FD weights on given stencils, by the vectorised solver where it applies and by LAPACK otherwise."""

from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.space.basis import Basis, Functionals, Singular, monomials
from rbffd.space.batched import solve_stencils
from rbffd.space.flat_limit import flat_bases
from rbffd.space.kernels import Kernel, least_power, polyharmonic

MAX_STENCIL_SIZE = 1000
MAX_DEGREE = 16

_ENTRIES_AT_A_TIME = 1_000_000  # of the matrices that go to LAPACK, which bounds the memory
_DUPLICATE_GAP = 1e-7  # of a stencil's radius; closer nodes leave the weights no correct digit
_FLAT_RATIO = 1e-11  # of the least to the largest singular value of the monomials, under which they count as dependent


def default_degree(order: int) -> int:
    """Return Milovanović's degree 4, or enough for errors of third order in the spacing."""
    return max(4, order + 2)


def default_kernel(order: int) -> Kernel:
    """Return r⁵, or the least odd power that has derivatives of this order."""
    return polyharmonic(max(5, least_power(order)))


@dataclass(frozen=True)
class Stencils:
    """The size, the polynomial degree and the kernel that all stencils of a discretization share."""

    size: int
    degree: int
    kernel: Kernel

    @staticmethod
    def checked(dimension: int, size: int | None, degree: int, kernel: Kernel, available: int) -> "Stencils":
        """Return stencils that fit `available` nodes. By default they have twice as many nodes as monomials."""
        needed = max(len(monomials(dimension, degree)), 2)
        if size is None:
            usual = max(2 * needed, 3**dimension)
            if dimension == 1:
                usual -= 1  # an odd number, so that the stencil can be centred
            size = max(min(usual, available), needed)
        size = checks.integer("stencil_size", size, 1, MAX_STENCIL_SIZE)
        if size < needed:
            raise InputError(
                f"stencil_size is {size}, but degree {degree} in dimension {dimension} needs at least {needed} nodes; "
                f"raise stencil_size (to {2 * needed}, say) or lower degree"
            )
        if size > available:
            raise InputError(f"stencil_size is {size}, but there are only {available} nodes; add nodes or lower degree")
        return Stencils(size, degree, kernel)

    def of_degree(self, degree: int) -> "Stencils":
        """Return stencils of the same size with another degree, and a spline that is solvable with it."""
        if degree == self.degree:
            return self
        return Stencils(self.size, int(degree), polyharmonic(min(self.kernel.power or 3, 2 * int(degree) + 1)))

    def weights(self, points: Array, stencils: Array, asked: Functionals, singular: Singular | None = None) -> Array:
        """Return the weights (m, targets, operators, size) on `stencils` (m, size) of node indices."""
        weights, failed = self.quick_weights(points, stencils, asked, singular)
        if failed.any():
            weights[failed] = self.pivoted_weights(points, stencils[failed], asked.of(failed))
        return weights

    def quick_weights(
        self, points: Array, stencils: Array, asked: Functionals, singular: Singular | None = None
    ) -> tuple[Array, Array]:
        """Return the weights from the vectorised solver alone, and the stencils (m,) on which it failed."""
        self.kernel.require(max(map(sum, asked.derivatives)))
        power, (count, targets, _, operators, _) = self.kernel.power, asked.mix.shape
        if power is None or power % 2 == 0 or self.degree < power // 2:
            return np.empty((count, targets, operators, self.size)), np.ones(count, dtype=bool)
        return solve_stencils(points, stencils, asked, power, self.degree, singular)

    def pivoted_weights(self, points: Array, stencils: Array, asked: Functionals, *, is_checked: bool = True) -> Array:
        """Return the weights from a pivoted LU of each whole saddle system, without singular functions."""
        count, targets, samples, operators, _ = asked.mix.shape
        weights = np.empty((count, targets, operators, self.size))
        chunk = max(1, _ENTRIES_AT_A_TIME // (self.size * max(self.size, targets * samples)))
        for rows in (slice(start, start + chunk) for start in range(0, count, chunk)):
            basis = Basis(points[stencils[rows]], self.kernel, self.degree)
            if is_checked:
                refuse_degenerate(basis, stencils[rows])
            at = asked.at[rows].reshape(len(basis.nodes), -1, points.shape[1])
            applied = np.array([basis.derivative(at, orders) for orders in asked.derivatives])
            saddle = basis.saddle()
            for k, flat in (flat_bases(basis, saddle) if asked.loads is None else {}).items():
                saddle[k] = np.eye(saddle.shape[1])  # the flat basis holds the polynomials itself
                saddle[k, : self.size, : self.size] = flat.matrix.T
                applied[:, k, :, : self.size] = [flat.derivative(at[k], orders) for orders in asked.derivatives]
            applied = applied.reshape(*applied.shape[:2], targets, samples, applied.shape[-1])
            sides = np.einsum("kstqb,stqok->sbto", applied, asked.mix[rows])
            if asked.loads is not None:
                sides[:, : self.size] += asked.loads[rows].transpose(0, 3, 1, 2)
            try:
                solved = np.linalg.solve(saddle, sides.reshape(*sides.shape[:2], -1))
            except np.linalg.LinAlgError:
                raise InputError("a stencil's matrix is singular; use a smaller shape, or a higher degree") from None
            weights[rows] = solved.reshape(sides.shape)[:, : self.size].transpose(0, 2, 3, 1)
        return weights


def refuse_degenerate(basis: Basis, stencils: Array) -> None:
    """Raise if a stencil holds a node twice, or if its nodes do not determine a polynomial of the degree."""
    if (twins := basis.gaps < _DUPLICATE_GAP).any():
        first = np.argmax(twins.any(axis=1))
        nodes = np.sort(stencils[first][twins[first]])[:8].tolist()
        where = basis.nodes[first][twins[first]][0]
        raise InputError(f"nodes {nodes} are duplicates, or nearly so, at {where}; remove all but one of them")
    if basis.degree > 0:
        singular = np.linalg.svd(basis.polynomials(basis.scaled, (0,) * basis.nodes.shape[2]), compute_uv=False)
        if (flat := singular[:, -1] < _FLAT_RATIO * singular[:, 0]).any():
            first = np.argmax(flat)
            nodes, where = stencils[first][:8].tolist(), basis.nodes[first][0]
            raise InputError(
                f"the stencil of nodes {nodes}... near {where} is collinear, or lies on too few lines or planes for "
                f"degree {basis.degree}; raise stencil_size, lower degree, or spread the nodes more evenly"
            )
