"""`price` on scattered nodes: a sweep of Heston and basket contracts."""

import itertools
from dataclasses import replace
from typing import Any

import rbffd
from experiments.honesty.draws import Draw
from experiments.honesty.summary import summary
from experiments.honesty.sweep import judged
from experiments.output import Output
from experiments.truth.values import truth

CELLS = (("heston", "european"), ("assets", "european"), ("heston", "american"))
CELLS += (("heston", "european"), ("assets", "european"), ("assets", "american"))


def trial(seed: int, number: int) -> dict[str, Any]:
    """Heston, baskets and spreads of two assets, at the default `tol`."""
    model, contract = CELLS[number % len(CELLS)]
    drawn = (Draw(model, contract, seed, number, attempt) for attempt in itertools.count())
    draw = next(each for each in drawn if len(each.state) == 2 and each.terms.get("on", "basket") == "basket")
    case = replace(draw.case(), tol=1e-5 * draw.strike)
    true = truth(case.model, case.option, case.state)
    row = judged(case, true, with_sensitivities=False, method=rbffd.Method(space="scattered"))
    return {"number": number, "kind": f"{contract} {model}", **row}


def main(output: Output) -> None:
    output.publish("scattered-sweep", summary([trial(2027, number) for number in range(2 if output.quick else 100)]))
