"""The cases on which we race QuantLib, and the search for its quickest grids.

python -m experiments.benchmarks.contests prints `grids` anew; that takes some ten minutes.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from experiments.benchmarks import peer
from experiments.output import timed
from experiments.truth.cases import CASES, Case, at_points

ERRORS = (1e-2, 1e-3, 1e-4)
_LONGEST_SOLVE = 2.5  # seconds
Grid = tuple[int, ...]


class Contest(NamedTuple):
    """engine: from the process and a grid, in the engine's own order of arguments.

    usual_grid: one for about the case's own tolerance.
    grids: the quickest that the search found for each of `ERRORS`; None where it found none.
    """

    case: Case
    engine: Callable[..., Any]
    usual_grid: Grid
    grids: tuple[Grid | None, ...] = (None, None, None)

    def solve(self, grid: Grid, points: slice = slice(None)) -> tuple[float, float]:
        """QuantLib's largest error over the points, and the time of one solve."""
        values, seconds = timed(peer.prices, self.case.job, lambda process: self.engine(process, *grid), points)
        return float(np.abs(values - self.case.value[points]).max()), seconds / len(values)


def _basket(processes: Any, *grid: int) -> Any:
    return ql.Fd2dBlackScholesVanillaEngine(*processes, 0.5, *grid)


def _with_dividends(process: Any, *grid: int) -> Any:
    job = CASES["listed-put"].job
    dividends = job["model"]["dividends"]
    dates = [peer.date(each["time"], job["contract"]["maturity"]) for each in dividends]
    return ql.FdBlackScholesVanillaEngine(
        process, ql.DividendVector(dates, [each["cash"] for each in dividends]), *grid
    )


CONTESTS = {
    "Heston call": Contest(
        CASES["milovanovic-heston-european"],
        ql.FdHestonVanillaEngine,
        (50, 800, 100),
        ((7, 160, 10), (10, 320, 28), (20, 453, 57)),
    ),
    "basket call": Contest(
        CASES["milovanovic-basket-european"], _basket, (170, 170, 40), ((28, 20, 7), (40, 57, 7), (320, 113, 28))
    ),
    "American put": Contest(
        CASES["benchop-1b"], ql.FdBlackScholesVanillaEngine, (6400, 1600), ((80, 80), (905, 226), (10240, 905))
    ),
    "listed put": Contest(CASES["listed-put"], _with_dividends, (1600, 400), ((7, 160), (7, 160), (1280, 905))),
    "Heston American put": Contest(
        at_points(CASES["guarin-heston-american"], slice(1, 4)),
        ql.FdHestonVanillaEngine,
        (1000, 200, 50),
        ((7, 10, 7), (57, 113, 14), (640, 320, 80)),
    ),
    "basket American put": Contest(
        CASES["milovanovic-basket-american"], _basket, (100, 100, 800), ((57, 40, 113), None, None)
    ),
}


def quickest_grids(contest: Contest) -> tuple[Grid | None, ...]:
    """With knowledge of the true values. From the best grid of each cost, try sizes √2 more and less."""
    errors: dict[Grid, float] = {}
    too_slow = math.inf

    def grid_at(powers: Grid) -> Grid:
        return tuple(round(10 * 2 ** (power / 2)) for power in powers)

    def unbeaten() -> list[Grid]:
        by_cost = sorted(errors, key=lambda powers: (sum(powers), errors[powers]))
        best = list(itertools.accumulate((errors[each] for each in by_cost), min))
        return [each for each, least in zip(by_cost, best, strict=True) if errors[each] == least]

    waiting = [(0,) * len(contest.usual_grid)]
    while waiting:
        powers = min(waiting, key=sum)
        errors[powers], seconds = contest.solve(grid_at(powers))
        if seconds > _LONGEST_SOLVE or errors[powers] <= ERRORS[-1]:
            too_slow = min(too_slow, sum(powers) + 1)
        moves = list(itertools.product((-1, 0, 1), repeat=len(powers)))
        best_by_cost = {sum(each): each for each in sorted(errors, key=errors.__getitem__, reverse=True)}
        near = {tuple(np.add(each, move).tolist()) for each in best_by_cost.values() for move in moves}
        waiting = [each for each in near - errors.keys() if min(each) >= -1 and sum(each) < too_slow]
    found = (next((each for each in unbeaten() if errors[each] <= target), None) for target in ERRORS)
    return tuple(None if powers is None else grid_at(powers) for powers in found)


if __name__ == "__main__":
    for name, contest in CONTESTS.items():
        print(name, quickest_grids(contest), flush=True)
