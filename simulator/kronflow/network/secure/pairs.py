"""The flow at a branch end after an outage, as a function of the intact voltages.

The state after an outage has the same injections and held voltages as the intact one. With the
adjoint y of that power flow, a flow after the outage has the gradient, in the intact voltages, of

    the same flow in the intact state  +  y . (the flows into the lost branch)  +  a remainder.

The first two are the AC form of an outage distribution factor. They are kept as they are, with
their curvature. The remainder, y . (intact Jacobian - Jacobian after), is small and fades with
distance. Its largest parts are kept as linear terms, and the rest as `far`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kronflow.grid.contingency.after import end_slopes, ends_out, flow_at, without_branch
from kronflow.grid.contingency.events import Outage, island_links
from kronflow.grid.contingency.screen import Meters
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.network.opf.layout import Layout

_NEAR_LINKS = 6, 60
_FAR_SHARE = 0.02
"""So many links are kept at least and at most; between, until the rest is this share of a flow."""
_LONGEST_TURN_RAD, _DEEPEST_SAG = 1.0, 0.25


@dataclass(frozen=True, eq=False)
class Pair:
    """In the layout's numbers and per unit. The flow has a part along itself, and a part across.

    Each part is `constant + slopes . states[nodes] + the real part of conj(weights) . flows[ends]`.
    """

    outage: Outage
    meter: int
    branch: int
    limit: float
    nodes: Ints
    slopes: Floats
    """Shape (nodes, parts, states)."""
    ends: Ints
    """Pairs of (end, link)."""
    end_nodes: Ints
    """Near and far, as positions among `nodes`."""
    weights: Complexes
    """Shape (ends, parts)."""
    constant: Floats
    far: Floats
    """By state of every node: the gradient that the part along the flow leaves out."""


class PairMaker:
    """For one island, at one intact state."""

    def __init__(self, layout: Layout, number: int, meters: Meters, states: Floats) -> None:
        network, self.meters, self.base = layout.network, meters, layout.base_mva
        self.island = island = network.islands[number]
        self.places, self.size = layout.place[island.nodes], layout.size
        self.states = states[self.places]
        self.intact = flow_at(island, self.states[:, 1] * np.exp(1j * self.states[:, 0]))
        self.links = links = island.circuit.links
        self.numbers = np.searchsorted(
            layout.link_numbers, np.flatnonzero(island_links(network)[0] == number)
        )
        every_end = np.moveaxis(np.indices(links.ends.shape), 0, -1)
        self.nodes, self.admittances = ends_out(links, every_end)
        self.shunts = network.shunts[island.nodes].conj()
        self.intact_slopes, self.intact_draws = self._slopes(self.intact.v)
        self.rows = (2 * self.nodes[0, :, :, None] + [0, 1]).reshape(-1, 4)
        self.per_admittance = 1 / np.abs(links.mutual[0])

    def estimate(self, outage: Outage) -> Complexes:
        """The voltages after one Newton step, for an outage that has no power flow."""
        flow = flow_at(without_branch(self.island, outage), self.intact.v)
        step = flow.factors.solve(flow.mismatch(self.intact.injections))
        change = flow.equations.relative_change(step)
        across = np.abs(change.imag[self.links.ends[0]] - change.imag[self.links.ends[1]]).max()
        too_far = max(1.0, across / _LONGEST_TURN_RAD, np.abs(change.real).max() / _DEEPEST_SAG)
        return flow.v * np.exp(change / too_far)

    def pairs(
        self, outage: Outage, v: Complexes, solved: bool, chosen: Ints, limits_percent: Floats
    ) -> Iterator[Pair]:
        """One for each chosen meter, from the voltages after the outage, or from their estimate."""
        meters, out = self.meters, np.array(outage.ends)
        flow = flow_at(without_branch(self.island, outage), v if solved else self.intact.v)
        slopes, draws = self._slopes(flow.v)
        drift, drawn = self.intact_slopes - slopes, self.intact_draws - draws
        drift[out[:, 0], out[:, 1]] = self.intact_slopes[out[:, 0], out[:, 1]]
        readings = meters.readings(v, chosen) * meters.mva_per_percent[chosen]
        for meter, reading in zip(chosen.tolist(), readings.tolist(), strict=True):
            (end, link), (counts_mvar, is_current) = meters.ends[meter], meters.kinds[meter]
            near = self.nodes[end, link, 0]
            along = np.exp(1j * np.angle(reading)) * np.array([1, 1j])
            own = (along if counts_mvar else along.real + 0j) / abs(v[near]) ** is_current
            gradient = (own.conj()[:, None] * slopes[end, link]).real
            gradient[0, 1 + 2 * end] -= is_current * abs(reading)
            adjoint = np.empty((2, len(v)), dtype=complex)
            for part in range(2):
                by_node = np.bincount(self.rows[link], gradient[part], 2 * len(v))
                right = flow.equations.pack(by_node.view(complex))
                right[-1] = 0.0
                adjoint[part] = flow.equations.unpack(flow.factors.solve_transposed(right))
            at_ends = adjoint.conj()[:, self.links.ends, None]
            by_link = (at_ends[:, 0] * drift[0]).real + (at_ends[:, 1] * drift[1]).real
            by_link[:, link] += gradient
            ends = np.vstack([meters.ends[meter], out])
            weights = np.vstack([own, adjoint[:, self.nodes[out[:, 0], out[:, 1], 0]].T])
            limit = limits_percent[meters.branch[meter]] * meters.mva_per_percent[meter]
            parts = self._split(by_link, (adjoint.conj() * drawn).real, ends, weights, abs(reading))
            yield Pair(outage, meter, int(meters.branch[meter]), limit / self.base, *parts)

    def _split(
        self, by_link: Floats, by_magnitude: Floats, ends: Ints, weights: Complexes, value: float
    ) -> tuple[Ints, Floats, Ints, Ints, Complexes, Floats, Floats]:
        """From the whole gradient in MVA, by part, to the last fields of a `Pair`."""
        links, at = self.links, self.nodes[ends[:, 0], ends[:, 1]]
        named, is_edge = ends[:, 1], at[:, 0] != at[:, 1]
        ends, weights, at = ends[is_edge], weights[is_edge], at[is_edge]
        for (end, link), weight in zip(ends.tolist(), weights.conj(), strict=True):
            by_link[:, link] -= (weight[:, None] * self.intact_slopes[end, link]).real
        turn, first, _, second = by_link[0].T
        size = (np.abs(turn) + np.abs(first - second) / 2) * self.per_admittance
        size += np.abs(first + second) / (10 * self.base)
        size[named] = np.inf
        order = np.argsort(size)
        count = np.count_nonzero(np.cumsum(size[order] ** 2) > _FAR_SHARE**2)
        kept = order[-np.clip(count, _NEAR_LINKS[0] + len(named), _NEAR_LINKS[1]) :]
        nodes, position = np.unique(links.ends[:, kept].T, return_inverse=True)
        slopes = np.zeros((len(nodes), 2, 2))
        np.add.at(slopes, position.ravel(), by_link[:, kept].reshape(2, -1, 2).transpose(1, 0, 2))
        slopes[:, :, 1] += by_magnitude[:, nodes].T
        by_link[0, kept], by_magnitude[0, nodes] = 0.0, 0.0
        rest = np.bincount(self.rows.ravel(), by_link[0].ravel(), self.states.size).reshape(-1, 2)
        rest[:, 1] = (rest[:, 1] + by_magnitude[0]) / self.states[:, 1]
        slopes[:, :, 1] /= self.states[nodes, 1, None]
        far = np.zeros((self.size, 2))
        far[self.places] = rest / self.base
        v = self.intact.v[at]
        flows = v[:, 0] * (self.admittances[ends[:, 0], ends[:, 1]] * v).sum(axis=1).conj()
        constant = [value, 0.0] - (flows @ weights.conj()).real
        constant -= np.einsum("nps,ns->p", slopes, self.states[nodes])
        return (
            self.places[nodes],
            slopes / self.base,
            np.column_stack([ends[:, 0], self.numbers[ends[:, 1]]]),
            np.searchsorted(nodes, at),
            weights,
            constant / self.base,
            far,
        )

    def _slopes(self, v: Complexes) -> tuple[Complexes, Complexes]:
        """Of each end's power, by its link's first node and then its second; and of the draws."""
        slopes = end_slopes(v[self.nodes], self.admittances)
        slopes[1] = slopes[1][:, [2, 3, 0, 1]]
        vm_pu = np.abs(v)
        draws = 2 * self.shunts * vm_pu**2
        if (dependent := self.island.dependent_mva) is not None:
            draws += dependent[0] * vm_pu + 2 * dependent[1] * vm_pu**2
        return slopes, draws
