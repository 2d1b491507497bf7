"""`price` on scattered nodes: a sweep of Heston and basket contracts, and a race on QuantLib's usual grids."""

import itertools
from dataclasses import replace
from typing import Any

import rbffd
from experiments.contests import CONTESTS
from experiments.draws import Draw
from experiments.honesty import summary
from experiments.output import Output
from experiments.quantlib import race
from experiments.sweep import judged
from experiments.truth.values import truth
from rbffd.study import Table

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
    contests = [(name, each) for name, each in CONTESTS.items() if name != "American put"]
    rows = []
    for name, contest in contests[1:2] if output.quick else contests:
        rows += race(name, contest, contest.case.job["tol"], contest.usual_grid, 1 if output.quick else 5)
    output.publish("scattered-ratios", Table(rows))
    output.publish("scattered-sweep", summary([trial(2027, number) for number in range(2 if output.quick else 100)]))


if __name__ == "__main__":
    main(Output.from_arguments())
