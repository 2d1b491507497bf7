"""The compiled solver of plans. `run.py` refines, `march.py` is one solve, and `adjoint.py` is its transpose."""
