"""A domain as JSON and arrays, for an `.npz` file. One that holds a function of the user's cannot be stored."""

from collections.abc import Mapping
from typing import Any

from nodegen.arrays import Array
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.polyhedron import Polyhedron, of_closed_surface
from nodegen.geometry.shapes import Ball, Box, Interval


def described(domain: Domain | None, arrays: dict[str, Array]) -> dict[str, Any] | None:
    """Its description, which names the entries that it adds to `arrays`."""

    def stored(array: Array) -> str:
        arrays[name := f"domain_{len(arrays)}"] = array
        return name

    facts: dict[str, Any]
    if type(domain) is Combination:
        facts = {"sides": [described(side, arrays) for side in (domain.first, domain.second)], "by": domain.operation}
        if None in facts["sides"]:
            return None
    elif type(domain) is Box or type(domain) is Interval:
        facts = {"lower": domain.lower.tolist(), "upper": domain.upper.tolist()}
    elif type(domain) is Ball:
        facts = {"centre": domain.centre.tolist(), "radius": float(domain.radius)}
    elif type(domain) is Polygon:
        facts = {"rings": list(map(stored, domain.rings)), "names": domain.names[: len(domain.rings[0])]}
    elif type(domain) is Polyhedron:
        facts = {"vertices": stored(domain.vertices), "triangles": stored(domain.triangles)}
    else:
        return None
    return {"kind": type(domain).__name__, "new_names": domain.new_names, **facts}


def rebuilt(facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> Domain:
    domain: Domain
    match facts["kind"]:
        case "Combination":
            first, second = (rebuilt(side, arrays) for side in facts["sides"])
            domain = Combination(first, facts["by"], second)
        case "Box":
            domain = Box(facts["lower"], facts["upper"])
        case "Interval":
            domain = Interval(*facts["lower"], *facts["upper"])
        case "Ball":
            domain = Ball(facts["centre"], facts["radius"])
        case "Polygon":
            outline, *holes = (arrays[name] for name in facts["rings"])
            domain = Polygon(outline, holes=holes, names=facts["names"])
        case _:
            domain = of_closed_surface(arrays[facts["vertices"]], arrays[facts["triangles"]])
    domain.new_names = dict(facts["new_names"])
    return domain
