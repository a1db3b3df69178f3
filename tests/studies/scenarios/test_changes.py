"""Each change is compared with the same change made in the case itself."""

import shutil
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import kronflow as kf
from kronflow.io.bundled import data_dir
from kronflow.io.tables.profiles import read_profile
from kronflow.studies.scenarios.changes import changed
from scenario_files import rows, write
from small_nets import triangle


def edited(tmp_path, name, table, row, **cells):
    folder = shutil.copytree(data_dir("networks") / name, tmp_path / name)
    frame = pd.read_csv(folder / f"{table}.csv").assign(in_service=1)
    for column, value in cells.items():
        frame.loc[row, column] = value
    frame.to_csv(folder / f"{table}.csv", index=False)
    return folder


@pytest.mark.parametrize(
    ("change", "table", "row", "cells"),
    [
        ("units_out = 1", "units", 0, {"in_service": 0}),
        ("units_out = [3]", "units", 2, {"in_service": 0}),
        ("branches_out = 5", "branches", 4, {"in_service": 0}),
        ("branches_out = 15", "branches", 14, {"in_service": 0}),
        ("branch.1.limit_mva = 90", "branches", 0, {"limit_mw": 90}),
        ("unit.2 = { c1 = 2.5, p_max_mw = 25 }", "units", 1, {"c1": 2.5, "p_max_mw": 25}),
        ("load.5.p_mw = 60", "buses", 4, {"p_load_mw": 60}),
    ],
)
def test_a_change_equals_the_edited_case(tmp_path, change, table, row, cells):
    options = 'case = "ieee30"\nload_scale = 1.1\nq_scale = 0.9\nflow_limit = "mva"\n'
    ours = kf.run(write(tmp_path, options + change)).results[0]
    case = edited(tmp_path, "ieee30", table, row, **cells)
    theirs = kf.dispatch(case, load_scale=1.1, q_scale=0.9, flow_limit="mva")
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8)
    assert ours.units.index.equals(theirs.units.index)
    assert ours.branches.index.equals(theirs.branches.index)
    assert set(ours.branches.limit_unit) == {"MVA"}


def test_a_unit_out_of_a_fleet_leaves_the_loss_formula(tmp_path):
    text = 'case = "gaing6"\ndemand_mw = 1000\nignore = ["ramps", "zones"]\n'
    out = rows(tmp_path, text + "units_out = 2")[0]
    idle = rows(tmp_path, text + "unit.2 = { p_min_mw = 0, p_max_mw = 0, c0 = 0 }")[0]
    assert out["cost"] == pytest.approx(idle["cost"], rel=1e-9)


def test_zones_can_be_given_and_lifted(tmp_path):
    text = """
    case = "gaing6"
    reading.decimal = "comma"
    sweep.unit.1.zones = [[], [[440.125, 470.5]]]
    """
    assert list(kf.run(write(tmp_path, text)).outputs[1]) == pytest.approx([447.5, 440.125], 1e-4)


def test_a_branch_limit_can_be_lifted(tmp_path):
    text = 'case = "ieee30"\nload_scale = 1.3\nq_scale = 1\nsweep.branch.1.limit_mw = [130, inf]'
    costs = [row["cost"] for row in rows(tmp_path, text)]
    assert costs == pytest.approx([1134.2173, 1130.2364], rel=1e-7)


@pytest.fixture(scope="module")
def case9():
    return kf.load(pn.case9())


def test_a_loading_limit_equals_that_of_the_net(case9):
    net = pn.case9()
    net.line.loc[6, "max_loading_percent"] = 40
    ours = kf.dispatch(changed(case9, {"branch": {"line 6": {"max_loading_percent": 40}}}))
    assert ours.cost == pytest.approx(kf.dispatch(net).cost, rel=1e-8)
    assert ours.cost > kf.dispatch(case9).cost + 1


@pytest.mark.parametrize("change", [{"units_out": ["ext_grid 0"]}, {"branches_out": ["line 0"]}])
def test_a_gen_takes_over_when_the_slack_is_out_or_cut_off(case9, change):
    net = pn.case9()
    net.ext_grid["in_service"], net.gen["slack"] = False, [True, False]
    net.line.loc[0, "in_service"] = "units_out" in change
    result = kf.dispatch(changed(case9, change))
    assert result.cost == pytest.approx(kf.dispatch(net).cost, rel=1e-8)
    assert "Unit gen 0 takes over as a slack." in result.notes
    assert case9.network.net.ext_grid.in_service.all()


def test_the_reference_stays_at_its_bus_if_a_unit_is_left_there():
    net = pn.case9()
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, min_p_mw=0, max_p_mw=99), "gen", 30)
    result = kf.dispatch(changed(kf.load(net), {"units_out": ["ext_grid 0"]}))
    assert list(result.islands.index) == [0]


def test_a_part_with_a_unit_and_a_load_runs_alone(case9):
    result = kf.dispatch(changed(case9, {"branches_out": ["line 1", "line 4"]}))
    assert sorted(result.islands.demand_mw) == pytest.approx([90, 225])


def test_lost_load_is_in_the_row_and_is_not_moved_elsewhere(tmp_path):
    text = 'case = "ieee30"\ndemand_mw = 311.74\nsweep.branches_out = [[], [34]]'
    result = kf.run(write(tmp_path, text))
    assert list(result.table["unsupplied_mw"]) == pytest.approx([0, 3.85])
    assert result.results[1].demand_mw == pytest.approx(311.74 - 3.85)
    assert "1 of 2 runs leave load unsupplied" in repr(result)


def test_lost_load_is_not_moved_elsewhere_by_a_profile(tmp_path):
    text = 'case = "ieee30"\nstudy = "schedule"\nprofile = [283.4, 311.74]\nbranches_out = 34'
    assert rows(tmp_path, text)[0]["energy_mwh"] == pytest.approx(2.1 * 279.9)


@pytest.mark.parametrize("study", ["schedule", "compare", "factors", "losses", "contingencies"])
def test_a_study_over_a_profile_gives_the_largest_lost_load(tmp_path, study):
    write(tmp_path, "load_scale\n0.7\n0.9\n" + "0.8\n0.85\n" * 3, "day.csv")
    text = f'case = "ieee30"\nstudy = "{study}"\nprofile = "day.csv"\nbranches_out = 34\n'
    text += 'outages = "units"' * (study == "contingencies")
    assert rows(tmp_path, text)[0]["unsupplied_mw"] == pytest.approx(0.9 * 3.5)


def test_the_least_demand_of_a_dispatchable_load_counts_as_lost():
    net = pn.case9()
    bus = pp.create_bus(net, 345)
    pp.create_line_from_parameters(net, 4, bus, 1, 1, 10, 0, 1)
    load = pp.create_load(net, bus, 8, controllable=True, min_p_mw=5, max_p_mw=10)
    pp.create_poly_cost(net, load, "load", 0)
    case = changed(kf.load(net), {"branches_out": ["line 9"]})
    assert sum(case.network.unsupplied_mw.values()) == 5


def test_losing_every_source_is_infeasible(case9):
    with pytest.raises(kf.InfeasibleError, match="no unit"):
        changed(case9, {"units_out": ["gen 0", "gen 1"], "branches_out": ["line 0"]})


@pytest.mark.parametrize("column", ["available_mw", "p_mw", "c1"])
def test_a_profile_forgets_a_unit_that_is_out(tmp_path, column):
    write(tmp_path, f"period,demand_mw,{column}:2\n1,700,60\n2,720,60\n", "day.csv")
    text = """
    case = "gaing6"
    study = "schedule"
    profile = "day.csv"
    ignore = ["zones", "ramps"]
    sweep.outage = "units"
    """
    assert {row["status"] for row in rows(tmp_path, text)} == {"optimal"}


def test_random_loads_follow_the_seed_and_the_draw_alone():
    case = kf.load("ieee30")
    base = case.network.loads.mva

    def factors(**settings):
        return changed(case, {"load_noise": 0.05, **settings}).network.loads.mva / base

    draws = np.array([factors(draw=draw) for draw in range(100)])
    assert np.abs(draws.imag).max() < 1e-12
    assert (draws.real.mean(), draws.real.std()) == pytest.approx((1, 0.05), abs=0.004)
    assert (factors(draw=7, method="cfs") == draws[7]).all()
    assert (factors(draw=7, seed=1) != draws[7]).all()


@pytest.fixture
def linked(tmp_path):
    """Two triangles that only a DC line joins. The second has no unit but its grid connection."""
    net = triangle(triangle(), buses=(3, 4, 5))
    net.gen.loc[1, "in_service"] = False
    pp.create_dcline(net, 2, 5, 10.0, 2.0, 0.3, 1.0, 1.0, max_p_mw=30.0)
    pp.to_json(net, tmp_path / "linked.json")
    return 'case = "linked.json"\n'


@pytest.mark.parametrize("opf", ["false", "true"])
def test_a_dc_line_stops_when_one_end_loses_its_supply(tmp_path, linked, opf):
    text = f'{linked}opf = {opf}\nunits_out = ["ext_grid 1"]'
    (row,) = rows(tmp_path, text)
    assert row["cost"] == pytest.approx(kf.dispatch(triangle(), opf=opf == "true").cost)
    assert row["unsupplied_mw"] == 90
    assert "lost at one end of dcline 0" in row["note"]


@pytest.mark.parametrize(
    ("options", "held"),
    [("", True), ("opf = true", False), ('ignore = ["losses"]', False)],
)
def test_a_sweep_has_only_the_notes_that_hold_under_its_options(tmp_path, linked, options, held):
    result = kf.run(write(tmp_path, f"{linked}{options}\nsweep.load_scale = [0.9, 1.0]"), workers=1)
    assert ("stays at its p_mw" in str(result)) == held


def test_a_sweep_says_that_an_option_had_no_effect(tmp_path):
    found = rows(
        tmp_path, 'case = "ieee30"\nsigma = 2.0\nsweep.method = ["newton", "icfs"]', workers=1
    )
    assert ["no effect" in row["note"] for row in found] == [True, False]


@pytest.mark.parametrize(
    ("key", "value"), [("emission_price", 2.0), ("emission_cap", 30.0), ("reserve_mw", 20.0)]
)
def test_emissions_and_reserve_reach_the_studies_that_hold_them(tmp_path, key, value):
    text = f'case = "saadat5"\nunit.1.emission_c1 = 1.0\n{key} = {value}\n'
    (row,) = rows(tmp_path, f"{text}repeats = 1")
    units = pd.DataFrame({"unit": [1], "emission_c1": [1.0]})
    wanted = kf.dispatch("saadat5", units=units, **{key: value})
    assert (row["method"], row["cost"]) == (wanted.method, pytest.approx(wanted.cost))
    with pytest.raises(kf.InputError, match=f"{key} is for dispatch.*not for factors"):
        rows(tmp_path, f'{text}study = "factors"')


SECURED = 'case = "pglib:case5_pjm"\nsecure = "branches"\n'


def test_an_emergency_rating_follows_a_changed_limit(tmp_path):
    changes = ("limit_mva = 360", "max_loading_percent = 150", "limit_mva = 1e5", "limit_mva = inf")
    costs = [rows(tmp_path, f"{SECURED}branch.6.{change}")[0]["cost"] for change in changes]
    assert costs[0::2] == pytest.approx(costs[1::2])
    assert costs[2] < costs[0] < rows(tmp_path, SECURED)[0]["cost"]


def test_an_export_has_the_changed_emergency_rating(tmp_path):
    (row,) = rows(tmp_path, f'{SECURED}branch.6.limit_mva = 400\nexport = "solved.json"')
    again = kf.dispatch(tmp_path / "solved.json", secure="branches")
    assert again.cost == pytest.approx(row["cost"])


@pytest.mark.parametrize(("secured", "left"), [("[1, 2]", "secure = [2]"), ("[1]", "")])
def test_a_branch_that_is_out_needs_no_securing(tmp_path, secured, left):
    text = 'case = "pglib:case5_pjm"\nload_scale = 0.6\nbranches_out = [1]\n'
    (row,), (expected,) = (rows(tmp_path, text + more) for more in (f"secure = {secured}", left))
    assert row["cost"] == pytest.approx(expected["cost"])


def test_a_renamed_column_is_not_a_key_of_the_scenario(tmp_path):
    text = 'case = "saadat5"\nunit.1.c1 = 6.5\n'
    write(tmp_path, "unit,c1\n2,0.01\n", "misnamed.csv")
    write(tmp_path, "unit,c2\n2,0.01\n", "named.csv")
    (row,) = rows(tmp_path, f'{text}units = "misnamed.csv"\nreading.column = ["c1=c2"]')
    assert row["cost"] == rows(tmp_path, f'{text}units = "named.csv"')[0]["cost"]


@pytest.mark.parametrize("load_scale", [1.0, 1.2])
def test_an_outage_keeps_the_load_of_a_profile_in_mw(load_scale):
    net = pn.case9()
    pp.create_sgens(net, [4, 6], [50.0, 10.0])
    profile = pd.DataFrame({"demand_mw": [250, 280], "p_mw:sgen 0": [10, 60]})
    case = replace(kf.load(net), profile=read_profile(profile))
    found = kf.schedule(changed(case, {"load_scale": load_scale, "branches_out": ["line 4"]}))
    net.line.loc[4, "in_service"] = False
    assert found.periods.demand_mw.tolist() == pytest.approx(
        [250 * load_scale - 10, 280 * load_scale - 60]
    )
    assert found.cost == pytest.approx(kf.schedule(net, profile, load_scale=load_scale).cost)


def test_an_added_unit_can_be_changed_and_taken_out(tmp_path):
    write(tmp_path, "unit,bus,p_min_mw,p_max_mw,c1\nnew,3,0,30,1\n", "more.csv")
    text = 'case = "saadat5"\nunits = "more.csv"\nunit.new.p_max_mw = 20\nsweep.outage = "units"'
    costs = {row["outage"]: row["cost"] for row in rows(tmp_path, text)}
    added = pd.DataFrame({"unit": ["new"], "bus": 3, "p_min_mw": 0, "p_max_mw": 20, "c1": 1})
    assert costs["none"] == pytest.approx(kf.dispatch("saadat5", units=added).cost)
    assert costs["unit new"] == pytest.approx(kf.dispatch("saadat5").cost)


def test_a_note_on_an_sgen_goes_once_it_is_a_unit(tmp_path):
    net = triangle()
    pp.create_sgen(net, 2, 5.0, emission_c1=1.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    write(tmp_path, "unit,c1\nsgen 0,1\n", "more.csv")
    for more, noted in (("", True), ('units = "more.csv"', False)):
        result = kf.run(write(tmp_path, f'case = "net.json"\nsweep.load_scale = [1, 0.9]\n{more}'))
        assert any("in no total or cap" in note for note in result.notes) == noted
