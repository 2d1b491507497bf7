"""Imports point one way, as CONTRIBUTING.md draws them."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Each may import those before it.
LAYERS = [
    *("nodegen." + name for name in ("code_cache", "compiled", "arrays", "paths", "geometry", "placement", "output")),
    *("rbffd." + name for name in ("errors", "_support", "equations", "linear", "space", "stepping", "method")),
    *("rbffd." + name for name in ("pipeline", "accuracy", "views", "solution", "solver", "modes", "reuse")),
    *("rbffd.finance." + name for name in ("market", "models", "contracts", "results", "dating", "request", "plan")),
    *("rbffd.finance." + name for name in ("engine", "assets", "buckets", "notes")),
    *("rbffd.finance." + name for name in ("grid", "pde", "valuation", "solves", "answers")),
    *(
        "rbffd.finance." + name
        for name in ("sharing", "scenarios", "support", "batch", "pricing", "implied", "smile", "calibration", "job")
    ),
    *("rbffd." + name for name in ("files", "study", "_public", "cli", "__main__")),
]


# `Nodes.plot`, `save` and `load` are released methods, which look up what does their work when they are called.
LOOK_AHEAD = {("nodegen.geometry.nodes", "nodegen.output.pictures"), ("nodegen.geometry.nodes", "nodegen.output.files")}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("nodegen", "rbffd")
    for path in (ROOT / package).rglob("*.py")
    if path.name != "__init__.py"
}


def layer(module):
    return next(k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def imports(node):
    """The modules of these packages that run when this code does, so without those for annotations alone."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.ImportFrom):
        return {node.module, *(f"{node.module}.{each.name}" for each in node.names)} & SOURCES.keys()
    return set().union(*map(imports, ast.iter_child_nodes(node)))


@pytest.fixture(scope="module")
def graph():
    found = {module: imports(ast.parse(path.read_text(encoding="utf-8"))) for module, path in SOURCES.items()}
    return {module: {each for each in others if (module, each) not in LOOK_AHEAD} for module, others in found.items()}


def test_imports_point_one_way(graph):
    assert [(module, each) for module, others in graph.items() for each in others if layer(each) > layer(module)] == []


def test_no_imports_go_in_a_circle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)
