"""A solved base case, and the power flow problem that an outage makes of it.

Generators keep their active power. Those that control a voltage keep it, and the others keep
their reactive power. Every ext_grid keeps its angle, so the ext_grids are the slack buses. Lost
generation is shared by the generators that remain in its island, in proportion to their headroom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kronflow.grid.contingency.equations import NodalPattern, PowerFlowEquations
from kronflow.grid.contingency.events import Outage, supplied_nodes
from kronflow.grid.contingency.monitored import MonitoredEnds
from kronflow.grid.contingency.separation import Separation, Separations
from kronflow.grid.injections import summed_at
from kronflow.grid.network import Network
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Complexes, Floats, Ints


class OutageModel:
    """What depends only on the topology and the ratings, and so serves every dispatch."""

    def __init__(self, network: Network, fleet: Fleet) -> None:
        self.pattern, self.monitored = NodalPattern(network), MonitoredEnds.of(network)
        self.separations = Separations(network, fleet)
        self.supplied = supplied_nodes(network)


@dataclass(frozen=True)
class Lost:
    """What an outage disconnects. Storage units and dispatchable loads count by their sign."""

    load_mw: float = 0.0
    generation_mw: float = 0.0


class BaseCase:
    """A solved power flow before any outage. The network holds its set-points."""

    def __init__(
        self,
        network: Network,
        fleet: Fleet,
        p_mw: Floats,
        v: Complexes,
        model: OutageModel | None = None,
    ) -> None:
        """`v` is by node. A `model` of the same topology and ratings saves making one."""
        self.network, self.fleet, self.p_mw = network, fleet, p_mw
        self.model = model = model or OutageModel(network, fleet)
        self.v: Complexes = np.where(model.supplied, v[: network.size], 1.0)
        dependent = np.zeros((2, network.size), dtype=complex)
        fixed_mvar = np.zeros(network.size)
        for island in network.islands:
            fixed_mvar[island.nodes] = (island.fixed_mva - island.load_mva).imag
            if island.dependent_mva is not None:
                dependent[:, island.nodes] = island.dependent_mva
        self.controlled: Bools = model.supplied & ~np.isnan(network.vm_set_pu)
        """By node: whether something controls its voltage."""
        circuit = model.pattern.circuit
        is_equation = _equation_rows(
            model.supplied, network.unit_node[model.separations.slack_units], self.controlled
        )
        unscheduled = PowerFlowEquations(
            model.pattern, circuit.y, dependent, 0 * self.v, is_equation, np.zeros(0)
        )
        self.injections = injections = unscheduled.injections(self.v)
        usual_mva = min(1e-6, 1e-8 * float(np.abs(injections[model.supplied]).max()))
        self.equations = replace(
            unscheduled,
            schedule=injections.real + 1j * np.where(self.controlled, fixed_mvar, injections.imag),
            tolerance_mva=np.repeat(circuit.tolerance_mva + usual_mva, 2),
        )
        """At a PV node, the scheduled injection leaves out the controllers' reactive power."""

    def is_split(self, outage: Outage) -> bool:
        """Whether it cuts off a load or a generator. A unit counts whatever its output is."""
        separation = self.model.separations.after(outage)
        return bool(len(separation.dead_nodes) and self._has_power[separation.dead_nodes].any())

    @cached_property
    def _has_power(self) -> Bools:
        network = self.network
        has_power = np.zeros(network.size + 1, dtype=bool)
        has_power[network.unit_node] = True
        for elements in (network.loads, network.fixed_outputs):
            has_power[elements.node[elements.mva != 0]] = True
        return has_power

    def after(self, outage: Outage) -> PostContingency:
        return PostContingency(self, outage, self.model.separations.after(outage))

    def headroom_mw(self, units: Ints, upwards: bool = True) -> Floats:
        fleet, p_mw = self.fleet, self.p_mw
        headroom = fleet.p_max_mw - p_mw if upwards else p_mw - fleet.p_min_mw
        return np.maximum(headroom[units], 0.0)


@dataclass(frozen=True, eq=False)
class PostContingency:
    """The power flow problem after one outage, in the numbering of the base case."""

    base: BaseCase
    outage: Outage
    separation: Separation

    @cached_property
    def energised(self) -> Bools:
        energised = self.base.model.supplied.copy()
        energised[self.separation.dead_nodes] = False
        return energised

    @cached_property
    def lost(self) -> Lost:
        base, network = self.base, self.base.network
        mw = base.p_mw[self.separation.stopped_units]
        if len(self.separation.dead_nodes):
            dead = np.append(base.model.supplied & ~self.energised, False)
            loads, fixed = network.loads, network.fixed_outputs
            given = -loads.mva.real[dead[loads.node]], fixed.mva.real[dead[fixed.node]]
            mw = np.concatenate([mw, *given])
        return Lost(0.0 - float(mw[mw < 0].sum()), float(mw[mw > 0].sum()))

    @cached_property
    def redispatch(self) -> tuple[Floats, float]:
        """The units' outputs, and the MW that they had no headroom for, which the slack takes.

        Load that is cut off offsets the generation that is cut off with it. Any more than that is
        left to the slack, and so is everything if the island falls into several supplied parts.
        """
        base, parts = self.base, self.separation.units_by_part
        p_mw = base.p_mw.copy()
        p_mw[self.separation.stopped_units] = 0.0
        lost_mw = self.lost.generation_mw - self.lost.load_mw
        if not parts or self.separation.shifts_supply or (lost_mw < 0 and self.outage.branches):
            return p_mw, 0.0
        headroom = base.headroom_mw(parts[0], upwards=lost_mw > 0)
        shared_mw = float(np.clip(lost_mw, -headroom.sum(), headroom.sum()))
        weights = np.isinf(headroom) if np.isinf(headroom).any() else headroom
        p_mw[parts[0]] += shared_mw * weights / (weights.sum() or 1.0)
        return p_mw, lost_mw - shared_mw

    def shortfall_mw(self, v: Complexes) -> float:
        """What the slacks must give at these voltages beyond the headroom of all generators."""
        if not self.separation.shifts_supply:
            return self.redispatch[1]
        base, equations, total_mw = self.base, self.equations, 0.0
        more_mw = (equations.injections(v) - equations.schedule).real
        for units in self.separation.units_by_part:
            needed_mw = more_mw[np.unique(base.network.unit_node[units])].sum()
            total_mw += max(float(needed_mw - base.headroom_mw(units).sum()), 0.0)
        return total_mw

    @cached_property
    def controlled(self) -> Bools:
        """By node: whether something still controls its voltage."""
        network, separation = self.base.network, self.separation
        if not (len(separation.stopped_units) or len(separation.stopped_dc_lines)):
            return self.base.controlled & self.energised
        controlled = ~np.isnan(network.source_vm_pu)
        controlled[self._controllers[0]] = True
        return controlled & self.energised

    @cached_property
    def schedule(self) -> Complexes:
        """By node. De-energised nodes keep theirs, which is no equation."""
        base, network, separation = self.base, self.base.network, self.separation
        if not len(separation.units_by_part):
            return base.equations.schedule
        stopped, lines = separation.stopped_units, network.dc_lines
        moved = self.redispatch[0] - base.p_mw + 0j
        moved[stopped] -= 1j * (network.sites.set_mvar * ~network.sites.holds_voltage)[stopped]
        change = summed_at(network.unit_node, moved, network.size)
        for line in separation.stopped_dc_lines.tolist():
            np.subtract.at(change, lines.node[:, line], lines.injections_mw(lines.p_mw)[:, line])
        return base.equations.schedule + change * self.energised

    @cached_property
    def is_equation(self) -> Bools:
        slack_nodes = self.base.network.unit_node[self.separation.slack_units]
        return _equation_rows(self.energised, slack_nodes, self.controlled)

    @cached_property
    def equations(self) -> PowerFlowEquations:
        base, outage = self.base, self.outage
        links = base.network.branches.link[list(outage.branches)]
        y = base.model.pattern.without(links, outage.lost_share)
        return replace(base.equations, y=y, schedule=self.schedule, is_equation=self.is_equation)

    def controller_mvar(self, v: Complexes) -> Floats:
        """By node: the reactive power of all that controls its voltage."""
        return (self.equations.injections(v) - self.schedule).imag * self.controlled

    def reactive_range(self, by_unit: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """By node: the summed limits of its voltage controllers; open where it has none."""
        network, (nodes, units, lines) = self.base.network, self._controllers
        of_lines = network.dc_lines.q_min_mvar, network.dc_lines.q_max_mvar
        limited = np.isin(np.arange(network.size), nodes)
        low, high = (
            np.bincount(nodes, np.append(own[units], more[:, lines]), network.size)
            for own, more in zip(by_unit, of_lines, strict=True)
        )
        return np.where(limited, low, -np.inf), np.where(limited, high, np.inf)

    @cached_property
    def _controllers(self) -> tuple[Ints, Bools, Bools]:
        """The nodes of the running voltage controllers, and which units and DC lines they are."""
        network = self.base.network
        units, lines = network.sites.holds_voltage.copy(), np.ones(len(network.dc_lines), bool)
        units[self.separation.stopped_units] = lines[self.separation.stopped_dc_lines] = False
        return np.append(network.unit_node[units], network.dc_lines.node[:, lines]), units, lines


def _equation_rows(energised: Bools, slack_nodes: Ints, controlled: Bools) -> Bools:
    rows = np.column_stack([energised, energised & ~controlled])
    rows[slack_nodes, 0] = False
    return rows.ravel()
