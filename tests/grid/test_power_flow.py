import numpy as np
import pytest
from scipy import sparse

import kronflow as kf
from kronflow.grid.decoupled import Decoupled
from kronflow.grid.linear import Factors, FillPattern
from kronflow.grid.power_flow import Flow
from kronflow.network.start import cold_flow
from small_nets import loaded, runpp, shipped

NETS = ["case9", "case89pegase", "case118", "case145", "case300", "iceland", "example_multivoltage"]


def our_flow(island, algorithm):
    p_mw = np.nan_to_num(island.base_case_mw)
    if algorithm == "newton":
        return cold_flow(island, p_mw, island.single_slack())
    decoupled, schedule = Decoupled(island.equations), island.net_injection(p_mw)
    v = decoupled.dc_start(schedule.real)
    return decoupled.solve(Flow.guess(island.equations, v, island.single_slack()), schedule)


@pytest.mark.parametrize("name", NETS)
def test_both_flows_agree_with_runpp(name):
    net = shipped(name)
    network = kf.load(net).network
    results = runpp(net).res_bus
    expected = results.vm_pu * np.exp(1j * np.radians(results.va_degree))
    # XB cannot cope with resistive low-voltage cables, here or in pandapower.
    for algorithm in ("newton",) if name == "example_multivoltage" else ("newton", "xb"):
        v = network.by_node([our_flow(island, algorithm).v for island in network.islands])
        assert np.abs(v[network.bus_node] - expected).max() < 1e-8, algorithm


def test_the_base_case_flow_of_saadat26_has_the_published_slack_output():
    (island,) = loaded("saadat26").network.islands
    assert our_flow(island, "newton").imbalance_mw == pytest.approx(719.528, abs=5e-4)


@pytest.mark.parametrize("algorithm", ["newton", "xb"])
def test_a_load_past_collapse_gives_no_flow(algorithm):
    (island,) = loaded("pandapower:case9").network.scaled(5, 5).islands
    assert our_flow(island, algorithm) is None


def test_a_shared_slack_is_a_plain_flow_at_the_shifted_outputs():
    (island,) = loaded("pandapower:case9").network.islands
    shares, p_mw = np.array([0.2, 0.5, 0.3]), np.array([50.0, 100.0, 100.0])
    shared = cold_flow(island, p_mw, island.at_nodes(shares))
    plain = cold_flow(island, p_mw + shares * shared.imbalance_mw, island.single_slack())
    assert shared.imbalance_mw > 65
    assert plain.imbalance_mw == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(plain.v, shared.v, atol=1e-9)


@pytest.mark.parametrize("name", ["case118", "case300", "iceland"])
def test_the_compiled_flow_takes_the_same_steps(name, monkeypatch):
    compiled = our_flow(kf.load(shipped(name)).network.islands[0], "newton")
    monkeypatch.setattr("kronflow.grid.circuit.COMPILED_FROM_NODES", np.inf)
    plain = our_flow(kf.load(shipped(name)).network.islands[0], "newton")
    assert compiled.factors.triangles
    assert not plain.factors.triangles
    assert compiled.iterations == plain.iterations
    np.testing.assert_allclose(compiled.v, plain.v, atol=1e-11)


@pytest.mark.parametrize("first_pivot", [9.0, 1e-9, 0.0])
@pytest.mark.parametrize("columns", [(), (3,), (80,)])
def test_factors_solve_as_a_dense_matrix_does(first_pivot, columns):
    random = np.random.default_rng(1)
    dense = random.normal(size=(40, 40)) * (random.random((40, 40)) < 0.1) + 9 * np.eye(40)
    dense[0, 0], dense[0, 1], dense[1, 0] = first_pivot, 2.0, 3.0
    matrix, right = sparse.csc_array(dense), random.normal(size=(40, *columns))
    factors = Factors(matrix, FillPattern(matrix))
    assert bool(factors.triangles) == (first_pivot > 1)
    np.testing.assert_allclose(factors.solve(right), np.linalg.solve(dense, right), atol=1e-9)
    expected = np.linalg.solve(dense.T, right)
    np.testing.assert_allclose(factors.solve_transposed(right), expected, atol=1e-9)
