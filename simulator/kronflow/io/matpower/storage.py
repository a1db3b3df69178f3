"""mpc.storage, in the layout of PowerModels.

A storage unit exchanges `ps + j qs` with its bus, counted as consumption. Its converter loses
`p_loss + j q_loss` all the time, and `(r + j x) |I|^2` on top.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from kronflow.io.matpower.matrices import CaseMatrix
from kronflow.model.data import NetworkData, with_rows
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints, Label

_COLUMNS = {
    "energy_max_mwh": "energy_rating",
    "energy_start_mwh": "energy",
    "charge_efficiency": "charge_efficiency",
    "discharge_efficiency": "discharge_efficiency",
}


def storage_labels(storage: CaseMatrix) -> list[str]:
    return [f"storage {row + 1}" for row in range(len(storage))]


def with_storage(
    storage: CaseMatrix, fleet: Fleet, network: NetworkData, returning: Collection[Label]
) -> tuple[Fleet, NetworkData]:
    """The case with a unit `storage N` for each row that is in service or `returning`."""
    if not len(storage):
        return fleet, network
    bus = storage.buses("storage_bus", network.buses)
    returns = [label in returning for label in storage_labels(storage)]
    live = ((storage.column("status") > 0) | returns) & network.buses.in_service[bus]
    storage.note(~live, "out_of_service", "These storage units are out of service: {}.")
    apparent = _rating(storage, "thermal_rating", live)
    units = _units(storage, live, apparent)
    q_min, q_max = (
        np.clip(storage.column(name, live, finite=False), -apparent, apparent)
        for name in ("qmin", "qmax")
    )
    storage.check(live & (q_min > q_max), "qmin", "this minimum is above qmax. Correct one.")
    p, q, r, x, p_loss, q_loss = (
        storage.column(name, live) for name in ("ps", "qs", "r", "x", "p_loss", "q_loss")
    )
    storage.reading.raise_faults()
    most_mva = np.hypot(np.maximum(units.p_max_mw, -units.p_min_mw), np.maximum(q_max, -q_min))
    storage.note(
        live & (most_mva > apparent),
        "storage_rating",
        "The thermal_rating of [storage|each of storage units] {} limits its active and its "
        "reactive power each by itself, not the two together.",
    )
    network = _with_standby_losses(network, storage, bus, np.where(live, p_loss + 1j * q_loss, 0))
    network, bus = _behind_converters(network, storage, bus, np.where(live, r + 1j * x, 0))
    rows = np.flatnonzero(live)
    units, sites = units.take(rows), network.sites
    q_min, q_max = (np.where(np.isinf(limit), np.nan, limit)[rows] for limit in (-q_max, -q_min))
    if sites.q_costs is not None:
        costs = replace(fleet, costs=sites.q_costs).joined(units).costs
        sites = replace(sites, q_costs=costs)
    sites = with_rows(
        sites,
        bus=bus[rows],
        p_mw=-p[rows],
        q_mvar=-q[rows],
        q_min_mvar=q_min,
        q_max_mvar=q_max,
        slack=False,
    )
    return fleet.joined(units), replace(network, sites=sites)


def _rating(storage: CaseMatrix, name: str, live: Bools) -> Floats:
    values = storage.column(name, live, finite=False)
    storage.check(live & (values < 0), name, "a rating cannot be negative. Correct it.")
    return values


def _units(storage: CaseMatrix, live: Bools, apparent: Floats) -> Fleet:
    units = Fleet.of(
        labels=storage_labels(storage),
        p_min_mw=-np.minimum(_rating(storage, "charge_rating", live), apparent),
        p_max_mw=np.minimum(_rating(storage, "discharge_rating", live), apparent),
    ).with_columns(**{ours: storage.column(theirs, live) for ours, theirs in _COLUMNS.items()})
    for row, column, problem in units.faults():
        if live[row]:
            for ours, theirs in _COLUMNS.items():
                problem = problem.replace(ours, theirs)
            storage.fault(row, _COLUMNS[column], problem)
    return units


def _with_standby_losses(
    network: NetworkData, storage: CaseMatrix, bus: Ints, mva: Floats
) -> NetworkData:
    words = "The standby loss of [storage|each of storage units] {} counts as load at its bus."
    storage.note(mva != 0, "storage_standby_loss", words)
    buses = network.buses
    p, q = (np.bincount(bus, part, len(buses.labels)) for part in (mva.real, mva.imag))
    loaded = replace(buses, p_load_mw=buses.p_load_mw + p, q_load_mvar=buses.q_load_mvar + q)
    return replace(network, buses=loaded)


def _behind_converters(
    network: NetworkData, storage: CaseMatrix, bus: Ints, z_pu: Floats
) -> tuple[NetworkData, Ints]:
    """The network with a branch for each converter's impedance, and the bus of each unit."""
    rows, buses = np.flatnonzero(z_pu), network.buses
    if not len(rows):
        return network, bus
    storage.note(
        z_pu != 0,
        "storage_converter",
        "[Storage|Each of storage units] {} stands at a bus of its own, behind a branch with its "
        "converter's impedance.",
    )
    outer, inner = bus[rows], len(buses.labels) + np.arange(len(rows))
    last = max(map(int, buses.labels))
    buses = with_rows(
        buses,
        labels=range(last + 1, last + 1 + len(rows)),
        areas=[buses.areas[at] for at in outer] if buses.areas else (),
        in_service=True,
        **dict.fromkeys(("p_load_mw", "q_load_mvar", "p_shunt_mw", "q_shunt_mvar"), 0.0),
        **{name: getattr(buses, name)[outer] for name in ("vn_kv", "vm_pu", "va_degree")},
    )
    branches = with_rows(
        network.branches,
        labels=[f"converter {row + 1}" for row in rows],
        in_service=True,
        from_bus=outer,
        to_bus=inner,
        r_pu=z_pu[rows].real,
        x_pu=z_pu[rows].imag,
        b_pu=0.0,
        tap=1.0,
        shift_degree=0.0,
    )
    bus = bus.copy()
    bus[rows] = inner
    return replace(network, buses=buses, branches=branches), bus
