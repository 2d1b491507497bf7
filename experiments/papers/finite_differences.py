"""The papers' baseline: second-order central differences on an even grid, with Crank-Nicolson steps."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

from rbffd.finance.job import as_job
from rbffd.finance.models.base import asset_count, coefficients


def _derivative(line: np.ndarray, order: int) -> Any:
    """Central inside. At the ends the first derivative is one-sided, and the second is zero."""
    count, gap = len(line), line[1] - line[0]
    matrix = sparse.diags([[0.0, 1, 0], [-0.5, 0, 0.5], [1.0, -2, 1]][order], [-1, 0, 1], (count, count)).tolil()
    if order:
        matrix[0, :3], matrix[-1, -3:] = np.array([[-1.5, 2, -0.5], [0.5, -2, 1.5]]) * (order == 1)
    return matrix.tocsr() / gap**order


def price(job: dict[str, Any], highest: Sequence[float], intervals: Sequence[int], steps: int) -> np.ndarray:
    """A call or put on the box from 0 to `highest`; American by Ikonen and Toivanen's splitting."""
    parsed = as_job(job)
    model, option, assets = parsed.model, parsed.contract, asset_count(parsed.model)
    lines = [np.linspace(0, end, count + 1) for end, count in zip(highest, intervals, strict=True)]
    states = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    drift, covariance, rate = coefficients(model, states, 0.0)

    def along(*axes: int) -> Any:
        return functools.reduce(sparse.kron, [_derivative(line, axes.count(k)) for k, line in enumerate(lines)])

    operator = -sparse.diags(rate)
    for i in range(len(lines)):
        operator += sparse.diags(drift[i]) @ along(i)
        operator += sum(sparse.diags(covariance[i, j] / 2) @ along(i, j) for j in range(len(lines)))
    underlying, sign = states[:, :assets] @ np.array(option.weights or [1.0]), 1 if option.payoff == "call" else -1
    far = (states[:, :assets] == np.array(highest)[:assets]).any(axis=1)
    half = sparse.diags((~far) * option.maturity / steps / 2) @ operator
    factors = splu((sparse.identity(len(states)) - half).tocsc(), permc_spec="MMD_AT_PLUS_A")
    values = payoff = np.maximum(sign * (underlying - option.strike), 0)
    push, left = np.zeros(len(states)), 0.0
    for k in range(steps + 2):
        share = 0.5 if k < 4 else 1.0  # Rannacher's start: four implicit half steps
        left += share * option.maturity / steps
        edge = np.maximum(sign * (underlying - option.strike * np.exp(-rate * left)), 0)
        values = factors.solve(np.where(far, edge, values + (share == 1) * (half @ values) + share * push))
        if option.exercise == "american":
            free = values - share * push
            values = np.maximum(free, payoff)
            push = (values - free) / share
    grid = values.reshape([len(line) for line in lines])
    return RegularGridInterpolator(lines, grid, method="cubic_legacy")(parsed.states)
