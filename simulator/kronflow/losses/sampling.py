"""AC power flows at random outputs around a base point, with all loads scaled to balance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import InputError
from kronflow.model.types import Floats

_IDLE_MW = 1e-3


@dataclass(frozen=True, eq=False)
class BasePoint:
    """Balanced outputs, the slack's included, and their power flow."""

    island: Island
    p_mw: Floats
    flow: Flow
    p_max_mw: Floats

    def load_following(self) -> Flow:
        """The same flow, with the loads in the role of the slack."""
        if (load_mw := self.island.load_mva.real.sum()) <= 0:
            raise InputError(
                f"A loss formula needs some load, and that of the island of bus "
                f"{self.island.slack_bus} sums to {load_mw:.6g} MW. Add load, or give what "
                "generates as units."
            )
        return replace(self.flow, share=self.island.load_slack(), imbalance_mw=0.0)

    def samples(
        self, count: int, spread: float, seed: np.random.SeedSequence
    ) -> Iterator[tuple[Floats, Flow]]:
        """All outputs are scaled by 1 +- spread, and each by a further 1 +- spread.

        No factor moves a unit at 0 MW, so it is drawn up to `spread` times the mean output.
        Draws that have no power flow solution are left out.
        """
        random, base = np.random.default_rng(seed), self.p_mw
        idle_range_mw = np.clip(self.p_max_mw, 0, spread * np.abs(base).mean()) * (
            np.abs(base) < _IDLE_MW
        )
        start = self.load_following()
        for _ in range(count):
            factors = random.uniform(1 - spread, 1 + spread, len(base) + 1)
            p_mw = base * factors[0] * factors[1:] + idle_range_mw * random.random(len(base))
            if (flow := self.island.flow(p_mw, start, most_factorisations=8)) is not None:
                yield p_mw, flow
