"""How a row's cells spell a job."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from rbffd.errors import InputError, brief
from rbffd.files.books.columns import SHARED_NAMES
from rbffd.files.books.local_dates import has_ambiguous_date, refuse_ambiguous_date
from rbffd.files.books.names import (
    CONTRACT_TYPE,
    HOLD_DATES,
    HOLIDAYS,
    KEYS,
    MODELS,
    OF_BLACK_SCHOLES,
    OF_NOTES,
    ONE_SIDED_BARRIER,
    usual_word,
)
from rbffd.files.job_file import tidied
from rbffd.files.levels import check_levels
from rbffd.files.text import LISTS_OF_TIMES, as_number, is_plain_number, parse_json, word
from rbffd.finance.market.dates import ISO_DATE, TENOR, is_date

_OF_NOTES = {CONTRACT_TYPE, *OF_NOTES}


def job_of(cells: Mapping[str, str], mark: str) -> dict[str, Any]:
    """The job of a row, from its non-empty cells by key."""
    cells, holidays = _with_sides_of_barrier(cells), {}
    if HOLIDAYS in cells:
        cells = dict(cells)
        holidays = {HOLIDAYS: list(filter(None, cells.pop(HOLIDAYS).split("|")))}
    if ("today" in cells or "day_count" in cells) and not any(
        _has_date(cell) for key, cell in cells.items() if key != "today"
    ):
        # A book without dates may mean anything by these.
        cells = {key: cell for key, cell in cells.items() if key not in ("today", "day_count")}
    note, cells = _apart_from_note(cells, mark)
    job: dict[str, Any] = {"model": {}, "contract": note, "at": {}, "method": {}, **holidays}
    for key, cell in cells.items():
        table = KEYS[key]
        if key in SHARED_NAMES and not _is_parameter(key, cells.get("model", "")):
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
        others = [key for key in cells if KEYS[key] == "model" and key not in OF_BLACK_SCHOLES]
        cause = f", and {others[0]} is no key of black_scholes" if others else ""
        raise InputError(f"model is empty{cause}; it must be one of {', '.join(MODELS)}")
    if job["model"]["type"] == "implied_surface":
        raise InputError("model is implied_surface, which no row can hold; use a job, or price a list of options")
    check_levels(job)
    return job


def _apart_from_note(cells: Mapping[str, str], mark: str) -> tuple[dict[str, Any], Mapping[str, str]]:
    """The terms of an autocallable, if the row is one; and its other cells."""
    if _OF_NOTES.isdisjoint(cells) and "autocall" not in cells.get("payoff", "").lower():
        return {}, cells
    terms = {key: cell_value(key, cells[key], mark) for key in OF_NOTES if key in cells}
    others = {key: cell for key, cell in cells.items() if key not in _OF_NOTES}
    kind = cell_value(CONTRACT_TYPE, cells.get(CONTRACT_TYPE, "option"), mark)
    if usual_word("payoff", others.get("payoff", "")) == "autocallable":
        kind = "autocallable"
        del others["payoff"]
    if kind != "autocallable":
        terms.pop("notional", None)  # which a book may give for all its rows, and no option reads
        return {"type": kind, **terms}, others
    for key in ("strike", "knock", "lower", "upper", "barrier"):
        if key in others:
            raise InputError(
                f"{key} is no term of an autocallable; its levels are initial, trigger, coupon_barrier and protection"
            )
    if "observation_times" in terms:
        terms["times"] = terms.pop("observation_times")
    elif "times" in others:
        terms["times"] = cell_value("times", others.pop("times"), mark)
    if "times" in terms and (maturity := others.pop("maturity", None)):
        last = terms["times"][-1] if isinstance(terms["times"], list) else terms["times"]
        if cell_value("maturity", maturity, mark) != last:
            raise InputError(f"maturity is {brief(maturity)}, but the last of times is {last}")
    return {"type": kind, **terms}, others


def _is_parameter(key: str, model: str) -> bool:
    kind = MODELS.get(usual_word("model", model) or "")
    return kind is None or key in kind.__dataclass_fields__  # type: ignore[attr-defined]


def _has_date(cell: str) -> bool:
    return bool(ISO_DATE.search(cell) or TENOR.search(cell)) or has_ambiguous_date(cell)


def _with_sides_of_barrier(cells: Mapping[str, str]) -> Mapping[str, str]:
    """One level and a type such as "down-and-out" become `knock`, and `lower` or `upper`."""
    if cells.keys().isdisjoint((*ONE_SIDED_BARRIER, "knock")):
        return cells
    others = {key: cell for key, cell in cells.items() if key not in ONE_SIDED_BARRIER}
    given = cells.get("barrier_type") or cells.get("knock", "")
    kind, level = usual_word("barrier_type", given), cells.get("barrier_level")
    if level is None and kind and not cells.get("barrier", "{").startswith("{"):
        level = others.pop("barrier")
    if level is not None and not level.strip("0.,-"):
        level = None
    if kind == "none" and level is None:
        return {key: cell for key, cell in others.items() if key != "knock"}
    if kind in (None, "none"):
        if level is not None or "barrier_type" in cells:
            raise InputError(
                f"barrier_type is {brief(given)}; a barrier_level needs one such as down-and-out or up-and-in"
            )
        return others
    side, knock = str(kind).split("_")
    key = "lower" if side == "down" else "upper"
    if (level is None) == (key not in others):
        raise InputError(f"the barrier is {brief(given)}, so it needs one level: barrier_level, or {key}")
    return {**others, "knock": knock, key: level or others[key]}


def _set_kind(model: dict[str, Any], name: str, kind: str) -> None:
    """A number is a flat curve, but as a discount factor it would need its time."""
    if isinstance(model.get(name), dict):
        model[name] = {**model[name], "kind": kind}
    elif kind not in ("forward", "zero", "implied") or isinstance(model.get(name), list):
        raise InputError(f"{name}_kind is {brief(kind)}, so {name} must be a curve: time:value|time:value")


@lru_cache(maxsize=4096)
def cell_value(key: str, cell: str, mark: str) -> Any:
    """A number, a word, a list `a|b`, a matrix `a|b/c|d`, a curve or dividends `time:value|time:value`, or JSON."""
    if mark == "." and is_plain_number(cell) and not usual_word(key, cell):
        return float(cell)
    cell = cell.removeprefix("'")
    if (key in HOLD_DATES or ":" in cell) and ("/" in cell or "-" in cell):
        refuse_ambiguous_date(key, cell)
    if cell.startswith(("[", "{")):
        return tidied(key, parse_json(key, cell), ".")
    if usual := usual_word(key, cell):
        if usual == "bermudan":
            raise InputError(f"{key} is {brief(cell)}; give its times in place of the word, as in 0.25|0.5")
        return {"true": True, "false": False}.get(usual, usual)
    if is_date(cell):
        return cell
    if key in HOLD_DATES and ":" in cell:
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
    return float(text) if mark == "." and is_plain_number(text) else tidied(key, [text], mark)[0]


def _items(key: str, text: str, mark: str) -> list[Any]:
    items = re.split("[|;]", text)
    if key in LISTS_OF_TIMES and len(items) == 1 and "," in text and as_number(key, text, mark) is None:
        items = text.split(",") if mark != "," else re.split(r",\s|(?<=\d{4}-\d\d-\d\d),", text)
    return tidied(key, items, mark) if len(items) > 1 else [tidied(key, text, mark)]
