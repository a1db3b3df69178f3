"""Read a pandapower net into arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.branches import Branches
from kronflow.grid.circuit import Links
from kronflow.grid.injections import summed_at
from kronflow.grid.network import Names, Network
from kronflow.grid.pandapower.branches import find_branches
from kronflow.grid.pandapower.frames import flags, numbers
from kronflow.grid.pandapower.injections import (
    LOAD_TABLES,
    OUTPUT_TABLES,
    find_dc_lines,
    find_powers,
)
from kronflow.grid.pandapower.internals import Electrical, electrical_model, moved_internals
from kronflow.grid.pandapower.units import OPEN_MW, voltage_limits
from kronflow.grid.sites import Sites
from kronflow.grid.topology import Prepared, connected_groups, energise
from kronflow.model.errors import InputError, name_some
from kronflow.model.types import Complexes, Label
from kronflow.model.wording import Note


def prepare(
    net: pandapowerNet,
    sites: Sites,
    labels: tuple[Label, ...],
    names: Names,
    *,
    any_slack: bool = False,
) -> Prepared:
    """Take over `net`, a working copy. `energise` explains `any_slack`."""
    eligible = sites.holds_voltage if any_slack else sites.is_slack
    if not (eligible & flags(net["bus"], "in_service", True)[sites.bus]).any():
        raise InputError("The network has no slack. Add an ext_grid, or set slack=True on a gen.")
    model = electrical_model(net)
    bus_node = model.node_of_bus
    branches = find_branches(net, model.link_of, names.branches)
    vm_limits = voltage_limits(numbers(net["bus"], "min_vm_pu"), numbers(net["bus"], "max_vm_pu"))
    network = Network(
        net=net,
        base_mva=float(net["sn_mva"]),
        names=names,
        links=_with_angle_limits(net, model.links, branches),
        shunts=model.shunts,
        source_vm_pu=model.source_vm_pu,
        stored_v=_stored_voltages(net, model),
        bus_labels=names.buses or tuple(net["bus"].index.tolist()),
        bus_node=bus_node,
        vm_min_pu=vm_limits[0],
        vm_max_pu=vm_limits[1],
        sites=sites,
        loads=find_powers(net, LOAD_TABLES, sites, bus_node, names.loads),
        fixed_outputs=find_powers(net, OUTPUT_TABLES, sites, bus_node),
        dc_lines=find_dc_lines(net, bus_node, names.dc_lines),
        branches=branches,
    )
    _require_same_injections(network, model)
    _require_one_set_point(network, labels)
    groups = connected_groups(network.size, *network.links.ends)
    prepared = energise(network, groups, np.ones(len(labels), dtype=bool), any_slack)
    near, far = prepared.network.bus_node[network.dc_lines.bus] >= 0
    if dangling := network.dc_lines.labels[near != far].tolist():
        raise InputError(
            f"{name_some(dangling)} ends in an island with no slack. Give that island an ext_grid "
            "or a slack gen, or take the dcline out of service.",
            elements=dangling,
        )
    network, notes = _with_one_reference(prepared.network)
    if stranded := [labels[k] for k in np.setdiff1d(np.arange(len(labels)), prepared.supplied)]:
        words = f"no slack reaches unit {name_some(stranded)}, so left out."
        notes.insert(0, Note("unit_unsupplied", f"{words} Each island needs a slack."))
    return Prepared(network, prepared.supplied, notes)


def _with_angle_limits(net: pandapowerNet, links: Links, branches: Branches) -> Links:
    limits = links.angle_limits_rad.copy()
    for name in ("line", "trafo", "impedance"):
        for k, (side, open_end) in enumerate((("min", -np.inf), ("max", np.inf))):
            if (column := f"{side}_angle_degree") in net[name]:
                own = (branches.table == name) & (branches.link >= 0)
                degrees = numbers(net[name], column, open_end)[branches.row[own]]
                limits[k, branches.link[own]] = np.radians(degrees)
    return replace(links, angle_limits_rad=limits)


def _require_same_injections(network: Network, model: Electrical) -> None:
    """An element that pandapower counts and we do not know must not vanish."""
    sites, size = network.sites, network.size
    by_units = np.where(sites.holds_voltage, 0, sites.stock_mw + 1j * sites.set_mvar)
    ours = network.fixed_outputs.at_nodes(size) - network.loads.at_nodes(size)
    ours += summed_at(network.unit_node, np.nan_to_num(by_units), size)
    if not np.allclose(ours, model.injections, rtol=1e-7, atol=1e-7):
        raise moved_internals("it counts injections that kronflow does not")


def _require_one_set_point(network: Network, labels: tuple[Label, ...]) -> None:
    lines, holds = network.dc_lines, network.sites.holds_voltage
    node = np.append(network.unit_node[holds], lines.node)
    vm_pu = np.append(network.sites.vm_set_pu[holds], lines.vm_set_pu)
    last = np.full(network.size + 1, np.nan)
    last[node] = vm_pu
    if (clashes := (node >= 0) & ~np.isclose(vm_pu, last[node])).any():
        everyone = np.array(
            [*np.array(labels, object)[holds], *lines.labels, *lines.labels], object
        )
        names = everyone[np.isin(node, node[clashes])].tolist()
        raise InputError(
            f"{name_some(names)} hold the same bus, or buses joined by closed switches, at "
            "different voltages. Give them one vm_pu.",
            elements=names,
        )


def _with_one_reference(network: Network) -> tuple[Network, list[Note]]:
    """Turn further ext_grids of an island into gens, since `runpp` cannot set their shares."""
    net, sites, notes = network.net, network.sites, []
    table, index = sites.table.copy(), sites.index.copy()
    for unit in np.setdiff1d(np.flatnonzero(table == "ext_grid"), network.slack_units):
        old, label = net["ext_grid"].loc[index[unit]], f"ext_grid {index[unit]}"
        limits = {"min_p_mw": -OPEN_MW, "max_p_mw": OPEN_MW}
        limits |= {k: v for k, v in old.dropna().items() if k.startswith(("min_", "max_"))}
        if sites.vm_min_pu[unit] == sites.vm_max_pu[unit]:
            limits["min_vm_pu"] = limits["max_vm_pu"] = old["vm_pu"]
        new = pp.create_gen(
            net, old["bus"], 0.0, old["vm_pu"], name=label, controllable=True, **limits
        )
        net["ext_grid"].loc[index[unit], "in_service"] = False
        for costs in (net["poly_cost"], net["pwl_cost"]):
            own = (costs["et"] == "ext_grid") & (costs["element"] == index[unit])
            costs.loc[own, "et"], costs.loc[own, "element"] = "gen", new
        words = f"{label} shares an island with another slack; it is gen {new} in the net."
        notes.append(Note("slack_demoted", words))
        table[unit], index[unit] = "gen", new
    return replace(network, sites=replace(sites, table=table, index=index)), notes


def _stored_voltages(net: pandapowerNet, model: Electrical) -> Complexes:
    v = np.full(len(model.shunts) + 1, np.nan, dtype=complex)
    results = net["res_bus"]
    if results.index.equals(net["bus"].index):
        angles = np.radians(numbers(results, "va_degree"))
        v[model.node_of_bus] = numbers(results, "vm_pu") * np.exp(1j * angles)
    return v[:-1]
