"""Imports point one way, as CONTRIBUTING.md draws them."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Each may import those before it.
LAYERS = [
    "nodegen",
    *("rbffd." + name for name in ("errors", "_support", "equations", "linear", "space", "stepping", "method")),
    *("rbffd." + name for name in ("pipeline", "accuracy", "views", "solution", "solver", "modes", "reuse")),
    *("rbffd.finance." + name for name in ("market", "models", "contracts", "grid", "pde", "results", "valuation")),
    *("rbffd.finance." + name for name in ("dating", "request", "solves", "plan", "engine", "assets")),
    *("rbffd.finance." + name for name in ("buckets", "notes", "answers")),
    *(
        "rbffd.finance." + name
        for name in ("sharing", "scenarios", "support", "batch", "pricing", "implied", "smile", "calibration", "job")
    ),
    *("rbffd." + name for name in ("files", "study", "_public", "cli", "__main__")),
]


def layer(module):
    return next((k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), None)


@pytest.mark.parametrize("package", ["nodegen", "rbffd"])
def test_imports_point_one_way(package):
    for path in (ROOT / package).rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module in ("rbffd.__init__", "rbffd.finance.__init__"):
            continue
        assert layer(module) is not None, f"{module} has no place among the layers"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for name in node.names if isinstance(node, ast.ImportFrom) else ():
                assert (layer(f"{node.module}.{name.name}") or 0) <= layer(module), f"{module} imports {node.module}"
