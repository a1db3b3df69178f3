"""A network ready to be solved many times: its islands, and the user's names for its parts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from kronflow.grid.branches import Branches
from kronflow.grid.circuit import Circuit, Equations, Links
from kronflow.grid.flow_limits import branch_limits
from kronflow.grid.injections import DcLines, Powers, summed_at
from kronflow.grid.island import Island
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.sites import Sites
from kronflow.model.errors import name_some
from kronflow.model.types import Bools, Complexes, Floats, FlowLimitKind, Ints, Label
from kronflow.model.wording import Note

USUAL_RANGE_PU = (0.9, 1.1)
"""Taken where a voltage is a decision, and the case gives it no limit."""


@dataclass(frozen=True)
class Names:
    """The user's labels, where they are not those of the net that we built from their tables."""

    buses: tuple[Label, ...] = ()
    loads: tuple[Label, ...] = ()
    branches: Mapping[str, Label] = field(default_factory=dict)
    dc_lines: tuple[Label, ...] = ()


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes are electrical: buses joined by closed switches share one, and some are hidden."""

    net: Any
    """The base elements as a private pandapower net, which is never edited."""
    base_mva: float
    names: Names
    links: Links
    shunts: Complexes
    source_vm_pu: Floats
    """By node: the set-point of an xward's inner source; NaN elsewhere."""
    stored_v: Complexes
    """By node: the voltages that came with the case; NaN where none did."""
    bus_labels: tuple[Label, ...]
    bus_node: Ints
    """-1 where nothing supplies the bus."""
    vm_min_pu: Floats
    vm_max_pu: Floats
    """By bus; infinite where open."""
    sites: Sites
    loads: Powers
    """All that a load scale changes."""
    fixed_outputs: Powers
    """Wards, and sgens and storage that are not units; positive for generation."""
    dc_lines: DcLines
    branches: Branches
    islands: tuple[Island, ...] = ()
    stopped_loads_mw: Mapping[str, float] = field(default_factory=dict)
    """Units that must consume, and that an outage has cut off."""
    units_out: tuple[tuple[str, int], ...] = ()
    branches_out: tuple[int, ...] = ()
    dc_lines_out: tuple[int, ...] = ()
    """What outages have taken from `net`: units by table and index, the others by position."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.shunts)

    @property
    def unit_bus(self) -> Ints:
        return self.sites.bus

    @property
    def unit_node(self) -> Ints:
        return self.bus_node[self.sites.bus]

    @property
    def slack_units(self) -> Ints:
        return np.array([island.units[island.slack_unit] for island in self.islands], np.intp)

    @property
    def island_of_node(self) -> Ints:
        """Each node's island, or -1 if it has no supply; with a last -1 for the node number -1."""
        number = np.full(self.size + 1, -1)
        for position, island in enumerate(self.islands):
            number[island.nodes] = position
        return number

    @property
    def further_ext_grids(self) -> Bools:
        """By unit: the ext_grids that share an island with the slack that is its reference."""
        further = self.sites.is_grid
        further[self.slack_units] = False
        return further

    @cached_property
    def sites_in_net(self) -> Sites:
        """As in the net of a check. `runpp` cannot set the output of an ext_grid, so each further
        one is a new gen there."""
        if not (further := self.further_ext_grids).any():
            return self.sites
        table, index = self.sites.table.copy(), self.sites.index.copy()
        first = int(max(self.net["gen"].index, default=-1)) + 1
        table[further], index[further] = "gen", first + np.arange(further.sum())
        return replace(self.sites, table=table, index=index)

    @cached_property
    def unit_bus_labels(self) -> list[Label]:
        return [self.bus_labels[bus] for bus in self.unit_bus]

    @property
    def demand_mw(self) -> float:
        """Supplied load at 1 pu, less generation that is not dispatched."""
        return float(self.demand_with(self.loads.mva, self.fixed_outputs.mva))

    def demand_with(self, loads_mva: Complexes, outputs_mva: Complexes) -> Floats:
        """The demand at other loads and fixed outputs, which may have a row for each period."""
        supplied, running = self.loads.node >= 0, self.fixed_outputs.node >= 0
        return loads_mva.real @ supplied - outputs_mva.real @ running

    def unsupplied_with(self, loads_mva: Complexes, outputs_mva: Complexes) -> Floats:
        """The sum of `unsupplied_mw`, as `demand_with`."""
        taken_mw = -outputs_mva.real[..., self.fixed_outputs.node < 0].clip(None, 0).sum(axis=-1)
        lost_mw = loads_mva.real[..., self.loads.node < 0].sum(axis=-1) + taken_mw
        return lost_mw + sum(self.stopped_loads_mw.values())

    def demand_at(self, v: Complexes) -> float:
        """The demand once voltage-dependent loads have followed these voltages."""
        loads = self.loads
        return self.demand_mw + float(
            (loads.at_voltages(loads.mva, np.abs(v)) - loads.mva).real.sum()
        )

    @property
    def unsupplied_mw(self) -> dict[str, float]:
        """Each load that no slack reaches, in words, with its MW."""
        loads, fixed = self.loads, self.fixed_outputs
        word, lost = "the load at bus " if self.names.loads else "load ", {}
        for k in np.flatnonzero((loads.node < 0) & (loads.mva != 0)):
            lost[f"{word * (loads.table[k] == 'load')}{loads.labels[k]}"] = loads.mva[k].real
        for k in np.flatnonzero((fixed.node < 0) & (fixed.mva.real < 0)):
            lost[str(fixed.labels[k])] = -fixed.mva[k].real
        return lost | {**self.stopped_loads_mw}

    def unsupplied_notes(self) -> list[Note]:
        lost = self.unsupplied_mw
        words = f"No slack reaches {name_some(lost)}: {sum(lost.values()):,.6g} MW are unsupplied."
        return [Note("unsupplied", words)] if lost else []

    def element_names(self, of: Literal["bus", "branch"]) -> dict[str, list[str]]:
        """A column of the net's own names, unless they say no more than the labels."""
        from kronflow.grid.pandapower.frames import texts

        if of == "bus":
            labels, names = list(self.bus_labels), texts(self.net["bus"], "name")
        else:
            labels, tables = self.branches.label.tolist(), self.branches.table.tolist()
            columns = {name: texts(self.net[name], "name") for name in set(tables)}
            names = [columns[t][k] for t, k in zip(tables, self.branches.row.tolist(), strict=True)]
        tell = any(name not in ("", str(label)) for name, label in zip(names, labels, strict=True))
        return {"name": names} if tell else {}

    @cached_property
    def bus_areas(self) -> tuple[Label | None, ...] | None:
        """From a column `area` of the buses, or else `zone`; None if no bus has one."""
        from kronflow.grid.pandapower.frames import texts

        for column in ("area", "zone"):
            if any(cells := texts(self.net["bus"], column)):
                whole = (re.fullmatch(r"(0|-?[1-9]\d*)(?:\.0)?", cell) for cell in cells)
                pairs = zip(whole, cells, strict=True)
                return tuple(int(number[1]) if number else cell or None for number, cell in pairs)
        return None

    def load_by_bus_mw(self, v: Complexes) -> Floats:
        mva = self.loads.at_voltages(self.loads.mva, np.abs(v))
        return summed_at(self.loads.bus, mva, len(self.bus_labels)).real

    def voltage_range(self) -> tuple[Floats, Floats, Bools]:
        """By node, when voltages are decisions: the least, the most, and where one was assumed.

        A set-point that may not move wins over its bus's limits, as in `runopp`.
        """
        sites, node, lines = self.sites, self.unit_node, self.dc_lines
        low, high = np.full(self.size + 1, -np.inf), np.full(self.size + 1, np.inf)
        limited = np.append(self.bus_node, node)
        np.maximum.at(low, limited, np.append(self.vm_min_pu, sites.vm_min_pu))
        np.minimum.at(high, limited, np.append(self.vm_max_pu, sites.vm_max_pu))
        low, high = low[:-1], high[:-1]
        controlled = np.zeros(self.size, dtype=bool)
        controlled[np.append(node[sites.q_max_mvar > sites.q_min_mvar], lines.node)] = True
        controlled[node[sites.holds_voltage]] = True
        pinned = self.source_vm_pu.copy()
        fixed = sites.vm_min_pu == sites.vm_max_pu
        pinned[node[fixed]] = sites.vm_min_pu[fixed]
        controlled &= np.isnan(pinned)
        assumed = controlled & (np.isinf(low) | np.isinf(high))
        near = np.clip(np.nan_to_num(self.vm_set_pu, nan=1.0), low, high)
        low = np.where(controlled & np.isinf(low), np.minimum(USUAL_RANGE_PU[0], near), low)
        high = np.where(controlled & np.isinf(high), np.maximum(USUAL_RANGE_PU[1], near), high)
        free = np.isnan(pinned)
        return np.where(free, low, pinned), np.where(free, high, pinned), assumed

    @property
    def vm_set_pu(self) -> Floats:
        """The voltage set-point by node; NaN at a PQ node."""
        vm_pu, holds = self.source_vm_pu.copy(), self.sites.holds_voltage
        vm_pu[self.dc_lines.node] = self.dc_lines.vm_set_pu
        vm_pu[self.unit_node[holds]] = self.sites.vm_set_pu[holds]
        return vm_pu

    def with_islands(
        self, groups: list[Ints], slacks: Ints, earlier: tuple[Island, ...] = ()
    ) -> Network:
        """Each group of (sorted) nodes becomes an island, with that unit as its slack.

        `earlier` are islands with the same branches, whose admittances need not be derived again.
        """
        known = {int(island.nodes[0]): island for island in earlier}
        sites, lines, vm_set_pu = self.sites, self.dc_lines, self.vm_set_pu
        labels = dict(zip(self.bus_node.tolist()[::-1], self.bus_labels[::-1], strict=True))
        holds, unit_node, injections = sites.holds_voltage, self.unit_node, self._injections()
        holders = np.append(unit_node[holds], lines.node)
        q_min_mvar, q_max_mvar = (
            np.bincount(holders, np.append(own[holds], of_lines), self.size).astype(float)
            for own, of_lines in (
                (sites.q_min_mvar, lines.q_min_mvar),
                (sites.q_max_mvar, lines.q_max_mvar),
            )
        )
        islands = []
        for nodes, slack in zip(groups, slacks.tolist(), strict=True):
            local = np.full(self.size, -1)
            local[nodes] = np.arange(len(nodes))
            reference, units = int(local[unit_node[slack]]), np.flatnonzero(local[unit_node] >= 0)
            same, angle_rad = known.get(int(nodes[0])), float(sites.angle_rad[slack])
            if same and (same.circuit.reference, same.circuit.reference_angle_rad) == (
                reference,
                angle_rad,
            ):
                circuit = same.circuit
            else:
                links = self.links.take(np.flatnonzero(local[self.links.ends[0]] >= 0), local)
                circuit = Circuit(links, self.shunts[nodes], reference, angle_rad)
            stored_v = self.stored_v[nodes]
            island = Island(
                equations=Equations(circuit, vm_set_pu[nodes]),
                limits=same.limits if same else branch_limits(self.branches, self.links, nodes),
                nodes=nodes,
                node_labels=tuple(map(labels.get, nodes.tolist())),
                units=units,
                unit_node=local[unit_node[units]],
                slack_unit=int(np.searchsorted(units, slack)),
                base_case_mw=sites.base_case_mw[units],
                q_min_mvar=q_min_mvar[nodes],
                q_max_mvar=q_max_mvar[nodes],
                stored_v=stored_v if (np.abs(stored_v) > 0).all() else None,
                **_at(nodes, injections),
            )
            islands.append(island)
        return replace(self, islands=tuple(islands))

    def with_loads(self, mva: Complexes) -> Network:
        return replace(self, loads=replace(self.loads, mva=mva))._with_new_injections()

    def with_fixed_outputs(self, mva: Complexes) -> Network:
        changed = replace(self.fixed_outputs, mva=mva)
        return replace(self, fixed_outputs=changed)._with_new_injections()

    def scaled(self, p_scale: float, q_scale: float) -> Network:
        return self.with_loads(p_scale * self.loads.mva.real + 1j * q_scale * self.loads.mva.imag)

    def at_set_points(self, point: OperatingPoint) -> Network:
        """The network with an answer's voltage set-points, reactive powers and DC transfers."""
        if (given := point.set_points) is None:
            return self
        vm_pu, holds = np.abs(point.v), self.sites.holds_voltage
        sites = replace(
            self.sites,
            vm_set_pu=np.where(holds, vm_pu[self.unit_node], np.nan),
            set_mvar=np.where(holds, 0.0, given.q_mvar),
        )
        lines = replace(self.dc_lines, p_mw=given.dc_mw, vm_set_pu=vm_pu[self.dc_lines.node])
        changed = replace(self, sites=sites, dc_lines=lines)
        vm_set_pu, islands = changed.vm_set_pu, []
        for island in self.islands:
            equations = island.equations.holding(vm_set_pu[island.nodes])
            islands.append(replace(island, equations=equations, stored_v=point.v[island.nodes]))
        return replace(changed, islands=tuple(islands))._with_new_injections()

    def cost_of(self, given: SetPoints | None) -> float:
        """The hourly cost of reactive power and DC transfers. It counts only under `--opf`."""
        if given is None:
            return 0.0
        costs = self.sites.q_costs
        of_mvar = 0.0 if costs is None else costs.value(given.q_mvar).sum()
        return float(of_mvar + self.dc_lines.costs.value(given.dc_mw).sum())

    def limited_by(self, kind: FlowLimitKind | None) -> Network:
        """The network with every rating read as this kind of limit; None keeps the case's own."""
        return self if kind is None else self.with_ratings(self.branches.limiting(kind))

    def with_ratings(self, branches: Branches) -> Network:
        """The same branches with other limits. The admittances are not derived again."""
        islands = tuple(
            replace(island, limits=branch_limits(branches, self.links, island.nodes))
            for island in self.islands
        )
        return replace(self, islands=islands, branches=branches)

    def _injections(self) -> dict[str, Any]:
        size, loads, lines = self.size, self.loads, self.dc_lines
        fixed = self.fixed_outputs.at_nodes(size)
        fixed += summed_at(self.unit_node, 1j * self.sites.set_mvar, size)
        fixed += summed_at(lines.node.ravel(), lines.injections_mw(lines.p_mw).ravel(), size)
        dependent = None
        if loads.shares is not None:
            parts = loads.dependent_mva(loads.mva)
            dependent = np.array([summed_at(loads.node, part, size) for part in parts])
        return {"load_mva": loads.at_nodes(size), "fixed_mva": fixed, "dependent_mva": dependent}

    def _with_new_injections(self) -> Network:
        injections = self._injections()
        islands = (replace(island, **_at(island.nodes, injections)) for island in self.islands)
        return replace(self, islands=tuple(islands))

    def by_node(self, per_island: list[np.ndarray]) -> np.ndarray:
        """One array over all nodes, with a last entry of NaN for the node number -1."""
        values = np.full(self.size + 1, np.nan, dtype=per_island[0].dtype)
        for island, part in zip(self.islands, per_island, strict=True):
            values[island.nodes] = part
        return values

    def by_unit(self, per_island: list[Floats]) -> Floats:
        values = np.empty(len(self.unit_bus))
        for island, part in zip(self.islands, per_island, strict=True):
            values[island.units] = part
        return values

    def admittance_matrix(self) -> sparse.csr_array:
        """Ybus in per unit, by bus. Hidden nodes are left out, and fused buses repeat a row."""
        rows = np.concatenate([i.nodes[i.circuit.row] for i in self.islands])
        cols = np.concatenate([i.nodes[i.circuit.col] for i in self.islands])
        values = np.concatenate([i.circuit.y for i in self.islands]) / self.base_mva
        by_node = sparse.csr_array((values, (rows, cols)), shape=(self.size + 1, self.size + 1))
        return by_node[self.bus_node][:, self.bus_node]


def _at(nodes: Ints, by_node: Mapping[str, Any]) -> dict[str, Any]:
    return {name: None if part is None else part[..., nodes] for name, part in by_node.items()}
