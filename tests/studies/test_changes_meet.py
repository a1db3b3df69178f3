"""Where changes meet each other: arithmetic, or the net edited by hand, gives the right value."""

import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.checks.ac import check_ac
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network
from kronflow.studies.scenarios.changes import changed
from scenario_files import rows


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture
def net():
    """A grid, a generator with a 100 MW load, and a spur with a load of 20 MW and a fixed sgen."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    for ends in ((0, 1), (0, 1), (1, 2)):
        pp.create_line_from_parameters(net, *ends, 10, 0.1, 0.4, 0, 0.8, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=-99, max_p_mw=300), "ext_grid", 20)
    limits = {"min_p_mw": 10, "max_p_mw": 200, "min_q_mvar": -90, "max_q_mvar": 90}
    pp.create_poly_cost(net, pp.create_gen(net, 1, 10, **limits), "gen", 50, cp0_eur=7)
    pp.create_loads(net, [1, 2], [100, 20], [30, 5])
    pp.create_sgen(net, 2, 8)
    return net


@pytest.mark.parametrize("without", [{"ignore": "losses"}, "formula"])
def test_only_loads_are_scaled_when_the_network_is_left_out(net, without):
    options = {"loss": kf.loss_formula(net, samples=2)} if without == "formula" else without
    case = kf.load(net, **options)
    assert kf.load(case, load_scale=0.5).demand_mw == pytest.approx(60 - 8)
    scheduled = kf.schedule(case, pd.DataFrame({"load_scale": [0.5, 1.5]}))
    assert scheduled.periods.demand_mw.tolist() == pytest.approx([52, 172])
    single = pd.DataFrame({"p_load_mw:0": [40, 50], "p_mw:sgen 0": [0, 3]})
    assert kf.schedule(case, single).periods.demand_mw.tolist() == pytest.approx([60, 67])


def test_options_in_two_calls_are_those_of_one(net):
    together = kf.load(net, load_scale=1.2, q_scale=0.5).network.loads.mva
    assert together.tolist() == pytest.approx([120 + 15j, 24 + 2.5j])
    assert (kf.load(kf.load(net, q_scale=0.5), load_scale=1.2).network.loads.mva == together).all()
    assert kf.load(kf.load(net, load_scale=2), load_scale=0.25).demand_mw == pytest.approx(52)


def test_what_is_ignored_stays_so_after_a_table():
    zones = pd.DataFrame({"unit": [1], "zones": ["440-460"]})
    assert not kf.load(kf.load("gaing6", ignore="zones"), units=zones).fleet.zones


def test_a_changed_case_can_be_pickled_and_changed_further(net):
    case = kf.load(net, units=pd.DataFrame({"unit": ["gen 0"], "c1": [5]}), ignore="losses")
    case = kf.load(pickle.loads(pickle.dumps(case)), load_scale=0.5)
    assert (case.demand_mw, case.fleet.costs.c1[1]) == (52, 5)


def test_a_fleet_that_a_program_edits_survives_later_changes(net):
    case = kf.load(net, ignore="losses")
    case = replace(case, fleet=replace(case.fleet, p_min_mw=np.array([0.0, 33.0])))
    case = kf.load(case, load_scale=0.5)
    assert (case.demand_mw, case.fleet.p_min_mw[1]) == (52, 33)


@pytest.mark.parametrize("opf", [False, True])
@pytest.mark.parametrize("column", ["available_mw:gen 0", "p_mw:gen 0", "in_service:gen 0"])
def test_a_generator_that_is_out_gives_no_reactive_power(net, column, opf):
    scheduled = kf.schedule(net, pd.DataFrame({column: [np.nan, 0], "load_scale": 1}), opf=opf)
    net.gen["in_service"] = False
    single = kf.dispatch(net, opf=opf)
    assert scheduled.periods.cost.iloc[1] == pytest.approx(single.cost, rel=1e-7)
    assert scheduled.voltages.iloc[1].tolist() == pytest.approx(single.buses.vm_pu.tolist(), 1e-6)


def test_a_wind_farm_keeps_its_voltage_at_no_output(net):
    net.gen["min_p_mw"] = 0.0
    scheduled = kf.schedule(net, pd.DataFrame({"available_mw:gen 0": [0]}))
    assert scheduled.voltages.iloc[0, 1] == pytest.approx(1.0)
    assert "off_holds_voltage" in codes(scheduled)


def test_a_grid_that_can_take_power_is_off_at_0_mw_available(net):
    net.poly_cost["cp1_eur_per_mw"] = [80.0, 50.0]
    scheduled = kf.schedule(net, pd.DataFrame({"available_mw:ext_grid 0": [300, 0]}))
    assert scheduled.outputs["ext_grid 0"].iloc[0] < -50
    assert scheduled.outputs["ext_grid 0"].iloc[1] == 0
    assert scheduled.periods.system_lambda.iloc[1] == pytest.approx(50)


def test_a_period_with_no_voltage_control_is_named(net):
    out = pd.DataFrame({"in_service:gen 0": [1, 0], "in_service:ext_grid 0": [1, 0]})
    with pytest.raises(kf.InfeasibleError, match=r"Period 2.*holds a voltage"):
        kf.schedule(net, out)


def test_a_long_schedule_is_checked_in_each_topology(net):
    scale = np.linspace(0.5, 1.2, 60)
    profile = pd.DataFrame({"load_scale": scale, "in_service:line 2": np.arange(60) % 3 > 0})
    scheduled = kf.schedule(net, profile)
    lost_mw = 20 * scale * (np.arange(60) % 3 == 0)
    assert scheduled.periods.unsupplied_mw.tolist() == pytest.approx(lost_mw)
    listed = [v.excess for v in scheduled.check.violations if v.kind == "unsupplied"]
    assert listed == pytest.approx(lost_mw[::3])
    assert scheduled.loadings["line 2"].isna().tolist() == (lost_mw > 0).tolist()


def test_loss_factors_follow_the_statuses(net):
    found = kf.penalty_factors(net, profile=pd.DataFrame({"in_service:line 0": [1, 0]}))
    intact = kf.dispatch(net).loss_mw
    net.line.loc[0, "in_service"] = False
    assert found.loss_mwh == pytest.approx(intact + kf.dispatch(net).loss_mw, rel=1e-7)


def test_a_loss_formula_refuses_a_network_that_changes(net):
    profile = pd.DataFrame(
        {"load_scale": np.linspace(0.6, 1, 40), "in_service:line 0": [0] + [1] * 39}
    )
    with pytest.raises(kf.InputError, match=r"Period 1.*one network only"):
        kf.loss_formula(net, profile=profile)


def test_unsupplied_load_is_named_without_the_network(net):
    result = kf.dispatch(changed(kf.load(net), {"branches_out": ["line 2"], "ignore": ["losses"]}))
    assert result.demand_mw == 100
    assert any("load 1: 20 MW are unsupplied" in note for note in result.notes)


def test_a_part_with_only_generation_stops(net):
    net.load.loc[1, "in_service"] = False
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=9), "gen", 1)
    result = kf.dispatch(changed(kf.load(net), {"branches_out": ["line 2"]}))
    assert "Unit gen 1 is cut off, and stops." in result.notes


def test_a_given_limit_keeps_its_unit(net):
    settings = {"flow_limit": "mw", "branch": {"line 0": {"limit_mva": 50}}}
    assert changed(kf.load(net), settings).network.branches.kind.tolist() == ["mva", "mw", "mw"]


@pytest.mark.parametrize("study", ["schedule", "factors", "losses"])
def test_a_profile_in_mw_refuses_random_loads(net, study, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    text = f'case = "net.json"\nstudy = "{study}"\nprofile = [90, 99]\nload_noise = 0.1'
    with pytest.raises(kf.InputError, match="would override load_noise"):
        rows(tmp_path, text)


def test_a_row_has_the_most_load_that_a_period_loses(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "day.csv").write_text("period,load_scale\n1,0.25\n2,0.5\n")
    text = 'case = "net.json"\nprofile = "day.csv"\nbranches_out = "line 2"\n'
    text += 'sweep.study = ["schedule", "factors"]'
    assert [row["unsupplied_mw"] for row in rows(tmp_path, text)] == pytest.approx([10, 10])


def test_random_loads_follow_their_labels(net):
    def drawn(net):
        loads = changed(kf.load(net), {"load_noise": 0.2, "draw": 3}).network.loads
        return dict(zip(loads.labels, loads.mva, strict=True))

    pp.create_load(net, 1, 9, index=10**7)
    first = drawn(net)
    net.load = net.load.iloc[:0:-1]
    assert drawn(net) == {label: first[label] for label in (1, 10**7)}
    assert first[1] != 20 + 5j


def test_c0_is_added_to_a_curve_and_c1_replaces_it_with_a_note():
    units = pd.DataFrame({"p_min_mw": [0], "p_max_mw": [99], "piecewise": ["0:0;50:500;99:1970"]})
    case = kf.load(units, demand_mw=60)
    assert kf.dispatch(changed(case, {"unit": {"1": {"c0": 5}}})).cost == pytest.approx(805)
    replaced = kf.dispatch(changed(case, {"unit": {"1": {"c1": 2}}}))
    assert (replaced.cost, codes(replaced)) == (pytest.approx(120), {"curve_replaced"})


def test_data_for_a_unit_that_is_out_get_a_note(net):
    net.gen["in_service"] = False
    table = pd.DataFrame({"unit": ["gen 0"], "c1": [5]})
    assert "change_unused" in codes(kf.dispatch(net, units=table))
    assert "change_unused" in codes(kf.schedule(net, pd.DataFrame({"c1:gen 0": [5]})))
    assert kf.dispatch(net, units=table.assign(in_service=1)).units.p_mw["gen 0"] == pytest.approx(
        200
    )


def test_a_table_puts_a_matpower_generator_in_service(tmp_path):
    kf.dispatch("saadat5", export=str(tmp_path / "case.m"))
    lines = (tmp_path / "case.m").read_text().splitlines()
    row = next(k for k, line in enumerate(lines) if line.startswith("mpc.gen =")) + 2
    cells = lines[row].split()
    lines[row] = " ".join([*cells[:7], "0", *cells[8:]])
    (tmp_path / "out.m").write_text("\n".join(lines))
    assert len(kf.load(tmp_path / "out.m").fleet) == 2
    back = kf.dispatch(tmp_path / "out.m", units=pd.DataFrame({"unit": [2], "in_service": [1]}))
    assert back.cost == pytest.approx(kf.dispatch("saadat5").cost, rel=1e-9)


def test_an_edit_to_the_storage_of_a_returned_net_counts(net):
    pp.create_storage(net, 1, 0, 20, soc_percent=50, min_p_mw=-5, max_p_mw=5, controllable=True)
    table = pd.DataFrame(
        {"unit": ["storage 0"], "energy_max_mwh": [40], "charge_efficiency": [0.9]}
    )
    returned = kf.dispatch(net, units=table).to_pandapower()
    assert returned.storage.loc[0, ["max_e_mwh", "soc_percent"]].tolist() == [40, 25]
    returned.storage["max_e_mwh"] = 2.0
    storage = kf.load(returned).fleet.storage
    assert (storage.energy_max_mwh[-1], storage.charge_efficiency[-1]) == (2, 0.9)
    returned["kronflow_units"] = pd.DataFrame({"unit": ["storage 0"], "energy_max_mwh": [40]})
    assert "extras_override" in codes(kf.load(returned))


def test_the_check_does_not_share_the_solvers_injections(net):
    case = kf.load(net, load_scale=1.1)
    wrong = replace(case.network, islands=kf.load(net).network.islands)
    point = solve_network(replace(case, network=wrong), "newton", Settings()).point
    check = check_ac(replace(case, network=wrong), point, enforced=()).check
    assert check.balance_error_mw == pytest.approx(-12, abs=0.5)


def test_a_further_ext_grid_stays_one_when_it_is_the_last(net):
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, va_degree=3), "ext_grid", 30)
    result = kf.dispatch(changed(kf.load(net), {"units_out": ["ext_grid 0"]}))
    returned = result.to_pandapower()
    assert returned.ext_grid.in_service.tolist() == [False, True]
    assert len(returned.gen) == 1
