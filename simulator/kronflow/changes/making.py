"""Turn options, the keys of a scenario and profiles into changes. Nothing is applied here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from kronflow.io.tables.loss import read_loss_formula
from kronflow.io.tables.sheets import values_sheet
from kronflow.io.tables.units import UnitChanges
from kronflow.model.change import Change, ElementKind
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.options import CaseOptions, ReadOptions
from kronflow.model.types import Label

Keys = Mapping[str, Any]


def unit_table_changes(source: Any, reading: ReadOptions, key: str = "--units") -> list[Change]:
    """The cells are kept, so that the file need not be read again."""
    if source is None:
        return []
    table = UnitChanges(source, reading)
    changes = [
        Change("unit", "table", (table.sheet, reading, tuple(table.reading.notes)), source=key)
    ]
    if statuses := table.statuses():
        changes.append(Change("unit", "in_service", by_label=statuses, source=key))
    return changes


def option_changes(options: CaseOptions) -> list[Change]:
    """Those of all options but `units` and `loss`, which are read from files."""
    if options.demand_mw is not None and options.load_scale is not None:
        raise InputError("Give --demand or --load-scale, not both.")
    given: list[tuple[ElementKind, str, Any]] = [
        ("load", "demand_mw", options.demand_mw),
        ("load", "load_scale", options.load_scale),
        ("load", "q_scale", options.q_scale),
        ("branch", "flow_limit", options.flow_limit),
        ("case", "ignore", options.ignore or None),
    ]
    return [Change(*change) for change in given if change[2] is not None]


def loss_change(source: Any, fleets: Sequence[tuple[Label, ...]], reading: ReadOptions) -> Change:
    """A loss formula, with the labels of its units. It may be for any of these `fleets`."""
    formula = getattr(source, "bands", None) or getattr(source, "formula", source)
    if not isinstance(formula, LossFormula | LossBands):
        errors = []
        for labels in dict.fromkeys(fleets):
            try:
                return Change("case", "loss", (labels, read_loss_formula(source, labels, reading)))
            except InputError as error:
                errors.append(error)
        raise errors[0]
    size = len((formula.formulas[0] if isinstance(formula, LossBands) else formula).b0)
    for labels in fleets:
        if len(labels) == size and tuple(getattr(source, "labels", labels)) == labels:
            return Change("case", "loss", (labels, formula))
    return Change("case", "loss", ((), formula))  # Using it is the error, which names the case.


def scenario_unit_changes(settings: Keys, reading: ReadOptions) -> list[Change]:
    """Those of the key `unit`, as a table."""
    if not (units := settings.get("unit")):
        return []

    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return ";".join(f"{a!r}:{b!r}" for a, b in value) or "none"
        return value

    keys = list(dict.fromkeys(key for changes in units.values() for key in changes))
    rows = [[name, *(cell(changes.get(k, "")) for k in keys)] for name, changes in units.items()]
    # A scenario's numbers and names are our own, whatever the case's files have.
    plain = replace(reading, decimal="point", ignore_columns=(), column=())
    return unit_table_changes(values_sheet("unit", [["unit", *keys], *rows]), plain, "unit")


def scenario_changes(settings: Keys) -> list[Change]:
    """Those that only a scenario can make, other than to the data of units."""
    changes = []
    for label, limits in settings.get("branch", {}).items():
        if len(limits) != 1:
            raise InputError(f"Give branch '{label}' one limit, not {len(limits)}.")
    element: ElementKind
    for element in ("load", "branch"):
        by_quantity: dict[str, dict[Label, float]] = {}
        for label, values in settings.get(element, {}).items():
            for quantity, value in values.items():
                by_quantity.setdefault(quantity, {})[label] = value
        changes += [Change(element, q, by_label=v, source=element) for q, v in by_quantity.items()]
    if deviation := settings.get("load_noise"):
        seed = [settings.get("seed", 0), settings.get("draw", 1)]
        changes.append(Change("load", "noise", (deviation, seed), source="load_noise"))
    for element, key in (("unit", "units_out"), ("branch", "branches_out")):
        if labels := settings.get(key):
            out = dict.fromkeys(labels, False)
            changes.append(Change(element, "in_service", by_label=out, source=key))
    return changes


def period_change(period: Profile) -> Change:
    """A profile of one period, in which the case is to be studied."""
    return Change("case", "period", period, source="--period")


def profile_changes(profile: Profile) -> list[Change]:
    totals = {name: getattr(profile, name) for name in ("demand_mw", "load_scale", "q_scale")}
    series: list[tuple[ElementKind, str, Mapping[Label, Any]]] = [
        ("load", "area_mw", profile.area_demand_mw),
        ("load", "p_mw", profile.load_p_mw),
        ("load", "q_mvar", profile.load_q_mvar),
        ("unit", "available_mw", profile.available_mw),
        ("unit", "minimum_mw", profile.minimum_mw),
        ("unit", "p_mw", profile.fixed_mw),
        ("unit", "c1", profile.c1),
        ("any", "in_service", profile.in_service),
    ]
    changes = [
        Change("load", name, values) for name, values in totals.items() if values is not None
    ]
    changes += [Change(kind, name, by_label=values) for kind, name, values in series if values]
    return [replace(change, by_period=True, source="profile") for change in changes]
