"""Whether the heat that leaves a part, through its true surface, is the heat that is put into its true volume."""

import numpy as np

from nodegen.cells import unit_rule
from nodegen.polyhedron import Polyhedron, triangle_areas
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot

_LONGEST = 3.0  # the edges of the triangles of the quadrature, over the usual size of a simplex


def balance_error(assembly: Assembly, solution: Snapshot) -> float:
    """The constant that would have to be added to the solution, for the two to be equal.

    It is 0 unless the problem is one of steady isotropic conduction in a `Polyhedron` with a film all over it.
    """
    weak, domain, operator = assembly.weak, assembly.nodes.domain, assembly.problem.operator
    if not (weak and isinstance(domain, Polyhedron) and assembly.problem.duration is None):
        return 0.0
    if not (weak.fluxes and isinstance(weak.fluxes[0].given, Robin) and isinstance(operator, Operator)):
        return 0.0
    corners, normals = domain.facets(_LONGEST * float(np.ptp(solution.nodes.points[weak.cells], axis=1).mean()))
    shares, weights = unit_rule(2, 2)
    points, normals = (shares @ corners).reshape(-1, 3), normals.repeat(len(weights), axis=0)
    areas = np.outer(triangle_areas(corners), weights).ravel()
    inner = character_of(operator.terms(points), is_steady=False)
    if atoms_of(operator) or inner.drift.any() or inner.reaction.any() or np.ptp(inner.principal) > 0:
        return 0.0

    (flux,) = weak.fluxes
    outer = character_of(flux.operator.terms(points, 0.0, normals), is_steady=False)
    conductances = areas * inner.principal[:, 0] / (outer.drift * normals).sum(axis=1)
    leaving = conductances @ (outer.reaction * solution.interpolated(points) - flux.value(points, 0.0, normals))
    volume = areas @ ((points - domain.lower) * normals).sum(axis=1) / 3
    source = field_of(assembly.problem, "source")
    supplied = weak.mean_of(source) * volume if source else 0.0
    film = float(conductances @ outer.reaction)
    return abs(supplied - leaving) / film if film > 0 else 0.0
