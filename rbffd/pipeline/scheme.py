"""A scheme is a method with its names resolved to parts."""

from dataclasses import dataclass, replace

from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from rbffd.equations.form import PLAIN
from rbffd.errors import InputError
from rbffd.linear import choice as linear
from rbffd.linear.base import LinearSolver
from rbffd.method import Method, asks_for_scattered, filled_in
from rbffd.space.base import Demands, Discretization, SpaceChoices
from rbffd.space.choice import discretization_for
from rbffd.space.kernels import Kernel, as_kernel
from rbffd.stepping.base import StepChoices, Stepper, Treatment
from rbffd.stepping.choice import STEPPERS, TREATMENTS

DEFAULT_ACCURACY = 1e-10
DEFAULT_STEPS = 100
DEFAULT_TIME_ACCURACY = 1e-5  # empirical: about the error in space of the default nodes
TIGHTEST_ACCURACY = 1e-13
# Empirical: errors of iteration add up over the steps, and the exponential integrator enlarges them as much.
SHARE_OF_EACH_SOLVE = 1e-3


@dataclass(frozen=True)
class Scheme:
    """The parts of a solve.

    method: their names, for the user to read.
    stepper, treatment: None without time, and without an obstacle.
    steps: None if the stepper chooses its own, or if they are still to be found.
    time_tolerance, time_accuracy: for a stepper that chooses; absolute, or else relative if that is 0.
    strictness: by which both are divided; the longest step shrinks too.
    least_share: of the steps, for a stretch between events however short.
    last_step, very_last_step: as in `TimeControl`, for every stretch and for the last.
    has_known_order: whether the order in time is that of the library's own choice, and so at least that in space.
    validates_shape: whether the kernel's shape is still to be cross-validated on a first solution.
    """

    method: Method
    demands: Demands
    discretization: Discretization
    stepper: Stepper | None
    treatment: Treatment | None
    steps: int | None
    accuracy: float
    has_known_order: bool
    validates_shape: bool
    time_tolerance: float = 0.0
    time_accuracy: float = DEFAULT_TIME_ACCURACY
    strictness: float = 1.0
    least_share: float = 0.0
    last_step: float = 1.0
    very_last_step: float = 1.0

    @property
    def is_exact_in_time(self) -> bool:
        return self.stepper is not None and self.stepper.is_exact

    @property
    def accuracy_of_solves(self) -> float:
        """That of each linear system. For a stepper that is exact in time, `accuracy` is that of a whole step."""
        if not self.is_exact_in_time:
            return self.accuracy
        return max(SHARE_OF_EACH_SOLVE * self.accuracy, min(self.accuracy, TIGHTEST_ACCURACY))

    @property
    def lacks_steps(self) -> bool:
        return self.stepper is not None and not self.stepper.chooses_steps and self.steps is None

    def with_degree(self, degree: int) -> "Scheme":
        """The scheme with stencils of another degree, and the kernel that suits it."""
        discretization = self.discretization.with_degree(degree)
        method = filled_in(self.method, degree=degree, kernel=f"phs{discretization.kernel.power}")
        return replace(self, method=method, discretization=discretization)

    def with_kernel(self, kernel: Kernel) -> "Scheme":
        """The scheme with a kernel whose shape is settled."""
        method = filled_in(self.method, kernel=kernel, shape=None)
        discretization = replace(self.discretization, kernel=kernel)
        return replace(self, method=method, discretization=discretization, validates_shape=False)

    def linear_solver(
        self, matrix: csr_matrix, points: Array, matrix_varies: bool
    ) -> tuple[str | LinearSolver, LinearSolver]:
        """The linear solver for systems like this matrix: as a `Method` spells it, and as a function."""
        given = self.method.linear_solver
        if not isinstance(given, str):
            return given, given
        if given != "auto":
            return given, linear.named(given, self.accuracy_of_solves, matrix, points, with_fallback=False)
        refactorises = any(part and part.refactorises for part in (self.stepper, self.treatment))
        reused = not (matrix_varies or refactorises)
        name = linear.choose(
            matrix, self.demands.dimension, self.demands.is_steady, reused, self.discretization.multigrid_from
        )
        is_plain = self.demands.form == PLAIN and not (self.demands.is_on_surface or self.demands.has_materials)
        if name in ("gmres", "amg") and not (is_plain and self.demands.order <= 2):
            name = "frontal"  # their preconditioners suit one real equation of second order, in one material
        return name, linear.named(name, self.accuracy_of_solves, matrix, points, with_fallback=True)


def kind_for(method: Method, *, is_product: bool) -> type[Discretization]:
    """The kind of discretization that a method names, or else the one that suits it and the layout."""
    return discretization_for(method.space, is_product=is_product and not asks_for_scattered(method))


def resolve(method: Method, kind: type[Discretization], demands: Demands) -> Scheme:
    """Choose whatever `method` leaves out, for this kind of discretization and a problem with these demands."""
    kernel = None if method.kernel is None else as_kernel(method.kernel, method.shape)
    chosen = SpaceChoices(kernel, method.degree, method.stencil_size, method.oversampling, method.hyperviscosity)
    discretization = kind.resolve(chosen, demands)
    names: dict[str, object] = {
        "space": kind.name,
        "degree": discretization.degree,
        "kernel": method.kernel or f"phs{discretization.kernel.power}",
        **discretization.choices,
    }
    choices = StepChoices(method.theta, method.rannacher, method.penalty)
    if demands.has_free_boundary and method.obstacle == method.stepper == "auto":
        method = filled_in(method, obstacle=discretization.usual_treatment(demands.dimension))

    stepper = None
    if not demands.is_steady:
        name = _usual_stepper(method, demands) if method.stepper == "auto" else method.stepper
        stepper = STEPPERS[name](choices) if isinstance(name, str) else Stepper(name)
        names["stepper"] = name
        if stepper.is_exact and (demands.matrix_varies or demands.has_free_boundary):
            raise InputError(f"stepper {name!r} needs an operator that is constant in time, and no obstacle")
        if demands.is_nonlinear and (stepper.is_exact or not stepper.starts_on_boundary):
            raise InputError(f"stepper {name!r} takes no nonlinear term")
        if stepper.chooses_steps and demands.has_free_boundary:
            raise InputError(f"stepper {name!r} takes no obstacle")

    treatment = None
    if demands.has_free_boundary and (demands.form.is_complex or demands.is_nonlinear):
        raise InputError("an obstacle needs one real linear equation")
    if demands.has_free_boundary:
        names["obstacle"], treatment = _treatment(method, stepper, choices)

    is_exact = stepper is not None and stepper.is_exact
    keeps_order = method.obstacle == "auto" or TREATMENTS[method.obstacle](choices).is_exact
    return Scheme(
        method=filled_in(method, **names),
        demands=demands,
        discretization=discretization,
        stepper=stepper,
        treatment=treatment,
        steps=None if stepper is None or stepper.chooses_steps else method.steps,
        accuracy=method.accuracy or DEFAULT_ACCURACY,
        has_known_order=keeps_order and (method.stepper == "auto" or is_exact),
        validates_shape=method.shape == "loocv",
    )


def _usual_stepper(method: Method, demands: Demands) -> str:
    if demands.has_free_boundary:
        return TREATMENTS[method.obstacle](StepChoices()).usual_stepper
    if demands.has_waves:
        return "theta" if method.steps else "esdirk"
    if not (
        demands.matrix_varies or demands.data_varies or demands.is_convective or demands.is_nonlinear or method.steps
    ):
        return "exponential"
    if not (method.steps or demands.starts_from_kink):
        return "adaptive"
    # BDF2 needs one factorisation only. Where each step needs its own anyway, a higher order costs nothing.
    return "bdf4" if demands.matrix_varies or demands.starts_from_kink else "bdf2"


def _treatment(method: Method, stepper: Stepper | None, choices: StepChoices) -> tuple[str, Treatment]:
    if stepper is None:  # the other treatments converge only over many steps
        return "policy", TREATMENTS["policy"](choices)
    if stepper.implicit_weight == 0:
        raise InputError("theta is 0, but an obstacle needs a step that is at least partly implicit")
    name = stepper.usual_treatment if method.obstacle == "auto" else method.obstacle
    return name, TREATMENTS[name](choices._replace(theta=stepper.implicit_weight))
