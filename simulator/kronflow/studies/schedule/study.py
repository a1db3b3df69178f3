"""The cheapest dispatch over time."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    name_some,
    require_choice,
)
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings, StudyOptions
from kronflow.model.types import Label
from kronflow.network.methods import METHODS, choose_method, unused_options
from kronflow.solvers.capacity import require_reachable
from kronflow.solvers.classic import direct
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.registry import documented
from kronflow.studies.schedule.plan import FleetPlan, Plan
from kronflow.studies.schedule.ramps import solve_horizon, stuck_unit
from kronflow.studies.schedule.result import Schedule
from kronflow.studies.schedule.timeline import make_timeline

METHOD_NAMES = ("horizon", "direct", *METHODS)


@documented("schedule")
def schedule(case: Source, profile: Any = None, **options: Any) -> Schedule:
    """The cheapest outputs in every period, with each period and each ramp checked.

    The default method optimises all periods together. "direct", or any method of `dispatch`, goes
    period by period and does not look ahead.

    Args:
        case: Anything that `load` takes.
        profile: A file or DataFrame, or a sequence of demands in MW. By default, the case's own.

    Returns:
        `cost`, `status`, `check`, and the tables `periods`, `outputs` and `prices`.

    Raises:
        InputError, InfeasibleError, ConvergenceError: With the first period that fails.
    """
    return schedule_case(*prepare_study("schedule", case, options | {"profile": profile}))


def schedule_case(prepared: Case, settings: StudyOptions) -> Schedule:
    method, profile = settings.method, settings.profile
    require_choice("method", method, ["auto", *METHOD_NAMES])
    if settings.first_loss_mw is not None and method != "direct":
        raise InputError("--first-loss is for method direct. Drop it, or use --method direct.")
    timeline = make_timeline(prepared, profile)
    plan: Plan[Any] = FleetPlan(timeline, settings)
    if prepared.network is not None:
        from kronflow.studies.schedule.network import NetworkPlan

        plan = NetworkPlan(timeline, settings)
    method = _solve(plan, method, settings.window, settings.first_loss_mw)
    checked = plan.check(settings.full_check)
    checked.check.require_passed(method, plan.history)
    return Schedule(
        case=prepared.name,
        method=method,
        status=plan.status,
        cost=timeline.horizon.cost(plan.p_mw),
        lower_bound=plan.lower_bound,
        check=checked.check,
        fleet=prepared.fleet,
        p_mw=plan.p_mw,
        period_table=checked.period_table(timeline, plan.p_mw, system_lambda=plan.system_lambda),
        history=tuple(plan.history),
        ramp_shadow_prices=plan.ramp_prices,
        bus_labels=() if prepared.network is None else prepared.network.bus_labels,
        bus_prices=plan.bus_prices(),
        notes=(
            *prepared.notes,
            *unused_options(method, settings),
            *timeline.notes,
            *plan.notes,
            *checked.notes,
        ),
    )


def _solve(plan: Plan[Any], method: str, window: int | None, first_loss_mw: float | None) -> str:
    """Fill in the plan, and give the name of the method that did."""
    case = plan.timeline.case
    on_network = case.network is not None
    if method == "direct":
        if on_network:
            raise InputError(
                "Method direct works on a fleet, not a network. Use --method auto, or put a loss "
                "formula in the network's place with --loss FILE."
            )
        direct.require_suitable(case.fleet)
    elif method in METHODS:
        choose_method(method, case.fleet, on_network)
    elif not (nonconvex := case.fleet.nonconvex()):
        solve_horizon(plan, window)
        return "horizon"
    elif not on_network:
        _search(plan)
        return "horizon"
    elif method == "horizon":
        units = dict.fromkeys(unit for units in nonconvex.values() for unit in units)
        raise InputError(
            f"On a network, method horizon needs convex units, and unit {name_some(units)} is "
            "not. Use --method global, which goes period by period, or --ignore zones,valves.",
            elements=units,
        )
    else:
        method = "global"
    _period_by_period(plan, method, first_loss_mw)
    return method


def _search(plan: Plan[Any]) -> None:
    from kronflow.solvers.horizon.nonconvex import search

    timeline = plan.timeline
    try:
        found = search.solve(timeline.horizon, plan.settings)
    except (InfeasibleError, ConvergenceError) as error:
        t = None if error.diagnosis is None else error.diagnosis.period
        if error.diagnosis is None or not isinstance(t, int):
            raise
        if isinstance(error, InfeasibleError) and error.diagnosis.cause == "ramp":
            _measure_miss(timeline, t)
        raise timeline.at_period(t, error) from None
    plan.p_mw, plan.system_lambda = found.p_mw, found.system_lambda
    plan.status, plan.lower_bound = found.status, found.lower_bound
    plan.ramp_prices, plan.history, plan.notes = found.ramp_prices, [*found.rounds], [*found.notes]


def _measure_miss(timeline: Timeline, t: int) -> None:
    """Raise the error, with its MW, of the same units with plain costs and no zones."""
    fleet = timeline.case.fleet
    plain = Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw, c1=1.0, c2=1e-3).costs
    part = timeline.horizon.part(0, t + 1)
    part = replace(part, fleet=replace(fleet, costs=plain, zones={}))
    solve_horizon(FleetPlan(replace(timeline, horizon=part), Settings()), None)


def _period_by_period(plan: Plan[Any], method: str, loss_mw: float | None) -> None:
    timeline, horizon, began = plan.timeline, plan.timeline.horizon, time.monotonic()
    settings, limit_s = replace(plan.settings, progress=None), plan.settings.time_limit
    before_mw, bounds = horizon.fleet.p0_mw, []
    notes: dict[str, list[Label]] = {}
    for t in range(len(timeline)):
        if limit_s is not None:
            left_s = max(limit_s - (time.monotonic() - began), 1e-3)
            settings = replace(settings, time_limit=left_s / (len(timeline) - t))
        try:
            problem = timeline.problem(t, before_mw)
            if method == "direct":
                assert isinstance(plan, FleetPlan)
                if t:
                    earlier_mw = float(horizon.demand_mw[t - 1])
                    last_mw = problem.loss_mw(before_mw)
                    loss_mw = direct.next_loss_mw(last_mw, earlier_mw, problem.demand_mw)
                solution = plan.take(t, direct.solve(problem, loss_mw))
            else:
                solution = plan.solve_period(t, problem, method, settings)
        except InfeasibleError as error:
            raise timeline.at_period(t, _blame_ramps(plan, t, method, error)) from None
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
    plan.notes += [f"period {name_some(where, 4)}: {note}" for note, where in notes.items()][:5]
    if len(notes) > 5:
        plan.notes.append(f"{len(notes) - 5} further notes on single periods are left out.")
    if horizon.binding_ramps()[1:].any():
        plan.claim_at_most("feasible")
        plan.notes.append(f"method {method} goes period by period, so no unit ramps early.")
    elif np.isfinite(bounds).all():
        plan.lower_bound = float(horizon.hours @ bounds)


def _blame_ramps(plan: Plan[Any], t: int, method: str, error: InfeasibleError) -> InfeasibleError:
    """The period's own error if it fails without ramps too; or else one that names the ramps."""
    horizon = plan.timeline.horizon
    if stuck := stuck_unit(horizon.part(t, t + 1, plan.p_mw[t - 1] if t else horizon.fleet.p0_mw)):
        return stuck[1]
    found, problem = error.diagnosis, plan.timeline.problem(t)
    if found is None or found.cause not in ("capacity", "minimum_output"):
        return error
    try:
        if plan.timeline.case.network is None:
            require_reachable(problem)
        else:
            plan.solve_period(t, problem, method, plan.settings)
    except InfeasibleError as own:
        return own
    except ConvergenceError:
        return error
    short = found.cause == "capacity"
    miss = f"{found.shortfall_mw:.6g} MW short of" if short else f"{found.surplus_mw:.6g} MW above"
    cure = "Raise the ramp rates, or use --ignore ramps."
    if t and not (plan.timeline.case.network and plan.timeline.case.fleet.nonconvex()):
        cure = f"Method {method} does not look ahead; --method auto ramps early."
    return InfeasibleError(
        f"The units cannot ramp {'up' if short else 'down'} fast enough from the outputs before: "
        f"they stay {miss} the demand of {problem.demand_mw:.6g} MW. {cure}",
        diagnosis=replace(found, cause="ramp"),
    )
