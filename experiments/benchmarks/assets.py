"""Options on many assets and autocallables, against QuantLib, simulations and the last release; all on one thread.

Both sides of a race take equally many turns and keep their best time, which leaves out compiling. Ours includes its
error estimate. A peer is given its size with knowledge of the true value, and is not charged for finding it.
"""

import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql
from numpy import ndarray as Array

import rbffd
from experiments.benchmarks import peer
from experiments.output import Output, one_thread, timed
from experiments.truth import baskets, notes
from experiments.truth.baskets import Deal, Estimate
from rbffd.finance.job import as_job
from rbffd.study import Table

Job = dict[str, Any]
Row = dict[str, Any]

LAST_RELEASE = "e776ef1"
_TURNS = 3  # the first may compile
_SHORT_TURNS = 25  # where both sides take under a second; a first few calls of a millisecond run cold
_QUICK_TOL = 20  # times the usual, in quick mode
# QuantLib's nodes along each principal axis, and its steps. Douglas's scheme is its quickest, and as accurate as the
# others, since these axes leave no mixed terms. The first grid needs 4 GB, and shares the error evenly among the axes.
# On the second, three steps err by -0.2 and the nodes by +0.2, which only the true value could tell a user.
_QUANTLIB_GRIDS = {"its best in a minute": (150, 44, 44, 44, 6), "errors that cancel": (100, 21, 21, 21, 3)}
_QUICK_GRIDS = {"a tiny grid": (20, 7, 7, 7, 4)}
_TRAINING_PAIRS = 2**15  # of paths, for the regression; the low bias was measured as 0.001 ± 0.002
_PAIRS_AT_ONCE = 2**13  # which stay in the cache
_DEGREE = 4  # of the regression, in the basket
_SCRAMBLINGS = 64  # which give a root-mean-square error to a tenth of itself
_FEWEST_PATHS = 2**6

# fmt: off
BASKET: Job = {
    "model": {"type": "multi_black_scholes", "rate": 0, "volatility": [0.4] * 4, "correlation": 0.5},
    "contract": {"payoff": "call", "strike": 100, "maturity": 5, "on": "basket", "weights": [0.25] * 4},
    "at": {"spot": [[100] * 4]},
    "tol": 1e-2,
}
BERMUDAN_BASKET: Job = {
    "model": {
        "type": "multi_black_scholes", "rate": 0.05, "volatility": [0.518, 0.648, 0.623, 0.57, 0.53],
        "correlation": [
            [1.00, 0.79, 0.82, 0.91, 0.84],
            [0.79, 1.00, 0.73, 0.80, 0.76],
            [0.82, 0.73, 1.00, 0.77, 0.72],
            [0.91, 0.80, 0.77, 1.00, 0.90],
            [0.84, 0.76, 0.72, 0.90, 1.00],
        ],
    },
    "contract": {
        "payoff": "put", "strike": 100, "maturity": 1, "exercise": [k / 10 for k in range(1, 11)],
        "on": "basket", "weights": [0.381, 0.065, 0.057, 0.27, 0.227],
    },
    "at": {"spot": [[100] * 5]},
    "tol": 1e-2,
}
MAX_CALL: Job = {  # Andersen and Broadie's
    "model": {
        "type": "multi_black_scholes", "rate": 0.05, "volatility": [0.2] * 3, "correlation": 0, "dividend_yield": 0.1
    },
    "contract": {
        "payoff": "call", "strike": 100, "maturity": 3, "exercise": [k / 3 for k in range(1, 10)], "on": "max"
    },
    "at": {"spot": [[100] * 3]},
    "tol": 1e-2,
}
# fmt: on
_PHOENIX = {"coupon_barrier": 0.7, "memory": True, "protection": 0.6}

# For the last release, which reads a job from its standard input and prints its value and its best time.
_TIMED_JOB = f"""
import json, sys, timeit, rbffd
job, results = json.load(sys.stdin), []
seconds = timeit.repeat(lambda: results.append(rbffd.price_job(job)), number=1, repeat={_TURNS})
print(json.dumps([float(results[-1].value[0]), min(seconds)]))
"""


def _turns(output: Output, *, is_short: bool = False) -> int:
    return 1 if output.quick else _SHORT_TURNS if is_short else _TURNS


def _loosened(output: Output, tol: float) -> float:
    return tol * _QUICK_TOL if output.quick else tol


def _deal(job: Job) -> Deal:
    parts = as_job(job)
    return Deal(parts.model, parts.contract, parts.states[0])


def ours(case: str, price: Callable[..., Any], tol: float, true: Estimate, turns: int) -> Row:
    """Our half of a row. price: from `tol`, a result."""
    result, seconds = timed(price, tol=tol, repeats=turns)
    mine = {"converged": result.converged, "error": abs(result.value[0] - true.value), "seconds": seconds}
    return {"case": case, "true": true.value, "uncertainty": true.uncertainty, "tol": tol, **mine}


def _ours_on_job(output: Output, case: str, job: Job, true: Estimate, *, is_short: bool = False) -> Row:
    tol, turns = _loosened(output, job["tol"]), _turns(output, is_short=is_short)
    return ours(case, lambda tol: rbffd.price_job({**job, "tol": tol}), tol, true, turns)


def beside(mine: Row, name: str, error: float, seconds: float) -> Row:
    """A whole row, with a peer's error and time."""
    return {**mine, "peer": name, "peer_error": abs(error), "peer_seconds": seconds, "ratio": seconds / mine["seconds"]}


def european_basket(output: Output) -> list[Row]:
    """Against QuantLib's finite differences in four dimensions."""
    deal = _deal(BASKET)
    true = baskets.by_choi(deal)
    mine = _ours_on_job(output, "basket of 4", BASKET, true)
    correlation = ql.Matrix(np.array(deal.model.correlation).tolist())

    def engine(grid: tuple[int, ...], processes: Any) -> Any:
        *nodes, steps = grid
        return ql.FdndimBlackScholesVanillaEngine(processes, correlation, nodes, steps, 0, ql.FdmSchemeDesc.Douglas())

    rows = []
    for name, grid in (_QUICK_GRIDS if output.quick else _QUANTLIB_GRIDS).items():
        (value,), seconds = timed(peer.prices, BASKET, partial(engine, grid), repeats=_turns(output))
        rows.append(beside(mine, f"QuantLib, {name}, {' x '.join(map(str, grid))}", value - true.value, seconds))
    return rows


def longstaff_schwartz(deal: Deal, pairs: int, seed: int = 0) -> tuple[float, float]:
    """The value of a Bermudan put on a basket, and its standard error, from antithetic pairs of exact paths.

    The rule of exercise is a polynomial in the basket. It is fitted on paths of its own, so the value is biased low.
    """
    model, option, spots = deal
    random, times = np.random.default_rng(seed), np.array(option.exercise)
    volatilities, discounts = np.array(model.volatility), np.exp(-model.rate * times)
    root = volatilities[:, None] * np.linalg.cholesky(model.correlation)
    growth = model.rate - np.array(model.dividend_yield) - volatilities**2 / 2
    medians = spots * option.weights * np.exp(np.outer(times, growth))

    def intrinsic_values(count: int) -> Array:
        """(dates, 2 count), with the mirror images in the second half."""
        noise, values = np.zeros((len(spots), count)), np.empty((len(times), 2, count))
        for k, length in enumerate(np.diff(times, prepend=0)):
            noise += math.sqrt(length) * root @ random.standard_normal(noise.shape)
            factors = np.exp(noise)
            values[k] = medians[k] @ factors, medians[k] @ (1 / factors)
        return option.strike - values.reshape(len(times), -1)

    rules: dict[int, Array] = {}

    def discounted_cash(intrinsic: Array) -> Array:
        """Under the rule of each date, which is fitted if there is none yet."""
        cash = discounts[-1] * np.maximum(intrinsic[-1], 0)
        for k in reversed(range(len(times) - 1)):
            in_the_money = np.flatnonzero(intrinsic[k] > 0)
            payoffs = discounts[k] * intrinsic[k, in_the_money]
            if k not in rules:
                rules[k] = np.polyfit(payoffs, cash[in_the_money], _DEGREE)
            is_exercised = payoffs > np.polyval(rules[k], payoffs)
            cash[in_the_money[is_exercised]] = payoffs[is_exercised]
        return cash

    discounted_cash(intrinsic_values(_TRAINING_PAIRS))
    blocks = [discounted_cash(intrinsic_values(_PAIRS_AT_ONCE)) for _ in range(math.ceil(pairs / _PAIRS_AT_ONCE))]
    means = np.concatenate([cash.reshape(2, -1).mean(axis=0) for cash in blocks])
    return float(means.mean()), float(means.std() / math.sqrt(len(means)))


def bermudan_basket(output: Output) -> list[Row]:
    """Against Longstaff and Schwartz's method, with as many paths as make its standard error the tolerance."""
    deal = _deal(BERMUDAN_BASKET)
    true = baskets.by_quadrature(deal, (100, 5, 4, 4, 4) if output.quick else (400, 9, 7, 5, 5))
    mine = _ours_on_job(output, "Bermudan basket of 5", BERMUDAN_BASKET, true, is_short=True)
    _, pilot_error = longstaff_schwartz(deal, _TRAINING_PAIRS)
    needed = _TRAINING_PAIRS * (pilot_error / mine["tol"]) ** 2
    pairs = _PAIRS_AT_ONCE * math.ceil(needed / _PAIRS_AT_ONCE)
    (value, standard_error), seconds = timed(longstaff_schwartz, deal, pairs, repeats=_turns(output, is_short=True))
    name = f"Longstaff-Schwartz, {pairs} pairs, standard error {standard_error:.2g}"
    return [beside(mine, name, value - true.value, seconds)]


def by_last_release(job: Job) -> tuple[float, float]:
    """The value and the best warm time of the release, which is taken from git and run in a process of its own."""
    checkout = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "archive", LAST_RELEASE, "rbffd", "nodegen"], cwd=checkout)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        threads = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        environment = {**os.environ, **threads, "PYTHONPATH": folder}
        printed = subprocess.check_output(
            [sys.executable, "-c", _TIMED_JOB], input=json.dumps(job), text=True, cwd=folder, env=environment
        )
    value, seconds = json.loads(printed)
    return value, seconds


def max_call(output: Output) -> list[Row]:
    """Against the last release, at the same tolerance. Quick mode leaves it out, since the release must compile."""
    if output.quick:
        return []
    true = baskets.by_quadrature(_deal(MAX_CALL), (220, 220, 220))
    mine = _ours_on_job(output, "Bermudan max-call of 3", MAX_CALL, true)
    value, seconds = by_last_release(MAX_CALL)
    return [beside(mine, f"rbffd at {LAST_RELEASE}", value - true.value, seconds)]


def paths_for(simulate: Callable[[int, int], float], true: float, tol: float, scramblings: int) -> tuple[int, float]:
    """The paths of a simulation at equal error, and that error. simulate: from the paths and a seed, a value.

    They are the least power of 2, as Sobol's points ask, at which the root-mean-square error over independent
    scramblings is under the tolerance. So a single run may miss the tolerance, about one time in three.
    """
    paths = _FEWEST_PATHS
    while True:
        errors = [simulate(paths, baskets.SCRAMBLINGS + k) - true for k in range(scramblings)]  # not the truth's seeds
        if (error := math.sqrt(np.mean(np.square(errors)))) < tol:
            return paths, error
        paths *= 2


def autocallable(output: Output, case: str, model: Any, note: Any, spots: list[float], tol: float) -> Row:
    """Against one scrambling of Sobol's points with a Brownian bridge, at equal error."""
    state, tol = np.array(spots, dtype=float), _loosened(output, tol)
    true = notes.note_value(model, note, state, finer=1 if output.quick else 2)
    turns = _turns(output, is_short=True)
    mine = ours(case, partial(rbffd.price, model, note, spot=[spots] if len(spots) > 1 else spots), tol, true, turns)
    simulate = partial(notes.simulated, model, note, state)
    paths, error = paths_for(simulate, true.value, tol, 4 if output.quick else _SCRAMBLINGS)
    _, seconds = timed(simulate, paths, 0, repeats=turns)
    return beside(mine, f"Sobol, {paths} paths, root-mean-square error", error, seconds)


def autocallables(output: Output) -> list[Row]:
    """Two-year phoenix notes on a notional of 100: quarterly on one asset, and half-yearly on the worst of three."""
    stock = rbffd.BlackScholes(rate=0.03, volatility=0.25, dividend_yield=0.02)
    phoenix = rbffd.Autocallable(times=[k / 4 for k in range(1, 9)], initial=100, coupon=2, **_PHOENIX)
    stocks = rbffd.MultiBlackScholes(rate=0.03, volatility=[0.25, 0.3, 0.2], correlation=0.5, dividend_yield=0.01)
    worst_of = rbffd.Autocallable(times=[0.5, 1, 1.5, 2], initial=[100, 50, 200], coupon=5, **_PHOENIX)
    return [
        autocallable(output, "phoenix", stock, phoenix, [100], 1e-2),
        autocallable(output, "worst of 3", stocks, worst_of, [95, 52, 200], 5e-2),
    ]


def main(output: Output) -> None:
    with one_thread():
        rows = [row for race in (european_basket, bermudan_basket, max_call, autocallables) for row in race(output)]
    output.publish("assets", Table(rows))
