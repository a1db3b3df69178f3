import numpy as np
import pytest

from fleet_oracles import assert_feasible
from kronflow.io.cases import read_case
from kronflow.model.errors import InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers import exact
from kronflow.solvers.classic.sequential import solve, sweep
from random_fleets import LOSS_KINDS, convex_fleet, nonconvex_fleet, problem_for

GAPPED = Fleet.of(p_min_mw=0, p_max_mw=[100, 10], c1=[10, 20], zones={0: ((10, 90),)})


@pytest.mark.parametrize(
    ("name", "demand_mw", "optimum"),
    [
        ("gaing6", 1263, 15449.8995),
        ("gaing6", 1000, 11997.2740),
        ("gaing15", 2630, 32704.4501),
        ("taipower40", 10500, 143926.42),
    ],
)
def test_it_is_feasible_and_near_the_optimum(name, demand_mw, optimum):
    case = read_case(name)
    problem = Problem(case.fleet.ramp_window(), demand_mw, case.loss)
    solution = solve(problem, Settings())
    assert_feasible(problem, solution.p_mw)
    assert solution.status == "feasible"
    assert optimum - 0.005 <= problem.fleet.cost(solution.p_mw) <= 1.001 * optimum


@pytest.mark.parametrize("seed", range(10))
def test_small_steps_approach_the_convex_optimum(seed):
    rng = np.random.default_rng(seed)
    problem = problem_for(rng, convex_fleet(rng, 4), None)
    cost = problem.fleet.cost(solve(problem, Settings(step_mw=0.5)).p_mw)
    assert cost == pytest.approx(exact.solve(problem, Settings()).lower_bound, abs=1)


@pytest.mark.parametrize("seed", range(30))
def test_every_row_of_a_sweep_is_feasible(seed):
    rng = np.random.default_rng(seed)
    problem = problem_for(rng, nonconvex_fleet(rng, 4), LOSS_KINDS[seed % 5])
    demands, _, outputs = sweep(problem.fleet, problem.loss, Settings(step_mw=7))
    assert (np.diff(demands) > 0).all()
    for demand_mw, p_mw in zip(demands, outputs, strict=True):
        assert_feasible(Problem(problem.fleet, demand_mw, problem.loss), p_mw)


def test_a_sweep_hops_a_zone_and_leaves_out_only_the_gap():
    demands, _, _ = sweep(GAPPED, None, Settings(step_mw=5))
    assert demands == pytest.approx([0, 5, 10, 15, 20, 90, 95, 100, 105, 110])


def test_a_demand_in_a_gap_is_infeasible():
    with pytest.raises(InfeasibleError) as error:
        solve(Problem(GAPPED, 50.0), Settings())
    assert error.value.diagnosis.nearest_demands_mw == (20, 90)


@pytest.mark.parametrize("step_mw", [0, -1, np.nan, 1e-9])
def test_a_bad_step_is_refused(step_mw):
    with pytest.raises(InputError, match="step"):
        solve(Problem(GAPPED, 100.0), Settings(step_mw=step_mw))
