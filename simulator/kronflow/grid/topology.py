"""Which nodes are joined to which, and which of them a slack supplies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from kronflow.grid.network import Network
from kronflow.model.types import Bools, Ints
from kronflow.model.wording import Note


@dataclass(frozen=True, eq=False)
class Prepared:
    network: Network
    supplied: Ints
    """The units that a slack reaches. The network knows only these."""
    notes: list[Note]


def connected_groups(size: int, first: Ints, second: Ints) -> list[Ints]:
    """The islands of a graph with the given edges, each as its sorted nodes."""
    graph = nx.Graph()
    graph.add_nodes_from(range(size))
    graph.add_edges_from(zip(first.tolist(), second.tolist(), strict=True))
    return [np.sort(np.fromiter(group, np.intp)) for group in nx.connected_components(graph)]


def energise(network: Network, groups: list[Ints], running: Bools, any_slack: bool) -> Prepared:
    """The islands among these groups of nodes that a running slack supplies.

    With `any_slack`, a group that has none takes its first unit that holds a voltage; otherwise it
    is unsupplied, as in pandapower. A DC line runs only if both of its ends are supplied.
    """
    sites, unit_node = network.sites, network.unit_node
    group_of = np.full(network.size + 1, -1)
    for number, nodes in enumerate(groups):
        group_of[nodes] = number
    eligible = running & (sites.holds_voltage if any_slack else sites.is_slack) & (unit_node >= 0)
    slack_of: dict[int, int] = {}
    for unit in np.flatnonzero(eligible)[np.argsort(~sites.is_slack[eligible], kind="stable")]:
        slack_of.setdefault(group_of[unit_node[unit]], unit)
    bus_node = np.where(np.isin(group_of, list(slack_of))[network.bus_node], network.bus_node, -1)
    supplied = np.flatnonzero(running & (bus_node[sites.bus] >= 0))
    lines = replace(network.dc_lines, node=bus_node[network.dc_lines.bus])
    network = replace(
        network,
        bus_node=bus_node,
        sites=sites.take(supplied),
        loads=replace(network.loads, node=bus_node[network.loads.bus]),
        fixed_outputs=replace(network.fixed_outputs, node=bus_node[network.fixed_outputs.bus]),
        dc_lines=lines.take(np.flatnonzero((lines.node >= 0).all(axis=0))),
    )
    slacks = np.searchsorted(supplied, list(slack_of.values()))
    return Prepared(network.with_islands([groups[k] for k in slack_of], slacks), supplied, [])
