"""What a unit's next MWh costs beyond its own cost curve: its emissions, and the reserve it uses.

A result reports each unit's own cost. The adders enter its incremental cost and the shadow prices
of its limits, so that the optimality conditions can be read off the table of units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats


@dataclass(frozen=True)
class CostAdders:
    emission_price: float | None = None
    """Per tonne: the price that was given, plus the shadow price of the cap."""
    reserve_price: float | None = None
    """None if no reserve was asked for."""

    @property
    def apply(self) -> bool:
        """Whether the dispatch serves more than its own cost, so that no other cost compares."""
        return bool(self.emission_price) or self.reserve_price is not None

    def per_mwh(self, fleet: Fleet, p_mw: Floats) -> Floats:
        adders = np.zeros(len(fleet))
        if self.reserve_price:
            headroom_mw = fleet.p_max_mw - p_mw
            has_spare = headroom_mw > fleet.column("reserve_max_mw") - TOLERANCE_MW
            adders += self.reserve_price * ((headroom_mw > 0) & ~has_spare)
        if self.emission_price and fleet.emissions is not None:
            adders += self.emission_price * fleet.emissions.slope(p_mw)
        return adders
