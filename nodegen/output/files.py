"""Nodes, and values on them, in files: `.vtu` for ParaView, and `.npz` to load again."""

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
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import Regions
from nodegen.geometry.sheets import Sheet
from nodegen.output.stored_domains import described, rebuilt
from nodegen.paths import PathLike, draft_of, import_meshio

FORMAT = 1
_OF_REGIONS = ("codes", "labels", "twins", "places", "normals", "is_smooth")
_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


def is_npz(path: PathLike) -> bool:
    """Whether this is the name of an archive; else it is that of a `.vtu` file."""
    if (suffix := Path(path).suffix.lower()) not in (".npz", ".vtu"):
        raise NodeError(f"{path} must end in .npz, to be loaded again, or in .vtu, for ParaView")
    return suffix == ".npz"


def write_vtu(path: PathLike, nodes: Nodes, values: Mapping[str, Array]) -> None:
    """With an array for each boundary part, which is 1 on it."""
    if nodes.dimension > 3:
        raise NodeError(f"a .vtu file holds up to three dimensions, and not {nodes.dimension}")
    meshio = import_meshio()
    marks = {
        f"on_{_in_xml(name)}": np.isin(np.arange(len(nodes)), part).astype(np.uint8)
        for name, part in nodes.boundary.items()
    }
    points = np.pad(nodes.points, [(0, 0), (0, 3 - nodes.dimension)])
    cells = simplices(nodes)
    mesh = meshio.Mesh(points, [(_CELL_TYPES[cells.shape[1] - 1], cells)], point_data={**values, **marks})
    with draft_of(path) as draft:
        meshio.write(draft, mesh, file_format="vtu")


def _in_xml(name: str) -> str:
    """As an attribute's value, which meshio writes as it is given, in the machine's own encoding."""
    printable = "".join(each if each.isprintable() else "_" for each in name)
    return html.escape(printable).encode("ascii", "xmlcharrefreplace").decode()


def write_npz(path: PathLike, nodes: Nodes, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
    """The entry `header` is JSON, with the format, the names of the parts, the domain and the other `facts`."""
    entries: dict[str, Any] = {"points": nodes.points, "pinned": nodes.pinned}
    header = {"format": FORMAT, "parts": list(nodes.boundary), "domain": described(nodes.domain, entries), **facts}
    if regions := nodes.regions:
        header["materials"] = [described(each, entries) for each in regions.materials]
        entries |= {f"region_{name}": getattr(regions, name) for name in _OF_REGIONS}
    if sheet := nodes.sheet:
        header["surface"], entries["surface_normals"] = described(sheet.domain, entries), sheet.normals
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
    """The nodes, all arrays, and the header."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].item())
        if header["format"] <= FORMAT:
            return _nodes_in(arrays, header), arrays, header
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise NodeError(f"{path} is damaged, or is no .npz file that `save` wrote") from None
    raise NodeError(f"{path} has format {header['format']}, and this release reads up to {FORMAT}; upgrade rbffd")


def _nodes_in(arrays: Mapping[str, Array], header: Mapping[str, Any]) -> Nodes:
    points, parts = arrays["points"], header["parts"]
    regions = sheet = None
    if "materials" in header:
        materials = tuple(rebuilt(each, arrays) for each in header["materials"]) if all(header["materials"]) else ()
        regions = Regions(materials, points=points, **{name: arrays[f"region_{name}"] for name in _OF_REGIONS})
    if "surface" in header:
        sheet = Sheet(points, arrays["surface_normals"], header["surface"] and rebuilt(header["surface"], arrays))
    return Nodes(
        points,
        boundary={name: arrays[f"boundary_{k}"] for k, name in enumerate(parts)},
        normals={name: arrays[f"normals_{k}"] for k, name in enumerate(parts) if f"normals_{k}" in arrays},
        pinned=arrays["pinned"],
        axes=tuple(arrays[f"axis_{k}"] for k in range(points.shape[1])) if "axis_0" in arrays else None,
        domain=rebuilt(header["domain"], arrays) if header.get("domain") else None,
        regions=regions,
        sheet=sheet,
    )
