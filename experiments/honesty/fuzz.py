"""Damage jobs, books and workbooks at random. A reader must take each, or refuse it with an `InputError`, and soon."""

import argparse
import io
import json
import random
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import rbffd
from rbffd.files.books.batch import batches, failure
from rbffd.files.books.output import as_table, check_fits, write_book
from rbffd.files.books.reading import read_book
from rbffd.files.books.workbook import write_workbook
from rbffd.finance.job import as_job
from rbffd.finance.support import check_supported

_EXAMPLES = Path(rbffd.__file__).parent / "examples"
_MOST_SECONDS = 2  # for one file
_DESK_BOOK = """Positions
Id;Type;Style;S;K;Expiry;As of;r;rate_kind;vol;div yield;barrier_level;barrier_type;barrier_times;on;fixings;mean_so_far
a;C;American;100;105;19/03/2028;04/01/2027;19/03/2027:2%|3:0,03;zero;20%;0,01;80;down-and-out;0,5|1;;;
b;P;E;1.250,50;1.300,00;19-Mar-28;4.1.2027;0,02;;0,2;;;;;average;01.01.2027|19.03.2028;1.200,00
Total;;;;;;;;;;;;;;;;
id;payoff;spot;maturity;rate;volatility;knock;lower;dividends;exercise
c;90:0|100:10|100:0;100;1;0,02;0,2;out;0,5:80|1:70;0,3:2;0,25|0,5
"""
_DESK_JOB = {
    "today": "2027-02-01",
    "day_count": "30/360",
    "model": {
        "type": "black_scholes",
        "rate": {"kind": "discount", "times": ["2027-08-02", 2], "values": [0.99, 0.95]},
        "volatility": {"kind": "implied", "times": [0.5, 1], "values": [0.3, 0.25]},
        "dividends": [{"time": "2027-07-31", "cash": 2}],
    },
    "contract": {
        "payoff": {"spots": [90, 100, 100, 110], "values": [0, 0, 5, 5]},
        "maturity": "2028-01-31",
        "exercise": "american",
        "exercise_from": "2027-06-01",
        "barrier": {
            "knock": "out",
            "lower": {"times": ["2027-06-01"], "values": [80, 70]},
            "times": ["2027-05-01", 0.9],
        },
    },
    "at": {"spot": 100},
}
_PIECES = [
    *"\"',;|:/[]{}%=-+. \t\n\r\0e0²٣\ufeffß",
    *("", "nan", "inf", "1e999", "-1", "1e-320", "true", "null", "[]", "{}", "[[]]", '""', "[null]", "1,250", "105%"),
    *("2027-02-30", "2027-02-01", "0000-00-00", "9999-12-31", "31/31/31", "2027-02-01T25:00", "12:30:00"),
    *("9" * 5000, "1." * 3000, "a" * 5000, "1/" * 2000),
    *('{"times": [], "values": []}', '"\\ud800"', "american", "strike"),
]


def damaged(text: str, dice: random.Random) -> str:
    for _ in range(dice.randint(1, 3)):
        start = dice.randrange(len(text) + 1)
        end = min(start + dice.choice([0, 1, 4, 12, 60]), len(text))
        if dice.random() < 0.5:  # a whole cell or value
            start = max(text.rfind(mark, 0, start) for mark in ",;=:>[\n") + 1
            end = min((found for mark in ",;<}]\n" if (found := text.find(mark, start)) >= 0), default=len(text))
        elsewhere = dice.randrange(len(text) + 1)
        piece = dice.choice([*dice.choices(_PIECES, k=3), text[elsewhere : elsewhere + dice.randint(1, 40)]])
        text = text[:start] + piece + text[end:]
    return text


def damaged_workbook(data: bytes, dice: random.Random) -> bytes:
    source, copy = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    victim = dice.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
    with zipfile.ZipFile(copy, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, damaged(source.read(name).decode(), dice) if name == victim else source.read(name))
    return copy.getvalue()


def read(path: Path) -> None:
    """Do all that the command does with a file, but for the solves."""
    if path.suffix in (".toml", ".json"):
        job = as_job(rbffd.read_job(path))
        check_supported(job.model, job.contract, job.method)
        assert job.tolerance > 0
        return
    book = read_book(path)
    rows = []
    for batch in batches(enumerate(map(book.cells, book)), book.mark, ()):
        for row, (request, _) in zip(batch.rows, batch.requests(), strict=True):
            rows.append(row)
            if isinstance(request, Exception) and not isinstance(request, rbffd.InputError):
                raise request
    assert sorted(rows) == list(range(len(book)))
    outcomes = [failure("not priced", ())] * len(book)
    assert len(as_table(book, outcomes, ())) == len(book) and book.summary()
    check_fits(book, output := path.with_stem("out"))
    write_book(output, book, outcomes, ())


def faults(seed: int, seconds: float, most: float = float("inf")) -> tuple[int, dict[str, bytes]]:
    """Return how many files were tried, and a file for each fault, by its place in the code."""
    dice, found, tried, end = random.Random(seed), {}, 0, time.monotonic() + seconds
    texts = [(path.suffix, path.read_text(encoding="utf-8")) for path in sorted(_EXAMPLES.glob("*.*"))]
    texts += [(".csv", _DESK_BOOK), (".json", json.dumps(_DESK_JOB, indent=1))] * 5
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rbffd.AccuracyWarning)
        header, *rows = (line.split(";") for line in _DESK_BOOK.splitlines()[1:])
        write_workbook(workbook := Path(folder, "sample.xlsx"), header, [*rows, [0.5, 3] * 4])
        while time.monotonic() < end and tried < most:
            suffix, text = dice.choice(texts)
            data = damaged(text, dice).encode(dice.choice(["utf-8"] * 9 + ["utf-16", "cp1252"]), errors="replace")
            if dice.random() < 0.03:
                suffix, data = ".xlsx", damaged_workbook(workbook.read_bytes(), dice)
            (path := Path(folder, "in" + suffix)).write_bytes(data)
            tried, start = tried + 1, time.process_time()
            try:
                read(path)
            except rbffd.InputError:
                pass
            except Exception as problem:
                last = traceback.extract_tb(problem.__traceback__)[-1]
                found.setdefault(f"{Path(last.filename).name}:{last.lineno} {problem!r:.100}", data)
            if time.process_time() - start > _MOST_SECONDS and most == float("inf"):
                found.setdefault(f"slow {suffix}", data)
    return tried, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=600)
    count, kinds = faults(**vars(parser.parse_args()))
    for place, content in kinds.items():
        print(place, content[:3000], sep="\n")
    print(f"{count} files, {len(kinds)} kinds of fault")
