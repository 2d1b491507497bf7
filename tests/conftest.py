import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers fill the cores already
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def fitted_order():
    """The slope of the errors against resolutions that grow."""
    return lambda resolutions, errors: -np.polyfit(np.log(resolutions), np.log(errors), 1)[0]


@pytest.fixture
def command(capsys):
    """Run the command in this process: its exit status, output and errors."""
    from rbffd.cli.main import main

    def run(*words):
        capsys.readouterr()  # what was printed before is not the command's
        status = main([str(word) for word in words])
        captured = capsys.readouterr()
        return status, captured.out, "".join(x for x in captured.err.splitlines(True) if "compiling" not in x)

    return run


@pytest.fixture
def solves(monkeypatch):
    """The number of points in each request that a book or a list of options solves."""
    from rbffd.finance import sharing

    counts, answers = [], sharing.answers
    monkeypatch.setattr(
        sharing, "answers", lambda given: counts.extend(len(each.states) for each in given) or answers(given)
    )
    return counts
