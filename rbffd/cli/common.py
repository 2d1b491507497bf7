"""What several commands do with their flags."""

import argparse
import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from rbffd._support import checks
from rbffd._support.parallel import local_workers
from rbffd.errors import InputError, brief

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
PICTURE_DPI = 130
MOST_ROWS_REPORTED = 10  # each has a line of its own


@contextmanager
def chosen_executor(arguments: argparse.Namespace) -> Iterator[Executor | None]:
    """Open the executor that --scheduler or --workers asks for."""
    if arguments.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask, which the extra rbffd[dask] installs") from None
        for name in ("distributed", "distributed.client", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)  # they log tracebacks of what we report in one line
        try:
            client = Client(arguments.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as problem:
            raise InputError(f"--scheduler {arguments.scheduler} cannot be reached: {problem}") from None
        with client:
            yield client.get_executor(pure=False)
    elif arguments.workers is not None:
        with local_workers(checks.integer("--workers", arguments.workers, 1, 1024)) as executor:
            yield executor
    else:
        yield None


def chosen_columns(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the key that --column gives for each header."""
    columns = {}
    for given in arguments.column:
        header, sign, key = given.rpartition("=")
        if not sign:
            raise InputError(f"--column is {brief(given)}; write HEADER=KEY, or HEADER= to pass it through")
        columns[header] = key
    return columns
