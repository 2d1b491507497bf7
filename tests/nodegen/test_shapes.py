"""Combined domains, closed surfaces, integrals, pictures and files."""

import json
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import nodegen
from nodegen import Ball, Box, NodeError, Nodes, Polyhedron
from nodegen.geometry.cells import rules
from rbffd import Dirichlet, InputError, Method, Neumann, Problem, Solution, laplacian, solve

PLATE = Box([-1, -1], [1, 1]) - Ball([0, 0], 0.3).named("hole")
CUBE = np.array([[i, j, k] for i in (0, 1) for j in (0, 1) for k in (0, 1)], dtype=float)


def paraboloid(x):
    return (x**2).sum(axis=1)


def volume(domain, count):
    return solve(Problem(domain, laplacian, boundary=Dirichlet(1)), Method(nodes=count)).integrate()


@pytest.fixture(scope="module")
def solution():
    boundary = {("xmin", "xmax", "ymin", "ymax"): Dirichlet(paraboloid), "hole": Neumann(-0.6)}
    return solve(Problem(PLATE, laplacian, source=-4, boundary=boundary), Method(nodes=500))


@pytest.mark.parametrize(("apart", "angle"), [(0.3, 0), (0.77, 2.1), (1, np.pi / 2), (1.6, 5.3)])
def test_two_discs_have_their_areas_and_corners(apart, angle):
    direction = np.array([np.cos(angle), np.sin(angle)])
    first, second = Ball([0, 0], 1), Ball(apart * direction, 1).named("other")
    lens = 2 * np.arccos(apart / 2) - apart * np.sqrt(1 - apart**2 / 4)
    assert volume(first & second, 200) == pytest.approx(lens, abs=1e-6)
    assert volume(first | second, 200) == pytest.approx(2 * np.pi - lens, abs=1e-6)
    nodes = nodegen.smooth(first - second, count=200)
    corners = nodes.points[np.intersect1d(nodes.boundary["surface"], nodes.boundary["other"])]
    np.testing.assert_allclose(corners @ direction, [apart / 2] * 2, atol=1e-12)
    np.testing.assert_allclose(
        nodes.normals["other"], apart * direction - nodes.points[nodes.boundary["other"]], atol=1e-9
    )


def test_faces_that_coincide_count_once_and_seams_not_at_all():
    step = Box([0, 0], [1, 1]) | Box([1, 0], [2, 0.5])
    nodes = nodegen.smooth(step, count=400)
    on_boundary = np.delete(nodes.points, nodes.interior, axis=0)
    assert not ((on_boundary[:, 0] == 1) & (on_boundary[:, 1] > 0) & (on_boundary[:, 1] < 0.5)).any()
    assert nodegen.quality(nodes, step).separation > 0.02 and volume(step, 400) == pytest.approx(1.5, abs=1e-9)
    assert volume(Box([0, 0, 0], [1, 1, 1]) - Box([0.5, 0.5, 0.5], [1, 1, 1]), 1500) == pytest.approx(7 / 8, abs=1e-8)


def test_nodes_without_a_domain_are_triangulated_within_their_normals():
    notched = Box([0, 0, 0], [1, 1, 1]) - Box([0.5, 0.5, -1], [2, 2, 2])
    nodes = replace(nodegen.smooth(notched, radius=0.1), domain=None)
    assert rules(nodes, 1)[0].weights.sum() == pytest.approx(0.75, abs=1e-9)


def test_a_speck_beside_a_solid_does_not_stop_its_triangulation():
    nodes = nodegen.smooth(Box([0, 0, 0], [1, 1, 1]) | Ball([1.2, 0.5, 0.5], 0.03), radius=0.2)
    assert rules(nodes, 1)[0].weights.sum() == pytest.approx(1, abs=1e-3)


def test_parts_are_renamed_on_every_layout():
    channel = Box([0, 0], [2, 1]).named(xmin="inlet", ymin="wall", ymax="wall")
    for layout in (nodegen.smooth, nodegen.cartesian, nodegen.halton):
        assert list(layout(channel, count=200).boundary) == ["inlet", "xmax", "wall"]
    with pytest.raises(NodeError, match="no part 'left'"):
        channel.named(left="inlet")
    with pytest.raises(NodeError, match="empty"):
        nodegen.smooth(Ball([0, 0], 1) - Ball([0, 0], 2), count=100)


@pytest.mark.parametrize("name", ["cube.stl", "cube.off"])
def test_a_mesh_file_keeps_its_edges(name, tmp_path):
    triangles = ConvexHull(CUBE).simplices  # in no consistent direction
    meshio.write(tmp_path / name, meshio.Mesh(CUBE, [("triangle", triangles)]))
    cube = Polyhedron.read(tmp_path / name)
    points = np.random.default_rng(0).uniform(-0.5, 1.5, (500, 3))
    np.testing.assert_allclose(
        np.minimum(cube.distance(points), 0), np.minimum(Box([0] * 3, [1] * 3).distance(points), 0)
    )
    solution = solve(Problem(cube, laplacian, source=-6, boundary=Dirichlet(paraboloid)), Method(nodes=800))
    assert solution.integrate() == pytest.approx(1, abs=1e-9)
    assert all((solution.points == corner).all(axis=1).any() for corner in CUBE)
    with pytest.raises(NodeError, match="not closed"):
        Polyhedron(CUBE, triangles[1:])


def test_the_picture_keeps_a_hole_empty_and_round(solution):
    ax = solution.plot(Figure().subplots())
    centres = np.array([path.vertices[:3].mean(axis=0) for path in ax.collections[0].get_paths()])
    assert np.linalg.norm(centres, axis=1).min() > 0.3 and ax.get_aspect() == 1


def test_files_hold_the_solution(solution, tmp_path):
    solution.save(tmp_path / "u.vtu")
    mesh = meshio.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(mesh.point_data["u"], paraboloid(mesh.points), atol=1e-9)
    solution.save(tmp_path / "u.npz")
    loaded = Solution.load(tmp_path / "u.npz")
    assert (
        loaded.integrate() == pytest.approx(8 / 3 - np.pi * 0.3**4 / 2, abs=1e-8) and loaded.method == solution.method
    )
    assert loaded([[0.31, 0.0]])[0] == pytest.approx(0.31**2, abs=1e-9)
    solution.nodes.save(tmp_path / "nodes.npz")
    assert Nodes.load(tmp_path / "nodes.npz").boundary["hole"].tolist() == solution.nodes.boundary["hole"].tolist()


def test_format_1_loads_whole():
    loaded = Solution.load(Path(__file__).parents[1] / "formats" / "solution-v1" / "wave.npz")
    at = np.array([[0.01, 0.3], [0.99, 0.9]])
    for time, each in ((0.05, loaded.saved[0.05]), (0.1, loaded)):
        exact = np.exp(2j * np.pi * at[:, 0] - 0.4 * np.pi**2 * time)
        np.testing.assert_allclose(each(at), np.c_[exact, 2 * exact], atol=2e-2)
    assert loaded.time == 0.1 and list(loaded.nodes.boundary) == ["xmin", "xmax", "ymin", "ymax"]


def test_files_that_cannot_be_loaded(solution, tmp_path):
    path = tmp_path / "u.npz"
    solution.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            Solution.load(path)
    np.savez(path, **arrays | {"header": np.array(json.dumps({"format": 2}))})
    with pytest.raises(InputError, match="format 2"):
        Solution.load(path)
    np.savez(path, **arrays | {"state": np.array([{}], dtype=object)})
    with pytest.raises(InputError, match="damaged"):
        Solution.load(path)
