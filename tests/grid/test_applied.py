"""Every option and datum applies, or a note says that it does not."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import kronflow as kf
from kronflow.grid.pandapower import internals
from small_nets import assert_optimal, cost, line, loaded, runpp, shipped, triangle


def codes(result):
    return {note.code for note in result.notes}


def with_every_kind_of_load():
    net = triangle()
    pp.create_asymmetric_load(net, 2, 1, 2, 3, 0.5, 0.2, 0.1, scaling=0.5)
    pp.create_motor(net, 2, 4.0, 0.8, efficiency_percent=80, loading_percent=50)
    pp.create_ward(net, 1, 7, 1, 0, 0)
    pp.create_storage(net, 1, 2, 10)
    pp.create_sgen(net, 2, 5)
    return net


@pytest.mark.parametrize(("p", "q"), [(1.5, 1.5), (0.5, 2), (1, -1), (0, 0)])
def test_a_scale_reaches_every_load_and_names_what_is_none(p, q):
    result = kf.dispatch(with_every_kind_of_load(), load_scale=p, q_scale=q)
    assert result.demand_mw == approx(p * (90 + 3 + 2.5) + 7 + 2 - 5)
    at_bus = runpp(result.to_pandapower())
    taken = sum(at_bus[f"res_{kind}"].q_mvar.sum() for kind in ("load", "motor", "asymmetric_load"))
    assert taken == approx(q * (20 + 0.4 + 1.875))
    assert "not storage 0 and ward 0" in next(n for n in result.notes if n.code == "not_scaled")


def test_a_profile_reaches_them_too_and_says_what_it_does_with_scaling():
    net = with_every_kind_of_load()
    day = kf.schedule(net, pd.DataFrame({"load_scale": [1.0, 0.5]}))
    assert day.periods.demand_mw.tolist() == approx([99.5, 51.75])
    assert "not_scaled" in codes(day)
    net.load["scaling"] = 0.5
    day = kf.schedule(net, pd.DataFrame({"p_load_mw:0": [40.0], "p_load_mw:motor 0": [1.0]}))
    assert day.periods.demand_mw.tolist() == approx([40 + 3 + 1 + 4])
    assert "scaling_unused" in codes(day)


@pytest.mark.parametrize("percent", [90, 130])
def test_the_tighter_of_two_ratings_holds_with_a_note(percent):
    first = kf.dispatch(loaded("pglib:case5_pjm"))
    assert "two_ratings" not in codes(kf.dispatch(first.to_pandapower()))
    net = first.to_pandapower()
    net.line["max_loading_percent"] = float(percent)
    result = kf.dispatch(net)
    assert "two_ratings" in codes(result)
    assert runpp(result.to_pandapower()).res_line.loading_percent.max() == approx(
        min(percent, 100), rel=1e-4
    )
    assert (result.cost > first.cost + 1) == (percent < 100)


def with_dcline(p_mw, **more):
    net = triangle()
    pp.create_dcline(net, 1, 2, p_mw, 2, 0.3, 1.01, 1.0, max_p_mw=80, **more)
    return net


@pytest.mark.parametrize("p_mw", [10, -10, 0])
def test_a_dcline_keeps_its_transfer_as_in_runpp_and_is_named(p_mw):
    net = with_dcline(p_mw)
    result = kf.dispatch(net)
    assert_optimal(net, result)
    assert "dcline 0 stays at its p_mw" in result.notes[0]
    assert kf.dispatch(result.to_pandapower()).cost == approx(result.cost, rel=1e-10)


def test_a_dcline_seen_from_its_other_end_is_the_same_line():
    net = with_dcline(10)
    pp.create_poly_cost(net, 0, "dcline", 3, cp0_eur=5, cp2_eur_per_mw2=0.1)
    lines = kf.load(net).network.dc_lines
    turned = lines.turned(np.array([True]))
    assert turned.injections_mw(turned.p_mw)[::-1] == approx(lines.injections_mw(lines.p_mw))
    assert turned.costs.value(turned.p_mw) == approx(5 + 30 + 10)
    assert turned.turned(np.array([True])).max_mw == approx(80)


def test_a_consumers_cost_that_runopp_reads_otherwise():
    net = triangle()
    load = pp.create_load(net, 2, 5, controllable=True, min_p_mw=0, max_p_mw=60)
    cost(net, "load", load, -40)
    assert "consumer_cost" not in codes(kf.dispatch(net))
    net.poly_cost.loc[2, "cp2_eur_per_mw2"] = 0.2
    assert "consumer_cost" in codes(kf.dispatch(net))


def test_a_cost_of_mvar_is_named_where_it_does_not_count():
    net = triangle()
    net.poly_cost["cq1_eur_per_mvar"] = 2.0
    result = kf.dispatch(net)
    assert result.cost == approx(kf.dispatch(triangle()).cost)
    assert codes(result) == {"reactive_cost_unused"}


@pytest.mark.parametrize("limits", [(-50, np.inf), (-np.inf, 5), (-np.inf, np.inf), (-1, 1)])
@pytest.mark.parametrize("bus", [0, 1])
def test_mvar_at_a_shared_bus_are_split_within_each_units_limits(limits, bus):
    net = triangle()
    vm_pu = [1.02, 1.01][bus]
    pp.create_gen(
        net, bus, 5, vm_pu, controllable=False, min_q_mvar=limits[0], max_q_mvar=limits[1]
    )
    result = kf.dispatch(net, enforce_q_limits=True)
    q_mvar = result.units.q_mvar
    assert limits[0] <= q_mvar["gen 1"] <= limits[1]
    plain = result.to_pandapower()
    assert plain.res_gen.q_mvar[1] == q_mvar["gen 1"]
    plain.gen[["min_q_mvar", "max_q_mvar"]] = np.nan
    runpp(plain)
    assert q_mvar.sum() == approx(plain.res_gen.q_mvar.sum() + plain.res_ext_grid.q_mvar.sum())


@pytest.mark.parametrize(("most_mvar", "holds"), [(np.nan, True), (2.0, False)])
def test_a_dcline_shares_the_mvar_of_its_bus(most_mvar, holds):
    net = with_dcline(10, min_q_from_mvar=-most_mvar, max_q_from_mvar=most_mvar)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    result = kf.dispatch(net, enforce_q_limits=True)
    assert (result.buses.vm_pu[1] == approx(1.01)) == holds
    assert abs(result.units.q_mvar["gen 0"]) <= 1.001
    assert runpp(result.to_pandapower()).res_bus.vm_pu[1] == approx(result.buses.vm_pu[1])


def two_grids():
    net = triangle()
    cost(net, "ext_grid", pp.create_ext_grid(net, 2, 1.0), 30, 0.1)
    return net


def consumer():
    net = triangle()
    cost(net, "load", pp.create_load(net, 2, 5, controllable=True, min_p_mw=0, max_p_mw=60), -40)
    return net


CHANGES = [
    (two_grids, ""),
    (with_every_kind_of_load, "load_scale = 1.2\nq_scale = -1"),
    (consumer, 'unit."load 1" = { p_min_mw = -20, piecewise = [[-20, -900], [-5, -300], [0, 0]] }'),
    (triangle, 'unit."gen 0" = { c1 = 9, c3 = 1e-4, p_max_mw = 70, zones = [[60, 75]] }'),
    (triangle, 'unit."gen 0" = { valve_e = 30, valve_f = 0.1, p0_mw = 20, ramp_up_mw_per_h = 4 }'),
    (triangle, 'branch."line 2".limit_mw = 40'),
    (triangle, 'branch."line 2".max_loading_percent = 22\nflow_limit = "mva"'),
    (triangle, 'branches_out = "line 0"\nunits_out = "ext_grid 0"\nload_scale = 0.7'),
    ("pglib:case5_pjm", "branch.6.limit_mva = 260"),
    ("pglib:case5_pjm", "branch.6.limit_mva = inf"),
    ("pglib:case14_ieee", 'flow_limit = "current"\nbranch.1.limit_mva = 170'),
]


@pytest.mark.parametrize(("case", "changes"), CHANGES)
def test_the_returned_net_is_the_same_problem(case, changes, tmp_path):
    if callable(case):
        pp.to_json(case(), str(tmp_path / "net.json"))
    source = "net.json" if callable(case) else case
    (tmp_path / "s.toml").write_text(f'case = "{source}"\n{changes}')
    (result,) = kf.run(tmp_path / "s.toml").results
    pp.to_json(result.to_pandapower(), str(tmp_path / "again.json"))
    again = kf.dispatch(tmp_path / "again.json")
    assert again.cost == approx(result.cost, rel=1e-8)
    assert "two_ratings" not in codes(again)


def test_an_outage_does_not_convert_the_net_again(monkeypatch, tmp_path):
    conversions = []
    convert = internals._converted
    monkeypatch.setattr(internals, "_converted", lambda net: conversions.append(1) or convert(net))
    (tmp_path / "s.toml").write_text('case = "pglib:case57_ieee"\nsweep.branches_out = [[], [42]]')
    study = kf.run(tmp_path / "s.toml", workers=1)
    assert len(conversions) == 1
    nets = [runpp(result.to_pandapower()) for result in study.results]
    assert study.runs.min_vm_pu.tolist() == approx([net.res_bus.vm_pu.min() for net in nets])
    outside = [~net.res_bus.vm_pu.between(0.94 - 1e-6, 1.06 + 1e-6) for net in nets]
    assert (study.runs.broken_limits >= [buses.sum() for buses in outside]).all()
    assert "2 of 2 runs violate limits" in str(study)


def test_every_period_of_a_long_schedule_shows_its_violations():
    net = triangle()
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = 0.985, 25.0
    net.gen[["min_q_mvar", "max_q_mvar"]] = -8.0, 8.0
    profile = pd.DataFrame({"load_scale": 1 + 0.3 * np.sin(np.arange(60))})
    sampled, full = (kf.schedule(net, profile, line_limits=False, full_check=f) for f in (0, 1))
    columns = ["min_vm_pu", "max_vm_pu", "highest_loading_percent", "broken_limits"]
    np.testing.assert_allclose(sampled.periods[columns], full.periods[columns], rtol=1e-7)
    assert {found.kind for found in sampled.check.violations} == {"voltage", "reactive", "branch"}
    assert (sampled.periods.broken_limits > 0).sum() > 12


def test_angle_limits_are_checked():
    net = triangle()
    net.line["max_angle_degree"] = [30, 30, 2.0]
    (found,) = kf.dispatch(net).check.violations
    assert (found.kind, found.element, found.limit) == ("angle", "line 2", approx(2))


@pytest.mark.parametrize(("exported_mw", "cure"), [(300, "curtail"), (-150, "lower the load")])
def test_advice_on_an_overload_follows_its_direction(exported_mw, cure):
    net = shipped("empty")
    pp.create_buses(net, 2, 110)
    line(net, 0, 1, km=1, max_i_ka=0.5, max_loading_percent=100)
    cost(net, "ext_grid", pp.create_ext_grid(net, 0), 30)
    pp.create_load(net, 1, 40 - min(exported_mw, 0))
    pp.create_sgen(net, 1, max(exported_mw, 0))
    with pytest.raises(kf.InfeasibleError, match=f"Raise those ratings, {cure}"):
        kf.dispatch(net)


def test_moved_internals_are_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(internals, "_pd2ppc", lambda net, new_argument: None)
    with pytest.raises(kf.KronflowError, match=r"pandapower \d.*not at fault") as error:
        kf.load(triangle())
    assert not isinstance(error.value, kf.InputError)


def dependent(net, load=0):
    columns = [f"const_{a}_{b}_percent" for a in "zi" for b in "pq"]
    net.load.loc[load, columns] = 30.0, 50.0, 45.0, 20.0
    return net


@pytest.mark.parametrize("method", ["newton", "cfs"])
def test_voltage_dependent_loads_against_runpp(method):
    net = dependent(triangle())
    net.load["q_mvar"] = 50.0
    result = kf.dispatch(net, method=method)
    assert_optimal(net, result)
    solved = runpp(result.to_pandapower())
    assert result.demand_mw == approx(solved.res_load.p_mw.sum())
    assert result.loss_mw == approx(solved.res_line.pl_mw.sum(), abs=1e-6)
    assert result.demand_mw < 88
    assert len(result.history) <= (4 if method == "newton" else 30)


def test_penalty_factors_with_voltage_dependent_loads():
    net = dependent(triangle())
    pp.create_load(net, pp.create_bus(net, 110.0), 20.0, 5.0)
    line(net, 2, 3)
    slack_mw = []
    for step in (-0.01, 0.01):
        moved = copy.deepcopy(net)
        moved.load.loc[1, "p_mw"] += step
        slack_mw.append(runpp(moved).res_ext_grid.p_mw[0])
    factor = kf.penalty_factors(net, at="stock").buses.penalty_factor[3]
    assert 1 / factor == approx(np.diff(slack_mw)[0] / 0.02, rel=1e-6)


def test_each_load_follows_its_own_shares_even_at_the_slack():
    net = triangle()
    dependent(net, pp.create_load(net, 0, 10.0))
    result = kf.dispatch(net)
    assert result.demand_mw == approx(90 + 10 * (0.25 + 0.45 * 1.02 + 0.3 * 1.02**2))
    assert "loads_follow_voltage" in codes(result)


def test_printing_a_result_solves_nothing():
    result = kf.dispatch(triangle())
    assert "Saving" not in str(result)
    assert result.saving > 0
    assert "Saving" in str(result)


def with_a_lossy_dc_line():
    net = triangle()
    pp.create_dcline(net, 0, 2, 10, 2, 0.3, net.ext_grid.vm_pu.iloc[0], 1.0)
    return net


def test_a_loss_formula_has_the_loss_of_dc_lines():
    net = with_a_lossy_dc_line()
    best = kf.dispatch(net, line_limits=False)
    by_formula = kf.dispatch(net, loss=kf.loss_formula(net))
    assert by_formula.loss_mw == approx(best.loss_mw, abs=1e-3)
    assert by_formula.cost == approx(best.cost, rel=1e-5)


@pytest.mark.parametrize("opf", [False, True])
def test_dc_losses_are_those_at_the_point_and_count_once(opf):
    net = with_a_lossy_dc_line()
    net.dcline["max_p_mw"] = 60.0
    best, derived = kf.dispatch(net, opf=opf), kf.loss_formula(net, opf=opf, samples=5)
    assert (best.dc_lines.p_mw.iloc[0] != approx(10)) == opf
    assert (derived.loss_mw, derived.demand_mw) == approx((best.loss_mw, best.demand_mw))
    assert derived.dispatch_cost.excess == approx(0, abs=1e-3)
    profile = pd.DataFrame({"load_scale": [1.0, 1.0]})
    notes = kf.penalty_factors(net, profile=profile, opf=opf).notes
    assert any(f"{2 * best.dc_lines.loss_mw.sum():.6g} MWh" in note for note in notes)


def test_a_formula_is_not_said_to_beat_an_optimum_that_holds_limits():
    derived = kf.loss_formula("pglib:case14_ieee__sad", opf=True, samples=5)
    assert 0 <= derived.dispatch_cost.excess_percent + 1e-7 < 0.1


def test_a_dispatch_without_its_dc_transfer_gets_a_note():
    net = with_a_lossy_dc_line()
    best = kf.dispatch(net, opf=True)
    for given, noted in ((best, False), (best.units[["p_mw", "vm_pu"]], True)):
        codes = [note.code for note in kf.audit(net, given, opf=True).notes]
        assert ("dc_line_not_given" in codes) == noted


def test_loss_factors_name_the_loss_of_dc_lines():
    profile = pd.DataFrame({"hours": [2, 3], "load_scale": [0.7, 1.0]})
    notes = kf.penalty_factors(with_a_lossy_dc_line(), profile=profile).notes
    assert any(note.code == "dc_loss_unshared" and "2.5 MWh" in note for note in notes)


def test_emissions_of_what_is_no_unit_are_named():
    net = triangle()
    fixed = pp.create_sgen(net, 2, 5)
    assert "emissions_unused" not in codes(kf.dispatch(net))
    net.sgen.loc[fixed, "emission_c1"] = 0.8
    assert "emissions_unused" in codes(kf.dispatch(net))


def test_islands_that_are_dispatched_as_one_are_named():
    net = triangle()
    assert "islands_joined" not in codes(kf.dispatch(net, ignore=["losses"]))
    bus = pp.create_bus(net, 110)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=50), "ext_grid", 70)
    pp.create_load(net, bus, 30)
    assert "islands_joined" in codes(kf.dispatch(net, ignore=["losses"]))


def test_a_table_cannot_make_a_voltage_dependent_load_a_unit():
    net = triangle()
    net.load["const_z_p_percent"] = 50.0
    with pytest.raises(kf.InputError, match="load 0 is voltage-dependent"):
        kf.load(net, units=pd.DataFrame({"unit": ["load 0"], "c1": [30]}))
