"""The ratings that apply after an outage: where they come from, their unit, and stored nets."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.grid.pandapower.branches import EMERGENCY_UNIT_KEY
from small_nets import cost, line, shipped

RATED_MVA = 3**0.5 * 110 * 0.5


def double_line(**columns):
    """A cheap grid connection, two short lines of 95 MVA, and 150 MW beside a dear generator."""
    net = shipped("empty")
    pp.create_buses(net, 2, 110.0)
    cost(net, "ext_grid", pp.create_ext_grid(net, 0), 20)
    gen = pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=150, controllable=True)
    cost(net, "gen", gen, 50)
    pp.create_load(net, 1, 150)
    for _ in range(2):
        line(net, 0, 1, km=10, max_i_ka=0.5)
    for name, value in columns.items():
        net.line[name] = value
    return net


def matpower(rate_a):
    branch = [1, 2, 0, 0.01, 0, rate_a, 0, 60, 0, 0, 1, -360, 360]
    buses = [[k, 4 - k, 100 * (k - 1), 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k in (1, 2)]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(buses),
        "gen": np.array([[k, 0, 0, 99, -99, 1, 100, 1, 200, 0] for k in (1, 2)], float),
        "branch": np.array([branch] * 2),
        "gencost": np.array([[2, 0, 0, 2, c1, 0] for c1 in (20, 50)], float),
    }


def binding(case, **options):
    row = kf.dispatch(case, secure="branches", **options).security.binding.iloc[0]
    return round(row.limit, 6), row.limit_unit


@pytest.mark.parametrize(
    ("columns", "limit"),
    [
        ({"max_loading_percent": 100, "max_loading_percent_nminus1": 60}, (60, "%")),
        ({"max_loading_percent_nminus1": 60}, (60, "%")),
        ({"max_loading_percent": 100, "emergency_limit": 120}, (120, "%")),
        ({"emergency_limit": 120}, (120, "%")),
        ({"emergency_limit": 120, "max_loading_percent_nminus1": 110}, (110, "%")),
        ({"limit_mw": 80, "emergency_limit": 90}, (90, "MW")),
        ({"limit_mva": 80, "max_loading_percent_nminus1": 9000 / RATED_MVA}, (90, "MVA")),
    ],
)
def test_the_limit_of_a_net_and_of_the_net_returned(columns, limit):
    net = double_line(**columns)
    assert binding(net) == limit
    assert binding(kf.dispatch(net).to_pandapower()) == limit


@pytest.mark.parametrize(
    ("rate_a", "flow_limit"), [(0, "mva"), (0, "mw"), (0, "current"), (9900, "current")]
)
def test_rate_c_holds_with_or_without_rate_a(rate_a, flow_limit, tmp_path):
    options = {"secure": "branches"}
    result = kf.dispatch(matpower(rate_a), flow_limit=flow_limit, **options)
    assert result.cost == pytest.approx(60 * 20 + 40 * 50, rel=1e-4)
    for name in ("case.m", "case.json"):
        kf.dispatch(matpower(rate_a), flow_limit=flow_limit, export=tmp_path / name)
        assert kf.dispatch(tmp_path / name, **options).cost == pytest.approx(result.cost)


def test_a_table_may_give_only_an_emergency_limit():
    def tables(**limits):
        return {
            "buses": pd.DataFrame({"bus": [1, 2], "p_load_mw": [0, 100]}),
            "units": pd.DataFrame(
                {"bus": [1, 2], "p_min_mw": 0, "p_max_mw": 200, "c1": [20, 50], "vm_pu": 1}
            ),
            "branches": pd.DataFrame(
                {"from_bus": 1, "to_bus": [2, 2], "r_pu": 0, "x_pu": 0.01, **limits}
            ),
        }

    assert binding(tables(limit_mw=0, emergency_limit=60)) == (60, "MW")
    with pytest.raises(kf.InputError, match="its unit is not clear"):
        kf.load(tables(emergency_limit=60))


@pytest.mark.parametrize("solved_again", [False, True])
def test_a_net_that_a_release_stored_keeps_its_mva(solved_again):
    """The release returned a limit on current with the emergency limit in MVA, and no mark."""
    net = kf.dispatch(double_line(max_loading_percent=100)).to_pandapower()
    del net[EMERGENCY_UNIT_KEY]
    net.line["emergency_limit"] = 1.2 * RATED_MVA
    if solved_again:
        net.line["limit_mva"], net.res_bus = np.nan, net.res_bus[["vm_pu", "va_degree"]]
    result = kf.dispatch(net)
    assert "emergency_limit_in_mva" in [note.code for note in result.notes]
    assert binding(net) == binding(result.to_pandapower()) == (120, "%")
