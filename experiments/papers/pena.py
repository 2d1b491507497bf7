"""Peña's Tables 2 and 3, his other two prices, and his surfaces of price, delta and gamma."""

import numpy as np

import rbffd
from experiments.output import Output, panels
from experiments.papers import recipes
from experiments.truth.cases import CASES
from rbffd.study import Table

TABLE_2 = {30: 2.12391, 40: 2.12627, 50: 2.12766, 60: 2.13007, 70: 2.13205, 80: 2.13318}
TABLE_3 = {"Geske and Johnson": 6.9266, "Huang et al.": 6.7859, "Ju": 6.9346}


def _row(case: str, size: int, highest: float, printed: float) -> dict:
    job, (true,), _ = CASES[case]
    recipe, default = (
        rbffd.price_job({**job, "method": method}).value[0]
        for method in (recipes.pena(size, highest), {"space": "global", "nodes": size})
    )
    errors = {"printed_error": printed - true, "recipe_error": recipe - true, "default_error": default - true}
    return {"case": case, "nodes": size, "true": true, "printed": printed, "recipe": recipe, **errors}


def surfaces(output: Output, name: str, case: str, size: int, highest: float) -> None:
    """A shorter maturity, with as long a step, is the same solve stopped early."""
    job, spots, rows = CASES[case].job, np.linspace(highest / 10, 0.99 * highest, 30), []
    for steps in output.some(range(2, size + 1, size // 16)):
        left = job["contract"]["maturity"] * steps / size
        shorter = {"contract": {**job["contract"], "maturity": left}, "at": {"spot": spots}}
        result = rbffd.price_job({**job, **shorter, "method": {**vars(recipes.pena(size, highest)), "steps": steps}})
        quotes = zip(spots, result.value, result.delta, result.gamma, strict=True)
        rows += [{"time_left": left, "spot": s, "price": v, "delta": d, "gamma": g} for s, v, d, g in quotes]
    table = Table(rows)
    figure, axs = panels(3, subplot_kw={"projection": "3d"})
    for ax, quantity in zip(axs, ("price", "delta", "gamma"), strict=True):
        ax.plot_surface(*(table[n].reshape(-1, len(spots)) for n in ("spot", "time_left", quantity)), cmap="cividis")
        ax.set(xlabel="spot", ylabel="time to maturity", title=quantity)
    output.publish(name, table, figure)


def main(output: Output) -> None:
    output.publish("pena-table-2", Table(_row("pena-european", size, 30, value) for size, value in TABLE_2.items()))
    american = _row("pena-american-3y", 50, 200, 6.9305)
    others = [{"case": name, "printed": v, "printed_error": v - american["true"]} for name, v in TABLE_3.items()]
    more = [_row("pena-american-5m", 50, 100, 4.2932), _row("pena-up-and-out", 40, 30, 1.82173)]
    output.publish("pena-table-3", Table([american, *others, *more]))
    surfaces(output, "pena-european-surfaces", "pena-european", 80, 30)
    surfaces(output, "pena-american-surfaces", "pena-american-3y", 50, 200)
    surfaces(output, "pena-barrier-surfaces", "pena-up-and-out", 40, 30)
