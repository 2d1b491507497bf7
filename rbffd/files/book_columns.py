"""Which key each column of a book holds, and which unused columns look as if they should hold one."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

from rbffd.errors import InputError, brief, unknown
from rbffd.files.book_names import KEYS, ONE_SIDED_BARRIER, bare, key_of, keys_usually_named, takes_words, usual_word
from rbffd.files.text import word

Cells = Callable[[int], set[str]]  # the distinct cells of a column that are not empty

RESULTS = ("value", "error", "delta", "gamma", "theta", "status")
ON_REQUEST = ("vega", "rho")

_TERM_IN_NAME = re.compile(
    r"exercis|style|barrier|knock|dividend|yield|strike|expir|matur|volatil|rebate|american|bermud|asian|averag|fixing|"
    r"borrow|payoff|correl|compound|forward|carry|ausüb|early|am.?eu|eu.?am|"
    r"(^|[^a-z])(divs?|dy|ex|h|vols?|repo|ko|ki|fwd|basis|rate|tenor|cap|floor)($|[^a-z])"
)
_TERM_IN_CELL = re.compile(
    r"\b(am[eé]ri[ck]a[ni]|bermudan|asian|barrier|digital|binary|knock|(up|down)\W{0,3}(and\W)?(in|out)\b|[ud][io][cp]$|act/36)",
    re.IGNORECASE,
)
_IMPLAUSIBLE_YEARS, _IMPLAUSIBLE_RATE = 21, 0.25
# A book's own Greeks, unless it has a column of a model that they are parameters of.
_ALSO_GREEKS = {"theta": {"kappa"}, "rho": {"kappa", "nu"}}


def checked_mapping(given: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """The user's keys by plain column name; None for a column that is to be passed through."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"columns is {brief(given)}; it must be a dict from your headers to keys")
    mapping = {}
    for header, key in (given or {}).items():
        spelt = word(str(key)) if key else None
        if spelt and not key_of(spelt) and spelt not in ONE_SIDED_BARRIER:
            raise unknown(f"columns: the key for {brief(header)}", key, [*KEYS, *ONE_SIDED_BARRIER])
        mapping[word(str(header))] = spelt and (key_of(spelt) or spelt)
    return mapping


def earlier_results(header: Sequence[str]) -> list[int]:
    """The columns that an earlier run wrote, if the book is its output. Others may have been added anywhere."""
    last = {name: column for column, name in enumerate(header)}
    if not all(name in last for name in RESULTS):
        return []
    between = [last[name] for name in ON_REQUEST if last["theta"] < last.get(name, -1) < last["status"]]
    return [*(last[name] for name in RESULTS), *between]


def keys_of(header: Sequence[str], cells: Cells, mapping: Mapping[str, str | None]) -> list[str | None]:
    """The user's own choice comes first, then a key's own name, and then a usual name whose cells bear it out."""
    keys = [mapping.get(word(name)) for name in header]
    chosen = set(keys)
    is_open = [word(name) not in mapping for name in header]
    named = {*chosen, *map(key_of, header)}
    for column, name in enumerate(header):
        is_open[column] &= name not in _ALSO_GREEKS or bool(_ALSO_GREEKS[name] & named)
        if is_open[column] and (key := key_of(name)) and key not in chosen:
            keys[column] = key
    for key in filter(None, keys):
        if keys.count(key) > 1:
            raise InputError(f"the book has two columns for {key}")
    has_own_barrier = bool({"lower", "upper"} & set(keys))
    for column, name in enumerate(header):
        for key in keys_usually_named(name) if is_open[column] and not keys[column] else ():
            is_taken = key in keys or (key in ONE_SIDED_BARRIER and has_own_barrier)
            if not is_taken and _bear_out(key, bare(name), cells(column)):
                keys[column] = key
                break
    return keys


def _bear_out(key: str, name: str, cells: set[str]) -> bool:
    """Whether these cells could be of this key. A `style` may be an investor's, and a `q` a quantity."""
    if takes_words(key):
        words = [usual_word(key, cell) for cell in cells if len(bare(cell)) > 1]
        letters = [usual_word(key, cell) for cell in cells if len(bare(cell)) == 1]
        return any(words) or (bool(letters) and all(letters) and not words)
    if name == "q":
        return all(re.fullmatch(r"-?(0|0?[.,]\d+|[\d.,]+ ?%)", cell) for cell in cells)
    return not cells or 2 * sum(bool(re.search(r"\d", cell)) for cell in cells) > len(cells) * (key != "day_count")


def doubts_of_units(name: str, key: str, cells: set[str], used: Sequence[str | None]) -> Iterator[str]:
    """Of a column that is used. A key's own name says what its units are."""
    if key_of(name) == key:
        return
    numbers = [abs(float(cell.replace(",", "."))) for cell in cells if re.fullmatch(r"-?\d{1,4}([.,]\d+)?", cell)]
    largest = max(numbers, default=0)
    if key == "maturity" and largest and (largest >= _IMPLAUSIBLE_YEARS or re.search("day|month|week", name)):
        yield f"column {name!r} is read as a maturity in years, but may be in other units"
    is_implausible = key in ("rate", "dividend_yield") and largest >= _IMPLAUSIBLE_RATE
    if is_implausible or (largest and re.search(r"%|pct|percent|\bbps?\b", name)):
        yield f"column {name!r} is read as it stands, so that {largest:g} means {largest:.0%}; if it does not, add %"
    has_curves = any(":" in cell and "kind" not in cell for cell in cells)
    if has_curves and f"{key}_kind" in KEYS.keys() - set(used) and re.search(r"impl|\biv\b|zero|discount", name):
        yield f"column {name!r} is read as curves of forwards; if they are not, add the column {key}_kind"


def doubts_of_title(place: str, cells: Sequence[str]) -> Iterator[str]:
    has_pair = sum(map(bool, cells)) > 1 or ":" in cells[0] or "=" in cells[0]
    names = (re.split("[:=]", cell)[0][:60] for cell in cells)
    if has_pair and any(key_of(name) or (len(name) > 1 and keys_usually_named(name)) for name in names):
        yield f"{place} is taken for a title and not used, though it looks like a term of the contracts"


def doubts_of_unused(name: str, cells: set[str], used: Sequence[str | None]) -> Iterator[str]:
    """At most one, of a column that the user has not chosen to pass through."""
    if not cells or name in _ALSO_GREEKS:
        return
    unused = f"column {name!r} is passed through and not used"
    own = [key_of(name)] if key_of(name) else keys_usually_named(name)
    close = difflib.get_close_matches(name[:60], sorted(KEYS.keys() - set(used)), n=1, cutoff=0.8)
    term = next((cell for cell in sorted(cells) if _looks_like_term(cell, used)), None)
    if close:
        yield f"{unused}; did you mean {close[0]!r}?"
    elif term is not None:
        yield f"{unused}, though its cell {brief(term)} looks like a term of the contract"
    elif _TERM_IN_NAME.search(name) or any(
        each and not takes_words(each) and _bear_out(each, "", cells) for each in own
    ):
        yield f"{unused}, though its name looks like a term of the contract"


def _looks_like_term(cell: str, used: Sequence[str | None]) -> bool:
    """A label such as "put" or "down-out" repeats what the columns for those say, if there are any."""
    has_barrier = {"knock", "barrier", "barrier_type"} & set(used)
    if (has_barrier and usual_word("barrier_type", cell)) or ("payoff" in used and bare(cell) in ("call", "put")):
        return False
    is_word = len(cell) > 3 or cell.lower() == "put"  # and not, as EUR or US, a code
    is_usual = any(usual_word(key, cell) not in (None, "none") for key in ("payoff", "exercise", "barrier_type"))
    return (is_word and is_usual) or bool(_TERM_IN_CELL.search(cell))
