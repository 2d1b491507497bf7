"""Files of nodes and of values on them: `.vtu` for ParaView, and `.npz` to load again."""

import html
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.geometry.cells import simplices
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.polyhedron import Polyhedron, of_closed_surface
from nodegen.geometry.regions import Regions
from nodegen.geometry.shapes import Ball, Box, Interval
from nodegen.geometry.sheets import Sheet
from nodegen.paths import PathLike, draft_of, import_meshio

FORMAT = 1
_REGION_ARRAYS = ("codes", "labels", "twins", "places", "normals", "is_smooth")
_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


def is_npz(path: PathLike) -> bool:
    """Return whether a path ends in `.npz` rather than `.vtu`. Any other ending is refused."""
    if (suffix := Path(path).suffix.lower()) not in (".npz", ".vtu"):
        raise NodeError(f"{path} must end in .npz, to be loaded again, or in .vtu, for ParaView")
    return suffix == ".npz"


def write_vtu(path: PathLike, nodes: Nodes, values: Mapping[str, Array]) -> None:
    """Write the nodes' simplices with these values, and for each boundary part an array that is 1 on it."""
    if nodes.dimension > 3:
        raise NodeError(f"a .vtu file holds up to three dimensions, and not {nodes.dimension}")
    meshio = import_meshio()
    marks = {
        f"on_{_xml_escape(name)}": np.isin(np.arange(len(nodes)), part).astype(np.uint8)
        for name, part in nodes.boundary.items()
    }
    points = np.pad(nodes.points, [(0, 0), (0, 3 - nodes.dimension)])
    cells = simplices(nodes)
    mesh = meshio.Mesh(points, [(_CELL_TYPES[cells.shape[1] - 1], cells)], point_data={**values, **marks})
    with draft_of(path) as draft:
        meshio.write(draft, mesh, file_format="vtu")


def _xml_escape(name: str) -> str:
    """Escape a name as an ASCII attribute value, since meshio writes it as it is, in the machine's encoding."""
    printable = "".join(each if each.isprintable() else "_" for each in name)
    return html.escape(printable).encode("ascii", "xmlcharrefreplace").decode()


def write_npz(path: PathLike, nodes: Nodes, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
    """Write nodes and further arrays. The entry `header` is JSON: the format, parts, domain and other `facts`."""
    entries: dict[str, Any] = {"points": nodes.points, "pinned": nodes.pinned}
    header = {"format": FORMAT, "parts": list(nodes.boundary), "domain": _encode_domain(nodes.domain, entries), **facts}
    if regions := nodes.regions:
        header["materials"] = [_encode_domain(each, entries) for each in regions.materials]
        entries |= {f"region_{name}": getattr(regions, name) for name in _REGION_ARRAYS}
    if sheet := nodes.sheet:
        header["surface"], entries["surface_normals"] = _encode_domain(sheet.domain, entries), sheet.normals
    entries["header"] = np.array(json.dumps(header))
    for number, (name, part) in enumerate(nodes.boundary.items()):
        entries[f"boundary_{number}"] = part
        if name in nodes.normals:
            entries[f"normals_{number}"] = np.asarray(nodes.normals[name], dtype=float)
    entries |= {f"axis_{number}": axis for number, axis in enumerate(nodes.axes or ())}
    entries.update(arrays)
    with draft_of(path) as draft, open(draft, "wb") as file:
        np.savez_compressed(file, **entries)


def read_npz(path: PathLike) -> tuple[Nodes, dict[str, Array], dict[str, Any]]:
    """Return the nodes, all arrays, and the header of a file that `write_npz` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].item())
        if header["format"] <= FORMAT:
            return _decode_nodes(arrays, header), arrays, header
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise NodeError(f"{path} is damaged, or is no .npz file that `save` wrote") from None
    raise NodeError(f"{path} has format {header['format']}, and this release reads up to {FORMAT}; upgrade rbffd")


def _decode_nodes(arrays: Mapping[str, Array], header: Mapping[str, Any]) -> Nodes:
    points, parts = arrays["points"], header["parts"]
    regions = sheet = None
    if "materials" in header:
        encoded = header["materials"] if all(header["materials"]) else []
        materials = tuple(_decode_domain(each, arrays) for each in encoded)
        regions = Regions(materials, points=points, **{name: arrays[f"region_{name}"] for name in _REGION_ARRAYS})
    if "surface" in header:
        sheet = Sheet(
            points, arrays["surface_normals"], header["surface"] and _decode_domain(header["surface"], arrays)
        )
    return Nodes(
        points,
        boundary={name: arrays[f"boundary_{k}"] for k, name in enumerate(parts)},
        normals={name: arrays[f"normals_{k}"] for k, name in enumerate(parts) if f"normals_{k}" in arrays},
        pinned=arrays["pinned"],
        axes=tuple(arrays[f"axis_{k}"] for k in range(points.shape[1])) if "axis_0" in arrays else None,
        domain=_decode_domain(header["domain"], arrays) if header.get("domain") else None,
        regions=regions,
        sheet=sheet,
    )


def _encode_domain(domain: Domain | None, arrays: dict[str, Array]) -> dict[str, Any] | None:
    """Describe a domain as JSON, adding its arrays to `arrays`. Return None if it holds a user's function."""

    def store(array: Array) -> str:
        arrays[name := f"domain_{len(arrays)}"] = array
        return name

    facts: dict[str, Any]
    if type(domain) is Combination:
        facts = {
            "sides": [_encode_domain(side, arrays) for side in (domain.first, domain.second)],
            "by": domain.operation,
        }
        if None in facts["sides"]:
            return None
    elif type(domain) is Box or type(domain) is Interval:
        facts = {"lower": domain.lower.tolist(), "upper": domain.upper.tolist()}
    elif type(domain) is Ball:
        facts = {"centre": domain.centre.tolist(), "radius": float(domain.radius)}
    elif type(domain) is Polygon:
        facts = {"rings": list(map(store, domain.rings)), "names": domain.names[: len(domain.rings[0])]}
    elif type(domain) is Polyhedron:
        facts = {"vertices": store(domain.vertices), "triangles": store(domain.triangles)}
    else:
        return None
    return {"kind": type(domain).__name__, "new_names": domain.new_names, **facts}


def _decode_domain(facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> Domain:
    domain: Domain
    match facts["kind"]:
        case "Combination":
            first, second = (_decode_domain(side, arrays) for side in facts["sides"])
            domain = Combination(first, facts["by"], second)
        case "Box":
            domain = Box(facts["lower"], facts["upper"])
        case "Interval":
            domain = Interval(*facts["lower"], *facts["upper"])
        case "Ball":
            domain = Ball(facts["centre"], facts["radius"])
        case "Polygon":
            outline, *holes = (arrays[name] for name in facts["rings"])
            domain = Polygon(outline, holes=holes, names=facts["names"])
        case _:
            domain = of_closed_surface(arrays[facts["vertices"]], arrays[facts["triangles"]])
    domain.new_names = dict(facts["new_names"])
    return domain
