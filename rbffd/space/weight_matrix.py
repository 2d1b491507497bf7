"""`weight_matrix`: an operator as a sparse matrix on any points."""

from collections.abc import Mapping, Sequence
from typing import overload

from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from nodegen.arrays import as_points
from nodegen.geometry.nodes import Nodes
from rbffd._support import checks
from rbffd.equations.nonlinear import is_nonlinear
from rbffd.equations.operators import Operator, as_operator, atoms_of
from rbffd.errors import InputError
from rbffd.space.kernels import Kernel, as_kernel
from rbffd.space.nearest import Nearest
from rbffd.space.neighbours import neighbour_search
from rbffd.space.visibility import search_among_visible
from rbffd.space.weights import MAX_DEGREE, Stencils, default_degree, default_kernel


@overload
def weight_matrix(points: ArrayLike | Nodes, operator: Operator | float, **options: object) -> csr_matrix: ...
@overload
def weight_matrix(points: ArrayLike | Nodes, operator: Sequence[Operator], **options: object) -> list[csr_matrix]: ...
def weight_matrix(  # type: ignore[misc]
    points: ArrayLike | Nodes,
    operator: Operator | float | Sequence[Operator],
    *,
    at: ArrayLike | None = None,
    stencil_size: int | None = None,
    degree: int | None = None,
    kernel: str | Kernel | None = None,
    shape: float | None = None,
    tree: str | None = None,
    metric: str = "euclidean",
    metric_parameters: Mapping[str, object] | None = None,
) -> csr_matrix | list[csr_matrix]:
    """Return the sparse matrix (m, n) that applies `operator` to values at `points` (n, dimension).

    A list of operators gives a list of matrices, from one search and one factorisation. Given `Nodes`, whose
    boundary is known, the default search keeps each stencil to its own side of a cut or a hole.

    at: points (m, dimension) at which the operator is applied; by default the nodes.
    stencil_size, degree, kernel: by default r⁵ with degree 4 on twice as many nodes as there are monomials;
        a smoother kernel and a higher degree for operators beyond second order.
    shape: the shape parameter, a length; by default a multiple of each stencil's spacing.
    tree: "scipy", or scikit-learn's "kd_tree" or "ball_tree", which also take its `metric` and `metric_parameters`.
    """
    nodes = as_points(points.points if isinstance(points, Nodes) else points, "points", error=InputError)
    targets = nodes if at is None else as_points(at, "at", nodes.shape[1], error=InputError)
    if isinstance(shape, str) and shape == "loocv":
        raise InputError("shape 'loocv' needs data to validate on, so it works in solve and price only")
    listed = operator if isinstance(operator, Sequence) else [operator]
    if not listed:
        raise InputError("operator is an empty list; give one or more")
    given = [as_operator(each) for each in listed]
    if any(map(is_nonlinear, given)):
        raise InputError("operator is nonlinear, so it has no matrix")
    operators = [each.terms(targets, 0.0) for each in given]
    order = max(sum(orders) for terms in operators for orders in terms)
    degree = default_degree(order) if degree is None else checks.integer("degree", degree, -1, MAX_DEGREE)
    shaped = as_kernel(kernel or default_kernel(order), shape)
    stencils = Stencils.checked(nodes.shape[1], stencil_size, degree, shaped, len(nodes))
    if isinstance(points, Nodes) and tree is None and metric == "euclidean":
        search = search_among_visible(points, nodes, nodes, stencils.size)
    else:
        search = neighbour_search(nodes, tree, metric, **(metric_parameters or {}))
    space = Nearest(points if isinstance(points, Nodes) else Nodes(nodes), nodes, stencils, lambda: search, nodes)
    is_complex = any(value.dtype.kind == "c" for terms in operators for value in terms.values())
    if is_complex or any(map(atoms_of, given)):
        matrices = [space.matrix(each, targets) for each in given]
    else:
        matrices = space.combine_each(operators, targets)
    return matrices if isinstance(operator, Sequence) else matrices[0]
