"""Reading and writing job files, in TOML or JSON."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rbffd._support.table import PathLike, replacing
from rbffd.errors import InputError
from rbffd.files.levels import check_levels
from rbffd.files.text import (
    LISTS_OF_TIMES,
    MAX_DEPTH,
    as_number,
    decimal_mark,
    decode,
    parse,
    read_bytes,
    table_of,
    too_deep,
    word,
)
from rbffd.finance.market.dates import as_date

MAX_BYTES = 8 << 20

# People write 3% and 0,03 without quotes, which neither format allows.
_UNQUOTED_PERCENT = re.compile(r"(?<=[=:,\[])([ \t]{0,40})([-+]?\d{1,20}(?:\.\d{1,20})? ?%)(?=[ \t]{0,40}[,\]}#\n])")
_UNQUOTED_COMMA = re.compile(r"^([\w \t]{1,80}=[ \t]{0,40})([-+]?\d+,\d+ ?%?)(?=[ \t]{0,40}[#\n])", re.MULTILINE)
# A dotted key of many parts would take tomllib a time that grows as their number squared.
_DEEP_KEY = re.compile(rf"^(?:[^.=,\n]{{1,80}}\.){{{MAX_DEPTH}}}", re.MULTILINE)


def read_job(path: PathLike) -> dict[str, Any]:
    """Read a TOML or JSON file into the dict that `price_job` takes. Letter case and stray spaces do not matter."""
    text = re.sub(r"\r\n?", "\n", decode(path, read_bytes(path, MAX_BYTES))).replace("\xa0", " ") + "\n"
    text = _UNQUOTED_PERCENT.sub(r'\1"\2"', text)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        job = parse(str(path), text)
    elif _DEEP_KEY.search(re.sub(r"#.*", "", text)):
        raise too_deep(f"a key of {path}")
    else:
        job = parse(str(path), _UNQUOTED_COMMA.sub(r'\1"\2"', text), "TOML")
    if not isinstance(job, dict):
        raise InputError(f"{path} must hold one job: a table with model, contract and at")
    job = normalized("job", job, decimal_mark(_texts("job", job)))
    check_levels(job)
    return job


def read_holidays(path: PathLike) -> list[str]:
    """Read the date at the start of each line. A first line without digits is a header."""
    lines = [line.strip() for line in decode(path, read_bytes(path, MAX_BYTES)).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    if lines and not re.search(r"\d", lines[0]):
        del lines[0]
    return [str(as_date(f"a line of {path}", re.split(r"[\s,;]", line)[0].strip("\"'"))) for line in lines]


def write_job(path: PathLike, job: Mapping[str, Any]) -> None:
    """Write a job as JSON if that is the file's suffix, and else as TOML."""
    with replacing(path) as file:
        if Path(path).suffix.lower() == ".json":
            file.write(json.dumps(job, indent=1, default=str) + "\n")
            return
        for key, value in sorted(job.items(), key=lambda item: isinstance(item[1], dict)):
            if isinstance(value, dict):
                file.write(f"\n[{key}]\n")
            for name, each in value.items() if isinstance(value, dict) else [(key, value)]:
                if each is not None:
                    file.write(f"{name} = {_as_toml(each)}\n")


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_as_toml(each)}' for key, each in value.items() if each is not None)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps("none" if value is None else value, default=str)


def _texts(name: str, value: Any, depth: int = 0) -> Iterator[str]:
    """Yield the strings of a job that can show its decimal mark. In a list of times, a comma may part entries."""
    if isinstance(value, str) and word(name) not in LISTS_OF_TIMES:
        yield value
    elif isinstance(value, dict | list) and depth <= MAX_DEPTH:
        for key, each in value.items() if isinstance(value, dict) else (("", each) for each in value):
            yield from _texts(key, each, depth + 1)


def normalized(name: str, value: Any, mark: str, depth: int = 0) -> Any:
    """Return a value with its keys and words in normal spelling, and with numbers for the strings that spell them."""
    if depth > MAX_DEPTH:
        raise too_deep(name)
    if isinstance(value, dict):
        return {key: normalized(key, each, mark, depth + 1) for key, each in table_of(value.items()).items()}
    if isinstance(value, list):
        entry = f"an entry of {name}" if name in LISTS_OF_TIMES else name  # a comma in an entry is a decimal mark
        return [normalized(entry, each, mark, depth + 1) for each in value]
    if not isinstance(value, str):
        return value
    number = as_number(name, value, mark)
    if number is not None:
        return number
    if not re.fullmatch(r"[a-z]\w*", word(value)):
        return value
    return {"true": True, "false": False}.get(word(value), word(value))
