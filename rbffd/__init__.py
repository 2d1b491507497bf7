"""PDEs and option prices by radial basis function generated finite differences."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from rbffd._public import *  # noqa: F403

__all__ = [  # noqa: F405
    "AccuracyWarning", "Autocallable", "Barrier", "Bates", "BlackScholes", "CEV", "Condition", "Curve", "D",
    "Dirichlet", "Dividend", "Event", "Factor", "Heston", "ImpliedSurface", "InputError", "Kernel", "LocalVolatility",
    "Merton", "Method", "Model", "MultiBlackScholes", "Neumann", "Nonlinear", "Note", "Operator", "Option", "Periodic",
    "Piecewise", "Problem", "Result", "Robin", "SABR", "Solution", "SolveError", "assemble", "calibrate", "eigenmodes",
    "factorized", "implied_volatility", "laplacian", "normal_derivative", "price", "price_book", "price_job",
    "price_ladder", "read_job", "solve", "totals", "weight_matrix",
]  # fmt: skip


def __getattr__(name: str) -> object:
    """Load numpy, scipy and numba at first use, so that `rbffd --help` is instant."""
    if name == "study":
        return importlib.import_module("rbffd.study")
    if name not in __all__:
        raise AttributeError(f"module 'rbffd' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module("rbffd._public"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "study", "__version__"]
