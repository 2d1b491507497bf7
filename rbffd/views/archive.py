"""Saving and loading a solution. The entries of an `.npz` are listed in docs/pdes.md."""

from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.geometry.nodes import Nodes
from nodegen.output.files import is_npz, read_npz, write_npz, write_vtu
from nodegen.paths import PathLike
from rbffd.errors import InputError, warn
from rbffd.method import Method, chosen_fields
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.base import Ghosts, ProblemTraits, Space, SpaceChoices
from rbffd.space.choice import DISCRETIZATIONS
from rbffd.space.corner_functions import CornerFunctions
from rbffd.space.edge_functions import EdgeFunctions
from rbffd.space.kernels import Kernel, as_kernel, name_of
from rbffd.space.nearest import Nearest
from rbffd.space.periods import periods_of
from rbffd.views.picture import named_parts

_PREFIXES: dict[Any, str] = {CornerFunctions: "corner", EdgeFunctions: "edge"}
# The attribute of `Nearest` for each key in a file. Older files have only the first.
_STENCIL_FLAGS = {"mends": "repairs", "overlaps": "overlaps", "lowers": "lowers"}


class Stored(NamedTuple):
    snapshot: Snapshot
    seconds: dict[str, float]
    error: float
    converged: bool


def save(path: PathLike, stored: Stored) -> None:
    try:
        if is_npz(path):
            write_npz(path, stored.snapshot.nodes, _arrays(stored.snapshot), {"solution": _metadata(stored)})
        else:
            write_vtu(path, stored.snapshot.nodes, _for_paraview(stored.snapshot))
    except NodeError as problem:
        raise InputError(str(problem)) from None


def load(path: PathLike) -> Stored:
    try:
        nodes, arrays, header = read_npz(path)
    except NodeError as problem:
        raise InputError(str(problem)) from None
    if "solution" not in header:
        raise InputError(f"{path} holds nodes, but no solution; use nodegen.Nodes.load")
    metadata = header["solution"]
    method = Method(**metadata["method"])
    space = _space(nodes, method, arrays, metadata)
    earlier = zip(arrays["saved_times"].tolist(), arrays["saved_states"], strict=True)
    saved = {time: Snapshot(nodes, space, method, time, state) for time, state in earlier}
    snapshot = Snapshot(nodes, space, method, metadata["time"], arrays["state"], saved=saved)
    return Stored(snapshot, metadata["seconds"], float(metadata["error"]), metadata["converged"])


def _for_paraview(snapshot: Snapshot) -> dict[str, Array]:
    """Return real arrays by name. A system with a real component for each dimension is also given as one vector."""
    values = snapshot.values
    arrays = {name.replace(" ", "_"): np.ascontiguousarray(each) for name, each in named_parts(values).items()}
    if values.shape[1:] == (snapshot.nodes.dimension,) and values.dtype.kind != "c":
        arrays["u"] = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
    return arrays


def _arrays(snapshot: Snapshot) -> dict[str, Array]:
    space, count = snapshot.space, len(snapshot.nodes)
    singular = space.singular if isinstance(space, Nearest) else None
    names = type(singular).__annotations__ if singular else ()
    return {
        "state": snapshot.state,
        "ghosts": space.points[count:],
        "anchors": space.anchors[count:] if isinstance(space, Nearest) else space.points[count:],
        "saved_times": np.array(list(snapshot.saved), dtype=float),
        "saved_states": np.array([each.state for each in snapshot.saved.values()]),
        **{f"{_PREFIXES[type(singular)]}_{name}": getattr(singular, name) for name in names},
        **({"volumes": space.volumes} if snapshot.nodes.domain and snapshot.nodes.dimension <= 3 else {}),
    }


def _metadata(stored: Stored) -> dict[str, Any]:
    snapshot = stored.snapshot
    space = snapshot.space
    method = {name: value for name, value in chosen_fields(snapshot.method).items() if not callable(value)}
    if isinstance(kernel := method.pop("kernel"), Kernel):
        method |= {"shape": kernel.shape} if kernel.shape and name_of(kernel) else {}
        kernel = name_of(kernel)
    if kernel is None:
        message = "a Kernel of your own cannot be saved, so once loaded the solution is interpolated by the default"
        warn(message, stacklevel=4)
        method = {name: method[name] for name in ("space", "nodes")}
    return {
        "time": snapshot.time,
        "error": repr(float(stored.error)),  # as text, since JSON has no NaN
        "converged": bool(stored.converged),
        "seconds": stored.seconds,
        "method": method | {"kernel": kernel},
        "periodic": list(space.copies.periods.parts) if isinstance(space, Nearest) and space.copies else [],
        **{key: isinstance(space, Nearest) and getattr(space, name) for key, name in _STENCIL_FLAGS.items()},
    }


def _space(nodes: Nodes, method: Method, arrays: dict[str, Array], metadata: dict[str, Any]) -> Space:
    kernel = None if method.kernel is None else as_kernel(method.kernel, method.shape)
    choices = SpaceChoices(kernel, method.degree, method.stencil_size)
    ghosts = Ghosts(arrays["ghosts"], arrays["anchors"]) if len(arrays["ghosts"]) else None
    periods = periods_of(nodes, metadata["periodic"]) if metadata["periodic"] else None
    space = DISCRETIZATIONS[method.space].resolve(choices, ProblemTraits(nodes.dimension, 2)).on(nodes, ghosts, periods)
    if isinstance(space, Nearest):
        vars(space).update({name: metadata.get(key, False) for key, name in _STENCIL_FLAGS.items()})
        for kind, prefix in _PREFIXES.items():
            if f"{prefix}_points" in arrays:
                space.singular = kind(*(arrays[f"{prefix}_{name}"] for name in kind.__annotations__))
    if "volumes" in arrays:  # these were computed with the curved boundary, which a file lacks
        space.volumes = arrays["volumes"]
    return space
