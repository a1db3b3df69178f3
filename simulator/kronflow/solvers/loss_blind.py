"""The cost of a fleet's dispatch that ignores losses: the baseline for the saving.

It has equal incremental costs, and carries its losses as extra load.
"""

from __future__ import annotations

from kronflow.model.errors import KronflowError
from kronflow.model.options import Settings
from kronflow.model.problem import Problem
from kronflow.solvers import exact

_MAX_ITERATIONS = 60


def loss_blind_cost(problem: Problem) -> float | None:
    loss_mw = 0.0
    for _ in range(_MAX_ITERATIONS):
        try:
            p_mw = exact.solve(Problem(problem.fleet, problem.demand_mw + loss_mw), Settings()).p_mw
        except KronflowError:
            return None
        loss_mw = problem.loss_mw(p_mw)
        if abs(problem.mismatch_mw(p_mw)) < 1e-8:
            return problem.fleet.cost(p_mw)
    return None
