"""The result of a dispatch over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.check import Check
from kronflow.model.display import (
    Block,
    Facts,
    Listing,
    Presentable,
    Title,
    note_remarks,
)
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.limit_digits import LimitDigits
from kronflow.model.number_formats import counted, format_money, format_price, format_quantity
from kronflow.model.progress import Round
from kronflow.model.proof import objective_facts, optimality_words
from kronflow.model.summary import curtailment_fact
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Floats, Label, Status
from kronflow.model.wording import Note
from kronflow.studies.schedule.commitment_result import Commitment
from kronflow.studies.schedule.totals import fuel_totals

if TYPE_CHECKING:
    import pandas as pd

PERIODS_SHOWN = 25
_UNITS_SHOWN, _STORAGE_UNITS_SHOWN = 10, 2


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Presentable):
    """A checked schedule. A period's cost is for its whole length; prices are per MWh."""

    kind = "schedule"
    case: str
    method: str
    status: Status
    cost: float
    lower_bound: float | None
    check: Check
    """Its balance error is that of the worst period."""
    fleet: Fleet
    p_mw: Floats
    """By period and unit."""
    period_table: Table
    history: tuple[Round, ...]
    """Totals over the horizon after each pass, with the mean lambda and loss."""
    ramp_shadow_prices: Floats | None
    """By period and unit; None for a method that does not price ramps."""
    level_mwh: Floats
    """The state of charge by storage unit: before the first period, and after each."""
    energy_values: Floats
    bus_labels: tuple[Label, ...] = ()
    bus_prices: Floats | None = None
    notes: tuple[Note, ...] = ()
    emission_price: float | None = None
    """Per tonne: the price that was given, plus the shadow price of the cap."""
    vm_pu: Floats | None = None
    branch_labels: tuple[Label, ...] = ()
    loading_percent: Floats | None = None
    bus_table: Table = field(default_factory=lambda: Table({"bus": []}))
    branch_table: Table = field(default_factory=lambda: Table({"branch": []}))
    """The names and limits of the buses and the branches."""
    decided: Mapping[str, Floats] = field(default_factory=dict)
    """Under `opf`, by period: the units' `vm_pu` and `q_mvar`; and the DC lines' `dc_mw`,
    `vm_sending_pu` and `vm_receiving_pu`."""
    dc_labels: tuple[Label, ...] = ()
    unit_total_table: Table = field(default_factory=lambda: Table({"unit": [], "energy_mwh": []}))
    committed: Commitment | None = None
    emission_cost: float = 0.0
    """The emissions at the given `emission_price`. It is minimised with `cost`, but is not in it.
    `lower_bound + emission_cost` is then a bound on `cost + emission_cost`."""
    proved: bool = False
    """Whether the lower bound is within the `gap` option of the cost."""
    proof_covers: str | None = None
    """On a network, in words: the voltages for which `lower_bound` holds."""

    periods = frame_of("period_table")
    unit_totals = frame_of("unit_total_table")
    fuels = frame_of("fuel_table")

    @cached_property
    def fuel_table(self) -> Table:
        return fuel_totals(self.unit_total_table, self.fleet.is_storage)

    @cached_property
    def outputs(self) -> pd.DataFrame:
        """MW, by period and unit."""
        return self._frame(self.p_mw, self.fleet.labels, "unit")

    @cached_property
    def commitment(self) -> pd.DataFrame:
        """Under `commit`: whether each unit is on, by period and unit."""
        if self.committed is None:
            raise InputError(f"{self.case} was scheduled with every unit on; --commit chooses.")
        return self._frame(self.committed.on, self.fleet.labels, "unit")

    @property
    def startup_cost(self) -> float:
        """The part of `cost` that is for starts. It is 0 without `commit`."""
        return self.committed.total("startup_cost") if self.committed else 0.0

    @property
    def shutdown_cost(self) -> float:
        return self.committed.total("shutdown_cost") if self.committed else 0.0

    @cached_property
    def ramp_prices(self) -> pd.DataFrame:
        """The ramp limits' shadow prices per MW, into each period: positive up, negative down."""
        prices = self.ramp_shadow_prices
        unpriced = np.full(self.p_mw.shape, np.nan)
        return self._frame(unpriced if prices is None else prices, self.fleet.labels, "unit")

    @cached_property
    def prices(self) -> pd.DataFrame:
        """Per MWh, by period and bus."""
        if self.bus_prices is None:
            raise InputError(f"{self.case} has no buses. Its prices are periods.system_lambda.")
        return self._frame(self.bus_prices, self.bus_labels, "bus")

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """In pu, by period and bus."""
        return self._frame(self.vm_pu, self.bus_labels, "bus")

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """In percent, by period and branch."""
        return self._frame(self.loading_percent, self.branch_labels, "branch")

    @cached_property
    def set_points(self) -> pd.DataFrame:
        """Under `opf`: active power, voltage and reactive power, by period and unit."""
        if not self.decided:
            raise InputError(f"{self.case} was scheduled at its own set-points; --opf frees them.")
        return self._set_points().frame().set_index("unit", append=True)

    @cached_property
    def storage(self) -> pd.DataFrame:
        """The state of charge in MWh at the end of each period, by storage unit."""
        return self._frame(self.level_mwh[1:], self.stores, "unit")

    @cached_property
    def storage_values(self) -> pd.DataFrame:
        """The marginal value of each storage unit's energy per MWh, at the end of each period."""
        return self._frame(self.energy_values, self.stores, "unit")

    @property
    def stores(self) -> tuple[Label, ...]:
        return tuple(self.fleet.names(self.fleet.is_storage))

    @property
    def emission_t(self) -> float | None:
        """None if no unit has emissions."""
        columns = self.period_table.columns
        return float(np.sum(columns["emission_t"])) if "emission_t" in columns else None

    @property
    def reserve_price(self) -> Floats | None:
        """Per MW and hour, in each period; None if no reserve was asked for."""
        prices = self.period_table.columns.get("reserve_price")
        return None if prices is None else np.asarray(prices)

    @property
    def curtailed_mwh(self) -> float:
        """Renewable energy that was available and not used."""
        return self._energy_mwh("curtailed_mw")

    @property
    def curtailed_by_network_mwh(self) -> float:
        return self._energy_mwh("curtailed_by_network_mw")

    @property
    def curtailed_by_price_mwh(self) -> float:
        return self._energy_mwh("curtailed_by_price_mw")

    def _energy_mwh(self, column: str) -> float:
        table = self.period_table
        return float(np.sum(np.multiply(table.columns.get(column, 0.0), table["hours"])))

    @property
    def gap(self) -> float | None:
        """How far the cost can be above the optimum, as a share of the cost."""
        if self.lower_bound is None:
            return None
        return max(self.cost - self.lower_bound, 0.0) / max(abs(self.cost), 1e-9)

    @property
    def energy_mwh(self) -> float:
        return float(np.dot(self.period_table["demand_mw"], self.period_table["hours"]))

    @property
    def loss_mwh(self) -> float:
        return float(np.dot(self.period_table["loss_mw"], self.period_table["hours"]))

    def tables(self) -> dict[str, Table]:
        tables = {
            "periods": self.period_table,
            "outputs": self._wide("p_mw", self.p_mw, self.fleet.labels),
            "ramp_prices": self._binding_ramps(),
        }
        for name, (heading, values, labels) in self._by_element().items():
            tables[name] = self._wide(heading, values, labels)
        if self.stores:
            tables["storage"] = self._levels()
        if self.fleet.descriptions():
            tables["unit_totals"] = self.unit_total_table
        if len(self.fuel_table):
            tables["fuels"] = self.fuel_table
        if self.decided:
            tables["set_points"] = self._set_points()
        if self.committed:
            tables |= self.committed.tables(self.fleet, tables)
        return tables

    def _levels(self) -> Table:
        levels = self._wide("energy_mwh", self.level_mwh[1:], self.stores).columns
        values = self._wide("value_per_mwh", self.energy_values, self.stores).columns
        return Table({**levels, **values})

    def _set_points(self) -> Table:
        """A row for each period and each unit or DC line, as `audit` reads them."""
        given, labels = self.decided, [*self.fleet.labels, *self.dc_labels]
        no_unit, no_line = np.nan * self.p_mw, np.nan * given["dc_mw"]
        parts = {"p_mw": (self.p_mw, given["dc_mw"])}
        parts |= {name: (given[name], no_line) for name in ("vm_pu", "q_mvar")}
        if self.dc_labels:
            parts |= {name: (no_unit, given[name]) for name in ("vm_sending_pu", "vm_receiving_pu")}
        periods = [period for period in self.period_table["period"] for _ in labels]
        columns = {name: np.hstack(pair).ravel() for name, pair in parts.items()}
        return Table({"period": periods, "unit": labels * len(self.p_mw), **columns})

    def _by_element(self) -> dict[str, tuple[str, Floats, tuple[Label, ...]]]:
        found = {
            "prices": ("price", self.bus_prices, self.bus_labels),
            "voltages": ("vm_pu", self.vm_pu, self.bus_labels),
            "loadings": ("loading_percent", self.loading_percent, self.branch_labels),
        }
        return {name: (a, b, c) for name, (a, b, c) in found.items() if b is not None}

    def _fields(self) -> dict[str, Any]:
        names = (
            *("case", "method", "status", "cost", "lower_bound", "gap", "energy_mwh", "loss_mwh"),
            *("curtailed_mwh", "emission_t", "emission_price", "reserve_price", "check", "notes"),
            *("curtailed_by_network_mwh", "curtailed_by_price_mwh"),
            *("proved", "proof_covers", "emission_cost"),
        )
        columns = {**self.period_table.columns, "p_mw": self.p_mw}
        columns |= {name: values for name, (_, values, _) in self._by_element().items()}
        columns |= self.decided
        if self.committed:
            columns["on"] = self.committed.on
        return {
            **(self.committed.fields() if self.committed else {}),
            **{name: getattr(self, name) for name in names},
            "units": self.fleet.labels,
            "buses": self.bus_labels,
            "branches": self.branch_labels,
            "periods": Table(columns),
            "unit_totals": self.unit_total_table,
            "fuels": self.fuel_table,
            "storage": self._storage_table(),
            "ramp_prices": self._binding_ramps(),
            "rounds": [{"round": n, **entry.figures()} for n, entry in enumerate(self.history, 1)],
        }

    def blocks(self) -> list[Block]:
        count, status = len(self.p_mw), optimality_words(self)
        periods = counted(count, "period")
        shown = {"period": ("period", ""), "demand_mw": ("demand MW", ".2f")}
        if len(self.fleet) <= _UNITS_SHOWN:
            shown |= {
                f"p_mw:{label}": (f"P{label}" if isinstance(label, int) else label, ".2f")
                for label in self.fleet.labels
            }
        if len(self.stores) <= _STORAGE_UNITS_SHOWN:
            shown |= {f"energy_mwh:{label}": (f"{label} MWh", ".2f") for label in self.stores}
        shown |= {"loss_mw": ("loss MW", ".3f"), "cost": ("cost", ".2f")}
        shown["system_lambda"] = ("lambda /MWh", ".4f")
        if self.status == "approximate":
            shown["balance_error_mw"] = ("balance error MW", ".3f")
        if any(self.period_table["broken_limits"]):
            shown["broken_limits"] = ("violated limits", "")
        if self.reserve_price is not None:
            shown["reserve_price"] = ("reserve /MWh", ".4f")
        parts = self.period_table, self._wide("p_mw", self.p_mw, self.fleet.labels), self._levels()
        table = Table({name: cells for part in parts for name, cells in part.columns.items()})
        blocks: list[Block] = [
            Title(f"{self.case}: {status} schedule of {periods} by {self.method}"),
            Listing(table, shown, most=PERIODS_SHOWN if count <= PERIODS_SHOWN else 12),
        ]
        if len(ramps := self._binding_ramps()):
            costliest = ramps.largest_first(ramps["shadow_price"])
            shown = {name: (name, "") for name in ("period", "unit", "direction")}
            shown["shadow_price"] = ("shadow price /MW", ".4f")
            blocks.append(Listing(costliest, shown, "Binding ramp limits, costliest first", most=8))
        if self.stores:
            shown = {"unit": ("storage unit", ""), "energy_start_mwh": ("start MWh", ".3f")}
            shown |= {f"{word}_mwh": (f"{word} MWh", ".3f") for word in ("charged", "discharged")}
            blocks.append(Listing(self._storage_table(), shown))
        if len(fuels := self.fuel_table):
            shown = {"fuel": ("fuel", ""), "energy_mwh": ("MWh", ".2f"), "cost": ("cost", ".2f")}
            shown |= {"emission_t": ("emissions t", ".2f")} if "emission_t" in fuels.columns else {}
            blocks.append(Listing(fuels, shown))
        if self.committed:
            blocks.append(self.committed.block())
        notes = note_remarks(self.notes)
        return [*blocks, Facts(self._totals()), *self.check.blocks(most=6), *notes]

    def _totals(self) -> list[tuple[str, str]]:
        hours = float(np.sum(self.period_table["hours"]))
        revenue = " (a net revenue)" if self.cost < -0.005 else ""
        totals = [
            ("Cost", f"{format_money(self.cost)} over {hours:,g} h{revenue}"),
            ("Demand", self.amount(self.energy_mwh, "MWh")),
            ("Loss", self.amount(self.loss_mwh, "MWh")),
        ]
        if self.committed:
            totals[1:1] = self.committed.facts()
        if "curtailed_mw" in self.period_table.columns:
            parts = self.curtailed_by_network_mwh, self.curtailed_by_price_mwh
            totals.append(curtailment_fact(self, self.curtailed_mwh, *parts, "MWh"))
        if self.emission_t is not None:
            price = self.emission_price
            priced = "" if price is None else f", at {format_price(price)} /t"
            totals.append(("Emissions", f"{format_quantity(self.emission_t)} t{priced}"))
        totals += objective_facts(self, "")
        if self.vm_pu is not None:
            low, high = np.nanmin(self.vm_pu), np.nanmax(self.vm_pu)
            totals.append(("Voltages", LimitDigits(self).voltage_range(low, high)))
        prices = self.period_table["system_lambda"] if self.bus_prices is None else self.bus_prices
        if len(known := np.asarray(prices)[np.isfinite(prices)]):
            ends = map(format_price, (known.min(), known.max()))
            totals.append(("Prices", f"{' to '.join(ends)} /MWh"))
        return totals

    def _storage_table(self) -> Table:
        mwh = self.p_mw[:, self.fleet.is_storage].T * self.period_table["hours"]
        return Table(
            {
                "unit": self.stores,
                "energy_start_mwh": self.level_mwh[0],
                "energy_mwh": self.level_mwh[1:].T,
                "value_per_mwh": self.energy_values.T,
                "charged_mwh": (-mwh).clip(0).sum(axis=1),
                "discharged_mwh": mwh.clip(0).sum(axis=1),
            }
        )

    def _binding_ramps(self) -> Table:
        prices = np.zeros((0, 0)) if self.ramp_shadow_prices is None else self.ramp_shadow_prices
        periods, units = np.nonzero(prices)
        return Table(
            {
                "period": [self.period_table["period"][t] for t in periods.tolist()],
                "unit": [self.fleet.labels[unit] for unit in units],
                "direction": np.where(prices[periods, units] > 0, "up", "down"),
                "shadow_price": np.abs(prices[periods, units]),
            }
        )

    def _wide(self, name: str, values: Floats, labels: tuple[Label, ...]) -> Table:
        columns = {f"{name}:{label}": values[:, k] for k, label in enumerate(labels)}
        return Table({"period": self.period_table["period"], **columns})

    def _frame(self, values: Any, labels: tuple[Label, ...], name: str) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(values, self.periods.index, pd.Index(list(labels), name=name))
