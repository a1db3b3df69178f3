"""What may be claimed for a dispatch of convex costs that meets the optimality conditions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.model.problem import Problem, Solution
from kronflow.model.progress import Round
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.solvers.engines.cholesky import is_definite

_LOCAL = "The losses make this problem non-convex; method global proves the optimum."


def round_at(problem: Problem, p_mw: Floats, price: float, bound: float | None = None) -> Round:
    loss_mw = problem.loss_mw(p_mw)
    mismatch_mw = float(p_mw.sum() - problem.demand_mw - loss_mw)
    return Round(float(price), problem.fleet.cost(p_mw), loss_mw, mismatch_mw, bound, p_mw.copy())


def stationary_solution(problem: Problem, p_mw: Floats, rounds: Sequence[Round]) -> Solution:
    """`optimal` if the Lagrangian at the last iteration's lambda is least here, over all outputs.

    That holds if it is convex. A unit that a reduced cost r holds at a limit or kink pays at
    least r d^2 / range for a move of d, which counts as curvature.
    """
    fleet, loss, price = problem.fleet, problem.loss, rounds[-1].system_lambda
    if loss is not None:
        low, high, costs = fleet.p_min_mw, fleet.p_max_mw, fleet.costs
        unit_price = price * (1 - loss.incremental(p_mw))
        rising = np.where(p_mw < high - 1e-9, costs.slope(p_mw + 1e-9) - unit_price, np.inf)
        falling = np.where(p_mw > low + 1e-9, unit_price - costs.slope(p_mw - 1e-9), np.inf)
        reduced_cost = np.maximum(np.minimum(rising, falling), 0)
        units = np.flatnonzero(np.isfinite(reduced_cost))
        curvature = costs.curvature(np.array([low, high])).min(axis=0)[units]
        curvature += 2 * reduced_cost[units] / (high - low)[units]
        hessian = 2 * price * loss.b[np.ix_(units, units)]
        rounding = 1e-12 * len(units) * np.abs(hessian).max(initial=0) + 1e-300
        if not is_definite(hessian + np.diag(curvature + rounding)):
            note = Note("nonconvex_losses", _LOCAL)
            return Solution(p_mw, price, "locally_optimal", tuple(rounds), notes=(note,))
    return Solution(p_mw, price, "optimal", tuple(rounds), rounds[-1].cost)
