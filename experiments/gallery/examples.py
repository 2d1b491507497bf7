"""The pictures of docs/gallery.md and of the README, drawn by their own examples."""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot

import rbffd
from experiments.output import Output

PAGE = Path(__file__).parents[2] / "docs" / "gallery.md"


def first_look(output: Output) -> None:
    names: dict[str, Any] = {}
    exec(
        re.findall(
            r"```python\n(.*?)```", PAGE.parents[1].joinpath("README.md").read_text(encoding="utf-8"), re.DOTALL
        )[0],
        names,
    )
    figure, (plate, put) = pyplot.subplots(1, 2, figsize=(10, 3), width_ratios=[3, 2], layout="constrained")
    names["solution"].plot(plate).set_title("Δu + 10 = 0 on a plate with a hole")
    spots = np.linspace(70, 130, 61)
    put.plot(spots, rbffd.price(names["model"], names["put"], spot=spots, variance=0.04, tol=1e-2).value, label="price")
    put.plot(spots, np.maximum(100 - spots, 0), "--", color="gray", label="payoff")
    put.set(xlabel="spot", title="An American put under Heston")
    put.legend()
    figure.savefig(output.folder / "first-look.png", dpi=90)
    pyplot.close(figure)


def main(output: Output) -> None:
    sections = PAGE.read_text(encoding="utf-8").split("\n## ")
    names: dict[str, Any] = {"__name__": "__main__"}
    folder = output.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if not output.quick:
        first_look(output)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for section in output.some(sections):
            exec("".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL)), names)
            for picture in re.findall(r"figures/(.*\.png)", section):
                pyplot.gcf().savefig(folder / picture, dpi=70, bbox_inches="tight")
                pyplot.close("all")
