"""What counts as curtailment, and why it happened: the same in dispatches and schedules."""

import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import kronflow as kf
from small_nets import cost, line, shipped


def split(result):
    """The total, what the network forced, and what low prices caused."""
    measure = "mwh" if result.kind == "schedule" else "mw"
    names = [f"curtailed{cause}_{measure}" for cause in ("", "_by_network", "_by_price")]
    assert [result.to_dict()[name] for name in names] == [getattr(result, n) for n in names]
    return [getattr(result, name) for name in names]


def both(case, **options):
    """The split of a dispatch, which a schedule of two half hours must repeat."""
    result = kf.dispatch(case, **options)
    day = kf.schedule(case, pd.DataFrame({"load_scale": 1.0, "hours": [0.5, 0.5]}), **options)
    assert split(day) == approx(split(result), abs=1e-4)
    return result, split(result)


def wind_and_gas(**more):
    units = {"unit": ["wind", "gas"], "p_min_mw": 0, "p_max_mw": [50, 100], "c1": [0, 60]}
    return pd.DataFrame(units | more)


def behind_a_line(price, own_cost=0.0, table="sgen", load_mw=100.0):
    """A unit of 80 MW, behind a line that carries about 38 MW to the load and the grid."""
    net = shipped("empty")
    pp.create_buses(net, 2, 110.0)
    line(net, 0, 1, 1.0)
    net.line["max_i_ka"], net.line["max_loading_percent"] = 0.2, 100.0
    cost(net, "ext_grid", pp.create_ext_grid(net, 0, min_p_mw=-200, max_p_mw=200), price)
    create = pp.create_sgen if table == "sgen" else pp.create_gen
    cost(net, table, create(net, 1, 0, min_p_mw=0, max_p_mw=80, controllable=True), own_cost)
    pp.create_load(net, 0, load_mw)
    return net


def test_the_headroom_of_a_thermal_generator_is_not_curtailment():
    day = pd.DataFrame({"demand_mw": [60, 25], "available_mw:wind": 40, "available_mw:gas": 90})
    result = kf.schedule(wind_and_gas(), day)
    assert result.periods.curtailed_mw.tolist() == approx([0, 15])
    assert split(result) == approx([15, 0, 15])
    assert "15.000 MWh, all caused by low prices" in str(result)


def test_a_fleet_is_curtailed_alike_in_a_dispatch():
    assert both(wind_and_gas(), demand_mw=20)[1] == approx([30, 0, 30])


@pytest.mark.parametrize("opf", [False, True])
@pytest.mark.parametrize("own_cost", [0, -20, 5])
def test_a_full_line_forces_curtailment(own_cost, opf):
    result, found = both(behind_a_line(50, own_cost), opf=opf)
    unused_mw = 80 - result.units.p_mw["sgen 0"]
    assert 30 < unused_mw < 50 and found == approx([unused_mw, unused_mw, 0])
    assert "all forced by the network" in str(result)


def test_a_negative_price_causes_curtailment_and_the_grid_is_never_curtailed():
    assert both(behind_a_line(-10))[1] == approx([80, 0, 80])


def test_a_day_has_both_causes():
    result = kf.schedule(
        behind_a_line(0), pd.DataFrame({"load_scale": 1, "c1:ext_grid 0": [50, -9]})
    )
    unused_mw = 80 - result.outputs["sgen 0"][1]
    assert split(result) == approx([80 + unused_mw, unused_mw, 80])


def test_a_cheap_generator_behind_a_full_line_is_not_curtailed():
    assert both(behind_a_line(50, 20, "gen"))[1] == [0, 0, 0]


def test_variable_generation_with_a_cost_counts_only_below_the_price():
    day = pd.DataFrame({"load_scale": 1, "available_mw:gen 0": 70, "c1:ext_grid 0": [50, 1]})
    result = kf.schedule(behind_a_line(50, 2, "gen"), day)
    assert result.periods.curtailed_mw.tolist() == approx([70 - result.outputs["gen 0"][1], 0])


@pytest.mark.parametrize(
    ("fuel", "price", "counted"), [("Wind", 1, [80, 0, 80]), ("ng", 50, [0] * 3)]
)
def test_a_known_fuel_decides(fuel, price, counted):
    units = pd.DataFrame({"unit": ["sgen 0"], "fuel": fuel})
    assert both(behind_a_line(price, 2), units=units)[1] == approx(counted)


def test_wind_beside_the_slack_bus_is_curtailed_by_the_line_beyond_it():
    net = behind_a_line(50, 30, "gen")
    net.load[["bus", "p_mw"]], net.ext_grid["min_p_mw"] = (1, 60.0), 0.0
    cost(net, "sgen", pp.create_sgen(net, 0, 0, min_p_mw=0, max_p_mw=50, controllable=True), 0)
    result, found = both(net)
    unused_mw = 50 - result.units.p_mw["sgen 0"]
    assert result.system_lambda == approx(0, abs=1e-6)
    assert unused_mw > 5 and found == approx([unused_mw, unused_mw, 0])


def test_a_surplus_is_not_put_down_to_a_small_load_pocket():
    net = behind_a_line(50, 30, "gen")
    net.load[["bus", "p_mw"]], net.ext_grid["min_p_mw"] = (1, 45.0), 0.0
    cost(net, "sgen", pp.create_sgen(net, 0, 0, min_p_mw=0, max_p_mw=500, controllable=True), 0)
    result, found = both(net)
    p_mw = result.units.p_mw
    unused_mw = 500 - p_mw["sgen 0"]
    assert 5 < p_mw["gen 0"] < 15
    assert found == approx([unused_mw, p_mw["gen 0"], unused_mw - p_mw["gen 0"]])


def test_each_island_goes_by_its_own_price():
    net = behind_a_line(50, 30)
    bus = pp.create_bus(net, 110.0)
    cost(net, "ext_grid", pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=200), 10)
    cost(net, "sgen", pp.create_sgen(net, bus, 0, min_p_mw=0, max_p_mw=20, controllable=True), 30)
    pp.create_load(net, bus, 30)
    units = both(net)[0].units
    assert units.curtailed_mw[["sgen 0", "sgen 1"]].tolist() == approx(
        [80 - units.p_mw["sgen 0"], 0]
    )


def test_an_island_that_an_outage_makes_has_its_own_price():
    net = behind_a_line(50, 0, "gen")
    pp.create_load(net, 1, 10)
    periods = kf.schedule(net, pd.DataFrame({"load_scale": 1, "in_service:line 0": [1, 0]})).periods
    assert periods.curtailed_by_network_mw[1] > 20
    assert periods.curtailed_by_price_mw.tolist() == approx([0, 70])


def test_wind_that_is_kept_as_reserve_has_neither_cause():
    result, found = both(wind_and_gas(reserve_max_mw=[None, 0]), demand_mw=80, reserve_mw=10)
    assert found == approx([10, 0, 0], abs=1e-6)
    assert "all held back for ramps, reserve" in str(result)


def test_the_falling_side_of_a_valve_point_is_not_a_free_unit():
    valves = pd.DataFrame({"unit": [1, 2], "valve_e": [60, 90], "valve_f": [0.11, 0.17]})
    assert kf.dispatch("bus10", units=valves, load_scale=0.9).curtailed_mw == 0
