"""What it takes to start and stop each generator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Bools, Floats

ColdStarts = tuple[tuple[float, float], ...]
"""The dearer starts of one unit: from so many hours off, a start costs so much. Both rise."""


@dataclass(frozen=True, eq=False)
class CommitmentData:
    """One entry per unit, NaN where nothing is given. Only a unit commitment reads them."""

    min_up_h: Floats
    min_down_h: Floats
    must_run: Floats
    """1 for a unit that runs whenever it can."""
    startup_cost: Floats
    """Of a hot start. The fleet's `cold_starts` has the costs after longer times off."""
    shutdown_cost: Floats
    startup_mw: Floats
    """The most output in the first period after a start."""
    shutdown_mw: Floats
    """The most output in the last period before a stop."""
    initial_h: Floats
    """Hours on before the first period, or hours off if negative."""

    def faults(self) -> Iterator[tuple[Bools, str, str]]:
        for name in ("min_up_h", "min_down_h", "startup_mw", "shutdown_mw"):
            yield getattr(self, name) < 0, name, f"{name} cannot be negative. Correct it."
        is_flag = np.isnan(self.must_run) | np.isin(self.must_run, (0, 1))
        yield ~is_flag, "must_run", "must_run is yes or no. Write 1 or 0."
        yield (
            self.initial_h == 0,
            "initial_h",
            "an initial_h of 0 says neither on nor off. Give the hours on, or the hours off with "
            "a minus sign, or leave it blank.",
        )
