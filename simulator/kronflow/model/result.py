"""The result of one dispatch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.check import Check
from kronflow.model.display import Block, Presentable
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.progress import Round
from kronflow.model.security import Security
from kronflow.model.summary import dispatch_blocks
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Status
from kronflow.model.wording import Note

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False, repr=False)
class Result(Presentable):
    """A checked dispatch. Costs are per hour and prices per MWh, in the case's own currency.

    `to_pandapower()` gives a solved copy of the net, and `to_dict()` gives the JSON.

    Attributes:
        cost, demand_mw, loss_mw: The totals of the system.
        status: "optimal", "locally_optimal", "feasible" or "approximate".
        system_lambda: The marginal cost of demand; on a network, the price at the slack bus.
        lower_bound, gap, proved: A cost that no dispatch can beat, or None; the relative optimality
            gap; and whether that is within the requested `gap`.
        emission_cost: The emissions at the given `emission_price`, which `cost` leaves out. The
            bound is then `lower_bound + emission_cost`, and is on `cost + emission_cost`.
        check: The independent check, with `ok`, `within_limits` and `violations`.
        units, buses, branches, dc_lines, islands: DataFrames, indexed by the case's labels.
        rounds: A DataFrame with a row for each iteration.
        saving, opf_saving: The saving against a dispatch that ignores losses, and against fixed
            voltage set-points. Each takes a further solve when it is first read.
        curtailed_mw: Renewable power that was available and not used.
        security: For a secure dispatch, the cost of security and the binding constraints.
        notes: Remarks for the reader, each with a `code`.
    """

    kind = "dispatch"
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
    """The reserve provided, and the cost of one more MW for an hour; None if none is required."""
    proved: bool = False
    """Whether `lower_bound` is within the requested gap of the cost."""
    proof_covers: str | None = None
    """On a network, in words: the voltages for which `lower_bound` holds."""
    emission_cost: float = 0.0
    solver_prices: Any = None
    """Internal: the `ShadowPrices` that a proof starts from. A finished result has none."""

    units = frame_of("unit_table")
    buses = frame_of("bus_table")
    branches = frame_of("branch_table")
    islands = frame_of("island_table")
    dc_lines = frame_of("dc_line_table")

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
        """Under `opf`: the cost without it, whatever limits that violates. Solved on first use."""
        return self.find_fixed_set_point_cost and self.find_fixed_set_point_cost()

    @property
    def opf_saving(self) -> float | None:
        """Saved per hour by freeing the set-points; negative where the limits cost more."""
        return None if self.fixed_set_point_cost is None else self.fixed_set_point_cost - self.cost

    @property
    def curtailed_mw(self) -> float:
        """Renewable power that was available and not used."""
        return self._total("curtailed_mw")

    @property
    def curtailed_by_network_mw(self) -> float:
        return self._total("curtailed_by_network_mw")

    @property
    def curtailed_by_price_mw(self) -> float:
        return self._total("curtailed_by_price_mw")

    def _total(self, column: str) -> float:
        return float(np.sum(self.unit_table.columns.get(column, 0.0)))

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
            *("curtailed_by_network_mw", "curtailed_by_price_mw"),
            *("proved", "proof_covers", "emission_cost"),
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
        return dispatch_blocks(self)
