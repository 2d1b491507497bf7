"""The pictures of docs/gallery.md, drawn by its own examples."""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from experiments.output import Output

PAGE = Path(__file__).parent.parent / "docs" / "gallery.md"


def main(output: Output) -> None:
    sections = PAGE.read_text(encoding="utf-8").split("\n## ")
    names: dict[str, Any] = {"__name__": "__main__"}
    folder = output.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for section in output.some(sections):
            exec("".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL)), names)
            for picture in re.findall(r"figures/(.*\.png)", section):
                pyplot.gcf().savefig(folder / picture, dpi=70, bbox_inches="tight")
                pyplot.close("all")


if __name__ == "__main__":
    main(Output.from_arguments())
