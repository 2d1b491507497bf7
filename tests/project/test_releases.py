"""The two promises: programs written against a release keep working, and what it stored still opens."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import nodegen
import rbffd
from tests import interface
from tests.manual import blocks, run_examples

RELEASES = sorted(path.parent for path in Path(__file__).parents[1].glob("releases/*/interface.json"))
FORMAT_1 = Path(__file__).parents[1] / "formats" / "v1"
WRITTEN_BY_E776EF1 = Path(__file__).parents[1] / "formats" / "e776ef1"
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def files(pattern, is_run_elsewhere=lambda path: False):
    """Those of all releases, with each text once."""
    by_text = {path.read_bytes(): path for release in RELEASES for path in sorted(release.glob(pattern))}
    found = [path for path in by_text.values() if not is_run_elsewhere(path)]
    return pytest.mark.parametrize("path", found, ids=lambda path: f"{path.parent.parent.name}-{path.name}")


def is_in_the_manual(page):
    """Whether today's page of that name, which test_docs.py runs, still has all its examples, in their order."""
    today = Path(__file__).parents[2] / "docs" / page.name
    remaining = iter(blocks(today) if today.exists() else ())
    return all(block in remaining for block in blocks(page))


def pinned(release):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))


def accepts_the_same_calls(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    defaults = {name: default for name, _, default in new}
    kept = all(name in defaults and default in (None, defaults[name]) for name, _, default in old)
    in_order = positional(new)[: len(positional(old))] == positional(old)
    known = {name for name, _, _ in old}
    demands_more = any(default is None and name not in known and "VAR" not in kind for name, kind, default in new)
    return kept and in_order and not demands_more


def test_a_changed_signature_is_noticed():
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    assert accepts_the_same_calls(old, interface.parameters(lambda a, b=1, d=0, *, c=2, e=3: None))
    for changed in (
        lambda b, a=1, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not accepts_the_same_calls(old, interface.parameters(changed))


@each_release
def test_names_and_signatures(release):
    today = interface.names()
    for name, old in pinned(release)["names"].items():
        new = today[name]
        assert accepts_the_same_calls(old.get("parameters", []), new.get("parameters", [])), name
        assert set(old.get("bases", ())) <= set(new.get("bases", ())), name
        for member, parameters in old.get("members", {}).items():
            assert member in new["members"], f"{name}.{member}"
            assert accepts_the_same_calls(parameters or [], new["members"][member] or []), f"{name}.{member}"


@each_release
def test_commands_and_flags(release):
    today = interface.commands()
    for command, old in pinned(release)["commands"].items():
        assert {flag: today[command].get(flag) for flag in old} == old, command
        assert not [flag for flag, (_, required) in today[command].items() if required and flag not in old], command


@files("manual/*.md", is_in_the_manual)
def test_the_examples_of_its_manual(path, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    run_examples(path, monkeypatch, command)


@files("scripts/*.py")
def test_its_example_scripts(path):
    script = runpy.run_path(str(path), run_name="__main__")
    assert (script["table"]["status"] == "ok").all() if "table" in script else script["result"].converged


def read(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("book", ["book.csv", "prices.csv"])
def test_a_book_and_its_stored_output_give_that_output_again(book, tmp_path):
    rbffd.price_book(FORMAT_1 / book, tmp_path / "prices.csv")
    (header, *stored), (new_header, *rows) = read(FORMAT_1 / "prices.csv"), read(tmp_path / "prices.csv")
    assert new_header == header
    value = header.index("value")
    for old, new in zip(stored, rows, strict=True):
        assert new[:value] == old[:value] and new[-1] == "ok"
        assert float(new[value]) == pytest.approx(float(old[value]), abs=2e-4)  # each is within its tol of 1e-4


def test_a_stored_journal_resumes(tmp_path, capsys):
    """The run was killed after five rows, in the middle of a line. Its first value is marked, as no solve gives it."""
    shutil.copy(FORMAT_1 / "prices.csv.partial", tmp_path)
    table = rbffd.price_book(FORMAT_1 / "book.csv", tmp_path / "prices.csv")
    assert "5 of 6 rows are done" in capsys.readouterr().err
    assert table["value"][0] == 1234.5 and (table["status"] == "ok").all()
    assert not (tmp_path / "prices.csv.partial").exists()


def test_stored_solutions_load_whole():
    harmonic = rbffd.Solution.load(WRITTEN_BY_E776EF1 / "harmonic.npz")
    assert harmonic([[0.3, 0.4]])[0] == pytest.approx(np.exp(0.3) * np.sin(0.4), abs=1e-4)
    assert harmonic.converged and harmonic.error == 4.502622336498673e-05 and len(harmonic.nodes) == 182
    heat = rbffd.Solution.load(WRITTEN_BY_E776EF1 / "heat.npz")
    for time, each in ((0.05, heat.saved[0.05]), (0.1, heat)):
        assert each([0.31])[0] == pytest.approx(np.exp(-(np.pi**2) * time) * np.sin(0.31 * np.pi), abs=1e-5)
    assert heat.method.space == "axis"


def test_stored_nodes_load_whole():
    disc = nodegen.Nodes.load(WRITTEN_BY_E776EF1 / "disc-nodes.npz")
    assert len(disc) == 150 and disc.points[disc.pinned].tolist() == [[0.25, 0.5]]
    np.testing.assert_allclose(disc.normals["surface"], disc.points[disc.boundary["surface"]], atol=1e-6)
    product = nodegen.Nodes.load(WRITTEN_BY_E776EF1 / "product-nodes.npz")
    assert [line.tolist() for line in product.axes] == [np.linspace(0, 1, 4).tolist(), [0, 0.5, 1, 1.5, 2]]


@pytest.mark.parametrize("book", ["book.xlsx", "prices.xlsx"])
def test_a_workbook_and_its_stored_output_give_that_output_again(book, tmp_path):
    rbffd.price_book(WRITTEN_BY_E776EF1 / book, tmp_path / "prices.xlsx", greeks=["vega"])
    (header, *stored), (new_header, *rows) = (
        openpyxl.load_workbook(folder / "prices.xlsx").active.values for folder in (WRITTEN_BY_E776EF1, tmp_path)
    )
    assert new_header == header
    value = header.index("value")
    for old, new in zip(stored, rows, strict=True):
        assert new[:value] == old[:value] and new[-1] == "ok"
        assert new[value] == pytest.approx(old[value], abs=2e-4)


def test_a_stored_journal_with_a_greek_resumes(tmp_path, capsys):
    """The run was killed as it began to write the workbook."""
    shutil.copy(WRITTEN_BY_E776EF1 / "prices.xlsx.partial", tmp_path)
    table = rbffd.price_book(WRITTEN_BY_E776EF1 / "book.xlsx", tmp_path / "prices.xlsx", greeks=["vega"])
    assert "6 of 6 rows are done" in capsys.readouterr().err
    assert table["value"][0] == 4.5414578781707835 and table["vega"][0] == 35.49570222847285
