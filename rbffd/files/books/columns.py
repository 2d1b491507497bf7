"""The keys that the columns of a book can hold, their aliases, and the matching of a header to them."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields

from rbffd.errors import InputError, brief, unknown
from rbffd.files.text import alphanumeric, is_blank, word
from rbffd.finance import job
from rbffd.finance.contracts.autocallable import Autocallable
from rbffd.finance.contracts.option import PAYOFFS, Barrier, Option

# An implied surface has a spot of its own, so no row can hold one.
MODELS = {name: kind for name, kind in job.MODELS.items() if name != "implied_surface"}
_METHOD_KEYS = "space layout nodes steps stencil_size degree kernel stepper obstacle linear_solver"
# Each key, with the table of a job that it belongs to. A barrier's `times` is renamed, since a model has them too.
KEYS = {
    **{each.name: "model" for model in MODELS.values() for each in fields(model) if each.init},  # type: ignore[arg-type]
    **{each.name: "contract" for each in fields(Option)},
    **{each.name: "barrier" for each in fields(Barrier) if each.name != "times"},
    **{f"{name}_kind": "kind" for name in ("rate", "dividend_yield", "volatility")},
    **dict.fromkeys(_METHOD_KEYS.split(), "method"),
    **{"model": "model", "spot": "at", "variance": "at", "barrier_times": "barrier"},
    **dict.fromkeys(("tol", "today", "day_count"), "job"),
}
ONE_SIDED_BARRIER = ("barrier_level", "barrier_type")  # together they give `knock`, and `lower` or `upper`
# These are read only under a header that has an autocallable, so other books may mean anything by them.
NOTE_KEYS = ("observation_times", *(each.name for each in fields(Autocallable) if each.name != "times"))
# These are no terms of a contract, and are read only on request.
POSITION_KEYS = ("quantity", "multiplier", "side")
QUOTE_KEYS = ("value", "bid", "ask", "weight")

BLACK_SCHOLES_KEYS = ("rate", "dividend_yield", "dividends", "volatility")
CURVE_KEYS = (*BLACK_SCHOLES_KEYS, "lower", "upper")

RESULTS = ("value", "error", "delta", "gamma", "theta", "status")
OPTIONAL_GREEKS = ("vega", "rho", "vanna", "volga")
POSITION = "position_"  # the prefix of a result that is multiplied by the size of the position

# These may be a book's own Greeks or a share's beta. Each is a model's parameter only beside one of the keys given.
AMBIGUOUS_NAMES = {"theta": {"kappa"}, "rho": {"kappa", "nu"}, "beta": {"nu"}}
UNAMBIGUOUS_NAMES = {"theta": "heston_theta", "rho": "model_rho"}
_OWN_NAMES = {
    **{key: key for key in KEYS},
    **{name: key for key, name in UNAMBIGUOUS_NAMES.items()},
    **{f"barrier_{key}": key for key in ("knock", "lower", "upper", "rebate")},
}

# The other names that desks give to each key, without spaces or signs. The cells decide among keys that share one.
ALIASES = {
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
    "barrier_level": "barrierprice",
    "barrier_type": "barrierkind barrierstyle knocktype",
    "contract_type": "contracttype type kind contract product producttype instrument instrumenttype",
    "quantity": "qty position contracts lots netquantity netposition",
    "multiplier": "mult contractsize contractmultiplier lotsize pointvalue",
    "side": "buysell longshort direction bs",
    "value": "price quote premium mid midprice mark marketprice optionprice",
    "bid": "bidprice bestbid",
    "ask": "askprice offer bestask bestoffer",
}
# For each key that holds a word: the library's own words, and the others that desks write for them.
_SYNONYMS = {
    "payoff": {
        **dict.fromkeys(PAYOFFS, ""),
        "call": "c calls ce",
        "put": "p puts pe",
        "digital_call": "binarycall cashornothingcall",
        "digital_put": "binaryput cashornothingput",
        "autocallable": "autocall",
    },
    "contract_type": {"autocallable": "autocall", "option": "vanilla"},
    "exercise": {"european": "e eu eur euro", "american": "a am ame amer us", "bermudan": "berm"},
    "model": {
        **dict.fromkeys(MODELS, ""),
        "black_scholes": "bs bsm blackscholesmerton",
        "local_volatility": "lv localvol",
    },
    "knock": {"out": "ko knockout", "in": "ki knockin"},
    "barrier_type": {
        "down_in": "downandin di",
        "down_out": "downandout do",
        "up_in": "upandin ui",
        "up_out": "upandout uo",
        "none": "vanilla no na",
    },
    "memory": {"true": "yes y 1", "false": "no n 0"},
    "breached": {"true": "yes y 1", "false": "no n 0"},
    "side": {"buy": "b long l bought", "sell": "s short sold"},
}

_KEYS_BY_ALIAS: dict[str, list[str]] = {}
for _key in (*KEYS, *ONE_SIDED_BARRIER):
    for _alias in {alphanumeric(_key), *ALIASES.get(_key, "").split()}:
        _KEYS_BY_ALIAS.setdefault(_alias, []).append(_key)
WORDS = {
    key: {each: own for own, others in synonyms.items() for each in (alphanumeric(own), *others.split())}
    for key, synonyms in _SYNONYMS.items()
}
_ERROR_VALUE = re.compile(r"#.*|nan|\?", re.IGNORECASE)  # what spreadsheets and databases leave for no value
_FRACTION = re.compile(r"-?(0|0?[.,]\d+|[\d.,]+ ?%)")


def own_key(name: str) -> str | None:
    """Return the key whose own name this header is, if any."""
    return _OWN_NAMES.get(word(name).strip("\"'"))


def keys_for_alias(name: str) -> list[str]:
    """Return the keys that this header may stand for. With a unit, as in "vol (%)", it is no alias."""
    return [] if "%" in name else _KEYS_BY_ALIAS.get(alphanumeric(name), [])


def own_word(key: str, cell: str) -> str | None:
    """Return the library's word for what a cell says, as "put" for a payoff of "P"; or None if it is not known."""
    return WORDS[key].get(alphanumeric(cell)) if key in WORDS else None


def checked_mapping(given: Mapping[str, str | None] | None, extra_keys: Collection[str]) -> dict[str, str | None]:
    """Return the user's map from headers to keys in normal spelling. None marks a column to pass through."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"columns is {brief(given)}; it must be a dict from your headers to keys")
    allowed = [*KEYS, *ONE_SIDED_BARRIER, "contract_type", *NOTE_KEYS, *extra_keys]
    mapping = {}
    for header, name in (given or {}).items():
        key = (own_key(str(name)) or word(str(name))) if name else None
        if key and key not in allowed:
            raise unknown(f"columns: the key for {brief(header)}", name, allowed)
        mapping[word(str(header))] = key
    return mapping


def earlier_results(names: Sequence[str]) -> dict[str, int]:
    """Return the columns that an earlier run wrote, by name, if the book is its output."""
    last = {name.removesuffix(".1"): column for column, name in enumerate(names)}  # pandas marks a repeated name so
    if not all(name in last for name in RESULTS):
        return {}
    optional = (*OPTIONAL_GREEKS, *(POSITION + name for name in (*RESULTS, *OPTIONAL_GREEKS)))
    added = [name for name in optional if last["theta"] < last.get(name, -1) < last["status"]]
    return {name: last[name] for name in (*RESULTS, *added)}


def match_keys(
    names: Mapping[int, str], cells: Callable[[int], set[str]], mapping: Mapping[str, str | None]
) -> dict[str, int]:
    """Return the column of each key: by the user's mapping, else by its own name, else by an alias that its cells fit.

    names: the header of each column. cells: gives the distinct cells of a column that are not empty.
    """
    keys: dict[str, int] = {}

    def assign(key: str, column: int) -> None:
        if keys.setdefault(key, column) != column:
            raise InputError(f"the book has two columns for {key}")

    for column, name in names.items():
        if (key := mapping.get(word(name))) and key not in (*POSITION_KEYS, *QUOTE_KEYS):
            assign(key, column)
    mapped = set(keys)
    present = {*mapped, *map(own_key, names.values())}
    free = {column: name for column, name in names.items() if word(name) not in mapping}
    for column, name in list(free.items()):
        is_ambiguous = name in AMBIGUOUS_NAMES
        if is_ambiguous and (_is_named_apart(name, names.values()) or not AMBIGUOUS_NAMES[name] & present):
            del free[column]
        elif (key := own_key(name)) and key not in mapped:
            assign(key, column)
            del free[column]

    def payoffs(column: int) -> set[str | None]:
        return {own_word("payoff", cell) for cell in cells(column)} - {None}

    for column, name in free.items():
        if alphanumeric(name) in ALIASES["contract_type"].split() and payoffs(column) == {"autocallable"}:
            keys.setdefault("contract_type", column)
    excluded = ONE_SIDED_BARRIER if "lower" in keys or "upper" in keys else ()
    for column, name in free.items():
        for key in keys_for_alias(name):
            is_open = key not in keys and key not in excluded and column not in keys.values()
            if is_open and cells_fit(key, name, cells(column)):
                keys[key] = column
    if any("autocallable" in payoffs(keys[key]) for key in ("contract_type", "payoff") if key in keys):
        for column, name in free.items():
            if word(name) in NOTE_KEYS:
                keys.setdefault(word(name), column)
    return dict(sorted(keys.items(), key=lambda item: item[1]))


def _is_named_apart(key: str, names: Collection[str]) -> bool:
    return any(own_key(name) == key for name in names if name not in AMBIGUOUS_NAMES)


def cells_fit(key: str, name: str, cells: set[str]) -> bool:
    """Return whether a column with these cells could hold this key. A `style` may be an investor's, and `q` a count."""
    cells = {cell for cell in cells if not (is_blank(cell) or _ERROR_VALUE.fullmatch(cell))}
    if key in WORDS:
        words = [own_word(key, cell) for cell in cells if len(alphanumeric(cell)) > 1]
        letters = [own_word(key, cell) for cell in cells if len(alphanumeric(cell)) == 1]
        return any(words) if words else bool(letters) and all(letters)
    if alphanumeric(name) == "q":
        return all(map(_FRACTION.fullmatch, cells))
    with_digits = sum(bool(re.search(r"\d", cell)) for cell in cells)
    return not cells or with_digits > (0 if key == "day_count" else len(cells) / 2)
