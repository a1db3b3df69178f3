"""Which elements run in each period of an AC problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.grid.network import Network
from kronflow.grid.topology import Topology


class PeriodTopologies:
    """`nodes`, `links`, `units` and `dc_lines` are true where they run, by period and element."""

    def __init__(self, network: Network, periods: int, topologies: Sequence[Topology]) -> None:
        """Without `topologies`, every element of the network runs in every period."""
        numbers = {topology: k for k, topology in enumerate(dict.fromkeys(topologies))}
        self.number = np.array([numbers[t] for t in topologies] or [0] * periods, dtype=np.intp)
        """By period: its place among the distinct topologies, which the lists below follow."""
        self.first_period = np.unique(self.number, return_index=True)[1]
        self.networks = [topology.elements for topology in numbers] or [network]
        supplies = [topology.supply for topology in numbers] or [None]
        self.slacks = [network.slack_units if s is None else s.slacks for s in supplies]
        sizes = (
            network.size + 1,
            network.links.ends.shape[1],
            len(network.unit_bus),
            len(network.dc_lines),
        )
        nodes, links, units, dc_lines = (np.ones((len(supplies), n), dtype=bool) for n in sizes)
        for k, supply in enumerate(supplies):
            if supply is not None:
                nodes[k], units[k], dc_lines[k] = supply.island >= 0, supply.units, supply.dc_lines
                links[k] = supply.links & nodes[k, network.links.ends[0]]
        self.nodes, self.links = nodes[self.number], links[self.number]
        self.units, self.dc_lines = units[self.number], dc_lines[self.number]
