"""Parsing the command line. Nothing heavy is imported until it is understood."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

import rbffd
from rbffd.cli.entry import INTERRUPTED, interruption_message, run  # noqa: F401, since installed scripts look for it here
from rbffd.errors import InputError, SolveError, unknown

_EXAMPLES = Path(rbffd.__file__).parent / "examples"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rbffd",
        description="Price options to a tolerance, and study the method that does it.",
        epilog="Exit status: 0 if all is well, 1 if a price failed or missed its tolerance, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"rbffd {rbffd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, module: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(module=module)
        return added

    def add_workers(added: argparse.ArgumentParser) -> None:
        where = added.add_mutually_exclusive_group()
        where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")

    def add_columns(added: argparse.ArgumentParser) -> None:
        added.add_argument("--encoding", help="of a CSV file, if it is neither Unicode nor Windows-1252")
        summary = "read a column as this key; repeat it for more"
        added.add_argument("--column", action="append", default=[], metavar="HEADER=KEY", help=summary)

    def add_book(added: argparse.ArgumentParser) -> None:
        added.add_argument("book", help="a CSV or .xlsx file with one contract in each row")
        add_columns(added)
        added.add_argument("--today", metavar="DATE", help="for rows with dates, as 2027-03-19")
        added.add_argument("--holidays", metavar="FILE", help="a text file with one date in each line")
        add_workers(added)

    price = command("price", "price a job file", "pricing")
    price.add_argument("job", help="a TOML or JSON file")
    price.add_argument("--json", action="store_true", help="print the result as a JSON object")
    book = command("book", "price a book of contracts; the same command resumes an interrupted run", "books")
    add_book(book)
    book.add_argument("-o", "--output", required=True, help="the CSV or .xlsx file to write")
    book.add_argument("--greeks", nargs="+", default=[], metavar="NAME", help="also give vega, rho, vanna or volga")
    book.add_argument("--positions", action="store_true", help="also give each result times quantity and multiplier")
    book.add_argument("--totals", nargs="*", metavar="COLUMN", help="add up the positions, by these columns if any")
    ladder = command("ladder", "value a book's positions under shifts of the spots and the volatilities", "books")
    add_book(ladder)
    ladder.add_argument("-o", "--output", help="a CSV or .xlsx file to write")
    for flag, summary in (("--spots", "relative, as -0.1 0 0.1"), ("--volatilities", "absolute, as -0.02 0 0.02")):
        ladder.add_argument(flag, type=float, nargs="+", default=[0.0], metavar="SHIFT", help=summary)
    ladder.add_argument("--by", nargs="+", default=[], metavar="COLUMN", help="one ladder for each value of these")
    calibrate = command("calibrate", "fit the model of a job to quotes", "calibration")
    calibrate.add_argument("job", help="a TOML or JSON file with the model to start from, and the spot")
    calibrate.add_argument("quotes", help="a CSV or .xlsx file of options, each with its value or its bid and ask")
    calibrate.add_argument("-p", "--parameters", nargs="+", required=True, metavar="NAME", help="the parameters to fit")
    calibrate.add_argument("--bounds", nargs="+", default=[], metavar="NAME=LOWER:UPPER", help="either may be left out")
    calibrate.add_argument("-o", "--output", help="the job to write, with the fitted model (.toml, .json)")
    calibrate.add_argument("--figure", metavar="FILE", help="the picture of the fit (default: a .png by the output)")
    add_columns(calibrate)
    for name, summary in (
        ("converge", "compare the error of the node layouts as they are refined"),
        ("condition", "compare the condition numbers of the node layouts"),
        ("nodes", "draw the node layouts"),
    ):
        study = command(name, summary, "studies")
        study.add_argument("job", help="a TOML or JSON file")
        study.add_argument("-o", "--output", help="a picture to write (.png, .pdf, .svg), or the table (.csv)")
        if name != "nodes":
            study.add_argument("--sizes", type=int, nargs="+", metavar="N", help="numbers of nodes")
            add_workers(study)
    example = command("example", "print a starter job or book", "main")
    example.add_argument("name", nargs="?", help="leave it out to list the names")
    return parser


def example(arguments: argparse.Namespace) -> int:
    files = {path.stem: path for path in sorted(_EXAMPLES.iterdir()) if path.suffix in (".toml", ".csv")}
    if arguments.name is not None and arguments.name not in files:
        raise unknown("example", arguments.name, files)
    print(files[arguments.name].read_text(encoding="utf-8").rstrip() if arguments.name else "\n".join(files))
    return 0


def _say(kind: str, message: object) -> None:
    print(f"rbffd: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return getattr(importlib.import_module(f"rbffd.cli.{arguments.module}"), arguments.command)(arguments)
        except BrokenPipeError:
            return 1
        except (InputError, OSError) as problem:
            _say("error", problem)
            return 2
        except (SolveError, BrokenExecutor, MemoryError) as problem:
            _say("error", str(problem) or "out of memory")
            return 1
        except KeyboardInterrupt:
            print(interruption_message(arguments.command), file=sys.stderr)
            return INTERRUPTED
