"""Which key each column of a book holds."""

import re
from collections.abc import Callable, Mapping, Sequence

from rbffd.errors import InputError, brief, unknown
from rbffd.files.books.names import (
    CONTRACT_TYPE,
    KEYS,
    OF_NOTES,
    ONE_SIDED_BARRIER,
    bare,
    key_of,
    keys_usually_named,
    may_name_contracts,
    takes_words,
    usual_word,
)
from rbffd.files.text import is_blank, word

Cells = Callable[[int], set[str]]  # the distinct cells of a column that are not empty

RESULTS = ("value", "error", "delta", "gamma", "theta", "status")
ON_REQUEST = ("vega", "rho", "vanna", "volga")
POSITION = "position_"  # before the name of a result, for that times the size of the position

# A book's own Greeks or a share's beta, unless it has a column of a model that they are parameters of.
SHARED_NAMES = {"theta": {"kappa"}, "rho": {"kappa", "nu"}, "beta": {"nu"}}
APART_FROM_GREEKS = {"theta": "heston_theta", "rho": "model_rho"}
_OTHER_KEYS = (*ONE_SIDED_BARRIER, CONTRACT_TYPE, *OF_NOTES)
_NO_VALUE = re.compile(r"#.*|nan|\?", re.IGNORECASE)  # as spreadsheets and databases leave them


def checked_mapping(given: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """The user's keys by plain column name; None for a column that is to be passed through."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"columns is {brief(given)}; it must be a dict from your headers to keys")
    mapping = {}
    for header, key in (given or {}).items():
        spelt = word(str(key)) if key else None
        if spelt and not key_of(spelt) and spelt not in _OTHER_KEYS:
            raise unknown(f"columns: the key for {brief(header)}", key, [*KEYS, *_OTHER_KEYS])
        mapping[word(str(header))] = spelt and (key_of(spelt) or spelt)
    return mapping


def earlier_results(header: Sequence[str]) -> list[int]:
    """The columns that an earlier run wrote, if the book is its output. Others may have been added anywhere."""
    last = {name.removesuffix(".1"): column for column, name in enumerate(header)}  # as pandas marks a repeated name
    if not all(name in last for name in RESULTS):
        return []
    added = (*ON_REQUEST, *(POSITION + name for name in (*RESULTS, *ON_REQUEST)))
    between = [last[name] for name in added if last["theta"] < last.get(name, -1) < last["status"]]
    return [*(last[name] for name in RESULTS), *between]


def keys_of(header: Sequence[str], cells: Cells, mapping: Mapping[str, str | None]) -> list[str | None]:
    """The user's own choice comes first, then a key's own name, and then a usual name whose cells bear it out."""
    keys = [mapping.get(word(name)) for name in header]
    chosen = set(keys)
    is_open = [word(name) not in mapping for name in header]
    named = {*chosen, *map(key_of, header)}
    named_apart = {key_of(name) for name in header if name not in SHARED_NAMES}
    for column, name in enumerate(header):
        if name in SHARED_NAMES and (name in named_apart or not SHARED_NAMES[name] & named):
            is_open[column] = False
        if is_open[column] and (key := key_of(name)) and key not in chosen:
            keys[column] = key
    for key in filter(None, keys):
        if keys.count(key) > 1:
            raise InputError(f"the book has two columns for {key}")
    for column, name in enumerate(header):
        if is_open[column] and may_name_contracts(name) and CONTRACT_TYPE not in keys:
            payoffs = {usual_word("payoff", cell) for cell in cells(column)} - {None}
            keys[column] = CONTRACT_TYPE if payoffs == {"autocallable"} else None
    has_own_barrier = bool({"lower", "upper"} & set(keys))
    for column, name in enumerate(header):
        for key in keys_usually_named(name) if is_open[column] and not keys[column] else ():
            is_taken = key in keys or (key in ONE_SIDED_BARRIER and has_own_barrier)
            if not is_taken and bear_out(key, bare(name), cells(column)):
                keys[column] = key
                break
    naming = [column for column, key in enumerate(keys) if key in (CONTRACT_TYPE, "payoff")]
    if any(usual_word("payoff", cell) == "autocallable" for column in naming for cell in cells(column)):
        for column, name in enumerate(header):
            if is_open[column] and word(name) in OF_NOTES and word(name) not in keys:
                keys[column] = word(name)
    return keys


def bear_out(key: str, name: str, cells: set[str]) -> bool:
    """Whether these cells could be of this key. A `style` may be an investor's, and a `q` a quantity."""
    cells = {cell for cell in cells if not (is_blank(cell) or _NO_VALUE.fullmatch(cell))}
    if takes_words(key):
        words = [usual_word(key, cell) for cell in cells if len(bare(cell)) > 1]
        letters = [usual_word(key, cell) for cell in cells if len(bare(cell)) == 1]
        return any(words) or (bool(letters) and all(letters) and not words)
    if name == "q":
        return all(re.fullmatch(r"-?(0|0?[.,]\d+|[\d.,]+ ?%)", cell) for cell in cells)
    return not cells or 2 * sum(bool(re.search(r"\d", cell)) for cell in cells) > len(cells) * (key != "day_count")
