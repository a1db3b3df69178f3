"""A derived loss formula, with how far to trust it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kronflow.io import export
from kronflow.losses.accuracy import Accuracy
from kronflow.model.display import Block, Facts, Listing, Presentable, Title, note_remarks
from kronflow.model.errors import require_choice
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.number_formats import format_money
from kronflow.model.table import Column, Table
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note, spelled
from kronflow.studies.operating_point import point_in_words

_MOST_UNITS_IN_FULL = 20
_COLUMNS_BESIDE_B0, _COLUMNS_IN_A_PART = 4, 5
"""As many columns of B as fit 80 characters."""
_FORMS = {".csv": "csv", ".json": "json", ".m": "m"}


@dataclass(frozen=True)
class DispatchCost:
    """What dispatching by a formula costs, once its error in the balance is made up."""

    cost: float
    optimum: float
    """The AC optimum without line limits, of which a formula knows nothing."""
    excess: float
    excess_percent: float
    balance_error_mw: float
    """Of the formula's own dispatch in the AC power flow, before it is made up."""


@dataclass(frozen=True, eq=False, repr=False)
class DerivedFormula(Presentable):
    """Loss in MW is P'BP + B0'P + B00, with P in MW."""

    kind = "loss formula"
    case: str
    method: str
    at: str
    formula: LossFormula
    fleet: Fleet
    demand_mw: float
    p_mw: Floats
    """The base point."""
    loss_mw: float
    """The AC loss at the base point."""
    accuracy: Accuracy
    sample_table: Table
    dispatch_cost: DispatchCost | None
    base_mva: float | None
    """The base on which the coefficients are printed and saved; None for MW."""
    notes: tuple[Note, ...]
    island_table: Table
    """Each island's `slack_bus`, `units` and own `b00`. B has no terms between islands."""
    bands: LossBands | None = None
    band_accuracy: Accuracy | None = None
    """Over a profile, where one formula is not enough. Dispatching by this result uses them."""

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.fleet.labels

    @cached_property
    def b(self) -> pd.DataFrame:
        units = pd.Index(list(self.labels), name="unit")
        return pd.DataFrame(self.formula.b, index=units, columns=units, copy=True)

    @cached_property
    def b0(self) -> pd.Series:
        return pd.Series(
            self.formula.b0, pd.Index(list(self.labels), name="unit"), name="b0", copy=True
        )

    @property
    def b00(self) -> float:
        return self.formula.b00

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the formula as .csv, .json or MATLAB .m text; `load(..., loss=path)` reads it.

        The first two hold the `bands`, if there are any.
        """
        target = Path(path)
        require_choice("file ending", target.suffix.lower(), _FORMS)
        text = self._text(_FORMS[target.suffix.lower()])
        export.write_files(target.parent, {target.name: text}, overwrite=overwrite)

    def case_files(self) -> dict[str, str]:
        """The tables of a fleet case with these units and losses, and the formula's other forms."""
        files = export.fleet_case_files(
            self.fleet, self.demand_mw, self.bands or self.formula, self.base_mva
        )
        return files | {f"formula.{form}": self._text(form) for form in ("json", "m")}

    def _text(self, form: str) -> str:
        loss = self.formula if form == "m" or self.bands is None else self.bands
        return export.loss_formula_text(loss, self.labels, form, self.base_mva)

    def tables(self) -> dict[str, Table]:
        return {"samples": self.sample_table}

    def _fields(self) -> dict[str, Any]:
        names = ("case", "method", "at", "p_mw", "loss_mw", "accuracy", "dispatch_cost", "notes")
        terms = {"units": self.labels, "b": self.formula.b, "b0": self.formula.b0, "b00": self.b00}
        bands = self.bands and [
            {"from_mw": from_mw, **vars(formula)}
            for from_mw, formula in zip(self.bands.from_mw, self.bands.formulas, strict=True)
        ]
        more = {"islands": self.island_table, "bands": bands, "band_accuracy": self.band_accuracy}
        return {name: getattr(self, name) for name in names} | terms | more

    def blocks(self) -> list[Block]:
        base, accuracy = self.base_mva or 1.0, self.accuracy
        scale = "with P and loss in MW" if self.base_mva is None else f"per unit on {base:g} MVA"
        within = f"{100 * accuracy.spread:g} %"
        flows = f"other AC flows, outputs moved up to {within} together and {within} each"
        if np.isnan(accuracy.spread):
            flows = "periods of the profile that the fit did not see"
        facts = [
            ("B00", f"{self.b00 / base:.6g}"),
            (
                "Base loss",
                f"{self.amount(self.loss_mw, spec='.4f')} in the AC flow, "
                f"{self.amount(self.formula.loss_mw(self.p_mw), spec='.4f')} by formula",
            ),
            ("RMS error", f"{accuracy.rms_percent:.3g} % ({accuracy.rms_mw:.3g} MW)"),
            ("Largest error", f"{accuracy.max_percent:.3g} % ({accuracy.max_mw:.3g} MW)"),
            ("Measured on", f"{accuracy.samples:,} {flows}"),
        ]
        if self.bands is not None and self.band_accuracy is not None:
            starts = ", ".join(f"{from_mw:.5g}" for from_mw in self.bands.from_mw)
            error = f"RMS error {self.band_accuracy.rms_percent:.3g} %"
            facts.append((f"In {len(self.bands.formulas)} bands", f"{error}; from {starts} MW"))
        if (cost := self.dispatch_cost) is not None:
            above = (
                f"{format_money(cost.excess)} ({cost.excess_percent:z.4f} %) above the AC optimum"
            )
            facts.append(("Dispatch cost", f"{format_money(cost.cost)} /h, {above}"))
            facts.append(
                ("AC imbalance", f"{cost.balance_error_mw:+z.4f} MW, which the slack makes up")
            )
        return [
            Title(f"{self.case}: loss formula by {self.method} at {point_in_words(self.at)}"),
            *self._listings(base, f"Loss = P'BP + B0'P + B00, {scale}"),
            Facts(facts),
            *note_remarks(self.notes),
        ]

    def _listings(self, base: float, caption: str) -> list[Listing]:
        """A small B is printed whole, a few columns at a time. Of a large one, its diagonal."""
        b, count = base * self.formula.b, len(self.labels)
        columns: dict[str, Column] = {"unit": self.labels, "p_mw": self.p_mw, "b0": self.formula.b0}
        unit = {"unit": ("unit", "")}
        shown = unit | {"p_mw": ("base MW", ".2f"), "b0": ("B0", ".4e")}
        if count > _MOST_UNITS_IN_FULL:
            table = Table(columns | {"diagonal": b.diagonal()})
            caption += spelled(f". B is {count:,} by {count:,}; --out writes all of it")
            return [Listing(table, shown | {"diagonal": ("diagonal of B", ".4e")}, caption, 20)]
        table = Table(columns | {f"b_{k}": b[:, k] for k in range(count)})
        headings = [(f"b_{k}", (f"B: {label}", ".4e")) for k, label in enumerate(self.labels)]
        if count <= _COLUMNS_BESIDE_B0:
            return [Listing(table, shown | dict(headings), caption)]
        listings = [Listing(table, shown, caption)]
        for part in np.array_split(np.arange(count), -(-count // _COLUMNS_IN_A_PART)):
            words = f"B, columns {part[0] + 1} to {part[-1] + 1} of {count}"
            listings.append(Listing(table, unit | dict(headings[k] for k in part), words))
        return listings
