"""The states that a network takes over time, as elements go out of service and come back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.outages import energised, supplied_elements
from kronflow.grid.supply import InService, Supply, find_supply
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Topology:
    """The network in one or more periods. `whole` has every element that is ever in service.

    Nodes, buses, branches and loads keep their positions. Units and DC lines that do not run are
    left out of `network`, and `units` and `dc_lines` give the positions of the others in `whole`.
    """

    whole: Network
    fleet: Fleet
    supply: Supply | None = None
    """None where nothing is out of service."""

    @cached_property
    def units(self) -> Ints:
        return (
            np.arange(len(self.fleet)) if self.supply is None else np.flatnonzero(self.supply.units)
        )

    @cached_property
    def dc_lines(self) -> Ints:
        everything = np.arange(len(self.whole.dc_lines))
        return everything if self.supply is None else np.flatnonzero(self.supply.dc_lines)

    @property
    def network(self) -> Network:
        return self.whole if self.supply is None else _energised(self)

    @property
    def elements(self) -> Network:
        """The network without its islands, for what needs no admittances."""
        if self.supply is None:
            return self.whole
        return supplied_elements(self.whole, self.fleet, self.supply)

    @property
    def reference_node(self) -> int:
        """That of the first island."""
        slacks = self.whole.slack_units if self.supply is None else self.supply.slacks
        return int(self.whole.unit_node[slacks[0]])

    def running_fleet(self, fleet: Fleet) -> Fleet:
        return fleet if self.supply is None else fleet.take(self.units)

    def by_unit(self, values: Floats) -> Floats:
        """From the units that run to all units, with 0 for the others."""
        return _spread(values, self.units, len(self.fleet))

    def running_part(self, point: OperatingPoint) -> OperatingPoint:
        """An operating point of the whole network, as one of `network`."""
        given = point.set_points and self.running_set_points(point.set_points)
        return replace(point, p_mw=point.p_mw[self.units], set_points=given)

    def running_set_points(self, given: SetPoints) -> SetPoints:
        lines = self.dc_lines
        return SetPoints(given.q_mvar[self.units], given.dc_mw[lines], given.dc_mvar[:, lines])

    def all_set_points(self, given: SetPoints) -> SetPoints:
        """The inverse of `running_set_points`."""
        size = len(self.whole.dc_lines)
        of_lines = (_spread(values, self.dc_lines, size) for values in (given.dc_mw, given.dc_mvar))
        return SetPoints(self.by_unit(given.q_mvar), *of_lines)


def distinct_topologies(
    network: Network,
    fleet: Fleet,
    statuses: tuple[Bools, Bools, Bools],
    *,
    needs_voltage_control: bool = True,
) -> tuple[tuple[Topology, ...], Ints]:
    """From the statuses of units, branches and DC lines by period, each topology that occurs.

    Also returns which of them each period has. They are in the order of their first period.
    """
    units, branches, dc_lines = statuses
    rows = np.packbits(np.hstack(statuses), axis=1)
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows], np.intp)
    topologies = []
    for t in np.unique(which, return_index=True)[1]:
        supply = None
        if not (units[t].all() and branches[t].all() and dc_lines[t].all()):
            in_service = InService(units[t], branches[t], dc_lines[t])
            supply = find_supply(
                network, fleet, in_service, needs_voltage_control=needs_voltage_control
            )
        topologies.append(Topology(network, fleet, supply))
    return tuple(topologies), which


@lru_cache(maxsize=48)  # A year of a given commitment has too many topologies to keep them all.
def _energised(topology: Topology) -> Network:
    assert topology.supply is not None
    return energised(topology.whole, topology.fleet, topology.supply)


def _spread(values: Floats, places: Ints, size: int) -> Floats:
    everything = np.zeros((*values.shape[:-1], size))
    everything[..., places] = values
    return everything
