"""What in a book may be meant otherwise than it is read. Each function gives a sentence for each doubt."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from rbffd.errors import brief
from rbffd.files.book_columns import ALSO_GREEKS, bear_out
from rbffd.files.book_names import KEYS, bare, key_of, keys_usually_named, takes_words, usual_word
from rbffd.files.local_dates import half_converted, has_ambiguous_date, month_first_with_points, order_of
from rbffd.files.sheets import Line, count_numbers
from rbffd.files.text import MIXED, decimal_mark, is_ambiguous, is_plain_number

_TERM_IN_NAME = re.compile(
    r"exercis|style|barrier|knock|dividend|yield|strike|expir|matur|volatil|rebate|american|bermud|asian|averag|fixing|"
    r"borrow|payoff|correl|compound|forward|carry|ausüb|early|am.?eu|eu.?am|trigger|quanto|payout|"
    r"(^|[^a-z])(divs?|dvd|dy|yld|ex|amer|a.e|e.a|h|vols?|repo|ko|ki|fwd|basis|rate|tenor|cap|floor)($|[^a-z])|"
    r"^(b|cash|start)$"
)
_TERM_IN_CELL = re.compile(
    r"\b(am[eé]ri[ck]a[ni]|bermudan|asian|barrier|digital|binar(y|ies)|one.?touch|knock|(up|down)\W{0,3}(and\W)?(in|out)\b|[ud][io][cp]$|act/36|"
    r"amer.(put|call)|futures?$)",
    re.IGNORECASE,
)
_BARRIER_KEYS = {"knock", "barrier", "barrier_type"}
_UNIT_IN_TITLE = re.compile(
    r"\d ?%|^\W*(%|(days|weeks|months|pct|percent|bps)\W*$)|\bin (%|days|weeks|months|per ?cent|bps?\b)", re.IGNORECASE
)


def of_used(name: str, key: str, cells: set[str], used: Sequence[str | None]) -> Iterator[str]:
    if key == "exercise" and cells == {"AM"} and not re.search("ex|style", name):
        yield f"column {name!r} is read as American exercise, though AM may mean settlement in the morning"
    has_curves = any(":" in cell and "kind" not in cell for cell in cells)
    if has_curves and f"{key}_kind" in KEYS.keys() - set(used) and re.search(r"impl|\biv\b|zero|discount", name):
        yield f"column {name!r} is read as curves of forwards; if they are not, add the column {key}_kind"


def of_title(place: str, cells: Sequence[str], filled: Collection[str]) -> Iterator[str]:
    """Of a line above the header, or the name of a sheet. filled: the keys that every contract has a cell for."""
    has_pair = sum(map(bool, cells)) > 1 or ":" in cells[0] or "=" in cells[0]
    names = (re.split("[:=]", cell)[0][:60] for cell in cells)
    gives_key = has_pair and any(key_of(name) or _is_usual_in_title(name) for name in names)
    if gives_key or any(_UNIT_IN_TITLE.search(cell) or _says_more_than_columns(cell, filled) for cell in cells):
        yield f"{place} is taken for a title and not used, though it looks like a term of the contracts"


def _is_usual_in_title(name: str) -> bool:
    return bool(keys_usually_named(name)) and (len(name) > 1 or name in ("q", "r"))


def _terms_in(text: str) -> list[str]:
    """Also within a code, such as EQ_AMERICAN or DownAndOut."""
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", text)
    return [found[0] for each in {text, spaced} for found in _TERM_IN_CELL.finditer(each)]


def _says_more_than_columns(title: str, filled: Collection[str]) -> bool:
    """As "American options" does, unless each row gives its exercise."""
    for term in _terms_in(title):
        is_exercise = term.lower().startswith(("am", "berm"))
        is_barrier = re.match("barrier|knock|up|down", term, re.IGNORECASE)
        if not ((is_exercise and "exercise" in filled) or (is_barrier and _BARRIER_KEYS.intersection(filled))):
            return True
    return False


def of_unused(name: str, cells: set[str], used: Sequence[str | None]) -> Iterator[str]:
    """At most one, of a column that the user has not chosen to pass through."""
    if not cells and count_numbers([name]):
        yield f"the header has the number {name[:60]}, which is not used; a term belongs in each row"
    if not cells or name in ALSO_GREEKS:
        return
    unused = f"column {name!r} is passed through and not used"
    own = [key_of(name)] if key_of(name) else keys_usually_named(name)
    alike = sorted(key for key in KEYS.keys() - set(used) if KEYS[key] != "method" or key[:1] == name[:1])
    close = difflib.get_close_matches(name[:60], alike, n=1, cutoff=0.8)
    term = next((cell for cell in sorted(cells) if not is_plain_number(cell) and _looks_like_term(cell, used)), None)
    if close and not key_of(name):
        yield f"{unused}; did you mean {close[0]!r}?"
    elif term is not None:
        yield f"{unused}, though its cell {brief(term)} looks like a term of the contract"
    elif _TERM_IN_NAME.search(name) or any(
        each and not takes_words(each) and bear_out(each, "", cells) for each in own
    ):
        yield f"{unused}, though its name looks like a term of the contract"


def _looks_like_term(cell: str, used: Sequence[str | None]) -> bool:
    """A label such as "put" or "down-out" repeats what the columns for those say, if there are any."""
    has_barrier = _BARRIER_KEYS & set(used)
    if (has_barrier and usual_word("barrier_type", cell)) or ("payoff" in used and bare(cell) in ("call", "put")):
        return False
    is_word = len(cell) > 3 or cell.lower() == "put"  # and not, as EUR or US, a code
    is_usual = any(usual_word(key, cell) not in (None, "none") for key in ("payoff", "exercise", "barrier_type"))
    return (is_word and is_usual) or bool(_terms_in(cell))


def of_lengths(header: Line, rows: Sequence[Line]) -> Iterator[str]:
    """A comma too many shifts cells, and a file that was cut off lacks some, though the row may still be a contract."""
    ((usual, _),) = Counter(len(line.cells) for line in (header, *rows)).most_common(1)
    odd = (row for row in rows if len(row.cells) != usual and not any(row.cells[len(header.cells) :]))
    if row := next(odd, None):
        yield f"{row.place} has {len(row.cells)} cells where others have {usual}; see that each is in its column"


def of_earlier_statuses(rows: Sequence[Line], column: int) -> Iterator[str]:
    """An output keeps the surplus cells of a row only in its status."""
    for row in rows:
        if "; left over: " in "".join(row.cells[column : column + 1]):
            yield f"{row.place} had too many cells in an earlier run; it is priced as it stands, so check it"


def of_dates(cells: set[str]) -> Iterator[str]:
    """Of one column, or of several together."""
    for date in sorted(filter(None, map(month_first_with_points, cells)))[:1]:
        yield f"dates with points are read with the day first, though {date} has the month first"
    if date := half_converted(cells):
        yield f"{date} stands beside dates that were left as text; a spreadsheet may have swapped its day and month"


def of_guessed_mark(cells: set[str], mark: str) -> Iterator[str]:
    """cells: those that are used, of which none shows a decimal point. What is refused anyway is no doubt."""
    read = [cell for cell in cells if is_ambiguous(cell) and mark != MIXED and (mark or "." in cell)]
    for cell in sorted(read)[:1]:
        reading = "a decimal, though it may mean thousands" if "." in cell else "thousands, though it may be a decimal"
        yield f"{cell} is read as {reading}; no text in the used columns shows a decimal point"


def of_joined_spellings(place: str, cells: set[str]) -> Iterator[str]:
    """Exports that were joined may come from different countries. cells: those that are used, under one header."""
    numbers = [] if decimal_mark(cells) else [cell for cell in cells if is_ambiguous(cell) and "," in cell]
    dates = [] if order_of(cells) else list(filter(has_ambiguous_date, cells))
    for cell in sorted(numbers + dates)[:1]:
        yield f"nothing under the header at {place} shows how to read {brief(cell)}; it follows the rest of the file"
