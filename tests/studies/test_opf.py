"""`opf` in every study: what it reports, and that pandapower agrees."""

import copy
import itertools
import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import kronflow as kf
from kronflow.cli.main import run
from kronflow.network import by_interior_point
from small_nets import cost, loaded, marginal_loss, runpp, shipped, triangle


def solar_feeder():
    net = shipped("empty")
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 0, 1, 25, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100)
    cost(net, "ext_grid", pp.create_ext_grid(net, 0, 1.02, min_p_mw=-50, max_p_mw=50), 50)
    limits = {"min_p_mw": 0, "max_p_mw": 6, "min_q_mvar": 0, "max_q_mvar": 0}
    cost(net, "sgen", pp.create_sgen(net, 1, 0, controllable=True, **limits), 0)
    return net


def limited_triangle():
    net = triangle()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.97, 1.04
    net.gen[["min_q_mvar", "max_q_mvar"]] = -15.0, -6.0
    net.ext_grid["controllable"] = True
    return net


def two_areas(p_mw=20):
    net = shipped("empty")
    for bus, price in zip(pp.create_buses(net, 2, 220), (10, 50), strict=True):
        cost(net, "ext_grid", pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=200), price)
    pp.create_load(net, 1, 100)
    pp.create_dcline(net, 0, 1, p_mw, 2, 0.5, 1, 1, max_p_mw=80)
    return net


def test_solar_is_curtailed_for_voltage_as_runopp_does():
    net = solar_feeder()
    loose, enforced = kf.dispatch(net), kf.dispatch(net, opf=True)
    assert loose.buses.vm_pu[1] > 1.12
    assert not loose.check.within_limits
    assert "--opf would enforce it" in " ".join(str(loose).split())
    pp.runopp(net, numba=False)
    assert enforced.units.p_mw["sgen 0"] == approx(net.res_sgen.p_mw[0], abs=2e-3)
    assert enforced.check.within_limits
    assert enforced.curtailed_mw == approx(6 - enforced.units.p_mw["sgen 0"])
    assert enforced.opf_saving == approx(loose.cost - enforced.cost)
    assert enforced.opf_saving < 0


@pytest.mark.parametrize("name", ["pglib:case14_ieee", "pglib:case30_as__sad", "pandapower:case30"])
def test_the_returned_net_carries_the_set_points(name):
    result = kf.dispatch(loaded(name), opf=True)
    net = runpp(result.to_pandapower())
    assert net.res_bus.vm_pu.to_numpy() == approx(result.buses.vm_pu.to_numpy(), abs=1e-7)
    assert net.res_bus.vm_pu.between(net.bus.min_vm_pu - 1e-6, net.bus.max_vm_pu + 1e-6).all()
    assert kf.dispatch(net, opf=True).cost == approx(result.cost, rel=1e-7)
    assert kf.dispatch(net).cost <= result.cost * (1 + 1e-7)
    assert result.units.vm_pu.tolist() == result.buses.vm_pu[result.units.bus].tolist()


def slope(net, table, row, column, step):
    costs = []
    for move in (-step, step):
        moved = copy.deepcopy(net)
        moved[table].loc[row, column] += move
        costs.append(kf.dispatch(moved, opf=True).cost)
    return (costs[1] - costs[0]) / (2 * step)


def test_each_reported_price_is_a_finite_difference():
    net = limited_triangle()
    net.line["max_angle_degree"] = [30, 30, 2.3]
    result = kf.dispatch(net, opf=True)
    expected = {
        result.buses.price[2]: slope(net, "load", 0, "p_mw", 0.01),
        result.buses.price_q[2]: slope(net, "load", 0, "q_mvar", 0.01),
        result.buses.vm_shadow_price[0]: -slope(net, "bus", 0, "max_vm_pu", 1e-4),
        result.units.q_shadow_price["gen 0"]: -slope(net, "gen", 0, "max_q_mvar", 0.01),
        result.branches.angle_shadow_price["line 2"]: -slope(
            net, "line", 2, "max_angle_degree", 1e-3
        ),
    }
    assert len(expected) == 5
    assert min(map(abs, expected)) > 1e-3
    assert list(expected) == approx(list(expected.values()), rel=2e-3)
    assert result.units.at_q_limit.tolist() == [False, True]


def test_each_part_of_a_price_is_a_finite_difference():
    net = limited_triangle()
    net.line["max_angle_degree"] = [30, 30, 2.3]
    at_slack = pp.create_load(net, 0, 0.0)
    result = kf.dispatch(net, opf=True)
    energy = slope(net, "load", at_slack, "p_mw", 0.01)
    loss = energy * marginal_loss(result.to_pandapower(), 2)
    expected = [energy, loss, slope(net, "load", 0, "p_mw", 0.01) - energy - loss]
    assert min(map(abs, expected)) > 0.01
    parts = result.buses.loc[2, ["price_energy", "price_loss", "price_congestion"]]
    assert list(parts) == approx(expected, rel=1e-3)


def test_a_dcline_is_dispatched_between_islands():
    result = kf.dispatch(two_areas(), opf=True)
    received_mw = 80 * 0.98 - 0.5
    assert result.cost == approx(800 + 50 * (100 - received_mw))
    assert result.dc_lines.p_mw["dcline 0"] == 80
    assert result.dc_lines.shadow_price["dcline 0"] == approx(0.98 * 50 - 10)
    assert runpp(result.to_pandapower()).res_dcline.p_to_mw[0] == approx(-received_mw)
    assert not any("held" in note for note in result.notes)
    assert kf.audit(two_areas(), result, opf=True).ok


def test_the_range_taken_for_an_unlimited_voltage_is_said():
    result = kf.dispatch(triangle(), opf=True)
    assert [note.code for note in result.notes] == ["voltage_range_assumed"]
    assert result.buses.vm_pu[0] == approx(1.02)
    assert not kf.dispatch(limited_triangle(), opf=True).notes


def test_an_answer_that_breaks_a_limit_is_withheld(monkeypatch):
    solve = by_interior_point.solve_opf

    def too_high(*arguments, **options):
        found = solve(*arguments, **options)
        return replace(found, v=found.v * (1 + 1e-5))

    monkeypatch.setattr(by_interior_point, "solve_opf", too_high)
    with pytest.raises(kf.ConvergenceError, match=r"failed the check.*above its limit of 1\.04"):
        kf.dispatch(limited_triangle(), opf=True)


def test_an_audit_takes_the_set_points_that_a_dispatch_brings(tmp_path):
    case = loaded("pglib:case14_ieee")
    assert run(["dispatch", "pglib:case14_ieee", "--opf", "--out", str(tmp_path)]) == 0
    written = json.loads((tmp_path / "result.json").read_text())
    for file in ("result.json", "units.csv"):
        audit = kf.audit(case, tmp_path / file, opf=True)
        assert audit.ok
        assert (audit.cost, audit.excess_cost) == approx((written["cost"], 0), abs=1e-6)
    units = pd.read_csv(tmp_path / "units.csv")[["unit", "p_mw", "vm_pu"]]
    assert not kf.audit(case, units[["unit", "p_mw"]], opf=True).ok
    assert "only with --opf" in kf.audit(case, units).notes[-1]
    units.loc[0, "vm_pu"] += 0.002
    raised = kf.audit(case, units, opf=True, tolerance_mw=1)
    assert ("voltage", 1) in [(v.kind, v.element) for v in raised.violations if v.enforced]


def test_an_audit_holds_a_fixed_set_point_and_counts_the_cost_of_mvar():
    net = triangle()
    net.poly_cost["cq2_eur_per_mvar2"] = 0.01
    result = kf.dispatch(net, opf=True)
    of_mvar = 0.01 * (result.units.q_mvar**2).sum()
    assert result.cost == approx(result.units.cost.sum() + of_mvar)
    assert kf.audit(net, result, opf=True).cost == approx(result.cost)
    moved = result.units[["p_mw", "vm_pu"]].reset_index().assign(vm_pu=1.03)
    assert "off its fixed set-point" in str(
        kf.audit(net, moved, opf=True, tolerance_mw=9).violations[0]
    )


def test_factors_and_formulas_are_those_of_the_net_at_its_new_set_points():
    case = loaded("pglib:case14_ieee")
    net = kf.dispatch(case, opf=True, line_limits=False).to_pandapower()
    ours, theirs = kf.penalty_factors(case, opf=True), kf.penalty_factors(net, at="stock")
    assert ours.buses.penalty_factor.tolist() == approx(
        theirs.buses.penalty_factor.tolist(), abs=1e-7
    )
    ours, theirs = (
        kf.loss_formula(case, opf=True, samples=9),
        kf.loss_formula(net, at="stock", samples=9),
    )
    np.testing.assert_allclose(ours.b, theirs.b, atol=1e-9)


def test_a_curve_a_comparison_and_a_scenario(tmp_path):
    case = kf.load(limited_triangle(), opf=True)
    points = kf.cost_curve(case, points=5).points.dropna(subset="cost")
    low, high = (kf.dispatch(case, demand_mw=90 + step).cost for step in (-0.01, 0.01))
    assert points.marginal_cost[90] == approx((high - low) / 0.02, rel=1e-4)
    assert points.broken_limits.max() == 0
    methods = kf.compare(case).methods
    assert methods.cost["interior_point"] == approx(points.cost[90])
    assert methods.broken_limits["newton"] > methods.broken_limits["interior_point"] == 0
    pp.to_json(limited_triangle(), str(tmp_path / "net.json"))
    (tmp_path / "s.toml").write_text('case = "net.json"\nsweep.opf = [false, true]')
    assert kf.run(tmp_path / "s.toml").runs.cost.tolist() == approx(
        methods.cost[["newton", "interior_point"]].tolist()
    )


def test_zones_against_every_choice_of_side():
    case = kf.load(loaded("pglib:case30_as"), opf=True)
    free = kf.dispatch(case).units.p_mw
    zones = {unit: (free[unit] - 4, free[unit] + 5) for unit in (1, 2)}
    costs = []
    for sides in itertools.product(("p_max_mw", "p_min_mw"), repeat=2):
        rows = [
            {"unit": u, s: z[s == "p_min_mw"]}
            for s, (u, z) in zip(sides, zones.items(), strict=True)
        ]
        costs.append(kf.dispatch(case, units=pd.DataFrame(rows)).cost)
    table = pd.DataFrame({"unit": list(zones), "zones": [f"{a}-{b}" for a, b in zones.values()]})
    result = kf.dispatch(case, units=table)
    assert (result.method, result.cost) == ("global", approx(min(costs), rel=1e-7))


def test_valve_points_against_a_scan():
    valves = pd.DataFrame({"unit": ["gen 0"], "valve_e": [40], "valve_f": [0.15]})
    case = kf.load(limited_triangle(), opf=True)
    result = kf.dispatch(case, units=valves)
    scanned = []
    for p_mw in [*np.linspace(10, 70, 7), *(np.pi / 0.15 * np.arange(1, 4))]:
        fixed = pd.DataFrame({"unit": ["gen 0"], "p_min_mw": p_mw, "p_max_mw": p_mw})
        scanned.append(kf.dispatch(case, units=fixed).cost + abs(40 * np.sin(0.15 * p_mw)))
    assert result.cost == approx(min(scanned), rel=1e-7)


def test_tangents_that_do_not_come_to_rest_are_only_feasible(monkeypatch):
    monkeypatch.setattr("kronflow.network.by_interior_point._MOST_TANGENTS", 1)
    valves = pd.DataFrame({"unit": ["gen 0"], "valve_e": [1], "valve_f": [0.05]})
    assert kf.dispatch(triangle(), opf=True, units=valves).status == "feasible"
    monkeypatch.undo()
    assert kf.dispatch(triangle(), opf=True, units=valves).status == "locally_optimal"


def test_the_interior_point_also_solves_with_fixed_set_points():
    options = {"load_scale": 1.3}
    ours, newton = (
        kf.dispatch("ieee30", method=m, **options) for m in ("interior_point", "newton")
    )
    assert ours.cost == approx(newton.cost, rel=1e-8)
    np.testing.assert_allclose(ours.buses, newton.buses, atol=1e-4)


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        ("gaing6", {"opf": True}, "--opf needs a network"),
        ("ieee30", {"opf": True, "ignore": "losses"}, "--opf needs a network"),
        ("ieee30", {"opf": True, "method": "cfs"}, "cfs keeps the set-points fixed"),
        ("ieee30", {"method": "interior_point", "enforce_q_limits": True}, "Use --opf in place"),
    ],
)
def test_what_cannot_go_together_is_refused(case, options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.dispatch(case, **options)
