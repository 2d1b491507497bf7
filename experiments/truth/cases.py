"""Published test problems as jobs, with their true values. Each entry says where its values come from."""

from typing import Any, NamedTuple


class Case(NamedTuple):
    job: dict[str, Any]
    value: list[float]
    accuracy: float = 1e-8  # of the values


def _case(model: dict, contract: dict, at: dict, tol: float, value: list[float], accuracy: float = 1e-8) -> Case:
    return Case({"model": model, "contract": contract, "at": at, "tol": tol}, value, accuracy)


def _option(payoff: str, strike: float, maturity: float, **more: Any) -> dict[str, Any]:
    return {"payoff": payoff, "strike": strike, "maturity": maturity, **more}


def _lognormal(rate: float, volatility: float, **more: Any) -> dict[str, Any]:
    return {"type": "black_scholes", "rate": rate, "volatility": volatility, **more}


def benchop_local_volatility(spot: Any, time: float) -> Any:
    return 0.15 + 0.15 * (0.5 + 2 * time) * (spot / 100 - 1.2) ** 2 / ((spot / 100) ** 2 + 1.44)


_SPOTS, _LOW_SPOTS = {"spot": [90, 100, 110]}, {"spot": [8, 9, 10, 11, 12]}
_DIAGONAL = {"spot": [[90, 90], [100, 100], [110, 110]]}
_PAIR = {"type": "multi_black_scholes", "rate": 0.03, "volatility": [0.15, 0.15], "correlation": [[1, 0.5], [0.5, 1]]}
_BASKET, _AMERICAN = {"on": "basket", "weights": [0.5, 0.5]}, {"exercise": "american"}
_GUARIN_HESTON = {"type": "heston", "rate": 0.1, "kappa": 5, "theta": 0.16, "sigma": 0.9, "rho": 0.1}
_GUARIN_POINTS = {"spot": [8, 9, 10, 11, 12] * 2, "variance": [0.0625] * 5 + [0.25] * 5}
_GUARIN_CEV = {"type": "cev", "rate": 0.1, "volatility": 0.25, "exponent": 0.5}
_DIVIDEND = _lognormal(0.03, 0.15, dividends=[{"time": 0.4, "proportion": 0.03}])
_FELLER = {"type": "heston", "rate": 0.0, "kappa": 2.58, "theta": 0.043, "sigma": 1.0, "rho": -0.36}
_FELLER_POINTS = {"spot": [75, 100, 125], "variance": 0.114}

# fmt: off
CASES = {
    # Quadrature of the conditional closed form.
    "milovanovic-basket-european": _case(
        _PAIR, _option("call", 100, 1, **_BASKET), _DIAGONAL, 1e-4, [2.11426669109, 6.71751591402, 14.1509665542]),
    # A separate RBF-FD code on 12,210 and 23,770 nodes.
    "milovanovic-basket-american": _case(
        _PAIR, _option("put", 100, 1, **_BASKET, **_AMERICAN), _DIAGONAL, 1e-3, [10.28338, 4.0561, 1.26014], 3e-5),
    # Quarterly dividends. The sweep's finite differences agree.
    "listed-put": _case(
        {**_lognormal(0.04, 0.3), "dividends": [{"time": (30 + 90 * k) / 360, "cash": 0.8} for k in range(8)]},
        _option("put", 100, 2, **_AMERICAN), {"spot": [100]}, 1e-3, [15.71469], 1e-5),
    # Heston's integral.
    "milovanovic-heston-european": _case(
        {"type": "heston", "rate": 0.03, "kappa": 2, "theta": 0.0225, "sigma": 0.25, "rho": -0.5},
        _option("call", 100, 1), {**_SPOTS, "variance": 0.0225}, 1e-4, [2.30253584281, 7.37983249615, 14.9740052771]),
    "guarin-heston-european": _case(
        _GUARIN_HESTON, _option("put", 10, 0.25), _GUARIN_POINTS, 1e-5,
        [1.83886808497, 1.04834734928, 0.501465690731, 0.208187010298, 0.0804285036501,
         1.97731053652, 1.27999542786, 0.769694985688, 0.43604745006, 0.237258480799]),
    "benchop-slv-heston": _case(
        _FELLER, _option("call", 100, 1), _FELLER_POINTS, 1e-4, [0.90850272846, 9.04665011922, 28.5147863993]),
    "heston-feller-ten-years": _case(
        {"type": "heston", "rate": 0.0, "kappa": 0.5, "theta": 0.04, "sigma": 1.0, "rho": -0.9},
        _option("put", 100, 10), {**_SPOTS, "variance": 0.04}, 1e-3, [15.9071297586, 13.084670137, 11.3445955356]),
    # A separate code on 31,061 nodes; within 2e-5 of Ikonen and Toivanen's values, as Guarin et al. quote them.
    "guarin-heston-american": _case(
        _GUARIN_HESTON, _option("put", 10, 0.25, **_AMERICAN), _GUARIN_POINTS, 1e-4,
        [2.0, 1.107624, 0.520035, 0.213679, 0.082044, 2.07837, 1.333639, 0.795983, 0.448276, 0.242807], 1e-5),
    # Finite differences on two fine grids, extrapolated.
    "guarin-cev-american": _case(
        _GUARIN_CEV, _option("put", 10, 0.25, **_AMERICAN), _LOW_SPOTS, 1e-5,
        [2.0, 1.0, 0.0864177758041, 0.000111325869243, 1.42452032721e-09], 3e-6),
    # Closed forms.
    "guarin-cev-european": _case(
        _GUARIN_CEV, _option("put", 10, 0.25), _LOW_SPOTS, 1e-6,
        [1.75309919635, 0.756502167158, 0.0624350753653, 0.000100274766057, 1.39450051506e-09]),
    "guarin-bs-european": _case(
        _lognormal(0.1, 0.25), _option("put", 10, 0.25), _LOW_SPOTS, 1e-6,
        [1.77963572476, 0.937019982681, 0.378548681256, 0.11565911449, 0.0272991335731]),
    "rad-european": _case(
        _lognormal(0.05, 0.2), _option("put", 10, 0.5), _LOW_SPOTS, 1e-6,
        [1.79871459935, 0.988041949825, 0.441971978051, 0.160637523921, 0.0483443949859]),
    "pena-european": _case(_lognormal(0.05, 0.3), _option("call", 15, 1), {"spot": [15]}, 1e-6, [2.1346882179]),
    "pena-up-and-out": _case(
        _lognormal(0.05, 0.3), _option("call", 15, 1, barrier={"knock": "out", "upper": 30}), {"spot": [15]}, 1e-6,
        [1.81872350823]),
    # Andersen, Lake and Offengenden's integral equation, in QuantLib 1.44.
    "guarin-bs-american": _case(
        _lognormal(0.1, 0.25), _option("put", 10, 0.25, **_AMERICAN), _LOW_SPOTS, 1e-5,
        [2.00000000057, 1.03046283252, 0.402425395616, 0.12067513033, 0.0281735376908], 1e-7),
    "rad-american": _case(
        _lognormal(0.1, 0.3), _option("put", 100, 1, **_AMERICAN), {"spot": [80, 90, 100, 110, 120]}, 1e-4,
        [20.2689011668, 13.1206934041, 8.3376850845, 5.20873362539, 3.20768172025], 1e-6),
    "pena-american-3y": _case(
        _lognormal(0.08, 0.2), _option("put", 100, 3, **_AMERICAN), {"spot": [100]}, 1e-4, [6.93218912573], 1e-6),
    "pena-american-5m": _case(
        _lognormal(0.1, 0.4), _option("put", 50, 5 / 12, **_AMERICAN), {"spot": [50]}, 1e-4, [4.28421567725], 1e-6),
    "benchop-1b": _case(
        _lognormal(0.03, 0.15), _option("put", 100, 1, **_AMERICAN), _SPOTS, 1e-4,
        [10.7265416342, 4.82064378678, 1.82822510436], 1e-6),
    # BENCHOP (von Sydow et al. 2015) and BENCHOP-SLV (2019).
    "benchop-1a": _case(
        _lognormal(0.03, 0.15), _option("call", 100, 1), _SPOTS, 1e-5, [2.75844385615, 7.48508759391, 14.7020196697]),
    "benchop-1c": _case(
        _lognormal(0.03, 0.15), _option("call", 100, 1, barrier={"knock": "out", "upper": 125}), _SPOTS, 1e-5,
        [1.82251225595, 3.29408651628, 3.22159113125]),
    "benchop-2-european": _case(
        _DIVIDEND, _option("call", 100, 0.5), _SPOTS, 1e-5, [0.623811094546, 3.42271219288, 9.60700910994]),
    "benchop-2-american": _case(
        _DIVIDEND, _option("call", 100, 0.5, **_AMERICAN), _SPOTS, 5e-5, [0.837358764005, 4.48403433008, 11.877216587],
        2e-6),
    "benchop-3": _case(
        {"type": "local_volatility", "rate": 0.03, "volatility": benchop_local_volatility}, _option("call", 100, 1),
        _SPOTS, 1e-5, [2.95517, 7.64217, 14.78425], 1e-5),
    "benchop-5": _case(
        {**_lognormal(0.03, 0.15), "type": "merton", "jump_intensity": 0.4, "jump_mean": -0.5, "jump_volatility": 0.4},
        _option("call", 100, 1), _SPOTS, 1e-4, [7.54252601267, 14.3362508853, 22.3599695652]),
    "benchop-6": _case(
        _PAIR, _option("call", 0, 1, on="basket", weights=[1, -1]),
        {"spot": [[100, 90], [100, 100], [100, 110], [90, 100], [110, 100]]}, 1e-4,
        [12.0217274256, 5.97852881058, 2.50024480669, 2.02172742565, 12.5002448067]),
    "benchop-slv-sabr-1": _case(
        {"type": "sabr", "rate": 0.0, "beta": 0.5, "nu": 0.4, "rho": 0.0}, _option("call", 0.5, 2),
        {"spot": [0.5], "volatility": 0.5}, 1e-5, [0.193836689414], 1e-5),
    "benchop-slv-sabr-2": _case(
        {"type": "sabr", "rate": 0.0, "beta": 0.5, "nu": 0.8, "rho": -0.6}, _option("call", 0.07, 10),
        {"spot": [0.07], "volatility": 0.4}, 5e-5, [0.0465857534913], 1e-5),
    "benchop-slv-heston-no-touch": _case(
        _FELLER, _option("digital_call", 0, 1, barrier={"knock": "out", "lower": 50, "upper": 150}), _FELLER_POINTS,
        1e-4, [0.834539127388, 0.899829293209, 0.668399975738], 1e-5),
    # Linetsky (2004).
    "linetsky-asian": _case(
        _lognormal(0.05, 0.5), _option("call", 2, 1, on="average"), {"spot": [2.0]}, 1e-6, [0.2464156905]),
    # The fixed-strike symmetry, and Večeř's equation on two fine grids.
    "belova-average-strike": _case(
        _lognormal(0.1, 0.4), {"payoff": "call", "on": "average_strike", "maturity": 0.5}, {"spot": [1.0]}, 1e-5,
        [0.0770261114916]),
    # Lattice values quoted by Andersen and Broadie (2004).
    "andersen-broadie-max-call": _case(
        {**_PAIR, "rate": 0.05, "dividend_yield": 0.1, "volatility": [0.2, 0.2], "correlation": 0},
        _option("call", 100, 3, on="max", exercise=[k / 3 for k in range(1, 10)]), _DIAGONAL, 1e-3,
        [8.075, 13.902, 21.345], 4e-3),
    # Deng, Li and Zhou's problem. Quadrature and QuantLib's ChoiBasketEngine agree on this value to 1e-12.
    "three-asset-spread": _case(
        {"type": "multi_black_scholes", "rate": 0.05, "volatility": [0.3, 0.3, 0.3],
         "correlation": [[1, 0.2, 0.8], [0.2, 1, 0.4], [0.8, 0.4, 1]]},
        _option("call", 40, 0.25, on="basket", weights=[1, -1, -1]), {"spot": [[150, 60, 50]]}, 1e-3, [7.66102114158]),
}
# fmt: on


def at_points(case: Case, points: slice) -> Case:
    """The case at some of its points, which must share their variance."""
    at = {"spot": case.job["at"]["spot"][points]}
    if isinstance(variance := case.job["at"].get("variance"), list):
        at["variance"] = variance[points][0]
    return Case({**case.job, "at": {**case.job["at"], **at}}, case.value[points], case.accuracy)
