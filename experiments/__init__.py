"""Benchmarks, sweeps and figures. Run them from the checkout: python -m experiments [FOLDER or NAME]..."""

import importlib
from collections.abc import Callable

from experiments.output import Output

BY_FOLDER = {
    "benchmarks": (
        "quantlib", "chain", "benchop", "growth", "desk", "assets", "risk", "choices", "weights", "scale", "books",
        "startup", "stability", "adaptive", "nist", "solids", "flows", "solvers",
    ),
    "honesty": ("sweep", "events", "assets_sweep", "scattered", "manufactured"),
    "papers": ("milovanovic", "pena", "guarin", "rad", "belova"),
    "gallery": ("examples", "theory", "api"),
}  # fmt: skip
FOLDER_OF = {name: folder for folder, names in BY_FOLDER.items() for name in names}


def experiment(name: str) -> Callable[[Output], None]:
    return importlib.import_module(f"experiments.{FOLDER_OF[name]}.{name}").main
