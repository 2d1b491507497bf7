"""The names that `rbffd` exports."""

# ruff: noqa: F401
from rbffd.errors import AccuracyWarning, InputError, SolveError
from rbffd.files.book import price_book
from rbffd.files.job_file import read_job
from rbffd.finance.contracts import Barrier, Option
from rbffd.finance.implied import implied_volatility
from rbffd.finance.job import price_job
from rbffd.finance.market import Curve, Dividend
from rbffd.finance.model import Factor, Model
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.cev import CEV
from rbffd.finance.models.heston import Heston
from rbffd.finance.models.local_volatility import LocalVolatility
from rbffd.finance.models.merton import Merton
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.models.sabr import SABR
from rbffd.finance.pricing import Result, price
from rbffd.kernels import Kernel
from rbffd.method import Method
from rbffd.operators import D, laplacian
from rbffd.problem import Dirichlet, Event, Neumann, Problem, Robin
from rbffd.solution import Solution
from rbffd.solver import solve
from rbffd.space.scattered import weight_matrix
