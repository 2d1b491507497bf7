"""Whether the heat that leaves a part, through its true surface, is the heat that is put into its true volume."""

import numpy as np

from nodegen.geometry.cells import simplices, unit_rule
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.triangles import triangle_areas
from rbffd.equations.blocks import row_of
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.form import PLAIN
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of, value_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot

_LONGEST = 3.0  # the edges of the triangles of the quadrature, over the usual size of a simplex


def balance_error(assembly: Assembly, solution: Snapshot) -> float:
    """The constant that would have to be added to the solution, for the two to be equal.

    It is 0 unless the problem is one of steady isotropic conduction in a `Polyhedron` with a film all over it.
    """
    nodes, problem, operator = assembly.nodes, assembly.problem, assembly.problem.operator
    domain, conditions = nodes.domain, [each.given for each in assembly.conditions]
    if not (isinstance(domain, Polyhedron) and isinstance(operator, Operator) and problem.duration is None):
        return 0.0
    if (
        len(conditions) != 1
        or not isinstance(film := conditions[0], Robin)
        or assembly.form != PLAIN
        or problem.obstacle is not None
    ):
        return 0.0
    corners, normals = domain.facets(_LONGEST * float(np.ptp(nodes.points[simplices(nodes)], axis=1).mean()))
    shares, weights = unit_rule(2, 2)
    points, normals = (shares @ corners).reshape(-1, 3), normals.repeat(len(weights), axis=0)
    areas = np.outer(triangle_areas(corners), weights).ravel()
    try:
        inner = character_of(operator.terms(points), is_steady=False)
        outer = character_of(row_of(film, 0, 1, 3)[0].terms(points, 0.0, normals), is_steady=False)
        values = value_of(problem, film)(points, 0.0, normals)
    except ValueError:  # some are known at the nodes alone
        return 0.0
    slopes = (outer.drift * normals).sum(axis=1)
    if (
        atoms_of(operator)
        or inner.drift.any()
        or inner.reaction.any()
        or np.ptp(inner.principal) > 0
        or not slopes.all()
    ):
        return 0.0

    conductances = areas * inner.principal[:, 0] / slopes
    leaving = conductances @ (outer.reaction * solution.interpolated(points) - values)
    volume = areas @ ((points - domain.lower) * normals).sum(axis=1) / 3
    per_degree = abs(float(conductances @ outer.reaction))
    return abs(_mean_source(assembly) * volume - leaving) / per_degree if per_degree else 0.0


def _mean_source(assembly: Assembly) -> float:
    if not (source := field_of(assembly.problem, "source")):
        return 0.0
    if assembly.weak:
        return assembly.weak.mean_of(source)
    volumes = assembly.space.volumes
    return float(volumes @ assembly.rows.padded(source(assembly.nodes.points)) / volumes.sum())
