"""Overlapped stencils (Shankar, 2017): one stencil, factorised once, serves all the nodes near its centre."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.space.neighbours import Search

# Measured. Of a stencil's nodes beyond the first few, one in so many may take its row from it. Errors then grow by
# less than half, and the weights cost a half to a sixth. Small stencils would lose more than they gain.
_SMALL_STENCIL, _SERVED_SHARE = 20, 6
_STENCILS_AT_A_TIME = 128  # a multiple of the lanes, so that threads never change a result
_MOST_SIDES = 96  # right-hand sides of one factorisation; more would push its work out of the cache
_MOST_ENTRIES = 1_000_000  # of the weights of one batch


class Patches(NamedTuple):
    """A cover of the sites. centres: (k,), the site at each patch's centre. owners: (sites,), each site's patch."""

    centres: Array
    owners: Array


def patches_of(sites: Array, search: Search, size: int, least_served: int, own: Array) -> Patches:
    """Return patches that cover the sites, for stencils of this size.

    Sites become centres in their order, so those on the boundary serve inner ones, and not the reverse.

    least_served: the fewest sites that a patch may reach. own: the sites that must be centres.
    """
    served = search(sites, max((size - _SMALL_STENCIL) // _SERVED_SHARE, least_served))
    return Patches(*_greedy_cover(served, np.isin(np.arange(len(sites)), own)))


@compiled
def _greedy_cover(neighbours: Array, is_centre: Array) -> tuple[Array, Array]:
    """Return the centres and the owners. A site goes to the centre among whose `neighbours` it ranks first."""
    count, served = neighbours.shape
    centres, owners, ranks = np.empty(count, np.int64), np.empty(count, np.int64), np.full(count, served)
    found = 0
    for site in range(count):
        if ranks[site] == served or is_centre[site]:
            centres[found], owners[site], ranks[site] = site, found, 0
            for rank in range(served):
                if rank < ranks[neighbours[site, rank]]:
                    owners[neighbours[site, rank]], ranks[neighbours[site, rank]] = found, rank
            found += 1
    return centres[:found], owners


class Batch(NamedTuple):
    """Some patches (m,) of one degree, and the items (m, g) of each. Padding repeats an item, and is not `is_real`."""

    patches: Array
    items: Array
    is_real: Array


def batches(owners: Array, degrees: Array, sides: int, size: int) -> Iterator[Batch]:
    """Yield the items in batches, each of patches that have one degree and about as many items.

    owners: (i,), the patch of each item. degrees: the degree of each patch.
    sides: the number of right-hand sides of each item. size: the size of a stencil.
    """
    order = np.argsort(owners, kind="stable")
    sorted_owners = owners[order]
    ranks = np.arange(len(order)) - np.searchsorted(sorted_owners, sorted_owners)
    starts = np.flatnonzero(ranks % max(_MOST_SIDES // sides, 1) == 0)
    counts, patches = np.diff(starts, append=len(order)), sorted_owners[starts]
    at_a_time = int(np.clip(_MOST_ENTRIES // (size * sides * counts.max(initial=1)) // 8 * 8, 8, _STENCILS_AT_A_TIME))
    for degree in np.unique(degrees[patches]):
        alike = np.flatnonzero(degrees[patches] == degree)
        alike = alike[np.argsort(counts[alike], kind="stable")]
        for first in range(0, len(alike), at_a_time):
            some = alike[first : first + at_a_time]
            places = np.arange(counts[some[-1]])
            is_real = places < counts[some, None]
            yield Batch(patches[some], order[starts[some, None] + places * is_real], is_real)
