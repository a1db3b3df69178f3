"""Derive B coefficients from a network, and state how far to trust them."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kronflow.grid.case import Case
from kronflow.io import export
from kronflow.losses.accuracy import Accuracy, measure
from kronflow.losses.fit import fitted_formula
from kronflow.losses.kron import kron_formula
from kronflow.losses.sampling import BasePoint
from kronflow.losses.taylor import taylor_formula
from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title
from kronflow.model.errors import InputError, KronflowError, require_choice
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.model.table import Column, Table
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note
from kronflow.network.islands import island_fleet
from kronflow.network.methods import choose_method
from kronflow.network.start import move_outputs
from kronflow.network.state import IslandState
from kronflow.solvers.methods import fleet_solver
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.operating_point import operating_point, optimum
from kronflow.studies.registry import documented

METHOD_NAMES = ("taylor", "kron", "fit")
_COLUMNS_SHOWN = 8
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
    notes: tuple[str, ...]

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
        """Write the formula as .csv, .json or MATLAB .m text; `load(..., loss=path)` reads it."""
        target = Path(path)
        require_choice("file ending", target.suffix.lower(), _FORMS)
        text = self._text(_FORMS[target.suffix.lower()])
        export.write_files(target.parent, {target.name: text}, overwrite=overwrite)

    def case_files(self) -> dict[str, str]:
        """The tables of a fleet case with these units and losses, and the formula's other forms."""
        files = export.fleet_case_files(self.fleet, self.demand_mw, self.formula, self.base_mva)
        return files | {f"formula.{form}": self._text(form) for form in ("json", "m")}

    def _text(self, form: str) -> str:
        return export.loss_formula_text(self.formula, self.labels, form, self.base_mva)

    def tables(self) -> dict[str, Table]:
        return {"samples": self.sample_table}

    def _fields(self) -> dict[str, Any]:
        names = ("case", "method", "at", "p_mw", "loss_mw", "accuracy", "dispatch_cost", "notes")
        terms = {"units": self.labels, "b": self.formula.b, "b0": self.formula.b0, "b00": self.b00}
        return {name: getattr(self, name) for name in names} | terms

    def blocks(self) -> list[Block]:
        base, accuracy = self.base_mva or 1.0, self.accuracy
        scale = "with P and loss in MW" if self.base_mva is None else f"per unit on {base:g} MVA"
        facts = [
            ("B00", f"{self.b00 / base:.6g}"),
            (
                "Base loss",
                f"{self.loss_mw:z.4f} MW in the AC flow, "
                f"{self.formula.loss_mw(self.p_mw):z.4f} MW by formula",
            ),
            ("RMS error", f"{accuracy.rms_percent:.3g} % ({accuracy.rms_mw:.3g} MW)"),
            ("Largest error", f"{accuracy.max_percent:.3g} % ({accuracy.max_mw:.3g} MW)"),
            (
                "Measured on",
                f"{accuracy.samples} other AC flows, all outputs within "
                f"{100 * accuracy.spread:g} % and each a further {100 * accuracy.spread:g} %",
            ),
        ]
        if (cost := self.dispatch_cost) is not None:
            above = f"{cost.excess:z.4f} ({cost.excess_percent:z.4f} %) above the AC optimum"
            facts.append(("Dispatch by it", f"{cost.cost:.4f} /h, {above}"))
            facts.append(
                ("Its AC balance", f"{cost.balance_error_mw:+z.4f} MW before it is made up")
            )
        return [
            Title(f"{self.case}: loss formula by {self.method} at {self.at}"),
            self._listing(base, f"Loss = P'BP + B0'P + B00, {scale}"),
            Facts(facts),
            *(Remark(f"Note: {text}") for text in self.notes),
        ]

    def _listing(self, base: float, caption: str) -> Listing:
        columns: dict[str, Column] = {"unit": self.labels, "p_mw": self.p_mw, "b0": self.formula.b0}
        shown = {"unit": ("unit", ""), "p_mw": ("base MW", ".2f"), "b0": ("B0", ".4e")}
        for k, label in enumerate(self.labels[:_COLUMNS_SHOWN]):
            columns[f"b_{k}"], shown[f"b_{k}"] = base * self.formula.b[:, k], (f"B: {label}", ".4e")
        if len(self.labels) > _COLUMNS_SHOWN:
            caption += f" (the first {_COLUMNS_SHOWN} of {len(self.labels)} columns of B)"
        return Listing(Table(columns), shown, caption, most=20)


@documented("losses")
def loss_formula(case: Source, **options: Any) -> DerivedFormula:
    """B, B0 and B00 of a network, with their error against AC power flows.

    Args:
        case: Anything that `load` takes. Its optimum is taken without line limits.

    Returns:
        `b`, `b0` and `b00` in MW, their `accuracy`, and the `dispatch_cost` of using them.
    """
    prepared, given = prepare_study("losses", case, options)
    method = METHOD_NAMES[0] if given.method == "auto" else given.method
    require_choice("method", method, METHOD_NAMES)
    at, spread, samples = "optimum" if given.at is None else given.at, given.spread, given.samples
    prepared = replace(prepared, line_limits=False)
    network = prepared.require_network("deriving a loss formula")
    if len(network.islands) > 1:
        raise InputError(
            f"{prepared.name} has {len(network.islands)} islands, and one formula cannot balance "
            "each. Take all but one out of service."
        )
    (state,), words = operating_point(prepared, at)
    island, point = state.island, state.point
    base = BasePoint(island, point.p_mw, point.flow, prepared.fleet.p_max_mw)
    for_fit, for_test = np.random.SeedSequence(given.seed).spawn(2)
    if method == "kron":
        formula = kron_formula(island, point.flow, point.p_mw)
    else:
        formula = (
            taylor_formula(base) if method == "taylor" else fitted_formula(base, spread, for_fit)
        )
    accuracy, sample_table = measure(formula, base, spread, samples, for_test)

    notes = [*prepared.notes, *network.unsupplied_notes()]
    if accuracy.unsolved:
        reason = f"{accuracy.unsolved} of {samples} samples have no power flow solution."
        notes.append(Note("samples_unsolved", reason))
    try:
        best = state if words == "the optimum" else optimum(prepared)[0]
        cost = _dispatch_cost(prepared, formula, best)
    except KronflowError as error:
        cost = None
        reason = f"the cost of dispatching by this formula is not known. {error}"
        notes.append(Note("no_optimum", reason))
    return DerivedFormula(
        case=prepared.name,
        method=method,
        at=words,
        formula=formula,
        fleet=_with_finite_limits(prepared.fleet, state),
        demand_mw=island.demand_mw,
        p_mw=point.p_mw,
        loss_mw=point.flow.loss_mw,
        accuracy=accuracy,
        sample_table=sample_table,
        dispatch_cost=cost,
        base_mva=given.base_mva,
        notes=tuple(notes),
    )


def _with_finite_limits(fleet: Fleet, state: IslandState) -> Fleet:
    """A table of units needs both limits; the open ones are closed far out."""
    closed = island_fleet(state.island, fleet, state.point.p_mw)
    return replace(
        fleet,
        p_min_mw=np.where(np.isfinite(fleet.p_min_mw), fleet.p_min_mw, closed.p_min_mw),
        p_max_mw=np.where(np.isfinite(fleet.p_max_mw), fleet.p_max_mw, closed.p_max_mw),
    )


def _dispatch_cost(case: Case, formula: LossFormula, best: IslandState) -> DispatchCost:
    """Dispatch by the formula, correcting its demand until the AC power flow balances."""
    island = best.island
    fleet = island_fleet(island, case.fleet.ramp_window(), best.point.p_mw)
    solve = fleet_solver(choose_method("auto", fleet, on_network=False))
    demand_mw, errors_mw = island.demand_mw, []
    for _ in range(30):
        p_mw = solve(Problem(fleet, demand_mw, formula), Settings(time_limit=10)).p_mw
        if (point := move_outputs(island, best.point, p_mw)) is None:
            break
        errors_mw.append(-point.flow.imbalance_mw)
        if abs(errors_mw[-1]) < 1e-6:
            cost, least = fleet.cost(p_mw), fleet.cost(best.point.p_mw)
            percent = 100 * (cost - least) / (abs(least) or 1.0)
            return DispatchCost(cost, least, cost - least, percent, errors_mw[0])
        demand_mw -= errors_mw[-1]
    raise InputError("Its dispatch does not balance in the AC power flow.")
