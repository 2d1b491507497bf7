"""Job files in TOML or JSON."""

import json
import re
import tomllib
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
    check_depth,
    decimal_mark,
    decoded,
    parse_json,
    read_bytes,
    table_of,
    word,
)
from rbffd.finance.market.dates import as_date

MAX_BYTES = 8 << 20

# People write these without quotes, which neither format allows.
_BARE_PERCENT = re.compile(r"(?<=[=:,\[])([ \t]{0,40})([-+]?\d{1,20}(?:\.\d{1,20})? ?%)(?=[ \t]{0,40}[,\]}#\n])")
_BARE_COMMA = re.compile(r"^([\w \t]{1,80}=[ \t]{0,40})([-+]?\d+,\d+ ?%?)(?=[ \t]{0,40}[#\n])", re.MULTILINE)
_LONG_KEY = re.compile(rf"^(?:[^.=,\n]{{1,80}}\.){{{MAX_DEPTH}}}", re.MULTILINE)


def read_job(path: PathLike) -> dict[str, Any]:
    """The job in a file, as the dict that `price_job` takes. Letter case and stray spaces do not matter."""
    text = re.sub(r"\r\n?", "\n", decoded(path, read_bytes(path, MAX_BYTES))).replace("\xa0", " ") + "\n"
    text = _BARE_PERCENT.sub(r'\1"\2"', text)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        job = parse_json(str(path), text)
    else:
        uncommented = re.sub(r"#.*", "", text)
        check_depth(str(path), uncommented)
        if _LONG_KEY.search(uncommented):
            raise InputError(f"{path} has a key that nests deeper than the limit of {MAX_DEPTH} levels")
        try:
            job = tomllib.loads(text := _BARE_COMMA.sub(r'\1"\2"', text))
        except (ValueError, RecursionError) as problem:
            raise InputError(f"{path} is not valid TOML: {str(problem)[:200]}") from None
    if not isinstance(job, dict):
        raise InputError(f"{path} must hold one job: a table with model, contract and at")
    job = tidied("job", job, decimal_mark(_texts("job", job)))
    check_levels(job)
    return job


def read_holidays(path: PathLike) -> list[str]:
    """The date at the start of each line. A first line without digits is a header."""
    lines = [line.strip() for line in decoded(path, read_bytes(path, MAX_BYTES)).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    dates = [re.split(r"[\s,;]", line)[0].strip("\"'") for line in lines[not re.search(r"\d", "".join(lines[:1])) :]]
    return [str(as_date(f"a line of {path}", each)) for each in dates]


def write_job(path: PathLike, job: Mapping[str, Any]) -> None:
    """As JSON if that is the file's suffix, and else as TOML."""
    with replacing(path) as file:
        if Path(path).suffix.lower() == ".json":
            file.write(json.dumps(job, indent=1, default=str) + "\n")
            return
        for key, value in sorted(job.items(), key=lambda item: isinstance(item[1], dict)):
            if isinstance(value, dict):
                file.write(f"\n[{key}]\n")
            for name, each in value.items() if isinstance(value, dict) else [(key, value)]:
                file.write(f"{name} = {_in_toml(each)}\n" * (each is not None))


def _in_toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_in_toml(each)}' for key, each in value.items() if each is not None)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_in_toml, value))}]"
    return (
        repr(float(value)) if isinstance(value, float) else json.dumps("none" if value is None else value, default=str)
    )


def _texts(name: str, value: Any, depth: int = 0) -> Iterator[str]:
    """Those whose commas cannot be a list's."""
    if isinstance(value, str) and word(name) not in LISTS_OF_TIMES:
        yield value
    elif isinstance(value, dict | list) and depth <= MAX_DEPTH:
        for key, each in value.items() if isinstance(value, dict) else (("", each) for each in value):
            yield from _texts(key, each, depth + 1)


def tidied(name: str, value: Any, mark: str, depth: int = 0) -> Any:
    """Keys and words in their plain spelling, and numbers that were written as text turned into numbers."""
    if depth > MAX_DEPTH:
        raise InputError(f"{name} nests deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, dict):
        return {key: tidied(key, each, mark, depth + 1) for key, each in table_of(value.items()).items()}
    if isinstance(value, list):
        entry = f"an entry of {name}" if name in LISTS_OF_TIMES else name  # which is no list itself
        return [tidied(entry, each, mark, depth + 1) for each in value]
    if not isinstance(value, str):
        return value
    number = as_number(name, value, mark)
    if number is not None or not re.fullmatch(r"[a-z]\w*", word(value)):
        return value if number is None else number
    return {"true": True, "false": False}.get(word(value), word(value))
