"""Guarin, Liu and Ng's baseline: Euler paths in antithetic pairs, and Longstaff and Schwartz's regression."""

from typing import Any

import numpy as np

from rbffd.finance.job import as_job
from rbffd.finance.models.base import coefficients


def price(job: dict[str, Any], paths: int, steps: int = 100, seed: int = 0) -> np.ndarray:
    """A put under a model of one asset, at each of the job's points."""
    parsed, random = as_job(job), np.random.default_rng(seed)
    return np.array([_price(parsed.model, parsed.contract, state, paths, steps, random) for state in parsed.states])


def _price(model: Any, option: Any, start: np.ndarray, paths: int, steps: int, random: np.random.Generator) -> float:
    length = option.maturity / steps
    history = [np.tile(start, (paths, 1))]
    for _ in range(steps):
        drift, covariance, rate = coefficients(model, np.maximum(history[-1], 0), 0.0)
        normals = random.standard_normal((paths // 2, len(start)))
        normals = np.vstack([normals, -normals])
        root = np.linalg.cholesky(covariance.T + 1e-14 * np.eye(len(start)))
        noise = np.einsum("nij,nj->ni", root, normals / normals.std(axis=0))
        history.append(history[-1] + drift.T * length + noise * np.sqrt(length))
    discount, cash = np.exp(-rate[0] * length), np.maximum(option.strike - history[-1][:, 0], 0)
    for states in history[-2:0:-1]:
        cash, payoff = discount * cash, option.strike - states[:, 0]
        if option.exercise == "american" and (inside := payoff > 0).sum() > 20:
            spot, others = states[inside, :1] / option.strike, states[inside, 1:]
            basis = np.hstack([spot ** np.arange(4), others, others**2, spot * others])
            inside[inside] = payoff[inside] > basis @ np.linalg.lstsq(basis, cash[inside], rcond=None)[0]
            cash = np.where(inside, payoff, cash)
    return max(discount * cash.mean(), option.strike - start[0] if option.exercise == "american" else 0.0)
