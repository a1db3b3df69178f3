"""What a unit commitment adds to a schedule: the statuses, and each generator's profit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kronflow.model.display import Block, Listing
from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import format_money
from kronflow.model.table import Table
from kronflow.model.types import Bools

_PERIODS_DRAWN = 48
_UNITS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Commitment:
    on: Bools
    """By period and unit."""
    unit_table: Table
    """The schedule's totals by unit. Revenues are at the prices with the statuses fixed."""

    def total(self, column: str) -> float:
        return float(np.sum(self.unit_table[column]))

    def fields(self) -> dict[str, Any]:
        totals = {name: self.total(name) for name in ("startup_cost", "shutdown_cost")}
        return {**totals, "unit_totals": self.unit_table}

    def tables(self, fleet: Fleet, others: Mapping[str, Table]) -> dict[str, Table]:
        """Its own; and those of the `others` that `audit` reads, with statuses added."""
        statuses = self.on.astype(int)
        columns = {f"on:{label}": statuses[:, k] for k, label in enumerate(fleet.labels)}
        # Outputs alone cannot tell off from idle, nor take a unit out of a network.
        needed = (fleet.p_min_mw == 0) & ~fleet.always_on | ("prices" in others) & ~self.on.all(0)
        headings = [f"on:{label}" for label in fleet.names(needed)]
        outputs = others["outputs"].columns
        tables = {
            "commitment": Table({"period": outputs["period"], **columns}),
            "unit_totals": self.unit_table,
            "outputs": Table({**outputs, **{name: columns[name] for name in headings}}),
        }
        if (set_points := others.get("set_points")) is not None:
            dc_lines = len(set_points) // len(statuses) - len(fleet)
            by_row = np.pad(statuses, ((0, 0), (0, dc_lines)), constant_values=1).ravel()
            tables["set_points"] = Table({**set_points.columns, "on": by_row})
        return tables

    def facts(self) -> list[tuple[str, str]]:
        words = (
            f"{self.total('starts'):,.0f}, which cost {format_money(self.total('startup_cost'))}"
        )
        if self.total("shutdown_cost"):
            words += f"; the stops cost {format_money(self.total('shutdown_cost'))}"
        return [("Starts", words)]

    def block(self) -> Block:
        """Of a large fleet, the units that make the greatest losses."""
        table, shown = self.unit_table, {"unit": ("unit", "")}
        shown |= {"name": ("name", "")} if "name" in table.columns else {}
        if len(self.on) <= _PERIODS_DRAWN:
            drawn = ["".join(row) for row in np.where(self.on.T, "#", ".")]
            table, shown["on"] = Table({**table.columns, "on": drawn}), ("on (#) by period", "")
        else:
            shown["hours_on"] = ("hours on", "g")
        shown |= {"starts": ("starts", ""), "cost": ("cost", ".2f"), "profit": ("profit", ".2f")}
        if len(table) <= _UNITS_SHOWN:
            return Listing(table, shown, "Commitment and profit by unit")
        losers = table.largest_first(-np.asarray(table["profit"]))
        return Listing(losers, shown, "Units with the lowest profits", most=8)
