"""Schedules of networks, against Ipopt on the whole horizon and against single dispatches."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import kronflow as kf
from day_peers import verdict_by_ipopt
from ipopt_peer import Model
from kronflow.io.tables.profiles import read_profile
from kronflow.model.costs import Piecewise
from kronflow.model.options import Settings
from kronflow.studies.schedule import network as schedule_network
from kronflow.studies.schedule.timeline import make_timeline

DAY = np.array(
    [
        *(0.8, 0.75, 0.72, 0.72, 0.78, 0.95, 1.15, 1.35, 1.45, 1.5, 1.52, 1.5),
        *(1.42, 1.4, 1.38, 1.42, 1.52, 1.65, 1.7, 1.55, 1.35, 1.15, 1.0, 0.86),
    ]
)


def ramped(source, mw_per_h, **changes):
    case = kf.load(source)
    rates = np.full(len(case.fleet), mw_per_h, dtype=float)
    fleet = replace(case.fleet, ramp_up_mw_per_h=rates, ramp_down_mw_per_h=rates, **changes)
    return replace(case, fleet=fleet)


def scales(values):
    return pd.DataFrame({"load_scale": values})


def ipopt_day(case, day):
    model, before, rates = Model(), None, case.fleet.ramp_up_mw_per_h
    for scale in day:
        p_mw = model.add_period(kf.load(case, load_scale=scale))
        if before is not None:
            model.require(p_mw - before, -rates, rates)
        before = p_mw
    return model.build().solve()


@pytest.fixture(scope="module")
def ieee30():
    return ramped("ieee30", [20, 12, 8, 12, 6, 6])


@pytest.fixture(scope="module")
def day(ieee30):
    return kf.schedule(ieee30, scales(DAY))


def test_a_day_with_binding_ramps_and_a_binding_line_matches_ipopt(ieee30, day):
    peer = ipopt_day(ieee30, DAY)
    assert peer.solved
    assert day.cost == pytest.approx(peer.cost, rel=1e-8)
    assert day.p_mw == pytest.approx(peer.p_mw, abs=0.01)
    assert day.status == "locally_optimal"
    assert np.count_nonzero(day.ramp_prices) > 10
    assert kf.schedule(ieee30, scales(DAY), line_limits=False).cost < day.cost - 1


def test_a_bus_price_is_the_cost_of_more_load_there_and_then(ieee30, day):
    loads = ieee30.network.loads
    columns = {f"p_load_mw:{k}": DAY * s.real for k, s in zip(loads.labels, loads.mva, strict=True)}
    profile = pd.DataFrame(columns | {"q_scale": DAY})
    profile.loc[17, "p_load_mw:30"] += 0.02
    slope = (kf.schedule(ieee30, profile).cost - day.cost) / 0.02
    assert slope == pytest.approx(day.prices.loc[18, 30], rel=1e-3)


def test_an_audit_passes_the_schedule_and_finds_a_shortfall(ieee30, day):
    outputs = day.outputs.iloc[:3].copy()
    assert kf.audit(ieee30, outputs, profile=scales(DAY[:3])).ok
    outputs.loc[2, 1] -= 1
    report = kf.audit(ieee30, outputs, profile=scales(DAY[:3]))
    (found,) = [v for v in report.violations if v.enforced]
    assert (found.period, found.kind, found.value) == (2, "balance", pytest.approx(-1))


def test_a_jump_too_steep_is_named_with_its_mw(ieee30):
    with pytest.raises(kf.InfeasibleError, match="Period 3: ") as caught:
        kf.schedule(ieee30, scales([1.0, 1.0, 1.3, 1.3]))
    found = caught.value.diagnosis
    assert found.cause == "ramp"
    assert found.shortfall_mw == pytest.approx(0.3 * 283.4 - 64, abs=3)


def test_a_branch_that_ramps_cannot_relieve_is_named():
    start = kf.dispatch("ieee30", load_scale=1.5, line_limits=False).units.p_mw.to_numpy()
    with pytest.raises(kf.InfeasibleError, match=r"Period 1: .*bus 1-2") as caught:
        kf.schedule(ramped("ieee30", 1, p0_mw=start), scales([1.5, 1.5]))
    assert caught.value.diagnosis.cause == "branch"
    assert caught.value.diagnosis.overloads[0].excess > 1


@pytest.mark.parametrize("source", ["ieee30", "pandapower:case39", "pglib:case30_ieee"])
def test_batches_give_the_optima_of_single_dispatches(source, monkeypatch):
    case, rng = kf.load(source), np.random.default_rng(1)
    curve = Piecewise((0.0, 40.0, 60.0, 2000.0), (0.0, 4.0, 10.0, 980.0))
    case = replace(
        case, fleet=replace(case.fleet, costs=replace(case.fleet.costs, piecewise={1: curve}))
    )
    loads, top = case.network.loads, 1.6 if source == "ieee30" else 0.95
    mva = np.outer(rng.uniform(0.6, top, 120), loads.mva) * rng.normal(
        1, 0.02, (120, len(loads.mva))
    )
    columns = {f"p_load_mw:{label}": mva[:, k].real for k, label in enumerate(loads.labels)}
    columns |= {f"q_load_mvar:{label}": mva[:, k].imag for k, label in enumerate(loads.labels)}
    alone, solve = [], schedule_network.dispatch_islands
    monkeypatch.setattr(
        schedule_network, "dispatch_islands", lambda *a, **k: alone.append(1) or solve(*a, **k)
    )
    result = kf.schedule(case, pd.DataFrame(columns))
    assert len(alone) < 40
    assert "admittances" in result.check.by
    assert any("--full-check" in note for note in result.notes)
    for t in range(7, 120, 20):
        single = kf.dispatch(case.with_network(case.network.with_loads(mva[t])))
        assert result.periods.cost.iloc[t] == pytest.approx(single.cost, rel=1e-8)
        assert result.prices.iloc[t].to_numpy() == pytest.approx(single.buses.price, rel=1e-5)


def test_the_check_sees_a_fault_in_a_period_that_runpp_skips():
    case = kf.load("ieee30", line_limits=False)
    timeline = make_timeline(case, read_profile(scales(np.linspace(1, 1.5, 60))))
    plan = schedule_network.NetworkPlan(timeline, Settings())
    assert plan.solve_apart() is None
    assert plan.check(full=False).check.balance_error_mw == pytest.approx(0, abs=1e-6)
    plan.p_mw[1, 0] += 0.01
    plan.p_mw[2, 1:3] += [0.01, -0.01]
    plan.enforced = {"branch"}
    broken = {(v.period, v.kind) for v in plan.check(full=False).check.violations if v.enforced}
    assert {(2, "balance"), (3, "balance"), (58, "branch")} <= broken
    assert not any(period == 4 for period, _ in broken)


def two_islands():
    """With a dead bus, an open line end and wind, so that nodes and buses differ."""
    net = pn.case9()
    pp.create_bus(net, 345)
    near, far = pp.create_buses(net, 2, 110)
    for _ in range(2):
        line = pp.create_line(net, near, far, 20, "149-AL1/24-ST1A 110.0")
    pp.create_switch(net, far, line, "l", closed=False)
    pp.create_load(net, far, 40, 5)
    grid = pp.create_ext_grid(net, near)
    wind = pp.create_sgen(net, far, 0, min_p_mw=0, max_p_mw=25, controllable=True)
    pp.create_poly_cost(net, grid, "ext_grid", 30)
    pp.create_poly_cost(net, wind, "sgen", 0)
    return net


def test_islands_and_wind():
    case = ramped(two_islands(), [18, np.inf, 30, 30, np.inf])
    assert case.fleet.labels[1::3] == ("ext_grid 1", "sgen 0")
    hours = np.arange(50)
    wind = 15 + 14 * np.sin(hours)
    profile = pd.DataFrame({"load_scale": 1 + 0.22 * (hours == 9), "available_mw:sgen 0": wind})
    profile["load_scale"] -= 0.02
    result = kf.schedule(case, profile)
    assert result.outputs["sgen 0"].to_numpy() == pytest.approx(np.minimum(wind, 25), abs=1e-6)
    assert result.prices[10].to_numpy() == pytest.approx(30)
    assert result.prices[9].isna().all()
    assert result.ramp_prices["ext_grid 0"].any()
    assert "admittances" in result.check.by


def test_a_single_bus():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", 7)
    pp.create_load(net, bus, 2)
    assert kf.schedule(net, np.arange(1.0, 50)).cost == pytest.approx(7 * 25 * 49)
    full = kf.schedule(net, np.arange(1.0, 50), full_check=True)
    assert full.check.by == "pandapower AC power flow, every period"


def test_reactive_limits_hold_in_each_period_or_are_refused_with_ramps():
    profile = scales([1.0, 1.5])
    result = kf.schedule("ieee30", profile, enforce_q_limits=True)
    single = kf.dispatch("ieee30", load_scale=1.5, enforce_q_limits=True)
    assert single.units.at_q_limit.any()
    assert result.periods.cost[2] == pytest.approx(single.cost, rel=1e-8)
    with pytest.raises(kf.InputError, match="--enforce-q-limits"):
        kf.schedule(ramped("ieee30", 15), profile, enforce_q_limits=True)


@pytest.mark.parametrize("method", ["newton", "cfs", "kron"])
def test_any_network_method_goes_period_by_period(method):
    result = kf.schedule("saadat26", [1200, 1263], method=method)
    assert result.periods.cost[2] == pytest.approx(kf.dispatch("saadat26", method=method).cost)


def test_zones_on_a_network_go_period_by_period():
    case = ramped("ieee30", 40, zones={1: ((40.0, 55.0),)})
    result = kf.schedule(case, scales([1.0, 1.05]))
    assert (result.method, result.status) == ("global", "feasible")
    assert not ((result.p_mw[:, 1] > 40 + 1e-6) & (result.p_mw[:, 1] < 55 - 1e-6)).any()
    with pytest.raises(kf.InputError, match="--method global"):
        kf.schedule(case, scales([1.0]), method="horizon")


def test_storage_and_unknown_loads_are_refused_by_name():
    net = pn.case9()
    with pytest.raises(kf.InputError, match="'8' is no load"):
        kf.schedule(net, pd.DataFrame({"p_load_mw:8": [1.0]}))
    pp.create_storage(net, 4, 0, np.nan, min_p_mw=-5, max_p_mw=5, controllable=True)
    pp.create_poly_cost(net, 0, "storage", 0)
    with pytest.raises(kf.InputError, match="storage 0: it needs a max_e_mwh"):
        kf.schedule(net, [300.0])


def feeder():
    """A long cable to a solar park with a battery, and a fixed sgen."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 0, 1, 25, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02), "ext_grid", 50)
    pp.create_load(net, 1, 0.3, 0.1)
    no_mvar = {"min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_poly_cost(
        net, pp.create_sgen(net, 1, 0, min_p_mw=0, max_p_mw=6, **no_mvar), "sgen", 0
    )
    pp.create_sgen(net, 1, 0.1, 0.02)
    pp.create_storage(
        net, 1, 0, 2, soc_percent=25, min_e_mwh=0.2, min_p_mw=-1, max_p_mw=1, **no_mvar
    )
    net.storage["charge_efficiency"] = 0.9
    return net


def test_opf_curtails_for_voltage_and_the_battery_takes_what_it_can(tmp_path):
    profile = pd.DataFrame({"available_mw:sgen 0": [0.0, 5, 5, 5, 0, 0]})
    free, enforced = (kf.schedule(feeder(), profile, opf=opf) for opf in (False, True))
    assert (free.voltages[1].max() > 1.06, free.curtailed_mwh) == (True, pytest.approx(0, abs=1e-6))
    assert enforced.voltages[1][[2, 3, 4]].tolist() == pytest.approx([1.05] * 3)
    assert enforced.storage["storage 0"][[1, 4, 6]].tolist() == pytest.approx([0.2, 2, 0.5])
    assert enforced.curtailed_mwh == pytest.approx(15 - enforced.outputs["sgen 0"].sum())
    assert enforced.loadings.max(axis=1).tolist() == pytest.approx(
        enforced.periods.highest_loading_percent
    )
    enforced.set_points.to_csv(tmp_path / "set_points.csv")
    for given in (enforced, tmp_path / "set_points.csv"):
        report = kf.audit(feeder(), given, profile=profile, opf=True)
        assert (report.violations, report.excess_cost) == ((), pytest.approx(0, abs=1e-4))
    broken = kf.audit(feeder(), free.outputs, profile=profile, opf=True).violations
    assert {(v.period, v.kind) for v in broken if v.enforced} == {(t, "voltage") for t in (2, 3, 4)}


def test_a_voltage_that_an_empty_battery_cannot_hold_is_named():
    profile = {"available_mw:sgen 0": 0.0, "p_load_mw:0": [0.3, 3.9, 3.9, 3.9, 3.9, 3.9, 3.9]}
    with pytest.raises(
        kf.InfeasibleError, match=r"Period [3-7]: .*storage unit storage 0 .*bus 1"
    ) as caught:
        kf.schedule(feeder(), pd.DataFrame(profile), opf=True)
    assert caught.value.diagnosis.cause == "voltage"


@pytest.mark.parametrize("options", [{}, {"opf": True}, {"reserve_mw": 0}])
def test_prices_and_fixed_outputs_by_period_are_those_of_edited_nets(options):
    def net_at(price=5.0, gen_mw=100.0, sgen_mw=0.0, storage_mw=0.0):
        net = pn.case9()
        net.poly_cost.loc[net.poly_cost.et == "ext_grid", "cp1_eur_per_mw"] = price
        net.gen.loc[0, ["controllable", "p_mw"]] = False, gen_mw
        pp.create_sgen(net, 4, sgen_mw, 3)
        pp.create_storage(net, 6, -storage_mw, 50)
        return net

    rows = np.random.default_rng(0).uniform([-5, 60, 0, -10], [15, 120, 40, 10], (60, 4))
    profile = pd.DataFrame(
        rows, columns=["c1:ext_grid 0", "p_mw:gen 0", "p_mw:sgen 0", "p_mw:storage 0"]
    )
    result = kf.schedule(net_at(), profile, **options)
    for t in (7, 44):
        single = kf.dispatch(net_at(*rows[t]), **options)
        found = result.periods.iloc[t]
        assert (found.cost, found.demand_mw) == pytest.approx((single.cost, single.demand_mw))
        assert result.prices.iloc[t].to_numpy() == pytest.approx(single.buses.price, rel=1e-4)


def test_piecewise_costs_with_ties_and_tight_ramps_converge():
    case = kf.load("pandapower:case9")
    curve = Piecewise((0.0, 100.0, 300.0), (0.0, 2000.0, 6200.0))
    costs = replace(
        case.fleet.costs, c1=np.zeros(3), c2=np.zeros(3), piecewise=dict.fromkeys(range(3), curve)
    )
    profile = read_profile(scales([0.84, 0.92, 1.0]))
    assert verdict_by_ipopt(ramped(case, [12, 9, 5], costs=costs), profile) == "agrees"


def test_a_demand_beside_a_solar_series_is_the_load_before_that_series():
    net = pn.case9()
    pp.create_sgens(net, [4, 6], [50, 20])
    solar = {"p_mw:sgen 0": [0, 50, 100]}
    by_scale = kf.schedule(net, pd.DataFrame({"load_scale": 1.0, **solar}))
    by_demand = kf.schedule(net, pd.DataFrame({"demand_mw": 315 - 20, **solar}))
    assert by_demand.periods.demand_mw.tolist() == pytest.approx([295, 245, 195])
    assert by_demand.periods.cost.tolist() == pytest.approx(by_scale.periods.cost.tolist())
    (note,) = [note for note in by_demand.notes if note.code == "demand_is_net"]
    assert "sgen 1" in note and "sgen 0" not in note
    single = kf.dispatch(net, demand_mw=245)
    assert single.to_pandapower().res_load.p_mw.sum() == pytest.approx(315)
    assert "demand_is_net" in [note.code for note in single.notes]


@pytest.mark.parametrize("row", [{"energy_max_mwh": 20}, {"c1": 0}, {"p_max_mw": 10}])
def test_what_a_table_makes_a_unit_is_as_if_it_were_controllable(row):
    def net_with(controllable):
        net, own = pn.case9(), {"controllable": controllable, "min_q_mvar": 0, "max_q_mvar": 0}
        levels = {"max_e_mwh": 20, "min_e_mwh": 5, "soc_percent": 25, "charge_efficiency": 0.9}
        pp.create_storage(net, 4, 0, min_p_mw=-10, max_p_mw=10, **levels, **own)
        pp.create_sgen(net, 4, 10, min_p_mw=0, max_p_mw=40, emission_c1=1.0, **own)
        pp.create_sgen(net, 6, 1, emission_c1=1.0, controllable=False)
        pp.create_poly_costs(net, [0, 1], "sgen", 1)
        return net

    profile = pd.DataFrame({"load_scale": [1.3, 1.3, 0.6, 0.6]})
    units = pd.DataFrame([{"unit": "storage 0", **row}, {"unit": "sgen 0"}])
    named = kf.schedule(net_with(False), profile, units=units, emission_cap=100)
    plain = kf.schedule(net_with(True), profile, emission_cap=100)
    assert named.outputs["sgen 0"].sum() == pytest.approx(100)
    assert named.storage["storage 0"].min() >= 5 - 1e-6
    assert named.cost == pytest.approx(plain.cost)
    assert sorted(named.notes) == sorted(plain.notes)
