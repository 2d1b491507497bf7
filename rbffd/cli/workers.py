"""The executor that the command's flags ask for."""

import argparse
import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from rbffd._support import checks
from rbffd._support.parallel import local_workers
from rbffd.errors import InputError


@contextmanager
def chosen_executor(arguments: argparse.Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask, which the extra rbffd[dask] installs") from None
        for name in ("distributed", "tornado", "asyncio"):  # which log tracebacks of what is said here in a line
            logging.getLogger(name).setLevel(logging.CRITICAL)
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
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
