"""Job files, bad values and the command."""

import copy
import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread

import rbffd
from experiments.truth.cases import CASES
from rbffd import InputError
from rbffd.finance.job import as_job
from rbffd.finance.support import check_supported

pytestmark = pytest.mark.filterwarnings("default::rbffd.errors.AccuracyWarning")

ROOT = Path(__file__).parents[2]
HESTON = (ROOT / "examples" / "heston.toml").read_text(encoding="utf-8")
AS_JSON = json.dumps(CASES["milovanovic-heston-european"].job)


@pytest.mark.parametrize(
    "name, content",
    [
        ("job.toml", HESTON.encode("utf-8-sig")),
        ("job.toml", HESTON.replace("\n", "\r\n").encode("utf-16")),
        ("job.toml", HESTON.encode("cp1252", "replace") + "# é".encode("cp1252")),
        ("JOB.TOML", HESTON.upper().replace('"CALL"', '" Call "').encode()),
        ("job.toml", HESTON.replace("0.03", "3%").replace("-0.5", "-0,5").replace("0.25", '"25 %"').encode()),
        ("job.json", AS_JSON.encode("utf-16-le")),
        ("job.txt", AS_JSON.replace("0.03", '"3%"').encode()),
    ],
)
def test_jobs_as_people_save_them(tmp_path, command, name, content):
    (tmp_path / name).write_bytes(content)
    status, printed, _ = command("price", tmp_path / name, "--json")
    assert status == 0 and json.loads(printed)["converged"] is True
    np.testing.assert_allclose(json.loads(printed)["value"], CASES["milovanovic-heston-european"].value, atol=1e-4)


def changed(name, table, key, value):
    job = copy.deepcopy(CASES[name].job)
    (job.setdefault(table, {}) if table else job)[key] = value
    return job


@pytest.mark.parametrize(
    "job, words",
    [
        (changed("benchop-1a", "model", "volatility", float("nan")), "volatility is nan"),
        (changed("benchop-1a", "model", "volatility", -0.2), "volatility is -0.2"),
        (changed("benchop-1a", "model", "volatilty", 0.2), "did you mean 'volatility'"),
        (changed("benchop-1a", "model", "rate", {"times": [1, 0.5], "values": [0, 0]}), "rate: times"),
        (changed("benchop-1a", "model", "dividends", [{"time": 0.5}]), "dividends"),
        (changed("benchop-1a", "contract", "maturity", -1), "maturity is -1"),
        (changed("benchop-1a", "contract", "strike", True), "strike"),
        (changed("benchop-1a", "contract", "exercise", [0.5, 2]), "exercise"),
        (changed("benchop-1a", "contract", "barrier", {"knock": "out", "lower": 9, "upper": 8}), "upper"),
        (changed("benchop-1a", "at", "variance", 0.1), "variance"),
        (changed("benchop-1a", "at", "spot", [100.0] * 100_001), "points"),
        (changed("benchop-1a", "method", "nodes", 10**9), "nodes"),
        (changed("benchop-1a", "method", "steps", 10**9), "steps"),
        (changed("benchop-1a", None, "method", {"space": "global", "nodes": 10**5}), "scattered"),
        (changed("benchop-6", None, "method", {"nodes": 5 * 10**6}), "nodes"),
        (changed("benchop-1a", None, "tol", 0), "tol"),
        (changed("benchop-1a", None, "greeks", ["charm"]), "greeks"),
        (changed("three-asset-spread", "model", "correlation", -0.9), "correlation is not positive semi-definite"),
        (changed("benchop-6", "contract", "weights", [1, 1, 1]), "weights"),
        (changed("benchop-6", "at", "spot", [[1, 2], [3]]), "spot"),
        (changed("benchop-slv-heston", "at", "variance", [0.1, 0.2]), "different lengths"),
        ('{"tol": 1, "TOL": 2}', "twice"),
        ("[" * 10_000, "nests"),
        (" " * (9 << 20), "larger"),
        ("{", "not valid JSON"),
        ("[]", "one job"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_job_gets_one_line_that_names_the_key(tmp_path, command, job, words):
    (tmp_path / "job.json").write_text(job if isinstance(job, str) else json.dumps(job))
    status, printed, errors = command("price", tmp_path / "job.json")
    assert status == 2 and printed == "" and words in errors and errors.count("\n") == 1


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.sampled_from(["heston", "call", "in"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["times", "values", "time", "cash", "knock"]), inner)
    ),
    max_leaves=5,
)


def is_accepted(job):
    """Any error but the project's own, in one line, fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        try:
            parsed = as_job(job)
            check_supported(parsed.model, parsed.contract, parsed.method)
        except InputError as problem:
            assert str(problem) and "\n" not in str(problem)
            return False
    return True


@settings(max_examples=600)
@given(
    st.sampled_from(["benchop-6", "benchop-1c", "benchop-2-american", "benchop-5", "benchop-slv-sabr-1"]),
    st.data(),
    ANYTHING,
)
def test_any_value_raises_only_our_error(name, data, value):
    job = {**CASES[name].job, "method": vars(rbffd.Method()), None: None}
    table = data.draw(st.sampled_from(["model", "contract", "at", "method", None]))
    key = data.draw(st.sampled_from([*job[table]] if table else ["model", "contract", "at", "method"]))
    accepted = is_accepted(changed(name, table, key, value))
    assert not (accepted and isinstance(value, float) and not np.isfinite(value))


def test_files_of_the_first_format_open():
    folder = ROOT / "tests" / "formats" / "v1"
    for name, middle, within in (
        ("american.toml", 9.48945, 1e-4),
        ("basket.json", 6.717516, 1e-4),
        ("milovanovic.toml", 6.7175, 3e-2),
    ):
        assert np.median(rbffd.price_job(rbffd.read_job(folder / name)).value) == pytest.approx(middle, abs=within)
    true = [4.54146, 9.47726, 10.14376, 6.69019, 7.379832, 12.021727]
    np.testing.assert_allclose(rbffd.price_book(folder / "book.csv")["value"], true, atol=1e-4)


def test_every_example_prints_and_prices(tmp_path, command):
    names = command("example")[1].split()
    assert "heston" in names and command("example", "hesten")[0] == 2
    for name in set(names) - {"book", "chain", "positions", "quotes"}:
        (tmp_path / "job.toml").write_text(command("example", name)[1], encoding="utf-8")
        assert command("price", tmp_path / "job.toml")[0] == 0


def test_the_commands_for_studies_write_their_tables(tmp_path, command):
    (tmp_path / "job.json").write_text(json.dumps(CASES["benchop-1a"].job))

    def cartesian(study, *sizes):
        assert command(study, tmp_path / "job.json", "-o", tmp_path / "table.csv", "--sizes", *sizes)[0] == 0
        return pandas.read_csv(tmp_path / "table.csv").query("method == 'cartesian'")

    assert cartesian("converge", 30, 45, 70)["order"].min() > 4
    table = cartesian("condition", 100, 200)
    assert table["estimate"].tolist() == pytest.approx(table["condition"].tolist(), rel=0.5)  # Hager's, and the exact


def test_the_layouts_of_a_basket_are_drawn_side_by_side(tmp_path, command):
    status, printed, _ = command("nodes", ROOT / "examples" / "basket.toml", "-o", tmp_path / "nodes.png")
    layouts, counts = zip(*(line.split()[:2] for line in printed.splitlines()[1:]), strict=True)
    assert status == 0 and layouts == ("cartesian", "adapted", "smooth")
    assert list(map(int, counts)) == pytest.approx([1300] * 3, rel=0.1)
    height, width, _ = imread(tmp_path / "nodes.png").shape
    assert width / height == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("book", "in.csv", "-o", "in.csv"), "the input file itself"),
        (("book", "in.csv", "-o", "."), "not a plain file"),
        (("ladder", "in.csv", "-o", "missing/out.csv"), "folder does not exist"),
        (("nodes", "job.json", "-o", "nodes.gif"), "must be a .png"),
        (("calibrate", "job.json", "in.csv", "-p", "volatility", "-o", "job.json"), "the input file itself"),
    ],
)
def test_a_bad_output_is_refused_before_any_work(tmp_path, monkeypatch, command, solves, words, said):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(command("example", "positions")[1])
    Path("job.json").write_text(AS_JSON)
    status, _, errors = command(*words)
    assert status == 2 and said in errors and not solves


def test_help_and_a_price_load_only_what_they_need():
    def loaded(*words):
        run = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "rbffd", *words], capture_output=True, text=True, check=True
        )
        return {line.split("|")[-1].strip() for line in run.stderr.splitlines()}

    assert "numpy" not in loaded("--help") | loaded("--version")
    assert not {"matplotlib", "sklearn", "pyamg", "dask", "loky"} & loaded(
        "price", str(ROOT / "examples" / "barrier.toml")
    )


def test_an_installation_that_cannot_hold_the_cache_compiles_once_elsewhere(tmp_path):
    shutil.copytree(ROOT / "nodegen", tmp_path / "nodegen", ignore=shutil.ignore_patterns("__pycache__"))
    for package in (tmp_path / "nodegen").rglob("__init__.py"):
        package.with_name("__pycache__").touch()  # blocks the folder even for root
    script = "import nodegen; print(nodegen.Polygon([[0, 0], [1, 0], [0, 1]]).dimension)"
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def run(home):
        homes = {"XDG_CACHE_HOME": str(home), "HOME": str(home)}
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment | homes, capture_output=True, text=True
        )
        return done.stdout, "compiling" in done.stderr, "are cached" in done.stderr

    assert [run(tmp_path / "home"), run(tmp_path / "home")] == [("2\n", True, True), ("2\n", False, False)]
    assert run(tmp_path / "nodegen" / "__pycache__") == ("2\n", True, False)
