"""Several correlated geometric Brownian motions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.market.curves import Parameter, checked_rate, checked_volatility, value_at
from rbffd.finance.models.base import Factor, Model

MAX_ASSETS = 10


@dataclass(frozen=True, kw_only=True)
class MultiBlackScholes(Model):
    """dSᵢ = (rate - dividend_yield[i]) Sᵢ dt + volatility[i] Sᵢ dWᵢ, for up to ten assets.

    rate: continuously compounded; a number or a `Curve`.
    volatility: a number or a `Curve` for each asset.
    correlation: a matrix, or one number for every pair.
    dividend_yield: a number or a `Curve` for each asset, or one for all.
    """

    rate: Parameter
    volatility: Sequence[Parameter]
    correlation: Any
    dividend_yield: Any = 0.0
    constant_in_time = smooth = True
    scales = True

    def __post_init__(self) -> None:
        if not _is_list(self.volatility) or len(self.volatility) == 0:
            raise InputError(f"volatility is {brief(self.volatility)}; it must be a list with one entry for each asset")
        count = len(self.volatility)
        if count > MAX_ASSETS:
            raise InputError(f"volatility lists {count} assets; at most {MAX_ASSETS} are supported")
        yields = self.dividend_yield if _is_list(self.dividend_yield) else [self.dividend_yield] * count
        if len(yields) != count:
            raise InputError(f"dividend_yield has {len(yields)} entries, but volatility has {count}")
        matrix = checks.numbers("correlation", self.correlation, -1, 1, depth=2)
        matrix = np.where(np.eye(count), 1.0, matrix) if matrix.ndim == 0 else matrix
        if matrix.shape != (count, count) or not _is_close(matrix, matrix.T) or not _is_close(matrix.diagonal(), 1.0):
            raise InputError(
                f"correlation must be one number, or a symmetric {count} by {count} matrix with diagonal 1"
            )
        if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
            raise InputError(f"correlation is not positive semi-definite: its least eigenvalue is {least:.3g}")
        checks.settle(
            self,
            rate=checked_rate("rate", self.rate),
            volatility=tuple(checked_volatility(each) for each in self.volatility),
            dividend_yield=tuple(checked_rate("dividend_yield", each) for each in yields),
            correlation=tuple(map(tuple, matrix.tolist())),
            factors=(Factor("spot"),) * count,
        )

    def drift(self, state: Array, time: float) -> ArrayLike:
        return (state * [value_at(self.rate, time) - value_at(each, time) for each in self.dividend_yield]).T

    def covariance(self, state: Array, time: float) -> ArrayLike:
        noise = (state * [value_at(each, time) for each in self.volatility]).T
        return np.array(self.correlation)[:, :, None] * noise[:, None] * noise

    def shifted(self, name: str, shift: float, asset: int = 0) -> Model:
        """Return the model with one entry moved. Those of the correlation are the pairs (1, 2), (1, 3), ..., (2, 3)."""
        if name != "correlation":
            return super().shifted(name, shift, asset)
        matrix = np.array(self.correlation)
        first, second = np.transpose(np.triu_indices(len(matrix), 1))[asset]
        matrix[[first, second], [second, first]] += shift
        return self._with(correlation=tuple(map(tuple, matrix.tolist())))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_close(given: Array, wanted: Any) -> bool:
    """Return `np.allclose` of finite numbers, in a tenth of its time."""
    return bool((np.abs(given - wanted) <= 1e-8 + 1e-5 * np.abs(wanted)).all())
