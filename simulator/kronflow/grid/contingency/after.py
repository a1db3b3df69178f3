"""One island after one outage, for a full Newton flow."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid.circuit import Equations, Links
from kronflow.grid.contingency.events import Outage
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.outages import take_out
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.types import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class HeldDispatch:
    """A solved intact state. The network holds its set-points."""

    network: Network
    fleet: Fleet
    p_mw: Floats
    v: Complexes
    """By node."""

    def outputs_after(self, outage: Outage) -> tuple[Floats, float]:
        """The outputs once the others in the island have shared a lost unit's MW by their headroom.

        Also what they had no room for. The slack takes that, as it does the change in loss.
        """
        p_mw = self.p_mw.copy()
        if outage.kind == "branch":
            return p_mw, 0.0
        lost_mw, p_mw[outage.position] = p_mw[outage.position], 0.0
        units = self.network.islands[outage.island].units
        units = units[units != outage.position]
        room = self.fleet.p_max_mw - p_mw if lost_mw > 0 else p_mw - self.fleet.p_min_mw
        room = np.maximum(room[units], 0.0)
        shared_mw = float(np.clip(lost_mw, -room.sum(), room.sum()))
        weights = np.isinf(room) if np.isinf(room).any() else room
        p_mw[units] += shared_mw * weights / (weights.sum() or 1.0)
        return p_mw, float(lost_mw - shared_mw)

    def without_unit(self, outage: Outage) -> tuple[Island, Floats] | None:
        """The island and its units' outputs; None if no unit is left to hold a voltage there."""
        try:
            left = take_out(self.network, self.fleet, [outage.position], [])
        except (InfeasibleError, InputError):
            return None
        first = self.network.islands[outage.island].nodes[0]
        p_mw = self.outputs_after(outage)[0][left.supplied]
        return next(((i, p_mw[i.units]) for i in left.network.islands if i.nodes[0] == first), None)


def flow_at(island: Island, v: Complexes) -> Flow:
    """The island at these voltages, with every imbalance left to its slack."""
    flow = Flow(island.equations, v, island.circuit.injections(v), island.single_slack())
    return flow.under(island.dependent_mva)


def ends_out(links: Links, ends: Ints) -> tuple[Ints, Complexes]:
    """For (end, link) pairs on the last axis: near and far node, own and mutual admittance."""
    end, link = ends[..., 0], ends[..., 1]
    nodes = np.stack([links.ends[end, link], links.ends[1 - end, link]], axis=-1)
    return nodes, np.stack([links.own[end, link], links.mutual[end, link]], axis=-1)


def without_branch(island: Island, outage: Outage) -> Island:
    """The pattern and the order of the equations stay, so nothing is laid out anew."""
    nodes, admittances = ends_out(island.circuit.links, np.array(outage.ends))
    circuit = copy.copy(island.circuit)
    circuit.y, circuit.ybus = circuit.y.copy(), copy.copy(circuit.ybus)
    np.subtract.at(circuit.y, circuit.entry(nodes[:, :1], nodes), admittances)
    circuit.ybus.data = circuit.y
    equations: Equations = copy.copy(island.equations)
    equations.circuit = circuit
    return replace(island, equations=equations)


def end_slopes(v: Complexes, admittances: Complexes) -> Complexes:
    """Of the power into an end: by the near angle and log magnitude, and then by the far ones.

    The last axes have the near and far voltage, and the own and mutual admittance.
    """
    near = v[..., 0]
    kept = near * (admittances[..., 0] * near).conj()
    passed = near * (admittances[..., 1] * v[..., 1]).conj()
    return np.stack([1j * passed, passed + 2 * kept, -1j * passed, passed], axis=-1)
