"""Running the examples of a Markdown page."""

import re
import shlex
import sys
import tomllib
import types
from pathlib import Path

from matplotlib import pyplot

import rbffd

SET_UP = ("make ", "pip ", "python3 -m venv", "pytest")  # what .ci/run does


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page, monkeypatch, command):
    """Run a page's blocks in order, in the current folder, as one script."""
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for language, text in blocks(page):
        assert language in ("python", "toml", "sh", "text", "math")
        if language == "python":
            exec(compile(text, str(page), "exec"), vars(script))
            pyplot.close("all")
        elif language == "toml":
            assert rbffd.price_job(tomllib.loads(text)).converged
        for line in text.splitlines() if language == "sh" else ():
            if not line.startswith(SET_UP):
                words, _, target = line.partition(" > ")
                program, *arguments = shlex.split(words, comments=True)
                status, printed, _ = command(*arguments)
                assert program == "rbffd" and status == 0, line
                if target:
                    Path(target).write_text(printed, encoding="utf-8")
