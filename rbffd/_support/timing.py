"""Measuring wall-clock time by phase."""

import time


class Stopwatch:
    """A timer whose `lap(phase)` adds the time since the previous lap to `seconds[phase]`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.seconds[phase] = self.seconds.get(phase, 0.0) + now - self._last
        self._last = now
