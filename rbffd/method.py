"""A method is plain data that picks the parts of a solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

from nodegen.domains import Domain
from nodegen.nodes import Nodes
from rbffd import checks
from rbffd.errors import InputError, brief
from rbffd.kernels import Kernel, as_kernel
from rbffd.linear import choice as linear
from rbffd.linear.base import LinearSolver
from rbffd.space.weights import MAX_DEGREE, MAX_STENCIL_SIZE
from rbffd.stepping import choice as stepping
from rbffd.stepping.system import Stepper

MAX_NODES, MAX_STEPS = 5_000_000, 1_000_000

_WORDS = {
    "space": ("auto", "scattered", "axis", "global"),
    "layout": ("auto", "smooth", "adapted", "cartesian", "halton"),
    "stepper": stepping.STEPPERS,
    "obstacle": stepping.TREATMENTS,
    "linear_solver": linear.NAMES,
    "coordinates": ("auto", "linear", "log", "exponential"),
}
_COUNTS = {
    "nodes": (5, MAX_NODES),
    "max_nodes": (5, MAX_NODES),
    "steps": (1, MAX_STEPS),
    "stencil_size": (2, MAX_STENCIL_SIZE),
    "degree": (-1, MAX_DEGREE),
    "rannacher": (0, MAX_STEPS),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Method:
    """How to solve. Whatever is left out follows from the problem; docs/methods.md describes every choice."""

    space: str = "auto"
    layout: str | Callable[[Domain, int], Nodes] = "auto"
    nodes: int | None = None
    max_nodes: int | None = None
    stencil_size: int | None = None
    degree: int | None = None
    kernel: str | Kernel | None = None
    shape: float | str | None = None
    stepper: str | Stepper = "auto"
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

    def __post_init__(self) -> None:
        for name, allowed in _WORDS.items():
            if not (callable(getattr(self, name)) and name in ("layout", "stepper", "linear_solver")):
                checks.choice(name, getattr(self, name), allowed)
        for name, limits in _COUNTS.items():
            if getattr(self, name) is not None or name == "rannacher":
                checks.settle(self, **{name: checks.integer(name, getattr(self, name), *limits)})
        if self.kernel is not None or self.shape is not None:
            as_kernel("phs5" if self.kernel is None else self.kernel, self.shape)
        checks.number("theta", self.theta, 0, 1)
        if self.accuracy is not None:
            checks.number("accuracy", self.accuracy, 1e-15, 1e-2)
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
        if self.space == "axis" and self.layout in ("smooth", "halton"):
            raise InputError(f"layout {self.layout!r} is no product grid; space 'axis' needs 'adapted' or 'cartesian'")

    def _chosen(self) -> dict[str, object]:
        """The fields that differ from their defaults."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}

    def _with(self, **choices: object) -> "Method":
        """A copy with the library's own choices, which need no checking."""
        method = object.__new__(Method)
        vars(method).update(vars(self), **choices)
        return method

    def __repr__(self) -> str:
        return f"Method({', '.join(f'{name}={value!r}' for name, value in self._chosen().items())})"
