"""The power flows after outages, against `runpp` on the user's own net."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kronflow as kf
from kronflow.grid.contingency import screen as screening
from kronflow.grid.contingency.after import BaseCase
from kronflow.grid.contingency.bridges import Bridges
from kronflow.grid.contingency.events import branch_outages, unit_outages
from kronflow.grid.contingency.separation import Separations
from kronflow.grid.loading import branch_powers
from kronflow.network.state import operating_point_of
from kronflow.studies.operating_point import operating_point
from small_nets import line, runpp, shipped, triangle

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table")


def at_base_case(net):
    case = kf.load(net)
    point = operating_point_of(case.network, operating_point(case, "stock")[0])
    return BaseCase(case.network, case.fleet, point.p_mw, point.v)


def voltages(base, outages):
    for flows in screening.screen(base, outages):
        for k, case in enumerate(flows.cases):
            yield case.outage, np.append(flows.v[:, k], np.nan) if flows.solved[k] else None


def assert_branch_outages_agree(net, every=1):
    base = at_base_case(net)
    network, branches = base.network, base.network.branches
    outages = [outage for outage in branch_outages(network)[::every] if not base.is_split(outage)]
    for outage, v in voltages(base, outages):
        table, row = net[branches.table[outage.position]], branches.row[outage.position]
        table.loc[table.index[row], "in_service"] = False
        if v is None:
            with pytest.raises(pp.LoadflowNotConverged):
                runpp(net)
        else:
            runpp(net, calculate_voltage_angles=True)
            theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
            np.testing.assert_allclose(v[network.bus_node], theirs, atol=1e-7)
            power = branch_powers(network, v)[0]
            for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
                own = (branches.table == name) & ~np.isin(np.arange(len(branches)), outage.branches)
                for k, end in enumerate(ends):
                    found = net[f"res_{name}"].fillna(0).iloc[branches.row[own]]
                    mva = (found[f"p_{end}_mw"] + 1j * found[f"q_{end}_mvar"]).to_numpy(complex)
                    assert np.abs(power[own, k] - mva).max(initial=0) < 1e-6 * net.sn_mva
        table.loc[table.index[row], "in_service"] = True
    return outages


def odd_net():
    """Two islands, with a trafo3w, an open line, parallel lines, a phase shift and a DC line."""
    net = triangle(triangle(), (3, 4, 5))
    line(net, 0, 2)
    pp.create_switch(net, 2, line(net, 1, 2), "l", closed=False)
    middle, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, 2, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer3w(net, 1, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, middle, 12.0, 3.0)
    pp.create_load(net, low, 8.0, 2.0)
    far = pp.create_bus(net, 20.0)
    for _ in range(2):
        pp.create_transformer(net, 5, far, "40 MVA 110/20 kV")
    pp.create_load(net, far, 25.0, 5.0, const_z_p_percent=40, const_i_q_percent=50)
    pp.create_dcline(net, 1, 4, 10.0, 1.0, 0.1, 1.01, 1.01)
    return net


def test_a_sample_of_case118():
    """The benchmark of the screen compares them all."""
    assert len(assert_branch_outages_agree(shipped("case118"), every=6)) > 25


def test_a_sample_of_case1354pegase():
    assert len(assert_branch_outages_agree(shipped("case1354pegase"), every=250)) > 4


def test_elements_of_every_kind():
    labels = [outage.label for outage in assert_branch_outages_agree(odd_net())]
    assert len(labels) == 12
    assert sum("trafo3w" in label for label in labels) == 2


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9), st.floats(-30, 30)), max_size=2))
def test_random_meshes(spurs):
    net = triangle()
    for first, second, p_mw in spurs:
        bus = pp.create_bus(net, 110.0)
        line(net, first, bus)
        line(net, second % bus, bus, km=15.0)
        pp.create_load(net, bus, p_mw, p_mw / 4)
    assert len(assert_branch_outages_agree(net)) == len(net.line)


def test_the_base_cases_factors_serve_all_but_the_loss_of_a_slack(monkeypatch):
    fallbacks = []
    monkeypatch.setattr(
        screening._Screen, "_by_newton", lambda _, case, v: fallbacks.append(case.outage.label)
    )
    for net in (shipped("case118"), odd_net()):
        base = at_base_case(net)
        outages = branch_outages(base.network) + unit_outages(base.fleet.labels)
        list(screening.screen(base, outages))
    assert sorted(fallbacks) == ["ext_grid 0", "ext_grid 0", "ext_grid 1"]


def test_a_full_newton_flow_takes_over(monkeypatch):
    monkeypatch.setattr(screening.kernels, "iterate", lambda *_: np.zeros(screening.LANES, bool))
    assert assert_branch_outages_agree(odd_net())


def test_a_lost_unit_is_shared_by_headroom():
    net = shipped("case30")
    base = at_base_case(net)
    outages = unit_outages(base.fleet.labels)
    for outage, v in voltages(base, outages):
        headroom = base.fleet.p_max_mw - base.p_mw
        headroom[outage.position] = 0
        after = copy.deepcopy(net)
        after.gen["p_mw"] = (base.p_mw + base.p_mw[outage.position] * headroom / headroom.sum())[1:]
        table, index = outage.label.split()
        after[table].loc[int(index), "in_service"] = False
        after.gen.loc[0, "slack"] = table == "ext_grid"
        np.testing.assert_allclose(np.abs(v[:-1]), runpp(after).res_bus.vm_pu, atol=1e-8)


def test_what_a_bridge_cuts_off_is_what_pandapower_leaves_unsupplied():
    net = shipped("case300")
    case, splits = kf.load(net), 0
    network, separations = case.network, Separations(case.network, case.fleet)
    for outage in branch_outages(network)[::5]:
        table, index = outage.label.split()
        net[table].loc[int(index), "in_service"] = False
        nodes = separations.after(outage).dead_nodes
        ours = set(net.bus.index[np.isin(network.bus_node, nodes)])
        assert ours == pp.topology.unsupplied_buses(net)
        net[table].loc[int(index), "in_service"] = True
        splits += bool(ours)
    assert splits > 10


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=12))
def test_a_bridge_is_a_link_whose_loss_separates_its_ends(links):
    bridges = Bridges(9, np.array(links, dtype=np.intp).reshape(-1, 2).T)
    for k, link in enumerate(links):
        graph = nx.Graph(links[:k] + links[k + 1 :])
        graph.add_nodes_from(range(9))
        assert (k in bridges) != nx.has_path(graph, *link)
        if k in bridges:
            parts = bridges.parts_without(k)[:-1]
            found = {frozenset(np.flatnonzero(parts == part).tolist()) for part in parts}
            assert found == set(map(frozenset, nx.connected_components(graph)))
