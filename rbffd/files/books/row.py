"""Turning the cells of a row into a job."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from rbffd.errors import InputError, brief
from rbffd.files.books.columns import (
    AMBIGUOUS_NAMES,
    BLACK_SCHOLES_KEYS,
    KEYS,
    MODELS,
    NOTE_KEYS,
    ONE_SIDED_BARRIER,
    own_word,
)
from rbffd.files.books.local_dates import has_ambiguous_date, refuse_ambiguous_date
from rbffd.files.job_file import normalized
from rbffd.files.levels import check_levels
from rbffd.files.text import DATE_KEYS, LISTS_OF_TIMES, as_number, is_plain_number, parse, word
from rbffd.finance.market.dates import ISO_DATE, TENOR, is_date

_NOTE_COLUMNS = {"contract_type", *NOTE_KEYS}


def job_of(given: Mapping[str, str], mark: str) -> dict[str, Any]:
    """Return the job of a row, from its cells by key and the book's decimal mark."""
    cells = dict(given)
    job: dict[str, Any] = {"model": {}, "at": {}, "method": {}}
    if "holidays" in cells:  # no column holds these, but the caller may give them for all rows
        job["holidays"] = list(filter(None, cells.pop("holidays").split("|")))
    _expand_barrier(cells)
    has_calendar = "today" in cells or "day_count" in cells
    if has_calendar and not any(_has_date(cell) for key, cell in cells.items() if key != "today"):
        cells.pop("today", None)  # a row without dates may mean anything by these
        cells.pop("day_count", None)
    job["contract"] = _pop_note_terms(cells, mark)
    for key, cell in cells.items():
        table = KEYS[key]
        if key in AMBIGUOUS_NAMES and not _is_parameter(key, cells.get("model", "")):
            continue
        if key == "volatility" and word(cells.get("model", "")) == "sabr":
            table = "at"
        if table == "barrier":
            if "barrier" in cells:
                raise InputError(f"barrier and {key} are both given; use the columns knock, lower, upper and rebate")
            job["contract"].setdefault("barrier", {})[key.removeprefix("barrier_")] = cell_value(key, cell, mark)
        elif table != "kind":
            (job if table == "job" else job[table])["type" if key == "model" else key] = cell_value(key, cell, mark)
    for key in [key for key in cells if KEYS[key] == "kind"]:
        _set_kind(job["model"], key.removesuffix("_kind"), word(cells[key]))
    if job["contract"].get("barrier") == {"rebate": 0}:
        del job["contract"]["barrier"]
    if "type" not in job["model"]:
        others = [key for key in cells if KEYS[key] == "model" and key not in BLACK_SCHOLES_KEYS]
        cause = f", and {others[0]} is no key of black_scholes" if others else ""
        raise InputError(f"model is empty{cause}; it must be one of {', '.join(MODELS)}")
    if job["model"]["type"] == "implied_surface":
        raise InputError("model is implied_surface, which no row can hold; use a job, or price a list of options")
    check_levels(job)
    return job


def _pop_note_terms(cells: dict[str, str], mark: str) -> dict[str, Any]:
    """Remove the cells that give the type of contract and the terms of an autocallable, and return their values."""
    if _NOTE_COLUMNS.isdisjoint(cells) and "autocall" not in cells.get("payoff", "").lower():
        return {}
    terms = {key: cell_value(key, cells.pop(key), mark) for key in NOTE_KEYS if key in cells}
    kind = cell_value("contract_type", cells.pop("contract_type", "option"), mark)
    if own_word("payoff", cells.get("payoff", "")) == "autocallable":
        kind = "autocallable"
        del cells["payoff"]
    if kind != "autocallable":
        terms.pop("notional", None)  # a book may give it for all of its rows, and no option reads it
        return {"type": kind, **terms}
    for key in ("strike", "knock", "lower", "upper", "barrier"):
        if key in cells:
            raise InputError(
                f"{key} is no term of an autocallable; its levels are initial, trigger, coupon_barrier and protection"
            )
    if "observation_times" in terms:
        terms["times"] = terms.pop("observation_times")
    elif "times" in cells:
        terms["times"] = cell_value("times", cells.pop("times"), mark)
    if "times" in terms and (maturity := cells.pop("maturity", None)):
        last = terms["times"][-1] if isinstance(terms["times"], list) else terms["times"]
        if cell_value("maturity", maturity, mark) != last:
            raise InputError(f"maturity is {brief(maturity)}, but the last of times is {last}")
    return {"type": kind, **terms}


def _is_parameter(key: str, model: str) -> bool:
    kind = MODELS.get(own_word("model", model) or "")
    return kind is None or key in kind.__dataclass_fields__  # type: ignore[attr-defined]


def _has_date(cell: str) -> bool:
    return bool(ISO_DATE.search(cell) or TENOR.search(cell)) or has_ambiguous_date(cell)


def _expand_barrier(cells: dict[str, str]) -> None:
    """Replace a level and a type such as "down-and-out" by `knock`, and `lower` or `upper`."""
    if cells.keys().isdisjoint((*ONE_SIDED_BARRIER, "knock")):
        return
    level, barrier_type = cells.pop("barrier_level", None), cells.pop("barrier_type", None)
    given = barrier_type or cells.get("knock", "")
    kind = own_word("barrier_type", given)
    if level is None and kind and not cells.get("barrier", "{").startswith("{"):
        level = cells.pop("barrier")
    if level is not None and not level.strip("0.,-"):  # a level of 0 stands for none
        level = None
    if kind == "none" and level is None:
        cells.pop("knock", None)
    elif kind and kind != "none":
        side, cells["knock"] = kind.split("_")
        key = "lower" if side == "down" else "upper"
        if (level is None) == (key not in cells):
            raise InputError(f"the barrier is {brief(given)}, so it needs one level: barrier_level, or {key}")
        cells[key] = level or cells[key]
    elif level or barrier_type:
        raise InputError(f"barrier_type is {brief(given)}; a barrier_level needs one such as down-and-out or up-and-in")


def _set_kind(model: dict[str, Any], name: str, kind: str) -> None:
    """Give a curve its kind. A number is a flat curve of any kind but discount factors, which need their times."""
    if isinstance(model.get(name), dict):
        model[name] = {**model[name], "kind": kind}
    elif kind not in ("forward", "zero", "implied") or isinstance(model.get(name), list):
        raise InputError(f"{name}_kind is {brief(kind)}, so {name} must be a curve: time:value|time:value")


@lru_cache(maxsize=4096)
def cell_value(key: str, cell: str, mark: str) -> Any:
    """Parse a cell: a number, a word, a date, a list `a|b`, a matrix `a|b/c|d`, `time:value|time:value`, or JSON."""
    if mark == "." and is_plain_number(cell) and not own_word(key, cell):
        return float(cell)
    cell = cell.removeprefix("'")
    if (key in DATE_KEYS or ":" in cell) and ("/" in cell or "-" in cell):
        refuse_ambiguous_date(key, cell)
    if cell.startswith(("[", "{")):
        return normalized(key, parse(key, cell), ".")
    if known := own_word(key, cell):
        if known == "bermudan":
            raise InputError(f"{key} is {brief(cell)}; give its times in place of the word, as in 0.25|0.5")
        return {"true": True, "false": False}.get(known, known)
    if is_date(cell):
        return cell
    if key in DATE_KEYS and ":" in cell:
        if not all(map(is_date, times := re.split("[|;]", cell))):
            raise InputError(f"{key} is {brief(cell)}; write a time of day as 2027-03-19 16:00, and any zone as -05:00")
        return times
    if "/" in cell and re.search("[|;]", cell):
        return [_items(key, row, mark) for row in cell.split("/")]
    if ":" not in cell:
        items = _items(key, cell, mark)
        return items if len(items) > 1 else items[0]
    pairs = [item.split(":") for item in re.split("[|;]", cell)]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{key} is {brief(cell)}; write it as time:value|time:value")
    first, second = ([_item(key, pair[side], mark) for pair in pairs] for side in (0, 1))
    if key != "dividends":
        return {"spots" if key == "payoff" else "times": first, "values": second}
    kinds = ["proportion" if text.strip().endswith("%") else "cash" for _, text in pairs]
    return [{"time": time, kind: value} for time, kind, value in zip(first, kinds, second, strict=True)]


def _item(key: str, text: str, mark: str) -> Any:
    return float(text) if mark == "." and is_plain_number(text) else normalized(key, [text], mark)[0]


def _items(key: str, text: str, mark: str) -> list[Any]:
    items = re.split("[|;]", text)
    if key in LISTS_OF_TIMES and len(items) == 1 and "," in text and as_number(key, text, mark) is None:
        items = text.split(",") if mark != "," else re.split(r",\s|(?<=\d{4}-\d\d-\d\d),", text)
    return normalized(key, items, mark) if len(items) > 1 else [normalized(key, text, mark)]
