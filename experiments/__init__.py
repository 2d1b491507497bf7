"""Benchmarks, figures and the papers' tables. Run each from the checkout: python -m experiments.NAME."""
