"""Find the units of a pandapower net, with their limits and costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from kronflow.grid.pandapower.costs import read_costs
from kronflow.grid.pandapower.frames import (
    bus_positions,
    column_reader,
    element_names,
    flags,
    numbers,
    rows_of,
    texts,
)
from kronflow.grid.sites import Capability, Elements, Sites
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.fleet import EMISSION_COLUMNS, OPTIONAL_COLUMNS, Fleet
from kronflow.model.types import Bools, Floats, Label
from kronflow.model.wording import Note

UNIT_TABLES = ("ext_grid", "gen", "sgen", "storage", "load")
_NO_FUELS = ("", "wye", "delta", "sync", "async")
"""pandapower also uses `type` for the connection, and for the kind of machine."""
OPEN_MW = 1e9
"""Written for a limit that is open, since JSON has no infinity."""


@dataclass(frozen=True, eq=False)
class FoundUnits:
    fleet: Fleet
    sites: Sites
    uncosted: tuple[Label, ...]
    notes: list[Note]


def find_units(net: pandapowerNet) -> FoundUnits:
    """Every ext_grid and gen in service, and each controllable sgen, storage and load."""
    tables: list[str] = []
    index: list[int] = []
    idle: list[str] = []
    emitting: list[str] = []
    for name in UNIT_TABLES:
        table = net[name]
        is_unit = flags(table, "controllable") | (name in ("ext_grid", "gen"))
        live = flags(table, "in_service", True)
        chosen = table.index[is_unit & live].tolist()
        tables += [name] * len(chosen)
        index += chosen
        idle += element_names(name, table, is_unit & ~live)
        emits = np.any([flags(table, column) for column in EMISSION_COLUMNS], axis=0)
        emitting += element_names(name, table, emits & live & ~is_unit)
    sites = read_sites(net, Elements(np.array(tables, dtype=object), np.array(index, np.intp)))
    labels, (low, high, unstated) = sites.names, output_ranges(net, sites)
    if faults := [
        Fault(f"{labels[u]}: {why}", element=labels[u])
        for wrong, why in (
            (low > high, "min_p_mw is above max_p_mw. Correct one of them."),
            (np.isnan(low), "it is not controllable, so it needs a p_mw."),
        )
        for u in np.flatnonzero(wrong)
    ]:
        raise InputError.from_faults(faults)
    found = read_costs(net, labels, np.where(sites.consumes, -1.0, 1.0))
    costs = replace(found.costs, valve_origin_mw=np.where(np.isfinite(low), low, 0.0))
    fleet = replace(Fleet.of(labels=labels, p_min_mw=low, p_max_mw=high), costs=costs)
    fleet = with_optional_columns(net, sites, fleet)
    unused = [name for name in found.unowned if name not in idle and not name.startswith("dcline")]
    turned = sites.consumes & ((costs.c0 != 0) | (costs.c2 != 0))
    remarks = (
        ("out_of_service", idle, "These elements are out of service, so they are left out: {}."),
        (
            "range_assumed",
            fleet.names(unstated),
            "min_p_mw or max_p_mw is missing for {}. A missing minimum is taken as 0, or as "
            "unlimited for storage, and a missing maximum as unlimited.",
        ),
        (
            "emissions_unused",
            emitting,
            "These elements are not dispatched, so their emissions are in no total or cap: {}. To "
            "count them, make them controllable with equal limits.",
        ),
        (
            "cost_unused",
            unused,
            "These elements are not dispatched, so their costs are not counted: {}.",
        ),
        (
            "consumer_cost",
            fleet.names(turned),
            "the cost of {} is read as written, by the MW consumed; runopp negates its constant "
            "and quadratic terms.",
        ),
    )
    notes = [Note(code, words.format(name_some(names))) for code, names, words in remarks if names]
    return FoundUnits(
        fleet, sites, tuple(fleet.names(~found.given & (low < high) & ~fleet.is_storage)), notes
    )


def with_optional_columns(net: pandapowerNet, sites: Sites, fleet: Fleet) -> Fleet:
    """A storage's energy, and any column of ours that the user has added to a table."""
    column, is_storage = column_reader(net, sites), sites.table == "storage"
    columns = {name: column(name) for name in OPTIONAL_COLUMNS}
    most = np.where(is_storage & np.isfinite(column("max_e_mwh")), column("max_e_mwh"), np.nan)
    for name, own in (
        ("energy_max_mwh", most),
        ("energy_min_mwh", column("min_e_mwh") + 0 * most),
        ("energy_start_mwh", column("soc_percent") / 100 * most),
    ):
        columns[name] = np.where(np.isnan(columns[name]), own, columns[name])
    fleet = replace(fleet.with_columns(**columns), **read_descriptions(net, sites, fleet.labels))
    # A single dispatch needs no energy limits, so those are judged by the schedule.
    if faults := [
        Fault(f"{fleet.labels[unit]}, {name}: {problem}", element=fleet.labels[unit])
        for unit, name, problem in replace(fleet, storage=None).faults()
    ]:
        raise InputError.from_faults(faults)
    return fleet


def read_descriptions(
    net: pandapowerNet, elements: Elements, labels: Sequence[Label]
) -> dict[str, Any]:
    """The `given_names` and `fuels` of a fleet. The fuel is a column `fuel`, or else the `type`."""
    names, fuels = {}, {}
    for table, units, rows in rows_of(net, elements):
        columns = [texts(net[table], column) for column in ("name", "fuel", "type")]
        for unit, row in zip(units.tolist(), rows.tolist(), strict=True):
            name, fuel, kind = (column[row] for column in columns)
            if name not in ("", str(labels[unit])):
                names[unit] = name
            if fuel or kind not in _NO_FUELS:
                fuels[unit] = fuel or kind
    return {"given_names": names, "fuels": fuels}


def output_ranges(net: pandapowerNet, sites: Sites) -> tuple[Floats, Floats, Bools]:
    """The active power limits, and where one was not stated.

    Only an ext_grid or a storage may have a negative output without a stated minimum.
    """
    column = column_reader(net, sites)
    low, high = column("min_p_mw"), column("max_p_mw")
    fixed = (sites.table == "gen") & (column("controllable", 1.0) == 0)
    unstated = (np.isnan(low) | np.isnan(high)) & (sites.table != "ext_grid") & ~fixed
    floor = np.where(np.isin(sites.table, ("ext_grid", "storage")), -np.inf, 0.0)
    low, high = _as_generation(sites, np.where(np.isnan(low), floor, low), high)
    return (
        np.where(fixed, sites.base_case_mw, low),
        np.where(fixed, sites.base_case_mw, high),
        unstated,
    )


def read_sites(net: pandapowerNet, elements: Elements) -> Sites:
    column, controls_voltage = column_reader(net, elements), elements.holds_voltage
    sign, is_grid = np.where(elements.consumes, -1.0, 1.0), elements.table == "ext_grid"
    scaling, vm_pu = (
        sign * column("scaling", 1.0),
        np.where(controls_voltage, column("vm_pu"), np.nan),
    )
    q_min, q_max = _as_generation(elements, column("min_q_mvar"), column("max_q_mvar"))
    capability = _capability_curves(net, elements, column("reactive_capability_curve", 0.0) != 0)
    q_min[list(capability)], q_max[list(capability)] = -np.inf, np.inf
    # As in runopp, an ext_grid's voltage is fixed by default, and a gen's is free.
    free = np.where(is_grid, column("controllable", 0.0), column("controllable", 1.0)) != 0
    vm_min, vm_max = voltage_limits(column("min_vm_pu"), column("max_vm_pu"))
    q_costs = read_costs(net, elements.names, sign, "q")
    return Sites(
        table=elements.table,
        index=elements.index,
        bus=bus_positions(net, column("bus")),
        is_slack=is_grid | (column("slack", 0.0) != 0),
        angle_rad=np.radians(column("va_degree", 0.0)),
        base_case_mw=column("p_mw") * scaling,
        vm_set_pu=vm_pu,
        set_mvar=np.where(controls_voltage, 0.0, column("q_mvar", 0.0) * scaling),
        q_min_mvar=q_min,
        q_max_mvar=q_max,
        vm_min_pu=np.where(controls_voltage & ~free, vm_pu, vm_min),
        vm_max_pu=np.where(controls_voltage & ~free, vm_pu, vm_max),
        q_per_mw=column("q_per_mw"),
        capability=capability,
        q_costs=q_costs.costs if q_costs.given.any() else None,
    )


def voltage_limits(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """pandapower fills the gaps in these columns with 0 and 2."""
    return np.where(low > 0, low, -np.inf), np.where((high > 0) & (high < 2), high, np.inf)


def _as_generation(elements: Elements, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    low, high = np.where(low > -OPEN_MW, low, -np.inf), np.where(high < OPEN_MW, high, np.inf)
    return np.where(elements.consumes, -high, low), np.where(elements.consumes, -low, high)


def _capability_curves(net: pandapowerNet, elements: Elements, has: Bools) -> dict[int, Capability]:
    curves = {}
    table = net.get("q_capability_curve_table")
    for name, units, rows in rows_of(net, elements) if has.any() else ():
        for unit, row in zip(units[has[units]].tolist(), rows[has[units]], strict=True):
            own = numbers(net[name], "id_q_capability_characteristic")[row]
            points = np.zeros((3, 0))
            if table is not None:
                points = np.array([numbers(table, c) for c in ("p_mw", "q_min_mvar", "q_max_mvar")])
                points = points[:, numbers(table, "id_q_capability_curve") == own]
            if not points.size or not np.isfinite(points).all():
                label = f"{name} {elements.index[unit]}"
                raise InputError(
                    f"{label} has no complete curve in q_capability_curve_table. Give it one, or "
                    "set its reactive_capability_curve to False.",
                    elements=[label],
                )
            curves[unit] = Capability(*points[:, np.argsort(points[0], kind="stable")])
    return curves
