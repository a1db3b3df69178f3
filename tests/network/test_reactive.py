import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from small_nets import apply, runpp, shipped, triangle


@pytest.mark.parametrize(
    ("name", "method"), [("case118", "newton"), ("case39", "newton"), ("case39", "cfs")]
)
def test_units_hold_their_voltage_or_sit_at_the_limit_that_explains_it(name, method):
    net = shipped(name)
    result = kf.dispatch(net, method=method, enforce_q_limits=True)
    gen, solved = net.gen, runpp(result.to_pandapower()).res_gen
    assert result.units.at_q_limit.any()
    assert solved.q_mvar.between(gen.min_q_mvar - 1e-4, gen.max_q_mvar + 1e-4).all()
    low, high = solved.vm_pu < gen.vm_pu - 1e-7, solved.vm_pu > gen.vm_pu + 1e-7
    np.testing.assert_allclose(solved.q_mvar[low], gen.max_q_mvar[low], atol=1e-4)
    np.testing.assert_allclose(solved.q_mvar[high], gen.min_q_mvar[high], atol=1e-4)


def test_without_the_option_a_broken_limit_is_a_warning():
    result = kf.dispatch(shipped("case39"))
    broken = [found for found in result.check.violations if found.kind == "reactive"]
    assert broken
    assert "limits are violated; --opf would enforce them" in " ".join(str(result).split())


def cost_in_runpp(net, fleet, gen_mw):
    solved = runpp(apply(net, {"gen 0": gen_mw}), enforce_q_lims=True)
    return fleet.cost(np.array([solved.res_ext_grid.p_mw[0], gen_mw]))


@pytest.mark.parametrize("limit", ["min_q_mvar", "max_q_mvar"])
@pytest.mark.parametrize("offset_mvar", [-3, -0.3, -0.03, 0.03, 0.3, 3])
@pytest.mark.parametrize("vm_pu", [0.98, 1.04])
def test_an_optimum_near_the_changeover_does_not_cycle(limit, offset_mvar, vm_pu):
    net = triangle()
    net.gen["vm_pu"] = vm_pu
    net.gen[limit] = kf.dispatch(net).units.q_mvar["gen 0"] + offset_mvar
    result = kf.dispatch(net, enforce_q_limits=True)
    gen_mw = result.units.p_mw["gen 0"]
    below, at, above = (
        cost_in_runpp(net, result.fleet, gen_mw + step) for step in (-0.01, 0, 0.01)
    )
    assert at == pytest.approx(result.cost, abs=1e-4)
    assert min(below, above) > at - 1e-6


def test_a_unit_gets_its_voltage_back_when_its_neighbour_gives_way():
    net = triangle()
    net.line.loc[1, "length_km"] = 4.0
    net.gen[["vm_pu", "max_q_mvar"]] = 1.05, 10.0
    pp.create_gen(net, 2, 0.0, 1.0, controllable=False, min_q_mvar=-20, max_q_mvar=200)
    free, limited = kf.dispatch(net).units, kf.dispatch(net, enforce_q_limits=True)
    assert free.q_mvar["gen 0"] > 10
    assert free.q_mvar["gen 1"] < -20
    assert list(limited.units.at_q_limit) == [False, True, False]
    assert limited.buses.vm_pu[2] == pytest.approx(1.0)


def test_factors_follow_the_limits():
    net = triangle()
    net.gen["max_q_mvar"] = -10.0
    factor = kf.penalty_factors(net, enforce_q_limits=True).units.penalty_factor["gen 0"]
    up, down = (
        runpp(apply(net, {"gen 0": p}), enforce_q_lims=True).res_ext_grid.p_mw[0]
        for p in (30.1, 29.9)
    )
    assert factor == pytest.approx(0.2 / (down - up), abs=1e-6)


def test_collapse_within_the_limits_is_explained():
    net = shipped("case9")
    net.gen["max_q_mvar"] = 5.0
    with pytest.raises(kf.ConvergenceError, match=r"reactive limits at bus(es)? [12]"):
        kf.dispatch(net, load_scale=2, line_limits=False, enforce_q_limits=True)


def test_the_dispatch_keeps_a_unit_in_range_whose_voltage_would_collapse():
    result = kf.dispatch("pglib:case39_epri__api", enforce_q_limits=True, line_limits=False)
    solved = runpp(result.to_pandapower(), init="results")
    assert (solved.res_gen.q_mvar <= solved.gen.max_q_mvar + 1e-4).all()
    assert (solved.res_gen.q_mvar > solved.gen.max_q_mvar - 1e-4).any()
