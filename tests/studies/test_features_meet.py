"""Unit commitment, periods, names and result folders, where two of them meet."""

import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.cli.main import run
from kronflow.studies.scenarios.changes import changed


@pytest.fixture
def net():
    """A triangle with a cheap and a dear generator."""
    net = pp.create_empty_network()
    for name in ("North", "South", "East"):
        pp.create_bus(net, 110, name=name)
    for ends in ((0, 1), (1, 2), (0, 2)):
        pp.create_line_from_parameters(net, *ends, 20, 0.1, 0.4, 10, 0.6)
    for bus, price in enumerate((10, 30)):
        limits = {"min_p_mw": 10, "max_p_mw": 100, "controllable": True}
        pp.create_gen(net, bus, 30, slack=bus == 0, **limits)
        pp.create_poly_cost(net, bus, "gen", price)
    pp.create_load(net, 2, 60, 15)
    return net


def test_a_unit_may_stop_ahead_of_its_outage_to_be_back_sooner():
    units = pd.DataFrame({"unit": ["a", "b"], "p_min_mw": 0, "p_max_mw": 100, "c1": [10, 50]})
    profile = pd.DataFrame({"demand_mw": [1, 1, 1, 90, 90], "in_service:a": [1, 1, 0, 1, 1]})
    day = kf.schedule(units.assign(min_down_h=[3, 0]), profile, commit=True, gap=1e-7)
    assert day.commitment["a"].tolist() == [False, False, False, True, True]
    assert (day.cost, day.lower_bound) == pytest.approx((3 * 50 + 180 * 10,) * 2)


def test_a_wind_farm_that_is_stopped_is_curtailed():
    units = pd.DataFrame({"unit": ["w", "c"], "fuel": ["wind", "coal"], "p_max_mw": 100})
    units = units.assign(p_min_mw=[0, 50], c0=[1, 0], c1=[0, 50], must_run=[0, 1])
    profile = pd.DataFrame({"demand_mw": [50, 51, 95], "available_mw:w": 40})
    day = kf.schedule(units, profile, commit=True, gap=1e-7)
    assert day.commitment["w"].tolist() == [False, True, True]
    assert day.periods.curtailed_mw.tolist() == pytest.approx([40, 39, 0], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"ignore": "losses"}])
def test_a_commitment_keeps_a_gen_that_is_not_controllable(net, options):
    pp.create_poly_cost(net, pp.create_gen(net, 2, 20, controllable=False), "gen", 90)
    day = kf.schedule(net, [60, 70], commit=True, **options)
    assert day.outputs["gen 2"].tolist() == pytest.approx([20, 20])
    net.gen["must_run"] = 0
    assert not kf.schedule(net, [60, 70], commit=True, **options).commitment["gen 2"].any()


def test_a_unit_with_nothing_available_emits_nothing_in_one_period():
    units = pd.DataFrame({"unit": ["a", "b"], "p_min_mw": 0, "p_max_mw": 100, "c1": [1, 50]})
    units = units.assign(emission_c0=[3, 0], emission_c1=1)
    profile = pd.DataFrame({"demand_mw": 50, "available_mw:a": [0, 40]})
    emitted_t = [kf.dispatch(units, profile=profile, period=t).emission_t for t in (1, 2)]
    assert emitted_t == pytest.approx([50, 53])


def test_a_bus_name_serves_as_the_reference(net):
    by_name, by_label = (kf.dispatch(net, reference=bus).buses for bus in ("East", 2))
    pd.testing.assert_frame_equal(by_name, by_label)
    net.bus["name"] = "East"
    with pytest.raises(kf.InputError, match="name of 3 buses"):
        kf.dispatch(net, reference="East")


def test_a_folder_of_results_stands_for_its_dispatch(net, tmp_path):
    pp.to_json(net, case := str(tmp_path / "net.json"))
    assert run(["dispatch", case, "--out", str(folder := tmp_path / "out")]) == 0
    assert kf.audit(case, folder).excess_cost == pytest.approx(0, abs=1e-6)
    assert kf.contingencies(case, at=folder).at == "the given dispatch"


def test_an_outage_is_not_said_to_be_screened_where_its_element_is_out(net):
    profile = pd.DataFrame({"demand_mw": [50, 60], "in_service:line 0": [1, 0]})
    assert "3 outages in 2 periods" in str(kf.contingencies(net, profile=profile))


def test_an_audit_keeps_a_unit_out_where_its_status_is_blank(net):
    net.gen.loc[1, "in_service"] = False
    profile = pd.DataFrame({"demand_mw": [50, 60], "in_service:gen 1": [1, None]})
    day = kf.schedule(net, profile)
    audit = kf.audit(net, day, profile=profile)
    assert day.outputs["gen 1"].tolist() == pytest.approx([10, 0])
    assert audit.ok
    assert (audit.optimum_cost, audit.lower_bound) == pytest.approx((day.cost, day.cost))


def test_a_profile_does_not_undo_the_outages_of_a_scenario(net):
    case = changed(kf.load(net), {"units_out": ["gen 1"], "branches_out": ["line 0"]})
    profile = pd.DataFrame({"demand_mw": [50, 60], "in_service:gen 1": 1, "in_service:line 0": 1})
    net.gen.loc[1, "in_service"] = net.line.loc[0, "in_service"] = False
    by_hand = kf.schedule(net, [50, 60]).periods.cost.tolist()
    assert kf.schedule(case, profile).periods.cost.tolist() == pytest.approx(by_hand)
    assert kf.dispatch(case, profile=profile, period=2).cost == pytest.approx(by_hand[1])


def test_a_returned_net_keeps_the_costs_of_cold_starts(net):
    units = pd.DataFrame({"unit": ["gen 1"], "startup_cost": "1:10;3:500", "initial_h": -5})
    returned = kf.dispatch(net, units=units).to_pandapower()
    assert kf.schedule(returned, [50, 130], commit=True, ignore="losses").startup_cost == 500


def test_a_commitment_joins_statuses_that_a_profile_gives_by_name(net):
    net.gen["name"] = ["Coal", "Gas"]
    profile = pd.DataFrame({"demand_mw": [50, 130], "in_service:Gas": 1})
    day = kf.schedule(net, profile, commit=True)
    for period, running in ((1, {"gen 0"}), (2, {"gen 0", "gen 1"})):
        found = kf.contingencies(net, profile=profile, at=day, period=period, outages="units")
        assert set(found.outages.index) == running


def test_a_schedule_of_other_numbered_periods_is_refused(net):
    demands_mw = [50, 60, 70, 80]
    earlier = kf.schedule(net, demands_mw, end=3)
    with pytest.raises(kf.InputError, match="has none of the profile's"):
        kf.contingencies(net, profile=demands_mw, start=3, at=earlier)
