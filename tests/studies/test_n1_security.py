"""N-1 as operators mean it: splits, infeeds, circuits, DC lines, voltages, and the verdict."""

import json

import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from kronflow.checks import security
from kronflow.cli.main import run
from kronflow.grid.contingency import kernels
from kronflow.model.display import Remark
from outage_oracle import assert_screening_agrees, assert_secure_dispatch_holds, odd_net_for_outages
from small_nets import cost, line, loaded, runpp, shipped, triangle


def short_line(net, first, second, **more):
    return line(net, first, second, km=10, max_i_ka=0.42, max_loading_percent=100, **more)


def town(load_mw=100.0):
    """A cheap grid connection at bus 0, and a load with a dear generator at bus 1."""
    net = shipped("empty")
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    cost(net, "ext_grid", pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500), 10)
    cost(net, "gen", pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=200, controllable=True), 50)
    pp.create_load(net, 1, load_mw)
    return net


def two_infeeds():
    net = shipped("empty")
    pp.create_buses(net, 3, 110.0)
    for bus, c1 in ((0, 10), (2, 12)):
        cost(net, "ext_grid", pp.create_ext_grid(net, bus), c1, 0.1)
        short_line(net, bus, 1)
    pp.create_load(net, 1, 100.0)
    return net


def verdict(result):
    return next(block for block in result.check.blocks() if isinstance(block, Remark))


@pytest.mark.parametrize("seed", [1, 6])
def test_odd_nets_agree_with_runpp(seed):
    """`benchmarks/outage_odd_nets.py` runs hundreds."""
    net, opf = odd_net_for_outages(seed), bool(seed % 2)
    assert len(assert_screening_agrees(net, opf=opf))
    voltages = {"emergency_vm": (0.98, 1.03)} if opf else {}
    assert assert_secure_dispatch_holds(net, opf=opf, **voltages).security.secured


def test_an_outage_that_cuts_off_an_empty_bus_is_secured():
    net = shipped("empty")
    high, middle = pp.create_bus(net, 110.0), pp.create_bus(net, 20.0)
    cost(net, "ext_grid", pp.create_ext_grid(net, high), 20)
    sgen = pp.create_sgen(net, middle, 0, min_p_mw=0, max_p_mw=60, controllable=True)
    cost(net, "sgen", sgen, 80)
    pp.create_load(net, middle, 40.0)
    for _ in range(2):
        kind, tertiary = "63/25/38 MVA 110/20/10 kV", pp.create_bus(net, 10.0)
        pp.create_transformer3w(net, high, middle, tertiary, kind, max_loading_percent=100)
    assert list(kf.contingencies(net).outages.status) == ["violations"] * 2
    result = kf.dispatch(net, secure="branches")
    assert (result.security.secured, verdict(result).tone) == (2, "good")
    after = result.to_pandapower()
    after.trafo3w.loc[0, "in_service"] = False
    assert runpp(after).res_trafo3w.loading_percent[1] == pytest.approx(100, abs=1e-3)


def test_a_split_that_overloads_is_solved_and_named():
    net = town()
    net.gen["max_p_mw"] = 0.0
    for _ in range(2):
        short_line(net, 0, 1)
    net.line["max_loading_percent_nminus1"] = 60.0
    short_line(net, 1, spur := pp.create_bus(net, 110.0))
    pp.create_sgen(net, spur, 62.0), pp.create_load(net, spur, 2.0)
    row = kf.contingencies(net).outages.loc["line 2"]
    assert (row.status, row.unsupplied_mw, row.lost_generation_mw) == ("split", 2, 62)
    result = kf.dispatch(net, secure="branches")
    assert list(result.security.split_overloads.index) == ["line 2"]
    assert (result.check.ok, result.check.within_limits) == (True, False)
    assert "only for 2 of 3 outages" in verdict(result).text
    net.line.loc[2, "in_service"] = False
    assert row.max_loading_percent == pytest.approx(runpp(net).res_line.loading_percent.max())


def test_the_step_up_transformer_of_a_matpower_reference_loses_that_generator():
    case = loaded("pglib:case39_epri")
    row = kf.contingencies(case, outages=[14], full_check=True).outages.iloc[0]
    assert (row.status, row.unsupplied_mw) == ("split", pytest.approx(9.2))
    assert row.lost_generation_mw == pytest.approx(kf.dispatch(case).units.p_mw[2])


def test_two_infeeds_each_supply_what_they_reach():
    net = two_infeeds()
    row = kf.contingencies(net, at="stock").outages.loc["line 0"]
    net.line.loc[0, "in_service"] = False
    assert (row.status, row.unsupplied_mw) == ("violations", 0)
    assert row.max_loading_percent == pytest.approx(runpp(net).res_line.loading_percent[1])


def test_an_infeed_that_is_too_small_is_a_violation():
    net = two_infeeds()
    net.ext_grid["max_p_mw"] = [200.0, 70.0]
    found = kf.contingencies(net, at="stock").outages.violations["line 0"][-1]
    net.line.loc[0, "in_service"] = False
    assert found.excess == pytest.approx(runpp(net).res_ext_grid.p_mw[1] - 70)


def test_the_returned_net_keeps_its_infeeds():
    net = two_infeeds()
    cost(net, "gen", pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=50, controllable=True), 90)
    result = kf.dispatch(net, secure="branches")
    returned = result.to_pandapower()
    assert list(runpp(returned).res_ext_grid.p_mw) == pytest.approx(list(result.units.p_mw[:2]))
    assert kf.dispatch(returned, secure="branches").cost == pytest.approx(result.cost)
    loadings = []
    for lost in (0, 1):
        returned.line["in_service"] = returned.line.index != lost
        loadings.append(runpp(returned).res_line.loading_percent.max())
    assert max(loadings) == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize("flow_limit", [None, "mva"])
def test_one_circuit_of_three(flow_limit):
    net = town(200.0)
    short_line(net, 0, 1, parallel=3)
    result = kf.dispatch(net, secure="branches", flow_limit=flow_limit)
    assert (result.security.secured, result.security.split) == (1, ("line 0",))
    limit = 2 * 3**0.5 * 110 * 0.42 if flow_limit else 100
    assert result.security.binding.limit["line 0 circuit"] == pytest.approx(limit)
    (found,) = kf.contingencies(
        net, outages="line 0 circuit", flow_limit=flow_limit
    ).outages.violations.iloc[0]
    assert found.limit == pytest.approx(limit)
    after = result.to_pandapower()
    after.line["parallel"] = 2
    assert runpp(after).res_line.loading_percent[0] == pytest.approx(100, abs=1e-3)


def test_a_dc_line_can_be_lost_and_secured():
    """With free transfer, the DC line carries the most; after its loss the AC line takes it all."""
    net = town()
    short_line(net, 0, 1)
    pp.create_dcline(net, 0, 1, 50, 1, 0, 1, 1, max_p_mw=60)
    rows = kf.contingencies(net, outages="all").outages
    assert (rows.kind["dcline 0"], rows.status["dcline 0"]) == ("dcline", "violations")
    for opf in (False, True):
        after = kf.dispatch(net, secure="dclines", opf=opf).to_pandapower()
        after.dcline["in_service"] = False
        assert runpp(after).res_line.loading_percent[0] == pytest.approx(100, abs=1e-3)


def test_a_generator_that_takes_over_keeps_its_reactive_limit():
    net = triangle()
    net.gen["min_q_mvar"], net.gen["max_q_mvar"], net.gen["max_p_mw"] = -50.0, 5.0, 200.0
    pp.create_gen(net, 2, 0.0, 0.96, controllable=False)
    options = {"at": "stock", "outages": "ext_grid 0", "enforce_q_limits": True}
    row = kf.contingencies(net, **options).outages.iloc[0]
    net.ext_grid["in_service"], net.gen.loc[0, "slack"] = False, True
    assert runpp(net).res_gen.q_mvar[0] > 6
    net.gen.loc[0, "vm_pu"] = row.max_vm_pu
    assert runpp(net).res_gen.q_mvar[0] == pytest.approx(5, abs=1e-4)


def test_reactive_limits_after_an_outage_are_those_of_runpp():
    net = shipped("case30")
    net.gen["max_q_mvar"] *= 0.7
    rows = kf.contingencies(net, at="stock", enforce_q_limits=True).outages
    for label in rows.index[rows.status != "split"][::8]:
        net.line["in_service"] = net.line.index != int(label.split()[1])
        lowest = runpp(net, enforce_q_lims=True).res_bus.vm_pu.min()
        assert rows.min_vm_pu[label] == pytest.approx(lowest, abs=1e-6)


VOLTAGE_OPTIMA = [
    ("case5_pjm", 1.5, (1.0, 1.08), "branches", 19702.253878),
    ("case14_ieee", 2, (0.95, 1.05), "branches", 2874.246124),
    ("case30_as", 1.3, (0.94, 1.04), "1,2,5,7,9,10,15,18,27", 806.719010),
    ("case39_epri", 2, (0.94, 1.06), "branches", 138451.771267),
    ("case118_ieee", 1.3, (0.96, 1.05), "32,36,38,51,104,107,126,127", 100026.850937),
]
"""By Ipopt, with a whole copy of the AC equations for each outage."""


@pytest.mark.parametrize(("name", "emergency", "vm", "outages", "optimum"), VOLTAGE_OPTIMA)
def test_ipopts_optimum_with_voltages(name, emergency, vm, outages, optimum, monkeypatch):
    monkeypatch.setattr(security, "_MOST_RUNPP_WORK", 0)
    options = {"opf": True, "secure": outages, "emergency": emergency, "emergency_vm": vm}
    result = kf.dispatch(loaded(f"pglib:{name}"), **options)
    assert result.cost == pytest.approx(optimum, rel=1e-6)
    assert "pu" in set(result.security.binding.limit_unit)
    assert vm[0] - 1e-6 < result.security.min_vm_pu < result.security.max_vm_pu < vm[1] + 1e-6


def weak_feeder():
    """Without one of its two lines, the load needs the dear generator's power for its voltage."""
    net = town(0.0)
    net.gen["in_service"], net.load["p_mw"], net.load["q_mvar"] = False, 60.0, 10.0
    limits = {"min_p_mw": 0, "max_p_mw": 40, "min_q_mvar": 0, "max_q_mvar": 0}
    cost(net, "sgen", pp.create_sgen(net, 1, 0, controllable=True, **limits), 50)
    net.ext_grid["min_q_mvar"], net.ext_grid["max_q_mvar"] = -20.0, 10.0
    line(net, 0, 1, km=80), line(net, 0, 1, km=60)
    return net


def test_the_shadow_price_of_a_voltage_and_the_reactive_power_that_it_takes():
    def secured(low):
        return kf.dispatch(weak_feeder(), opf=True, secure="branches", emergency_vm=(low, 1.1))

    result = secured(0.95)
    (binding,) = result.security.binding.itertuples()
    assert (binding.Index, binding.bus, binding.limit) == ("line 1", 1, 0.95)
    slope = (secured(0.9501).cost - secured(0.9499).cost) / 2e-4
    assert binding.shadow_price == pytest.approx(slope, rel=1e-3)
    after = result.to_pandapower()
    after.line.loc[1, "in_service"] = False
    assert runpp(after).res_bus.vm_pu[1] == pytest.approx(0.95, abs=1e-6)
    (found,) = result.check.violations
    assert (found.kind, found.element, found.enforced) == ("outage_reactive", "ext_grid 0", False)
    assert found.value == pytest.approx(after.res_ext_grid.q_mvar[0], abs=1e-4)


def test_a_voltage_that_cannot_be_secured():
    net, options = weak_feeder(), {"opf": True, "secure": "branches", "emergency_vm": (0.972, 1.1)}
    with pytest.raises(kf.InfeasibleError, match=r"line 1, bus 1 stays .* below") as error:
        kf.dispatch(net, **options)
    (found,) = error.value.diagnosis.overloads
    result = kf.dispatch(net, drop_unsecurable=True, **options)
    (dropped,) = json.loads(json.dumps(result.to_dict()))["security"]["dropped_overloads"]
    assert (dropped["outage"], dropped["bus"], dropped["reason"]) == ("line 1", 1, "voltage")
    assert not kf.audit(net, result, **options).ok
    net.sgen["p_mw"], net.line.loc[1, "in_service"] = 40.0, False
    assert found.excess == pytest.approx(0.972 - runpp(net).res_bus.vm_pu[1], abs=1e-5)


def test_a_fixed_set_point_outside_the_range_fails_every_outage(monkeypatch):
    monkeypatch.setattr(security, "_MOST_RUNPP_WORK", 0)
    net = shipped("case30")
    net.ext_grid["controllable"], net.line["max_loading_percent"] = False, 300.0
    options = {"opf": True, "secure": "branches", "emergency_vm": (0.9, 0.99)}
    result = kf.dispatch(net, drop_unsecurable=True, **options)
    assert result.security.secured == 0
    assert "no outage is secured" in verdict(result).text


def test_screening_judges_by_the_emergency_range(capsys):
    case, rows = "pglib:case14_ieee", []
    for vm in ("0.5,1.5", "0.99,1.5"):
        assert run(["contingencies", case, "--emergency", "9", "--emergency-vm", vm, "--json"]) == 0
        rows = json.loads(capsys.readouterr().out)["outages"]
        low = float(vm.split(",")[0])
        assert all(bool(row["violations"]) == (row["min_vm_pu"] < low) for row in rows)
    assert rows[0]["violations"][0]["limit"] == 0.99


@pytest.mark.parametrize("vm", ["1.1,0.9", "0.9", (90, 110), (0.9, 1.0, 1.1), "a,b", (np.nan, 1)])
def test_a_bad_range_is_refused(vm):
    with pytest.raises(kf.InputError, match="two numbers"):
        kf.contingencies("ieee30", emergency_vm=vm)


def test_the_range_needs_opf_and_secure_and_works_in_a_scenario(tmp_path):
    case = loaded("pglib:case5_pjm")
    with pytest.raises(kf.InputError, match="needs --opf"):
        kf.dispatch(case, secure="branches", emergency_vm=(0.9, 1.1))
    with pytest.raises(kf.InputError, match="--emergency-vm has no meaning alone"):
        kf.dispatch(case, opf=True, emergency_vm=(0.9, 1.1))
    (tmp_path / "s.toml").write_text(
        'case = "pglib:case5_pjm"\nopf = true\nsecure = "branches"\nemergency = 1.5\n'
        "emergency_vm = [0.9, 1.1]\n[sweep]\nemergency_vm = [[1.0, 1.08], '0.9,1.1']\n"
    )
    costs = kf.run(tmp_path / "s.toml", workers=1).runs.cost
    assert costs[2] < costs[1] == pytest.approx(VOLTAGE_OPTIMA[0][-1])


def test_the_verdict_is_no_all_clear_when_nothing_is_secured():
    radial, unrated = town(50.0), triangle()
    short_line(radial, 0, 1)
    for net in (radial, unrated):
        result = kf.dispatch(net, secure="branches")
        assert verdict(result).tone == "caution"
        assert "only for the base case" in verdict(result).text
    assert "only for the base case" in kf.audit(unrated, result, secure="branches").blocks()[0].text


def test_runpp_catches_a_screening_that_optimiser_and_check_share(monkeypatch):
    """The fault hides one outage's overload, so that outage neither binds nor ranks high."""
    net, true = town(), kernels.squared_loadings
    for km in (10, 40, 40, 40, 40):
        line(net, 0, 1, km=km, max_i_ka=0.6 if km == 10 else 0.125, max_loading_percent=100)

    def blind(*arguments):
        true(*arguments)
        arguments[-1][1:, arguments[-1][1] > 100**2] = 0.0
        arguments[-1][0] *= arguments[-1][1] > 0

    monkeypatch.setattr(kernels, "squared_loadings", blind)
    with pytest.raises(kf.ConvergenceError, match="line 0, pandapower finds another"):
        kf.dispatch(net, secure="branches")
    monkeypatch.setattr(security, "_MOST_RUNPP_WORK", 0)
    assert "outages_sampled" in [note.code for note in kf.dispatch(net, secure="branches").notes]
    with pytest.raises(kf.ConvergenceError, match="line 0, pandapower finds another"):
        kf.dispatch(net, secure="branches", full_check=True)
