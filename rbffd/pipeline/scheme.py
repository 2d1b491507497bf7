"""The scheme: a method whose names have been resolved to the parts of a solve."""

from dataclasses import dataclass, replace
from functools import partial

from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from rbffd.equations.form import PLAIN
from rbffd.errors import InputError
from rbffd.linear import choice as linear
from rbffd.linear.base import LinearSolver
from rbffd.method import Method, asks_for_scattered, filled_in
from rbffd.space.base import Discretization, ProblemTraits, SpaceChoices
from rbffd.space.choice import discretization_for
from rbffd.space.kernels import Kernel, as_kernel
from rbffd.stepping.base import StepChoices, Stepper, Treatment, checked_steps
from rbffd.stepping.choice import STEPPERS, TREATMENTS

DEFAULT_ACCURACY = 1e-10
DEFAULT_STEPS = 100
DEFAULT_TIME_ACCURACY = 1e-5  # empirical: about the error in space of the default nodes
TIGHTEST_ACCURACY = 1e-13  # that rounding lets an iteration reach
# Empirical: errors of iteration add up over the steps, and the exponential integrator enlarges them as much.
SHARE_OF_EACH_SOLVE = 1e-3


@dataclass(frozen=True)
class Scheme:
    """The parts of a solve.

    method: their names, for the user to read.
    stepper, treatment: None for a steady problem, and for one without an obstacle.
    steps: None if the stepper chooses its own, or if they are still to be found.
    has_known_order: whether the library chose the order in time, which is then at least that in space.
    validates_shape: whether the kernel's shape is still to be cross-validated on a first solution.
    time_tolerance, time_accuracy: for a stepper that chooses its steps; absolute, and relative if the first is 0.
    strictness: the factor by which both are divided. The longest step shrinks with it too.
    least_share: the share of the steps that even the shortest stretch between events gets.
    last_step: as in `TimeControl`, for every stretch. final_step: the same, for the final stretch alone.
    """

    method: Method
    traits: ProblemTraits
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
    final_step: float = 1.0

    @property
    def is_exact_in_time(self) -> bool:
        return self.stepper is not None and self.stepper.is_exact

    @property
    def accuracy_of_solves(self) -> float:
        """The accuracy of each linear system. For a stepper that is exact in time, `accuracy` is a whole step's."""
        if not self.is_exact_in_time:
            return self.accuracy
        return max(SHARE_OF_EACH_SOLVE * self.accuracy, min(self.accuracy, TIGHTEST_ACCURACY))

    @property
    def lacks_steps(self) -> bool:
        return self.stepper is not None and not self.stepper.chooses_steps and self.steps is None

    def with_degree(self, degree: int) -> "Scheme":
        """Return the scheme with stencils of another degree, and the kernel that suits it."""
        discretization = self.discretization.with_degree(degree)
        method = filled_in(self.method, degree=degree, kernel=f"phs{discretization.kernel.power}")
        return replace(self, method=method, discretization=discretization)

    def with_kernel(self, kernel: Kernel) -> "Scheme":
        """Return the scheme with a kernel whose shape is settled."""
        method = filled_in(self.method, kernel=kernel, shape=None)
        discretization = replace(self.discretization, kernel=kernel)
        return replace(self, method=method, discretization=discretization, validates_shape=False)

    def linear_solver(
        self, matrix: csr_matrix, points: Array, matrix_varies: bool
    ) -> tuple[str | LinearSolver, LinearSolver]:
        """Return the linear solver for systems like this matrix, both as a `Method` spells it and as a function."""
        given = self.method.linear_solver
        if not isinstance(given, str):
            return given, given
        choices = linear.SolverChoices(self.accuracy_of_solves, matrix, points)
        if given != "auto":
            return given, linear.named(given, choices, with_fallback=False)
        refactorises = any(part and part.refactorises for part in (self.stepper, self.treatment))
        reused = not (matrix_varies or refactorises)
        traits, multigrid_from = self.traits, self.discretization.multigrid_from
        # The preconditioners suit one real equation of second order, in one material.
        may_iterate = traits.form == PLAIN and traits.order <= 2 and not (traits.is_on_surface or traits.has_materials)
        name = linear.choose(matrix, traits.dimension, traits.is_steady, reused, multigrid_from, may_iterate)
        return name, linear.named(name, choices, with_fallback=True)


def kind_for(method: Method, *, is_product: bool) -> type[Discretization]:
    """Return the kind of discretization that a method names, or else the one that suits it and the layout."""
    return discretization_for(method.space, is_product=is_product and not asks_for_scattered(method))


def resolve(method: Method, kind: type[Discretization], traits: ProblemTraits) -> Scheme:
    """Choose whatever `method` leaves out, for this kind of discretization and a problem with these traits."""
    kernel = None if method.kernel is None else as_kernel(method.kernel, method.shape)
    chosen = SpaceChoices(kernel, method.degree, method.stencil_size, method.oversampling, method.hyperviscosity)
    discretization = kind.resolve(chosen, traits)
    names: dict[str, object] = {
        "space": kind.name,
        "degree": discretization.degree,
        "kernel": method.kernel or f"phs{discretization.kernel.power}",
        **discretization.choices,
    }
    choices = StepChoices(method.theta, method.rannacher, method.penalty)
    if traits.has_obstacle and method.obstacle == method.stepper == "auto":
        method = filled_in(method, obstacle=discretization.usual_treatment(traits.dimension))

    stepper = None
    if not traits.is_steady:
        name = _usual_stepper(method, traits) if method.stepper == "auto" else method.stepper
        stepper = STEPPERS[name](choices) if isinstance(name, str) else Stepper(partial(checked_steps, name))
        names["stepper"] = name
        if stepper.is_exact and (traits.matrix_varies or traits.has_obstacle):
            raise InputError(f"stepper {name!r} needs an operator that is constant in time, and no obstacle")
        if traits.is_nonlinear and (stepper.is_exact or not stepper.starts_on_boundary):
            raise InputError(f"stepper {name!r} takes no nonlinear term")
        if stepper.chooses_steps and traits.has_obstacle:
            raise InputError(f"stepper {name!r} takes no obstacle")

    treatment = None
    if traits.has_obstacle and (traits.form.is_complex or traits.is_nonlinear):
        raise InputError("an obstacle needs one real linear equation")
    if traits.has_obstacle:
        names["obstacle"], treatment = _treatment(method, stepper, choices)

    is_exact = stepper is not None and stepper.is_exact
    keeps_order = method.obstacle == "auto" or TREATMENTS[method.obstacle](choices).is_exact
    return Scheme(
        method=filled_in(method, **names),
        traits=traits,
        discretization=discretization,
        stepper=stepper,
        treatment=treatment,
        steps=None if stepper is None or stepper.chooses_steps else method.steps,
        accuracy=method.accuracy or DEFAULT_ACCURACY,
        has_known_order=keeps_order and (method.stepper == "auto" or is_exact),
        validates_shape=method.shape == "loocv",
    )


def _usual_stepper(method: Method, traits: ProblemTraits) -> str:
    if traits.has_obstacle:
        return TREATMENTS[method.obstacle](StepChoices()).usual_stepper
    if traits.has_waves:
        return "theta" if method.steps else "esdirk"
    if not (traits.matrix_varies or traits.data_varies or traits.is_convective or traits.is_nonlinear or method.steps):
        return "exponential"
    if not (method.steps or traits.starts_from_kink):
        return "adaptive"
    # BDF2 needs one factorisation only. Where each step needs its own anyway, a higher order costs nothing.
    return "bdf4" if traits.matrix_varies or traits.starts_from_kink else "bdf2"


def _treatment(method: Method, stepper: Stepper | None, choices: StepChoices) -> tuple[str, Treatment]:
    if stepper is None:  # the other treatments converge only over many steps
        return "policy", TREATMENTS["policy"](choices)
    if stepper.implicit_weight == 0:
        raise InputError("theta is 0, but an obstacle needs a step that is at least partly implicit")
    name = stepper.usual_treatment if method.obstacle == "auto" else method.obstacle
    return name, TREATMENTS[name](choices._replace(theta=stepper.implicit_weight))
