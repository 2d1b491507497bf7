"""Boundary conditions.

Each value is a number, an array with an entry for each node of the part, or a function `f(x)` or `f(x, t)` from points
(n, dimension) to (n,). A function with a parameter named `normal` also receives the outward normals (n, dimension).
"""

from dataclasses import KW_ONLY, dataclass

from rbffd.equations.fields import FieldLike


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value, where `value` is a number, or a function `f(x)` or `f(x, t)` of the points on the boundary."""

    value: FieldLike = 0.0


@dataclass(frozen=True, eq=False)
class Robin:
    """alpha u + beta ∂u/∂n = value, where n is the outward normal.

    value, alpha, beta: numbers, or functions `f(x)` or `f(x, t)`. One with a parameter `normal` also receives n.
    """

    value: FieldLike = 0.0
    _: KW_ONLY
    alpha: FieldLike = 1.0
    beta: FieldLike = 1.0


class Neumann(Robin):
    """∂u/∂n = value, where n is the outward normal."""

    def __init__(self, value: FieldLike = 0.0) -> None:
        super().__init__(value, alpha=0.0)


Condition = Dirichlet | Robin
