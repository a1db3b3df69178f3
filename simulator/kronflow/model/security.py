"""What an N-1 secure dispatch adds to its result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from kronflow.model.display import Block, Listing
from kronflow.model.errors import name_some
from kronflow.model.number_formats import format_money
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Label
from kronflow.model.violation import Violation


@dataclass(frozen=True, kw_only=True)
class OutageViolation(Violation):
    """A limit that is violated after an outage."""

    outage: Label
    before: float
    """The `value` in the base case."""
    caused: bool
    """False if it was beyond the same limit before."""

    def __str__(self) -> str:
        return super().__str__() + ("" if self.caused else " (already violated before)")


@dataclass(frozen=True, eq=False)
class Security:
    premium: float
    """Per hour, over the cheapest dispatch of the base case alone."""
    intact_cost: float
    emergency: float | None
    secured: int
    """The number of outages after which the limits are enforced."""
    binding_table: Table
    dropped_table: Table
    split: tuple[Label, ...]
    """Outages that cut off load or generation. They are not secured."""
    min_vm_pu: float
    max_vm_pu: float
    """After the secured outages."""
    emergency_vm: tuple[float, float] | None = None
    """The voltage range that is enforced after them, if any."""
    split_table: Table = field(default_factory=lambda: Table({"outage": []}))
    """The splits that overload a branch in the part that remains, worst first."""
    confirmed: int = 0
    """The number of outages that pandapower solved again, with the same result."""

    binding = frame_of("binding_table")
    split_overloads = frame_of("split_table")

    @property
    def dropped(self) -> tuple[Label, ...]:
        return tuple(self.dropped_table["outage"])

    def tables(self) -> dict[str, Table]:
        tables = {"binding_outages": self.binding_table, "dropped_outages": self.dropped_table}
        return tables | ({"split_overloads": self.split_table} if len(self.split_table) else {})

    def fields(self) -> dict[str, Any]:
        names = ("premium", "intact_cost", "emergency", "emergency_vm", "secured", "confirmed")
        more = ("dropped", "split", "min_vm_pu", "max_vm_pu")
        return {name: getattr(self, name) for name in (*names, *more)} | {
            "binding": self.binding_table,
            "dropped_overloads": self.dropped_table,
            "split_overloads": self.split_table,
            "voltages_held": self.emergency_vm is not None,
        }

    def listings(self, most: int) -> list[Block]:
        where = {"outage": ("outage", ""), "branch": ("branch", ""), "bus": ("bus", "")}
        binding = where | {
            "limit": ("emergency limit", ".6g"),
            "limit_unit": ("in", ""),
            "shadow_price": ("shadow price", ".4f"),
        }
        dropped = where | {
            "least_overload_mva": ("least overload MVA", ".4g"),
            "overload_mva": ("overload now", ".4g"),
            "least_excess_pu": ("least excess pu", ".4f"),
            "excess_pu": ("excess now", ".4f"),
            "reason": ("why", ""),
        }
        splits = where | {
            "emergency_loading_percent": ("% of its limit", ".1f"),
            "unsupplied_mw": ("load lost MW", ".3f"),
            "lost_generation_mw": ("generation lost MW", ".3f"),
        }
        parts = (
            (self.binding_table, binding, "Binding limits after an outage"),
            (self.dropped_table, dropped, "Outages that could not be secured"),
            (self.split_table, splits, "Splits that overload a branch (not secured)"),
        )
        return [
            Listing(table, _filled_columns(table, shown), caption, most)
            for table, shown, caption in parts
            if len(table)
        ]

    def facts(self) -> list[tuple[str, str]]:
        share = self.premium / max(abs(self.intact_cost), 1e-9)
        counts = f"{self.secured:,} secured"
        if self.dropped:
            counts += f", {len(self.dropped):,} dropped"
        if self.split:
            counts += f"; not secured, as they split the network: {name_some(self.split)}"
        return [
            ("Premium", f"{format_money(self.premium)} /h ({share:z.3%}) for N-1 security"),
            ("Outages", counts),
        ]


def _filled_columns(table: Table, shown: dict[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    """Without the columns that have nothing but None and NaN."""
    return {
        name: heading
        for name, heading in shown.items()
        if any(cell is not None and cell == cell for cell in table.columns.get(name, ()))
    }
