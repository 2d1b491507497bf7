"""Stencils on a surface, each laid out in the tangent plane at its centre."""

from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.cells import Rule, simplices
from nodegen.geometry.sheets import Sheet, tangents
from rbffd.equations.operators import Orders, Terms, along
from rbffd.errors import InputError
from rbffd.space.basis import Functionals
from rbffd.space.boundary_rule import projected_rule
from rbffd.space.nearest import Nearest
from rbffd.space.neighbours import Search
from rbffd.space.weights import Stencils

_DEGREE_OF_RULES = 4  # speed: errors of higher degree mostly cancel between the triangles


@dataclass(eq=False, repr=False)
class OnSurface(Nearest):
    @property
    def dimension(self) -> int:
        return 2

    @property
    def sheet(self) -> Sheet:
        assert self.nodes.sheet
        return self.nodes.sheet

    @property
    def _stencil_search(self) -> Search:  # type: ignore[override]
        return self.search

    def rules(self, order: int = 0) -> list[Rule]:
        corners = self.points[simplices(self.nodes)]
        points, weights, _ = projected_rule(corners, lambda points: self.sheet.feet(points)[0], _DEGREE_OF_RULES)
        turns = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        signs = np.sign(np.einsum("mi,mki->m", turns, self.sheet.normals[simplices(self.nodes)]))
        return [Rule(points, signs[:, None] * weights)]  # so that triangles which fold over cancel

    def _batch_weights(self, rule: Stencils, stencils: Array, asked: Functionals, left_out: Array | None) -> Array:
        sheet, (count, size) = self.sheet, stencils.shape
        centres, normals = sheet.feet(asked.centres)
        places = sheet.chart(centres, normals, self.points[stencils], sheet.normals[stencils])
        at = np.zeros((*asked.at.shape[:3], 2))
        if asked.at.size and (asked.at != asked.centres[:, None, None]).any():
            feet, their_normals = (each.reshape(count, -1, 3) for each in sheet.feet(asked.at.reshape(-1, 3)))
            at = sheet.chart(centres, normals, feet, their_normals).reshape(at.shape)
        derivatives, shares = _in_charts(asked.derivatives, tangents(normals))
        mix = np.einsum("mtqok,mkj->mtqoj", asked.mix, shares)
        in_chart = Functionals(np.zeros((count, 2)), at, derivatives, mix).with_unit_loads(stencils, left_out)
        numbers = np.arange(count * size, dtype=np.int32).reshape(count, size)
        try:
            return rule.weights(places.reshape(-1, 2), numbers, in_chart)
        except InputError:
            raise InputError(
                "some points of the surface lie on too few lines for a stencil, as at the poles of a grid; "
                "thin them to an even spacing, or lower the degree"
            ) from None


def search_along(sheet: Sheet) -> Search:
    """Return a search for the nearest nodes along the surface."""
    return lambda at, count: sheet.around(max(count, 2))[sheet.closest(at), :count]


def check_intrinsic(terms: Terms) -> None:
    """Raise unless the derivatives beyond the first are a multiple of the Laplacian; others need the curvature."""
    seconds = [terms.get(along(3, axis, axis), np.zeros(1)) for axis in range(3)]
    has_others = any(
        value.any() for orders, value in terms.items() if sum(orders) > 1 and not sum(orders) == max(orders) == 2
    )
    if has_others or not all(np.allclose(each, seconds[0], rtol=1e-9, atol=0) for each in seconds):
        raise InputError(
            "on a surface, second derivatives must add up to a multiple of laplacian, as those of ∇·(k ∇u) do; "
            "write a higher order as a system"
        )


def _in_charts(derivatives: tuple[Orders, ...], frames: Array) -> tuple[tuple[Orders, ...], Array]:
    """Return the derivatives in a chart, and the coefficients (m, given, in a chart) that make the given ones.

    frames: (m, 3, 2), the tangent vectors at each centre.
    """
    flat = tuple((total - k, k) for total in sorted(set(map(sum, derivatives))) for k in range(total + 1))
    shares = np.zeros((len(frames), len(derivatives), len(flat)))
    for number, orders in enumerate(derivatives):
        product = np.ones((len(frames), 1))
        for axis in np.repeat(range(3), orders):
            first, second = (frames[:, axis, k, None] * product for k in (0, 1))
            product = np.pad(first, [(0, 0), (0, 1)]) + np.pad(second, [(0, 0), (1, 0)])
        start = flat.index((sum(orders), 0))
        shares[:, number, start : start + product.shape[1]] = product
    return flat, shares
