"""Where a claim is solved: the domain, its coordinates, and nodes at any level of refinement.

The constants in this package bear on speed: a poor value makes refinement take longer, but the comparison of levels
still decides what is accepted. Those that can bear on acceptance say so. Each is marked as derived, or as empirical,
which means that it was found by trial and that experiments/honesty/sweep.py checks it.
"""
