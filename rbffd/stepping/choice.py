"""The tables of steppers and obstacle treatments, by the names that a `Method` gives them."""

from collections.abc import Callable
from functools import partial

from rbffd.stepping import adaptive, bdf, esdirk, exponential, obstacles, penalty, policy, theta
from rbffd.stepping.base import StepChoices, Stepper, Treatment


def _theta_stepper(advance: Callable, choices: StepChoices, *, starts_on_boundary: bool = True) -> Stepper:
    return Stepper(
        partial(advance, theta=choices.theta, rannacher=choices.rannacher),
        implicit_weight=choices.theta,
        usual_treatment="splitting",
        starts_on_boundary=starts_on_boundary,
    )


STEPPERS: dict[str, Callable[[StepChoices], Stepper]] = {
    "exponential": lambda choices: Stepper(exponential.exponential, chooses_steps=True, is_exact=True),
    "adaptive": lambda choices: Stepper(adaptive.adaptive_bdf, chooses_steps=True),
    "esdirk": lambda choices: Stepper(esdirk.esdirk, chooses_steps=True),
    "bdf2": lambda choices: Stepper(bdf.bdf2, usual_treatment="splitting"),
    "bdf3": lambda choices: Stepper(partial(bdf.graded_bdf, 3), refactorises=True),
    "bdf4": lambda choices: Stepper(partial(bdf.graded_bdf, 4), refactorises=True),
    "theta": lambda choices: _theta_stepper(theta.theta_method, choices),
    "boundary_update": lambda choices: _theta_stepper(theta.boundary_update, choices, starts_on_boundary=False),
    "richardson": lambda choices: Stepper(theta.richardson),
}

# Here `choices.theta` is the stepper's implicit weight.
TREATMENTS: dict[str, Callable[[StepChoices], Treatment]] = {
    "policy": lambda choices: Treatment(policy.policy, is_exact=True, refactorises=True),
    "splitting": lambda choices: Treatment(obstacles.splitting, usual_stepper="bdf2"),
    "projection": lambda choices: Treatment(obstacles.projection, usual_stepper="bdf2"),
    "psor": lambda choices: Treatment(obstacles.psor),
    "penalty": lambda choices: Treatment(partial(penalty.iterated_penalty, penalty=choices.penalty)),
    "linear_penalty": lambda choices: Treatment(
        partial(penalty.linear_penalty, penalty=choices.penalty, theta=choices.theta), usual_stepper="bdf2"
    ),
}
