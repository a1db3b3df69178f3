import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import ipopt_peer
import kronflow as kf
from kronflow.network import solution as network_dispatch
from reference_optima import MEDIUM, SMALL
from small_nets import apply, loaded, runpp, shipped, triangle

BUNDLED = [row for row in SMALL if ":" not in row.case and row.limits == "off"]


@pytest.mark.parametrize("row", SMALL + MEDIUM, ids=str)
def test_newton_reaches_the_reference_optimum(row):
    result = kf.dispatch(loaded(row.case), **row.options)
    assert (result.method, result.status) == ("newton", "locally_optimal")
    assert result.cost == pytest.approx(row.cost, rel=1e-6)
    assert result.system_lambda == pytest.approx(row.price_at_slack, abs=1e-4)
    assert abs(result.check.balance_error_mw) < 1e-4
    if "handed_over" in [note.code for note in result.notes]:  # The bound is on its own rounds.
        result = kf.dispatch(loaded(row.case), trace=True, **row.options)
        assert result.cost == pytest.approx(row.cost, rel=1e-6)
    assert len(result.rounds) <= 12


@pytest.mark.parametrize("row", BUNDLED, ids=str)
@pytest.mark.parametrize("method", ["cfs", "icfs"])
def test_the_closed_form_methods_reach_it_too(row, method):
    exact = kf.dispatch(loaded(row.case), method=method, **row.options)
    assert exact.cost == pytest.approx(row.cost, rel=1e-6)
    assert exact.system_lambda == pytest.approx(row.price_at_slack, abs=1e-4)
    rough = kf.dispatch(loaded(row.case), method=method, jacobian="fast-decoupled", **row.options)
    assert exact.cost < rough.cost < 1.001 * row.cost
    assert rough.status == "feasible"


def test_sigma_changes_the_path_and_not_the_answer():
    low, high = (kf.dispatch(loaded("ieee30"), method="icfs", sigma=s) for s in (0.85, 1.2))
    assert low.cost == pytest.approx(high.cost, rel=1e-8)
    assert abs(low.rounds.system_lambda[1] - high.rounds.system_lambda[1]) > 1e-5


def test_cfs_fits_cubic_costs_and_says_that_it_is_only_feasible():
    case = kf.load(
        loaded("ieee30"), units=pd.DataFrame({"unit": [1, 2], "c1": 2.0, "c2": 0.004, "c3": 2e-6})
    )
    best, fitted = kf.dispatch(case, line_limits=False), kf.dispatch(case, method="cfs")
    assert fitted.status == "feasible"
    assert best.cost < fitted.cost < best.cost * (1 + 1e-5)


def test_cfs_is_damped_where_it_would_swing():
    result = kf.dispatch(loaded("pandapower:case118"), method="cfs")
    assert result.cost == pytest.approx(130167.4551, rel=1e-6)


def test_the_kron_loop_on_saadat26():
    assert kf.dispatch(loaded("saadat26"), method="kron").cost == pytest.approx(15448.04, abs=0.05)


@pytest.mark.parametrize("method", ["newton", "cfs", "icfs", "kron"])
def test_a_method_that_does_not_converge_gives_no_answer(method):
    with pytest.raises(kf.ConvergenceError, match="did not converge in 2 iterations") as caught:
        kf.dispatch(loaded("bus10"), method=method, max_rounds=2)
    assert len(caught.value.rounds) == 2


def test_a_wrong_answer_is_caught_by_the_check(monkeypatch):
    dispatch_islands = network_dispatch.dispatch_islands

    def off_by_a_little(*arguments, **options):
        (outcome,) = dispatch_islands(*arguments, **options)
        p_mw = outcome.point.p_mw + np.array([0, 0.001, 0, 0, 0, 0])
        return [replace(outcome, point=replace(outcome.point, p_mw=p_mw))]

    monkeypatch.setattr(network_dispatch, "dispatch_islands", off_by_a_little)
    with pytest.raises(kf.ConvergenceError, match=r"failed the check.*0\.001"):
        kf.dispatch(loaded("ieee30"))


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["mva", "mw", "current"]))
def test_random_costs_and_loads_match_ipopt(seed, kind):
    random, case = np.random.default_rng(seed), loaded("ieee30")
    costs = {
        "c1": random.uniform(1, 5, 6),
        "c2": random.uniform(0, 0.03, 6) * (random.random(6) < 0.6),
    }
    case = kf.load(case, units=pd.DataFrame({"unit": case.fleet.labels, **costs}), flow_limit=kind)
    loads = case.network.loads.mva
    case = case.with_network(case.network.with_loads(loads * random.uniform(0.7, 1.3, len(loads))))
    peer = ipopt_peer.model_of(case).solve()
    if peer.solved:
        assert kf.dispatch(case).cost == pytest.approx(peer.cost, rel=1e-6)
    else:
        with pytest.raises(kf.InfeasibleError):
            kf.dispatch(case)


def test_the_saving_is_against_equal_incremental_costs():
    net = shipped("case9")
    result = kf.dispatch(net)
    costs, labels = result.fleet.costs, result.units.index

    def outputs(price):
        return pd.Series((price - costs.c1) / (2 * costs.c2), labels)

    def slack_error(price):
        return runpp(apply(net, outputs(price))).res_ext_grid.p_mw[0] - outputs(price).iloc[0]

    blind = result.fleet.cost(outputs(brentq(slack_error, 20, 30, xtol=1e-9)).to_numpy())
    assert result.saving == pytest.approx(blind - result.cost, abs=1e-3)
    assert result.saving > 1


def test_the_saving_keeps_to_the_same_line_limits():
    result = kf.dispatch(loaded("bus10"))
    assert 0 < result.saving < kf.dispatch(loaded("bus10"), line_limits=False).saving


def test_ramps_narrow_the_range_on_a_network():
    ramps = pd.DataFrame({"unit": [1], "p0_mw": 120, "ramp_up_mw_per_h": 20})
    result = kf.dispatch(kf.load(loaded("ieee30"), units=ramps))
    assert (result.units.p_mw[1], result.units.limit[1]) == (140, "ramp up")


def test_a_demand_scales_the_loads():
    by_demand = kf.dispatch(loaded("ieee30"), demand_mw=1.2 * 283.4)
    assert by_demand.cost == pytest.approx(kf.dispatch(loaded("ieee30"), load_scale=1.2).cost)
    assert by_demand.to_pandapower().res_load.p_mw.sum() == pytest.approx(1.2 * 283.4)


def test_a_network_without_its_losses_is_the_lossless_fleet():
    result = kf.dispatch(loaded("saadat26"), ignore="losses")
    assert (result.method, result.loss_mw) == ("exact", 0)
    assert result.system_lambda == pytest.approx(13.2539, abs=5e-5)


@pytest.mark.parametrize("name", ["ieee30", "gaing6"])
def test_a_result_survives_pickling_and_shows_in_a_notebook(name):
    result = kf.dispatch(loaded(name))
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert f"{result.cost:,.2f}" in result._repr_html_()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("gaing6", {"method": "lambda"}, "prohibited zones.*--ignore zones"),
        ("sinha3", {"method": "exact"}, "valve points.*--ignore valves"),
        ("gaing6", {"method": "cfs"}, "needs a network"),
        ("ieee30", {"method": "lambda"}, "works on a fleet"),
        ("ieee30", {"method": "newtn"}, "Did you mean 'newton'"),
        ("ieee30", {"loadscale": 2}, "Did you mean 'load_scale'"),
        ("ieee30", {"load_scale": float("nan")}, "--load-scale must be"),
        ("ieee30", {"load_scale": 1, "demand_mw": 300}, "not both"),
        ("ieee30", {"reference": 99}, "not slack, load or a bus"),
        ("gaing6", {"ignore": "zone"}, "Did you mean 'zones'"),
        ("gaing6", {"enforce_q_limits": True}, "no network"),
        ("gaing6", {"time_limit": 0}, "--time-limit must be"),
        ("ded5", {}, "no demand"),
    ],
)
def test_options_that_cannot_work_say_why(name, options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.dispatch(loaded(name), **options)


def test_the_saving_is_found_when_linear_costs_meet_line_limits():
    assert 0 < kf.dispatch(loaded("pglib:case300_ieee")).saving < 5000


def test_another_methods_option_is_named_in_a_note():
    result = kf.dispatch(loaded("ieee30"), method="newton", sigma=0.9, jacobian="fast-decoupled")
    assert [note.split()[2] for note in result.notes] == ["--jacobian", "--sigma"]
    assert result.units.equals(kf.dispatch(loaded("ieee30")).units)


def test_a_formula_in_the_networks_place_says_that_the_limits_are_gone():
    result = kf.dispatch(loaded("ieee30"), loss=kf.loss_formula(loaded("ieee30"), samples=2))
    assert "its limits are left out" in result.notes[-1]


def test_a_fleet_may_have_open_ranges_and_come_as_a_dict():
    units = {"p_min_mw": [0, 0], "p_max_mw": [np.inf, 100], "c1": [10, 0], "c2": [0.01, 0]}
    assert list(kf.dispatch(units, demand_mw=150).units.p_mw) == [50, 100]
    trading = units | {"p_min_mw": [0, -np.inf], "c1": [10, 20], "c2": [0, 0]}
    with pytest.raises(kf.InputError, match="without bound"):
        kf.dispatch({"units": pd.DataFrame(trading)}, demand_mw=150)


def test_a_line_over_its_rating_is_a_warning_where_it_has_no_limit():
    net = triangle()
    net.line["max_i_ka"] = 0.2
    result = kf.dispatch(net)
    loading = runpp(result.to_pandapower()).res_line.loading_percent
    expected = {f"line {k}": percent for k, percent in loading[loading > 100].items()}
    assert expected
    assert {v.element: v.value for v in result.check.violations} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "is_exact"),
    [
        ({"method": "cfs"}, True),
        ({"jacobian": "fast-decoupled"}, False),
        ({"method": "kron"}, False),
    ],
)
def test_a_note_says_when_the_prices_are_approximate(options, is_exact):
    case = kf.load("saadat5")
    result = kf.dispatch(case, **options)
    error = (result.buses.price / kf.dispatch(case).buses.price - 1).abs().max()
    assert error < 1e-6 if is_exact else error > 5e-3
    assert ("approximate_prices" not in [note.code for note in result.notes]) == is_exact


def test_an_error_names_several_units_in_the_plural():
    with pytest.raises(kf.InputError, match=r"valve points \(units 1, 2 and 3\)"):
        kf.dispatch("sinha3", method="exact")
