"""Prove that there is no dispatch, or say that this is only the finding of a local search.

Without its costs, every dispatch of a problem costs nothing. So a lower bound above zero proves
that the problem has none.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kronflow.checks.bound.certificate import dual_at, uniform_price_bound
from kronflow.checks.bound.coupling import requirement_missed
from kronflow.checks.bound.problem import QuadraticProblem, quadratic_problem
from kronflow.grid.case import Case
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.errors import InfeasibleError, KronflowError
from kronflow.model.horizon import Horizon
from kronflow.model.options import StudyOptions
from kronflow.model.types import Ints
from kronflow.model.wording import spelled

ONE_PERIOD_ONLY = "A proof covers only a period that has no dispatch on its own."


def judge_infeasibility(
    error: KronflowError,
    case: Case,
    period: Horizon,
    settings: StudyOptions,
    began: float,
    running: Ints | None = None,
) -> None:
    """Set `proved` in the error's diagnosis, and say so in its message.

    `case` has the network and the loads of the period, and those of its units that are `running`.
    """
    prices, error.solver_prices = error.solver_prices, None
    diagnosis = error.diagnosis
    if diagnosis is None or diagnosis.proved or not (_is_a_verdict(error) or settings.prove):
        return
    try:
        units, constant = requirement_missed(period, diagnosis.cause)
    except InfeasibleError:  # A unit cannot ramp from its initial output into its range.
        error.diagnosis = replace(diagnosis, proved=True)
        return
    if running is not None:
        constant += float(np.delete(units.value(np.zeros(units.count)), running).sum())
        units = units.take(running)
    problem = quadratic_problem(case, units, other_costs=False)
    proved = any(constant + bound > 0 for bound in _quick_bounds(problem, prices))
    reason = "--prove may prove it."
    if settings.prove and not proved:
        from kronflow.relaxation.solve import RelaxationSolver

        solver, is_costless = RelaxationSolver(settings, began), not units.coefficients.any()
        proved = constant + solver.bound(problem, 1.0, with_slack=is_costless) > 0
        reason = solver.stopped or "The relaxation does not rule out a dispatch."
        reason += "".join(f" The bound leaves out {what}." for what in problem.left_out)
    if proved:
        error.diagnosis = replace(diagnosis, proved=True)
        error.args = (f"{error}\nIt is proved that there is no dispatch, for {problem.covers}.",)
    elif diagnosis.cause == "outage":
        say_not_proved(error, "A proof cannot cover contingency constraints.")
    elif diagnosis.cause in ("ramp", "storage") and running is not None:
        say_not_proved(error, ONE_PERIOD_ONLY)
    else:
        say_not_proved(error, reason)


def say_not_proved(error: KronflowError, reason: str) -> None:
    finding = "This is the finding of a local search, not a proof. " * _is_a_verdict(error)
    error.args = (f"{error}\n{finding}{spelled(reason)}",)


def _is_a_verdict(error: KronflowError) -> bool:
    """Whether the error says that there seems to be no dispatch, not just that a method failed."""
    collapsed = error.diagnosis is not None and error.diagnosis.cause == "power_flow"
    return collapsed or isinstance(error, InfeasibleError)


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
