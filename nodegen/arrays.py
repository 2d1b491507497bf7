"""Checks and basic operations on arrays of points, which have shape (n, dimension)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
MAX_NODES = 20_000_000


class NodeError(ValueError):
    """Raised when no nodes can be made from the given domain, radius or points."""


def as_points(points: ArrayLike, name: str, dimension: int | None = None, error: type[Exception] = NodeError) -> Array:
    """Convert to finite points (n, dimension). A flat list is one point if its length fits, else points on a line."""
    try:
        array = np.array(points, dtype=float, order="C")
    except (TypeError, ValueError):
        raise error(f"{name} must be numbers with shape (n, dimension)") from None
    if array.ndim < 2:
        array = array.reshape(-1, dimension if dimension and array.size in (0, dimension) else 1)
    if array.ndim != 2 or array.shape[1] == 0 or dimension not in (None, array.shape[1]):
        raise error(f"{name} has shape {np.shape(points)}; it must be (n, {dimension or 'dimension'})")
    if not np.isfinite(array).all():
        rows = np.flatnonzero(~np.isfinite(array).all(axis=1))[:8].tolist()
        raise error(f"{name} has NaN or infinite coordinates in rows {rows}; remove or repair them")
    return array


def check_count(count: float, least: int = 2) -> None:
    """Refuse a number of nodes that is too small to mean anything or too large to allocate."""
    if not least <= count <= MAX_NODES:
        raise NodeError(f"count: {count:,.0f} nodes were asked for; between {least} and {MAX_NODES:,} are allowed")


def nearest(points: Array, targets: Array, count: int) -> tuple[Array, Array]:
    """Return the distances and indices (targets, count) of each target's nearest points, or of all if too few."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points, balanced_tree=False).query(targets, list(range(1, min(count, len(points)) + 1)))


def unit(vectors: Array) -> Array:
    """Scale each row to length 1. A zero row stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
