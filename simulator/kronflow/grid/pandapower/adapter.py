"""Prepare a pandapower net for dispatch: islands, references, loads and limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.branches import Branches, find_branches
from kronflow.grid.circuit import Circuit, Equations
from kronflow.grid.island import Island
from kronflow.grid.network import Loads, Names, Network, branch_limits
from kronflow.grid.pandapower.frames import element_names, flags, numbers
from kronflow.grid.pandapower.internals import Electrical, electrical_model, working_copy
from kronflow.grid.pandapower.units import UNIT_TABLES, Sites
from kronflow.grid.topology import connected_groups
from kronflow.model.errors import InputError, KronflowError, name_some
from kronflow.model.types import Complexes, Ints, Label

_OTHER_INJECTIONS = {
    "sgen": ("p_mw", -1),
    "storage": ("p_mw", 1),
    "ward": ("ps_mw", 1),
    "xward": ("ps_mw", 1),
    "motor": ("pn_mech_mw", 1),
    "asymmetric_load": ("p_a_mw p_b_mw p_c_mw", 1),
    "asymmetric_sgen": ("p_a_mw p_b_mw p_c_mw", -1),
}


@dataclass(frozen=True, eq=False)
class Prepared:
    network: Network
    supplied: Ints
    """The units that a slack reaches. The network knows only these."""
    notes: list[str]


def prepare(
    net: pandapowerNet,
    sites: Sites,
    labels: tuple[Label, ...],
    names: Names,
    *,
    any_gen_is_slack: bool = False,
) -> Prepared:
    """Take over `net`, a working copy.

    With `any_gen_is_slack`, an island that has no slack takes its first gen; otherwise it is
    unsupplied, as in pandapower.
    """
    is_slack = (sites.table == "ext_grid") | (sites.column(net, "slack", 0.0) != 0)
    eligible = sites.holds_voltage if any_gen_is_slack else is_slack
    unit_bus = net["bus"].index.get_indexer(sites.column(net, "bus").astype(np.int64))
    if not (eligible & flags(net["bus"], "in_service", True)[unit_bus]).any():
        raise InputError("The network has no slack. Add an ext_grid, or set slack=True on a gen.")
    load_rows = _plain_load_rows(net, sites)
    model = _model_without(net, sites, load_rows, labels)

    slacks, groups = _supplied_groups(model, model.node_of_bus[unit_bus], is_slack, eligible)
    size = len(model.shunts)
    live = np.zeros(size + 1, dtype=bool)
    live[np.concatenate(groups)] = True
    bus_node = np.where(live[model.node_of_bus], model.node_of_bus, -1)
    _refuse_stranded_dclines(net, bus_node)
    supplied = np.flatnonzero(bus_node[unit_bus] >= 0)
    notes = []
    if len(supplied) < len(labels):
        stranded = name_some(labels[unit] for unit in np.flatnonzero(bus_node[unit_bus] < 0))
        notes.append(f"no slack reaches unit {stranded}, so left out. Each island needs a slack.")
    sites = _keep_one_reference(net, sites, slacks, supplied, notes).take(supplied)

    bus_labels = names.buses or tuple(net["bus"].index.tolist())
    loads = _loads(net, load_rows, bus_node, names)
    branches = find_branches(net, model.link_of, names.branches)
    maker = _IslandMaker(net, model, sites, unit_bus[supplied], bus_labels, loads, branches)
    islands = [
        maker.island(nodes, int(np.searchsorted(supplied, slack)))
        for slack, nodes in zip(slacks, groups, strict=True)
    ]
    network = Network(
        net=net,
        names=names,
        islands=tuple(islands),
        links=model.links,
        size=size,
        bus_labels=bus_labels,
        bus_node=bus_node,
        sites=sites,
        unit_bus=unit_bus[supplied],
        loads=loads,
        branches=branches,
        converter_loss_mw=-float(model.converter_mw[live[:-1]].sum()),
        cut_off_mw=_cut_off(net, bus_node),
    )
    return Prepared(network, supplied, notes)


def _plain_load_rows(net: pandapowerNet, sites: Sites) -> Ints:
    is_unit = net["load"].index.isin(sites.index[sites.table == "load"])
    return np.flatnonzero(flags(net["load"], "in_service", True) & ~is_unit)


def _model_without(
    net: pandapowerNet, sites: Sites, load_rows: Ints, labels: tuple[Label, ...]
) -> Electrical:
    """The electrical model with the units' MW and the plain loads taken out."""
    scratch = working_copy(net, UNIT_TABLES)
    cleared = [(table, "p_mw", rows) for table, _, rows in sites.rows(net) if table != "ext_grid"]
    for table, column, rows in [
        *cleared,
        ("load", "p_mw", load_rows),
        ("load", "q_mvar", load_rows),
    ]:
        values = numbers(scratch[table], column, 0.0)
        values[rows] = 0
        scratch[table][column] = values
    scratch["ext_grid"]["va_degree"] = 0.0
    try:
        return electrical_model(scratch)
    except KronflowError:
        raise
    except Exception as error:  # pandapower reports bad data with many kinds of exception.
        if "different setpoints" in str(error):
            raise _conflicting_set_points(net, sites, labels) from error
        raise InputError(
            f"pandapower cannot convert this net ({type(error).__name__}: {error}). "
            "Run pandapower's diagnostic on it."
        ) from error


def _conflicting_set_points(
    net: pandapowerNet, sites: Sites, labels: tuple[Label, ...]
) -> InputError:
    level = working_copy(net, ("gen", "ext_grid", "dcline"))
    level["gen"]["vm_pu"] = level["ext_grid"]["vm_pu"] = 1.0
    level["dcline"][["vm_from_pu", "vm_to_pu"]] = 1.0
    node_of_bus = electrical_model(level).node_of_bus
    node = node_of_bus[net["bus"].index.get_indexer(sites.column(net, "bus").astype(np.int64))]
    vm_pu, holders = sites.column(net, "vm_pu"), sites.holds_voltage & (node >= 0)
    names = [
        labels[unit]
        for unit in np.flatnonzero(holders)
        if np.ptp(vm_pu[holders & (node == node[unit])]) > 0
    ]
    return InputError(
        f"{name_some(names) or 'A dcline and a gen'} hold the same bus, or buses joined by closed "
        "switches, at different voltages. Give them one vm_pu.",
        elements=names,
    )


def _supplied_groups(
    model: Electrical, unit_node: Ints, is_slack: np.ndarray, eligible: np.ndarray
) -> tuple[list[int], list[Ints]]:
    """Each island that has a slack: that unit, and the nodes. Marked slacks come first."""
    groups = connected_groups(len(model.shunts), *model.links.ends)
    group_of = np.empty(len(model.shunts), dtype=np.intp)
    for number, nodes in enumerate(groups):
        group_of[nodes] = number
    slack_of: dict[int, int] = {}
    for unit in np.argsort(~is_slack, kind="stable").tolist():
        if eligible[unit] and unit_node[unit] >= 0:
            slack_of.setdefault(group_of[unit_node[unit]], unit)
    return list(slack_of.values()), [groups[number] for number in slack_of]


def _keep_one_reference(
    net: pandapowerNet, sites: Sites, slacks: list[int], supplied: Ints, notes: list[str]
) -> Sites:
    """Turn further ext_grids of an island into gens, since `runpp` cannot set their shares."""
    chosen = np.isin(np.arange(len(sites.index)), slacks)
    net["gen"]["slack"] = net["gen"].index.isin(sites.index[chosen & (sites.table == "gen")])
    table, index = sites.table.copy(), sites.index.copy()
    for unit in supplied[~chosen[supplied] & (table[supplied] == "ext_grid")]:
        old, label = net["ext_grid"].loc[index[unit]], f"ext_grid {index[unit]}"
        limits = {k: old[k] for k in old.index if k.startswith(("min_", "max_"))}
        new = pp.create_gen(
            net, old["bus"], 0.0, old["vm_pu"], name=label, controllable=True, **limits
        )
        net["ext_grid"].loc[index[unit], "in_service"] = False
        for costs in (net["poly_cost"], net["pwl_cost"]):
            own = (costs["et"] == "ext_grid") & (costs["element"] == index[unit])
            costs.loc[own, "et"], costs.loc[own, "element"] = "gen", new
        notes.append(f"{label} shares an island with another slack; it is gen {new} in the net.")
        table[unit], index[unit] = "gen", new
    return Sites(table, index, sites.stock_mw)


def _loads(net: pandapowerNet, rows: Ints, bus_node: Ints, names: Names) -> Loads:
    table = net["load"]
    labels = names.loads or table.index.tolist()
    mva = (numbers(table, "p_mw") + 1j * numbers(table, "q_mvar")) * numbers(table, "scaling", 1.0)
    node = bus_node[net["bus"].index.get_indexer(table["bus"])]
    return Loads(tuple(labels[row] for row in rows), rows, node[rows], mva[rows].astype(complex))


def _cut_off(net: pandapowerNet, bus_node: Ints) -> dict[str, float]:
    dark = net["bus"].index[bus_node < 0]
    lost: dict[str, float] = {}
    for name, (columns, sign) in _OTHER_INJECTIONS.items() if len(dark) else ():
        table = net[name]
        rows = table["bus"].isin(dark).to_numpy() & flags(table, "in_service", True)
        p_mw = sign * np.sum([numbers(table, column) for column in columns.split()], axis=0)
        p_mw *= numbers(table, "scaling", 1.0)
        rows &= ~flags(table, "controllable") & (p_mw > 0)
        lost |= zip(element_names(name, table, rows), p_mw[rows].tolist(), strict=True)
    return lost


def _refuse_stranded_dclines(net: pandapowerNet, bus_node: Ints) -> None:
    table = net["dcline"]
    if table.empty:
        return
    near, far = (
        bus_node[net["bus"].index.get_indexer(table[e])] < 0 for e in ("from_bus", "to_bus")
    )
    if names := element_names("dcline", table, (near != far) & flags(table, "in_service", True)):
        raise InputError(
            f"{name_some(names)} ends in an island with no slack. Give that island an ext_grid "
            "or a slack gen, or take the dcline out of service.",
            elements=names,
        )


class _IslandMaker:
    def __init__(
        self,
        net: pandapowerNet,
        model: Electrical,
        sites: Sites,
        unit_bus: Ints,
        bus_labels: tuple[Label, ...],
        loads: Loads,
        branches: Branches,
    ) -> None:
        size = len(model.shunts)
        self._model, self._sites, self._branches = model, sites, branches
        self._unit_node = model.node_of_bus[unit_bus]
        self._angle_rad = np.radians(sites.column(net, "va_degree", 0.0))
        self._load_mva = loads.at_nodes(size)
        self._labels = dict(zip(model.node_of_bus.tolist()[::-1], bus_labels[::-1], strict=True))
        holders = sites.holds_voltage
        self._q_range: list[np.ndarray] = [
            np.bincount(
                self._unit_node[holders], sites.column(net, column, open_end)[holders], size
            )
            for column, open_end in (("min_q_mvar", -np.inf), ("max_q_mvar", np.inf))
        ]
        self._stored_v = _stored_voltages(net, model)

    def island(self, nodes: Ints, slack: int) -> Island:
        model = self._model
        local = np.full(len(model.shunts), -1)
        local[nodes] = np.arange(len(nodes))
        links = model.links.take(np.flatnonzero(local[model.links.ends[0]] >= 0), local)
        reference = int(local[self._unit_node[slack]])
        circuit = Circuit(links, model.shunts[nodes], reference, float(self._angle_rad[slack]))
        units = np.flatnonzero(local[self._unit_node] >= 0)
        stored_v = self._stored_v[nodes]
        return Island(
            equations=Equations(circuit, model.vm_set_pu[nodes]),
            limits=branch_limits(self._branches, model.links, nodes, None),
            nodes=nodes,
            node_labels=tuple(map(self._labels.get, nodes.tolist())),
            units=units,
            unit_node=local[self._unit_node[units]],
            slack_unit=int(np.searchsorted(units, slack)),
            stock_mw=self._sites.stock_mw[units],
            load_mva=self._load_mva[nodes],
            fixed_mva=model.injections[nodes],
            q_min_mvar=self._q_range[0][nodes],
            q_max_mvar=self._q_range[1][nodes],
            stored_v=stored_v if (np.abs(stored_v) > 0).all() else None,
        )


def _stored_voltages(net: pandapowerNet, model: Electrical) -> Complexes:
    v = np.full(len(model.shunts) + 1, np.nan, dtype=complex)
    results = net["res_bus"]
    if results.index.equals(net["bus"].index):
        angles = np.radians(numbers(results, "va_degree"))
        v[model.node_of_bus] = numbers(results, "vm_pu") * np.exp(1j * angles)
    return v[:-1]
