import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleet_oracles import assert_feasible, assert_stationary, cheapest_on_grid
from kronflow.io.cases import read_case
from kronflow.model.costs import Piecewise
from kronflow.model.errors import ConvergenceError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers import exact
from random_fleets import LOSS_KINDS, convex_fleet, problem_for


def gaing6():
    case = read_case("gaing6")
    return Problem(case.fleet.ramp_window().ignoring(["zones"]), 1263.0, case.loss)


def test_published_optimum_with_losses():
    solution = exact.solve(gaing6(), Settings())
    assert solution.status == "optimal"
    assert solution.lower_bound == pytest.approx(15449.8995, abs=1e-4)


def test_too_few_rounds_give_an_error_and_not_an_answer():
    with pytest.raises(ConvergenceError) as error:
        exact.solve(gaing6(), Settings(max_rounds=1))
    assert len(error.value.rounds) == 1


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from(LOSS_KINDS))
def test_optimality_conditions_hold_on_random_fleets(seed, size, kind):
    rng = np.random.default_rng(seed)
    problem = problem_for(rng, convex_fleet(rng, size), kind)
    solution = exact.solve(problem, Settings())
    assert_feasible(problem, solution.p_mw)
    assert_stationary(problem, solution)
    if kind != "indefinite" and solution.system_lambda >= 0:
        assert solution.status == "optimal"


def test_an_indefinite_formula_never_gives_a_false_proof():
    statuses = set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        problem = problem_for(rng, convex_fleet(rng, 3), "indefinite")
        solution = exact.solve(problem, Settings())
        statuses.add(solution.status)
        if solution.status == "optimal":
            assert solution.lower_bound <= cheapest_on_grid(problem, 2500) + 1e-7
        else:
            assert solution.lower_bound is None
    assert statuses == {"optimal", "locally_optimal"}


def test_units_that_are_paid_to_run_do_not_stop_at_the_saddle():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 100], c1=-10)
    problem = Problem(fleet, 80.0, LossFormula(np.eye(2) * 1e-3, np.zeros(2)))
    assert exact.solve(problem, Settings()).p_mw.min() == 0


def test_tied_units_share_by_range_and_lambda_is_the_cost_of_the_next_mw():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 300, 50], c1=[10, 10, 30])
    assert exact.solve(Problem(fleet, 200.0), Settings()).p_mw == pytest.approx([50, 150, 0])
    assert exact.solve(Problem(fleet, 400.0), Settings()).system_lambda == 30


def test_a_piecewise_unit_stops_on_its_kink_beside_a_quadratic_one():
    steps = {0: Piecewise((0, 50, 100), (0, 500, 1500))}
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 100], c1=[0, 10], c2=[0, 0.1], piecewise=steps)
    solution = exact.solve(Problem(fleet, 80.0), Settings())
    assert solution.p_mw == pytest.approx([50, 30])
    assert solution.system_lambda == pytest.approx(16)


@pytest.mark.parametrize(("size", "kind"), [(20_000, None), (300, "singular")])
def test_large_fleets(size, kind):
    rng = np.random.default_rng(1)
    c2 = rng.uniform(0, 0.01, size) * (rng.random(size) < 0.3)
    fleet = Fleet.of(
        p_min_mw=0, p_max_mw=rng.uniform(5, 60, size), c1=rng.uniform(9, 11, size), c2=c2
    )
    problem = problem_for(rng, fleet, kind)
    solution = exact.solve(problem, Settings())
    assert_feasible(problem, solution.p_mw)
    assert_stationary(problem, solution)


@pytest.mark.parametrize("seed", range(20))
def test_breakpoints_lie_on_the_cost_curve_and_span_it(seed):
    fleet = convex_fleet(np.random.default_rng(seed), 5)
    demands, lambdas, outputs = exact.breakpoints(fleet)
    assert demands[[0, -1]] == pytest.approx([fleet.p_min_mw.sum(), fleet.p_max_mw.sum()])
    assert (np.diff(demands) >= 0).all()
    assert (np.diff(lambdas) >= 0).all()
    if not fleet.costs.c3.any():
        outputs = np.vstack([outputs, (outputs[1:] + outputs[:-1]) / 2])
    for p_mw in outputs:
        best = exact.solve(Problem(fleet, p_mw.sum()), Settings())
        assert fleet.cost(p_mw) == pytest.approx(best.lower_bound, abs=1e-7)
