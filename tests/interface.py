"""The public interface as plain data.

To pin a release: python -m tests.interface > tests/releases/COMMIT/interface.json
"""

import dataclasses
import inspect
import json

import nodegen
import rbffd
from rbffd.cli.main import _parser

# Users receive these but never make them, so their constructors are no part of the promise.
RETURNED_ONLY = ("Result", "Solution")


def parameters(function):
    """[name, kind, default] for each parameter; the default is None where there is none."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def members(kind):
    """The parameters of each public method of a class, and None for each of its other attributes."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in sorted({*dir(kind), *fields, *getattr(kind, "__annotations__", ())}):
        member = getattr(kind, name, None)
        if name.startswith("_") and name != "__call__":
            continue
        if inspect.isfunction(member):
            found[name] = parameters(member)
        elif name != "__call__" and not hasattr(Exception, name):
            found[name] = None
    return found


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if inspect.isfunction(thing) else {}
    description = {"members": members(thing)}
    if issubclass(thing, Exception):
        description["bases"] = [base.__name__ for base in thing.__mro__[1:]]
    elif thing.__name__ not in RETURNED_ONLY:
        description["parameters"] = parameters(thing)
    return description


def names():
    packages = (rbffd, rbffd.study, nodegen)
    return {f"{each.__name__}.{name}": describe(getattr(each, name)) for each in packages for name in each.__all__}


def commands():
    """For each command, its flags and positional arguments: [number of values, whether it is required]."""

    def arguments(parser):
        return {flag: [a.nargs, a.required] for a in parser._actions for flag in a.option_strings or [a.dest]}

    parser = _parser()
    subcommands = next(action.choices for action in parser._actions if action.dest == "command")
    return {"": arguments(parser), **{name: arguments(each) for name, each in subcommands.items()}}


if __name__ == "__main__":
    entries = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in names().items()]
    print('{"names": {\n' + ",\n".join(entries) + '},\n"commands": ' + json.dumps(commands()) + "}")
