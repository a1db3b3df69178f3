"""The state after an outage, from `runpp` on the user's own net and no code of kronflow's."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from odd_nets import odd_net
from small_nets import apply, runpp

_TAKERS = ("load", "storage", "ward", "xward")


def odd_net_for_outages(seed):
    """An odd net with double circuits, emergency ratings, and lines that outages can overload."""
    net, random = odd_net(seed), np.random.default_rng([seed, 28])
    for table in (net.line, net.trafo):
        table["parallel"] = random.choice([1, 1, 1, 2, 3], len(table))
    net.line["max_i_ka"] *= 0.3 / net.line.parallel
    net.line["max_loading_percent_nminus1"] = random.choice([np.nan, 70, 110], len(net.line))
    return net


def at_dispatch(net, result):
    """A solved copy with the result's outputs and set-points, and every ext_grid at its angle."""
    net = apply(copy.deepcopy(net), result.units.p_mw)
    for label, unit in result.units.iterrows():
        table, index = label.split()
        if table in ("gen", "ext_grid"):
            net[table].loc[int(index), "vm_pu"] = unit.vm_pu
        else:
            net[table].loc[int(index), "q_mvar"] = unit.q_mvar * (-1 if table in _TAKERS else 1)
    for label, line in result.dc_lines.iterrows():
        values = max(line.p_mw, 1e-9), line.vm_sending_pu, line.vm_receiving_pu
        net.dcline.loc[int(label.split()[1]), ["p_mw", "vm_from_pu", "vm_to_pu"]] = values
    net.ext_grid["va_degree"] = result.buses.va_degree[net.ext_grid.bus].to_numpy()
    net["marked_slacks"] = list(net.gen.index[net.gen.slack])
    # Beside an ext_grid, a slack gen is dispatched as any other gen is.
    net.gen["slack"] &= net.gen.bus.isin(result.islands.index) & ~net.gen.bus.isin(net.ext_grid.bus)
    return _solved(net)


def _solved(net):
    return runpp(net, calculate_voltage_angles=True, init="dc", max_iteration=30)


def _islands(net):
    graph = pp.topology.create_nxgraph(net, include_dclines=False)
    return list(pp.topology.connected_components(graph))


def _slack_buses(net):
    return {
        *net.ext_grid.bus[net.ext_grid.in_service],
        *net.gen.bus[net.gen.in_service & net.gen.slack],
    }


def after_outage(base, result, label):
    """The solved net (None if nothing is supplied), and the MW of load and generation lost."""
    net, (table, index, *more) = copy.deepcopy(base), label.split()
    if more == ["circuit"]:
        net[table].loc[int(index), "parallel"] -= 1
    else:
        net[table].loc[int(index), "in_service"] = False
    supplied, parts = set(base.res_bus.index[base.res_bus.vm_pu.notna()]), _islands(net)
    for part in parts:
        if part <= supplied and not part & _slack_buses(net):
            gens = net.gen[net.gen.in_service & net.gen.bus.isin(part)]
            able = gens[gens.index.isin(base.marked_slacks)]
            if able.empty and label in result.units.index:
                beside = gens[gens.bus == result.units.bus[label]]
                able = gens if beside.empty else beside
            net.gen.loc[able.index[:1], "slack"] = True
    live = {bus for part in parts if part & _slack_buses(net) for bus in part}
    dead, units = supplied - live, result.units
    stopped = units.bus.isin(dead) | (units.index == label)
    mw = list(units.p_mw[stopped])
    for name, column in (("load", "p_mw"), ("sgen", "p_mw"), ("ward", "ps_mw"), ("xward", "ps_mw")):
        for k, row in net[name][net[name].in_service & net[name].bus.isin(dead)].iterrows():
            if f"{name} {k}" not in units.index:
                mw.append(row[column] * row.get("scaling", 1) * (-1 if name in _TAKERS else 1))
    load_mw, generation_mw = -sum(x for x in mw if x < 0), sum(x for x in mw if x > 0)
    if not live:
        return None, load_mw, generation_mw
    cut = net.dcline.in_service & (net.dcline.from_bus.isin(dead) | net.dcline.to_bus.isin(dead))
    net.dcline.loc[cut, "in_service"] = False
    lost_mw = sum(mw) if label in units.index else max(sum(mw), 0)
    where = dead or {units.bus.get(label)}
    island = next((part for part in _islands(base) if part & where), set())
    if lost_mw and not cut.any() and sum(bool(part & island & live) for part in parts) == 1:
        fleet = result.fleet.ramp_window()
        headroom = fleet.p_max_mw - units.p_mw if lost_mw > 0 else units.p_mw - fleet.p_min_mw
        headroom = headroom.clip(lower=0) * (units.bus.isin(island) & ~stopped)
        apply(
            net,
            units.p_mw + np.sign(lost_mw) * headroom * min(1, abs(lost_mw) / (headroom.sum() or 1)),
        )
    return _solved(net), load_mw, generation_mw


def loadings(net):
    """In percent of the normal rating, and of the limit after an outage."""
    tables = [name for name in ("line", "trafo", "trafo3w") if len(net[name])]
    percent = pd.concat([net[f"res_{name}"].loading_percent for name in tables]).fillna(0)
    limits = pd.concat([net[name] for name in tables])
    limits = limits.max_loading_percent_nminus1.fillna(limits.max_loading_percent)
    return percent.to_numpy(), 100 * percent.to_numpy() / limits.to_numpy()


def assert_screening_agrees(net, **options):
    """Every row, of every kind of outage. Returns the table."""
    result = kf.dispatch(net, **options)
    rows = kf.contingencies(net, at=result, outages="all", **options).outages
    base = at_dispatch(net, result)
    for label, row in rows.iterrows():
        try:
            after, load_mw, generation_mw = after_outage(base, result, label)
        except pp.LoadflowNotConverged:
            assert "no power flow" in row.reason, label
            continue
        assert row.lost_generation_mw == pytest.approx(generation_mw, abs=1e-4), label
        if row.status == "split" or row.kind != "unit":
            assert row.unsupplied_mw == pytest.approx(load_mw, abs=1e-4), label
        if after is None:
            assert (row.status, np.isnan(row.min_vm_pu)) == ("split", True), label
            continue
        vm_pu, (normal, emergency) = after.res_bus.vm_pu, loadings(after)
        assert [row.min_vm_pu, row.max_vm_pu] == pytest.approx([vm_pu.min(), vm_pu.max()]), label
        assert row.max_loading_percent == pytest.approx(normal.max(), abs=1e-3), label
        overloaded = {
            found.element.split()[1] for found in row.violations if found.kind == "branch"
        }
        assert bool(overloaded) == (emergency.max() > 100.001), label
    return rows


def assert_secure_dispatch_holds(net, **options):
    """After every outage that it claims, in the user's net and in the one returned."""
    result = kf.dispatch(net, secure="branches,dclines", drop_unsecurable=True, **options)
    security, opf = result.security, options.get("opf")
    labels = kf.contingencies(net, at=result, outages="branches,dclines", opf=opf).outages.index
    claimed = labels.difference([*security.split, *security.dropped])
    assert len(claimed) == security.secured
    returned = result.to_pandapower()
    returned["marked_slacks"] = list(net.gen.index[net.gen.slack])
    low, high = options.get("emergency_vm", (0, 2))
    bases = at_dispatch(net, result), _solved(returned)
    for k, label in enumerate(claimed):
        after, load_mw, generation_mw = after_outage(bases[k % 2], result, label)
        assert (load_mw, generation_mw) == (0, 0), label
        assert loadings(after)[1].max() < 100.001, label
        assert low - 1e-6 < after.res_bus.vm_pu.min() <= after.res_bus.vm_pu.max() < high + 1e-6
    return result
