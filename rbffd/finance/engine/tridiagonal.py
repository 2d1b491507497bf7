"""One implicit stage, (M - c K) y = M z + c source with y ≥ obstacle, for eight equations side by side.

Arrays end in the axes (nodes, lanes), so that each recurrence along the nodes is one vector instruction for all lanes.
"""

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd._support.lanes import load, splat, store, where_greater
from rbffd.finance.engine.stencils import MASS, SOURCE, STIFFNESS

NO_OBSTACLE = -1e300
INVERSE, BELOW, ABOVE = range(3)  # the rows of the factors


@inner
def factorize(operator: Array, implicit: Array, factors: Array) -> None:
    """Eliminate from the last node to the first. implicit: (lanes,), the c of each."""
    c, below = load(implicit, 0), splat(0.0)
    for i in range(operator.shape[1] - 1, -1, -1):
        above = load(operator, (MASS + 2, i)) - c * load(operator, (STIFFNESS + 2, i))
        own = load(operator, (MASS + 1, i)) - c * load(operator, (STIFFNESS + 1, i))
        inverse = splat(1.0) / (own - above * below)
        below = (load(operator, (MASS, i)) - c * load(operator, (STIFFNESS, i))) * inverse
        store(factors, (INVERSE, i), inverse)
        store(factors, (BELOW, i), below)
        store(factors, (ABOVE, i), above * inverse)


@inner
def solve(
    operator: Array, implicit: Array, factors: Array, obstacle: Array, known: Array, solution: Array, violation: Array
) -> None:
    """Brennan and Schwartz's sweep, which is exact if the obstacle is met in one stretch from the first node on.

    known: z. violation: (lanes,), filled with the most by which a node breaks the complementarity conditions.
    """
    count, c, zero = len(known), load(implicit, 0), splat(0.0)
    following, own, eliminated = zero, load(known, count - 1), zero
    for i in range(count - 1, -1, -1):
        previous = load(known, max(i - 1, 0))
        weighted = load(operator, (MASS, i)) * previous + load(operator, (MASS + 1, i)) * own
        right = weighted + load(operator, (MASS + 2, i)) * following + c * load(operator, (SOURCE, i))
        eliminated = right * load(factors, (INVERSE, i)) - load(factors, (ABOVE, i)) * eliminated
        store(solution, i, eliminated)
        following, own = own, previous

    value, lift, gap, above, worst = zero, zero, zero, zero, zero
    for i in range(count):
        free, floor = load(solution, i) - load(factors, (BELOW, i)) * value, load(obstacle, i)
        value = where_greater(floor, free, floor, free)
        store(solution, i, value)
        residual = lift + above * (value - free)  # of the row before
        broken = where_greater(residual, gap, gap, residual)
        broken = where_greater(broken, zero, broken, zero - broken)
        worst = where_greater(broken, worst, broken, worst)
        lift, gap, above = value - free, value - floor, load(factors, (ABOVE, i))
    store(violation, 0, worst)


@inner
def iterate_policy(
    operator: Array,
    c: float,
    obstacle: Array,
    known: Array,
    solution: Array,
    lane: int,
    slack: float,
    held: Array,
    rows: Array,
) -> None:
    """Howard's policy iteration in one lane, for an obstacle of any shape.

    held: (n,), where the solution lies on the obstacle; a guess, which is corrected. rows: (5, n or more), to work in.
    """
    count = len(held)
    for i in range(count):
        rows[3, i] = c * operator[SOURCE, i, lane]
        for k in range(3):
            rows[k, i] = operator[MASS + k, i, lane] - c * operator[STIFFNESS + k, i, lane]
            rows[3, i] += operator[MASS + k, i, lane] * known[min(max(i + k - 1, 0), count - 1), lane]
    for _ in range(count):
        below = eliminated = 0.0
        for i in range(count - 1, -1, -1):
            if held[i]:
                below, eliminated = 0.0, obstacle[i, lane]
            else:
                inverse = 1 / (rows[1, i] - rows[2, i] * below)
                below, eliminated = rows[0, i] * inverse, (rows[3, i] - rows[2, i] * eliminated) * inverse
            rows[4, i], solution[i, lane] = below, eliminated
        for i in range(1, count):
            solution[i, lane] -= rows[4, i] * solution[i - 1, lane]
        is_settled = True
        for i in range(count):
            if held[i]:
                residual = -rows[3, i]
                for k in range(3):
                    residual += rows[k, i] * solution[min(max(i + k - 1, 0), count - 1), lane]
                changes = residual < -slack * min(rows[1, i], 1.0)
            else:
                changes = solution[i, lane] < obstacle[i, lane] - slack
            if changes:
                held[i], is_settled = not held[i], False
        if is_settled:
            return
