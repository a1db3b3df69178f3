import numpy as np
import pandapower as pp
import pytest

import ipopt_peer
import kronflow as kf
from small_nets import apply, cost, loaded, runpp, shipped, triangle


def diagnosis_of(case, error=kf.InfeasibleError, **options):
    with pytest.raises(error) as caught:
        kf.dispatch(case, **options)
    return caught.value.diagnosis, str(caught.value)


@pytest.mark.parametrize("method", ["newton", "cfs", "kron"])
def test_case9_at_three_times_its_load_is_short(method):
    case = loaded("pandapower:case9")
    found, words = diagnosis_of(case, load_scale=3, method=method)
    assert found.cause == "capacity"
    assert found.shortfall_mw > 945 - 820
    assert f"{found.shortfall_mw:.6g} MW short" in words
    most = kf.dispatch(case, demand_mw=945 - found.shortfall_mw - 0.001, line_limits=False)
    assert most.units.p_mw.sum() == pytest.approx(820, abs=0.01)


def test_a_shortfall_that_only_the_losses_cause():
    found, _ = diagnosis_of(loaded("saadat5"), demand_mw=234)
    assert 0 < found.shortfall_mw < 10


@pytest.mark.parametrize("method", ["newton", "icfs"])
def test_load_below_the_summed_minimum_outputs(method):
    case = loaded("ieee30")
    found, words = diagnosis_of(case, demand_mw=80, method=method)
    assert (found.cause, "surplus" in words) == ("minimum_output", True)
    least = kf.dispatch(case, demand_mw=80 + found.surplus_mw + 0.001)
    assert least.units.p_mw.sum() == pytest.approx(117, abs=0.01)


def test_losses_can_take_up_a_small_surplus():
    assert kf.dispatch(loaded("ieee30"), demand_mw=116.5).units.p_mw.sum() > 117


def test_branches_that_cannot_be_held_come_with_the_least_overload():
    net = triangle()
    net.line["max_loading_percent"] = [100.0, 20.0, 20.0]
    found, words = diagnosis_of(net)
    assert found.cause == "branch"
    assert words.startswith("No feasible dispatch found")

    def overloads(gen_mw):
        solved = runpp(apply(net, {"gen 0": gen_mw})).res_line
        return np.maximum(100 * solved[["i_from_ka", "i_to_ka"]].to_numpy()[1:] - 20, 0)

    gen_mw = found.closest_dispatch_mw["gen 0"]
    least = overloads(gen_mw)
    expected = {f"line {k}": over for k, over in enumerate(least.max(axis=1), 1) if over > 1e-4}
    assert {v.element: v.excess for v in found.overloads} == pytest.approx(expected, abs=1e-4)
    assert all(overloads(p).sum() > least.sum() - 0.01 for p in np.linspace(0, 90, 7))


@pytest.mark.parametrize("name", ["case14_ieee__api", "case39_epri__api", "case89_pegase"])
def test_ipopt_finds_nothing_where_we_find_nothing(name):
    case = loaded(f"pglib:{name}")
    assert diagnosis_of(case)[0].overloads
    assert not ipopt_peer.model_of(case).solve().solved


def feeder(load_mw):
    """A pure reactance of 0.5 pu, which carries at most V^2 / 2X = 100 MW to a load."""
    net = shipped("empty")
    near, far = pp.create_bus(net, 110.0), pp.create_bus(net, 110.0, index=7)
    cost(net, "ext_grid", pp.create_ext_grid(net, near, min_p_mw=0, max_p_mw=900), 10)
    pp.create_impedance(net, near, far, 0.0, 0.5, 100.0)
    pp.create_load(net, far, load_mw)
    return net


def test_voltage_collapse_gives_the_largest_load_and_the_weakest_bus():
    found, words = diagnosis_of(feeder(160.0), kf.ConvergenceError)
    assert found.max_load_scale == pytest.approx(100 / 160, abs=5e-4)
    assert found.weakest_buses == pytest.approx({7: 0.5**0.5}, abs=0.02)
    assert words.startswith("No feasible dispatch found")


def test_a_case_whose_base_case_and_cheapest_dispatches_collapse_is_dispatched():
    net = feeder(160.0)
    net.impedance[["rft_pu", "rtf_pu"]] = 0.1
    cost(net, "sgen", pp.create_sgen(net, 7, 0, min_p_mw=0, max_p_mw=95, controllable=True), 13)
    with pytest.raises(pp.LoadflowNotConverged):
        runpp(net)
    case = kf.load(net)
    assert kf.dispatch(case).cost == pytest.approx(ipopt_peer.model_of(case).solve().cost, rel=1e-6)


def test_a_demand_equal_to_the_capacity_is_short_by_the_losses():
    found, _ = diagnosis_of(loaded("pglib:case5_pjm"), demand_mw=1530)
    assert 5 < found.shortfall_mw < 20


@pytest.mark.parametrize("method", ["newton", "interior_point"])
def test_an_overload_at_fixed_set_points_suggests_opf(method):
    with pytest.raises(kf.InfeasibleError, match="--opf moves them"):
        kf.dispatch("pglib:case89_pegase", method=method)
    assert kf.dispatch("pglib:case89_pegase", opf=True).check.within_limits
