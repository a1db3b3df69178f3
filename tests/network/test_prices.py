import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from small_nets import cost, line, loaded, runpp, shipped

PARTS = ["price_energy", "price_loss", "price_congestion"]
STEP = 0.01


def test_the_prices_of_case5_pjm():
    result = kf.dispatch(loaded("pglib:case5_pjm"))
    assert list(result.buses.price) == pytest.approx([16.8524, 26.4868, 30, 39.6485, 10], abs=1e-4)
    assert list(result.to_pandapower().res_bus.lam_p) == list(result.buses.price)


@pytest.mark.parametrize(
    ("name", "options", "congested"),
    [
        ("ieee30", {}, False),
        ("ieee30", {"load_scale": 1.3}, True),
        ("pglib:case30_ieee", {"flow_limit": "current"}, True),
        ("pglib:case39_epri", {}, True),
        ("pandapower:case118", {"enforce_q_limits": True}, False),
    ],
)
def test_a_price_is_the_cost_of_more_load(name, options, congested):
    case = kf.load(loaded(name), **options)
    result, network = kf.dispatch(case), case.network
    assert result.buses.price_congestion.any() == congested
    for load in np.linspace(0, len(network.loads.mva) - 1, 3).astype(int):
        step = STEP * (np.arange(len(network.loads.mva)) == load)
        up, down = (
            kf.dispatch(case.with_network(network.with_loads(network.loads.mva + change))).cost
            for change in (step, -step)
        )
        price = result.buses.price[network.net.load.bus.iloc[network.loads.row[load]]]
        assert price == pytest.approx((up - down) / (2 * STEP), rel=2e-4)


def test_a_new_reference_moves_the_parts_and_not_the_sum():
    case = loaded("pglib:case5_pjm")
    tables = {ref: kf.dispatch(case, reference=ref).buses for ref in ("slack", 2, "load")}
    for buses in tables.values():
        np.testing.assert_allclose(buses[PARTS].sum(axis=1), tables["slack"].price, rtol=1e-12)
    assert list(tables["slack"].loc[4, PARTS]) == pytest.approx([39.6485, 0, 0], abs=1e-4)
    assert list(tables[2].loc[2, PARTS]) == pytest.approx([26.4868, 0, 0], abs=1e-4)
    weighted = tables["load"]
    assert list(weighted.p_load_mw @ weighted[PARTS[1:]]) == pytest.approx([0, 0], abs=1e-8)


def test_the_shadow_price_of_a_unit_limit():
    case = loaded("pglib:case5_pjm")
    result = kf.dispatch(case)
    for unit, column, value in ((2, "p_max_mw", 170 + STEP), (4, "p_min_mw", -STEP)):
        eased = kf.dispatch(kf.load(case, units=pd.DataFrame({"unit": [unit], column: value})))
        assert result.units.shadow_price[unit] == pytest.approx(
            (result.cost - eased.cost) / STEP, abs=2e-3
        )
    assert result.units.shadow_price[3] == 0


def two_buses(percent=80.0):
    """A cheap source behind a line of 50 MVA, all at 1.08 pu."""
    net = shipped("empty")
    near, far = pp.create_bus(net, 110.0), pp.create_bus(net, 110.0)
    cost(net, "ext_grid", pp.create_ext_grid(net, near, 1.08, min_p_mw=0, max_p_mw=200), 10)
    cost(
        net,
        "gen",
        pp.create_gen(net, far, 0, 1.08, min_p_mw=0, max_p_mw=200, controllable=True),
        30,
    )
    pp.create_load(net, far, 100.0)
    line(net, near, far, max_i_ka=50 / (np.sqrt(3) * 110), max_loading_percent=percent)
    return net


def test_current_mva_and_mw_limits_differ_at_a_high_voltage():
    def flow(**options):
        solved = runpp(kf.dispatch(two_buses(), **options).to_pandapower()).res_line.iloc[0]
        ends = np.hypot([solved.p_from_mw, solved.p_to_mw], [solved.q_from_mvar, solved.q_to_mvar])
        return solved.loading_percent, ends.max(), solved.p_from_mw

    assert flow()[:2] == pytest.approx((80, 40 * 1.08), rel=1e-7)
    assert flow(flow_limit="mva")[:2] == pytest.approx((80 / 1.08, 40), rel=1e-7)
    assert flow(flow_limit="mw")[2] == pytest.approx(40, rel=1e-7)
    assert flow(line_limits=False)[2] > 100


@pytest.mark.parametrize(("kind", "per_percent"), [("current", 1.0), ("mva", 0.5), ("mw", 0.5)])
def test_the_shadow_price_of_a_branch(kind, per_percent):
    result, eased = (kf.dispatch(two_buses(p), flow_limit=kind) for p in (80, 80 + STEP))
    expected = (result.cost - eased.cost) / (STEP * per_percent)
    assert result.branches.shadow_price["line 0"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("table", ["trafo", "trafo3w"])
def test_transformer_loading_is_held_as_runpp_reports_it(table):
    net = two_buses()
    low, tertiary = pp.create_bus(net, 21.0), pp.create_bus(net, 10.0)
    if table == "trafo":
        pp.create_transformer(net, 1, low, "25 MVA 110/20 kV", parallel=2, df=0.9, tap_pos=-2)
    else:
        pp.create_transformer3w(net, 1, low, tertiary, "63/25/38 MVA 110/20/10 kV")
    net[table]["max_loading_percent"] = 70.0
    cost(net, "sgen", pp.create_sgen(net, low, 0, min_p_mw=0, max_p_mw=90, controllable=True), 1)
    solved = runpp(kf.dispatch(net).to_pandapower())
    assert solved[f"res_{table}"].loading_percent[0] == pytest.approx(70, rel=1e-7)


def test_classic_methods_list_the_overloads_that_they_leave():
    result = kf.dispatch(loaded("bus10"), method="cfs")
    over = result.branches.index[result.branches.loading_percent > 100]
    assert not result.check.within_limits
    assert len(over) == 2
    assert {(v.element, v.enforced) for v in result.check.violations} == {(k, False) for k in over}
    assert "(not enforced)" in str(result)
