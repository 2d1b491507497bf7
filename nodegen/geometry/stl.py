"""A reader of binary and text STL files.

meshio's refuses upper case, Latin-1, UTF-16 and trailing bytes, and does not say which solid a facet belongs to.
"""

import re
from pathlib import Path

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.paths import PathLike

_HEADER = 84  # bytes, of which the last four count the facets
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_VERTEX = re.compile(rb"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)")
_NAME_LINE = re.compile(rb"(?:^|(?<=[\r\n]))[ \t]*solid\b(?:(?!facet\s+normal)[^\r\n])*")


def read_stl(path: PathLike) -> tuple[Array, Array]:
    """Return the corners (m, 3, 3) of the facets, and the number (m,) of the solid that each is listed under."""
    data = Path(path).read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    if 0 < count <= (len(data) - _HEADER) // _FACET.itemsize:  # in a text file the count reads as 150 million or more
        return np.frombuffer(data, _FACET, count, _HEADER)["corners"].astype(float), np.zeros(count, dtype=int)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", errors="replace").encode()
    solids = [_VERTEX.findall(each) for each in _NAME_LINE.split(data.removeprefix(b"\xef\xbb\xbf").lower())]
    if not any(solids):
        cause = f"; if it is binary, it is cut short of its {count:,} facets" if b"\0" in data and count else ""
        raise NodeError(f"{path} cannot be read as a mesh: it holds no triangles{cause}")
    if any(len(each) % 3 for each in solids):
        raise NodeError(f"{path} cannot be read as a mesh: it is cut short, or has a facet without three vertices")
    try:
        words = b" ".join(word for each in solids for vertex in each for word in vertex)
        numbers = list(map(float, words.replace(b",", b".").replace(b"d", b"e").split()))  # Fortran writes 1d-3
    except ValueError as problem:
        raise NodeError(f"{path} cannot be read as a mesh: {problem}") from None
    return np.reshape(numbers, (-1, 3, 3)), np.repeat(np.arange(len(solids)), [len(each) // 3 for each in solids])
