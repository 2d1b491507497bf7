"""The time of the first `rbffd price`, which compiles, and of later ones."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.output import Output, timed
from rbffd.study import Table

JOB = Path(__file__).parents[2] / "examples" / "american.toml"


def main(output: Output) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ if output.quick else {**os.environ, "NUMBA_CACHE_DIR": cache}

        def seconds(*words: object, repeats: int = 1 if output.quick else 7) -> float:
            command = [sys.executable, *map(str, words)]
            return timed(subprocess.run, command, env=environment, capture_output=True, check=True, repeats=repeats)[1]

        times = {
            "first rbffd price": seconds("-m", "rbffd", "price", JOB, repeats=1),
            "then the first with two factors": seconds("-m", "rbffd", "price", JOB.with_stem("heston"), repeats=1),
            "later rbffd price": seconds("-m", "rbffd", "price", JOB),
            "rbffd --help": seconds("-m", "rbffd", "--help"),
            "importing the libraries": (imports := seconds("-c", "import numpy, scipy.sparse.linalg, numba")),
        }
    output.publish(
        "startup", Table({"run": run, "seconds": each, "over_imports": each / imports} for run, each in times.items())
    )
