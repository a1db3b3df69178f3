"""A network with units or branches out of service."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.topology import Prepared, connected_groups, energise
from kronflow.model.errors import Diagnosis, InfeasibleError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools
from kronflow.model.wording import Note


def take_out(
    network: Network, fleet: Fleet, units: Collection[int], branches: Collection[int]
) -> Prepared:
    """The network without these units and branches, given by position, at its present loads.

    A part that is cut off runs on its own if it has a load and a unit that holds a voltage.
    Otherwise its units stop, and so do the DC lines to it, and its load is unsupplied.
    """
    running = ~np.isin(np.arange(len(fleet)), list(units))
    cut = _without_branches(network, branches)
    # The reference stays at its bus for as long as any gen there runs.
    slacks, node = network.slack_units, network.unit_node
    marked = network.sites.holds_voltage & np.isin(node, node[slacks[~running[slacks]]])
    marked[slacks] = True
    cut = replace(cut, sites=replace(cut.sites, is_slack=marked))
    groups = connected_groups(cut.size, *cut.links.ends)

    def energised(running: Bools) -> Prepared:
        if not (running & network.sites.holds_voltage).any():
            raise InfeasibleError(
                "After this outage no unit that holds a voltage reaches any load.",
                diagnosis=Diagnosis("capacity", shortfall_mw=network.demand_mw),
            )
        return energise(cut, groups, running, any_slack=True)

    prepared = energised(running)
    was_loaded, serving = np.zeros((2, len(fleet)), dtype=bool)
    for island in network.islands:
        was_loaded[island.units] = _has_load(island, fleet.p_min_mw)
    for island in prepared.network.islands:
        members = prepared.supplied[island.units]
        loaded = _has_load(island, fleet.p_min_mw[prepared.supplied])
        serving[members] = loaded | ~was_loaded[members]
    notes = []
    if (stopped := running & ~serving).any():
        prepared = energised(serving)
        notes.append(f"unit {name_some(fleet.names(stopped))} is cut off, and stops.")
    lines = network.dc_lines
    if (dead := ~np.isin(lines.row, prepared.network.dc_lines.row)).any():
        notes.append(f"{name_some(lines.labels[dead])} loses the supply at one end, and stops.")
    after = prepared.supplied[prepared.network.slack_units]
    notes += [f"unit {fleet.labels[k]} takes over as a slack." for k in np.setdiff1d(after, slacks)]
    if len(after) > len(slacks):
        notes.append(f"the network falls into {len(after)} islands, each dispatched alone.")
    lost = {
        f"unit {fleet.labels[unit]}": -float(fleet.p_max_mw[unit])
        for unit in np.flatnonzero(stopped & (fleet.p_max_mw < 0))
    }
    gone = network.sites.take(np.flatnonzero(~serving))
    changed = replace(
        prepared.network,
        stopped_loads_mw={**network.stopped_loads_mw, **lost},
        units_out=(*network.units_out, *zip(gone.table, gone.index.tolist(), strict=True)),
        branches_out=(*network.branches_out, *branches),
        dc_lines_out=(*network.dc_lines_out, *lines.row[dead].tolist()),
    )
    return Prepared(changed, prepared.supplied, [Note("outage", words) for words in notes])


def _without_branches(network: Network, out: Collection[int]) -> Network:
    branches = network.branches
    kept = np.ones(network.links.ends.shape[1] + 1, dtype=bool)
    for k in out:  # The windings of a trafo3w share a row, and go out together.
        alike = (branches.row == branches.row[k]) & (branches.table == branches.table[k])
        kept[branches.link[alike]] = False
    kept[-1] = False
    link = np.where(kept, np.cumsum(kept) - 1, -1)[branches.link]
    links = network.links.take(np.flatnonzero(kept))
    return replace(network, links=links, branches=replace(branches, link=link))


def _has_load(island: Island, p_min_mw: np.ndarray) -> bool:
    """A lone unit that can run backwards has nothing to take its power from."""
    trades = len(island.units) > 1 and (p_min_mw[island.units] < 0).any()
    return bool(island.load_mva.real.any() or island.fixed_mva.real.any() or trades)
