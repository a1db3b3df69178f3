"""Tables of buses, and where the units stand among them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, shown
from kronflow.io.tables.cells import Cell, LabelIndex, to_label
from kronflow.io.tables.records import Records, repeats
from kronflow.io.tables.schema import BUSES, heading_key
from kronflow.io.tables.units import UnitTable, set_points
from kronflow.model.data import BusData, CapabilityCurve, SiteData
from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import listed
from kronflow.model.types import Bools, Floats, Ints

_KINDS = {
    "slack": "slack swing ref reference sl sw v\u03b8 v\u03b4",
    "pv": "pv generator gen voltagecontrolled regulated",
    "pq": "pq load",
    "isolated": "isolated 4",
}
_NUMBERINGS = (
    {"0": "pq", "1": "pq", "2": "pv", "3": "slack"},
    {"0": "pq", "1": "slack", "2": "pv", "3": "pq"},
)
"""MATPOWER's, and that of most textbooks."""


@dataclass(frozen=True, eq=False)
class BusTable:
    records: Records
    buses: BusData
    kinds: dict[int, str]
    """By position: a kind, or a number that stands for one."""


def read_buses(source: Any, reading: Reading) -> BusTable:
    records = Records(source, BUSES, reading)
    limits.require_within(len(records), limits.MAX_BUSES, "buses", records.file)
    if "name" not in records:
        records.require("bus")
    labels = records.name_rows("bus", "name")
    records.require("p_load_mw")
    vn_kv = records.numbers("vn_kv")
    records.check(vn_kv <= 0, "vn_kv", "a rated voltage must be positive. Correct or clear it.")
    vm_min, vm_max = records.bounds("vm_min_pu", "vm_max_pu")
    records.check(vm_min > 1.5, "vm_min_pu", "write the limit in pu, such as 0.95.")
    kinds = records.parsed("type", _kind)
    isolated = np.array([kinds.get(at) == "isolated" for at in range(len(records))])
    va_degree = records.numbers("va_degree")
    vm_pu, areas = set_points(records), records.parsed("area", to_label)
    buses = BusData(
        labels=labels,
        in_service=records.flags("in_service", default=True) & ~isolated,
        vn_kv=vn_kv,
        p_load_mw=records.numbers("p_load_mw", 0.0),
        q_load_mvar=records.numbers("q_load_mvar", 0.0),
        p_shunt_mw=records.numbers("p_shunt_mw", 0.0),
        q_shunt_mvar=records.numbers("q_shunt_mvar", 0.0),
        vm_min_pu=vm_min,
        vm_max_pu=vm_max,
        vm_pu=vm_pu,
        va_degree=va_degree,
        names=tuple(records.texts("name")) if "bus" in records and "name" in records else None,
        areas=tuple(map(areas.get, range(len(records)))) if areas else None,
    )
    return BusTable(records, buses, kinds)


def _kind(cell: Cell) -> str:
    key = heading_key(str(to_label(cell))).removesuffix("bus")
    kind = next((kind for kind, words in _KINDS.items() if key in words.split()), key)
    if kind not in (*_KINDS, *_NUMBERINGS[0]):
        raise ValueError(f"{shown(cell)} is no type of bus. Write slack, PV or PQ.")
    return kind


def _bus_kinds(table: BusTable, unit_buses: Ints) -> np.ndarray:
    """Of the two numberings, the one that puts a unit at every slack bus."""
    written = [table.kinds.get(at, "") for at in range(len(table.records))]
    readings = dict.fromkeys(tuple(names.get(k, k) for k in written) for names in _NUMBERINGS)
    if len(readings) == 1:
        return np.array(next(iter(readings)))
    kinds = [np.array(reading) for reading in readings]
    sound = [
        k
        for k in kinds
        if (k == "slack").any() and np.isin(np.flatnonzero(k == "slack"), unit_buses).all()
    ]
    if len(sound) > 1:
        sound = [k for k in sound if (k == "slack").sum() == 1]
    if len(sound) != 1:
        problem = "the slack may be type 1 or type 3, and needs a unit. Write slack, PV and PQ."
        table.records.fault(problem, "type")
        return np.full(len(written), "")
    slacks = np.flatnonzero(sound[0] == "slack")
    names = listed("bus", (table.buses.labels[at] for at in slacks))
    table.records.reading.note(
        "bus_types",
        f"Type {written[slacks[0]]} is taken to mean the slack, which is then {names}.",
    )
    return sound[0]


def read_sites(units: UnitTable, table: BusTable) -> SiteData:
    """The sites of the units in service."""
    records, live, buses = units.records, units.in_service, table.buses
    records.require("bus", *(() if "vm_pu" in table.records else ("vm_pu",)))
    bus = records.positions("bus", LabelIndex(buses.named_labels), "bus")
    placed = live & (bus >= 0)
    stranded = placed & ~buses.in_service[bus]
    records.check(stranded, "bus", "this bus is out of service. Set the unit's in_service to 0.")
    kinds = _bus_kinds(table, bus[placed])
    vm, slack = _controls(records, table, kinds, np.where(placed, bus, -1))
    holds = records.filled("vm_pu") | ~np.isnan(vm)
    records.check(slack & live & ~holds, "vm_pu", "a slack unit needs a set-point. Fill it in.")
    if ("vm_pu" in records or "vm_pu" in table.records) and not (holds & live).any():
        records.fault("no unit in service holds a voltage. Give one a set-point.", "vm_pu")
    q_min, q_max = records.bounds("q_min_mvar", "q_max_mvar")
    p, q = records.numbers("p_mw"), records.numbers("q_mvar", 0.0)
    cq0, cq1, cq2 = (records.numbers(f"cq{power}", 0.0)[live] for power in range(3))
    q_costs = Fleet.of(p_min_mw=0, p_max_mw=cq0, c0=cq0, c1=cq1, c2=cq2).costs
    curves = records.parsed("capability", partial(_capability, records))
    position = np.cumsum(live) - 1
    return SiteData(
        bus[live], vm[live], p[live], q[live], q_min[live], q_max[live], slack[live],
        q_costs=q_costs if np.any([cq0, cq1, cq2]) else None,
        capability={int(position[at]): curve for at, curve in curves.items() if live[at]},
        q_per_p=records.numbers("q_per_mw")[live],
    )  # fmt: skip


def _controls(
    records: Records, table: BusTable, kinds: np.ndarray, bus: Ints
) -> tuple[Floats, Bools]:
    """Each unit's set-point, and whether it is a slack, by its own row or by that of its bus."""
    placed, kind = bus >= 0, np.where(bus >= 0, kinds[bus], "")
    own, of_bus = set_points(records), table.buses.vm_pu[bus]
    regulates = (kind == "pv") | (kind == "slack")
    inherits = placed & np.isnan(own) & (regulates | ((kind == "") & ("vm_pu" not in records)))
    vm = np.where(inherits, of_bus, own)
    records.check(
        (kind == "pq") & ~np.isnan(own),
        "vm_pu",
        "its bus is of type PQ. Clear this, or make that PV.",
    )
    records.check(
        regulates & (np.abs(own - of_bus) > 0),
        "vm_pu",
        "its bus has another voltage. Give both the same.",
    )
    setter: dict[int, int] = {}
    for at in np.flatnonzero(placed & ~np.isnan(vm)).tolist():
        first = setter.setdefault(int(bus[at]), at)
        if vm[first] != vm[at]:
            other = f"row {records.rows[first]} holds this bus at {vm[first]:g} pu"
            records.fault(f"{other}. Give both one set-point.", "vm_pu", at)
    unregulated = np.isin(kinds, ("pv", "slack")) & ~np.isin(np.arange(len(kinds)), list(setter))
    problem = "no unit in service holds this bus's voltage. Add one with a set-point, or write PQ."
    table.records.check(unregulated, "type", problem)
    slack = records.flags("slack", default=False)
    records.check(
        slack & np.isin(kind, ("pv", "pq")), "slack", "its bus is not the slack bus. Correct one."
    )
    wanted = (kind == "slack") & ~np.isnan(vm) & ~np.isin(bus, bus[slack])
    return vm, slack | (wanted & ~repeats(np.where(wanted, bus, -1)))


def _capability(records: Records, cell: Cell) -> CapabilityCurve:
    example = "two points of MW:least:most Mvar, such as 0:-50:60;100:-30:40"
    points = [part.split(":") for part in str(to_label(cell)).replace("|", ";").split(";")]
    if [len(point) for point in points] != [3, 3]:
        raise ValueError(f"{shown(cell)} is no capability curve. Write {example}.")
    p, low, high = (
        (records.number(a.strip()), records.number(b.strip())) for a, b in zip(*points, strict=True)
    )
    if p[0] >= p[1] or low[0] > high[0] or low[1] > high[1]:
        raise ValueError(f"{shown(cell)} is out of order. Write {example}.")
    return CapabilityCurve(p, low, high)
