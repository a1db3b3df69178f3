"""A schedule from a method of one period, which does not look ahead."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.model.errors import (
    ConvergenceError,
    Diagnosis,
    InfeasibleError,
    KronflowError,
)
from kronflow.model.problem import Problem, Solution
from kronflow.model.types import Label
from kronflow.model.wording import Note, naming
from kronflow.solvers.capacity import require_reachable
from kronflow.solvers.classic import direct
from kronflow.solvers.horizon.diagnosis import stuck
from kronflow.studies.schedule.plan import FleetPlan, Plan

_NOTES_SHOWN = 5


def period_by_period(plan: Plan[Any], method: str, first_loss_mw: float | None) -> None:
    timeline, horizon, began = plan.timeline, plan.timeline.horizon, time.monotonic()
    settings, limit_s = replace(plan.settings, progress=None), plan.settings.time_limit
    before_mw, bounds = horizon.fleet.p0_mw, []
    notes: dict[Note, list[Label]] = {}
    for t in range(len(timeline)):
        if limit_s is not None:
            left_s = max(limit_s - (time.monotonic() - began), 1e-3)
            settings = replace(settings, time_limit=left_s / (len(timeline) - t))
        try:
            problem = timeline.problem(t, before_mw)
            if method == "direct":
                solution = _direct(plan, t, problem, first_loss_mw)
            else:
                solution = plan.solve_period(t, problem, method, settings)
        except InfeasibleError as error:
            raise timeline.at_period(t, _failure(plan, t, method, error)) from None
        except ConvergenceError as error:
            raise timeline.at_period(t, error) from None
        if solution.interrupted:
            raise KeyboardInterrupt
        before_mw = solution.p_mw
        bounds.append(np.nan if solution.lower_bound is None else solution.lower_bound)
        for note in solution.notes:
            notes.setdefault(note, []).append(timeline.labels[t])
        plan.report("periods", t + 1)
    plan.record_pass()
    for note, where in list(notes.items())[:_NOTES_SHOWN]:
        when = (
            f"period {where[0]}" if len(where) == 1 else f"{len(where):,} periods, from {where[0]}"
        )
        plan.notes.append(Note(note.code, f"In {when}: {note}"))
    if (more := len(notes) - _NOTES_SHOWN) > 0:
        text = f"{more} further notes on single periods are left out."
        plan.notes.append(Note("notes_left_out", text))
    if horizon.binding_ramps()[1:].any():
        plan.claim_at_most("feasible")
        text = f"Method {method} goes period by period, so no unit ramps ahead of a later need."
        plan.notes.append(Note("no_foresight", text))
    elif np.isfinite(bounds).all():
        plan.lower_bound = float(horizon.hours @ bounds)


def _direct(plan: Plan[Any], t: int, problem: Problem, loss_mw: float | None) -> Solution:
    assert isinstance(plan, FleetPlan)
    if t:
        earlier_mw = float(plan.timeline.horizon.demand_mw[t - 1])
        last_mw = plan.timeline.problem(t - 1).loss_mw(plan.p_mw[t - 1])
        loss_mw = direct.next_loss_mw(last_mw, earlier_mw, problem.demand_mw)
    return plan.take(t, direct.solve(problem, loss_mw))


def _failure(plan: Plan[Any], t: int, method: str, error: InfeasibleError) -> KronflowError:
    """The error for period t. It says infeasible only if no earlier outputs are to blame."""
    timeline, horizon, case = plan.timeline, plan.timeline.horizon, plan.timeline.case
    if hopeless := stuck(horizon.part(0, t + 1)):
        return hopeless[1]
    if not horizon.binding_ramps()[t].any():
        return error
    problem = timeline.problem(t)
    try:
        if method == "direct":
            require_reachable(problem)
        else:
            plan.solve_period(t, problem, method, plan.settings)
    except InfeasibleError as own:
        return own
    except ConvergenceError:
        pass
    found = error.diagnosis or Diagnosis("ramp")
    words = "the units cannot ramp from there to a feasible dispatch"
    if out_of_range := stuck(horizon.part(t, t + 1, plan.p_mw[t - 1] if t else None)):
        error, found = out_of_range[1], out_of_range[1].diagnosis or found
        words = naming(error.elements, "unit[|s] {} cannot ramp from there into [its|their] range")
    elif found.cause in ("capacity", "minimum_output"):
        short = found.cause == "capacity"
        miss = f"{found.shortfall_mw or found.surplus_mw:.6g} MW {'short of' if short else 'above'}"
        words = f"the units cannot ramp {'up' if short else 'down'} fast enough, and stay {miss} "
        words += f"the demand of {problem.demand_mw:.6g} MW"
        found = replace(found, cause="ramp")
    elif not t:
        return error
    if not t:
        return InfeasibleError(
            f"From their initial outputs {words}. Raise the ramp rates, or use --ignore ramps.",
            diagnosis=found,
        )
    cure = "--method auto ramps early."
    if case.fleet.nonconvex() and (case.network or case.loss_bands or horizon.c1 is not None):
        cure = "Only convex units can be ramped early here: try --ignore zones,valves."
    return ConvergenceError(
        f"Method {method} found no schedule, since it does not look ahead. After the outputs that "
        f"it chose, {words}. There may be one. {cure}",
        elements=error.elements,
        diagnosis=found,
    )
