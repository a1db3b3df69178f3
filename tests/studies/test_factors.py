import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from small_nets import loaded, runpp, shipped, triangle


def test_case9_has_the_known_factors_whether_solved_or_not():
    for net in (shipped("case9"), runpp(shipped("case9"))):
        factors = kf.penalty_factors(net).units
        assert list(factors.penalty_factor) == pytest.approx([1, 1.05066, 1.04087], abs=5e-6)


def test_incremental_losses_of_every_bus_match_runpp():
    net = triangle(buses=(10, 3, 7))
    factors = kf.penalty_factors(net).buses
    probe = pp.create_sgen(net, 10, 0.0)
    for bus in net.bus.index:
        losses = []
        for p_mw in (0.1, -0.1):
            net.sgen.loc[probe, ["bus", "p_mw"]] = bus, p_mw
            losses.append(runpp(net).res_line.pl_mw.sum())
        assert factors.incremental_loss[bus] == pytest.approx(
            (losses[0] - losses[1]) / 0.2, abs=1e-7
        )


def test_another_reference_is_another_slack():
    net = runpp(shipped("case9"))
    moved = kf.penalty_factors(net, reference=2).buses.penalty_factor
    pp.create_gen(net, 0, net.res_ext_grid.p_mw[0], net.ext_grid.vm_pu[0])
    net.ext_grid["in_service"] = False
    net.gen.loc[1, "slack"] = True
    np.testing.assert_allclose(moved, kf.penalty_factors(net).buses.penalty_factor, atol=1e-9)


def test_the_fast_decoupled_factors_state_their_error():
    exact, rough = (
        kf.penalty_factors(loaded("ieee30"), jacobian=j) for j in ("newton", "fast-decoupled")
    )
    error = (rough.buses.penalty_factor - exact.buses.penalty_factor).abs().max()
    assert 1e-4 < rough.largest_error == pytest.approx(error)
    block = rough.jacobian.sparse.to_dense().loc["p", "va"]
    slack_per_mw = np.linalg.solve(block.drop(1).T, block.loc[1])
    np.testing.assert_allclose(rough.buses.penalty_factor.drop(1), -1 / slack_per_mw)


def test_the_labelled_jacobian_predicts_runpp():
    net = triangle(buses=(10, 3, 7))
    jacobian = kf.penalty_factors(net).jacobian.sparse.to_dense()
    before = runpp(net).res_bus.copy()
    net.load.q_mvar += 0.01
    change = runpp(net).res_bus - before
    state = [np.radians(change.va_degree[b]) if k == "va" else change.vm_pu[b] for k, b in jacobian]
    expected = [-change.p_mw[b] if k == "p" else -change.q_mvar[b] for k, b in jacobian.index]
    np.testing.assert_allclose(jacobian @ state * net.sn_mva, expected, atol=5e-6)


def test_the_point_is_stock_optimum_or_given():
    case = loaded("ieee30")
    best = kf.dispatch(case).units
    assert kf.penalty_factors(case).at == "the optimum"
    given = kf.penalty_factors(case, at=best.p_mw)
    np.testing.assert_allclose(given.units.penalty_factor, best.penalty_factor, atol=1e-7)
    with pytest.raises(kf.InputError, match="no base case output"):
        kf.penalty_factors(case, at="stock")


def test_a_base_case_with_no_solution_gives_way_to_the_optimum():
    net = triangle()
    net.gen["p_mw"] = 5000.0
    factors = kf.penalty_factors(net)
    assert factors.at == "the optimum"
    assert "no power flow solution" in factors.notes[-1]
