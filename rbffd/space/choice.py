"""The table of discretizations, by the names that a `Method` gives them."""

from rbffd.space.axis import AxisStencils
from rbffd.space.base import Discretization
from rbffd.space.collocation import GlobalCollocation
from rbffd.space.scattered import ScatteredStencils

DISCRETIZATIONS: dict[str, type[Discretization]] = {
    kind.name: kind for kind in (ScatteredStencils, AxisStencils, GlobalCollocation)
}


def discretization_for(name: str, *, is_product: bool) -> type[Discretization]:
    """Return the named discretization, or for "auto" the one that suits the layout."""
    if name != "auto":
        return DISCRETIZATIONS[name]
    return AxisStencils if is_product else ScatteredStencils
