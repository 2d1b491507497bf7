"""The advancing front, in any dimension.

The front starts from the boundary nodes. Each node on it tries positions one radius away in many directions, and keeps
those that are no nearer than that to any other node. The kept ones make the next front. So the radius function is
called once for each front, on an array, and the cost of a node does not depend on how the radius varies.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from nodegen.arrays import Array, check_count, unit
from nodegen.compiled import compiled
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.tree import SEARCH_ROOM, Tree, doubled, empty_tree, insert, within

# The directions that a node tries, by dimension up to 4. Measured: more of them pack the nodes little closer.
_DIRECTIONS = {2: 24, 3: 48, 4: 120}
_ROTATIONS = 61  # random rotations of those directions, which neighbouring nodes take in turn so that no lattice forms
_JUST_UNDER = 1 - 1e-6  # so that rounding never puts a candidate too near its own parent

Inside = Callable[[Array, Array], Array]  # from candidates (n, dimension) and their parents' radii (n,), which to keep


def advance(seeds: Array, radius: Radius, is_inside: Inside) -> tuple[Array, Array]:
    """Return new points (n, dimension), about one radius from the `seeds` and from one another, and their radii."""
    tree = empty_tree(seeds.min(axis=0), seeds.max(axis=0), 4 * len(seeds) + SEARCH_ROOM)
    _insert_all(tree, seeds)
    directions = _rotated_directions(seeds.shape[1])
    front, front_radii = seeds, radii(radius, seeds)
    placed, placed_radii = [], []
    while len(front):
        first = tree.used[0]
        while len(tree.points) < first + len(front) * directions.shape[1]:
            tree = doubled(tree)
        parent_radii = _add_candidates(tree, front, front_radii, directions)
        check_count(tree.used[0], least=0)
        # Those outside stay in the tree. They lie too far out to keep any node from its place inside.
        candidates = tree.points[first : tree.used[0]]
        front = candidates[is_inside(candidates, parent_radii)] if len(candidates) else candidates
        front_radii = radii(radius, front) if len(front) else parent_radii[:0]
        placed.append(front)
        placed_radii.append(front_radii)
    return np.vstack(placed), np.concatenate(placed_radii)


@cache
def _rotated_directions(dimension: int) -> Array:
    """Return the unit vectors (rotations, directions, dimension) along which a node tries candidates.

    In the plane each is next to the one before, which packs the nodes closely.
    """
    count, random = _DIRECTIONS[min(dimension, 4)], np.random.default_rng(0)
    steps = np.arange(count)
    if dimension == 2:
        angles = 2 * np.pi * steps / count
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    elif dimension == 3:  # a Fibonacci spiral
        heights, angles = 1 - (2 * steps + 1) / count, np.pi * (3 - np.sqrt(5)) * steps
        widths = np.sqrt(1 - heights**2)
        directions = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    else:
        directions = unit(random.normal(size=(count, dimension)))
    return directions @ np.linalg.qr(random.normal(size=(_ROTATIONS, dimension, dimension)))[0]


@compiled
def _insert_all(tree: Tree, points: Array) -> None:
    for point in points:
        insert(tree, point)


@compiled
def _add_candidates(tree: Tree, front: Array, front_radii: Array, directions: Array) -> Array:
    """Add to the tree the candidates around each node of the front that have room. Return their parents' radii."""
    first = tree.used[0]
    dimension = front.shape[1]
    parent_radii = np.empty(len(front) * directions.shape[1])
    near = np.empty(SEARCH_ROOM + directions.shape[1], np.int64)
    stack = np.empty(SEARCH_ROOM, np.int64)
    candidate = np.empty(dimension)
    for parent in range(len(front)):
        radius = front_radii[parent]
        count = within(tree, front[parent], 2 * radius, near[:SEARCH_ROOM], stack)
        blocker = 0  # the node that stood in the last candidate's way is the likeliest to stand in this one's
        for direction in directions[(first + parent) % len(directions)]:
            for axis in range(dimension):
                candidate[axis] = front[parent, axis] + radius * direction[axis]
            has_room = True
            for _ in range(count):
                square = 0.0
                for axis in range(dimension):
                    square += (tree.points[near[blocker], axis] - candidate[axis]) ** 2
                if square < _JUST_UNDER * radius * radius:
                    has_room = False
                    break
                blocker = blocker + 1 if blocker + 1 < count else 0
            if has_room:
                parent_radii[tree.used[0] - first] = radius
                near[count] = tree.used[0]
                count += 1
                insert(tree, candidate)
    return parent_radii[: tree.used[0] - first]
