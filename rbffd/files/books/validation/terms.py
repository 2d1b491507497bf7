"""Warnings of columns and titles that are not read, though they would change a price. docs/books.md has the rules."""

import difflib
import re
from collections.abc import Collection, Iterator, Sequence

from rbffd.errors import brief
from rbffd.files.books.columns import SHARED_NAMES, bear_out
from rbffd.files.books.names import KEYS, bare, key_of, keys_usually_named, takes_words
from rbffd.files.books.sheets import count_numbers
from rbffd.files.text import is_blank, is_plain_number

_EXERCISE, _BARRIER, _DIVIDENDS = "exercise", "knock barrier barrier_type", "dividends dividend_yield"
# Words in a column's name, by the keys of which any one would make that column needless.
_IN_NAMES = {
    _EXERCISE: "exercise exercisable american amer bermudan early",
    _BARRIER: "barrier knock knockout knockin ko ki kolevel kilevel trigger",
    _DIVIDENDS: "dividend dividends div divs dvd yield yld carry foreign forward fwd",
    "rebate": "rebate",
    "on": "asian averaging fixing fixings",
    "": "borrow repo quanto lookback cliquet payout",
}
_IN_NAMES_OF_NOTES = {
    "trigger": "call autocall",
    "memory": "memory",
    "notional": "nominal",
    "protection": "protection capital",
}
_WHOLE_NAMES = ("cap", "floor", "ae", "ea", "ameu", "euam", "h", "dy")
# The same for a cell or a title.
_IN_TEXT = {
    _EXERCISE: "american amer bermudan",
    _BARRIER: "barrier knockout knockin downout downin upout upin",
    "on": "asian",
    "day_count": "act360",
    "": "digital binary onetouch notouch lookback cliquet chooser quanto compound",
}
_OPTION_WORDS = {"put", "puts", "call", "calls", "option", "options", "opt", "style", "exercise"}
_JOINED = re.compile(r"\b(knock|down|up|one|no|act) (?:and )?(in|out|touch|360)\b")
_SAYS_NOTHING = re.compile(r"0*[.,]?0* ?%?|no?|false|e|eu|european|vanilla", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(
    r"\d ?%|^\W*(%|(days|weeks|months|pct|percent|bps)\W*$)|\bin (%|days|weeks|months|per ?cent|bps?\b)", re.IGNORECASE
)
_LONG_WORD = 7  # letters, from which a word counts within a longer name too
_LONGEST_TEXT = 200


def of_ignored(name: str, cells: set[str], used: Collection[str | None]) -> Iterator[str]:
    """At most one, of a column that the user has not chosen to pass through."""
    if not cells and count_numbers([name]):
        yield f"the header has the number {name[:60]}, which is not used; a term belongs in each row"
    cells = {cell for cell in cells if not is_blank(cell) and not _SAYS_NOTHING.fullmatch(cell)}
    if not cells or name in SHARED_NAMES:
        return
    ignored, terms = f"column {name!r} is passed through and not used", _wanted(_IN_TEXT, used)
    lacking = sorted(key for key in KEYS.keys() - set(used) if KEYS[key] != "method" or key[:1] == name[:1])
    known = [key_of(name)] if key_of(name) else keys_usually_named(name)
    texts = sorted(cell for cell in cells if not is_plain_number(cell))
    in_names = _wanted(_IN_NAMES | (_IN_NAMES_OF_NOTES if "initial" in used else {}), used)
    if not known and (close := difflib.get_close_matches(name[:60], lacking, n=1, cutoff=0.85)):
        yield f"{ignored}; did you mean {close[0]!r}?"
    elif cell := next((each for each in texts if _names_term(each, terms)), None):
        yield f"{ignored}, though its cell {brief(cell)} looks like a term of the contract"
    elif (
        any(word in _words(name) or (len(word) >= _LONG_WORD and word in name) for word in in_names)
        or bare(name) in _WHOLE_NAMES
        or any(key and not takes_words(key) and bear_out(key, bare(name), cells) for key in known)
    ):
        yield f"{ignored}, though its name looks like a term of the contract"


def of_title(place: str, cells: Sequence[str], filled: Collection[str]) -> Iterator[str]:
    """Of a line above a header, or the name of a sheet. filled: the keys that every contract has a cell for."""
    has_pair = sum(map(bool, cells)) > 1 or ":" in cells[0] or "=" in cells[0]
    names = [re.split("[:=]", cell)[0][:60] for cell in cells] if has_pair else []
    gives_key = any(key_of(name) or (keys_usually_named(name) and (len(name) > 1 or name in "qr")) for name in names)
    terms = _wanted(_IN_TEXT, filled)
    if gives_key or any(_UNIT_IN_TITLE.search(cell) or _names_term(f"{cell} options", terms) for cell in cells):
        yield f"{place} is taken for a title and not used, though it looks like a term of the contracts"


def _wanted(table: dict[str, str], used: Collection[str | None]) -> set[str]:
    """The words for whose keys the book has no column."""
    return {word for keys, words in table.items() if set(used).isdisjoint(keys.split()) for word in words.split()}


def _words(text: str) -> list[str]:
    """Also those within a code, such as EQ_AMERICAN or DownAndOut."""
    spaced = " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:_LONGEST_TEXT]).lower()))
    return _JOINED.sub(r"\1\2", spaced).split()


def _names_term(text: str, terms: set[str]) -> bool:
    """Whether a term stands alone, or beside a word such as "put"; so not in "American Airlines"."""
    words = _words(text)
    beside = (words[max(k - 1, 0) : k + 2] for k, word in enumerate(words) if word in terms)
    return any(len(words) == 1 or _OPTION_WORDS.intersection(each) for each in beside)
