"""`Method`: the user's choices of how to solve, as plain data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.linear.base import LinearSolver
from rbffd.linear.choice import SOLVERS
from rbffd.space.choice import DISCRETIZATIONS
from rbffd.space.kernels import Kernel, as_kernel
from rbffd.space.weights import MAX_DEGREE, MAX_STENCIL_SIZE
from rbffd.stepping.base import Advance
from rbffd.stepping.choice import STEPPERS, TREATMENTS

MAX_NODES = 5_000_000
MAX_STEPS = 1_000_000
SCATTERED_LAYOUTS = ("smooth", "halton")

_ALLOWED_NAMES = {
    "space": ("auto", *DISCRETIZATIONS),
    "layout": ("auto", "smooth", "adapted", "cartesian", "halton"),
    "stepper": ("auto", *STEPPERS),
    "obstacle": ("auto", *TREATMENTS),
    "linear_solver": ("auto", *SOLVERS),
    "coordinates": ("auto", "linear", "log", "exponential"),
}
_MAY_BE_FUNCTIONS = ("layout", "stepper", "linear_solver")
_INTEGER_RANGES = {
    "nodes": (5, MAX_NODES),
    "max_nodes": (5, MAX_NODES),
    "steps": (1, MAX_STEPS),
    "stencil_size": (2, MAX_STENCIL_SIZE),
    "degree": (-1, MAX_DEGREE),
    "oversampling": (1, 24),
    "rannacher": (0, MAX_STEPS),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Method:
    """How to solve. Whatever is left out is chosen to suit the problem; a result's `method` shows what was used.

    space: "scattered" (RBF-FD on the nearest nodes), "axis" (one-dimensional stencils on a product layout, by default
        classical finite differences) or "global" (collocation on all nodes).
    layout: "smooth" (an advancing front), "adapted" (a sinh grid), "cartesian", "halton", or a function from a domain
        and a count to `Nodes`.
    nodes: their approximate number. `price` then solves once, with no error estimate; `solve` with a `tol` starts
        refining from there.
    max_nodes: the most nodes that refinement to a tolerance may use.
    stencil_size: the number of nodes in each stencil.
    degree: the degree of the polynomials that are differentiated exactly; -1 for none.
    kernel: "phs1" to "phs17", "cubic", "multiquadric", "inverse_multiquadric", "gaussian", "matern", "wendland", or a
        `Kernel`. The Gaussian stays accurate however flat it is; "gaussian_direct" does not, for comparison.
    shape: the length c in φ(r / c); "spacing" for a multiple of the node spacing; or "loocv" to cross-validate it.
    stepper: "exponential", "adaptive", "esdirk", "bdf2", "bdf3", "bdf4", "theta", "boundary_update", "richardson",
        or a function.
    steps: the number of time steps; with a tolerance, that of the first solve. The first three steppers need none.
    theta: the implicit weight of "theta" and "boundary_update".
    rannacher: for those two steppers, how many opening steps are each taken as two implicit Euler steps.
    obstacle: the treatment of an obstacle, or of early exercise:
        "policy", "splitting", "projection", "psor", "penalty" or "linear_penalty".
    penalty: (C, ε) of the penalty methods' source Cε / (u + ε - obstacle).
    linear_solver: "banded", "lu", "frontal", "dense", "gmres", "amg", or a function from a matrix to
        `solve(rhs, guess)`.
    accuracy: how closely iterations must converge, relative to the solution.
    coordinates: in `price`, a fixed domain that is "linear", "log" or "exponential" in the spot. It needs `nodes`.
    bounds: that domain's [lower, upper] for each factor.
    smoothing: in `price`, whether the kinks of a payoff are smoothed.
    oversampling: on scattered nodes, at how many points for each node the PDE is sampled: 1 for collocation, and
        more for least squares. If you choose the kernel, the degree or the stencil size, it is 1 by default.
    hyperviscosity: on scattered nodes, the damping of the shortest waves, relative to the operator's own rate. With
        collocation it is 0 by default.
    """

    space: str = "auto"
    layout: str | Callable[[Domain, int], Nodes] = "auto"
    nodes: int | None = None
    max_nodes: int | None = None
    stencil_size: int | None = None
    degree: int | None = None
    kernel: str | Kernel | None = None
    shape: float | str | None = None
    stepper: str | Advance = "auto"
    steps: int | None = None
    theta: float = 0.5
    rannacher: int = 0
    obstacle: str = "auto"
    penalty: tuple[float, float] | None = None
    linear_solver: str | LinearSolver = "auto"
    accuracy: float | None = None
    coordinates: str = "auto"
    bounds: Sequence[Sequence[float]] | None = None
    smoothing: bool = True
    oversampling: int | None = None
    hyperviscosity: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in _ALLOWED_NAMES.items():
            if not (name in _MAY_BE_FUNCTIONS and callable(getattr(self, name))):
                checks.choice(name, getattr(self, name), allowed)
        for name, limits in _INTEGER_RANGES.items():
            if getattr(self, name) is not None or name == "rannacher":
                checks.settle(self, **{name: checks.integer(name, getattr(self, name), *limits)})
        if self.kernel is not None or self.shape is not None:
            as_kernel("phs5" if self.kernel is None else self.kernel, self.shape)  # the default takes no shape
        checks.number("theta", self.theta, 0, 1)
        if self.accuracy is not None:
            checks.number("accuracy", self.accuracy, 1e-15, 1e-2)
        if self.hyperviscosity is not None:
            checks.number("hyperviscosity", self.hyperviscosity, 0, 1e6)
        if not isinstance(self.smoothing, bool):
            raise InputError(f"smoothing is {brief(self.smoothing)}; it must be true or false")
        if self.penalty is not None:
            if (pair := checks.numbers("penalty", self.penalty, 1e-300)).shape != (2,):
                raise InputError(f"penalty is {brief(self.penalty)}; it must be two numbers, C and epsilon")
            checks.settle(self, penalty=tuple(pair.tolist()))
        if self.bounds is not None:
            ends = checks.numbers("bounds", self.bounds, depth=2)
            if ends.shape[-1:] != (2,) or (ends[..., 0] >= ends[..., 1]).any():
                raise InputError(f"bounds is {brief(self.bounds)}; it must be [lower, upper] for each factor")
            checks.settle(self, bounds=tuple(map(tuple, ends.reshape(-1, 2).tolist())))
        if self.space not in ("auto", "scattered") and asks_for_scattered(self):
            raise InputError(f"oversampling and hyperviscosity belong to space 'scattered', and not to {self.space!r}")
        needs_product = self.space != "auto" and DISCRETIZATIONS[self.space].needs_product_layout
        if needs_product and self.layout in SCATTERED_LAYOUTS:
            raise InputError(
                f"layout {self.layout!r} is no product grid; space {self.space!r} needs 'adapted' or 'cartesian'"
            )

    def __repr__(self) -> str:
        return f"Method({', '.join(f'{name}={value!r}' for name, value in chosen_fields(self).items())})"


DEFAULT_METHOD = Method()
_DEFAULTS = {field.name: field.default for field in fields(Method)}


def asks_for_scattered(method: Method) -> bool:
    """Return whether the method sets oversampling or hyperviscosity, which only scattered stencils offer."""
    return (method.oversampling or 1) > 1 or bool(method.hyperviscosity)


def chosen_fields(method: Method) -> dict[str, object]:
    """Return the fields that differ from their defaults."""
    return {name: value for name, default in _DEFAULTS.items() if (value := getattr(method, name)) != default}


def filled_in(method: Method, **choices: object) -> Method:
    """Return a copy with these fields set. They are the library's own choices, so they are not checked."""
    copy = object.__new__(Method)
    object.__setattr__(copy, "__dict__", vars(method) | choices)
    return copy
