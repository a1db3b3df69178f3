from dataclasses import replace
from itertools import count, product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.model.options import Settings
from kronflow.network.islands import dispatch_islands
from kronflow.solvers.nonconvex import global_search
from small_nets import apply, loaded, runpp, triangle


def best_over_zones(case):
    """Solve the convex problem in every combination of allowed ranges that could balance."""
    fleet, costs = replace(case.fleet, zones={}), []
    for ranges in product(*(case.fleet.allowed(unit) for unit in range(len(fleet)))):
        low, high = np.transpose(ranges)
        if low.sum() < 1.06 * case.demand_mw and high.sum() > case.demand_mw:
            try:
                costs.append(dispatch_islands(case, fleet.within(low, high))[0].rounds[-1].cost)
            except kf.InfeasibleError:
                continue
    return min(costs, default=None)


def test_saadat26_with_the_zones_of_gaing6():
    case = kf.load(loaded("saadat26"), demand_mw=1150)
    case = replace(case, fleet=replace(case.fleet, zones=loaded("gaing6").fleet.zones))
    result = kf.dispatch(case)
    assert (result.method, result.status, result.lower_bound) == ("global", "locally_optimal", None)
    for unit, zones in case.fleet.zones.items():
        assert not any(
            low + 1e-6 < result.units.p_mw.iloc[unit] < high - 1e-6 for low, high in zones
        )
    assert "zone edge" in set(result.units.limit)
    assert result.cost == pytest.approx(best_over_zones(case), rel=1e-8)


@pytest.mark.parametrize("load_scale", [0.9, 0.95, 1.0])
def test_zones_with_binding_lines(load_scale):
    zones = pd.DataFrame({"unit": [1, 2, 5], "zones": ["80-110", "30-70", "60-100"]})
    case = kf.load(loaded("bus10"), units=zones, load_scale=load_scale)
    best = best_over_zones(case)
    if best is None:
        with pytest.raises(kf.InfeasibleError, match="branch limits"):
            kf.dispatch(case)
    else:
        result = kf.dispatch(case)
        assert result.branches.shadow_price.any()
        assert result.cost == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("kind", ["valves", "piecewise", "concave"])
def test_non_convex_costs_beat_a_scan_with_runpp(kind):
    net, units = triangle(), None
    if kind == "valves":
        units = pd.DataFrame(
            {"unit": ["ext_grid 0", "gen 0"], "valve_e": [60, 90], "valve_f": [0.11, 0.17]}
        )
    elif kind == "concave":
        net.poly_cost.loc[1, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 30.0, -0.08
    else:
        net.poly_cost = net.poly_cost.drop(1)
        pp.create_pwl_cost(net, 0, "gen", [[0, 20, 32], [20, 55, 15], [55, 100, 40]])
    result = kf.dispatch(kf.load(net, units=units))
    knots = np.linspace(0, 95, 8)
    slack = [runpp(apply(net, {"gen 0": p})).res_ext_grid.p_mw[0] for p in knots]
    gen_mw = np.linspace(0, 95, 200_001)
    outputs = np.column_stack([np.polyval(np.polyfit(knots, slack, 5), gen_mw), gen_mw])
    scan = result.fleet.costs.value(outputs[outputs[:, 0] >= 0]).sum(axis=1)
    assert result.cost == pytest.approx(scan.min(), abs=0.02)


def test_a_load_that_the_zones_leave_out_is_explained():
    zones = pd.DataFrame({"unit": ["ext_grid 0", "gen 0"], "zones": ["10-190", "10-99"]})
    with pytest.raises(kf.InfeasibleError, match="zones") as caught:
        kf.dispatch(kf.load(triangle(), units=zones))
    below, above = caught.value.diagnosis.nearest_demands_mw
    assert below < 20 < 90 < above < 99


def test_a_range_that_the_local_model_misses_is_found_on_the_network():
    net = triangle()
    net.line.length_km = 120.0
    alone_mw = runpp(apply(net, {"gen 0": 0.0})).res_ext_grid.p_mw[0]
    units = {
        "unit": ["ext_grid 0", "gen 0"],
        "zones": [f"1-{alone_mw - 5e-4}", "0.0001-99.9"],
        "p_min_mw": [0.5, 0],
        "p_max_mw": [alone_mw + 5e-4, 100],
    }
    result = kf.dispatch(net, units=pd.DataFrame(units))
    assert result.units.p_mw.iloc[0] == pytest.approx(alone_mw, abs=2e-4)


def test_ranges_that_were_not_all_tried_are_not_called_infeasible(monkeypatch):
    monkeypatch.setattr("kronflow.network.nonconvex._MOST_COMBINATIONS", 3)
    zones = pd.DataFrame({"unit": ["ext_grid 0", "gen 0"], "zones": ["10-190", "10-99"]})
    with pytest.raises(kf.ConvergenceError, match="not every combination"):
        kf.dispatch(triangle(), units=zones)


def test_a_dispatch_from_only_some_of_the_ranges_is_just_feasible(monkeypatch):
    def no_choice(*_):
        raise kf.InfeasibleError("None on the local model.")

    monkeypatch.setattr("kronflow.network.nonconvex.choose_outputs", no_choice)
    zones = pd.DataFrame({"unit": ["gen 0"], "zones": ["5-95"]})
    whole = kf.dispatch(triangle(), units=zones)
    monkeypatch.setattr("kronflow.network.nonconvex._MOST_COMBINATIONS", 1)
    part = kf.dispatch(triangle(), units=zones)
    assert (whole.status, part.status) == ("locally_optimal", "feasible")
    assert part.units.p_mw["gen 0"] <= 5 + 1e-9
    assert whole.cost <= part.cost


VALVES = pd.DataFrame({"unit": [1, 2, 5], "valve_e": [50, 40, 30], "valve_f": [0.063, 0.098, 0.2]})


@pytest.mark.parametrize("opf", [False, True])
@pytest.mark.parametrize(
    ("stop", "call"), [("in the search", 1), ("after it", 2), ("time limit", 1)]
)
def test_a_search_that_is_stopped_gives_its_best_as_feasible(monkeypatch, opf, stop, call):
    solve, calls = global_search.solve, count(1)

    def stopped(problem, settings):
        if next(calls) < call:
            return solve(problem, settings)
        if stop == "after it":
            raise KeyboardInterrupt
        found = solve(problem, settings)
        return replace(found, status="feasible", interrupted=stop == "in the search")

    case = kf.load(loaded("bus10"), units=VALVES, opf=opf, line_limits=False)
    whole = kf.dispatch(case)
    monkeypatch.setattr(global_search, "solve", stopped)
    result = kf.dispatch(case)
    assert (whole.status, result.status) == ("locally_optimal", "feasible")
    assert result.check.ok
    assert result.cost >= whole.cost - 1e-6


@pytest.mark.parametrize("opf", [False, True])
def test_a_time_limit_between_choices_is_an_early_stop(monkeypatch, opf):
    solve = global_search.solve
    monkeypatch.setattr(global_search, "solve", lambda problem, _: solve(problem, Settings()))
    result = kf.dispatch(loaded("bus10"), units=VALVES, opf=opf, time_limit=1e-9)
    assert result.status == "feasible"
