"""What an outage disconnects from the supply.

The dispatch is fixed, so a part that is cut off cannot balance itself. As in `runpp`, it is lost
unless it has an ext_grid or a slack generator of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kronflow.grid.contingency.bridges import Bridges
from kronflow.grid.contingency.events import Outage
from kronflow.grid.network import Network
from kronflow.grid.supply import InService, find_supply
from kronflow.model.fleet import Fleet
from kronflow.model.types import Ints


def _nothing() -> Ints:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Separation:
    slack_units: Ints
    """All units of the network that keep their angle after the outage."""
    dead_nodes: Ints = field(default_factory=_nothing)
    stopped_units: Ints = field(default_factory=_nothing)
    stopped_dc_lines: Ints = field(default_factory=_nothing)
    """These two include the element that is lost."""
    units_by_part: tuple[Ints, ...] = ()
    """The running units of each part that remains of the islands that the outage concerns."""

    @property
    def shifts_supply(self) -> bool:
        """Whether power stops flowing between parts that stay supplied, over AC or DC."""
        return len(self.units_by_part) > 1 or bool(len(self.stopped_dc_lines))


class Separations:
    """Those of one network. Each is found when it is first needed."""

    def __init__(self, network: Network, fleet: Fleet) -> None:
        self._network, self._fleet = network, fleet
        self.slack_units = np.union1d(np.flatnonzero(network.sites.is_grid), network.slack_units)
        self.none = Separation(self.slack_units)
        """That of a branch outage which leaves the network connected."""
        self._island = network.island_of_node[:-1]
        self._bridges = Bridges(network.size, network.links.ends)
        self._found: dict[Outage, Separation] = {}

    def after(self, outage: Outage) -> Separation:
        if (found := self._found.get(outage)) is None:
            found = self._found[outage] = self._find(outage)
        return found

    def _find(self, outage: Outage) -> Separation:
        network, position = self._network, outage.position
        if outage.kind == "dcline":
            return self._without([], self._bridges.parts, dc_lines=[position])
        if outage.kind == "unit":
            return self._without(
                [network.unit_node[position]], self._bridges.parts, units=[position]
            )
        link = int(network.branches.link[position])
        if not outage.opened or (len(outage.opened) == 1 and link not in self._bridges):
            return self.none
        node = network.links.ends[0, link]
        parts = self._bridges.parts_without(link) if len(outage.opened) == 1 else None
        found = self._without([node], parts, branches=[position])
        if network.names.buses and self._strands_reference(found, self._island[node]):
            stranded = np.setdiff1d(network.islands[self._island[node]].units, found.stopped_units)
            return self._without([node], parts, units=stranded.tolist(), branches=[position])
        return found

    def _strands_reference(self, found: Separation, island: int) -> bool:
        """Whether most of the load is cut off, with generators that could supply it.

        In a case that is no pandapower net, the reference is a generator like any other. The loss
        of its step-up transformer loses that generator, and not the rest of the network.
        """
        own, controls = self._network.islands[island], self._network.sites.holds_voltage
        if (
            not controls[found.stopped_units].any()
            or np.isin(own.units, self.slack_units).sum() > 1
        ):
            return False
        load_mw = np.abs(own.load_mva.real)
        return bool(load_mw[np.isin(own.nodes, found.dead_nodes)].sum() > load_mw.sum() / 2)

    def _without(self, at_nodes: list[int], connected: Ints | None, **out: list[int]) -> Separation:
        """`at_nodes` has a node of the island in which a unit or a branch is lost."""
        network, island = self._network, self._island
        in_service = InService.all_but(network, **out)
        supply = find_supply(network, self._fleet, in_service, "where_slack_lost", parts=connected)
        part, stopped_lines = supply.island[:-1], np.flatnonzero(~supply.dc_lines)
        concerned = np.zeros(len(network.islands) + 1, dtype=bool)
        concerned[island[[*at_nodes, *network.dc_lines.node[:, stopped_lines].flat]]] = True
        parts = np.flatnonzero(concerned[island[network.unit_node[supply.slacks]]]).tolist()
        part_of_unit = np.where(supply.units, part[network.unit_node], -1)
        return Separation(
            np.union1d(self.slack_units[supply.units[self.slack_units]], supply.slacks),
            np.flatnonzero((island >= 0) & (part < 0)),
            np.flatnonzero(~supply.units),
            stopped_lines,
            tuple(np.flatnonzero(part_of_unit == number) for number in parts),
        )
