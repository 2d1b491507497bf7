"""Linear solvers. Each takes a sparse matrix and returns `solve(rhs, guess)`."""
