"""`solve` to a tolerance in three dimensions, beside NGSolve, which is told its error and gets its best mesh."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nodegen
import rbffd
from experiments.output import Output, timed
from nodegen.arrays import Array
from rbffd.study import Table

WAVES = np.array([7.0, 5.0, 3.0])
FILM = 0.8
_REPEATS = 3
_MESH_SIZES = (1.0, 0.5, 0.35, 0.25, 0.18)


def wave(x: Array) -> Array:
    return np.sin(x @ WAVES)


def our_wave(tol: float) -> rbffd.Solution:
    ball, boundary = nodegen.Ball([0, 0, 0], 1), rbffd.Dirichlet(wave)
    problem = rbffd.Problem(ball, rbffd.laplacian, source=lambda x: WAVES @ WAVES * wave(x), boundary=boundary)
    return rbffd.solve(problem, tol=tol)


def their_wave(size: float, degree: int = 6) -> float:
    """The largest error."""
    import ngsolve as ng
    from netgen import occ

    mesh = ng.Mesh(occ.OCCGeometry(occ.Sphere((0, 0, 0), 1)).GenerateMesh(maxh=size))
    mesh.Curve(degree)
    exact = ng.sin(WAVES[0] * ng.x + WAVES[1] * ng.y + WAVES[2] * ng.z)
    space = ng.H1(mesh, order=degree, dirichlet=".*")
    (trial, test), solution = space.TnT(), ng.GridFunction(space)
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True)
    preconditioner = ng.Preconditioner(stiffness, "bddc")
    stiffness.Assemble()
    load = ng.LinearForm(float(WAVES @ WAVES) * exact * test * ng.dx).Assemble()
    solution.Set(exact, ng.BND)
    solution.vec.data += ng.CGSolver(stiffness.mat, preconditioner.mat, tol=1e-8) * (
        load.vec - stiffness.mat * solution.vec
    )
    return float(np.abs((solution - exact)(mesh.MapToAllElements(ng.IntegrationRule(ng.TET, 4), ng.VOL))).max())


def bracket() -> tuple[Array, Array]:
    """The vertices and triangles of an angle bracket with a boss and four holes, as a CAD program would export it."""
    from netgen import occ
    from netgen.meshing import MeshingStep

    shape = occ.Box((0, 0, 0), (2, 1.2, 0.2)) + occ.Box((0, 0, 0), (0.2, 1.2, 1.2))
    shape += occ.Cylinder((1.3, 0.6, 0.1), occ.Z, r=0.35, h=0.35)
    shape -= occ.Cylinder((1.3, 0.6, -1), occ.Z, r=0.2, h=3)
    for y, z in ((0.25, 0.9), (0.95, 0.9), (0.6, 0.55)):
        shape -= occ.Cylinder((-1, y, z), occ.X, r=0.1, h=1.5)
    mesh = occ.OCCGeometry(shape).GenerateMesh(maxh=1, curvaturesafety=4, perfstepsend=MeshingStep.MESHSURFACE)
    return mesh.Coordinates().copy(), mesh.Elements2D().NumPy()["nodes"][:, :3].astype(int) - 1


def our_part(surface: tuple[Array, Array], tol: float) -> rbffd.Solution:
    boundary = rbffd.Robin(0, alpha=FILM)
    return rbffd.solve(
        rbffd.Problem(nodegen.Polyhedron(*surface), rbffd.laplacian, source=1, boundary=boundary), tol=tol
    )


def their_part(surface: tuple[Array, Array], size: float, degree: int = 2) -> Array:
    """The coldest and the hottest value. It meshes the same triangles."""
    import tempfile
    from pathlib import Path

    import meshio
    import ngsolve as ng
    from netgen.stl import STLGeometry

    with tempfile.TemporaryDirectory() as folder:
        meshio.write_points_cells(path := Path(folder) / "part.stl", surface[0], [("triangle", surface[1])])
        mesh = ng.Mesh(STLGeometry(str(path)).GenerateMesh(maxh=size))
    space = ng.H1(mesh, order=degree)
    (trial, test), solution = space.TnT(), ng.GridFunction(space)
    form = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx + FILM * trial * test * ng.ds, symmetric=True)
    solution.vec.data = (
        form.Assemble().mat.Inverse(inverse="sparsecholesky") * ng.LinearForm(test * ng.dx).Assemble().vec
    )
    at_vertices = solution.vec.FV().NumPy()[: mesh.nv]
    return np.array([at_vertices.min(), at_vertices.max()])


def race(
    name: str, tol: float, ours: Callable, our_error: Callable, theirs: Callable, error: Callable
) -> dict[str, Any]:
    solution, seconds = timed(ours, tol, repeats=_REPEATS)
    size = next(size for size in _MESH_SIZES if error(theirs(size)) <= tol)
    found, their_seconds = timed(theirs, size, repeats=_REPEATS)
    return {
        **{"case": name, "tol": tol, "converged": solution.converged, "estimate": solution.error},
        **{"error": our_error(solution), "nodes": len(solution.values), "seconds": seconds},
        **{"ngsolve_error": error(found), "ngsolve_seconds": their_seconds, "times_ngsolve": seconds / their_seconds},
    }


def main(output: Output) -> None:
    if output.quick:
        output.publish("solids", Table([{"case": "wave in a ball", "estimate": our_wave(3.0).error}]))
        return
    surface = bracket()
    extremes = their_part(surface, 0.07, 3)
    rows = [
        race("wave in a ball", 1e-3, our_wave, lambda s: np.abs(s.values - wave(s.points)).max(), their_wave, float),
        race(
            "cooled bracket",
            0.04 * extremes[1],
            partial(our_part, surface),
            lambda solution: np.abs([solution.values.min(), solution.values.max()] - extremes).max(),
            partial(their_part, surface),
            lambda found: np.abs(found - extremes).max(),
        ),
    ]
    output.publish("solids", Table(rows))
