"""Singular functions make stencils so flexible that, at one corner in some hundreds, a spurious mode can grow."""

import numpy as np
from scipy import linalg

from nodegen.arrays import Array, nearest
from rbffd.pipeline.assembly import Assembly

_AROUND = 48  # points, among which such a mode lives
_ROUNDING = 1e-9
# In a disc of radius R no mode of the Laplacian decays more slowly than 5.8 / R². Anisotropy can take off some of that.
_LEAST_DECAY = 1.5


def unstable_corners(assembly: Assembly) -> Array:
    """Which of the `tips` (k, 2) have a mode that decays too slowly, with the points further off held at 0."""
    system, width, tips = assembly.system, assembly.form.width, assembly.nodes.points[assembly.rows.tips]
    matrix = system.jacobian(assembly.start, 0.0) if system.nonlinear else system.matrix(0.0)
    is_unstable = []
    for tip, distances, points in zip(tips, *nearest(assembly.space.points, tips, _AROUND), strict=True):
        rows = (width * points[:, None] + np.arange(width)).ravel()
        rows = rows[~system.fixed[rows]]
        own, is_evolving = matrix[rows], system.evolving[rows]
        if not is_evolving.any():
            is_unstable.append(False)
            continue
        squares = ((assembly.space.points - tip) ** 2).sum(axis=1).repeat(width)
        reactions = own @ np.ones(len(squares))
        diffusion = (
            np.median((own @ squares - reactions * squares[rows])[is_evolving]) / 4
        )  # a steady one has either sign
        mass = np.diag(1.0 * is_evolving) if system.mass is None else system.mass[rows][:, rows].toarray()
        sizes, masses = linalg.eigvals(own[:, rows].toarray(), mass, homogeneous_eigvals=True)
        is_finite = np.abs(masses) > _ROUNDING
        growth = ((sizes[is_finite] / masses[is_finite]).real / diffusion).max(initial=-np.inf)
        is_unstable.append(growth > (reactions[is_evolving] / diffusion).max() - _LEAST_DECAY / distances[-1] ** 2)
    return tips[np.array(is_unstable, dtype=bool)]
