"""A share of the time limit."""

from __future__ import annotations

import time
from collections.abc import Iterator


class Clock:
    def __init__(self, seconds: float) -> None:
        self.seconds, self.started = seconds, time.monotonic()

    @property
    def spent_s(self) -> float:
        return time.monotonic() - self.started

    @property
    def left_s(self) -> float:
        return max(self.seconds - self.spent_s, 0.0)

    def share(self, fraction: float) -> Clock:
        """A clock for this fraction of the time that is left."""
        return Clock(fraction * self.left_s)

    def stages(self, count: int) -> Iterator[float]:
        """From 0 to 1 in `count` even steps, or in fewer if that is needed to reach 1 in time.

        The first fifth of the time never shortens it, so a generous limit gives repeatable results.
        """
        allowed_s, started = max(self.left_s, 1e-9), time.monotonic()
        for step in range(count):
            late = ((time.monotonic() - started) / allowed_s - 0.2) / 0.8
            stage = min(max(step / max(count - 1, 1), late), 1.0)
            yield stage
            if stage == 1:
                return
