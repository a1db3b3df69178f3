"""The dispatch of units that have no network."""

from __future__ import annotations

from functools import partial

import numpy as np

from kronflow.checks.fleet import check_fleet
from kronflow.grid.case import Case
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.result import Result
from kronflow.model.types import Floats
from kronflow.solvers.loss_blind import loss_blind_cost
from kronflow.solvers.methods import fleet_solver
from kronflow.studies.curtailment import dispatch_curtailment
from kronflow.studies.dispatch.adders import CostAdders
from kronflow.studies.dispatch.unit_table import unit_table


def on_fleet(case: Case, method: str, settings: Settings) -> Result:
    fleet, demand_mw = case.fleet.priced(case.emission_price), case.require_demand()

    def solve(closed: Fleet) -> tuple[Floats, tuple[Problem, Solution]]:
        problem = Problem(closed, demand_mw, case.loss)
        solution = fleet_solver(method)(problem, settings)
        return solution.p_mw, (problem, solution)

    return fleet_result(case, method, *fleet.ramp_window().solve_closed(abs(demand_mw), solve))


def fleet_result(
    case: Case, method: str, problem: Problem, solution: Solution, adders: CostAdders | None = None
) -> Result:
    """The problem's costs may include the emission price. The result has the case's own costs."""
    fleet, p_mw, adders = case.fleet, solution.p_mw, adders or CostAdders(case.emission_price)
    cost, lower_bound = fleet.cost(p_mw), solution.lower_bound
    if lower_bound is not None and adders.apply:
        lower_bound -= problem.fleet.cost(p_mw) - cost  # The optimality gap stays the same.
    delivery = np.ones(len(fleet)) if case.loss is None else 1 - case.loss.incremental(p_mw)
    comparable = case.loss is not None and not (adders.apply or problem.fleet.nonconvex())
    curtailed = dispatch_curtailment(case, p_mw, solution.system_lambda)
    return Result(
        case=case.name,
        method=method,
        status=solution.status,
        cost=cost,
        lower_bound=lower_bound,
        demand_mw=problem.demand_mw,
        loss_mw=problem.loss_mw(p_mw),
        system_lambda=solution.system_lambda,
        check=check_fleet(fleet, problem.demand_mw, case.loss, p_mw),
        fleet=fleet,
        unit_table=unit_table(
            fleet, p_mw, solution.system_lambda * delivery, delivery, adders, **curtailed
        ),
        history=solution.rounds,
        find_loss_blind_cost=partial(loss_blind_cost, problem) if comparable else None,
        notes=(*case.notes, *solution.notes),
    )
