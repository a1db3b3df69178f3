"""What a dispatch that is secured against outages adds to its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kronflow.model.display import Block, Listing
from kronflow.model.errors import name_some
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Label
from kronflow.model.violation import Violation


@dataclass(frozen=True, kw_only=True)
class OutageViolation(Violation):
    """A limit that is broken after an outage."""

    outage: Label
    before: float
    """The `value` in the intact network."""
    caused: bool
    """False if it was beyond the same limit before."""

    def __str__(self) -> str:
        return super().__str__() + ("" if self.caused else " (broken before)")


@dataclass(frozen=True, eq=False)
class Security:
    premium: float
    """Per hour, over the cheapest dispatch of the intact network alone."""
    intact_cost: float
    emergency: float | None
    secured: int
    """How many outages are held."""
    binding_table: Table
    dropped_table: Table
    split: tuple[Label, ...]
    """Outages that split the network. They are not held."""
    min_vm_pu: float
    max_vm_pu: float
    """After the outages that are held. Voltages are not."""

    binding = frame_of("binding_table")

    @property
    def dropped(self) -> tuple[Label, ...]:
        return tuple(self.dropped_table["outage"])

    def tables(self) -> dict[str, Table]:
        return {"binding_outages": self.binding_table, "dropped_outages": self.dropped_table}

    def fields(self) -> dict[str, Any]:
        names = ("premium", "intact_cost", "emergency", "secured", "dropped", "split")
        return {name: getattr(self, name) for name in (*names, "min_vm_pu", "max_vm_pu")} | {
            "binding": self.binding_table,
            "dropped_overloads": self.dropped_table,
            "voltages_held": False,
        }

    def listings(self, most: int) -> list[Block]:
        pair = {"outage": ("outage", ""), "branch": ("branch", "")}
        binding = pair | {
            "limit": ("emergency limit", ".6g"),
            "limit_unit": ("in", ""),
            "shadow_price": ("saving /h per 1 more", ".4f"),
        }
        dropped = pair | {
            "least_overload_mva": ("MVA over, at best", ".4g"),
            "overload_mva": ("at this dispatch", ".4g"),
            "reason": ("why", ""),
        }
        listings = (
            Listing(self.binding_table, binding, "Branches at their limits after an outage", most),
            Listing(self.dropped_table, dropped, "Outages that could not be secured", most),
        )
        return [listing for listing in listings if len(listing.table)]

    def facts(self) -> list[tuple[str, str]]:
        share = self.premium / max(abs(self.intact_cost), 1e-9)
        counts = f"{self.secured:,} secured"
        if self.dropped:
            counts += f", {len(self.dropped):,} dropped"
        if self.split:
            counts += f"; not held, as they split the network: {name_some(self.split)}"
        return [
            ("Premium", f"{self.premium:z.4f} /h ({share:z.3%}) for security"),
            ("Outages", counts),
        ]
