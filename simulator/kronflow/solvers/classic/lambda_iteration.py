"""Method `lambda`: the modified lambda iteration of Dike, Adinfono and Ogu, for quadratic costs.

"Economic Dispatch of Generated Power Using Modified Lambda-Iteration Method": each unit's output
follows from lambda by equation 15 and is clipped to its limits; lambda falls while there is a
surplus and rises while there is a shortfall. Departures from the paper:

- The sum in equation 15 skips j = i, whose term is already in the denominator. It is applied unit
  by unit until the outputs agree. Equation 16, which lacks a lambda, is not used.
- The listing moves lambda by the mismatch over the last unit's output, which has the wrong
  dimension and fails at 0 MW. The step here is the mismatch over the outputs' response to
  lambda, and halves the bracket when that does not help.
- It starts from the mean incremental cost and stops at 1e-9 MW, not from 0 and at 0.01 MW.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.errors import ConvergenceError
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.types import Floats
from kronflow.solvers.capacity import require_reachable
from kronflow.solvers.classic.lambda_search import IncrementalCosts, iterate, require_quadratic
from kronflow.solvers.optimality import round_at, stationary_solution


def solve(problem: Problem, settings: Settings) -> Solution:
    fleet = problem.fleet
    require_quadratic(fleet, "lambda")
    require_reachable(problem)
    zeros = np.zeros(len(fleet))
    costs = IncrementalCosts(zeros, fleet.costs.c1, 2 * fleet.costs.c2, zeros[None])
    rounds = []
    for (price,), (p_mw,), (converged,) in iterate(problem, costs, settings.max_rounds or 200):
        rounds.append(round_at(problem, p_mw, price))
        if converged and _is_stationary(problem, p_mw, price):
            return stationary_solution(problem, p_mw, rounds)
    raise ConvergenceError(
        f"The lambda iteration did not converge in {len(rounds)} iterations. Use method exact.",
        rounds=rounds,
    )


def _is_stationary(problem: Problem, p_mw: Floats, price: float) -> bool:
    """Equation 12 for the units off their limits; the others must not gain by leaving them."""
    fleet, loss = problem.fleet, problem.loss
    excess = fleet.costs.slope(p_mw) - price * (1 if loss is None else 1 - loss.incremental(p_mw))
    can_rise, can_fall = p_mw < fleet.p_max_mw - 1e-9, p_mw > fleet.p_min_mw + 1e-9
    return bool(
        np.maximum(-excess * can_rise, excess * can_fall).max() <= 1e-8 * abs(price) + 1e-12
    )
