"""A network with units or branches out of service."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.pandapower.adapter import Prepared, prepare
from kronflow.grid.pandapower.frames import flags
from kronflow.grid.pandapower.internals import working_copy
from kronflow.model.errors import Diagnosis, InfeasibleError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Ints


def take_out(
    network: Network, fleet: Fleet, units: Collection[int], branches: Collection[int]
) -> Prepared:
    """The network without these units and branches, given by position, at its present loads.

    A part that is cut off runs on its own if it has a load and a unit that holds a voltage.
    Otherwise its units stop, and its load is unsupplied.
    """
    running = ~np.isin(np.arange(len(fleet)), list(units))
    prepared = _prepare_without(network, fleet, running, branches)
    was_loaded = np.zeros(len(fleet), dtype=bool)
    for island in network.islands:
        was_loaded[island.units] = _has_load(island, fleet.p_min_mw)
    serving = np.zeros(len(fleet), dtype=bool)
    for island in prepared.network.islands:
        members = prepared.supplied[island.units]
        loaded = _has_load(island, fleet.p_min_mw[prepared.supplied])
        serving[members] = loaded | ~was_loaded[members]
    if (stopped := running & ~serving).any():
        prepared = _prepare_without(network, fleet, serving, branches)

    notes = [f"unit {name_some(fleet.names(stopped))} is cut off, and stops."] * bool(stopped.any())
    slacks = _slack_units(prepared.network, prepared.supplied)
    for unit in np.setdiff1d(slacks, _slack_units(network, np.arange(len(fleet)))):
        notes.append(f"unit {fleet.labels[unit]} takes over as a slack.")
    if len(slacks) > len(network.islands):
        notes.append(f"the network falls into {len(slacks)} islands, each dispatched alone.")
    lost = {
        f"unit {fleet.labels[unit]}": -float(fleet.p_max_mw[unit])
        for unit in np.flatnonzero(stopped & (fleet.p_max_mw < 0))
    }
    changed = replace(prepared.network, cut_off_mw={**prepared.network.cut_off_mw, **lost})
    return Prepared(changed, prepared.supplied, notes)


def _has_load(island: Island, p_min_mw: np.ndarray) -> bool:
    """A lone unit that can run backwards has nothing to take its power from."""
    trades = len(island.units) > 1 and (p_min_mw[island.units] < 0).any()
    return bool(island.load_mva.real.any() or island.fixed_mva.real.any() or trades)


def _slack_units(network: Network, positions: Ints) -> Ints:
    return positions[[island.units[island.slack_unit] for island in network.islands]]


def _prepare_without(
    network: Network, fleet: Fleet, running: Bools, branches: Collection[int]
) -> Prepared:
    if not (running & network.sites.holds_voltage).any():
        raise InfeasibleError(
            "After this outage no unit that holds a voltage reaches any load.",
            diagnosis=Diagnosis("capacity", shortfall_mw=network.demand_mw),
        )
    net = working_copy(network.net)
    out = [(table, rows[~running[units]]) for table, units, rows in network.sites.rows(net)]
    out += [(network.branches.table[k], network.branches.row[k]) for k in branches]
    for table, rows in out:
        live = flags(net[table], "in_service", True)
        live[rows] = False
        net[table]["in_service"] = live
    # The reference stays at its bus for as long as any gen there runs.
    sites, node = network.sites, network.bus_node[network.unit_bus]
    slacks = _slack_units(network, np.arange(len(fleet)))
    heirs = running & (sites.table == "gen") & np.isin(node, node[slacks[~running[slacks]]])
    net["gen"]["slack"] = flags(net["gen"], "slack") | net["gen"].index.isin(sites.index[heirs])
    kept = np.flatnonzero(running)
    prepared = prepare(
        net,
        sites.take(kept),
        tuple(fleet.names(kept)),
        network.names,
        any_gen_is_slack=True,
    )
    loads = prepared.network.loads
    mva = loads.mva.copy()
    mva[np.searchsorted(loads.row, network.loads.row)] = network.loads.mva
    changed = prepared.network.with_loads(mva).limited_by(network.flow_limit)
    return Prepared(changed, kept[prepared.supplied], [])
