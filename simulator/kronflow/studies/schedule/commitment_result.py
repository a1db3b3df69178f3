"""What a unit commitment adds to a schedule: the statuses, and each generator's profit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kronflow.model.display import Block, Listing
from kronflow.model.fleet import Fleet
from kronflow.model.table import Table
from kronflow.model.types import Bools

_PERIODS_DRAWN = 48
_UNITS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Commitment:
    on: Bools
    """By period and unit."""
    unit_table: Table
    """Totals over the horizon. Revenues are at the prices with the statuses fixed."""

    def total(self, column: str) -> float:
        return float(np.sum(self.unit_table[column]))

    def status_columns(self, fleet: Fleet, units: Bools) -> dict[str, Any]:
        return {f"on:{fleet.labels[k]}": self.on[:, k].astype(int) for k in np.flatnonzero(units)}

    def facts(self) -> list[tuple[str, str]]:
        words = f"{self.total('starts'):g}, costing {self.total('startup_cost'):.4f}"
        if self.total("shutdown_cost"):
            words += f"; the stops cost {self.total('shutdown_cost'):.4f}"
        return [("Starts", words)]

    def block(self) -> Block:
        """Of a large fleet, the units that make the greatest losses."""
        table, shown = self.unit_table, {"unit": ("unit", "")}
        if len(self.on) <= _PERIODS_DRAWN:
            drawn = ["".join(row) for row in np.where(self.on.T, "#", ".")]
            table, shown["on"] = Table({**table.columns, "on": drawn}), ("on (#) by period", "")
        else:
            shown["hours_on"] = ("hours on", "g")
        shown |= {"starts": ("starts", ""), "cost": ("cost", ".2f"), "profit": ("profit", "z.2f")}
        if len(table) <= _UNITS_SHOWN:
            return Listing(table, shown, "Commitment, and profits at these prices")
        losers = table.largest_first(-np.asarray(table["profit"]))
        return Listing(losers, shown, "The lowest profits at these prices", most=8)
