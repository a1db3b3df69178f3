"""Which parts of a network are supplied when some of its elements are out of service.

`find_supply` decides this for every study, and for a case as it is read.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kronflow.grid.network import Network
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Ints

Takeover = Literal["nowhere", "where_slack_lost", "anywhere"]
"""Where a generator may become the slack of a part that has none.

"nowhere" is pandapower's rule for a net as it is read. "where_slack_lost" suits a dispatch that
stays fixed through an outage: only an island whose slacks are all out gets a new one, in its part
with the most load. "anywhere" suits a new dispatch, which can balance any island.
"""

_PRESENT_SLACK, _MARKED_SLACK, _AT_LOST_SLACK, _HOLDS_VOLTAGE, _ANY_UNIT, _NEVER = range(6)
"""The order in which the units of a part are chosen as its slack."""


@dataclass(frozen=True, eq=False)
class InService:
    """The status of each unit, branch and DC line of a network."""

    units: Bools
    branches: Bools
    dc_lines: Bools

    @classmethod
    def all_but(
        cls,
        network: Network,
        units: Collection[int] = (),
        branches: Collection[int] = (),
        dc_lines: Collection[int] = (),
    ) -> InService:
        sizes = len(network.unit_bus), len(network.branches), len(network.dc_lines)
        statuses = [np.ones(size, dtype=bool) for size in sizes]
        for status, out in zip(statuses, (units, branches, dc_lines), strict=True):
            status[list(out)] = False
        return cls(*statuses)


@dataclass(frozen=True, eq=False)
class Supply:
    in_service: InService
    links: Bools
    """Those that are in service, whether they are supplied or not."""
    island: Ints
    """By node, with a last entry for the node number -1. It is -1 where there is no supply."""
    slacks: Ints
    """The slack unit of each island."""
    units: Bools
    dc_lines: Bools
    """Those that run: they are in service and supplied."""


def find_supply(
    network: Network,
    fleet: Fleet,
    in_service: InService,
    takeover: Takeover = "anywhere",
    *,
    needs_voltage_control: bool = True,
    parts: Ints | None = None,
) -> Supply:
    """A part is supplied if it has a slack. A DC line runs if both of its ends are supplied.

    Where the dispatch is made anew ("anywhere"), a part that the outage leaves with no load stops.
    A study that leaves the network out needs no voltage control, so the loss of the last generator
    that holds a voltage does not stop the others.

    A caller that already knows the result of `_connected_parts` may give it as `parts`.
    """
    links = _links_in_service(network, in_service.branches)
    part = _connected_parts(network, links) if parts is None else parts
    unit_part, line_parts = part[network.unit_node], part[network.dc_lines.node]
    rank = _slack_rank(network, in_service.units, part, takeover, needs_voltage_control)
    by_rank = np.flatnonzero(rank < _NEVER)[np.argsort(rank[rank < _NEVER], kind="stable")]
    slacks = by_rank[np.unique(unit_part[by_rank], return_index=True)[1]]
    slacks = slacks[np.lexsort((slacks, rank[slacks] > _AT_LOST_SLACK))]
    while True:  # A part that stops may stop a DC line, which was another part's only load.
        number = np.full(network.size + 1, -1)
        number[unit_part[slacks]] = np.arange(len(slacks))
        units = in_service.units & (number[unit_part] >= 0)
        dc_lines = in_service.dc_lines & (number[line_parts] >= 0).all(axis=0)
        supply = Supply(in_service, links, number[part], slacks, units, dc_lines)
        if takeover != "anywhere" or not (stopping := _lost_all_load(network, fleet, supply)).any():
            return supply
        slacks = slacks[~stopping]


def _links_in_service(network: Network, branch_in_service: Bools) -> Bools:
    branches = network.branches
    links = np.ones(network.links.ends.shape[1] + 1, dtype=bool)
    for k in np.flatnonzero(~branch_in_service).tolist():
        links[branches.link[branches.of_same_element(k)]] = False
    return links[:-1]


def _connected_parts(network: Network, links: Bools) -> Ints:
    """A number for each node's part, with a last entry of -1 for the node number -1."""
    first, second = network.links.ends[:, links]
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(network.size,) * 2)
    return np.append(connected_components(graph, directed=False)[1], -1).astype(np.intp)


def _slack_rank(
    network: Network, running: Bools, part: Ints, takeover: Takeover, needs_voltage_control: bool
) -> Ints:
    sites, node, slacks = network.sites, network.unit_node, network.slack_units
    rank = np.full(len(node), _NEVER)
    if not needs_voltage_control:
        rank[np.isin(part[node], part[node[sites.holds_voltage]])] = _ANY_UNIT
    if takeover != "nowhere":
        rank[sites.holds_voltage] = _HOLDS_VOLTAGE
        rank[sites.holds_voltage & np.isin(node, node[slacks[~running[slacks]]])] = _AT_LOST_SLACK
    rank[sites.is_slack], rank[slacks] = _MARKED_SLACK, _PRESENT_SLACK
    rank[~running | (node < 0)] = _NEVER
    if takeover == "where_slack_lost":
        stand_ins = (rank > _MARKED_SLACK) & (rank < _NEVER)
        allowed = np.zeros(len(node), dtype=bool)
        for island in network.islands:
            own = island.units[stand_ins[island.units]]
            if len(own) and rank[island.units].min() > _MARKED_SLACK:
                load_mw = np.bincount(part[island.nodes], island.load_mva.real)[part[node[own]]]
                allowed[own] = part[node[own]] == part[node[own[load_mw.argmax()]]]
        rank[stand_ins & ~allowed] = _NEVER
    return rank


def _lost_all_load(network: Network, fleet: Fleet, supply: Supply) -> Bools:
    """By island: whether it has no load, although the island that it was part of had one."""
    stopping = np.zeros(len(supply.slacks), dtype=bool)
    if not network.islands:
        return stopping
    loaded = _has_load(network, fleet, supply.island, supply.units, supply.dc_lines)
    if loaded[: len(stopping)].all():
        return stopping
    before, everything = network.island_of_node, InService.all_but(network)
    was_loaded = _has_load(network, fleet, before, everything.units, everything.dc_lines)
    return ~loaded[: len(stopping)] & was_loaded[before[network.unit_node[supply.slacks]]]


def _has_load(network: Network, fleet: Fleet, island: Ints, units: Bools, dc_lines: Bools) -> Bools:
    """By island. A unit that can consume counts as a load if something else there can feed it."""

    def count(*nodes: Ints) -> Ints:
        return np.bincount(island[np.concatenate(nodes)] + 1, minlength=network.size + 1)[1:]

    node = np.append(network.loads.node, network.fixed_outputs.node)
    load_mw = network.loads.mva.real
    if not load_mw.any():  # A load scale of 0 must not change which parts run.
        load_mw = np.copysign(1.0, load_mw)
    taken_mw = np.append(load_mw, -network.fixed_outputs.mva.real)
    sending, receiving = network.dc_lines.node[:, dc_lines]
    consumers = count(network.unit_node[units & (fleet.p_min_mw < 0)])
    partners = count(network.unit_node[units], node[taken_mw < 0], receiving)
    return (count(node[taken_mw > 0], sending) > 0) | ((consumers > 0) & (partners > 1))
