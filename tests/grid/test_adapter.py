"""Each kind of pandapower element is modelled correctly, or refused by name."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from small_nets import apply, assert_optimal, cost, line, runpp, shipped, triangle


def dispatched(net):
    result = kf.dispatch(net)
    assert_optimal(net, result)
    return result


def test_buses_numbered_10_3_7_with_a_closed_coupler():
    net = triangle(buses=(10, 3, 7))
    pp.create_bus(net, 110.0, index=5)
    pp.create_switch(net, 7, 5, "b", closed=True)
    pp.create_load(net, 5, 15.0, 5.0)
    result = dispatched(net)
    assert list(result.buses.index) == [10, 3, 7, 5]
    assert list(result.units.bus) == [10, 3]
    assert result.demand_mw == pytest.approx(105)
    assert result.buses.price[7] == result.buses.price[5] > result.buses.price[10]
    factors = kf.penalty_factors(net).buses.penalty_factor
    assert factors[7] == factors[5] < factors[10] == 1


def test_a_costed_unit_out_of_service_costs_nothing():
    net = triangle()
    expected = kf.dispatch(net).cost
    cost(
        net,
        "gen",
        pp.create_gen(net, 2, 50.0, min_p_mw=0, max_p_mw=90, in_service=False),
        1,
        c0=500,
    )
    result = dispatched(net)
    assert result.cost == pytest.approx(expected, rel=1e-12)
    assert "gen 1" not in result.units.index
    assert "gen 1" in result.notes[0]


def test_an_ext_grid_that_is_not_controllable_is_still_dispatched():
    net = triangle()
    expected = kf.dispatch(net).cost
    net.ext_grid["controllable"] = False
    assert dispatched(net).cost == pytest.approx(expected, rel=1e-12)


def test_a_gen_made_with_pandapowers_defaults_is_dispatched():
    net = triangle()
    cost(net, "gen", pp.create_gen(net, 2, 1.0, min_p_mw=0, max_p_mw=50), 10)
    assert dispatched(net).units.p_mw["gen 1"] == 50


@pytest.mark.parametrize("side", ["lv", "hv"])
def test_a_tapped_and_shifted_transformer(side):
    net = triangle()
    low = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(
        net, 2, low, 63, 110, 21, 0.4, 14, 30, 0.1, shift_degree=150, tap_side=side, tap_neutral=0,
        tap_pos=3, tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    cost(
        net,
        "sgen",
        pp.create_sgen(net, low, 0, 2, min_p_mw=0, max_p_mw=60, controllable=True),
        19,
        0.1,
    )
    result = dispatched(net)
    solved = runpp(apply(net, result.units.p_mw))
    np.testing.assert_allclose(result.buses.vm_pu, solved.res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize(("slope", "expected_mw"), [(21.0, 70.0), (40.0, 30.0)])
def test_a_piecewise_unit_beside_a_quadratic_one(slope, expected_mw):
    net = triangle()
    net.poly_cost = net.poly_cost[net.poly_cost.et != "gen"]
    pp.create_pwl_cost(net, 0, "gen", [[10, 30, 15], [30, 70, slope], [70, 100, 50]])
    result = dispatched(net)
    grid_mw = result.units.p_mw["ext_grid 0"]
    assert result.units.p_mw["gen 0"] == pytest.approx(expected_mw)
    assert result.units.limit["gen 0"] == "breakpoint"
    by_hand = 15 * 30 + slope * (expected_mw - 30) + 20 * grid_mw + 0.05 * grid_mw**2
    assert result.cost == pytest.approx(by_hand)


def test_all_kinds_of_unit_and_cost_together():
    net = triangle()
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 40.0}
    cost(net, "gen", pp.create_gen(net, 1, 0.0, 1.01, **limits), 22)
    cost(net, "sgen", pp.create_sgen(net, 2, 5.0, 3.0, scaling=0.5, **limits), 15, 0.1)
    net.poly_cost["cp3_eur_per_mw3"] = np.where(net.poly_cost.et == "sgen", 0.004, 0.0)
    cost(net, "load", pp.create_load(net, 2, 5.0, 1.0, **limits), -30, 0.2, c0=7)
    storage = pp.create_storage(net, 0, 0.0, 100.0, **(limits | {"min_p_mw": -20.0}))
    pp.create_pwl_cost(net, storage, "storage", [[-20, -5, -30], [-5, 40, -10]])
    cost(net, "gen", pp.create_gen(net, 1, 8.0, 1.01, scaling=0.5, controllable=False), 100)
    pp.create_sgen(net, 0, 6.0)
    result = dispatched(net)
    p, paid = result.units.p_mw, result.units.cost
    assert p["gen 2"] == 4
    assert p["storage 0"] == pytest.approx(5)
    assert -40 < p["load 1"] < 0
    assert paid["load 1"] == pytest.approx(7 + 30 * p["load 1"] + 0.2 * p["load 1"] ** 2)
    assert paid["storage 0"] == pytest.approx(150)
    assert paid["sgen 0"] == pytest.approx(np.polyval([0.004, 0.1, 15, 0], p["sgen 0"]))
    assert result.demand_mw == pytest.approx(84)


def test_hidden_buses_wards_shunts_and_motors():
    net = triangle()
    middle, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(net, 2, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, middle, 10.0, 2.0)
    pp.create_motor(net, low, 3.0, 0.9)
    pp.create_xward(net, 2, 4.0, 1.0, 1.0, 0.5, 2.0, 30.0, 1.0)
    pp.create_ward(net, 1, 2.0, 1.0, 0.5, 0.2)
    pp.create_shunt(net, 2, -5.0, 0.4)
    pp.create_switch(net, 2, line(net, 0, 2), "l", closed=False)
    pp.create_switch(net, low, pp.create_bus(net, 10.0), "b", z_ohm=0.5)
    pp.create_impedance(net, 0, 1, 0.02, 0.1, 100, rtf_pu=0.03, xtf_pu=0.12)
    result = dispatched(net)
    assert list(result.units.index) == ["ext_grid 0", "gen 0"]
    assert result.demand_mw == pytest.approx(90 + 10 + 3 + 4 + 2)
    assert list(result.buses.index) == list(net.bus.index)


def test_a_dcline_is_a_fixed_transfer_whose_loss_counts():
    net = triangle()
    pp.create_dcline(net, 0, 2, 20.0, 2.0, 0.5, 1.02, 1.0)
    result = dispatched(net)
    solved = result.to_pandapower()
    assert result.demand_mw == pytest.approx(90)
    assert result.loss_mw == pytest.approx(solved.res_line.pl_mw.sum() + 0.9, abs=1e-5)


def test_islands_are_dispatched_apart():
    one, other = triangle(), triangle()
    other.load.p_mw = 50.0
    both = triangle(triangle(), buses=(3, 4, 5))
    both.load.loc[1, "p_mw"] = 50.0
    result, apart = kf.dispatch(both), [kf.dispatch(one), kf.dispatch(other)]
    assert result.cost == pytest.approx(sum(part.cost for part in apart))
    assert list(result.islands.system_lambda) == pytest.approx([p.system_lambda for p in apart])
    assert result.rounds.cost.iloc[-1] == pytest.approx(result.cost)
    both.load.loc[1, "p_mw"] = 320.0
    with pytest.raises(kf.InfeasibleError, match="island of slack bus 3"):
        kf.dispatch(both)


def test_unsupplied_load_and_stranded_units_are_named():
    net = triangle(triangle(), buses=(3, 4, 5))
    net.ext_grid.loc[1, "in_service"] = False
    pp.create_load(net, pp.create_bus(net, 110.0), 7.0)
    result = kf.dispatch(net)
    lost = {v.element: v.excess for v in result.check.violations if v.kind == "unsupplied"}
    assert lost == {"load 1": 90, "load 2": 7}
    assert result.cost == pytest.approx(kf.dispatch(triangle()).cost)
    assert result.buses.price.isna().tolist() == [False] * 3 + [True] * 4
    assert "No slack reaches unit gen 1" in str(result)


@pytest.mark.parametrize("bus", [0, 2])
def test_a_second_ext_grid_is_dispatched_like_a_gen(bus):
    net, as_gen = triangle(), triangle()
    cost(
        net, "ext_grid", pp.create_ext_grid(net, bus, 1.02, 3.0, min_p_mw=0, max_p_mw=80), 21, 0.03
    )
    cost(
        as_gen,
        "gen",
        pp.create_gen(as_gen, bus, 0, 1.02, min_p_mw=0, max_p_mw=80, controllable=True),
        21,
        0.03,
    )
    result = kf.dispatch(net)
    assert result.cost == pytest.approx(dispatched(as_gen).cost)
    assert kf.dispatch(result.to_pandapower()).cost == pytest.approx(result.cost)


def test_a_slack_gen_keeps_its_limits():
    net = triangle()
    net.ext_grid["in_service"] = False
    slack = pp.create_gen(net, 0, 0, 1.02, slack=True, min_p_mw=0, max_p_mw=20, controllable=True)
    cost(net, "gen", slack, 5)
    assert runpp(kf.dispatch(net).to_pandapower()).res_gen.p_mw[slack] == pytest.approx(
        20, abs=1e-5
    )


def test_a_single_bus():
    net = shipped("empty")
    bus = pp.create_bus(net, 20.0)
    cost(net, "ext_grid", pp.create_ext_grid(net, bus), 10, 0.5)
    cost(net, "sgen", pp.create_sgen(net, bus, 0, min_p_mw=0, max_p_mw=30, controllable=True), 12)
    pp.create_load(net, bus, 9.0)
    result = kf.dispatch(net)
    assert list(result.units.p_mw) == pytest.approx([2, 7])
    assert result.system_lambda == pytest.approx(12)


def test_the_callers_net_is_not_changed_and_not_kept():
    net = triangle()
    net.user_pf_options = {"max_iteration": 0}
    before = copy.deepcopy(net)
    case = kf.load(net)
    result = kf.dispatch(case, load_scale=1.1)
    result.to_pandapower().line["length_km"] = 1.0
    for name, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], table)
    assert net.user_pf_options == before.user_pf_options
    net.line["length_km"] = 99.0
    pp.create_shunt(net, 2, 10.0, 5.0)
    assert kf.dispatch(case, load_scale=1.1).cost == result.cost


def test_a_dispatchable_unit_with_no_cost_is_refused_but_has_a_penalty_factor():
    net = triangle()
    pp.create_gen(net, 2, 10.0, min_p_mw=0, max_p_mw=50, controllable=True)
    with pytest.raises(kf.InputError, match=r"gen 1 .*no cost") as caught:
        kf.dispatch(net)
    assert caught.value.elements == ("gen 1",)
    assert 0.9 < kf.penalty_factors(net).units.penalty_factor["gen 1"] < 1
    costs = pd.DataFrame({"unit": ["gen 1"], "c1": [0.0]})
    assert kf.dispatch(kf.load(net, units=costs)).units.p_mw["gen 1"] == 50


def test_trade_without_limits_is_refused():
    net = triangle()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    net.poly_cost["cp2_eur_per_mw2"] = 0.0
    cost(net, "ext_grid", pp.create_ext_grid(net, 0, 1.02), 5)
    with pytest.raises(kf.InputError, match="without bound"):
        kf.dispatch(net)


def set_cell(table, column, value, row=0):
    def change(net):
        net[table].loc[row, column] = value

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (set_cell("load", "p_mw", np.nan), "load 0: p_mw"),
        (set_cell("load", "bus", 44), "load 0: its bus"),
        (set_cell("gen", "min_p_mw", 500.0), "gen 0: min_p_mw is above"),
        (set_cell("gen", "vm_pu", 0.0), "gen 0: vm_pu"),
        (set_cell("line", "length_km", 0.0, row=1), "impedance of line 1"),
        (set_cell("line", "x_ohm_per_km", np.nan, row=2), "impedance of line 2"),
        (set_cell("poly_cost", "cp2_eur_per_mw2", np.inf), "ext_grid 0: a coefficient"),
        (set_cell("ext_grid", "in_service", False), "no slack"),
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 90), "svc 0: FACTS"),
        (lambda net: pp.create_ssc(net, 2, 0, 5, 1.0), "ssc 0: FACTS"),
        (lambda net: pp.create_tcsc(net, 0, 2, 1, -10, 5, 140), "tcsc 0: FACTS"),
        (lambda net: pp.create_gen(net, 1, 0, 1.05, controllable=False), "gen 0, gen 1 control"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 9, 1]], check=False), "gen 0: it has"),
        (
            lambda net: pp.create_dcline(net, 0, pp.create_bus(net, 110), 5, 1, 0, 1.02, 1),
            "dcline 0 ends",
        ),
    ],
)
def test_refusals_name_the_element(change, words):
    net = triangle()
    change(net)
    with pytest.raises(kf.InputError, match=words):
        kf.dispatch(net)


@pytest.mark.parametrize("state", ["bus out", "line open", "standby trafo"])
def test_hidden_buses_behind_a_phase_shift_pass_the_check(state):
    net = shipped("empty")
    high, (a, b, c) = pp.create_bus(net, 110), pp.create_buses(net, 3, 20)
    cost(net, "ext_grid", pp.create_ext_grid(net, high), 30)
    pp.create_transformer(net, high, a, "25 MVA 110/20 kV")
    pp.create_load(net, b, 3, 1)
    pp.create_lines(net, [a, b], [b, c], 2, "NA2XS2Y 1x185 RM/25 12/20 kV")
    if state == "bus out":
        net.bus.loc[c, "in_service"] = False
    elif state == "line open":
        pp.create_switch(net, c, 1, "l", closed=False)
    else:
        standby = pp.create_transformer(net, high, a, "25 MVA 110/20 kV")
        pp.create_switch(net, a, standby, "t", closed=False)
    slack_mw = runpp(net).res_ext_grid.p_mw[0]
    assert kf.dispatch(net).cost == pytest.approx(30 * slack_mw)
    assert kf.audit(net, [slack_mw]).ok


@pytest.mark.parametrize("heavy", ["export", "ward"])
def test_open_limits_allow_far_more_than_the_load(heavy):
    net = triangle()
    net.load[["p_mw", "q_mvar"]] = 0.5, 0.0
    for table in (net.ext_grid, net.gen):
        table[["min_p_mw", "max_p_mw"]] = -1e9, 1e9
    if heavy == "export":
        net.poly_cost.loc[1, "cp1_eur_per_mw"] = 1.0
    else:
        pp.create_ward(net, 2, 0, 0, 60, 0)
    result = dispatched(net)
    assert result.units.p_mw.max() > 30
    assert result.saving > -1e-4
