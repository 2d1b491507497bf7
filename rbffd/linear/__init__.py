"""Linear solvers, all with one interface: `solver(matrix)` returns `solve(rhs, guess)`.

`direct.py` and `krylov.py` hold the solvers, and `choice.py` chooses among them. The other files are their kernels.
"""
