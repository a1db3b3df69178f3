"""One supplied island: its equations, its loads, and where its units sit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kronflow.grid.circuit import Circuit, Equations
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.power_flow import Flow, newton_raphson
from kronflow.model.types import Complexes, Floats, Ints, Label


@dataclass(frozen=True, eq=False)
class Island:
    equations: Equations
    limits: FlowLimits
    nodes: Ints
    """Each node's number in the whole network."""
    node_labels: tuple[Label | None, ...]
    """The first bus on each node; None for a hidden node."""
    units: Ints
    """Positions in the whole fleet."""
    unit_node: Ints
    slack_unit: int
    """Position among `units`."""
    base_case_mw: Floats
    load_mva: Complexes
    """Per node, the loads that a load scale or a profile changes."""
    fixed_mva: Complexes
    """Per node, all injections except the units' active power."""
    dependent_mva: Complexes | None
    """The parts of `load_mva` at constant current and at constant impedance, if it has any."""
    q_min_mvar: Floats
    q_max_mvar: Floats
    """Per node, the summed reactive limits of the units and DC lines that control its voltage."""
    stored_v: Complexes | None
    """Voltages that came with the case, if any."""
    released_mvar: Floats | float = 0.0
    """Per node, the part of `fixed_mva` from units that have switched from PV to PQ."""

    @property
    def circuit(self) -> Circuit:
        return self.equations.circuit

    @property
    def slack_bus(self) -> Label | None:
        return self.node_labels[self.circuit.reference]

    @property
    def demand_mw(self) -> float:
        return float(self.load_mva.real.sum() - self.fixed_mva.real.sum())

    @property
    def size_mva(self) -> float:
        """The sum of the magnitudes of all injections except those of the units."""
        return float((np.abs(self.load_mva - self.fixed_mva) + np.abs(self.circuit.shunt_mw)).sum())

    @property
    def rough_generation_mw(self) -> float:
        """The demand with typical losses, before any power flow is known."""
        return self.demand_mw + 0.02 * abs(self.demand_mw) + float(self.circuit.shunt_mw.sum())

    @cached_property
    def unit_nodes(self) -> tuple[Ints, Ints]:
        """The nodes that have units, and each unit's position among them."""
        return np.unique(self.unit_node, return_inverse=True)

    def at_nodes(self, per_unit: Floats) -> Complexes:
        return np.bincount(self.unit_node, per_unit, self.circuit.size).astype(complex)

    def net_injection(self, p_mw: Floats) -> Complexes:
        return self.at_nodes(p_mw) + self.fixed_mva - self.load_mva

    def flow(self, p_mw: Floats, start: Flow, most_factorisations: int = 12) -> Flow | None:
        return newton_raphson(
            start.under(self.dependent_mva), self.net_injection(p_mw), most_factorisations
        )

    def single_slack(self) -> Complexes:
        """The share that leaves every imbalance to the slack bus."""
        share = np.zeros(self.circuit.size, dtype=complex)
        share[self.circuit.reference] = 1
        return share

    def load_slack(self) -> Complexes:
        """The share that balances by scaling all loads, P and Q alike."""
        total_mw = self.load_mva.real.sum()
        return self.load_mva / total_mw if total_mw > 1e-9 else self.single_slack()

    def at_load_scale(self, scale: float) -> Island:
        dependent = None if self.dependent_mva is None else scale * self.dependent_mva
        return replace(self, load_mva=scale * self.load_mva, dependent_mva=dependent)

    def regulating_mvar(self, flow: Flow) -> Floats:
        """Per node, the reactive power that voltage control adds to the scheduled injection."""
        return (flow.injections - self.fixed_mva + self.load_mva).imag
