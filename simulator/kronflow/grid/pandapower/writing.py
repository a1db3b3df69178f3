"""Write what has changed in a network since it was read back into a copy of its net."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.injections import DcLines, Powers
from kronflow.grid.network import Network
from kronflow.grid.pandapower.branches import EMERGENCY_UNIT_KEY, WINDINGS, find_branches
from kronflow.grid.pandapower.costs import read_costs, write_costs
from kronflow.grid.pandapower.frames import flags, numbers, put, rows_of
from kronflow.grid.pandapower.injections import LOAD_TABLES, OUTPUT_TABLES, stated_mva
from kronflow.grid.pandapower.internals import quietly, working_copy
from kronflow.grid.pandapower.units import (
    OPEN_MW,
    UNIT_TABLES,
    output_ranges,
    read_descriptions,
    read_sites,
)
from kronflow.grid.sites import Elements
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet
from kronflow.model.table import jsonable
from kronflow.model.types import Complexes, Floats, Ints

_OWN_LIMITS = ("limit_mva", "limit_mw")


def current_net(network: Network, *, one_reference: bool = True) -> pandapowerNet:
    """The base net with the resolved elements written into a copy: their statuses and powers.

    Nothing is taken from the islands but the choice of slacks, so pandapower derives its own
    topology, admittances and injections. With `one_reference`, the units are `sites_in_net`.
    """
    branches, sites = network.branches, network.sites
    tables = {*UNIT_TABLES, *network.loads.table, *network.fixed_outputs.table}
    tables |= {
        *branches.table[list(network.branches_out)],
        *["dcline"] * len(network.net["dcline"]),
    }
    net = working_copy(network.net, tables)
    for table, index in network.units_out:
        net[table].loc[index, "in_service"] = False
    for k in network.branches_out:
        table = net[branches.table[k]]
        table.loc[table.index[branches.row[k]], "in_service"] = False
    for row in network.dc_lines_out:
        net["dcline"].loc[net["dcline"].index[row], "in_service"] = False
    slacks = network.slack_units
    is_slack = net["gen"].index.isin(sites.index[slacks][sites.table[slacks] == "gen"])
    if (is_slack != flags(net["gen"], "slack")).any():
        net["gen"]["slack"] = is_slack
    write_powers(net, network.loads, network.loads.mva)
    write_powers(net, network.fixed_outputs, network.fixed_outputs.mva)
    if one_reference and network.further_ext_grids.any():
        _replace_further_ext_grids(net, network)
    return net


def _replace_further_ext_grids(net: pandapowerNet, network: Network) -> None:
    sites, further = network.sites, network.further_ext_grids
    old, new = sites.index[further], network.sites_in_net.index[further]
    grids, rows = net["ext_grid"], net["ext_grid"].index.get_indexer(old)
    vm_pu, pinned = numbers(grids, "vm_pu")[rows], (sites.vm_min_pu == sites.vm_max_pu)[further]
    limits = {c: numbers(grids, c)[rows] for c in grids.columns if c.startswith(("min_", "max_"))}
    for side, open_mw in (("min", -OPEN_MW), ("max", OPEN_MW)):
        limits[f"{side}_p_mw"] = numbers(grids, f"{side}_p_mw", open_mw)[rows]
        limits[f"{side}_vm_pu"] = np.where(pinned, vm_pu, numbers(grids, f"{side}_vm_pu")[rows])
    given = {"bus": grids["bus"].to_numpy()[rows], "name": [f"ext_grid {k}" for k in old]}
    usual = {"p_mw": 0.0, "scaling": 1.0, "slack": False, "slack_weight": 0.0, "in_service": True}
    gens = pd.DataFrame({**given, **usual, **limits, "vm_pu": vm_pu, "controllable": True}, new)
    for column, default in (("controllable", True), ("reactive_capability_curve", False)):
        net["gen"][column] = flags(net["gen"], column, default)
    gens["reactive_capability_curve"] = False
    with quietly():
        net["gen"] = pd.concat([net["gen"], gens])
    grids.loc[old, "in_service"] = False
    for name in ("poly_cost", "pwl_cost"):
        net[name] = costs = net[name].copy()
        for before, after in zip(old, new, strict=True):
            own = (costs["et"] == "ext_grid") & (costs["element"] == before)
            costs.loc[own, "et"], costs.loc[own, "element"] = "gen", after


def write_powers(net: pandapowerNet, powers: Powers, mva: Complexes) -> None:
    for name in set(powers.table):
        table, own = net[name], powers.table == name
        rows, wanted = powers.row[own], (LOAD_TABLES | OUTPUT_TABLES)[name] * mva[own]
        stated = stated_mva(name, table)[rows]
        if name != "load" and (wanted == stated).all():
            continue
        if "ward" in name:
            put(table, rows, ps_mw=wanted.real, qs_mvar=wanted.imag)
        elif name == "motor":
            _write_motors(net, rows, stated, wanted)
        elif "asymmetric" in name:
            for form, old, new in (
                ("p_{}_mw", stated.real, wanted.real),
                ("q_{}_mvar", stated.imag, wanted.imag),
            ):
                for column in map(form.format, "abc"):
                    phase = (numbers(table, column) * numbers(table, "scaling", 1.0))[rows]
                    share = np.divide(phase, old, out=np.full(len(rows), 1 / 3), where=old != 0)
                    put(table, rows, **{column: share * new})
            put(table, rows, scaling=1.0)
        else:
            put(table, rows, p_mw=wanted.real, q_mvar=wanted.imag, scaling=1.0)


def _write_motors(net: pandapowerNet, rows: Ints, stated: Complexes, wanted: Complexes) -> None:
    """A motor can only take lagging power. Any other is written as a load in its place."""
    table = net["motor"]
    fits = (wanted.real > 0) & (wanted.imag >= 0) & (stated.real > 0)
    scaling = numbers(table, "scaling", 1.0)[rows[fits]] * wanted.real[fits] / stated.real[fits]
    put(table, rows[fits], scaling=scaling, cos_phi=np.cos(np.angle(wanted[fits])))
    put(table, rows[~fits], scaling=0.0)
    for row, mva in zip(rows[~fits], wanted[~fits], strict=True):
        if mva:
            name = f"motor {table.index[row]}"
            pp.create_load(net, table["bus"].iloc[row], mva.real, mva.imag, name=name)


def write_outputs(net: pandapowerNet, network: Network, p_mw: Floats) -> None:
    """The units' outputs, and the set-points of the network."""
    sites = network.sites_in_net
    sign = np.where(sites.consumes, -1.0, 1.0)
    for name, units, rows in rows_of(net, sites):
        if name in ("gen", "ext_grid"):
            put(net[name], rows, vm_pu=sites.vm_set_pu[units])
        else:
            put(net[name], rows, q_mvar=(sign * sites.set_mvar)[units])
        if name != "ext_grid":
            put(net[name], rows, p_mw=(sign * p_mw)[units], scaling=1.0)
    write_dc_lines(net, network.dc_lines)


def write_reactive_power(net: pandapowerNet, network: Network, q_mvar: Floats) -> None:
    """Replace pandapower's split of reactive power by ours: units, then DC converters."""
    for table, units, rows in rows_of(net, network.sites_in_net):
        if table in ("gen", "ext_grid"):
            put(net[f"res_{table}"], rows, q_mvar=q_mvar[units])
    if len(lines := network.dc_lines):
        ends = -q_mvar[len(network.unit_bus) :].reshape(2, -1)
        ends = np.where(lines.reversed, ends[::-1], ends)
        put(net["res_dcline"], lines.row, q_from_mvar=ends[0], q_to_mvar=ends[1])


def write_dc_lines(net: pandapowerNet, lines: DcLines) -> None:
    if not len(lines):
        return
    lines, table = lines.turned(lines.p_mw < 0), net["dcline"]
    sign, rows = np.where(lines.reversed, -1, 1), lines.row
    # pandapower takes the direction from the sign, so 0 MW needs one too.
    put(table, rows, p_mw=sign * np.maximum(lines.p_mw, 1e-12), loss_mw=lines.loss_mw)
    put(table, rows, loss_percent=100 * lines.loss_share)
    vm_pu = np.where(lines.reversed, lines.vm_set_pu[::-1], lines.vm_set_pu)
    put(table, rows, vm_from_pu=vm_pu[0], vm_to_pu=vm_pu[1])
    low, high = np.sort(np.clip([sign * lines.min_mw, sign * lines.max_mw], -OPEN_MW, OPEN_MW), 0)
    stated = (lines.min_mw != 0) | ~np.isnan(numbers(table, "min_p_mw")[rows])
    put(table, rows[stated], min_p_mw=low[stated], max_p_mw=high[stated])
    if lines.costs.value(lines.p_mw + 1).any() or lines.costs.c1.any():
        elements = Elements(np.full(len(lines), "dcline", object), table.index.to_numpy()[rows])
        write_costs(net, elements, sign, p=lines.costs)


def write_fleet(net: pandapowerNet, network: Network, fleet: Fleet) -> None:
    """Those of the units' ranges and costs that are no longer the net's."""
    sites = network.sites_in_net
    _write_optional_columns(net, sites, fleet)
    sign = np.where(sites.consumes, -1, 1)
    low, high, _ = output_ranges(net, read_sites(net, sites))
    moved = (low != fleet.p_min_mw) | (high != fleet.p_max_mw)
    ends = np.sort(np.clip([sign * fleet.p_min_mw, sign * fleet.p_max_mw], -OPEN_MW, OPEN_MW), 0)
    for name, units, rows in rows_of(net, sites):
        table, own = net[name], moved[units]
        put(table, rows[own], min_p_mw=ends[0, units[own]], max_p_mw=ends[1, units[own]])
        if name == "gen" and (freed := own & ~flags(table, "controllable", True)[rows]).any():
            table.loc[table.index[rows[freed]], "controllable"] = True
            vm_pu = sites.vm_set_pu[units[freed]]
            put(table, rows[freed], min_vm_pu=vm_pu, max_vm_pu=vm_pu)
    _write_descriptions(net, sites, fleet)
    found = read_costs(net, sites.names, sign.astype(float))
    terms = ("c0", "c1", "c2", "c3", "piecewise")
    differ = any(
        jsonable(getattr(found.costs, t)) != jsonable(getattr(fleet.costs, t)) for t in terms
    )
    if differ or (~found.given & (fleet.p_min_mw < fleet.p_max_mw)).any():
        write_costs(net, sites, sign, p=fleet.costs, q=sites.q_costs)


def _write_optional_columns(net: pandapowerNet, sites: Elements, fleet: Fleet) -> None:
    """Into the elements' own tables, so that a later edit there counts."""
    for name, units, rows in rows_of(net, sites):
        columns = {column: fleet.column(column)[units] for column in OPTIONAL_COLUMNS}
        if name == "storage":
            most, least, start = (columns[f"energy_{k}_mwh"] for k in ("max", "min", "start"))
            known = most > 0
            soc_percent = 100 * start[known] / most[known]
            own = {"max_e_mwh": most[known], "min_e_mwh": least[known], "soc_percent": soc_percent}
            put(net[name], rows[known], **own)
            most[known] = least[known] = start[known] = np.nan
        put(net[name], rows, **columns)


def _write_descriptions(net: pandapowerNet, units: Elements, fleet: Fleet) -> None:
    stated = read_descriptions(net, units, fleet.labels)
    for column, field in (("name", "given_names"), ("fuel", "fuels")):
        for unit, text in getattr(fleet, field).items():
            if text != stated[field].get(unit):
                table = net[units.table[unit]]
                table[column] = table[column].astype(object) if column in table else None
                table.loc[units.index[unit], column] = text


def write_branch_limits(net: pandapowerNet, network: Network) -> None:
    """Those that a scenario or `flow_limit` has changed, and those stored in a former unit."""
    branches, names = network.branches, network.names.branches
    net[EMERGENCY_UNIT_KEY] = "that of the limit"
    links = {
        name: np.zeros((branches.table == name).sum(), np.intp) for name in set(branches.table)
    }
    stated = find_branches(net, links, names)
    limits, stated_limits = (
        b.full_mva * np.array([b.limit_percent, b.emergency_percent]) / 100
        for b in (branches, stated)
    )
    same = np.isclose(limits, stated_limits, rtol=1e-12, equal_nan=True).all(axis=0)
    if not (changed := ~same | ((branches.kind != stated.kind) & (limits > 0).any(axis=0))).any():
        return
    plain = working_copy(net, ())
    for name in links:
        own_columns = net[name].filter(regex="^(limit_mva|limit_mw|emergency_limit)").columns
        plain[name] = net[name].drop(columns=own_columns)
    rated_mva = find_branches(plain, links, names).full_mva
    kinds = np.where(np.isnan(rated_mva) & (branches.kind == "current"), "mva", branches.kind)
    normal, emergency = limits
    in_percent = (kinds == "current") | (branches.table == "trafo3w")
    columns = {
        "max_loading_percent": 100 * normal / rated_mva,
        "max_loading_percent_nminus1": np.where(in_percent, 100 * emergency / rated_mva, np.nan),
        "emergency_limit": np.where(in_percent, np.nan, emergency),
        **{c: np.where(kinds == c.removeprefix("limit_"), normal, np.nan) for c in _OWN_LIMITS},
    }
    for name in set(branches.table[changed]):
        own = branches.table == name
        own &= np.isin(branches.row, branches.row[own & changed])
        table, rows = net[name], branches.row[own]
        values = {column: cells[own] for column, cells in columns.items()}
        if name == "trafo3w":
            _write_winding_limits(table, rows, branches.winding[own], values)
            continue
        for column in _OWN_LIMITS:
            if (kinds[own] == column.removeprefix("limit_")).any() and column not in table:
                table[column] = np.nan  # It gives the unit of an emergency limit that stands alone.
        put(table, rows, **values)


def _write_winding_limits(
    table: pd.DataFrame, rows: Ints, windings: np.ndarray, values: dict[str, Floats]
) -> None:
    """A value that the three windings share is written once, and otherwise for each."""
    for column, cells in values.items():
        by_winding = np.array([cells[windings == winding] for winding in WINDINGS])
        shared = np.isclose(by_winding, by_winding[0], rtol=1e-12, equal_nan=True).all(axis=0)
        own_rows = rows[windings == WINDINGS[0]]
        put(table, own_rows, **{column: np.where(shared, by_winding[0], np.nan)})
        for winding, own in zip(WINDINGS, by_winding, strict=True):
            put(table, own_rows, **{f"{column}_{winding}": np.where(shared, np.nan, own)})


def with_voltages_reached(network: Network, vm_pu: Floats) -> Network:
    """A unit that switched to PQ at a reactive limit gets its solved voltage as its set-point."""
    sites, lines = network.sites, network.dc_lines

    def reached(set_pu: Floats, node: Ints) -> Floats:
        return np.where(np.abs(vm_pu[node] - set_pu) > 1e-10, vm_pu[node], set_pu)

    return replace(
        network,
        sites=replace(sites, vm_set_pu=reached(sites.vm_set_pu, network.unit_node)),
        dc_lines=replace(lines, vm_set_pu=reached(lines.vm_set_pu, lines.node)),
    )
