"""The null space of steady problems to whose solution a constant or a rigid motion could be added."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from nodegen.arrays import Array, nearest
from rbffd.linear.base import row_sizes, shifted
from rbffd.pipeline.assembly import Assembly
from rbffd.stepping.system import Rows

_NULL_RESIDUAL = 1e-13  # of each row's size: a matrix that gives no more than this on a function is singular
_BETWEEN_TWINS = 1e-9  # the same for a rotation, which moves twins a hair apart
_MOST_PIECES = 100  # speed: an operator without derivatives leaves each node a piece of its own


def null_space(assembly: Assembly, matrix: csr_matrix) -> Array:
    """Return the constants and rotations (rows, k), on each piece of the domain, that the matrix maps to 0."""
    system, width, points = assembly.system, assembly.form.width, assembly.space.points
    is_fixed = system.fixed.reshape(-1, width)
    may_be_apart = not (assembly.nodes.domain and assembly.nodes.domain.is_convex)
    if not may_be_apart and is_fixed.any(axis=0).all():
        return np.empty((is_fixed.size, 0))
    pieces = _pieces(matrix, width) if may_be_apart else np.zeros(len(points), int)
    found, sizes = [np.empty((is_fixed.size, 0))], row_sizes(matrix)
    for is_own in (pieces == piece for piece in range(min(pieces.max() + 1, _MOST_PIECES))):
        if is_fixed[is_own].any(axis=0).all():
            continue
        offsets = points - points[is_own].mean(axis=0)
        for number, motion in enumerate(_motions(offsets / np.abs(offsets[is_own]).max(), width)):
            share = _BETWEEN_TWINS if assembly.nodes.regions and number >= width else _NULL_RESIDUAL
            vector = (is_own[:, None] * motion).ravel()
            if not vector[system.fixed].any() and (np.abs(matrix @ vector) <= share * sizes).all():
                found.append(vector[:, None])
    return np.hstack(found)


def _pieces(matrix: csr_matrix, width: int) -> Array:
    """Return the number of the connected piece that each point is in. A lone fixed node joins the largest."""
    entries = matrix.tocoo()
    count = matrix.shape[0] // width
    links = csr_matrix((entries.data != 0, (entries.row // width, entries.col // width)), (count, count))
    links.eliminate_zeros()
    labels = connected_components(links, directed=False)[1]
    labels[np.bincount(labels)[labels] == 1] = labels[np.bincount(labels)[labels].argmax()]
    return np.unique(labels, return_inverse=True)[1]


def _motions(offsets: Array, width: int) -> list[Array]:
    """Return each component's constant, and the rotations if the components can be a displacement; all (n, width)."""
    motions = [np.tile(each, (len(offsets), 1)) for each in np.eye(width)]
    for first, second in itertools.combinations(range(offsets.shape[1] if width >= offsets.shape[1] else 0), 2):
        motions.append(np.zeros((len(offsets), width)))
        motions[-1][:, [first, second]] = offsets[:, [second, first]] * [-1, 1]
    return motions


def balanced_solver(assembly: Assembly, rows: Rows, null: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return a function from b to u and λ, where A u = b - Z λ, and u is orthogonal to the `null` space Z.

    Adding 1 to A's diagonal in k rows makes it regular, and changes nothing for a u that is 0 in those.
    """
    system, width = assembly.system, assembly.form.width
    pins = linalg.qr((null * _depths(assembly).repeat(width)[:, None]).T, mode="r", pivoting=True)[1][: null.shape[1]]
    diagonal = rows.diagonal.copy()
    diagonal[pins] += 1
    solver = system.linear_solver(shifted(*rows._replace(diagonal=diagonal)))
    responses = np.array([solver(system.evolving * system.weighted(each), 0 * each) for each in null.T.copy()]).T
    project = projector(assembly, null)

    def balanced(sources: Array) -> tuple[Array, Array]:
        vector = solver(sources, 0 * sources)
        offsets = np.linalg.solve(responses[pins], vector[pins])
        return project(vector - responses @ offsets), offsets

    return balanced


def projector(assembly: Assembly, null: Array) -> Callable[[Array], Array]:
    """Return the function that makes a vector orthogonal to the `null` space, in the integral over the domain."""
    weighted = null * assembly.space.volumes.repeat(assembly.form.width)[:, None]
    to_parts = np.linalg.solve(weighted.T @ null, weighted.T)
    return lambda vector: vector - null @ (to_parts @ vector)


def _depths(assembly: Assembly) -> Array:
    """Return the distance from each point to those that hold no PDE. A pin is safest deep inside."""
    points, is_inner = assembly.space.points, assembly.rows.evolving.all(axis=1)
    return nearest(points[~is_inner], points, 1)[0][:, 0] if not is_inner.all() else np.ones(len(points))
