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
from rbffd.finance.market.dates import ISO_DATE, is_date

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
    **{each.name: "barrier" for each in fields(Barrier) if each.name != "times"},  # which a local volatility has too
    **{f"{name}_kind": "kind" for name in ("rate", "dividend_yield", "volatility")},
    **dict.fromkeys(_METHOD, "method"),
    **{"model": "model", "spot": "at", "variance": "at", "barrier_times": "barrier"},
    **dict.fromkeys(("tol", "today", "day_count"), "job"),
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
        if table == "kind":
            continue
        if table == "barrier":
            if "barrier" in cells:
                raise InputError(f"barrier and {key} are both given; use the columns knock, lower, upper and rebate")
            job["contract"].setdefault("barrier", {})[key.removeprefix("barrier_")] = value
        else:
            (job if table == "job" else job[table])["type" if key == "model" else key] = value
    for key in (key for key in cells if KEYS[key] == "kind"):
        _set_kind(job["model"], key.removesuffix("_kind"), word(cells[key]))
    if not any(ISO_DATE.search(cell) for key, cell in cells.items() if key != "today"):
        job.pop("today", None)  # a book without dates may mean anything by these
        job.pop("day_count", None)
    if job["contract"].get("barrier") == {"rebate": 0}:
        del job["contract"]["barrier"]
    if "type" not in job["model"]:
        raise InputError(f"model is empty; it must be one of {', '.join(MODELS)}")
    return job


def _set_kind(model: dict[str, Any], name: str, kind: str) -> None:
    """A number is a flat curve, but as a discount factor it would need its time."""
    if isinstance(model.get(name), dict):
        model[name] = {"kind": kind, **model[name]}
    elif kind not in ("forward", "zero", "implied") or isinstance(model.get(name), list):
        raise InputError(f"{name}_kind is {brief(kind)}, so {name} must be a curve: time:value|time:value")


@lru_cache(maxsize=4096)
def cell_value(key: str, cell: str, mark: str) -> Any:
    """A number, a word, a list `a|b`, a matrix `a|b/c|d`, a curve or dividends `time:value|time:value`, or JSON."""
    cell = cell.removeprefix("'")
    if cell.startswith(("[", "{")):
        return tidied(key, parse_json(key, cell), ".")
    if is_date(cell):
        return cell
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
        return {"spots" if key == "payoff" else "times": times, "values": values}
    kinds = ["proportion" if text.strip().endswith("%") else "cash" for _, text in pairs]
    return [{"time": time, kind: value} for time, kind, value in zip(times, kinds, values, strict=True)]


def _items(key: str, text: str, mark: str) -> list[Any]:
    if mark == "." and text.replace(".", "", 1).isdecimal() and math.isfinite(number := float(text)):
        return [number]  # by far the commonest cell
    return [tidied(key, item, mark) for item in re.split("[|;]", text)]
