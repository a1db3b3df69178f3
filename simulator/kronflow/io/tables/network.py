"""Tables of buses and branches, and where the units stand among them."""

from __future__ import annotations

from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import BRANCHES, BUSES
from kronflow.io.tables.units import UnitTable, set_points
from kronflow.model.data import BranchData, BusData, SiteData
from kronflow.model.types import FlowLimitKind

ZERO_IMPEDANCE = "zero impedance: r and x are both 0. Join the two buses, or give a small x."


def read_buses(source: Any, reading: Reading) -> BusData:
    records = Records(source, BUSES, reading)
    limits.require_within(len(records), limits.MAX_BUSES, "buses", records.file)
    if "name" not in records:
        records.require("bus")
    labels = records.name_rows("bus", "name")
    records.require("p_load_mw")
    vn_kv = records.numbers("vn_kv")
    records.check(vn_kv <= 0, "vn_kv", "a rated voltage must be positive. Correct or clear it.")
    vm_min, vm_max = records.bounds("vm_min_pu", "vm_max_pu")
    return BusData(
        labels=labels,
        in_service=records.flags("in_service", default=True),
        vn_kv=vn_kv,
        p_load_mw=records.numbers("p_load_mw", 0.0),
        q_load_mvar=records.numbers("q_load_mvar", 0.0),
        p_shunt_mw=records.numbers("p_shunt_mw", 0.0),
        q_shunt_mvar=records.numbers("q_shunt_mvar", 0.0),
        vm_min_pu=vm_min,
        vm_max_pu=vm_max,
        vm_pu=np.full(len(records), np.nan),
        va_degree=np.full(len(records), np.nan),
    )


def read_branches(source: Any, buses: BusData, reading: Reading) -> BranchData:
    records = Records(source, BRANCHES, reading)
    limits.require_within(len(records), limits.MAX_BRANCHES, "branches", records.file)
    labels = records.name_rows("branch", "name")
    records.require("from_bus", "to_bus", "r_pu", "x_pu")
    index = LabelIndex(buses.labels)
    start, end = (records.positions(column, index, "bus") for column in ("from_bus", "to_bus"))
    records.check((start == end) & (end >= 0), "to_bus", "both ends are one bus. Correct one.")
    in_service = records.flags("in_service", default=True)
    r, x = (records.numbers(column, required=True) for column in ("r_pu", "x_pu"))
    records.check((r == 0) & (x == 0) & in_service, "x_pu", ZERO_IMPEDANCE)
    tap = records.numbers("tap", 1.0)
    records.check(tap < 0, "tap", "a tap ratio must be positive. Correct it.")
    kind: FlowLimitKind = "mva" if records.filled("limit_mva").any() else "mw"
    if kind == "mva" and records.filled("limit_mw").any():
        records.fault("limits are given in both MW and MVA. Keep one column.", "limit_mva")
    limit = records.numbers(f"limit_{kind}", finite=False)
    records.check(limit < 0, f"limit_{kind}", "a limit cannot be negative. Clear it for none.")
    return BranchData(
        labels=labels,
        in_service=in_service & buses.in_service[start] & buses.in_service[end],
        from_bus=start,
        to_bus=end,
        r_pu=r,
        x_pu=x,
        b_pu=records.numbers("b_pu", 0.0),
        tap=np.where(tap == 0, 1.0, tap),
        shift_degree=records.numbers("shift_degree", 0.0),
        limit=np.where((limit == 0) | np.isinf(limit), np.nan, limit),
        limit_kind=kind,
    )


def read_sites(units: UnitTable, buses: BusData) -> SiteData:
    """The sites of the units in service."""
    records, live = units.records, units.in_service
    records.require("bus", "vm_pu")
    bus = records.positions("bus", LabelIndex(buses.labels), "bus")
    placed = live & (bus >= 0)
    stranded = placed & ~buses.in_service[bus]
    records.check(stranded, "bus", "this bus is out of service. Set the unit's in_service to 0.")
    vm = set_points(records)
    setter: dict[int, int] = {}
    for at in np.flatnonzero(placed & ~np.isnan(vm)).tolist():
        first = setter.setdefault(int(bus[at]), at)
        if vm[first] != vm[at]:
            other = f"row {records.rows[first]} holds this bus at {vm[first]:g} pu"
            records.fault(f"{other}. Give both one set-point.", "vm_pu", at)
    holds = records.filled("vm_pu")
    slack = records.flags("slack", default=False)
    records.check(slack & live & ~holds, "vm_pu", "a slack unit needs a set-point. Fill it in.")
    if "vm_pu" in records and not (holds & live).any():
        records.fault("no unit in service holds a voltage. Give one a set-point.", "vm_pu")
    q_min, q_max = records.bounds("q_min_mvar", "q_max_mvar")
    p, q = records.numbers("p_mw"), records.numbers("q_mvar", 0.0)
    return SiteData(bus[live], vm[live], p[live], q[live], q_min[live], q_max[live], slack[live])
