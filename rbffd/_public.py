"""The names that `rbffd` exports."""

# ruff: noqa: F401
from rbffd.errors import AccuracyWarning, InputError, SolveError
from rbffd.kernels import Kernel
from rbffd.method import Method
from rbffd.operators import D, laplacian
from rbffd.problem import Dirichlet, Event, Neumann, Problem, Robin
from rbffd.solution import Solution
from rbffd.solver import solve
from rbffd.space.scattered import weight_matrix
