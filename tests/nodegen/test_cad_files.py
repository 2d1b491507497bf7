"""STL files as programs write them, and domains in archives."""

import itertools
import os
import struct
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import nodegen
import rbffd
from nodegen.geometry.edges import reentrant_edges
from nodegen.geometry.triangles import triangle_areas


def brick(lower, upper):
    return convex(np.array(list(itertools.product(*zip(lower, upper, strict=True))), float))


def convex(corners):
    """Return the facets (m, 3, 3) of a convex hull, facing outwards."""
    hull = ConvexHull(corners)
    facets = corners[hull.simplices]
    normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    return np.where(((normals * hull.equations[:, :3]).sum(axis=1) > 0)[:, None, None], facets, facets[:, ::-1])


def text(*solids):
    def facet(corners):
        vertices = "".join("vertex {:.9e} {:.9e} {:.9e}\n".format(*each) for each in corners)
        return f"facet normal 0 0 0\nouter loop\n{vertices}endloop\nendfacet\n"

    return "".join(f"solid part\n{''.join(map(facet, each))}endsolid part\n" for each in solids).encode()


def binary(*solids):
    facets = np.vstack(solids)
    records = (struct.pack("<12fH", 0, 0, 0, *each.ravel(), 0) for each in facets)
    return b"solid part".ljust(80) + struct.pack("<I", len(facets)) + b"".join(records)


def measures(tmp_path, data):
    """Return the volume and the area of the solid in an STL file."""
    (tmp_path / "part.stl").write_bytes(data)
    corners, normals = nodegen.Polyhedron.read(tmp_path / "part.stl").facets(100.0)
    areas = triangle_areas(corners)
    return areas @ (corners[:, 0] * normals).sum(axis=1) / 3, areas.sum()


WHOLE, LEFT, RIGHT = brick([0, 0, 0], [2, 1, 1]), brick([0, 0, 0], [1, 1, 1]), brick([1, 0, 0], [2, 1, 1])
INNER, RANDOM = brick([0.25] * 3, [0.75] * 3), np.random.default_rng(0)
FORMS = {
    "upper case": text(WHOLE).upper(),
    "Latin-1 and CRLF": text(WHOLE).replace(b"part", b"Geh\xe4use vertex").replace(b"\n", b"\r\n"),
    "decimal commas and Fortran exponents": text(WHOLE).replace(b".", b",").replace(b"e+", b"D+"),
    "UTF-16": text(WHOLE).decode().encode("utf-16"),
    "a solid for each face": text(*np.split(WHOLE, 6)),
    "trailing bytes": binary(WHOLE) + b"\0\0\r\n",
    "a facet twice": text(WHOLE, WHOLE[:1]),
    "every facet twice": binary(WHOLE.repeat(2, axis=0)),
    "rounded vertices": text(WHOLE + 1e-6 * RANDOM.normal(size=WHOLE.shape)),
    "bodies that touch": binary(LEFT, RIGHT),
    "the same, mixed": binary(RANDOM.permutation(np.vstack([LEFT, RIGHT]))),
    "the same, rounded": text(*(each + 1e-7 * RANDOM.normal(size=each.shape) for each in (LEFT, RIGHT))),
    "bodies that overlap": binary(LEFT, brick([0.5, 0, 0], [2, 1, 1])),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_as_the_clean_one(tmp_path, form):
    assert measures(tmp_path, FORMS[form]) == pytest.approx((2, 10), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_bodies_that_touch_at_any_angle(tmp_path, seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    standing = binary(*(each @ turn + 12 for each in (WHOLE, brick([0.25, 0.25, 1], [0.75, 0.75, 1.5]))))
    assert measures(tmp_path, standing) == pytest.approx((2.125, 11), rel=1e-4)


def test_oblique_faces_that_rounding_keeps_apart_are_united(tmp_path):
    outlines = [[0, 0], [4, 0], [3, 1], [0, 1]], np.add([[3.8, 0.2], [5, 0.2], [5, 0.8], [3.2, 0.8]], [1e-6, 0])
    prisms = (convex(np.array([[x, y, z] for x, y in outline for z in (0, 1)])) for outline in outlines)
    assert measures(tmp_path, text(*prisms)) == pytest.approx((4.4, 20.4 + 0.4 * np.sqrt(2)), rel=1e-4)


def test_bodies_on_across_and_inside_one_another(tmp_path):
    assert measures(tmp_path, binary(WHOLE, brick([0.25, 0.25, 1], [0.75, 0.75, 1.5]))) == pytest.approx((2.125, 11))
    assert measures(tmp_path, binary(WHOLE, brick([0.5, -1, 0.25], [1, 2, 0.75]))) == pytest.approx((2.5, 14))
    assert measures(tmp_path, binary(WHOLE, INNER[:, ::-1])) == pytest.approx((1.875, 11.5))
    assert measures(tmp_path, text(np.vstack([WHOLE, INNER[:, ::-1]]), INNER)) == pytest.approx((2, 10))
    with pytest.warns(UserWarning, match="read as solid"):
        assert measures(tmp_path, text(WHOLE, INNER)) == pytest.approx((2, 10))
    with pytest.warns(UserWarning, match="a cavity, though"):
        assert measures(tmp_path, binary(WHOLE, INNER)) == pytest.approx((1.875, 11.5))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (binary(WHOLE)[:-60], "cut short"),
        (text(WHOLE[1:]), "not closed"),
        (b"", "no triangles"),
        (text(WHOLE * np.nan), "NaN"),
    ],
    ids=range(4),
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, data, cause):
    with pytest.raises(nodegen.NodeError, match=cause):
        measures(tmp_path, data)


CUBE = nodegen.Box([0, 0, 0], [1, 1, 1])
NOTCHED = CUBE - nodegen.Box([0.5, 0.5, -1], [2, 2, 2]).named("notch")


def test_only_reentrant_edges_get_singular_functions():
    nodes = nodegen.smooth(NOTCHED, count=800)
    on_edge = nodes.points[reentrant_edges(nodes, NOTCHED).nodes]
    assert len(on_edge) > 3 and on_edge[:, :2] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "domain",
    [
        nodegen.Interval(0, 1),
        nodegen.Polygon([[0, 0], [2, 0], [1, 1], [0, 2]], names=list("abcd"))
        - nodegen.Ball([0.5, 0.5], 0.2).named("hole"),
        nodegen.Polyhedron(WHOLE.reshape(-1, 3), np.arange(36).reshape(12, 3)),
        NOTCHED,
    ],
)
def test_a_loaded_solution_does_what_the_saved_one_did(tmp_path, domain):
    problem = rbffd.Problem(domain, rbffd.laplacian, source=1, boundary=rbffd.Robin(0))
    saved = rbffd.solve(problem, rbffd.Method(nodes=[60, 500, 900][domain.dimension - 1]))
    saved.save(tmp_path / "u.npz")
    loaded, at = rbffd.Solution.load(tmp_path / "u.npz"), 0.9 * saved.points + 0.03
    at = at[domain.contains(at)]
    assert loaded.nodes.domain.part_names == domain.part_names
    assert loaded(at) == pytest.approx(saved(at), rel=1e-10)
    assert loaded.integrate(rbffd.Nonlinear(np.square)) == pytest.approx(
        saved.integrate(rbffd.Nonlinear(np.square)), rel=1e-10
    )


def test_odd_names_in_a_vtu_file_and_a_read_only_file(tmp_path):
    nodes = nodegen.smooth(nodegen.Ball([0, 0], 1).named('in & "out" <ü>'), count=50)
    nodes.save(tmp_path / "nodes.vtu")
    assert 'on_in & "out" <ü>' in [each.get("Name") for each in ElementTree.parse(tmp_path / "nodes.vtu").iter()]
    os.chmod(tmp_path / "nodes.vtu", 0o444)
    with pytest.raises(PermissionError, match="read-only"):
        nodes.save(tmp_path / "nodes.vtu")
