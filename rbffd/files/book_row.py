"""The columns of a book, and how a row's cells spell a job."""

import math
import re
from collections.abc import Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any

from rbffd.errors import InputError, brief
from rbffd.files.job_file import tidied
from rbffd.files.text import parse_json, word
from rbffd.finance.contracts.option import Barrier, Option
from rbffd.finance.job import MODELS

_METHOD = (
    "space",
    "layout",
    "nodes",
    "steps",
    "stencil_size",
    "degree",
    "kernel",
    "stepper",
    "obstacle",
    "linear_solver",
)
# The table of a job that each key belongs to.
KEYS = {
    **{each.name: "model" for model in MODELS.values() for each in fields(model) if each.init},  # type: ignore[arg-type]
    **{each.name: "contract" for each in fields(Option)},
    **{each.name: "barrier" for each in fields(Barrier)},
    **dict.fromkeys(_METHOD, "method"),
    **{"model": "model", "spot": "at", "variance": "at", "tol": "job"},
}
_ALIASES = {"heston_theta": "theta", **{f"barrier_{each.name}": each.name for each in fields(Barrier)}}


def key_of(column: str) -> str | None:
    """The job key that a column's name spells, if any."""
    name = word(column).strip("\"'")
    return name if name in KEYS else _ALIASES.get(name)


def job_of(cells: Mapping[str, str], mark: str) -> dict[str, Any]:
    """The job of a row, from its non-empty cells by key."""
    job: dict[str, Any] = {"model": {}, "contract": {}, "at": {}, "method": {}}
    for key, cell in cells.items():
        table, value = KEYS[key], cell_value(key, cell, mark)
        if key == "volatility" and word(cells.get("model", "")) == "sabr":
            table = "at"
        if table == "barrier":
            if "barrier" in cells:
                raise InputError(f"barrier and {key} are both given; use the columns knock, lower, upper and rebate")
            job["contract"].setdefault("barrier", {})[key] = value
        else:
            (job if table == "job" else job[table])["type" if key == "model" else key] = value
    if job["contract"].get("barrier") == {"rebate": 0}:
        del job["contract"]["barrier"]
    if "type" not in job["model"]:
        raise InputError(f"model is empty; it must be one of {', '.join(MODELS)}")
    return job


@lru_cache(maxsize=4096)
def cell_value(key: str, cell: str, mark: str) -> Any:
    """A number, a word, a list `a|b`, a matrix `a|b/c|d`, a curve or dividends `time:value|time:value`, or JSON."""
    cell = cell.removeprefix("'")
    if cell.startswith(("[", "{")):
        return tidied(key, parse_json(key, cell), ".")
    if "/" in cell and re.search("[|;]", cell):
        return [_items(key, row, mark) for row in cell.split("/")]
    if ":" not in cell:
        items = _items(key, cell, mark)
        return items if len(items) > 1 else items[0]
    pairs = [item.split(":") for item in re.split("[|;]", cell)]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{key} is {brief(cell)}; write it as time:value|time:value")
    times, values = (tidied(key, list(column), mark) for column in zip(*pairs, strict=True))
    if key != "dividends":
        return {"times": times, "values": values}
    kinds = ["proportion" if text.strip().endswith("%") else "cash" for _, text in pairs]
    return [{"time": time, kind: value} for time, kind, value in zip(times, kinds, values, strict=True)]


def _items(key: str, text: str, mark: str) -> list[Any]:
    if mark == "." and text.replace(".", "", 1).isdecimal() and math.isfinite(number := float(text)):
        return [number]  # by far the commonest cell
    return [tidied(key, item, mark) for item in re.split("[|;]", text)]
