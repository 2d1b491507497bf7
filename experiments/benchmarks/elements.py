"""Finite elements as peers for -Δu + b·∇u + c u = f with given boundary values. Both are told their true error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array

_MARKED = 0.1  # of the largest indicator: elements above it are refined
_MOST_UNKNOWNS = 150_000


class Poisson(NamedTuple):
    """exact, source, reaction: functions of x, y and a module like `Numpy`. drift: b. reaction: c.

    peak: a point at which the error is taken too, since the first elements could pass over it.
    """

    vertices: list[list[float]]
    exact: Callable[[Any, Any, Any], Any]
    source: Callable[[Any, Any, Any], Any]
    tol: float
    drift: tuple[float, float] | None = None
    reaction: Callable[[Any, Any, Any], Any] | None = None
    peak: tuple[float, float] | None = None


class Numpy:
    """numpy, by the names that NGSolve uses."""

    exp, sin, cos, sqrt, atan, atan2 = np.exp, np.sin, np.cos, np.sqrt, np.arctan, np.arctan2

    @staticmethod
    def IfPos(test: Array, then: Array, otherwise: Array) -> Array:
        return np.where(test > 0, then, otherwise)


def with_ngsolve(case: Poisson, degree: int) -> tuple[int, float]:
    """The unknowns and the largest error. Elements are refined where a recovered flux differs most."""
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    outline = SplineGeometry()
    corners = [outline.AppendPoint(*vertex) for vertex in case.vertices]
    for start, end in zip(corners, [*corners[1:], corners[0]], strict=True):
        outline.Append(["line", start, end], bc="wall")
    mesh = ng.Mesh(outline.GenerateMesh(maxh=0.25))
    exact, source = case.exact(ng.x, ng.y, ng), ng.Parameter(0) + case.source(ng.x, ng.y, ng)  # a plain 0 gives no form
    while True:
        space = ng.H1(mesh, order=degree, dirichlet="wall")
        trial, test = space.TnT()
        form = ng.grad(trial) * ng.grad(test)
        if case.drift:
            form += ng.CF(case.drift) * ng.grad(trial) * test
        if case.reaction:
            form += case.reaction(ng.x, ng.y, ng) * trial * test
        stiffness = ng.BilinearForm(form * ng.dx, symmetric=not case.drift).Assemble()
        load = ng.LinearForm(source * test * ng.dx(bonus_intorder=4)).Assemble()
        solution = ng.GridFunction(space)
        solution.Set(exact, ng.BND)
        inverse = stiffness.mat.Inverse(space.FreeDofs(), inverse="umfpack" if case.drift else "sparsecholesky")
        solution.vec.data += inverse * (load.vec - stiffness.mat * solution.vec)
        samples = mesh.MapToAllElements(ng.IntegrationRule(ng.TRIG, 2 * degree), ng.VOL)
        error = float(np.abs((solution - exact)(samples)).max())
        at_peak = abs((solution - exact)(mesh(*case.peak))) if case.peak else 0.0
        error = max(error, at_peak)
        if error <= case.tol or space.ndof > _MOST_UNKNOWNS:
            return space.ndof, error
        flux = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
        flux.Set(ng.grad(solution))
        gap = ng.grad(solution) - flux
        indicators = ng.Integrate(gap * gap, mesh, element_wise=True).NumPy()
        if case.peak and at_peak > case.tol:
            indicators[mesh(*case.peak).nr] = indicators.max() or 1.0
        mesh.ngmesh.Elements2D().NumPy()["refine"] = indicators > _MARKED * indicators.max()
        mesh.Refine()


def with_scikit_fem(case: Poisson, degree: int) -> tuple[int, float]:
    """The same, for -Δu = f. Elements are refined where they interpolate the true solution worst, which flatters it."""
    import skfem
    from skfem.models.poisson import laplace

    element = {2: skfem.ElementTriP2, 3: skfem.ElementTriP3, 4: skfem.ElementTriP4}[degree]()
    vertices = np.array(case.vertices, dtype=float)
    fan = np.array([[0, k, k + 1] for k in range(1, len(vertices) - 1)])  # the first vertex sees all others
    mesh = skfem.MeshTri(vertices.T.copy(), fan.T.copy()).refined(2)
    load = skfem.LinearForm(lambda test, at: case.source(*at.x, Numpy) * test)
    while True:
        basis = skfem.Basis(mesh, element)
        nodal: Array = case.exact(*basis.doflocs, Numpy)
        system = skfem.condense(laplace.assemble(basis), load.assemble(basis), x=nodal.copy(), D=basis.get_dofs())
        exact = case.exact(*np.asarray(basis.global_coordinates()), Numpy)
        error = float(np.abs(np.asarray(basis.interpolate(skfem.solve(*system))) - exact).max())
        if error <= case.tol or basis.N > _MOST_UNKNOWNS:
            return basis.N, error
        indicators = np.abs(np.asarray(basis.interpolate(nodal)) - exact).max(axis=1)
        mesh = mesh.refined(np.flatnonzero(indicators > _MARKED * indicators.max()))
