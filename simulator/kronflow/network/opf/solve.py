"""Solve the AC optimal power flow of one period, or explain why it has no solution."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from kronflow.grid.network import Network
from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.progress import Progress, Round
from kronflow.model.types import Floats
from kronflow.network.opf.diagnosis import explain
from kronflow.network.opf.layout import LOWEST_PU
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.solvers.engines import interior
from kronflow.solvers.engines.path import Strategy
from kronflow.solvers.engines.programme import Iteration, ProgrammeResult

_MAX_ITERATIONS = 300


def solve_opf(
    network: Network,
    fleet: Fleet,
    settings: Settings,
    *,
    line_limits: bool = True,
    fixed_set_points: bool = False,
    diagnose: bool = True,
) -> OpfSolution:
    """One period, unchecked. The fleet's costs are convex, and its ramps already in its ranges.

    Without `diagnose` there is one attempt, and a `ConvergenceError` if it fails.
    """
    state = partial(Statement, network, line_limits=line_limits, fixed_set_points=fixed_set_points)
    strategies = interior.STRATEGIES if diagnose else (interior.PREDICTOR_CORRECTOR,)
    found, converged = attempt(state(fleet), settings, strategies)
    if converged:
        return found
    failure = _not_converged(found.rounds, settings)
    if not diagnose or len(found.rounds) >= len(strategies) * (settings.max_rounds or np.inf):
        raise failure

    def within(closed: Fleet) -> tuple[Floats, OpfSolution]:
        answer, solved = attempt(state(closed), settings, strategies)
        if not solved:
            raise failure
        return answer.p_mw, answer

    feasible = explain(partial(state, fleet), settings)
    if isinstance(feasible, InfeasibleError):
        feasible.rounds = found.rounds
        raise feasible
    if feasible:
        again, converged = attempt(state(fleet), settings, (interior.WARM_START,), feasible)
        if converged:
            return replace(again, rounds=found.rounds + again.rounds)
    size_mw = sum(island.size_mva for island in network.islands)
    if fleet.closed(size_mw) is fleet:
        raise failure
    return fleet.solve_closed(size_mw, within)  # This names a unit that would run without bound.


def attempt(
    problem: Statement,
    settings: Settings,
    strategies: tuple[Strategy, ...],
    near: ProgrammeResult | None = None,
) -> tuple[OpfSolution, bool]:
    network, fleet, equations = problem.network, problem.fleet, problem.equations
    shunts_mw, base_mva = network.shunts.real[problem.layout.nodes], problem.layout.base_mva
    losses_mw: dict[Iteration, float] = {}
    ones = np.ones(equations.flows.size)

    def watch(step: Iteration) -> None:
        in_branches = base_mva * equations.flows.ravel().real.dot(ones)
        losses_mw[step] = float(in_branches + (shunts_mw * equations.vm).dot(equations.vm))
        if settings.progress:
            settings.progress(Progress("interior point", len(losses_mw)))

    most = settings.max_rounds or _MAX_ITERATIONS
    found = interior.solve(
        problem.programme, strategies=strategies, near=near, most_iterations=most, progress=watch
    )
    with np.errstate(all="ignore"):  # An iterate that has not converged may have overflowed.
        solution = read(problem, found).period(0)
        constant = fleet.cost(solution.p_mw) + float(solution.other_cost) - found.cost
    rounds = tuple(
        Round(step.mean_price, step.cost + constant, losses_mw[step], step.surplus)
        for step in found.history
    )
    collapsed = found.states[:, 1].min() <= LOWEST_PU
    return replace(solution, rounds=rounds), found.converged and not collapsed


def _not_converged(rounds: tuple[Round, ...], settings: Settings) -> ConvergenceError:
    cure = (
        "Raise --max-rounds."
        if settings.max_rounds
        else "Check the impedances, taps and phase shifts, and give every bus a voltage range."
    )
    return ConvergenceError(
        f"The interior point did not converge in {len(rounds)} iterations. That does not prove "
        f"that there is no feasible dispatch. {cure}",
        diagnosis=Diagnosis("not_settled"),
        rounds=rounds,
    )
