import copy
from functools import cache

import pandapower as pp
import pytest
from pytest import approx

import ipopt_opf
import kronflow as kf


@cache
def _feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 0, 1, 25, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=-50, max_p_mw=50), "ext_grid", 50)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_feeder())


def failure(net):
    with pytest.raises(kf.InfeasibleError) as caught:
        kf.dispatch(net, opf=True)
    return caught.value.diagnosis, str(caught.value)


def least_load_shedding_mw(net):
    peer = ipopt_opf.from_pandapower(net).least_load_shedding().solve_closely()
    assert peer.solved
    return approx(peer.cost, rel=1e-5)


def test_a_sagging_voltage_sheds_load(net):
    pp.create_load(net, 1, 5.0, 1.0)
    found, words = failure(net)
    assert (found.cause, found.shed_mw) == ("voltage", {1: least_load_shedding_mw(net)})
    assert "bus 1 is at its lower limit of 0.95 pu" in words


def test_a_rising_voltage_curtails_what_is_not_dispatched(net):
    pp.create_sgen(net, 1, 6.0)
    found, _ = failure(net)
    assert (found.curtailed_mw, found.shortfall_mw) == ({1: least_load_shedding_mw(net)}, None)
    assert {(limit.element, round(limit.limit, 9)) for limit in found.forced_by} == {
        (1, 1.05),
        (0, 1),
    }


def test_a_rating_sheds_load(net):
    net.line.length_km = 1.0
    pp.create_load(net, 1, 12.0)
    found, _ = failure(net)
    assert (found.cause, found.shortfall_mw) == ("branch", least_load_shedding_mw(net))
    assert found.forced_by[0].element == "line 0"


@pytest.mark.parametrize(
    ("low", "high", "cause"), [(0.0, 0.5, "capacity"), (1.5, 9.0, "minimum_output")]
)
def test_the_units_range_is_named_before_other_limits(net, low, high, cause):
    net.ext_grid[["min_p_mw", "max_p_mw"]] = low, high
    pp.create_load(net, 1, 1.0)
    found, _ = failure(net)
    assert found.cause == cause
    assert (found.shortfall_mw or 0) + (found.surplus_mw or 0) == least_load_shedding_mw(net)


def test_mvar_that_nothing_can_absorb_are_named(net):
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0, 1.0
    found, words = failure(net)
    assert found.cause == "voltage" and sum(found.lacking_mvar.values()) == approx(-0.66, abs=0.05)
    assert "ext_grid 0 is at its lower limit of 0 Mvar" in words


def test_a_rating_below_the_charging_current_is_named(net):
    net.line.max_loading_percent = 1.0
    found, _ = failure(net)
    assert [violation.element for violation in found.overloads] == ["line 0"]


def test_running_out_of_rounds_is_not_called_infeasible(net):
    pp.create_load(net, 1, 1.0)
    with pytest.raises(kf.ConvergenceError, match="did not converge"):
        kf.dispatch(net, opf=True, max_rounds=2)


def test_a_cost_with_no_minimum_names_its_unit(net):
    net.ext_grid[["min_p_mw", "max_p_mw"]] = float("nan")
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0.0, controllable=True), "gen", 10)
    with pytest.raises(kf.InputError, match="without bound"):
        kf.dispatch(net, opf=True)
