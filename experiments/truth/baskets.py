"""Options on many lognormal assets: values, each with its uncertainty, and ways to hide a small contract in a large.

European options are by Sobol points or Choi's quadrature, and Bermudan ones by quadrature on a product of lines.
American options have only the values of one or two assets, which `with_copy` and `with_bystander` leave unchanged.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from numpy import ndarray as Array
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import rbffd
from experiments.benchmarks import peer
from experiments.truth.terms import is_digital
from experiments.truth.values import truth

SCRAMBLINGS = 16  # enough to know a standard error to a fifth of itself
_STANDARD_ERRORS = 3  # in an uncertainty; with 16 scramblings, one error in a hundred is greater
_SOBOL_CELL = 2.0**-30  # scipy's points are its multiples; the middles of the cells are never 0
_BLOCK = 2**18  # numbers drawn at once, which stay in the cache; it bears on speed only
_MOST_PATHS_AT_ONCE = 2**13  # since a scan keeps hundreds of numbers for each; likewise
_PATHS = 2**14  # of each scrambling, so that a value takes about a second
_PILOT_PATHS = 2**10  # from which the factors are put in order; a poor order only widens the uncertainty
_NO_VARIANCE = 1e-13  # of the greatest eigenvalue: one under it is rounding
# Where the main factor is searched for the strike. The gaps are 0.02 in the middle, and two crossings that hide in one
# gap cost a digital about its cube. Beyond 12 deviations there is no mass, even with an asset as the numeraire.
_SCAN = np.sinh(np.linspace(-1, 1, 321) * math.asinh(12))
_NEWTON_STEPS = 3  # from a secant across one gap; empirical
_CHOI_SETTINGS = ((20.0, 20_000), (40.0, 100_000))  # λ and the most nodes, for which QuantLib lowers λ; both grow
_CHOI_LEAST_EIGENVALUE = 0.02  # of the correlation; Choi's main factor vanishes with it, and his nodes multiply
_EVEN_FROM = 32  # nodes on a line; fewer serve better as Gauss-Hermite nodes, whose gaps shrink only as a root
_REACH = 5.5  # deviations, of an even line past the mean of any asset's own measure; the mass beyond is 4e-8
_REFINEMENTS = (0.6, 0.8, 1.0)  # of the lines; errors at kinks have no steady order, so two differences are taken
_HOPELESS = 7  # deviations behind, from which an asset takes the lead with a chance of 1e-12


class Estimate(NamedTuple):
    value: float
    uncertainty: float


class Deal(NamedTuple):
    """An option under a `MultiBlackScholes` model, at spots (assets,)."""

    model: Any
    option: Any
    spots: Array


# Lognormal assets and Sobol points


def curve_changes(model: Any) -> list[float]:
    """The times at which a curve of the model changes."""
    fields = [field if isinstance(field, tuple) else (field,) for field in vars(model).values()]
    return sorted({time for field in fields for each in field for time in getattr(each, "changes", ())})


def during(parameters: Any, times: Array) -> Array:
    """The values (intervals, parameters) of numbers or curves between times that include all of their changes."""
    parameters = parameters if isinstance(parameters, tuple) else (parameters,)
    middles = (times[:-1] + times[1:]) / 2
    return np.array([[each(time) if callable(each) else each for each in parameters] for time in middles])


def square_root(covariance: Array) -> Array:
    """The loadings (assets, rank) on the principal components, the greatest first."""
    variances, axes = np.linalg.eigh(covariance)
    is_random = variances > _NO_VARIANCE * variances[-1]
    return (axes[:, is_random] * np.sqrt(variances[is_random]))[:, ::-1]


def sobol_normals(dimension: int, paths: int, seed: int) -> Iterator[Array]:
    """Standard normals from one scrambling of Sobol's points, in blocks (dimension, some of the paths)."""
    points = qmc.Sobol(dimension, seed=seed)
    block = min(paths, _MOST_PATHS_AT_ONCE, 2 ** int(math.log2(_BLOCK / dimension)))
    for _ in range(paths // block):
        yield ndtri(np.ascontiguousarray(points.random(block).T) + _SOBOL_CELL / 2)


def over_scramblings(values: Sequence[float]) -> Estimate:
    """The mean of independent estimates, with three of its standard errors."""
    standard_error = np.std(values, ddof=1) / math.sqrt(len(values))
    return Estimate(float(np.mean(values)), float(_STANDARD_ERRORS * standard_error))


def _law(deal: Deal, time: float) -> tuple[float, Array, Array]:
    """The discount factor, the forwards (assets,) and the covariance of the logarithms (assets, assets) at a time."""
    model = deal.model
    times = np.array([0, *(each for each in curve_changes(model) if each < time), time])
    lengths = np.diff(times)
    discount = math.exp(-lengths @ during(model.rate, times)[:, 0])
    forwards = deal.spots * np.exp(-lengths @ during(model.dividend_yield, times)) / discount
    volatilities = during(model.volatility, times)
    return discount, forwards, (volatilities.T * lengths) @ volatilities * model.correlation


def _sign(option: Any) -> int:
    return 1 if option.payoff.endswith("call") else -1


def _side(option: Any) -> int:
    return 1 if option.on == "max" else -1


def _loadings(deal: Deal) -> Array:
    """The loadings (assets, factors) of the logarithms at maturity, with the factors in order of their effect.

    The factors are the principal axes of the direction in which the underlying grows, over a sample of outcomes.
    """
    _, forwards, covariance = _law(deal, deal.option.maturity)
    root = square_root(covariance)
    normals = np.random.default_rng(0).standard_normal((_PILOT_PATHS, root.shape[1]))
    spots = forwards * np.exp(normals @ root.T - np.diag(covariance) / 2)
    if deal.option.on == "basket":
        gradients = (spots * deal.option.weights) @ root
    else:
        gradients = root[np.argmax(_side(deal.option) * spots, axis=1)]
    directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    return root @ np.linalg.eigh(directions.T @ directions)[1][:, ::-1]


# European options


def european(deal: Deal, finer: int = 1) -> Estimate:
    """The value by Sobol points; or by Choi's quadrature, where that is more certain and the points confirm it."""
    simulated = by_sobol(deal, finer)
    if not suits_choi(deal):
        return simulated
    integrated = by_choi(deal)
    gap = abs(integrated.value - simulated.value)
    return integrated if max(gap, integrated.uncertainty) < simulated.uncertainty else simulated


def suits_choi(deal: Deal) -> bool:
    """Whether it is a call or a put on a basket of assets that all count and are far from dependent."""
    option = deal.option
    is_plain_basket = option.on == "basket" and not is_digital(option) and all(option.weights)
    return is_plain_basket and np.linalg.eigvalsh(deal.model.correlation)[0] > _CHOI_LEAST_EIGENVALUE


def by_choi(deal: Deal) -> Estimate:
    """The value by QuantLib's ChoiBasketEngine, with its change from a coarser setting.

    The engine is given the constant parameters that lead to the same law in one year.
    """
    option = deal.option
    discount, forwards, covariance = _law(deal, option.maturity)
    deviations = np.sqrt(np.diag(covariance))
    correlation = ql.Matrix((covariance / np.outer(deviations, deviations)).tolist())
    job = {
        "model": {"type": "multi_black_scholes", "rate": 0, "volatility": deviations},
        "contract": {name: getattr(option, name) for name in ("payoff", "strike", "on", "weights")} | {"maturity": 1},
        "at": {"spot": [forwards]},
    }

    def value(setting: tuple[float, int]) -> float:
        return discount * float(peer.prices(job, lambda each: ql.ChoiBasketEngine(each, correlation, *setting))[0])

    coarse, fine = map(value, _CHOI_SETTINGS)
    return Estimate(fine, abs(fine - coarse))


def by_sobol(deal: Deal, finer: int = 1) -> Estimate:
    """The value by a closed form along the main factor, and scrambled Sobol points along the others.

    finer: a power of 2. The paths are multiplied by its cube, which costs as much as that multiple of a grid does.
    """
    option = deal.option
    discount, forwards, _ = _law(deal, option.maturity)
    if option.on == "basket" and option.payoff == "call" and min(option.weights) >= 0:  # the put has no heavy tail
        put = by_sobol(deal._replace(option=replace(option, payoff="put")), finer)
        return put._replace(value=put.value + discount * float(forwards @ option.weights - option.strike))
    loadings = _loadings(deal)
    main, others = loadings[:, 0], loadings[:, 1:]
    along_main = _basket_along if option.on == "basket" else _rainbow_along
    if not others.size:
        return Estimate(discount * float(along_main(option, forwards[:, None], main)[0]), 0.0)
    medians = forwards * np.exp(-(others**2).sum(axis=1) / 2)

    def value(seed: int) -> float:
        blocks = sobol_normals(others.shape[1], finer**3 * _PATHS, seed)
        given_others = (medians[:, None] * np.exp(others @ normals) for normals in blocks)
        return discount * float(np.mean([along_main(option, each, main).mean() for each in given_others]))

    return over_scramblings([value(seed) for seed in range(SCRAMBLINGS)])


def _basket_along(option: Any, forwards: Array, loadings: Array) -> Array:
    """The mean payoff (paths,) when each asset is F exp(l z - l² / 2), for forwards F (assets, paths) and a normal z.

    With loadings l of both signs, a basket may cross its strike several times. Each crossing adds the tail beyond it
    to the region that pays, or takes it away.
    """
    terms = forwards.T * option.weights
    medians = terms * np.exp(-(loadings**2) / 2)

    def beyond(z: Array, terms: Array) -> Array:
        if is_digital(option):
            return ndtr(-z)
        return _sign(option) * ((terms * ndtr(loadings - z[:, None])).sum(axis=1) - option.strike * ndtr(-z))

    baskets = medians @ np.exp(np.outer(loadings, _SCAN))
    pays = baskets > option.strike if _sign(option) > 0 else baskets < option.strike
    paths, gaps = np.divmod(np.flatnonzero(pays[:, 1:] != pays[:, :-1]), len(_SCAN) - 1)
    left, right = _SCAN[gaps], _SCAN[gaps + 1]
    at_left, at_right = baskets[paths, gaps], baskets[paths, gaps + 1]
    z = left + (right - left) * (option.strike - at_left) / (at_right - at_left)
    for _ in range(_NEWTON_STEPS):
        grown = medians[paths] * np.exp(np.outer(z, loadings))
        z = np.clip(z - (grown.sum(axis=1) - option.strike) / (grown @ loadings), left, right)
    tails = np.where(pays[paths, gaps], -1, 1) * beyond(z, terms[paths])
    everywhere = beyond(np.array([-np.inf]), terms)
    return pays[:, 0] * everywhere + np.bincount(paths, tails, minlength=len(terms))


def _rainbow_along(option: Any, forwards: Array, loadings: Array) -> Array:
    """The same on the highest or the lowest asset. Logarithms are straight in z, so each leads on one interval."""
    sign, side = _sign(option), _side(option)
    logarithms = np.log(forwards / option.strike) - loadings[:, None] ** 2 / 2
    total = np.zeros(forwards.shape[1])
    for leader, loading in enumerate(loadings):
        # The leader pays where every margin + slope z is positive. Its own row compares it with the strike.
        margins, slopes = side * (logarithms[leader] - logarithms), side * (loading - loadings)
        margins[leader], slopes[leader] = sign * logarithms[leader], sign * loading
        slopes = np.where(slopes, slopes, np.copysign(1e-200, leader - np.arange(len(slopes))))  # twins take turns
        crossings = -margins / slopes[:, None]
        lower = crossings[slopes > 0].max(axis=0, initial=-np.inf)
        upper = np.maximum(crossings[slopes < 0].min(axis=0, initial=np.inf), lower)
        in_cash, in_asset = (ndtr(upper - tilt) - ndtr(lower - tilt) for tilt in (0, loading))
        total += in_cash if is_digital(option) else sign * (forwards[leader] * in_asset - option.strike * in_cash)
    return total


# Bermudan options


def by_quadrature(deal: Deal, sizes: Sequence[int]) -> Estimate:
    """A Bermudan call or put by backward induction on a product of lines, with its greatest change from two coarser.

    The volatilities must be constant. sizes: the nodes along each factor, the main one first.
    """
    *coarser, fine = (_induction(deal, sizes, share) for share in _REFINEMENTS)
    return Estimate(fine, max(abs(fine - each) for each in coarser))


def _induction(deal: Deal, sizes: Sequence[int], share: float) -> float:
    """The value on this share of the nodes. A node is a factor over its deviation, so the lines widen with time."""
    option, loadings = deal.option, _loadings(deal)
    reaches = _REACH + np.abs(loadings).max(axis=0)
    lines = [
        _EvenLine(round(share * size), reach) if size >= _EVEN_FROM else _HermiteLine(round(share * size))
        for size, reach in zip(sizes, reaches, strict=False)
    ]
    dates = sorted({*option.exercise, option.maturity}, reverse=True)
    values = np.zeros([len(line.nodes) for line in lines])
    for date, earlier in zip(dates, [*dates[1:], 0.0], strict=True):
        discount, forwards, covariance = _law(deal, date)
        spots = forwards * np.exp(-np.diag(covariance) / 2)
        for line, loading in zip(lines, loadings.T * math.sqrt(date / option.maturity), strict=True):
            spots = spots[..., None, :] * np.exp(np.outer(line.nodes, loading))
        underlying = spots @ option.weights if option.on == "basket" else getattr(spots, option.on)(axis=-1)
        values = np.maximum(values, discount * _sign(option) * (underlying - option.strike))
        for line in lines:  # each takes the first axis, and leaves it last
            values = np.tensordot(values, line.transition(math.sqrt(earlier / date)), axes=(0, 1))
    return float(values.flat[0])


class _EvenLine:
    """The trapezoidal rule, for a factor that crosses kinks."""

    def __init__(self, size: int, reach: float) -> None:
        self.nodes = np.linspace(-reach, reach, size)

    def transition(self, correlation: float) -> Array:
        """The chances (earlier, later) between two standard normals with this correlation."""
        densities = np.exp(-((self.nodes - correlation * self.nodes[:, None]) ** 2) / (2 * (1 - correlation**2)))
        return densities / densities.sum(axis=1, keepdims=True)


class _HermiteLine:
    """Gauss-Hermite nodes, by Golub and Welsch's method, for a factor of little effect."""

    def __init__(self, size: int) -> None:
        self.nodes, self.modes = eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1, size)))

    def transition(self, correlation: float) -> Array:
        """The same by Mehler's formula: the polynomial of degree n shrinks by the correlation to the power n."""
        shrunk = correlation ** np.arange(len(self.nodes))[:, None] * self.modes
        return (self.modes / self.modes[0]).T @ (shrunk * self.modes[0])


# Small contracts among many assets


def by_differences(deal: Deal, finer: int = 1) -> Estimate:
    """The value of an option with any exercise on one or two assets, or of an exchange among three, by `truth`."""
    model, option, spots = deal
    if len(spots) == 1:
        spots = spots * (option.weights or 1)
        option = replace(option, on="spot", weights=None)
        (volatility,), (paid,) = model.volatility, model.dividend_yield
        model = rbffd.BlackScholes(rate=model.rate, volatility=volatility, dividend_yield=paid)
    true = truth(model, option, spots, curve_changes(model), finer)
    return Estimate(float(true.values["value"][0]), float(true.uncertainties["value"][0]))


def with_copy(deal: Deal, asset: int, share: float) -> Deal:
    """A deal of the same value, with a perfectly correlated copy of an asset.

    share: under 1. In a basket, the copy takes so much of the weight; otherwise it trails by this ratio for ever.
    """
    option, volatility, spot = deal.option, deal.model.volatility[asset], deal.spots[asset]
    if option.on != "basket":
        return _with_asset(deal, asset, 1.0, volatility, spot * share ** _side(option))
    weights = [*option.weights, share * option.weights[asset]]
    weights[asset] *= 1 - share
    return _with_asset(deal, asset, 1.0, volatility, spot)._replace(option=replace(option, weights=weights))


def with_bystander(deal: Deal, asset: int, correlation: float, volatility: float) -> Deal:
    """A deal of the same value, with one more asset that has no weight, or is hopelessly far behind `asset`."""
    option, spot = deal.option, deal.spots[asset]
    if option.on == "basket":
        larger = _with_asset(deal, asset, correlation, volatility, spot)
        return larger._replace(option=replace(option, weights=[*option.weights, 0.0]))
    own_variance = _law(deal, option.maturity)[2][asset, asset]
    deviation = math.sqrt(own_variance) + volatility * math.sqrt(option.maturity)  # of their ratio, at most
    distance = _HOPELESS * deviation + deviation**2 / 2
    return _with_asset(deal, asset, correlation, volatility, spot * math.exp(-_side(option) * distance))


def _with_asset(deal: Deal, partner: int, correlation: float, volatility: Any, spot: float) -> Deal:
    """The deal with a last asset that has its partner's yield, and is tied to the others only through the partner."""
    model, matrix = deal.model, np.array(deal.model.correlation)
    row = correlation * matrix[partner]
    larger = rbffd.MultiBlackScholes(
        rate=model.rate,
        volatility=[*model.volatility, volatility],
        dividend_yield=[*model.dividend_yield, model.dividend_yield[partner]],
        correlation=np.block([[matrix, row[:, None]], [row, 1.0]]),
    )
    return Deal(larger, deal.option, np.append(deal.spots, spot))


def reordered(deal: Deal, order: Sequence[int]) -> Deal:
    """The same deal with its assets in another order."""
    model, option, spots = deal
    shuffled = rbffd.MultiBlackScholes(
        rate=model.rate,
        volatility=[model.volatility[k] for k in order],
        dividend_yield=[model.dividend_yield[k] for k in order],
        correlation=np.array(model.correlation)[np.ix_(order, order)],
    )
    weights = option.weights and [option.weights[k] for k in order]
    return Deal(shuffled, replace(option, weights=weights), spots[list(order)])
