"""The keys that a book's columns can hold, and the other names and words that desks use for them."""

import re
from dataclasses import fields

from rbffd.files.text import word
from rbffd.finance.contracts.autocallable import Autocallable
from rbffd.finance.contracts.option import PAYOFFS, Barrier, Option
from rbffd.finance.job import MODELS as ALL_MODELS

MODELS = {name: kind for name, kind in ALL_MODELS.items() if name != "implied_surface"}  # which has a spot of its own
_METHOD = "space layout nodes steps stencil_size degree kernel stepper obstacle linear_solver"
# The table of a job that each key belongs to.
KEYS = {
    **{each.name: "model" for model in MODELS.values() for each in fields(model) if each.init},  # type: ignore[arg-type]
    **{each.name: "contract" for each in fields(Option)},
    **{each.name: "barrier" for each in fields(Barrier) if each.name != "times"},  # which a local volatility has too
    **{f"{name}_kind": "kind" for name in ("rate", "dividend_yield", "volatility")},
    **dict.fromkeys(_METHOD.split(), "method"),
    **{"model": "model", "spot": "at", "variance": "at", "barrier_times": "barrier"},
    **dict.fromkeys(("tol", "today", "day_count"), "job"),
}
ONE_SIDED_BARRIER = ("barrier_level", "barrier_type")  # which together spell `knock`, and `lower` or `upper`
# Keys only under a header that has an autocallable, so that other books may mean anything by such names.
CONTRACT_TYPE = "contract_type"
OF_NOTES = ("observation_times", *(each.name for each in fields(Autocallable) if each.name != "times"))
HOLIDAYS = "holidays"  # which no column holds, but the caller may give for all rows
OF_BLACK_SCHOLES = ("rate", "dividend_yield", "dividends", "volatility")
HOLD_DATES: tuple[str, ...] = ("today", "maturity", "exercise", "exercise_from", "fixings", "barrier_times", "times")
HOLD_DATES += ("observation_times", "protection_times")
HOLD_CURVES = ("rate", "dividend_yield", "volatility", "dividends", "lower", "upper")

_SAME_AS_KEYS = {
    "heston_theta": "theta",
    "model_rho": "rho",
    **{f"barrier_{name}": name for name in ("knock", "lower", "upper", "rebate")},
}
# Without spaces or signs. A name that may mean several keys is settled by its cells.
_USUAL_NAMES = {
    CONTRACT_TYPE: "type kind contract product producttype instrument instrumenttype",
    "payoff": "type optiontype opttype callput putcall cp pc cpflag callorput putorcall right kind payofftype",
    "exercise": "style exercisetype exercisestyle optionstyle exstyle extype type optiontype opttype kind",
    "model": "modeltype modelname pricingmodel type",
    "spot": "s s0 spotprice underlyingprice underlyingspot stockprice underlying",
    "strike": "k strikeprice exerciseprice",
    "maturity": "t expiry expiration expirydate expirationdate maturitydate ttm timetomaturity timetoexpiry years",
    "rate": "r riskfree riskfreerate interestrate rf rfr",
    "volatility": "vol iv impliedvol impliedvolatility implvol",
    "dividend_yield": "divyield dividendrate divrate dividendyld divyld q",
    "dividends": "divs dividendschedule",
    "variance": "v0 initialvariance",
    "tol": "tolerance",
    "today": "valuationdate pricingdate asof asofdate valuedate evaluationdate",
    "day_count": "daycounter daycountconvention",
    "lower": "lowerbarrier downbarrier",
    "upper": "upperbarrier upbarrier",
    "barrier_level": "barrierlevel barrierprice",
    "barrier_type": "barriertype barrierkind barrierstyle knocktype",
}
_KEYS_BY_USUAL_NAME: dict[str, list[str]] = {}
for _key in (*KEYS, *ONE_SIDED_BARRIER):
    for _name in {_key.replace("_", ""), *_USUAL_NAMES.get(_key, "").split()}:
        _KEYS_BY_USUAL_NAME.setdefault(_name, []).append(_key)

_USUAL_WORDS = {
    "payoff": {
        **dict.fromkeys(PAYOFFS, ""),
        "call": "c calls ce",
        "put": "p puts pe",
        "digital_call": "binarycall cashornothingcall",
        "digital_put": "binaryput cashornothingput",
        "autocallable": "autocall",
    },
    CONTRACT_TYPE: {"autocallable": "autocall", "option": "vanilla"},
    **{flag: {"true": "yes y 1", "false": "no n 0"} for flag in ("memory", "breached")},
    "exercise": {"european": "e eu eur euro", "american": "a am ame amer us", "bermudan": "berm"},
    "model": {
        **dict.fromkeys(MODELS, ""),
        "black_scholes": "bs bsm blackscholesmerton",
        "local_volatility": "lv localvol",
    },
    "knock": {"out": "ko knockout", "in": "ki knockin"},
    "barrier_type": {
        **{
            f"{side}_{knock}": f"{side}and{knock} {side[0]}{knock[0]}"
            for side in ("down", "up")
            for knock in ("in", "out")
        },
        "none": "vanilla no na",
    },
}
_WORDS = {
    key: {each: own for own, others in words.items() for each in (own.replace("_", ""), *others.split())}
    for key, words in _USUAL_WORDS.items()
}


def bare(text: str) -> str:
    """Its letters and digits alone, in lower case: "Div. Yield" is "divyield"."""
    return re.sub(r"[\W_]", "", text.lower())


def key_of(column: str) -> str | None:
    """The key that is a column's own name, if any."""
    name = word(column).strip("\"'")
    return name if name in KEYS else _SAME_AS_KEYS.get(name)


def keys_usually_named(column: str) -> list[str]:
    """A unit beside a name, as in "vol (%)" or "expiry in days", makes it no usual one."""
    return [] if "%" in column else _KEYS_BY_USUAL_NAME.get(bare(column), [])


def may_name_contracts(column: str) -> bool:
    return bare(column) in (bare(CONTRACT_TYPE), *_USUAL_NAMES[CONTRACT_TYPE].split())


def takes_words(key: str) -> bool:
    return key in _WORDS


def usual_word(key: str, cell: str) -> str | None:
    """The library's own word for what a cell says, if it is a usual one for this key."""
    return _WORDS[key].get(bare(cell)) if key in _WORDS and len(cell) < 40 else None
