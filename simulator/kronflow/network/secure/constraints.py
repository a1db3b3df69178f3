"""A contingency constraint: a flow or voltage after an outage, as a function of the base case.

The state after an outage has the same injections, controlled voltages and slack angles as the base
case. With the adjoint y of that power flow, a quantity after the outage has the same gradient, by
the base case's voltages, as

    that quantity in the base case  +  y . (the flows into the lost branch)  +  a remainder.

The first two are the AC form of a line outage distribution factor (LODF). They are kept as they
are, with their curvature. The remainder, y . (base-case Jacobian - Jacobian after), is small and
fades with distance. Its largest parts are kept as linear terms. The rest, `omitted_gradient`,
enters the objective at the constraint's last multiplier, so the optimality conditions are exact.

A DC line that stops adds y . (its injections), which is linear in its transfer and its Mvar.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronflow.grid.contingency.after import BaseCase
from kronflow.grid.contingency.equations import end_derivatives, link_ends
from kronflow.grid.contingency.events import Outage
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.network.opf.layout import Layout
from kronflow.network.secure.limits import EmergencyLimits

_FEWEST_LINKS, _MOST_LINKS = 6, 60
_OMITTED_SHARE = 0.02
"""Between those two counts, links are kept until the omitted terms are this share of a flow."""


class Key(NamedTuple):
    outage: Outage
    limit: int
    """Its number among the `EmergencyLimits`."""
    end: int
    """The monitored end of a branch; -1 for a voltage."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """|(a, b)| <= `limit_pu`, in the layout's numbers and in per unit.

    The component a lies along the flow at which the constraint was made, and b across it. Each is

        constant + slopes . states[nodes] + Re(conj(weights) . flows[ends]) + dc_slopes . DC lines
    """

    key: Key
    limit_pu: float
    constant: Floats
    nodes: Ints
    slopes: Floats
    """Shape (nodes, components, states)."""
    ends: Ints
    """Pairs of (end, link)."""
    end_nodes: Ints
    """Near and far, as positions among `nodes`."""
    weights: Complexes
    """Shape (ends, components)."""
    dc_lines: Ints
    dc_slopes: Floats
    """Shape (DC lines, 3, components): by the transfer, and by the Mvar at each end."""
    omitted_gradient: Floats
    """Of the component a, by each state of every node."""


class Linearisation:
    """Makes the constraints at one solution of the base case."""

    def __init__(
        self,
        layout: Layout,
        limits: EmergencyLimits,
        base: BaseCase,
        states: Floats,
        dc_mvar: Floats,
    ) -> None:
        network = base.network
        self.layout, self.limits, self.base, self.links = layout, limits, base, network.links
        self.states = np.tile([0.0, 1.0], (network.size, 1))
        self.states[layout.nodes] = states
        self.dc_values = np.column_stack([network.dc_lines.p_mw, dc_mvar.T])
        self.end_nodes, self.admittances = link_ends(self.links, *np.indices(self.links.ends.shape))
        self.by_end, self.by_shunts = self._derivatives(base.v)
        self.rows = (2 * self.end_nodes[0, :, :, None] + [0, 1]).reshape(-1, 4)
        self.supplied_links = np.flatnonzero(base.model.supplied[self.links.ends[0]])

    def constraints(self, keys: Iterable[Key], v: Complexes, solved: bool) -> Iterator[Constraint]:
        """For the keys of one outage, from the voltages after it, or from an estimate of them."""
        base, keys = self.base, list(keys)
        outage = keys[0].outage
        after, v = base.after(outage), np.where(np.isnan(v), base.v, v)
        at = v if solved else base.v
        factors = after.equations.factors(at)
        by_end, by_shunts = self._derivatives(at)
        lost = base.network.branches.link[list(outage.branches)]
        lost_ends = np.column_stack([np.tile([0, 1], len(lost)), np.repeat(lost, 2)])
        change = self.by_end - by_end
        change[:, lost] += outage.lost_share * by_end[:, lost]
        for key in keys:
            value = self.limits.constrained_mva(key.limit, key.end, v)
            by_link, by_magnitude, ends, weights = self._own_gradient(key, value, v, by_end)
            adjoint = np.array(
                [
                    after.equations.adjoint(factors, self._by_state(*component))
                    for component in zip(by_link, by_magnitude, strict=True)
                ]
            )
            at_ends = adjoint.conj()[:, self.links.ends, None]
            by_link += (at_ends[:, 0] * change[0]).real + (at_ends[:, 1] * change[1]).real
            by_magnitude += (adjoint.conj() * (self.by_shunts - by_shunts)).real
            of_lost = adjoint[:, self.links.ends[lost_ends[:, 0], lost_ends[:, 1]]].T
            ends, weights = np.vstack([ends, lost_ends]), [*weights, *outage.lost_share * of_lost]
            lines = after.separation.stopped_dc_lines
            yield self._sparse(
                key,
                abs(value),
                (by_link, by_magnitude),
                (ends, np.reshape(weights, (-1, 2)).astype(complex)),
                (lines, self._dc_slopes(lines, adjoint)),
            )

    def _own_gradient(
        self, key: Key, value: complex, v: Complexes, by_end: Complexes
    ) -> tuple[Floats, Floats, Ints, list[Complexes]]:
        """By the state after the outage: by link and by log magnitude. Also a flow's own term."""
        limits, limit = self.limits, self.limits.limit(key.limit)
        by_link, by_magnitude = np.zeros((2, len(self.rows), 4)), np.zeros((2, len(v)))
        if limit.side:
            mva_per_pu = limit.side * limits.voltage_limit_mva / limits.span_pu
            by_magnitude[0, limit.element] = mva_per_pu * abs(v[limit.element])
            return by_link, by_magnitude, np.zeros((0, 2), dtype=np.intp), []
        end, link = limits.monitored.end[key.end], limits.monitored.link[key.end]
        counts_reactive, is_current = limits.monitored.kinds[key.end]
        along = np.exp(1j * np.angle(value)) * np.array([1, 1j])
        weight = along if counts_reactive else along.real + 0j
        weight /= abs(v[self.links.ends[end, link]]) ** is_current
        by_link[:, link] = (weight.conj()[:, None] * by_end[end, link]).real
        by_link[0, link, 1 + 2 * end] -= is_current * abs(value)
        return by_link, by_magnitude, np.array([[end, link]]), [weight]

    def _by_state(self, by_link: Floats, by_magnitude: Floats) -> Floats:
        gradient = np.bincount(self.rows.ravel(), by_link.ravel(), self.states.size).astype(float)
        gradient[1::2] += by_magnitude
        return gradient

    def _dc_slopes(self, lines: Ints, adjoint: Complexes) -> Floats:
        dc_lines = self.base.network.dc_lines
        sending, receiving = adjoint.T[dc_lines.node[:, lines]]
        by_transfer = sending.real - (1 - dc_lines.loss_share[lines, None]) * receiving.real
        return np.stack([by_transfer, -sending.imag, -receiving.imag], axis=1)

    def _sparse(
        self,
        key: Key,
        value_mva: float,
        gradient: tuple[Floats, Floats],
        flow_terms: tuple[Ints, Complexes],
        dc_terms: tuple[Ints, Floats],
    ) -> Constraint:
        """From the whole gradient in MVA to a few terms with the same value."""
        (by_link, by_magnitude), (ends, weights) = gradient, flow_terms
        layout, limit, base_mva = self.layout, self.limits.limit(key.limit), self.layout.base_mva
        named, at = ends[:, 1], self.end_nodes[ends[:, 0], ends[:, 1]]
        is_edge = at[:, 0] != at[:, 1]
        ends, weights, at = ends[is_edge], weights[is_edge], at[is_edge]
        for (end, link), weight in zip(ends.tolist(), weights.conj(), strict=True):
            by_link[:, link] -= (weight[:, None] * self.by_end[end, link]).real
        kept = self._largest_links(by_link[0], named)
        kept_nodes = self.links.ends[:, kept].T.ravel()
        nodes = np.union1d(kept_nodes, np.full(abs(limit.side), limit.element))
        slopes = np.zeros((len(nodes), 2, 2))
        of_kept = by_link[:, kept].reshape(2, -1, 2).transpose(1, 0, 2)
        np.add.at(slopes, np.searchsorted(nodes, kept_nodes), of_kept)
        slopes[:, :, 1] = (slopes[:, :, 1] + by_magnitude[:, nodes].T) / self.states[nodes, 1, None]
        by_link[0, kept], by_magnitude[0, nodes] = 0.0, 0.0
        omitted = self._by_state(by_link[0], by_magnitude[0]).reshape(-1, 2)
        omitted[:, 1] /= self.states[:, 1]
        v = self.base.v[at]
        flows = v[:, 0] * (self.admittances[ends[:, 0], ends[:, 1]] * v).sum(axis=1).conj()
        constant = [value_mva, 0.0] - (flows @ weights.conj()).real
        constant -= np.einsum("ncs,ns->c", slopes, self.states[nodes])
        constant -= np.einsum("lvc,lv->c", dc_terms[1], self.dc_values[dc_terms[0]])
        return Constraint(
            key,
            self.limits.limit_mva(key.limit, key.end) / base_mva,
            constant / base_mva,
            layout.place[nodes],
            slopes / base_mva,
            np.column_stack([ends[:, 0], np.searchsorted(layout.link_numbers, ends[:, 1])]),
            np.searchsorted(nodes, at),
            weights,
            *dc_terms,
            omitted[layout.nodes] / base_mva,
        )

    def _largest_links(self, by_link: Floats, named: Ints) -> Ints:
        """Those whose terms matter most, measured as a share of each link's own flow."""
        by_angle, by_first, _, by_second = by_link.T
        size = (np.abs(by_angle) + np.abs(by_first - by_second) / 2) / np.abs(
            self.links.y_mutual[0]
        )
        size += np.abs(by_first + by_second) / (10 * self.layout.base_mva)
        size[named] = np.inf
        order = self.supplied_links[np.argsort(size[self.supplied_links])]
        count = np.count_nonzero(np.cumsum(size[order] ** 2) > _OMITTED_SHARE**2)
        return order[-np.clip(count, _FEWEST_LINKS + len(named), _MOST_LINKS) :]

    def _derivatives(self, v: Complexes) -> tuple[Complexes, Complexes]:
        """Of each end's power, by its link's first node and then its second; and of what the
        shunts and voltage-dependent loads take, by log magnitude.
        """
        by_end = end_derivatives(v[self.end_nodes], self.admittances)
        by_end[1] = by_end[1][:, [2, 3, 0, 1]]
        vm_pu, (by_current, by_impedance) = np.abs(v), self.base.equations.dependent_mva
        by_impedance = by_impedance + self.base.network.shunts.conj()
        return by_end, by_current * vm_pu + 2 * by_impedance * vm_pu**2
