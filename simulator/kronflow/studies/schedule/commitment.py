"""A schedule that also decides which generators run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from kronflow.changes.over_time import with_units_stopped
from kronflow.checks.commitment import (
    deliverable_reserve_mw,
    while_running,
    with_commitment_checked,
)
from kronflow.checks.periods import Checked
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import (
    ConvergenceError,
    Diagnosis,
    InputError,
    KronflowError,
)
from kronflow.model.fleet import COMMITMENT_COLUMNS
from kronflow.model.horizon import Horizon
from kronflow.model.number_formats import counted, each_of
from kronflow.model.options import StudyOptions
from kronflow.model.table import Table
from kronflow.model.types import Bools, Floats
from kronflow.model.wording import SWITCHING_COSTS, Note, UnusedData, naming
from kronflow.solvers.commitment.diagnosis import Diagnoser, conflict
from kronflow.solvers.commitment.fleet_system import FleetSystem
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.search import CommitmentSearch
from kronflow.solvers.horizon.convex import Found
from kronflow.studies.schedule.commitment_result import Commitment
from kronflow.studies.schedule.plan import FleetPlan, Plan
from kronflow.studies.schedule.result import Schedule
from kronflow.studies.schedule.timeline import require_costs

if TYPE_CHECKING:
    from kronflow.network.commitment.system import NetworkSystem
    from kronflow.studies.schedule.network import NetworkPlan

MOST_STATUSES = 1_000_000


@dataclass(frozen=True, eq=False)
class CommittedPlan:
    timeline: Timeline
    """With every unit that is available."""
    on: Bools
    plan: Plan[Any]
    """Its timeline is that of `timeline_with_statuses`."""

    def check(self, full: bool) -> Checked:
        return with_commitment_checked(
            self.plan.check(full), self.timeline, self.on, self.plan.p_mw
        )

    def added_to(self, schedule: Schedule) -> Schedule:
        """The schedule of `plan`, with what the commitment adds to it."""
        columns = dict(schedule.period_table.columns)
        last = {name: columns.pop(name) for name in ("balance_error_mw", "broken_limits")}
        committed = self._result(schedule.unit_total_table)
        return replace(
            schedule,
            unit_total_table=committed.unit_table,
            period_table=Table({**columns, **self._period_columns(), **last}),
            committed=committed,
            proved=schedule.status == "optimal",
            notes=tuple(filter(None, map(_as_applied, schedule.notes))),
        )

    def _period_columns(self) -> dict[str, Any]:
        horizon = self.timeline.horizon
        start_cost = horizon.switching_costs(self.on & horizon.is_running())[0].sum(axis=1)
        columns = {"units_on": self.on.sum(axis=1), "startup_cost": start_cost}
        if horizon.reserve_mw is not None:
            columns["reserve_mw"] = deliverable_reserve_mw(horizon, self.on, self.plan.p_mw).sum(1)
            columns["reserve_price"] = self.plan.reserve_prices
        return columns

    def _result(self, totals: Table) -> Commitment:
        """Each unit is paid the price at its bus, and the reserve's for what it can deliver."""
        plan, horizon, network = self.plan, self.timeline.horizon, self.timeline.case.network
        p_mw, hours, running = plan.p_mw, horizon.hours, self.on & horizon.is_running()
        prices = plan.system_lambda[:, None]
        if network is not None:
            prices = np.nan_to_num(cast("NetworkPlan", plan).node_prices.real[:, network.unit_node])
        start_cost, stop_cost = horizon.switching_costs(running).sum(axis=1)
        revenue = hours @ (prices * p_mw)
        if horizon.reserve_mw is not None:
            carried_mw = np.where(
                plan.reserve_prices[:, None] > 0, deliverable_reserve_mw(horizon, self.on, p_mw), 0
            )
            revenue += (hours * plan.reserve_prices) @ np.nan_to_num(carried_mw, posinf=0)
        cost = np.asarray(totals["cost"]) + start_cost + stop_cost
        before = np.vstack([horizon.fleet.initial_status()[0] != 0, self.on[:-1]])
        columns = {
            **totals.columns,
            "cost": cost,
            "hours_on": hours @ self.on,
            "starts": (self.on & ~before).sum(axis=0),
            "startup_cost": start_cost,
            "shutdown_cost": stop_cost,
        }
        if horizon.emission_price:
            columns["emission_cost"] = horizon.emission_price * horizon.emissions_t(p_mw).sum(0)
        columns["revenue"] = revenue
        columns["profit"] = revenue - cost - columns.get("emission_cost", 0.0)
        return Commitment(self.on, Table(columns))


def committed_plan(timeline: Timeline, settings: StudyOptions) -> CommittedPlan:
    require_costs(timeline)
    require_commitment_data(timeline)
    _require_supported(timeline, settings)
    rules = UnitRules(timeline.horizon)
    if clash := conflict(rules):
        raise timeline.at_period(*clash)
    # The time limit and the gap are the search's. A dispatch has its own measure of work.
    quiet = replace(settings, progress=None, time_limit=None)
    search_for = _search_fleet if timeline.case.network is None else _search_network
    search, found = search_for(timeline, rules, settings, quiet)
    plan = _plan(_fixed(timeline, found.horizon), quiet)
    plan.settings, plan.solved_by = settings, "horizon"
    plan.keep(found)
    plan.ramp_prices, plan.history = found.ramp_prices, search.history
    on = found.horizon.is_running() | timeline.horizon.stays_connected()
    plan.timeline = timeline_with_statuses(timeline, on)
    if np.isfinite(search.lower_bound):
        plan.lower_bound = min(search.lower_bound, search.cost)
    plan.status = "optimal" if search.is_proved else "feasible"
    plan.notes += [*_notes(timeline, rules, search), *_first_status_notes(rules, on[0])]
    return CommittedPlan(timeline, on, plan)


def _search_fleet(
    timeline: Timeline, rules: UnitRules, settings: StudyOptions, quiet: StudyOptions
) -> tuple[CommitmentSearch, Found[Any]]:
    system = FleetSystem(rules, quiet)
    search = CommitmentSearch(rules, system, settings, least_s=40.0)
    search.run()
    _require_possible(timeline, search, Diagnoser(timeline.horizon))
    best = search.found
    if (found := best and system.optimiser().optimum(best.horizon, best)) is None:
        raise _not_found(timeline, None, search)
    return search, found


def _search_network(
    timeline: Timeline, rules: UnitRules, settings: StudyOptions, quiet: StudyOptions
) -> tuple[CommitmentSearch, Found[Any]]:
    from kronflow.network.commitment.system import NetworkSystem

    system = NetworkSystem(timeline, rules, quiet, partial(_fixed, timeline))
    search = CommitmentSearch(rules, system, settings, least_s=60.0)
    # Under --opf, a unit that is on can do all that it could do off, if it may give no Mvar.
    sites = system.network.sites
    is_decisive = (
        timeline.case.opf and (sites.q_min_mvar <= 0).all() and (sites.q_max_mvar >= 0).all()
    )
    search.run(partial(_require_periods_alone, system, quiet) if is_decisive else None)
    _require_possible(timeline, search, Diagnoser(timeline.horizon, system.voltage_holders()))
    best = search.found or system.closest
    if (
        found := best and system.optimiser(best.horizon).optimum(best.horizon, search.found)
    ) is None:
        _require_periods_alone(system, quiet)
        raise _not_found(timeline, system.closest, search)
    return search, found


def _require_possible(timeline: Timeline, search: CommitmentSearch, diagnoser: Diagnoser) -> None:
    if search.found is None and search.interrupted:
        raise KeyboardInterrupt
    if search.found is None and search.lower_bound == np.inf:
        t, error = diagnoser.first_failure()
        raise error if t is None else timeline.at_period(t, error)


def timeline_with_statuses(timeline: Timeline, on: Bools) -> Timeline:
    """For the check: a unit that is off is out of service."""
    stopped = with_units_stopped(timeline, ~on)
    horizon = replace(while_running(stopped.horizon, on), available_mw=timeline.horizon.high_mw)
    return replace(stopped, horizon=horizon)


def require_commitment_data(timeline: Timeline) -> None:
    fleet = timeline.horizon.fleet
    given = [np.nan_to_num(fleet.column(name)) for name in COMMITMENT_COLUMNS if name != "must_run"]
    if names := fleet.names(np.any(given, axis=0) & (fleet.is_storage | (fleet.p_min_mw < 0))):
        raise InputError(
            f"{each_of('Unit', names)} can take power or store it, and --commit never switches "
            "such a unit. Remove its start-up and shut-down data, minimum times and initial_h.",
            elements=names,
        )
    if names := fleet.names((fleet.column("initial_h") < 0) & (fleet.p0_mw > 0)):
        raise InputError(
            f"{each_of('Unit', names)} is off before the first period by its initial_h, but has "
            "an output there by its p0_mw. Correct one of them.",
            elements=names,
        )


def _require_supported(timeline: Timeline, settings: StudyOptions) -> None:
    case, horizon = timeline.case, timeline.horizon
    refused = {
        f"--method {settings.method}": settings.method not in ("auto", "horizon"),
        "--first-loss": settings.first_loss_mw is not None,
        "--window": settings.window is not None,
    }
    if flags := [flag for flag, is_given in refused.items() if is_given]:
        raise InputError(f"--commit decides all periods at once, so drop {' and '.join(flags)}.")
    if settings.prove:
        raise InputError("--prove does not work with --commit, which has its own bound. Drop it.")
    if case.enforce_q_limits:
        raise InputError("--commit does not work with --enforce-q-limits. Use --opf instead.")
    if nonconvex := horizon.fleet.priced(horizon.emission_price).nonconvex():
        words = {"zones": "prohibited zones", "valves": "valve points", "costs": "a concave cost"}
        names = dict.fromkeys(unit for units in nonconvex.values() for unit in units)
        cure = "Make its cost convex" if "costs" in nonconvex else None
        raise InputError(
            f"--commit needs convex units, and {each_of('unit', names)} has "
            f"{' or '.join(words[feature] for feature in nonconvex)}. "
            f"{cure or 'Use --ignore ' + ','.join(nonconvex)}.",
            elements=names,
        )
    if horizon.low_mw.size > MOST_STATUSES:
        raise InputError(
            f"--commit takes up to {MOST_STATUSES:,} statuses, and {len(horizon):,} periods of "
            f"{len(horizon.fleet):,} units are more. Cut the profile with --start and --end."
        )


def _fixed(timeline: Timeline, fixed: Horizon) -> Timeline:
    on = fixed.is_running() | timeline.horizon.stays_connected()
    return replace(with_units_stopped(timeline, ~on), horizon=fixed)


def _plan(timeline: Timeline, settings: StudyOptions) -> Plan[Any]:
    if timeline.case.network is None:
        return FleetPlan(timeline, settings)
    from kronflow.studies.schedule.network import NetworkPlan

    return NetworkPlan(timeline, settings)


def _missed_mva(closest: Found[Any]) -> Floats:
    """By period: what the closest commitment on a network lacks, of power and of reserve."""
    missed_mva = closest.balances.misses(closest.outcome)[1] + np.abs(closest.missed("reserve"))
    return missed_mva * (missed_mva >= min(1e-6, missed_mva.max()))


def _require_periods_alone(system: NetworkSystem, settings: StudyOptions) -> None:
    """Raise the error of a missed period that has no dispatch even with no minimum outputs."""
    if system.closest is None:
        return
    timeline, horizon = system.timeline, system.timeline.horizon
    low_mw = np.where(system.rules.must_be_on, horizon.low_mw, horizon.low_mw.clip(None, 0))
    fleet = replace(horizon.fleet, p0_mw=np.full(len(horizon.fleet), np.nan))
    alone = _plan(replace(timeline, horizon=replace(horizon, low_mw=low_mw, fleet=fleet)), settings)
    for t in np.flatnonzero(_missed_mva(system.closest)).tolist():
        if error := alone.failure_alone(t):
            raise timeline.at_period(t, error.within("with every unit on, and no minimum outputs"))


def _not_found(
    timeline: Timeline, closest: Found[Any] | None, search: CommitmentSearch
) -> KronflowError:
    words = "No schedule was found, though none is proved impossible."
    cure = " Raise --time-limit." if search.is_out_of_time else ""
    if closest is None:
        return ConvergenceError(words + cure, diagnosis=Diagnosis("not_settled"))
    missed_mva = _missed_mva(closest)
    t = int(np.argmax(missed_mva > 0))
    words += (
        " The closest commitment misses the AC power balance or the reserve in "
        f"{counted(int((missed_mva > 0).sum()), 'period')}, here by {missed_mva[t]:.6g} MVA."
    )
    if not timeline.case.opf:
        cure += " The voltage set-points were fixed; --opf moves them."
    over_mw = float(closest.balances.misses(closest.outcome)[0][t])
    diagnosis = Diagnosis("not_settled", max(-over_mw, 0) or None, max(over_mw, 0) or None)
    return timeline.at_period(t, ConvergenceError(words + cure, diagnosis=diagnosis))


def _as_applied(note: Note) -> Note | None:
    """A MATPOWER case lists its start-up costs among the data that a dispatch does not use."""
    if not isinstance(note, UnusedData):
        return note
    unused = tuple(name for name in note.names if name != SWITCHING_COSTS)
    return UnusedData(unused) if unused else None


def _first_status_notes(rules: UnitRules, on: Bools) -> list[Note]:
    """Where a free first status is not the one that the unit's initial output suggests."""
    fleet = rules.horizon.fleet
    differs = np.where(on, fleet.initial_jump_mw() > 0, fleet.p0_mw > 0)
    names = fleet.names(differs & np.isnan(rules.was_on) & rules.available[0])
    words = (
        "[Unit|Units] {} [starts|start] or [stops|stop] in the first period for free, since the "
        "first status is free without an initial_h. Give one for the costs and limits to apply."
    )
    return [Note("first_status_free", naming(names, words))] if names else []


def _notes(timeline: Timeline, rules: UnitRules, search: CommitmentSearch) -> list[Note]:
    fleet, notes = timeline.horizon.fleet, []
    if search.interrupted:
        notes.append(
            Note("interrupted", "The search was interrupted, and this is its best schedule so far.")
        )
    elif search.is_out_of_time and not search.converged:
        limit_s = search.clock.limit_s
        words = f"The search stopped after {limit_s:.3g} s. --time-limit sets how long it goes on."
        notes.append(Note("time_limit", words))
    if timeline.case.network is not None and not search.is_proved:
        words = "The commitment is feasible on the AC network, but is not proved optimal."
        if np.isfinite(search.lower_bound):
            words += " The lower bound leaves the network out, so it may be far below the optimum."
        notes.append(Note("commitment_unproved", words))
    for name, verb in (("startup_mw", "start"), ("shutdown_mw", "stop")):
        if names := fleet.names((fleet.column(name) < fleet.p_min_mw) & ~fleet.always_on):
            words = (
                f"For {each_of('unit', names)}, {name} is below the minimum, so it "
                f"can never {verb}."
            )
            notes.append(Note(f"cannot_{verb}", words))
    return notes
