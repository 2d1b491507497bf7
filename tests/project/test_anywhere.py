"""It runs on other consoles, without symbolic links or a compiler, beside other runs, and when those end badly."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import rbffd
from experiments.benchmarks.books import mixed_rows
from rbffd.files.books.journal import Journal
from rbffd.finance import answers
from rbffd.study import Table
from tests.project.test_core import PUT

ROOT = Path(__file__).parents[2]


def python(*words, folder=ROOT, **environment):
    done = subprocess.run([sys.executable, *words], cwd=folder, env=os.environ | environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode(), done.stderr.decode()


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_examples_are_plain_ascii_files_in_both_places():
    for path in (ROOT / "rbffd" / "examples").glob("*.*"):
        copy = ROOT / "examples" / path.name
        assert not copy.is_symlink() and copy.read_bytes() == path.read_bytes() and path.read_bytes().isascii()


def test_a_console_that_lacks_letters(tmp_path):
    Table([PUT]).to_csv(tmp_path / "in.csv")
    printed, _ = python("-m", "rbffd", "book", tmp_path / "in.csv", "-o", tmp_path / "ł.csv", PYTHONIOENCODING="cp1252")
    assert "1 of 1 rows priced" in printed


def test_without_the_compiler_and_without_fixing_the_start_method():
    script = """
import multiprocessing, numpy, rbffd
put = rbffd.Option("put", strike=100, maturity=1, exercise="american")
print(rbffd.price(rbffd.BlackScholes(rate=0.05, volatility=0.2), put, spot=100, tol=1e-2).value[0])
points = numpy.random.default_rng(0).random((COUNT, 2))
print((rbffd.weight_matrix(points, rbffd.laplacian, degree=2) @ points[:, 0] ** 2).mean())
multiprocessing.set_start_method("spawn")
"""
    for count, disabled in (("30", "1"), ("20_000", "0")):
        printed, _ = python("-c", script.replace("COUNT", count), NUMBA_DISABLE_JIT=disabled, NUMBA_NUM_THREADS="2")
        assert list(map(float, printed.split())) == pytest.approx([6.0904, 2], abs=1e-2)


def test_compiled_code_follows_its_sources_and_survives_damage(tmp_path):
    shutil.copytree(ROOT / "nodegen", tmp_path / "nodegen", ignore=shutil.ignore_patterns("__pycache__"))
    imports = "from nodegen import constant\nfrom nodegen.compiled import compiled\n"
    (tmp_path / "nodegen" / "user.py").write_text(imports + "@compiled\ndef f():\n    return constant.C\n")

    def run(constant):
        (tmp_path / "nodegen" / "constant.py").write_text(f"C = {constant}")
        script = "from nodegen.user import f; print(f())"
        printed, said = python("-Bc", script, folder=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return int(printed), "compiling" in said

    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]
    (kept,) = (tmp_path / "cache").rglob("user.*")
    kept.write_bytes(b"")
    assert [run(2), run(2)] == [(2, True), (2, False)]
    code = kept.read_bytes()
    start = code.index(b"ELF" if b"ELF" in code else b"nodegen") + 40
    kept.write_bytes(code[:start] + bytes(255 - each for each in code[start : start + 300]) + code[start + 300 :])
    assert run(2) == (2, True)


@pytest.mark.parametrize("moment", ["importing", "starting workers", "pricing"])
def test_ctrl_c_ends_a_book_with_one_line(tmp_path, moment):
    Table(mixed_rows(4000)).to_csv(tmp_path / "in.csv")
    words, journal = ["book", tmp_path / "in.csv", "-o", tmp_path / "out.csv"], tmp_path / "out.csv.partial"
    command = [sys.executable, "-m", "rbffd", *words, "--workers", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        own = psutil.Process(process.pid)
        has_come = {
            "importing": lambda: own.num_threads() > 1,
            "starting workers": lambda: len(own.children()) > 2,
            "pricing": lambda: journal.exists() and journal.read_text().count("\n") > 1,
        }
        wait_until(has_come[moment])
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        lines = process.communicate(timeout=90)[1].splitlines()
    lines = [line for line in lines if not line.startswith(("rbffd: using", "rbffd: compiling"))]
    assert process.returncode == 130 and lines == ["rbffd: interrupted: the same command resumes the book"]


def test_threads_keep_their_own_warnings():
    def status(rate):
        return rbffd.price_book([PUT | {"rate": f"{rate}%", "strike": 90 + k} for k in range(3)])["status"]

    with ThreadPoolExecutor(4) as pool:
        statuses = list(pool.map(status, [5, 150] * 20))
    assert [["warning" in each for each in own] for own in statuses] == [[False] * 3, [True] * 3] * 20


def test_a_book_in_a_worker_of_a_pool():
    script = (
        "import multiprocessing, rbffd\nfrom rbffd._support import parallel\nparallel._WORTH_WORKERS = 0\n"
        f"rows = [{PUT!r} | dict(maturity=1 + k / 1000) for k in range(600)]\n"
        "def count(rows): return sum(rbffd.price_book(rows)['status'] == 'ok')\n"
        "print(multiprocessing.get_context('fork').Pool(1).apply(count, [rows]))"
    )
    assert python("-c", script)[0].strip() == "600"


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_their_command_and_a_second_run_is_refused(tmp_path, command, end):
    Table(mixed_rows(4000)).to_csv(tmp_path / "in.csv")
    words, journal = ["book", tmp_path / "in.csv", "-o", tmp_path / "out.csv"], tmp_path / "out.csv.partial"
    with subprocess.Popen([sys.executable, "-m", "rbffd", *words, "--workers", "1"], stderr=subprocess.PIPE) as process:
        wait_until(lambda: journal.exists() and journal.read_text().count("\n") > 1)
        status, _, errors = command(*words)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(end)
        assert b"Traceback" not in process.communicate(timeout=90)[1]
    assert status == 2 and "another run" in errors and children

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)))


def test_a_passing_failure_is_not_resumed(tmp_path, monkeypatch):
    def fail(*given):
        raise OSError("no space left")

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(answers, "run_contracts", fail)
        patch.setattr("rbffd.files.books.pricing.write_book", fail)
        rbffd.price_book([PUT], tmp_path / "out.csv")
    assert "no space left" in (tmp_path / "out.csv.partial").read_text()
    assert rbffd.price_book([PUT], tmp_path / "out.csv")["status"][0] == "ok"


def test_a_journal_cut_in_its_first_line_is_ours_and_another_file_is_not(tmp_path):
    (tmp_path / "out.csv.partial").write_text("rbffd jou")
    with Journal(tmp_path / "out.csv", ".", ()):
        assert (tmp_path / "out.csv.partial").read_text().startswith("rbffd journal 1 from")
    (tmp_path / "out.csv.partial").write_text("my notes")
    with pytest.raises(rbffd.InputError, match="in the way"):
        rbffd.price_book([PUT], tmp_path / "out.csv")
    assert (tmp_path / "out.csv.partial").read_text() == "my notes"


def test_a_cluster_without_workers_says_so_and_a_lost_scheduler_stops_the_run(capsys):
    from distributed import Client, LocalCluster

    said = []
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster.scheduler_address, timeout=2, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        run = pool.submit(rbffd.price_book, [PUT], executor=client.get_executor())
        wait_until(lambda: said.append(capsys.readouterr().err) or "no workers" in "".join(said))
        cluster.close()
        with pytest.raises(BrokenExecutor, match="scheduler was lost"):
            run.result(timeout=60)
