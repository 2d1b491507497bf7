"""One implicit stage, (M - c K) y = M z + c source with y ≥ obstacle, for eight equations side by side.

Arrays end in the axes (nodes, lanes), so that each recurrence along the nodes is one vector instruction for all lanes.
A `system` has the rows of an operator, followed by those of the factors of M - c K.
"""

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd._support.lanes import load, splat, store, where_greater
from rbffd.finance.engine.stencils import MASS, OPERATOR_ROWS, SOURCE, STIFFNESS

_INVERSE, _BELOW, _ABOVE, ROWS = range(OPERATOR_ROWS, OPERATOR_ROWS + 4)


@inner
def factorize(system: Array, implicit: Array) -> None:
    """Fill the factors, by elimination from the last node to the first. implicit: (lanes,), the c of each lane."""
    c, below = load(implicit, 0), splat(0.0)
    for i in range(system.shape[1] - 1, -1, -1):
        above = load(system, (MASS + 2, i)) - c * load(system, (STIFFNESS + 2, i))
        own = load(system, (MASS + 1, i)) - c * load(system, (STIFFNESS + 1, i))
        inverse = splat(1.0) / (own - above * below)
        below = (load(system, (MASS, i)) - c * load(system, (STIFFNESS, i))) * inverse
        store(system, (_INVERSE, i), inverse)
        store(system, (_BELOW, i), below)
        store(system, (_ABOVE, i), above * inverse)


@inner
def solve(system: Array, implicit: Array, obstacle: Array, known: Array, solution: Array, violation: Array) -> None:
    """Solve by Brennan and Schwartz's sweep, which is exact if y lies on the obstacle in one stretch from node 0 on.

    known: z. violation: (lanes,), filled with the most by which any node breaks the complementarity conditions.
    """
    count, c, zero = len(known), load(implicit, 0), splat(0.0)
    following, own, eliminated = zero, load(known, count - 1), zero
    for i in range(count - 1, -1, -1):
        previous = load(known, max(i - 1, 0))
        weighted = load(system, (MASS, i)) * previous + load(system, (MASS + 1, i)) * own
        right = weighted + load(system, (MASS + 2, i)) * following + c * load(system, (SOURCE, i))
        eliminated = right * load(system, (_INVERSE, i)) - load(system, (_ABOVE, i)) * eliminated
        store(solution, i, eliminated)
        following, own = own, previous

    value, lift, gap, above, worst = zero, zero, zero, zero, zero
    for i in range(count):
        free, floor = load(solution, i) - load(system, (_BELOW, i)) * value, load(obstacle, i)
        value = where_greater(floor, free, floor, free)
        store(solution, i, value)
        residual = lift + above * (value - free)  # of the row before
        broken = where_greater(residual, gap, gap, residual)
        broken = where_greater(broken, zero, broken, zero - broken)
        worst = where_greater(broken, worst, broken, worst)
        lift, gap, above = value - free, value - floor, load(system, (_ABOVE, i))
    store(violation, 0, worst)


@inner
def iterate_policy(
    system: Array,
    c: float,
    obstacle: Array,
    known: Array,
    solution: Array,
    lane: int,
    slack: float,
    held: Array,
    has_guess: bool,
    work: Array,
) -> None:
    """Correct one lane of the solution by Howard's policy iteration, which serves an obstacle of any shape.

    held: (n,), filled with whether each node lies on the obstacle. has_guess: whether it holds a first guess already.
    """
    count, right, ratios = len(held), work[3], work[4]  # the first three rows hold the diagonals
    for i in range(count):
        if not has_guess:
            held[i] = solution[i, lane] <= obstacle[i, lane]
        right[i] = c * system[SOURCE, i, lane]
        for k in range(3):
            work[k, i] = system[MASS + k, i, lane] - c * system[STIFFNESS + k, i, lane]
            right[i] += system[MASS + k, i, lane] * known[min(max(i + k - 1, 0), count - 1), lane]
    for _ in range(count):
        below = eliminated = 0.0
        for i in range(count - 1, -1, -1):
            if held[i]:
                below, eliminated = 0.0, obstacle[i, lane]
            else:
                inverse = 1 / (work[1, i] - work[2, i] * below)
                below, eliminated = work[0, i] * inverse, (right[i] - work[2, i] * eliminated) * inverse
            ratios[i], solution[i, lane] = below, eliminated
        for i in range(1, count):
            solution[i, lane] -= ratios[i] * solution[i - 1, lane]

        has_converged = True
        for i in range(count):
            if held[i]:
                residual = -right[i]
                for k in range(3):
                    residual += work[k, i] * solution[min(max(i + k - 1, 0), count - 1), lane]
                is_wrong = residual < -slack * min(work[1, i], 1.0)  # a barrier's row is only as large as c
            else:
                is_wrong = solution[i, lane] < obstacle[i, lane] - slack
            if is_wrong:
                held[i], has_converged = not held[i], False
        if has_converged:
            return
