"""docs/api.md, from the docstrings of the public names."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import nodegen
import rbffd
from experiments.output import Output
from nodegen.geometry.domains import Domain
from rbffd.finance.batch import Results
from rbffd.finance.calibration.result import Calibration

PAGE = Path(__file__).parents[2] / "docs" / "api.md"

_HEAD = """# API

The public names are the `__all__` of `rbffd`, `rbffd.study` and `nodegen`, and these keep working from release to
release. Other modules are internal. This page is made from their docstrings, by `python -m experiments api`.
"""
_RETURNED = {"Results": Results, "Calibration": Calibration, "Domain": Domain}  # which users get, but never make
# What a model of one asset or a domain has beyond these is for the library, or is told once under `Model`.
_MEMBERS = {"ImpliedSurface": ("arbitrage", "implied_volatility", "in_years", "local_volatility", "plot")}
_OF_DOMAINS = ("from_points", "label", "named", "nodes", "read")


def _section(name: str, thing: Any) -> str:
    if thing.__module__.startswith("nodegen.") and thing is not nodegen.NodeError:
        return "Nodes"
    if name.startswith("rbffd.study."):
        return "Studies"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return "Errors"
    return "Pricing" if thing.__module__.startswith(("rbffd.finance", "rbffd.files")) else "PDEs"


def _call(name: str, thing: Any) -> str:
    """Its name, with the names of its arguments if it takes any."""
    if not (inspect.isroutine(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception))):
        return name
    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    if name in _RETURNED or any(each.name.startswith("_") for each in parameters):  # users never make one
        return name
    bare = [each.replace(annotation=each.empty, default=each.empty) for each in parameters]
    return f"{name}{inspect.Signature(bare)}"


def _members(name: str, kind: type) -> Iterator[tuple[str, Any]]:
    """Its own methods and properties that have a docstring."""
    for key, member in vars(kind).items():
        is_shown = key in _MEMBERS.get(
            kind.__name__, () if kind is not rbffd.Model and issubclass(kind, rbffd.Model) else [key]
        )
        is_shown &= key in _OF_DOMAINS or not hasattr(kind, "parts_within")
        is_member = inspect.isroutine(member) or isinstance(member, property | cached_property)
        if is_shown and is_member and member.__doc__ and (key == "__call__" or not key.startswith("_")):
            yield f"{name}.{key}", getattr(kind, key) if isinstance(member, staticmethod) else member


def _entry(name: str, thing: Any) -> str:
    shown = name.rpartition(".")[2]
    blocks = [inspect.cleandoc(thing.__doc__)]
    for key, member in _members(shown, thing) if inspect.isclass(thing) else ():
        call = key if isinstance(member, property | cached_property) else _call(key, member)
        blocks.append("\n    ".join([call, *inspect.cleandoc(member.__doc__).splitlines()]))
    text = "\n".join(line.rstrip() for line in "\n\n".join(blocks).splitlines())
    return f"### `{_call(name, thing)}`\n\n```text\n{text}\n```\n"


def page() -> str:
    public = {
        f"{each.__name__}.{name}": getattr(each, name)
        for each in (rbffd, rbffd.study, nodegen)
        for name in each.__all__
    }
    sections: dict[str, list[str]] = {name: [] for name in ("Pricing", "PDEs", "Studies", "Nodes", "Errors")}
    functions_first = sorted((public | _RETURNED).items(), key=lambda item: (inspect.isclass(item[1]), item[0].lower()))
    for name, thing in functions_first:
        sections[_section(name, thing)].append(_entry(name, thing))
    contents = " · ".join(f"[{name}](#{name.lower()})" for name in sections)
    return "\n".join(
        [_HEAD, f"{contents}\n", *(f"## {name}\n\n" + "\n".join(entries) for name, entries in sections.items())]
    )


def main(output: Output) -> None:
    (output.folder / PAGE.name if output.quick else PAGE).write_text(page(), encoding="utf-8")
