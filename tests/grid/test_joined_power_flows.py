"""Power flows that `runpp` solves side by side come out as they do one at a time."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from kronflow.checks.ac import flow_to_run
from kronflow.grid.pandapower.solved import run_pandapower
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network
from odd_nets import odd_net
from small_nets import triangle

READINGS = ("bus_voltages", "unit_powers", "converter_mvar", "branch_powers", "reported_loadings")


@pytest.fixture
def nets_run(monkeypatch):
    nets, runpp = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda net, **given: nets.append(net) or runpp(net, **given))
    return nets


def dispatches(net, scales, opf=False):
    cases = [kf.load(net, load_scale=scale, opf=opf) for scale in scales]
    method = "interior_point" if opf else "newton"
    return [(case, solve_network(case, method, Settings()).point) for case in cases]


def run(pairs):
    return list(run_pandapower(flow_to_run(case, point) for case, point in pairs))


def assert_same(results, pair):
    (alone,) = run([pair])
    for name in READINGS:
        np.testing.assert_allclose(getattr(results, name)(), getattr(alone, name)(), 0, 1e-5)


@pytest.mark.parametrize("seed", [0, 1, 5, 6, 7])
def test_an_odd_net_at_two_loads_takes_one_run(seed, nets_run):
    pairs = dispatches(odd_net(seed), (0.7, 1.1), opf=seed % 2 == 1)
    together = run(pairs)
    assert len({id(net) for net in nets_run}) == 1
    for results, pair in zip(together, pairs, strict=True):
        assert_same(results, pair)


@pytest.mark.parametrize(("error_mw", "converges"), [(20.0, True), (1e6, False)])
def test_a_wrong_dispatch_shows_in_its_own_results_only(error_mw, converges):
    first, (case, point), last = dispatches(triangle(), (0.8, 0.9, 1.0))
    p_mw = point.p_mw + error_mw * ~case.network.sites.is_slack
    before, wrong, after = run([first, (case, replace(point, p_mw=p_mw)), last])
    assert_same(before, first)
    assert_same(after, last)
    if converges:
        assert (p_mw - wrong.unit_powers().real).sum() > 0.9 * error_mw
    else:
        assert wrong is None


def test_a_device_that_is_out_of_service_does_not_hinder_joining(nets_run):
    net = triangle()
    pp.toolbox.reindex_buses(net, {bus: 50 - 7 * bus for bus in net.bus.index})
    pp.create_svc(net, 43, 1, -10, 1.0, 145, in_service=False)
    pairs = dispatches(net, (0.8, 1.0))
    last = run(pairs)[-1]
    assert len(nets_run) == 1
    assert_same(last, pairs[-1])


def test_the_results_of_the_users_net_are_left_alone():
    net = triangle()
    pp.runpp(net, numba=False)
    before = {name: table.copy() for name, table in net.items() if name.startswith("res_")}
    returned = kf.dispatch(net, load_scale=0.8).to_pandapower()
    assert not returned.res_line.equals(net.res_line)
    assert returned.user_pf_options == {}
    assert all(net[name].equals(table) for name, table in before.items())
