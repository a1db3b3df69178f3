"""The result of one dispatch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.check import Check
from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.progress import Round
from kronflow.model.security import Security
from kronflow.model.table import Table
from kronflow.model.trace import trace_blocks
from kronflow.model.types import Status
from kronflow.model.wording import Note

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False, repr=False)
class Result(Presentable):
    """A checked dispatch. Costs are per hour and prices per MWh, in the case's own currency."""

    case: str
    method: str
    status: Status
    cost: float
    lower_bound: float | None
    demand_mw: float
    loss_mw: float
    system_lambda: float
    check: Check
    fleet: Fleet
    """The units as they were dispatched: without what was ignored, before ramps narrowed them."""
    unit_table: Table
    history: tuple[Round, ...]
    bus_table: Table = field(default_factory=lambda: Table({"bus": []}))
    branch_table: Table = field(default_factory=lambda: Table({"branch": []}))
    island_table: Table = field(default_factory=lambda: Table({"slack_bus": []}))
    find_loss_blind_cost: Callable[[], float | None] | None = None
    notes: tuple[Note, ...] = ()
    dc_line_table: Table = field(default_factory=lambda: Table({"dc_line": []}))
    trace_table: Table | None = None
    opf: bool = False
    security: Security | None = None
    find_fixed_set_point_cost: Callable[[], float | None] | None = None
    make_net: Callable[[], pandapowerNet] | None = None
    emission_price: float | None = None
    """Per tonne: the price that was given, plus the shadow price of the cap."""
    reserve_mw: float | None = None
    reserve_price: float | None = None
    """What is held, and the cost of a further MW for an hour; None if none was asked for."""

    @cached_property
    def units(self) -> pd.DataFrame:
        return self.unit_table.frame()

    @cached_property
    def buses(self) -> pd.DataFrame:
        return self.bus_table.frame()

    @cached_property
    def branches(self) -> pd.DataFrame:
        return self.branch_table.frame()

    @cached_property
    def islands(self) -> pd.DataFrame:
        return self.island_table.frame()

    @cached_property
    def dc_lines(self) -> pd.DataFrame:
        return self.dc_line_table.frame()

    @cached_property
    def rounds(self) -> pd.DataFrame:
        return self.tables()["rounds"].frame()

    @property
    def emission_t(self) -> float | None:
        """Per hour; None if no unit has emissions."""
        columns = self.unit_table.columns
        return float(np.sum(columns["emission_t"])) if "emission_t" in columns else None

    @property
    def gap(self) -> float | None:
        """How far the cost can be above the optimum, as a share of the cost."""
        if self.lower_bound is None:
            return None
        return max(self.cost - self.lower_bound, 0.0) / max(abs(self.cost), 1e-9)

    @cached_property
    def loss_blind_cost(self) -> float | None:
        """The cost, under the same limits, if losses were taken as a fixed extra load.

        It is worked out when first asked for. None if there are no losses or no such dispatch.
        """
        return None if self.find_loss_blind_cost is None else self.find_loss_blind_cost()

    @property
    def saving(self) -> float | None:
        """Saved per hour against a dispatch that ignores losses."""
        return None if self.loss_blind_cost is None else self.loss_blind_cost - self.cost

    @cached_property
    def fixed_set_point_cost(self) -> float | None:
        """Under `opf`: the cost without it, whatever limits that breaks. Found when first asked."""
        return self.find_fixed_set_point_cost and self.find_fixed_set_point_cost()

    @property
    def opf_saving(self) -> float | None:
        """Saved per hour by freeing the set-points; negative where the limits cost more."""
        return None if self.fixed_set_point_cost is None else self.fixed_set_point_cost - self.cost

    @property
    def curtailed_mw(self) -> float:
        return float(np.sum(self.unit_table.columns.get("curtailed_mw", 0.0)))

    def work_out_extras(self) -> None:
        _ = self.loss_blind_cost, self.fixed_set_point_cost

    def to_pandapower(self) -> pandapowerNet:
        """A new copy of the net, solved at this dispatch, with prices in `res_bus.lam_p`."""
        if self.make_net is None:
            raise InputError(f"{self.case} was dispatched without a network, so it has no net.")
        return self.make_net()

    def tables(self) -> dict[str, Table]:
        rounds = [{"round": n, **entry.figures()} for n, entry in enumerate(self.history, 1)]
        tables = {"units": self.unit_table, "rounds": Table.from_records(rounds, "round")}
        if self.trace_table is not None:
            tables["rounds"] = Table({**tables["rounds"].columns, **self.trace_table.columns})
        if len(self.dc_line_table):
            tables["dc_lines"] = self.dc_line_table
        if len(self.bus_table):
            tables |= {"buses": self.bus_table, "branches": self.branch_table}
        return tables | (self.security.tables() if self.security else {})

    def _fields(self) -> dict[str, Any]:
        scalars = (
            *("case", "method", "status", "cost", "lower_bound", "gap", "demand_mw", "loss_mw"),
            *("system_lambda", "loss_blind_cost", "saving", "check", "notes"),
            *("emission_t", "emission_price", "reserve_mw", "reserve_price"),
            *("opf", "fixed_set_point_cost", "opf_saving", "curtailed_mw"),
        )
        return {
            **{name: getattr(self, name) for name in scalars},
            **self.tables(),
            "buses": self.bus_table,
            "branches": self.branch_table,
            "islands": self.island_table,
            "dc_lines": self.dc_line_table,
            "security": self.security and self.security.fields(),
        }

    def blocks(self) -> list[Block]:
        rounds = f"{len(self.history)} round{'' if len(self.history) == 1 else 's'}"
        status = self.status.replace("_", " ")
        return [
            Title(f"{self.case}: {status} dispatch by {self.method}, {rounds}"),
            *(trace_blocks(self.trace_table, self.fleet.labels) if self.trace_table else ()),
            self._unit_listing(),
            *self._network_listings(),
            Facts(self._totals()),
            *self.check.blocks(),
            *(Remark(f"Note: {text}") for text in self.notes),
        ]

    def _unit_listing(self) -> Listing:
        shown = {
            "unit": ("unit", ""),
            "bus": ("bus", ""),
            "p_mw": ("output MW", ".3f"),
            "limit": ("limit", ""),
            "incremental_cost": ("incr. cost /MWh", ".4f"),
            "penalty_factor": ("penalty factor", ".5f"),
        }
        if not len(self.bus_table):
            del shown["bus"]
        return Listing(self.unit_table, shown)

    def _network_listings(self) -> list[Block]:
        listings: list[Block] = []
        if len(self.island_table) > 1:
            shown = {
                "slack_bus": ("slack bus", ""),
                "demand_mw": ("demand MW", ".3f"),
                "loss_mw": ("loss MW", ".3f"),
                "cost": ("cost /h", ".2f"),
                "system_lambda": ("lambda /MWh", ".4f"),
            }
            listings.append(Listing(self.island_table, shown, "Islands, each dispatched alone"))
        if len(self.branch_table):
            binding = np.flatnonzero(np.asarray(self.branch_table["shadow_price"]) > 0)
            shown = {
                "branch": ("branch", ""),
                "from_bus": ("from", ""),
                "to_bus": ("to", ""),
                "limit": ("limit", ".6g"),
                "limit_unit": ("in", ""),
                "shadow_price": ("saving /h per 1 more", ".4f"),
            }
            if len(binding):
                table = self.branch_table.take(binding)
                listings.append(Listing(table, shown, "Branches at their limits", most=20))
        return listings + (self.security.listings() if self.security else [])

    def _totals(self) -> list[tuple[str, str]]:
        share = f" ({self.loss_mw / self.demand_mw:.2%} of demand)" if self.demand_mw > 0 else ""
        totals = [
            ("Cost", f"{self.cost:.4f} /h"),
            ("Demand", f"{self.demand_mw:.3f} MW"),
            ("Loss", f"{self.loss_mw:z.3f} MW{share if abs(self.loss_mw) > 5e-4 else ''}"),
        ]
        if np.isfinite(self.system_lambda):
            totals.append(("Lambda", f"{self.system_lambda:z.4f} /MWh"))
        if self.emission_t is not None:
            price = "" if self.emission_price is None else f", at {self.emission_price:.4f} /t"
            totals.append(("Emissions", f"{self.emission_t:.4f} t/h{price}"))
        if self.reserve_price is not None:
            totals.append(
                ("Reserve", f"{self.reserve_mw:.3f} MW, at {self.reserve_price:z.4f} /MWh")
            )
        if self.lower_bound is not None:
            totals.append(("Lower bound", f"{self.lower_bound:.4f} /h (gap {self.gap:.1e})"))
        if len(self.bus_table):
            prices = np.asarray(self.bus_table["price"], dtype=float)
            totals.append(("Prices", f"{np.nanmin(prices):z.4f} to {np.nanmax(prices):z.4f} /MWh"))
        if "loss_blind_cost" in vars(self) and self.saving is not None:
            part = self.saving / max(abs(self.cost), 1e-9)
            against = "against a dispatch that ignores losses"
            totals.append(("Saving", f"{self.saving:z.4f} /h ({part:z.3%}) {against}"))
        if "fixed_set_point_cost" in vars(self) and (saved := self.opf_saving) is not None:
            words = "against the case's own set-points" + ", which break limits" * (saved < 0)
            totals.append(("Saving", f"{saved:z.4f} /h {words}"))
        if self.curtailed_mw > 1e-9:
            totals.append(("Curtailed", f"{self.curtailed_mw:.3f} MW"))
        return totals + (self.security.facts() if self.security else [])
