"""The names that `rbffd` exports."""

# ruff: noqa: F401
from rbffd.equations.conditions import Condition, Dirichlet, Neumann, Periodic, Robin
from rbffd.equations.materials import Piecewise
from rbffd.equations.nonlinear import Nonlinear
from rbffd.equations.operators import D, Operator, laplacian, normal_derivative
from rbffd.equations.problem import Event, Problem
from rbffd.errors import AccuracyWarning, InputError, SolveError
from rbffd.files.books.ladder import price_ladder
from rbffd.files.books.pricing import price_book
from rbffd.files.books.totals import totals
from rbffd.files.job_file import read_job
from rbffd.finance.calibration.fitting import calibrate
from rbffd.finance.contracts.autocallable import Autocallable
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Barrier, Option
from rbffd.finance.implied.quotes import implied_volatility
from rbffd.finance.job import price_job
from rbffd.finance.market.curves import Curve
from rbffd.finance.market.dividends import Dividend
from rbffd.finance.models.base import Factor, Model
from rbffd.finance.models.bates import Bates
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.cev import CEV
from rbffd.finance.models.heston import Heston
from rbffd.finance.models.local_volatility import LocalVolatility
from rbffd.finance.models.merton import Merton
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.models.sabr import SABR
from rbffd.finance.pricing import price
from rbffd.finance.results.result import Result
from rbffd.finance.smile.surface import ImpliedSurface
from rbffd.method import Method
from rbffd.modes import eigenmodes
from rbffd.reuse import factorized
from rbffd.solution import Solution
from rbffd.solver import assemble, solve
from rbffd.space.kernels import Kernel
from rbffd.space.weight_matrix import weight_matrix
