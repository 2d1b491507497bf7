"""A dividend, as a linear map of the nodal values: V(S) becomes V(S - dividend)."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.equations.operators import along
from rbffd.finance.market.dividends import Dividend
from rbffd.finance.pde.sampling import Sampling, smoothed_step
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.smoothing import interpolation

_LEAST_SPOT = 1e-100  # stands for 0 in a logarithm


class Drop:
    """The map from nodal values just after a dividend to those just before.

    The spot cannot drop past a floor: a lower barrier, where it gets the rebate, or else 0, where it stays.

    Under the domain V is continued as the straight line that it is in the far field, and through 0 too, so that
    the kink there can be smoothed. At a barrier it may be steep, and is continued as a constant. So each node needs
    V at three spots: its own after the drop, and two near the floor.

    On a product layout only the first coordinate moves, and one node stands for its whole line.
    """

    def __init__(self, sampling: Sampling, dividend: Dividend, time: float, after: Snapshot) -> None:
        grid, nodes, corridor = sampling.grid, sampling.mesh.nodes, sampling.claim.corridor_at(time)
        carry = grid.carry(after.time)
        floor = max(corridor.lower, 0.0)
        stride = len(nodes) // len(nodes.axes[0]) if nodes.axes else 1
        states = sampling.states[::stride]
        count = len(states)
        dropped = dividend.drop(states[:, 0] / carry[0])

        wanted = np.concatenate([states, states, states])
        wanted[:count, 0] = dropped * carry[0]
        wanted[count:, 0] = floor * carry[0]
        if sampling.model.factors[0].range == "positive":
            wanted[:, 0] = np.maximum(wanted[:, 0], _LEAST_SPOT)
        at = np.minimum(np.maximum(grid.coordinate_map.coordinates(wanted), sampling.box[0]), sampling.box[1])
        gap = nodes.axes[0][1] - nodes.axes[0][0] if nodes.axes else np.min(sampling.mesh.spacing)
        at[2 * count :, 0] += gap * np.sign(grid.coordinate_map.mix.matrix[0, 0])
        if nodes.axes:
            self.matrix = interpolation(nodes.axes[0], at[:, 0])
        else:
            self.matrix = after.space.combine({along(nodes.dimension): np.ones(len(at))}, at)

        found = grid.coordinate_map.states(at)
        _, edge, inner = found[:, 0].reshape(3, count) / carry[0]
        beyond = (floor == 0) * np.minimum(dropped - edge, 0) / (inner - edge)
        weights = np.array([np.ones(count), -beyond, beyond])
        if floor > 0 and sampling.claim.exercise.has_obstacle_before(time):
            # The holder would exercise first, and the obstacle would cut off the ripples of a smoothed jump.
            rebate = sampling.claim.at_barrier(states, time)
            survives = sampling.share_above(dividend.before(floor), may_ripple=False)[::stride]
        else:
            rebate = np.full(count, corridor.rebate if floor > 0 else 0.0)
            survives = self._survives(sampling, dividend.before(floor), carry)[::stride]
        weights *= survives
        if floor == 0:
            beyond = -edge / (inner - edge)
            weights[1] += (1 - survives) * (1 - beyond)
            weights[2] += (1 - survives) * beyond
        numeraire = sampling.numeraire[::stride]
        self.weights = weights * grid.numeraire(found).reshape(3, count) / numeraire
        self.rebate = rebate * (1 - survives) / numeraire

    def __call__(self, values: Array) -> Array:
        matrix = self.matrix
        return _applied(
            matrix.indptr, matrix.indices, matrix.data, self.weights, self.rebate, np.ascontiguousarray(values)
        )

    @staticmethod
    def _survives(sampling: Sampling, threshold: float, carry: Array) -> Array:
        """Return the smoothed indicator (n,) of the spots that stay above the floor."""
        is_above = sampling.states[:, 0] > threshold * carry[0]
        if not sampling.smooths or is_above.all():
            return is_above.astype(float)
        step = smoothed_step(sampling.at_nodes, carry)
        if sampling.model.factors[0].range == "positive" and threshold > 0:
            return step(lambda states: np.log(states[:, 0] / threshold + 1e-300), 1.0)
        return step(lambda states: states[:, 0] - threshold, 1.0)


@compiled
def _applied(ends: Array, columns: Array, data: Array, weights: Array, rebate: Array, values: Array) -> Array:
    """Return rebate + Σ weights × (the CSR matrix's three blocks of rows) @ values, along each line."""
    count = len(rebate)
    lines = len(values) // count
    result = np.empty(len(values))
    for node in range(count):
        for line in range(lines):
            total = rebate[node]
            for block in range(3):
                if weights[block, node] != 0:
                    row = block * count + node
                    for k in range(ends[row], ends[row + 1]):
                        total += weights[block, node] * data[k] * values[columns[k] * lines + line]
            result[node * lines + line] = total
    return result
