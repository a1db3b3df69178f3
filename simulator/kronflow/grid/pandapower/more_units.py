"""Make an element of a network a unit, or add a new unit at a bus."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.case import Case
from kronflow.grid.network import Network
from kronflow.grid.pandapower.adapter import prepare
from kronflow.grid.pandapower.costs import read_costs
from kronflow.grid.pandapower.frames import flags, numbers, put
from kronflow.grid.pandapower.injections import voltage_dependence
from kronflow.grid.pandapower.units import (
    find_units,
    output_ranges,
    read_sites,
    with_optional_columns,
)
from kronflow.grid.pandapower.writing import current_net
from kronflow.grid.sites import Elements
from kronflow.model.errors import InputError, suggest
from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import listed
from kronflow.model.types import Label

Row = Mapping[str, Any]
"""Any of `bus`, `vm_pu`, `q_min_mvar` and `q_max_mvar`; None or NaN where not given."""
_UNIT_NOTES = ("cost_unused", "emissions_unused", "consumer_cost")
"""The codes of the notes that depend on which elements are units."""


def with_more_units(case: Case, rows: Mapping[Label, Row]) -> Case:
    """The case with these units after its own. One that has no cost in the net is `uncosted`.

    Without limits of its own, an element may fall from its base-case output to 0 MW, and keeps its
    reactive power. A new unit starts with no range at all.
    """
    network = case.require_network("adding a unit")
    net, sites = current_net(network, one_reference=False), network.sites
    added = [_element(net, network, label, _given(row)) for label, row in rows.items()]
    tables, index = zip(*added, strict=True)
    new = Elements(np.array(tables, dtype=object), np.array(index))
    new_sites = read_sites(net, new)
    low, high, _ = output_ranges(net, new_sites)
    found = read_costs(net, new.names, np.where(new.consumes, -1.0, 1.0))
    more = replace(Fleet.of(labels=rows, p_min_mw=low, p_max_mw=high), costs=found.costs)
    more = with_optional_columns(net, new_sites, more)
    fleet = case.fleet.joined(more)
    both = Elements(np.append(sites.table, new.table), np.append(sites.index, new.index))
    read = read_sites(net, both)
    known: dict[str, Any] = {
        name: np.append(getattr(sites, name), getattr(new_sites, name))
        for name in ("base_case_mw", "angle_rad")  # A net that was built from tables lacks these.
    }
    read = replace(read, **known)
    prepared = prepare(net, read, fleet, network.names)
    if stranded := fleet.names(np.setdiff1d(np.arange(len(fleet)), prepared.supplied)):
        raise InputError(
            f"No slack reaches the bus of {listed('unit', stranded)}. Choose another bus.",
            elements=stranded,
        )
    notes = tuple(note for note in case.notes if note.code not in _UNIT_NOTES)
    notes += tuple(note for note in find_units(net).notes if note.code in _UNIT_NOTES)
    uncosted = (*case.uncosted, *more.names(~found.given & ~more.is_storage))
    changed = replace(prepared.network, stopped_loads_mw=network.stopped_loads_mw)
    case = replace(case, fleet=fleet, uncosted=uncosted, notes=notes)
    return case.with_network(changed.with_ratings(network.branches))


def _given(row: Row) -> Row:
    return {key: cell for key, cell in row.items() if cell is not None and cell == cell}


def _element(net: pandapowerNet, network: Network, label: Label, row: Row) -> tuple[str, int]:
    name, _, number = str(label).partition(" ")
    exists = name in ("sgen", "storage", "load") and number.isdigit() and not network.names.buses
    if exists and int(number) in net[name].index:
        index = int(number)
        _make_controllable(net, name, index, row)
    else:
        name, index = _create(net, network, label, row)
    # In pandapower's sign, a consumer's reactive limits are negated and swapped.
    low, high = row.get("q_min_mvar"), row.get("q_max_mvar")
    if name in ("storage", "load"):
        low, high = (None if end is None else -end for end in (high, low))
    for column, end in (("min_q_mvar", low), ("max_q_mvar", high)):
        if end is not None:
            put(net[name], net[name].index.get_indexer([index]), **{column: end})
    return name, index


def _make_controllable(net: pandapowerNet, name: str, index: int, row: Row) -> None:
    table, label = net[name], f"{name} {index}"
    rows = table.index.get_indexer([index])
    if not flags(table, "in_service", True)[rows[0]]:
        raise InputError(f"{label} is out of service, so it cannot be a unit.", elements=[label])
    if "vm_pu" in row or str(row.get("bus", table["bus"][index])) != str(table["bus"][index]):
        raise InputError(
            f"{label} is in the net, so it keeps its bus and controls no voltage. Leave those "
            "cells blank, or give a new unit another label.",
            elements=[label],
        )
    if name == "load" and voltage_dependence(table)[:, rows].any():
        raise InputError(
            f"{label} is voltage-dependent, so it cannot be a unit. Set its const_z_* and "
            "const_i_* percentages to 0.",
            elements=[label],
        )
    table["controllable"] = flags(table, "controllable") | (table.index == index)
    p_mw, q_mvar = (
        (numbers(table, c) * numbers(table, "scaling", 1.0))[rows] for c in ("p_mw", "q_mvar")
    )
    ranges = {"min_p_mw": p_mw.clip(None, 0), "max_p_mw": p_mw.clip(0)}
    for column, otherwise in (ranges | {"min_q_mvar": q_mvar, "max_q_mvar": q_mvar}).items():
        stated = numbers(table, column)[rows]
        put(table, rows, **{column: np.where(np.isnan(stated), otherwise, stated)})


def _create(net: pandapowerNet, network: Network, label: Label, row: Row) -> tuple[str, int]:
    names = network.element_names("bus").get("name", [])
    counts = Counter(names)
    buses = {
        name: bus for name, bus in zip(names, net["bus"].index, strict=False) if counts[name] == 1
    }
    buses |= zip(map(str, network.bus_labels), net["bus"].index, strict=True)
    if "bus" not in row:
        raise InputError(
            f"'{label}' is not a unit, nor an sgen, storage or load of the net. To add it as a "
            "new unit, give it a bus.",
            elements=[label],
        )
    if (bus := buses.get(str(row["bus"]))) is None:
        cure = suggest(row["bus"], buses)
        raise InputError(f"Unit {label}: there is no bus '{row['bus']}'. {cure}", elements=[label])
    ranges: dict[str, Any] = {"min_p_mw": 0.0, "max_p_mw": 0.0, "controllable": True}
    if "vm_pu" in row:
        return "gen", pp.create_gen(net, bus, 0.0, row["vm_pu"], name=str(label), **ranges)
    ranges |= {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
    return "sgen", pp.create_sgen(net, bus, 0.0, name=str(label), **ranges)
