"""Every example in the README and the docs runs, and every public name is documented."""

import re
import shlex
import sys
import tomllib
import types
from pathlib import Path

import pytest

import nodegen
import rbffd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SET_UP = ("make ", "pip ", "python3 -m venv", "pytest")  # what .ci/run does


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for language, text in blocks(page):
        assert language in ("python", "toml", "sh", "text")
        if language == "python":
            exec(compile(text, str(page), "exec"), vars(script))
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


@pytest.mark.parametrize("package", [rbffd, rbffd.study, nodegen], ids=lambda package: package.__name__)
def test_every_public_name_is_documented(package):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in package.__all__:
        assert getattr(package, name).__doc__ and re.search(rf"[`.]{name}[`(]", reference), name
