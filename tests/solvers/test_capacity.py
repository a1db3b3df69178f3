import numpy as np
import pytest

from kronflow.model.errors import InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers import exact
from kronflow.solvers.capacity import demand_range, require_reachable
from kronflow.solvers.classic import lambda_iteration, msl, sequential
from kronflow.solvers.nonconvex import global_search

FLEET = Fleet.of(p_min_mw=[10, 20], p_max_mw=[100, 200], c1=[10, 12], c2=0.01)
LOSS = LossFormula(np.eye(2) * 1e-4, np.zeros(2))


@pytest.mark.parametrize("method", [exact, global_search, lambda_iteration, msl, sequential])
def test_every_method_names_the_shortfall_and_the_surplus(method):
    with pytest.raises(InfeasibleError, match="3 MW short") as short:
        method.solve(Problem(FLEET, 298.0, LOSS), Settings())
    assert short.value.diagnosis.cause == "capacity"
    assert short.value.diagnosis.shortfall_mw == pytest.approx(3)
    with pytest.raises(InfeasibleError, match="Raise the demand") as surplus:
        method.solve(Problem(FLEET, 25.0, LOSS), Settings())
    assert surplus.value.diagnosis.cause == "minimum_output"
    assert surplus.value.diagnosis.surplus_mw == pytest.approx(4.95)


@pytest.mark.parametrize("method", [exact, global_search, lambda_iteration, msl, sequential])
@pytest.mark.parametrize("loss", [None, LOSS])
def test_every_method_meets_both_ends_of_the_range(method, loss):
    ends = (FLEET.p_min_mw, FLEET.p_max_mw)
    for demand, outputs in zip(demand_range(FLEET, loss), ends, strict=True):
        solution = method.solve(Problem(FLEET, demand, loss), Settings())
        assert solution.p_mw == pytest.approx(outputs, abs=1e-8)


def test_the_most_is_delivered_below_full_output_when_losses_are_steep():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[1e5, 100], c1=10)
    loss = LossFormula(np.diag([1e-3, 1e-4]), np.zeros(2))
    assert demand_range(fleet, loss) == pytest.approx((0, 250 + 99))
    problem = Problem(fleet, 340.0, loss)
    assert abs(problem.mismatch_mw(exact.solve(problem, Settings()).p_mw)) < 1e-9
    with pytest.raises(InfeasibleError) as error:
        require_reachable(Problem(fleet, 350.0, loss))
    assert error.value.diagnosis.shortfall_mw == pytest.approx(1)


def test_a_range_that_ends_inside_a_zone_stops_at_its_edge():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100], zones={0: ((90, 120),)})
    assert demand_range(fleet) == (0, 90)
    with pytest.raises(InfeasibleError) as error:
        require_reachable(Problem(fleet, 95.0))
    assert error.value.diagnosis.nearest_demands_mw == (90,)


def test_a_unit_held_inside_a_zone_is_named():
    fleet = Fleet.of(labels=["coal"], p_min_mw=95, p_max_mw=[100], zones={0: ((90, 120),)})
    with pytest.raises(InfeasibleError, match="coal"):
        require_reachable(Problem(fleet, 97.0))
