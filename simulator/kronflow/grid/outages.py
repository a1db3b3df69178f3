"""The network that is left when units, branches or DC lines are out of service."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.grid.network import Network
from kronflow.grid.supply import Supply
from kronflow.model.errors import Diagnosis, InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.wording import naming


def require_some_supply(network: Network, supply: Supply) -> None:
    if not len(supply.slacks):
        raise InfeasibleError(
            "After this outage no unit that holds a voltage reaches any load.",
            diagnosis=Diagnosis("capacity", shortfall_mw=network.demand_mw),
        )


def energised(network: Network, fleet: Fleet, supply: Supply) -> Network:
    """The elements that are supplied, with their islands and admittances."""
    groups = [np.flatnonzero(supply.island == number) for number in range(len(supply.slacks))]
    slacks = np.searchsorted(np.flatnonzero(supply.units), supply.slacks)
    unchanged = network.islands if supply.links.all() else ()
    return supplied_elements(network, fleet, supply).with_islands(groups, slacks, unchanged)


def supplied_elements(network: Network, fleet: Fleet, supply: Supply) -> Network:
    """As `energised`, but with no islands yet, which take far longer to derive."""
    bus_node = np.where(supply.island[network.bus_node] >= 0, network.bus_node, -1)
    kept = np.append(supply.links, False)
    link = np.where(kept, np.cumsum(kept) - 1, -1)[network.branches.link]
    cut_off = np.flatnonzero(supply.in_service.units & ~supply.units & (fleet.p_max_mw < 0))
    lost_mw = {f"unit {fleet.labels[unit]}": -float(fleet.p_max_mw[unit]) for unit in cut_off}
    left = replace(
        network,
        islands=(),
        bus_node=bus_node,
        links=network.links.take(np.flatnonzero(kept)),
        branches=replace(network.branches, link=link),
        sites=network.sites.take(np.flatnonzero(supply.units)),
        loads=replace(network.loads, node=bus_node[network.loads.bus]),
        fixed_outputs=replace(network.fixed_outputs, node=bus_node[network.fixed_outputs.bus]),
        dc_lines=network.dc_lines.take(np.flatnonzero(supply.dc_lines)),
        stopped_loads_mw={**network.stopped_loads_mw, **lost_mw},
    )
    if not network.islands:  # The case is being read, so its net has these statuses already.
        return left
    sites, out = network.sites, ~supply.units
    return replace(
        left,
        units_out=(*left.units_out, *zip(sites.table[out], sites.index[out].tolist(), strict=True)),
        branches_out=(*left.branches_out, *np.flatnonzero(~supply.in_service.branches).tolist()),
        dc_lines_out=(*left.dc_lines_out, *network.dc_lines.row[~supply.dc_lines].tolist()),
    )


def consequences(network: Network, fleet: Fleet, supply: Supply) -> list[str]:
    """What follows from the outages beyond the loss of the elements, as clauses for notes."""
    clauses, slacks = [], network.slack_units
    if (stopped := supply.in_service.units & ~supply.units).any():
        words = "[unit|units] {} [is|are] cut off, and [stops|stop]."
        clauses.append(naming(fleet.names(stopped), words))
    if (stopped := supply.in_service.dc_lines & ~supply.dc_lines).any():
        words = "the supply is lost at one end of {}, which [stops|stop]."
        clauses.append(naming(network.dc_lines.labels[stopped], words))
    for unit in np.setdiff1d(supply.slacks, slacks):
        if network.sites.holds_voltage[unit]:
            clauses.append(f"unit {fleet.labels[unit]} takes over as a slack.")
    if len(supply.slacks) > len(slacks):
        clauses.append(
            f"the network splits into {len(supply.slacks)} islands, which are "
            "dispatched separately."
        )
    return clauses
