"""Prove that there is no dispatch, or say that this is only the finding of a local search.

Without its costs, every dispatch of a problem costs nothing. So a lower bound above zero proves
that the problem has none.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kronflow.checks.bound.certificate import dual_at, uniform_price_bound
from kronflow.checks.bound.coupling import CouplingPrices, SeparatePeriods
from kronflow.checks.bound.problem import QuadraticProblem, quadratic_problem
from kronflow.grid.case import Case
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.errors import InfeasibleError, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.horizon import Horizon
from kronflow.model.options import StudyOptions
from kronflow.model.wording import spelled


def judge_infeasibility(
    error: KronflowError, case: Case, period: Horizon, settings: StudyOptions, began: float
) -> None:
    """Set `proved` in the error's diagnosis, and say so in its message.

    `case` has the network and the loads of the period that has no dispatch.
    """
    prices, error.solver_prices = error.solver_prices, None
    if error.diagnosis is None or error.diagnosis.proved:
        return
    is_claimed = isinstance(error, InfeasibleError) or error.diagnosis.cause == "power_flow"
    if not (is_claimed or settings.prove):
        return
    problem, constant, is_plain = _without_costs(case, period, error.diagnosis.cause)
    proved = any(constant + bound > 0 for bound in _quick_bounds(problem, prices))
    reason = "--prove may prove it."
    if settings.prove and not proved:
        from kronflow.relaxation.solve import RelaxationSolver

        solver = RelaxationSolver(settings, began)
        proved = constant + solver.bound(problem, 1.0, with_slack=is_plain) > 0
        reason = "The relaxation does not rule out a dispatch."
        if solver.stopped is not None:
            reason = solver.stopped[0].upper() + solver.stopped[1:]
        reason += "".join(f" It leaves out {what}." for what in problem.left_out)
    if error.diagnosis.cause == "outage":
        reason = "A proof cannot cover contingency constraints."
    if proved:
        words = f"It is proved that there is no dispatch, for {problem.covers}."
    elif is_claimed:
        words = f"This is the finding of a local search, not a proof. {reason}"
    else:
        words = reason
    error.diagnosis = replace(error.diagnosis, proved=proved)
    error.args = (f"{error}\n{spelled(words)}",)


def _without_costs(case: Case, period: Horizon, cause: str) -> tuple[QuadraticProblem, float, bool]:
    """The problem, a constant to add to its bound, and whether it has no objective at all.

    If the cause is the reserve or the emission cap, the objective is by how much that is missed.
    """
    fleet = period.fleet
    free = Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw).costs
    period = replace(period, fleet=replace(fleet, costs=free), c1=None, emission_price=0.0)
    prices = CouplingPrices(float(cause == "emission_cap"), np.full(1, float(cause == "reserve")))
    middle_mw = np.nan_to_num([period.low_mw, period.high_mw], posinf=0, neginf=0).mean(axis=0)
    separate = SeparatePeriods(period, prices, middle_mw)
    problem = quadratic_problem(case, separate.unit_costs(0), other_costs=False)
    is_plain = cause not in ("emission_cap", "reserve")
    return problem, separate.constant / float(period.hours[0]), is_plain


def _quick_bounds(problem: QuadraticProblem, prices: ShadowPrices | None) -> Iterator[float]:
    """From the prices at the closest dispatch, then from one price for all, or for one island."""
    yield problem.variables.least_cost()
    if prices is not None:
        with np.errstate(all="ignore"):
            dual, mu = dual_at(problem, prices)
            bound = dual.best_bound(mu) if dual.estimate(mu) > 0 else -np.inf
        yield bound
    island = np.searchsorted(problem.references, np.arange(problem.size))
    yield uniform_price_bound(problem, 1.0)
    for number in range(len(problem.references)) if island.any() else ():
        yield uniform_price_bound(problem, 1.0 * (island == number))
