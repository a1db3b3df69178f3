"""A network ready to be solved many times: its islands, and the user's names for its parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from kronflow.grid.branches import Branches
from kronflow.grid.flow_limits import ACTIVE, APPARENT, FlowLimits
from kronflow.grid.island import Island
from kronflow.grid.pandapower.units import Sites
from kronflow.model.errors import name_some
from kronflow.model.types import Complexes, Floats, FlowLimitKind, Ints, Label

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from kronflow.grid.circuit import Links


@dataclass(frozen=True)
class Names:
    """The user's labels, where they are not those of the net that we built from their tables."""

    buses: tuple[Label, ...] = ()
    loads: tuple[Label, ...] = ()
    branches: Mapping[str, Label] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Loads:
    """The loads in service that are not units."""

    labels: tuple[Label, ...]
    row: Ints
    """Position in `net.load`."""
    node: Ints
    """-1 where nothing supplies the load."""
    mva: Complexes

    def at_nodes(self, size: int) -> Complexes:
        total = np.zeros(size + 1, dtype=complex)
        np.add.at(total, self.node, self.mva)
        return total[:-1]


@dataclass(frozen=True, eq=False)
class Network:
    net: pandapowerNet
    """A private copy, with one reference in each supplied island."""
    names: Names
    islands: tuple[Island, ...]
    links: Links
    size: int
    """The number of nodes."""
    bus_labels: tuple[Label, ...]
    bus_node: Ints
    """-1 where nothing supplies the bus."""
    sites: Sites
    unit_bus: Ints
    """Position among the buses."""
    loads: Loads
    branches: Branches
    converter_loss_mw: float
    cut_off_mw: Mapping[str, float]
    """Wards, motors and the like that nothing supplies, with their MW."""
    flow_limit: FlowLimitKind | None = None

    @property
    def base_mva(self) -> float:
        return float(self.net["sn_mva"])

    @property
    def demand_mw(self) -> float:
        """Supplied load, less generation that is not dispatched."""
        return sum(island.demand_mw for island in self.islands) - self.converter_loss_mw

    @property
    def unsupplied_mw(self) -> dict[str, float]:
        """Each load that no slack reaches, in words, with its MW."""
        loads, word = self.loads, "the load at bus" if self.names.loads else "load"
        lost = np.flatnonzero((loads.node < 0) & (loads.mva != 0))
        return {f"{word} {loads.labels[k]}": loads.mva[k].real for k in lost} | {**self.cut_off_mw}

    def unsupplied_notes(self) -> list[str]:
        lost = self.unsupplied_mw
        return (
            [f"no slack reaches {name_some(lost)}: {sum(lost.values()):.6g} MW unsupplied."]
            if lost
            else []
        )

    @cached_property
    def unit_bus_labels(self) -> list[Label]:
        return [self.bus_labels[bus] for bus in self.unit_bus]

    def load_by_bus_mw(self) -> Floats:
        bus = self.net["bus"].index.get_indexer(self.net["load"]["bus"])[self.loads.row]
        return np.bincount(bus, self.loads.mva.real, len(self.bus_labels)).astype(float)

    def with_loads(self, mva: Complexes) -> Network:
        loads = replace(self.loads, mva=mva)
        total = loads.at_nodes(self.size)
        islands = tuple(replace(island, load_mva=total[island.nodes]) for island in self.islands)
        return replace(self, loads=loads, islands=islands)

    def scaled(self, p_scale: float, q_scale: float) -> Network:
        return self.with_loads(p_scale * self.loads.mva.real + 1j * q_scale * self.loads.mva.imag)

    def limited_by(self, kind: FlowLimitKind | None) -> Network:
        """The network with every rating read as this kind of limit; None keeps the case's own."""
        islands = tuple(
            replace(island, limits=branch_limits(self.branches, self.links, island.nodes, kind))
            for island in self.islands
        )
        return replace(self, islands=islands, flow_limit=kind)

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


def branch_limits(
    branches: Branches, links: Links, nodes: Ints, kind: FlowLimitKind | None
) -> FlowLimits:
    """A limit on each rated end of the branches among these (sorted) nodes."""
    limits = branches.full_at_ends(kind) * branches.limit_percent[:, None] / 100
    branch, end = np.nonzero(np.isfinite(limits) & (branches.link >= 0)[:, None])
    inside = np.isin(links.ends[end, branches.link[branch]], nodes)
    branch, end = branch[inside], end[inside]
    link, kinds = branches.link[branch], branches.kinds(kind)[branch]
    near = np.searchsorted(nodes, links.ends[end, link])
    far = np.searchsorted(nodes, links.ends[1 - end, link])
    admittances = np.column_stack([links.own[end, link], links.mutual[end, link]]).ravel()
    currents = sparse.csr_array(
        (admittances, np.column_stack([near, far]).ravel(), 2 * np.arange(len(link) + 1)),
        shape=(len(link), len(nodes)),
    )
    axis = np.where(kinds == "mw", ACTIVE, APPARENT).astype(complex)
    return FlowLimits(near, currents, axis, limits[branch, end], kinds == "current", branch)
