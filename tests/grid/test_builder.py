from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.makeYbus import makeYbus

import kronflow as kf
from kronflow.grid.pandapower.adapter import prepare
from kronflow.grid.pandapower.builder import build_net
from kronflow.grid.pandapower.internals import empty_net
from kronflow.io.cases import read_case
from small_nets import loaded, runpp


def pypower_ybus(data):
    buses, branches = data.buses, data.branches
    bus, branch = np.zeros((len(buses.labels), 13)), np.zeros((len(branches.labels), 13))
    bus[:, [0, 4, 5]] = np.transpose([range(len(bus)), buses.p_shunt_mw, buses.q_shunt_mvar])
    columns = ("from_bus", "to_bus", "r_pu", "x_pu", "b_pu", "tap", "shift_degree", "in_service")
    branch[:, [0, 1, 2, 3, 4, 8, 9, 10]] = np.transpose([getattr(branches, c) for c in columns])
    return makeYbus(data.base_mva, bus, branch)[0]


@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_any_tap_shift_and_charging_is_represented_exactly(seed):
    case, random = read_case("ieee30"), np.random.default_rng(seed)
    data, count = case.network, len(case.network.branches.labels)

    def some(low, high, otherwise):
        return np.where(random.random(count) < 0.5, random.uniform(low, high, count), otherwise)

    r_pu = some(-0.02, 0.2, 0.0)
    branches = replace(
        data.branches,
        r_pu=r_pu,
        x_pu=some(-0.2, 0.5, np.where(r_pu == 0, 1e-4, 0.0)),
        b_pu=some(-0.1, 0.3, 0.0),
        tap=some(0.8, 1.2, 1.0),
        shift_degree=some(-170, 170, 0.0),
    )
    buses = replace(
        data.buses, vn_kv=random.choice([np.nan, 20, 380], 30), p_shunt_mw=random.random(30)
    )
    data = replace(data, branches=branches, buses=buses)
    net, sites, names = build_net("random", data, case.fleet)
    ours = prepare(net, sites, case.fleet, names).network.admittance_matrix()
    expected = pypower_ybus(data)
    assert abs(ours - expected).max() < 1e-9 * abs(expected).max()


@pytest.mark.parametrize(
    "name", ["bus10", "saadat26", "pglib:case24_ieee_rts", "pglib:case162_ieee_dtc"]
)
def test_the_built_net_solves_from_scratch_and_dispatches_the_same(name):
    result = kf.dispatch(loaded(name))
    net = runpp(result.to_pandapower())
    np.testing.assert_allclose(
        net.res_bus.vm_pu.loc[result.buses.index], result.buses.vm_pu, atol=1e-8
    )
    assert kf.dispatch(net).cost == pytest.approx(result.cost, rel=1e-9)


def test_names_and_every_kind_of_cost_survive_the_net(tmp_path):
    tables = {
        "buses": {
            "bus": ["North", "007", "Süd"],
            "p_load_mw": [0, 60, 50],
            "q_load_mvar": [0, 9, 5],
        },
        "branches": {
            "from_bus": ["North", "007"],
            "to_bus": ["007", "Süd"],
            "r_pu": 0.02,
            "x_pu": 0.1,
        },
        "units": {
            "unit": ["coal", "gas"],
            "bus": ["North", "Süd"],
            "vm_pu": 1.0,
            "p_min_mw": 10,
            "p_max_mw": 100,
            "c1": [10, None],
            "c3": [0.001, None],
            "piecewise": [None, "10:500;50:900;100:2500"],
        },
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
    result = kf.dispatch(tmp_path)
    assert list(result.buses.index) == ["North", "007", "Süd"]
    assert result.units.p_mw["gas"] == pytest.approx(50)
    assert kf.dispatch(result.to_pandapower()).cost == pytest.approx(result.cost)


def test_the_empty_net_is_pandapowers_own_whatever_became_of_an_earlier_one():
    used = empty_net()
    pp.create_ext_grid(used, pp.create_bus(used, 20))
    pp.create_std_type(used, pp.load_std_type(used, "NAYY 4x50 SE"), "another")
    pp.runpp(used, numba=False)
    ours, theirs = empty_net(), pp.create_empty_network()
    assert list(ours) == list(theirs)
    for name, value in theirs.items():
        if hasattr(value, "columns"):
            assert ours[name].empty and ours[name].dtypes.equals(value.dtypes), name
            assert ours[name].index.dtype == value.index.dtype, name
        else:
            assert ours[name] == value, name
