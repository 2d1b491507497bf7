"""One claim under one model, ready to be solved at any refinement."""

from collections.abc import Sequence

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError
from rbffd.finance.auto_frame import VISCOUS_KERNEL, AutoFrame
from rbffd.finance.claim import Claim
from rbffd.finance.equation import BarrierValue, Equation
from rbffd.finance.fixed_frame import FixedFrame
from rbffd.finance.frame import Frame
from rbffd.finance.model import Model
from rbffd.finance.surface import Solved
from rbffd.method import Method
from rbffd.problem import Problem
from rbffd.solver import Callback, solve_on
from rbffd.space import collocation
from rbffd.timing import Stopwatch


class Leg:
    """`method` has every choice made that does not depend on the refinement."""

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        self.given, self.method = method, _with_defaults(method, model, claim, tolerance / claim.magnitude(states))
        self.model = model
        self.frame: Frame
        if method.coordinates == "auto":
            self.frame = AutoFrame(model, claim, states, tolerance, self.method)
        else:
            self.frame = FixedFrame(model, claim, states, self.method)
        if method.space == "global" and method.nodes:
            collocation.check_size(method.nodes)

    @property
    def is_plain(self) -> bool:
        """Whether time stepping is the library's own choice, so that its order is known."""
        return self.given.stepper in ("auto", "exponential") and self.given.obstacle in ("auto", "policy")

    @property
    def is_rough(self) -> bool:
        """Whether the order may be as low as two, or the errors erratic."""
        claim, model = self.frame.claim, self.model
        has_kinks = claim.american or not model.smooth or any(each.cash for each in model.dividends)
        has_kinks |= claim.has_barrier and bool(model.dividends or claim.dates)
        return has_kinks or not self.is_plain or self.method.space != "axis"

    def refinement(self, level: float) -> float:
        if self.given.nodes and isinstance(self.frame, AutoFrame):
            return self.frame.refinement_for(self.given.nodes)
        return level

    def steps(self, level: float) -> int | None:
        if self.method.stepper == "exponential":
            return None
        if self.given.steps:
            return (
                self.given.steps if self.given.nodes else round(self.given.steps * level ** (1 if self.is_plain else 2))
            )
        steps = self.frame.steps(self.refinement(level))
        if self.given.nodes:
            return min(
                max(2 * steps if self.is_plain else 4 * steps, 40), 100 if len(self.frame.velocity) > 1 else 2000
            )
        return steps if self.is_plain else round(4 * steps * level)  # at first order, the steps must keep pace with h²

    def solve(
        self,
        model: Model,
        level: float,
        watch: Stopwatch,
        *,
        steps: int | None = None,
        at_barrier: BarrierValue | None = None,
        callback: Callback | None = None,
        stops: Sequence[float] = (),
    ) -> Solved:
        """Solve under this model, which may differ a little from the one that chose the frame."""
        equation, problem, method = self.prepare(model, level, watch, steps=steps, at_barrier=at_barrier)
        solved = Solved(equation, solve_on(equation.mesh.nodes, problem, method, watch, stops, callback))
        solved.refuse_instability()
        return solved

    def prepare(
        self,
        model: Model,
        level: float,
        watch: Stopwatch,
        *,
        steps: int | None = None,
        at_barrier: BarrierValue | None = None,
    ) -> tuple[Equation, Problem, Method]:
        """Place the nodes and write the equation down."""
        mesh = self.frame.mesh(self.refinement(level))
        watch.lap("nodes")
        equation = Equation(model, self.frame, mesh, self.method.smoothing)
        method = self.method._with(nodes=len(mesh.nodes), steps=steps or self.steps(level))
        if method.space == "axis" and mesh.nodes.axes is None:
            if self.given.space == "axis":
                raise InputError("space 'axis' needs a product layout, which these coordinates do not give")
            method = method._with(space="scattered", stencil_size=self.given.stencil_size, degree=self.given.degree)
        return equation, equation.problem(at_barrier, method.stepper == "exponential"), method


def _with_defaults(method: Method, model: Model, claim: Claim, relative: float) -> Method:
    size = len(model.factors)
    chosen: dict[str, object] = {}
    space, layout = method.space, method.layout
    if space == "auto":
        space = "scattered" if layout in ("smooth", "halton") else "axis"
    if layout == "auto":
        layout = "adapted" if space == "axis" else "smooth"
    if method.degree is None and method.stencil_size is None:
        if space == "axis":
            degree = 4 if claim.american else 6  # a free boundary allows no gain from more
            chosen = {"degree": degree, "stencil_size": degree + 1, "kernel": method.kernel or "phs5"}
        elif space == "scattered" and method.coordinates == "auto" and size > 1 and method.kernel is None:
            degree, count = (5, 54) if size == 2 else (4, 80)
            chosen = {"kernel": VISCOUS_KERNEL, "degree": degree, "stencil_size": count}
    stepper = method.stepper
    if stepper == "auto" and method.obstacle in ("splitting", "projection", "linear_penalty") and claim.american:
        stepper = "bdf2"
    elif stepper == "auto":
        is_constant = model.constant_in_time and not claim.american and method.steps is None
        stepper = "exponential" if is_constant else "bdf4"
    accuracy = method.accuracy or float(np.clip(0.1 * relative, 1e-13, 1e-7))
    if stepper != "exponential" and not method.accuracy:
        accuracy = max(1e-3 * accuracy, 1e-13)  # errors of iteration add up over the steps
    return method._with(space=space, layout=layout, stepper=stepper, accuracy=accuracy, **chosen)
