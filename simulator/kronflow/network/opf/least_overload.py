"""The dispatch with the least overload, for a problem whose branch limits are infeasible.

    minimise    the sum of s over the branch limits
    subject to  flow <= rating + s,  s >= 0,  and every other constraint of the AC problem

A dispatch, a full AC OPF and a schedule all use this problem to name the branches at fault.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count

from kronflow.model.options import Settings
from kronflow.model.progress import Progress
from kronflow.network.opf.elastic import allow_shedding, allow_slack_injections
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.solvers.engines import interior
from kronflow.solvers.engines.path import Strategy

_PENALTY_OVER_SHEDDING = 1e3
"""The cost of 1 MVA of overload where shedding 1 MW costs 1, so that overloads come last."""


def least_overload_problem(
    state: Callable[..., Statement], *, at_any_load: bool = False
) -> Statement:
    """`state` makes the original problem, and takes the keywords of `Statement`.

    With `at_any_load`, load shedding and slack injections are used first, so an overload remains
    only where the voltage limits alone force it.
    """
    problem = state(costless=True)
    problem.programme.excess_price = 1.0
    if at_any_load:
        allow_shedding(problem, 1.0)
        allow_slack_injections(problem, 1.0)
        problem.programme.excess_price = _PENALTY_OVER_SHEDDING
    return problem


def find_least_overload(
    state: Callable[..., Statement],
    settings: Settings,
    strategies: Sequence[Strategy] = interior.STRATEGIES,
    *,
    at_any_load: bool = False,
) -> OpfSolution | None:
    """The solution for a single period, or None if the interior point does not converge."""
    problem, iterations = least_overload_problem(state, at_any_load=at_any_load), count(1)

    def report(_: object) -> None:
        if settings.progress:
            settings.progress(Progress("interior point", next(iterations)))

    found = interior.solve(problem.programme, strategies=strategies, progress=report)
    return read(problem, found).period(0) if found.converged else None
