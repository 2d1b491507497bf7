"""The observations of a note on one asset, as rows of a plan's table of zones."""

from rbffd.finance.contracts.note import MAX_STATES
from rbffd.finance.contracts.observations import Observations


def zones_of(note: Observations) -> list[list[list[float]]]:
    """Return, for each state of the note, the rows of each distinct observation in turn."""
    (initial,) = note.initial
    tables: list[list[list[float]]] = [[] for _ in note.start]
    for observation in dict.fromkeys(note.by_time.values()):
        for table, outcomes in zip(tables, zip(*observation.outcomes, strict=True), strict=True):
            branch = 0
            for zone, (cash, units, weights) in enumerate(outcomes):
                branch += zone > 0 and outcomes[zone] != outcomes[zone - 1]
                padding = [0.0] * (MAX_STATES - len(weights))
                table.append([observation.levels[zone] * initial, cash, units / initial, branch, *weights, *padding])
    return tables


def zone_ranges(note: Observations) -> dict[float, tuple[int, int]]:
    """Return, by time, the first row of its observation and the row after the last."""
    ranges, stop = {}, 0
    for observation in dict.fromkeys(note.by_time.values()):
        ranges[observation] = stop, stop + len(observation.levels)
        stop += len(observation.levels)
    return {time: ranges[observation] for time, observation in note.by_time.items()}
