"""The cheapest dispatch over time."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.checks.periods import Checked
from kronflow.checks.requirements import carried_reserve_mw
from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    require_choice,
)
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings, StudyOptions
from kronflow.model.types import Floats
from kronflow.model.wording import Note, naming
from kronflow.network.methods import METHODS, choose_method, method_notes
from kronflow.solvers.classic import direct
from kronflow.studies.curtailment import schedule_curtailment
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.proof.fleet import (
    failed_period,
    judge_fleet_infeasibility,
    proved_without_network,
)
from kronflow.studies.registry import documented
from kronflow.studies.requirements import refuse_beyond
from kronflow.studies.schedule.by_period import period_by_period
from kronflow.studies.schedule.commitment_hint import suggesting_commitment
from kronflow.studies.schedule.plan import FleetPlan, Plan
from kronflow.studies.schedule.result import Schedule
from kronflow.studies.schedule.stretches import solve_horizon
from kronflow.studies.schedule.timeline import make_timeline, require_costs
from kronflow.studies.schedule.totals import unit_totals

METHOD_NAMES = ("horizon", "direct", *METHODS)


@documented("schedule")
def schedule(case: Source, profile: Any = None, **options: Any) -> Schedule:
    """Find the least-cost outputs over many periods, and check every period and ramp.

    The default method optimises all periods together. "direct", or any method of `dispatch`, goes
    period by period and does not look ahead. With `commit`, it also decides which generators run.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.
        profile: A file or DataFrame, a list of them to join by time, or a sequence of demands in
            MW. The default is the case's own profile, which is called "own" in a list.

    Returns:
        `cost`, `status`, `check`, and the tables `periods`, `outputs`, `prices` and `storage`.

    Raises:
        InputError, InfeasibleError, ConvergenceError: As for `dispatch`. Where a period is at
            fault, the error names the first one.
    """
    return schedule_case(*prepare_study("schedule", case, options | {"profile": profile}))


def solved_plan(timeline: Timeline, settings: StudyOptions) -> Plan[Any]:
    """The schedule before it is checked."""
    require_choice("method", settings.method, ["auto", *METHOD_NAMES])
    if settings.first_loss_mw is not None and settings.method != "direct":
        raise InputError("--first-loss is for method direct. Drop it, or use --method direct.")
    require_costs(timeline)
    plan: Plan[Any]
    if timeline.case.network is None:
        plan = FleetPlan(timeline, settings)
    else:
        from kronflow.studies.schedule.network import NetworkPlan

        plan = NetworkPlan(timeline, settings)
    with suggesting_commitment(plan):
        plan.solved_by = _solve(plan, settings.method, settings.window, settings.first_loss_mw)
    return plan


def schedule_case(prepared: Case, settings: StudyOptions) -> Schedule:
    timeline = make_timeline(prepared, settings.profile)
    if not settings.commit:
        return _with_every_unit_on(timeline, settings)
    from kronflow.studies.schedule.commitment import committed_plan  # It imports HiGHS.

    committed = committed_plan(timeline, settings)
    checked = committed.check(settings.full_check)
    result = committed.added_to(_as_schedule(committed.plan, checked, settings))
    # A proof on the network would hold only for these statuses.
    words = "The option --prove adds nothing under --commit, whose search gives the lower bound."
    return replace(result, notes=result.notes + (Note("option_unused", words),) * settings.prove)


def _with_every_unit_on(timeline: Timeline, settings: StudyOptions) -> Schedule:
    began, on_network = time.monotonic(), timeline.case.network is not None
    if on_network:
        from kronflow.studies.proof.schedule import judge_period, proved_schedule
    try:
        plan = solved_plan(timeline, settings)
    except (InfeasibleError, ConvergenceError) as error:
        if on_network:
            judge_period(error, timeline, settings, began)
        elif (t := failed_period(error, timeline)) is not None:
            judge_fleet_infeasibility(error, timeline.horizon, t)
        raise
    result = _as_schedule(plan, plan.check(settings.full_check), settings)
    if on_network:
        return proved_schedule(result, plan, settings, began)
    return proved_without_network(result, settings)


def _as_schedule(plan: Plan[Any], checked: Checked, settings: StudyOptions) -> Schedule:
    timeline, method = plan.timeline, plan.solved_by
    prepared = timeline.case
    checked.check.require_passed(method, plan.history)
    horizon, p_mw = timeline.horizon, plan.p_mw
    cost, extras = horizon.cost(p_mw), _further_columns(plan)
    of_network = plan.network_results()
    extras |= schedule_curtailment(timeline, p_mw, plan.system_lambda, of_network.get("bus_prices"))
    emission_cost = plan.emission_cost()
    bound = None if plan.lower_bound is None else plan.lower_bound - emission_cost
    cap_price = float(np.average(plan.cap_prices, weights=horizon.hours))
    priced = prepared.emission_price is not None or prepared.emission_cap is not None
    return Schedule(
        case=prepared.name,
        method=method,
        status=plan.status,
        cost=cost + float(np.sum(checked.other_cost)),
        emission_cost=emission_cost,
        lower_bound=bound,
        check=checked.check,
        fleet=prepared.fleet,
        p_mw=p_mw,
        unit_total_table=unit_totals(horizon, p_mw),
        period_table=checked.period_table(
            timeline, p_mw, system_lambda=plan.system_lambda, **extras
        ),
        emission_price=horizon.emission_price + cap_price if priced else None,
        level_mwh=plan.level_mwh,
        energy_values=plan.energy_values,
        **of_network,
        history=tuple(plan.history),
        ramp_shadow_prices=plan.ramp_prices,
        notes=(
            *prepared.notes,
            *method_notes(method, settings),
            *timeline.notes,
            *plan.notes,
            *checked.notes,
        ),
    )


def _further_columns(plan: Plan[Any]) -> dict[str, Floats]:
    horizon = plan.timeline.horizon
    columns = {}
    if horizon.reserve_mw is not None:
        columns["reserve_mw"] = carried_reserve_mw(horizon, plan.p_mw)
        columns["reserve_price"] = plan.reserve_prices
    return columns


def _solve(plan: Plan[Any], method: str, window: int | None, first_loss_mw: float | None) -> str:
    """Fill in the plan, and give the name of the method that did."""
    case = plan.timeline.case
    on_network, horizon = case.network is not None, plan.timeline.horizon
    fleet = case.fleet.priced(horizon.emission_price)
    refuse_beyond(horizon, method, able=method in ("auto", "horizon"))
    if method == "direct":
        if on_network:
            raise InputError(
                "Method direct works on a fleet, not a network. Use --method auto, or put a loss "
                "formula in the network's place with --loss FILE."
            )
        direct.require_suitable(fleet)
    elif method in METHODS:
        choose_method(method, fleet, on_network, case.opf)
    elif not (nonconvex := fleet.nonconvex()):
        solve_horizon(plan, window)
        return "horizon"
    elif not on_network and horizon.c1 is None and horizon.loss_bands is None:
        _search(plan)
        return "horizon"
    elif method == "horizon":
        where = "On a network" if on_network else "With costs or loss formulas by period"
        units = dict.fromkeys(unit for units in nonconvex.values() for unit in units)
        raise InputError(
            f"{where}, method horizon needs convex units, and "
            f"{naming(units, '[unit {} is|units {} are]')} not. Use --method global, which goes "
            "period by period, or --ignore zones,valves.",
            elements=units,
        )
    else:
        method = "global"
    period_by_period(plan, method, first_loss_mw)
    return method


def _search(plan: Plan[Any]) -> None:
    from kronflow.solvers.horizon.nonconvex import search

    timeline, horizon = plan.timeline, plan.timeline.horizon
    priced = replace(horizon, fleet=horizon.fleet.priced(horizon.emission_price), emission_price=0)
    try:
        found = search.solve(priced, plan.settings)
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
    """Raise the error of the same units with convex costs, which says how many MW are lacking."""
    fleet = timeline.case.fleet
    plain = Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw, c1=1.0, c2=1e-3).costs
    part = timeline.horizon.part(0, t + 1)
    part = replace(part, fleet=replace(fleet, costs=plain, zones={}), emission_price=0)
    solve_horizon(FleetPlan(replace(timeline, horizon=part), Settings()), None)
