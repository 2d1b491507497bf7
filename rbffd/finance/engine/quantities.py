"""From the numbered quantities that the engine reads to the named Greeks that a user asked for."""

from nodegen.arrays import Array
from rbffd.finance.models.base import Model
from rbffd.finance.plan.basket_value import BasketValue
from rbffd.finance.plan.records import CROSS, CURVATURE, DELTA, GAMMA, GREEKS, GREEKS_ON_A_PLANE, SLOPE, THETA, VALUE
from rbffd.finance.request import Request
from rbffd.finance.results.sensitivities import by_factor


def by_name(request: Request, solved: Model, quantities: Array, *, are_errors: bool = False) -> dict[str, Array]:
    """Return the value and the Greeks by name, shaped as in a `Result`, from an array (quantities, points).

    solved: the model as the plan has it, with a basket as one spot.
    """
    delta, gamma, start = quantities[DELTA], quantities[GAMMA], GREEKS
    hessian = gamma[:, None, None]
    if len(solved.factors) == 2:
        hessian, start = quantities[[GAMMA, CROSS, CROSS, CURVATURE]].T.reshape(-1, 2, 2), GREEKS_ON_A_PLANE
    if isinstance(solved, BasketValue):
        delta, hessian = solved.derivatives(request.states, quantities[[DELTA, SLOPE]].T, hessian, of_errors=are_errors)
        gamma = hessian.diagonal(0, 1, 2).copy()
    found = dict(value=quantities[VALUE], delta=delta, gamma=gamma, cross_gamma=hessian, theta=quantities[THETA])
    for name in request.greeks:
        if count := len(request.shifts.get(name, ())):
            found[name] = quantities[start] if count == 1 else quantities[start : start + count].T
            start += count
        else:
            factor, derivatives = solved.factors[1].name, quantities[SLOPE:GREEKS_ON_A_PLANE]
            found[name] = by_factor(name, factor, request.states[:, 1], *derivatives)
    return found
