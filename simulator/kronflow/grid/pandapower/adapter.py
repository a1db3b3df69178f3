"""Read a pandapower net into arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.branches import Branches
from kronflow.grid.circuit import Links
from kronflow.grid.injections import summed_at
from kronflow.grid.network import Names, Network
from kronflow.grid.outages import energised
from kronflow.grid.pandapower.branches import find_branches
from kronflow.grid.pandapower.frames import flags, numbers
from kronflow.grid.pandapower.injections import (
    LOAD_TABLES,
    OUTPUT_TABLES,
    find_dc_lines,
    find_powers,
)
from kronflow.grid.pandapower.internals import Electrical, electrical_model, moved_internals
from kronflow.grid.pandapower.units import voltage_limits
from kronflow.grid.sites import Sites
from kronflow.grid.supply import InService, find_supply
from kronflow.model.errors import InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Complexes, Ints, Label
from kronflow.model.wording import Note, naming


@dataclass(frozen=True, eq=False)
class Prepared:
    network: Network
    supplied: Ints
    """The units that run. The network knows only these."""
    notes: list[Note]


def prepare(
    net: pandapowerNet,
    sites: Sites,
    fleet: Fleet,
    names: Names,
    *,
    any_slack: bool = False,
) -> Prepared:
    """Take over `net`, a working copy.

    With `any_slack`, an island that has no slack takes its first unit that controls a voltage.
    Otherwise it is unsupplied, as in pandapower.
    """
    eligible = sites.holds_voltage if any_slack else sites.is_slack
    if not (eligible & flags(net["bus"], "in_service", True)[sites.bus]).any():
        raise InputError("The network has no slack. Add an ext_grid, or set slack=True on a gen.")
    if net["trafo"].index.equals(in_order := pd.RangeIndex(len(net["trafo"]))):
        # With any other kind of index, each `runpp` has pandas format several columns of this
        # table for error messages that it then discards.
        net["trafo"] = net["trafo"].set_axis(in_order)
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
    _require_one_set_point(network, fleet.labels)
    supply = find_supply(
        network, fleet, InService.all_but(network), "anywhere" if any_slack else "nowhere"
    )
    near, far = supply.island[network.dc_lines.node] >= 0
    if dangling := network.dc_lines.labels[near != far].tolist():
        raise InputError(
            naming(
                dangling,
                "{} [ends|each end] in an island with no slack. Give that island an "
                "ext_grid or a slack gen, or take the dcline out of service.",
            ),
            elements=dangling,
        )
    notes = []
    if stranded := fleet.names(~supply.units):
        words = naming(stranded, "No slack reaches [unit|units] {}, so [it is|they are] left out.")
        notes.append(Note("unit_unsupplied", f"{words} Each island needs a slack."))
    return Prepared(energised(network, fleet, supply), np.flatnonzero(supply.units), notes)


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
    by_units = np.where(sites.holds_voltage, 0, sites.base_case_mw + 1j * sites.set_mvar)
    ours = network.fixed_outputs.at_nodes(size) - network.loads.at_nodes(size)
    ours += summed_at(network.unit_node, np.nan_to_num(by_units), size)
    if not np.allclose(ours, model.injections, rtol=1e-7, atol=1e-7):
        raise moved_internals("it counts injections that kronflow does not")


def _require_one_set_point(network: Network, labels: tuple[Label, ...]) -> None:
    lines, controls_voltage = network.dc_lines, network.sites.holds_voltage
    node = np.append(network.unit_node[controls_voltage], lines.node)
    vm_pu = np.append(network.sites.vm_set_pu[controls_voltage], lines.vm_set_pu)
    last = np.full(network.size + 1, np.nan)
    last[node] = vm_pu
    if (clashes := (node >= 0) & ~np.isclose(vm_pu, last[node])).any():
        everyone = np.array(
            [*np.array(labels, object)[controls_voltage], *lines.labels, *lines.labels], object
        )
        names = everyone[np.isin(node, node[clashes])].tolist()
        raise InputError(
            f"{name_some(names)} control the same bus, or buses joined by closed switches, at "
            "different voltages. Give them one vm_pu.",
            elements=names,
        )


def _stored_voltages(net: pandapowerNet, model: Electrical) -> Complexes:
    v = np.full(len(model.shunts) + 1, np.nan, dtype=complex)
    results = net["res_bus"]
    if results.index.equals(net["bus"].index):
        angles = np.radians(numbers(results, "va_degree"))
        v[model.node_of_bus] = numbers(results, "vm_pu") * np.exp(1j * angles)
    return v[:-1]
