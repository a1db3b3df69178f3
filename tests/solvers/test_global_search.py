import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleet_oracles import assert_feasible, assert_stationary, cheapest_on_grid, cheapest_over_zones
from kronflow.io.cases import read_case
from kronflow.model.errors import InfeasibleError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import LinearLimits, Problem
from kronflow.solvers.nonconvex.envelope import Curve
from kronflow.solvers.nonconvex.global_search import solve
from random_fleets import (
    LOSS_KINDS,
    convex_fleet,
    nonconvex_fleet,
    problem_for,
    with_limits,
    zones_for,
)


def bundled(name, demand_mw):
    case = read_case(name)
    return Problem(case.fleet.ramp_window(), demand_mw, case.loss)


def assert_no_worse_than(problem, reference):
    """The reference is the cost of a feasible dispatch, so no valid bound lies above it."""
    try:
        solution = solve(problem, Settings())
    except InfeasibleError:
        assert reference == np.inf
        return
    cost = problem.fleet.cost(solution.p_mw)
    assert_feasible(problem, solution.p_mw)
    assert solution.status == "optimal"
    assert cost - 1e-6 * abs(cost) <= solution.lower_bound <= min(cost, reference + 1e-5)


@pytest.mark.parametrize(
    ("name", "demand_mw", "optimum"),
    [
        ("gaing6", 1263, 15449.8995),
        ("gaing6", 1000, 11997.2740),
        ("gaing15", 2630, 32704.4501),
        ("sinha3", 850, 8234.0717),
        ("sinha13", 1800, 17963.8292),
        ("sinha13", 2520, 24169.9177),
        ("sinha40", 10500, 121412.5355),
    ],
)
def test_published_optima_are_proved_and_lambda_is_their_slope(name, demand_mw, optimum):
    problem = bundled(name, demand_mw)
    solution = solve(problem, Settings())
    cost = problem.fleet.cost(solution.p_mw)
    assert_no_worse_than(problem, optimum + 1e-4)
    assert cost == pytest.approx(optimum, abs=1e-4)
    more = solve(replace(problem, demand_mw=demand_mw + 1e-3), Settings(gap=1e-9))
    slope = (problem.fleet.cost(more.p_mw) - cost) / 1e-3
    assert solution.system_lambda == pytest.approx(slope, abs=1e-3)


@settings(max_examples=250, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from(LOSS_KINDS), st.integers(0, 2))
def test_it_matches_a_grid_search_on_random_fleets(seed, size, kind, rows):
    rng = np.random.default_rng(seed)
    problem = problem_for(rng, nonconvex_fleet(rng, size), kind)
    problem = with_limits(rng, problem, rows) if rows else problem
    assert_no_worse_than(problem, cheapest_on_grid(problem, 8000))


@pytest.mark.parametrize("seed", range(20))
def test_it_matches_enumeration_over_the_zones(seed):
    rng = np.random.default_rng(seed)
    fleet = Fleet.of(
        p_min_mw=20, p_max_mw=rng.uniform(80, 200, 6), c1=rng.uniform(9, 11, 6), c2=0.01
    )
    fleet = replace(fleet, zones=zones_for(rng, fleet, np.arange(6) < 3))
    problem = with_limits(rng, problem_for(rng, fleet, LOSS_KINDS[seed % 5]), seed % 3)
    assert_no_worse_than(problem, cheapest_over_zones(problem))


@pytest.mark.parametrize("seed", range(40))
def test_prices_of_convex_fleets_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    problem = with_limits(rng, problem_for(rng, convex_fleet(rng, 12), LOSS_KINDS[seed % 5]), 3)
    if cheapest_over_zones(problem) == np.inf:
        assert_no_worse_than(problem, np.inf)
        return
    solution = solve(problem, Settings())
    assert_stationary(problem, solution, 1e-5)
    slack = problem.limits.upper - problem.limits.rows @ solution.p_mw
    assert (solution.limit_prices >= 0).all()
    assert solution.limit_prices @ slack == pytest.approx(0, abs=1e-5)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_an_envelope_is_convex_and_lies_below_the_cost(seed):
    fleet = nonconvex_fleet(np.random.default_rng(seed), 1)
    pieces = fleet.allowed(0)
    envelope = Curve(fleet, 0).envelope(pieces[0][0], pieces[-1][1])
    p_mw = np.concatenate([np.linspace(*piece, 400) for piece in pieces])
    under = np.full(len(p_mw), envelope.cost[0] + fleet.costs.c0[0])
    for start, (slope, width, c2) in zip(envelope.p_mw, envelope.edges, strict=False):
        fill = np.clip(p_mw - start, 0, width)
        under += fill * (slope + c2 * fill)
    assert (under <= fleet.costs.value(p_mw[:, None])[:, 0] + 1e-8).all()
    assert (np.diff(envelope.slopes) >= -1e-9).all()


def test_it_does_not_generate_too_much_where_that_would_be_cheaper():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 100], c1=-10)
    problem = Problem(fleet, 80.0, LossFormula(np.diag([1e-3, 2e-3]), np.zeros(2)))
    assert solve(problem, Settings()).p_mw == pytest.approx([0, 100], abs=1e-6)


@pytest.mark.parametrize(
    ("loss", "nearest"),
    [(None, (20, 90)), (LossFormula(np.eye(2) * 1e-4, np.zeros(2)), (19.98, 89.19))],
)
def test_a_demand_in_a_gap_names_the_nearest_reachable_ones(loss, nearest):
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 100], c1=10, zones={0: ((10, 90),), 1: ((10, 95),)})
    with pytest.raises(InfeasibleError, match="nearest") as error:
        solve(Problem(fleet, 50.0, loss), Settings())
    assert error.value.diagnosis.cause == "zones"
    assert error.value.diagnosis.nearest_demands_mw == pytest.approx(nearest)


@pytest.mark.parametrize("p_min_mw", [0, 100])
def test_flow_limits_that_cannot_hold_are_blamed(p_min_mw):
    fleet = Fleet.of(p_min_mw=p_min_mw, p_max_mw=[100, 100], c1=10)
    limits = LinearLimits(np.array([[1.0, 0.0]]), np.array([40.0]))
    with pytest.raises(InfeasibleError) as error:
        solve(Problem(fleet, 150 + p_min_mw / 2, limits=limits), Settings())
    assert error.value.diagnosis.cause == "branch"


def interrupt(progress):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (Settings(time_limit=0), "time limit"),
        (Settings(progress=interrupt), "interrupted"),
        (Settings(gap=0.01), "stopped"),
    ],
)
def test_an_early_stop_gives_the_best_so_far_and_a_valid_bound(options, reason):
    problem = bundled("sinha13", 1800)
    solution = solve(problem, options)
    assert_feasible(problem, solution.p_mw)
    assert solution.status == "feasible"
    assert solution.lower_bound < 17963.8
    assert reason in solution.notes[0]


def test_valve_points_beyond_counting_are_refused():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[1e5], valve_e=100, valve_f=50)
    with pytest.raises(InputError, match="valve_f"):
        solve(Problem(fleet, 50.0), Settings())


def test_the_fleet_solvers_import_no_heavy_library():
    code = (
        "import sys; from kronflow.solvers.classic import msl, sequential;"
        "import kronflow.solvers.exact, kronflow.solvers.nonconvex.global_search;"
        "sys.exit(bool({'scipy', 'pandas', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
