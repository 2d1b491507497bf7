"""Benchmarks, figures and the papers' tables. Run each from the checkout: python -m experiments.NAME."""

NAMES = (
    "quantlib", "chain", "benchop", "growth", "desk", "sweep", "events", "assets", "assets_sweep",
    "risk", "choices", "weights", "scale", "books",
    "startup", "scattered", "stability", "manufactured", "adaptive", "nist", "solids", "flows",
    "gallery", "milovanovic", "pena", "guarin", "rad", "belova", "theory",
)  # fmt: skip
