from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleet_oracles import assert_feasible, assert_stationary
from kronflow.io.cases import read_case
from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers.classic.lambda_iteration import solve
from random_fleets import convex_fleet, problem_for


def test_the_papers_lossless_result():
    solution = solve(Problem(read_case("gaing6").fleet.ignoring(["zones"]), 1263.0), Settings())
    printed = [446.7087, 171.2591, 264.1068, 125.2179, 172.1201, 83.5948]
    assert solution.p_mw == pytest.approx(printed, abs=0.005)
    assert solution.system_lambda == pytest.approx(13.2539, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "demand_mw", "optimum"),
    [
        ("gaing6", 1263, 15449.8995),
        ("taipower40", 9000, 121244.09),
        ("taipower40", 9500, 128424.26),
        ("taipower40", 10500, 143926.42),
    ],
)
def test_known_optima(name, demand_mw, optimum):
    case = read_case(name)
    fleet = case.fleet.ramp_window().ignoring(["zones"])
    solution = solve(Problem(fleet, demand_mw, case.loss), Settings())
    assert solution.status == "optimal"
    assert fleet.cost(solution.p_mw) == pytest.approx(optimum, abs=0.005)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([None, "linear", "definite"]))
def test_optimality_conditions_hold_with_ties_and_linear_and_fixed_units(seed, size, kind):
    rng = np.random.default_rng(seed)
    fleet = convex_fleet(rng, size)
    costs = replace(fleet.costs, c1=np.abs(fleet.costs.c1), c3=np.zeros(size), piecewise={})
    problem = problem_for(rng, replace(fleet, costs=costs), kind)
    if kind == "definite":  # a load's incremental cost may not fall below zero
        problem = replace(problem, fleet=replace(fleet, costs=replace(costs, c1=costs.c1 + 2)))
    solution = solve(problem, Settings())
    assert_feasible(problem, solution.p_mw)
    assert_stationary(problem, solution, 1e-6)


def test_an_unconverged_iteration_is_an_error_with_its_rounds():
    with pytest.raises(ConvergenceError) as error:
        solve(Problem(read_case("taipower40").fleet, 9000.0), Settings(max_rounds=2))
    assert len(error.value.rounds) == 2


def test_cubic_costs_are_refused_by_name():
    fleet = Fleet.of(labels=["gas"], p_min_mw=0, p_max_mw=[100], c3=1e-5)
    with pytest.raises(InputError, match="gas"):
        solve(Problem(fleet, 50.0), Settings())
