"""The error of a steady solution, from the factorisation that gave it.

If A u = b are its equations, and A⁺ u = b⁺ those of a higher degree on the same nodes, it is about A⁻¹ (b⁺ - A⁺ u).
"""

import numpy as np

from rbffd.errors import InputError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot

_LEAST_HIGH_DEGREE = 6  # measured: under it one more degree of collocation gains too little to show the error


def defect_error(assembly: Assembly, solution: Snapshot) -> float:
    """The largest at the nodes; NaN if it cannot be had."""
    if solution.inverse is None:
        return np.nan
    degree = max(assembly.space.degree + 1, _LEAST_HIGH_DEGREE)
    scheme = assembly.scheme.with_degree(degree)
    try:
        higher = Assembly(assembly.nodes, assembly.problem, scheme, like=assembly)
    except InputError:  # too few nodes for that degree
        return np.nan
    system, values = higher.system, assembly.form.packed(solution.state)
    defects = system.applied(values, 0.0) + np.where(system.evolving, 1, -1) * system.data(0.0)
    if assembly.constraints and higher.constraints:
        defects *= assembly.constraints.scale / higher.constraints.scale
    errors = solution.inverse(assembly.system.steady_rows().scale * defects)
    return float(np.abs(assembly.form.unpacked(errors)[: len(assembly.nodes)]).max())
