"""Print each core dependency at its lower bound, as pip takes it."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
print(*(each.replace(">=", "==") for each in project["dependencies"]))
