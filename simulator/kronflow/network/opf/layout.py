"""The supplied part of a network in per unit, with a copy for each period, as one graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronflow.grid.circuit import Links
from kronflow.grid.injections import Powers, summed_at
from kronflow.grid.network import Network
from kronflow.grid.topology import Topology
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.network.opf.equations import AcEquations, AngleLimits, Ratings
from kronflow.network.opf.start import no_load_voltages
from kronflow.network.opf.topologies import PeriodTopologies

LOWEST_PU = 0.2
"""Stands for an open lower limit. No network runs there."""
_OPEN_ANGLE_RAD = 20.0
"""Stands for the angle limit of a branch that is out of service."""


class Layout:
    """A place is the index of a supplied node within one period's copy of the network."""

    def __init__(
        self,
        network: Network,
        loads_mva: Complexes,
        outputs_mva: Complexes,
        width_mw: Floats,
        topologies: Sequence[Topology] = (),
    ) -> None:
        """The loads, fixed outputs and topologies are by period; `width_mw` is each unit's range.

        Every copy has all places and links. A link that is out of service has no admittance there,
        and a place that has no supply takes nothing, at a voltage that is pinned.
        """
        self.network, self.periods = network, len(loads_mva)
        self.loads_mva, self.outputs_mva = loads_mva, outputs_mva
        self.nodes = np.concatenate([island.nodes for island in network.islands])
        self.size = size = len(self.nodes)
        self.place = np.full(network.size + 1, -1)
        self.place[self.nodes] = np.arange(size)
        first, second = self.place[network.links.ends]
        self.link_numbers = np.flatnonzero((first >= 0) & (first != second))
        self.links = network.links.take(self.link_numbers, self.place)
        self.topologies = PeriodTopologies(network, self.periods, topologies)
        self.supplied = self.topologies.nodes[:, self.nodes]
        """By period and place."""
        self.draw_mva = self._draws(np.flatnonzero((first >= 0) & (first == second)))
        """Shape (3, periods, places): the ZIP load, at constant power, current and impedance."""
        self.size_mva = self._size(width_mw)
        admittance = np.abs(self.links.y_mutual[0])
        median_admittance = float(np.median(admittance)) if len(admittance) else 0.0
        self.base_mva = max(3 * self.size_mva / size, 1e-4 * median_admittance) or network.base_mva
        """The per-unit base of the solve. The case's own may be far from its actual flows."""

    def at(self, nodes: Ints) -> Ints:
        """Each period's copy of these nodes of the network."""
        return self.at_every_period(self.place[nodes])

    def at_every_period(self, places: Ints) -> Ints:
        return places + self.size * np.arange(self.periods)[:, None]

    def summed(self, elements: Powers, mva: Complexes) -> Complexes:
        """From (periods, elements) to (periods, places)."""
        live = elements.node >= 0
        where, mva = self.at(elements.node[live]).ravel(), mva[:, live].ravel()
        summed = summed_at(where, mva, self.periods * self.size).reshape(self.periods, self.size)
        return summed * self.supplied

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """From the graph's nodes to (periods, nodes of the network and one more); else NaN."""
        found = np.full((self.periods, self.network.size + 1), np.nan, dtype=values.dtype)
        found[:, self.nodes] = np.where(self.supplied, values.reshape(self.supplied.shape), np.nan)
        return found

    def equations(
        self, vm_ranges: Sequence[tuple[Floats, Floats]], ratings: Ratings, angles: AngleLimits
    ) -> AcEquations:
        """`vm_ranges` has one range for each distinct topology.

        The other arguments are for one period. All are in the network's own numbers and in MVA.
        """
        periods, base, links, topologies = self.periods, self.base_mva, self.links, self.topologies
        order = [self.place[i.nodes][i.circuit.elimination_order] for i in self.network.islands]
        links = replace(links, y_self=links.y_self / base, y_mutual=links.y_mutual / base)
        self.order = np.argsort(np.concatenate(order))
        states = np.array([self._states(links, *pair) for pair in enumerate(vm_ranges)])
        live = topologies.links[:, self.link_numbers].ravel()

        def repeated(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values] * periods, axis=-1)

        position = np.empty(self.network.links.ends.shape[1], dtype=np.intp)
        position[self.link_numbers] = np.arange(len(self.link_numbers))
        first = len(self.link_numbers) * np.arange(periods)[:, None]
        rated_links, angle_links = ((first + position[x.link]).ravel() for x in (ratings, angles))

        offsets = np.repeat(self.size * np.arange(periods), len(self.link_numbers))
        rated = ratings.end, ratings.rating / base, ratings.counts_mvar, ratings.is_current
        most_rad = np.where(live[angle_links], repeated(angles.most), _OPEN_ANGLE_RAD)
        return AcEquations(
            repeated(links.ends) + offsets,
            np.ascontiguousarray(repeated(links.y_self) * live),
            np.ascontiguousarray(repeated(links.y_mutual) * live),
            self.draw_mva.reshape(3, -1) / base,
            Ratings(rated_links, *map(repeated, rated)),
            AngleLimits(angle_links, repeated(angles.sign), most_rad),
            *(states[topologies.number, k].reshape(-1, 2) for k in range(3)),
        )

    def _states(self, links: Links, number: int, vm_range: tuple[Floats, Floats]) -> list[Floats]:
        """The lower bounds, upper bounds and start of each place's angle and magnitude."""
        topologies, t = self.topologies, self.topologies.first_period[number]
        low, high = np.full((self.size, 2), -np.inf), np.full((self.size, 2), np.inf)
        high[:, 1] = vm_range[1][self.nodes]
        low[:, 1] = np.maximum(vm_range[0][self.nodes], np.minimum(LOWEST_PU, high[:, 1]))
        slacks = topologies.slacks[number]
        references = self.place[self.network.unit_node[slacks]]
        low[references, 0] = high[references, 0] = self.network.sites.angle_rad[slacks]
        low[~self.supplied[t]] = high[~self.supplied[t]] = 0.0, 1.0
        running = topologies.links[t, self.link_numbers]
        live = links if running.all() else links.take(np.flatnonzero(running))
        return [low, high, no_load_voltages(live, self.order, low, high)]

    def _draws(self, loops: Ints) -> Complexes:
        """A link whose two ends a switch has fused is a shunt."""
        network, links = self.network, self.network.links
        draw = np.zeros((3, self.periods, self.size), dtype=complex)
        if network.loads.shares is not None:
            parts = network.loads.dependent_mva(self.loads_mva)
            draw[1:] = [self.summed(network.loads, part) for part in parts]
        draw[0] = self.summed(network.loads, self.loads_mva) - draw[1] - draw[2]
        draw[0] -= self.summed(network.fixed_outputs, self.outputs_mva)
        draw[2] += network.shunts[self.nodes].conj()
        for loop in loops:
            shunt = (links.y_self[:, loop] + links.y_mutual[:, loop]).sum().conj()
            draw[2, :, self.place[links.ends[0, loop]]] += shunt * self.topologies.links[:, loop]
        return draw * self.supplied

    def _size(self, width_mw: Floats) -> float:
        """About as many MVA as the network moves: its load, or a part of what it can export."""
        ends, admittance = self.links.ends.ravel(), np.abs(self.links.y_mutual).ravel()
        export_mva = (
            np.bincount(ends, admittance, self.size)[self.place[self.network.unit_node]] / 10
        )
        export_mva = np.where(width_mw < 10 * export_mva, np.minimum(width_mw, export_mva), 0.0)
        export_mva[self.network.slack_units] = 0
        taken = np.abs(self.draw_mva.sum(axis=0)).sum(axis=1).mean()
        return float(max(taken, export_mva.sum() / 5))
