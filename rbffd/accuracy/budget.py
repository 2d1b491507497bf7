"""The budget, which limits how large a solve refinement may ask for."""

from typing import NamedTuple

from rbffd.space.base import Cost

# By dimension, for axis stencils. Empirical: each is a few seconds' work. They decide when refinement gives up, and
# never what it accepts.
_NODES = {1: 20_000, 2: 80_000, 3: 200_000}
_NODE_STEPS = {1: 40_000_000, 2: 8_000_000, 3: 6_000_000}
_WORK = 4e10  # over all solves of a request: under a minute
_DENSE_NODES, _DENSE_STEP_COST = 2500, 20  # for global collocation; the cost is over that of axis stencils


class Budget(NamedTuple):
    """The most nodes in one solve, the most nodes times steps in one, and the most work in all together."""

    nodes: float
    node_steps: float
    work: float = _WORK

    def allows(self, nodes: int, steps: int | None) -> bool:
        return nodes <= self.nodes and nodes * (steps or 1) <= self.node_steps


def budget(dimension: int, cost: Cost, max_nodes: int | None = None) -> Budget:
    """Return the budget at this cost. `max_nodes` replaces its nodes, and if larger, raises the rest with them."""
    if cost.is_dense:
        usual = Budget(_DENSE_NODES, _NODE_STEPS[dimension] // _DENSE_STEP_COST)
    else:
        usual = Budget(_NODES[dimension] // cost.per_node, _NODE_STEPS[dimension] // cost.per_step)
    nodes = min(max_nodes or usual.nodes, cost.max_nodes)
    raised = max(nodes / usual.nodes, 1)
    return Budget(nodes, raised * usual.node_steps, raised**2 * usual.work)
