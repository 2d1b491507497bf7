"""`weight_matrix` against treverhines-rbf, its memory, and the cost of placing nodes."""

from functools import partial
from typing import Any

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import nodegen
import rbffd
from experiments.benchmarks.processes import alone, peak_gigabytes
from experiments.output import Output, timed
from rbffd.study import Table

SQUARE = nodegen.Box([0, 0], [1, 1])


def against_peer(count: int) -> Table:
    from rbf.pde.fd import weight_matrix

    points = nodegen.smooth(SQUARE, count=count).points
    points += 1e-3 / np.sqrt(count) * np.random.default_rng(0).random(points.shape)  # no ties among the neighbours
    rows = []
    for size in (75, 30):
        ours = partial(rbffd.weight_matrix, points, rbffd.laplacian, stencil_size=size, degree=4)
        ours()  # loads the code
        mine, seconds = timed(ours, repeats=2)
        threads = numba.get_num_threads()
        numba.set_num_threads(1)
        _, on_one_thread = timed(ours, repeats=2)
        numba.set_num_threads(threads)
        peers = []
        for limit in (1, None):  # the peer gets whichever suits its many small solves
            with threadpool_limits(limit):
                peers.append(
                    timed(weight_matrix, points, points, size, [[2, 0], [0, 2]], phi="phs5", order=4, repeats=2)
                )
        theirs, their_seconds = min(peers, key=lambda each: each[1])
        difference = abs(mine - theirs.tocsr()).max(axis=1).toarray() / abs(mine).max(axis=1).toarray()
        times = {"microseconds": 1e6 * seconds / len(points), "peer_microseconds": 1e6 * their_seconds / len(points)}
        ratios = {"threads": threads, "ratio": their_seconds / seconds, "one_thread": their_seconds / on_one_thread}
        rows.append({"stencil_size": size, **times, **ratios, "difference": difference.max()})
    return Table(rows)


def _memory(count: int) -> dict[str, Any]:
    points = nodegen.smooth(SQUARE, radius=count**-0.5).points
    _, seconds = timed(rbffd.weight_matrix, points, rbffd.laplacian, stencil_size=30)
    return {"stencils": len(points), "seconds": seconds, "peak_gigabytes": peak_gigabytes()}


def placing(counts: list[int]) -> Table:
    rows = []
    for count in counts:
        nodes, seconds = timed(nodegen.smooth, SQUARE, radius=lambda x, n=count: (0.6 + x[:, 0]) / n**0.5, repeats=2)
        rows.append({"domain": "square", "nodes": len(nodes), "seconds": seconds})
    radius = 1.1 * counts[0] ** (-1 / 3)
    nodes, seconds = timed(
        nodegen.smooth, nodegen.Ball([0, 0, 0], 1), radius=lambda x: radius * (1 + (x**2).sum(axis=1)), repeats=2
    )
    rows.append({"domain": "ball in 3-D", "nodes": len(nodes), "seconds": seconds})
    for least in (1e-2, 1e-6):  # the radius grows from this to 1, in a square that holds about as many nodes each time
        slope = np.sqrt(2 * np.pi * np.log(1 / least) / counts[0])
        square = nodegen.Box([-1 / slope] * 2, [1 / slope] * 2)
        graded = partial(nodegen.smooth, square, radius=lambda x, r=least, s=slope: r + s * np.hypot(*x.T))
        nodes, seconds = timed(graded, repeats=2)
        rows.append({"domain": f"radius from {least:g} to 1", "nodes": len(nodes), "seconds": seconds})
    return Table({**row, "microseconds_per_node": 1e6 * row["seconds"] / row["nodes"]} for row in rows)


def main(output: Output) -> None:
    output.publish("nodes", placing([1000, 10_000] if output.quick else [100_000, 1_000_000]))
    output.publish("weights-memory", Table([alone(_memory, 1000 if output.quick else 1_000_000)]))
    try:
        output.publish("weights", against_peer(500 if output.quick else 20_000))
    except ModuleNotFoundError as missing:
        print(f"the comparison of weights is left out, since the extra 'benchmark' is not installed: {missing}")
