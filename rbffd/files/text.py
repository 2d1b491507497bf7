"""Reading text as people save it: encodings, words, numbers with either decimal mark, and JSON."""

import json
import re
import tomllib
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from rbffd._support.table import PathLike
from rbffd.errors import InputError, brief, warn

MAX_DEPTH = 12  # of nested lists and tables
MIXED = "?"  # the decimal mark of a file that shows both
# Under these keys one number stands for a list, so "1,2" has two readings.
LISTS_OF_TIMES = ("exercise", "fixings", "barrier_times", "observation_times", "protection_times")
DATE_KEYS = ("today", "maturity", "exercise_from", "times", *LISTS_OF_TIMES)

_BLANKS = {"-", "--", "---", "'-", "–", "—", "N/A", "n/a", "N/a", "NA", "na", "n.a.", "N.A.", "NULL", "null", "None"}
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d{1,4})?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")  # 1,234,567.8 or 1 234
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1.250
# Numbers that show their decimal mark: 0,25 and 1.250,50, but not 1,250.
_DECIMAL = re.compile(r"(?<![\d.,])(?![1-9]\d{0,2}[.,]\d{3}(?![\de]))\d+([.,])\d+(?![\d.,])")
_DECIMAL_AFTER_GROUPS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?!\1)([.,])\d+(?![\d.,])")


class Percent(float):
    """A number that was written with a percent sign."""


def read_bytes(path: PathLike, limit: int) -> bytes:
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while len(data) <= limit and (chunk := file.read(1 << 20)):
                data += chunk
    except OSError as problem:
        raise InputError(f"{path} cannot be read: {problem.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB")
    return bytes(data)


def decode(path: PathLike, data: bytes, encoding: str | None = None) -> str:
    """Return the text of a file. Without an `encoding` it is Unicode if it can be, and else Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive; save a job as TOML or JSON, and a book as CSV or .xlsx")
    chosen = encoding or json.detect_encoding(data)  # by the byte-order mark, or by where the zero bytes are
    try:
        text = data.decode(chosen)
    except (LookupError, ValueError) as problem:
        if encoding or chosen != "utf-8":
            raise InputError(f"{path} cannot be read with encoding {chosen}: {problem}") from None
        warn(f"{path} is not UTF-8, so it is read as Windows-1252; if names look wrong, give its encoding")
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


@lru_cache(maxsize=1024)
def word(text: str) -> str:
    """Return a key or a choice in its normal spelling: " Black-Scholes" gives "black_scholes"."""
    return re.sub(r"[\s\-]+", "_", text.replace("\u200b", "").strip().lower())


def alphanumeric(text: str) -> str:
    """Return only the letters and digits of a text, in lower case: "Div. Yield" gives "divyield"."""
    return re.sub(r"[\W_]", "", text.lower())


def is_blank(cell: str) -> bool:
    """Return whether a cell is a dash or a word that people write for nothing."""
    return cell in _BLANKS


def decimal_mark(texts: Iterable[str]) -> str:
    """Return the decimal mark that the numbers in these texts show: "." or ","; `MIXED` for both; "" for neither."""
    marks: set[str] = set()
    for text in texts:
        marks.update(_DECIMAL.findall(text))
        marks.update(mark for _, mark in _DECIMAL_AFTER_GROUPS.findall(text))
    return common_mark(marks)


def common_mark(marks: Iterable[str]) -> str:
    """Return the decimal mark of a whole from those of its parts."""
    shown = set(marks) - {""}
    return MIXED if len(shown) > 1 else "".join(shown)


def is_ambiguous(text: str) -> bool:
    """Return whether a text is a number such as 1.250, whose mark may also group thousands."""
    return bool(_AMBIGUOUS.fullmatch(text))


def is_plain_number(text: str) -> bool:
    """Return whether a text is digits with at most one point. Most cells are, and this is quicker than a pattern."""
    return text.isascii() and text.replace(".", "", 1).isdecimal()


def as_number(name: str, text: str, mark: str) -> float | None:
    """Return the number that a text spells, or None. The file's decimal `mark` settles what 1,234 means."""
    if mark == "." and is_plain_number(text):
        return float(text)
    plain = re.sub(r"\s+", " ", text.strip().lower().replace("−", "-"))
    percent = plain.endswith("%")
    plain = plain.removesuffix("%").rstrip()
    if name in LISTS_OF_TIMES and mark != "," and re.fullmatch(r"[1-9]\d*,\d+", plain):
        one, two = plain.replace(",", "."), plain.replace(",", "|")
        raise InputError(
            f"{name} is {brief(text)}, which is ambiguous; write {one}, or a list such as {two} or [{plain}]"
        )
    if ambiguous := _AMBIGUOUS.fullmatch(plain):
        if mark == MIXED or (ambiguous[1], mark) in ((",", ""), (".", ",")):
            decimal, whole = re.sub("[.,]", "," if mark == "," else ".", plain), re.sub("[.,]", "", plain)
            sign = "%" if percent else ""
            raise InputError(f"{name} is {brief(text)}, which is ambiguous; write {decimal}0{sign} or {whole}{sign}")
        plain = plain.replace(",", "") if mark == "." else plain
    elif grouped := _GROUPED.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    plain = plain.replace(",", ".")
    if not _PLAIN.fullmatch(plain):
        return None
    if not percent:
        return float(plain)
    return Percent(float(plain) / 100 if "e" in plain else plain + "e-2")  # so that 7% is exactly 0.07


def parse(name: str, text: str, language: str = "JSON") -> Any:
    """Parse JSON or TOML. name: the file or the key, for a message."""
    try:
        return json.loads(text, object_pairs_hook=table_of) if language == "JSON" else tomllib.loads(text)
    except InputError:
        raise
    except RecursionError:
        raise too_deep(name) from None
    except ValueError as problem:
        raise InputError(f"{name} is not valid {language}: {str(problem)[:200]}") from None


def too_deep(name: str) -> InputError:
    return InputError(f"{name} nests deeper than the limit of {MAX_DEPTH} levels")


def table_of(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return a dict with its keys in normal spelling, and refuse a key that is given twice."""
    table = {}
    for key, value in pairs:
        if word(key) in table:
            raise InputError(f"the key {brief(word(key))} is given twice")
        table[word(key)] = value
    return table
