"""The result of a dispatch over time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.model.check import Check
from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title
from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.progress import Round
from kronflow.model.table import Table
from kronflow.model.types import Floats, Label, Status

if TYPE_CHECKING:
    import pandas as pd

PERIODS_SHOWN = 25
_UNITS_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Presentable):
    """A checked schedule. A period's cost is for its whole length; prices are per MWh."""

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
    bus_labels: tuple[Label, ...] = ()
    bus_prices: Floats | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def periods(self) -> pd.DataFrame:
        return self.period_table.frame()

    @cached_property
    def outputs(self) -> pd.DataFrame:
        """MW, by period and unit."""
        return self._frame(self.p_mw, self.fleet.labels, "unit")

    @cached_property
    def ramp_prices(self) -> pd.DataFrame:
        """The saving per further MW of move into each period: positive up, negative down."""
        prices = self.ramp_shadow_prices
        unpriced = np.full(self.p_mw.shape, np.nan)
        return self._frame(unpriced if prices is None else prices, self.fleet.labels, "unit")

    @cached_property
    def prices(self) -> pd.DataFrame:
        """Per MWh, by period and bus."""
        if self.bus_prices is None:
            raise InputError(f"{self.case} has no buses. Its prices are periods.system_lambda.")
        return self._frame(self.bus_prices, self.bus_labels, "bus")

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
        if self.bus_prices is not None:
            tables["prices"] = self._wide("price", self.bus_prices, self.bus_labels)
        return tables

    def _fields(self) -> dict[str, Any]:
        names = (
            *("case", "method", "status", "cost", "lower_bound", "gap", "energy_mwh", "loss_mwh"),
            *("check", "notes"),
        )
        columns = {**self.period_table.columns, "p_mw": self.p_mw}
        if self.bus_prices is not None:
            columns["prices"] = self.bus_prices
        return {
            **{name: getattr(self, name) for name in names},
            "units": self.fleet.labels,
            "buses": self.bus_labels,
            "periods": Table(columns),
            "ramp_prices": self._binding_ramps(),
            "rounds": [{"round": n, **entry.figures()} for n, entry in enumerate(self.history, 1)],
        }

    def blocks(self) -> list[Block]:
        count, status = len(self.p_mw), self.status.replace("_", " ")
        periods = f"{count:,} period{'' if count == 1 else 's'}"
        shown = {"period": ("period", ""), "demand_mw": ("demand MW", ".2f")}
        if len(self.fleet) <= _UNITS_SHOWN:
            shown |= {
                f"p_mw:{label}": (f"P{label}" if isinstance(label, int) else label, ".2f")
                for label in self.fleet.labels
            }
        shown |= {"loss_mw": ("loss MW", ".3f"), "cost": ("cost", ".2f")}
        shown["system_lambda"] = ("lambda /MWh", ".4f")
        if self.status == "approximate":
            shown["balance_error_mw"] = ("balance error MW", ".3f")
        outputs = self._wide("p_mw", self.p_mw, self.fleet.labels)
        table = Table({**self.period_table.columns, **outputs.columns})
        blocks: list[Block] = [
            Title(f"{self.case}: {status} schedule of {periods} by {self.method}"),
            Listing(table, shown, most=PERIODS_SHOWN),
        ]
        if len(ramps := self._binding_ramps()):
            dearest = ramps.take(np.argsort(-np.asarray(ramps["shadow_price"]), kind="stable"))
            shown = {name: (name, "") for name in ("period", "unit", "direction")}
            shown["shadow_price"] = ("saving per 1 MW more", ".4f")
            blocks.append(Listing(dearest, shown, "Ramps at their limits, dearest first", most=8))
        notes = (Remark(f"Note: {text}") for text in self.notes)
        return [*blocks, Facts(self._totals()), *self.check.blocks(most=6), *notes]

    def _totals(self) -> list[tuple[str, str]]:
        hours = float(np.sum(self.period_table["hours"]))
        totals = [
            ("Cost", f"{self.cost:.4f} over {hours:g} h"),
            ("Demand", f"{self.energy_mwh:.3f} MWh"),
            ("Loss", f"{self.loss_mwh:z.3f} MWh"),
        ]
        if self.lower_bound is not None:
            totals.append(("Lower bound", f"{self.lower_bound:.4f} (gap {self.gap:.1e})"))
        prices = self.period_table["system_lambda"] if self.bus_prices is None else self.bus_prices
        if len(known := np.asarray(prices)[np.isfinite(prices)]):
            totals.append(("Prices", f"{known.min():z.4f} to {known.max():z.4f} /MWh"))
        return totals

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

    def _frame(self, values: Floats, labels: tuple[Label, ...], name: str) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(values, self.periods.index, pd.Index(list(labels), name=name))
