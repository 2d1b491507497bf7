"""From bytes to text, and from text to numbers and words."""

import codecs
import json
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from rbffd._support.table import PathLike
from rbffd.errors import InputError, brief, warn

MAX_DEPTH = 12
MIXED = "?"  # in place of a decimal mark, for a file that shows both
# Where one number is as good as a list.
LISTS_OF_TIMES = ("exercise", "fixings", "barrier_times", "observation_times", "protection_times")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANKS = {"-", "--", "---", "'-", "–", "—", "N/A", "n/a", "N/a", "NA", "na", "n.a.", "N.A.", "NULL", "null", "None"}
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d{1,4})?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_LONGEST_PLAIN = 300  # digits; more would overflow
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"(?<![\d.,])(?![1-9]\d{0,2}[.,]\d{3}(?![\de]))\d+([.,])\d+(?![\d.,])")
_DECIMAL_AFTER_GROUPS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?!\1)([.,])\d+(?![\d.,])")


class Percent(float):
    """A number that was written with a percent sign."""


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            chunks = [file.read(1 << 20)]
            while chunks[-1] and len(chunks) << 20 <= limit + (1 << 20):
                chunks.append(file.read(1 << 20))
    except OSError as problem:
        raise InputError(f"{path} cannot be read: {problem.strerror}") from None
    data = b"".join(chunks)
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB")
    return data


def decoded(path: PathLike, data: bytes, encoding: str | None = None) -> str:
    """The text of a file, in the encoding that it marks or shows."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive; save a job as TOML or JSON, and a book as CSV or .xlsx")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, ValueError) as problem:
        if encoding:
            raise InputError(f"{path} cannot be read with encoding {encoding}: {problem}") from None
        message = f"{path} is not UTF-8, so it is read as Windows-1252; if names look wrong, give its encoding"
        warn(message)
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


@lru_cache(maxsize=1024)
def word(text: str) -> str:
    """A key or a choice in its plain spelling: " Black-Scholes" is "black_scholes"."""
    return re.sub(r"[\s\-]+", "_", text.replace("\u200b", "").strip().lower())


def is_blank(cell: str) -> bool:
    """Whether it is a dash or a word that people write for nothing."""
    return cell in _BLANKS


def decimal_mark(texts: Iterable[str]) -> str:
    """The one that the numbers in these texts show: "." or ","; `MIXED` for both, and "" for neither."""
    marks: set[str] = set()
    for text in texts:
        marks.update(_DECIMAL.findall(text))
        marks.update(mark for _, mark in _DECIMAL_AFTER_GROUPS.findall(text))
    return MIXED if len(marks) > 1 else "".join(marks)


def is_ambiguous(text: str) -> bool:
    """Whether it is a number such as 1.250, which is a thousand times as large if its mark groups digits."""
    return bool(_EITHER.fullmatch(text))


def is_plain_number(text: str) -> bool:
    """Whether it is digits with at most one point, as by far the commonest cell is. That needs no patterns."""
    return text.isascii() and text.replace(".", "", 1).isdecimal() and len(text) < _LONGEST_PLAIN


def as_number(name: str, text: str, mark: str) -> float | None:
    """The number that a text spells, if any. `mark` is the file's decimal mark, which settles what 1,234 means."""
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
    if either := _EITHER.fullmatch(plain):
        if mark == MIXED or (either[1], mark) in ((",", ""), (".", ",")):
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
    return Percent(float(plain) / 100 if "e" in plain else plain + "e-2")


def check_depth(name: str, text: str) -> None:
    """Refuse nesting that would exhaust a parser."""
    depth = 0
    for bracket in re.findall(r"[][{}]", text):
        depth = max(depth + (1 if bracket in "[{" else -1), 0)
        if depth > MAX_DEPTH:
            raise InputError(f"{name} nests deeper than the limit of {MAX_DEPTH} levels")


def parse_json(name: str, text: str) -> Any:
    check_depth(name, text)
    try:
        return json.loads(text, object_pairs_hook=table_of)
    except InputError:
        raise
    except (ValueError, RecursionError) as problem:
        raise InputError(f"{name} is not valid JSON: {str(problem)[:200]}") from None


def table_of(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict with plain keys, none of them given twice."""
    table = {}
    for key, value in pairs:
        if word(key) in table:
            raise InputError(f"the key {brief(word(key))} is given twice")
        table[word(key)] = value
    return table
