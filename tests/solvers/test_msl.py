import numpy as np
import pytest

from fleet_oracles import assert_feasible
from kronflow.io.cases import read_case
from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers.classic.msl import solve


@pytest.fixture(scope="module")
def sinha40():
    return Problem(read_case("sinha40").fleet, 10500.0)


def test_the_scan_comes_near_the_optimum_and_names_its_nu(sinha40):
    solution = solve(sinha40, Settings())
    assert_feasible(sinha40, solution.p_mw)
    assert solution.status == "feasible"
    assert sinha40.fleet.cost(solution.p_mw) <= 1.025 * 121412.5355
    nu = float(solution.notes[0].split("= ")[1].split(",")[0])
    assert solve(sinha40, Settings(nu=nu)).p_mw == pytest.approx(solution.p_mw, abs=1e-6)


def test_free_units_meet_equation_19():
    case, nu = read_case("ded5"), 4.0
    fleet, costs = case.fleet, case.fleet.costs
    solution = solve(Problem(fleet, 600.0, case.loss), Settings(nu=nu))
    p, low, e, f = solution.p_mw, fleet.p_min_mw, costs.valve_e, costs.valve_f
    x = f * (low - (fleet.p_max_mw + low) / nu)
    y = np.arccos(1 - x**2 / 2 + x**4 / 24 + 0j).real / x
    series = costs.c1 + 2 * costs.c2 * p - e * f * (1 - (y * f * (low - p)) ** 2 / 2)
    free = (p > low + 1e-6) & (p < fleet.p_max_mw - 1e-6)
    assert free.any()
    assert (series / (1 - case.loss.incremental(p)))[free] == pytest.approx(solution.system_lambda)


def test_a_day_hour_by_hour_with_losses_and_ramps():
    case = read_case("ded5")
    fleet = window = case.fleet
    for demand_mw in case.profile.demand_mw:
        problem = Problem(window, demand_mw, case.loss)
        p_mw = solve(problem, Settings()).p_mw
        assert_feasible(problem, p_mw)
        window = fleet.within(p_mw - fleet.ramp_down_mw_per_h, p_mw + fleet.ramp_up_mw_per_h)


def test_an_unconverged_iteration_is_an_error(sinha40):
    with pytest.raises(ConvergenceError):
        solve(sinha40, Settings(max_rounds=1))


@pytest.mark.parametrize("nu", [0, -1, np.nan])
def test_a_bad_nu_is_refused(sinha40, nu):
    with pytest.raises(InputError, match="nu must be positive"):
        solve(sinha40, Settings(nu=nu))
