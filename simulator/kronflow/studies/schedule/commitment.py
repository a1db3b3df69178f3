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
    name_some,
)
from kronflow.model.fleet import COMMITMENT_COLUMNS
from kronflow.model.horizon import Horizon
from kronflow.model.options import StudyOptions
from kronflow.model.table import Table
from kronflow.model.types import Bools
from kronflow.model.wording import Note
from kronflow.solvers.commitment.diagnosis import Diagnoser, conflict
from kronflow.solvers.commitment.fleet_system import FleetSystem
from kronflow.solvers.commitment.rules import UnitRules
from kronflow.solvers.commitment.search import CommitmentSearch
from kronflow.studies.schedule.commitment_result import Commitment
from kronflow.studies.schedule.plan import FleetPlan, Plan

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

    def columns(self) -> dict[str, Any]:
        """For the table of periods."""
        horizon = self.timeline.horizon
        start_cost = horizon.switching_costs(self.on & horizon.is_running())[0].sum(axis=1)
        columns = {"units_on": self.on.sum(axis=1), "startup_cost": start_cost}
        if horizon.reserve_mw is not None:
            columns["reserve_mw"] = deliverable_reserve_mw(horizon, self.on, self.plan.p_mw).sum(1)
            columns["reserve_price"] = self.plan.reserve_prices
        return columns

    def result(self) -> Commitment:
        """Each unit is paid the price at its bus, and the reserve's for what it can deliver."""
        plan, horizon, network = self.plan, self.timeline.horizon, self.timeline.case.network
        p_mw, hours, running = plan.p_mw, horizon.hours, self.on & horizon.is_running()
        prices = plan.system_lambda[:, None]
        if network is not None:
            prices = np.nan_to_num(cast("NetworkPlan", plan).node_prices.real[:, network.unit_node])
        start_cost, stop_cost = horizon.switching_costs(running).sum(axis=1)
        revenue = hours @ (prices * p_mw)
        if horizon.reserve_mw is not None:
            held_mw = np.where(
                plan.reserve_prices[:, None] > 0, deliverable_reserve_mw(horizon, self.on, p_mw), 0
            )
            revenue += (hours * plan.reserve_prices) @ np.nan_to_num(held_mw, posinf=0)
        cost = plan.timeline.horizon.costs(p_mw).sum(axis=0) + start_cost + stop_cost
        before = np.vstack([horizon.fleet.initial_status()[0] != 0, self.on[:-1]])
        columns = {
            "unit": horizon.fleet.labels,
            "hours_on": hours @ self.on,
            "starts": (self.on & ~before).sum(axis=0),
            "energy_mwh": hours @ p_mw,
            "startup_cost": start_cost,
            "shutdown_cost": stop_cost,
            "cost": cost,
            "revenue": revenue,
            "profit": revenue - cost,
        }
        return Commitment(self.on, Table(columns))


def committed_plan(timeline: Timeline, settings: StudyOptions) -> CommittedPlan:
    require_commitment_data(timeline)
    _require_supported(timeline, settings)
    rules = UnitRules(timeline.horizon)
    if clash := conflict(rules):
        raise timeline.at_period(*clash)
    # The time limit and the gap are the search's. A dispatch has its own measure of work.
    quiet = replace(settings, progress=None, time_limit=None)
    system: FleetSystem | NetworkSystem
    if timeline.case.network is None:
        system = FleetSystem(rules, quiet)
    else:
        from kronflow.network.commitment import system as on_network

        system = on_network.NetworkSystem(timeline, rules, quiet, partial(_fixed, timeline))
    search = CommitmentSearch(rules, system, settings, _default_seconds(timeline, rules))
    search.run()
    if search.found is None and search.interrupted:
        raise KeyboardInterrupt
    if search.found is None and search.lower_bound == np.inf:
        t, error = Diagnoser(rules.horizon, on_network=bool(timeline.case.network)).first_failure()
        raise error if t is None else timeline.at_period(t, error)
    found = search.found
    if found is None and not isinstance(system, FleetSystem) and system.closest is not None:
        # Prices above that of the slack injections may be all that it lacked.
        found = system.optimiser(system.closest.horizon).optimum(system.closest.horizon)
    elif found is not None:
        found = system.optimiser(found.horizon).optimum(found.horizon, found)
    if found is None:
        raise _not_found(timeline, system, search, quiet)

    plan = _plan(_fixed(timeline, found.horizon), quiet)
    plan.settings, plan.solved_by = settings, "horizon"
    plan.keep(found)
    plan.ramp_prices, plan.history = found.ramp_prices, search.history
    on = found.horizon.is_running() | timeline.horizon.stays_connected()
    plan.timeline = timeline_with_statuses(timeline, on)
    if np.isfinite(search.lower_bound):
        plan.lower_bound = min(search.lower_bound, search.cost)
    plan.status = "optimal" if search.is_proved else "feasible"
    plan.notes += _notes(timeline, rules, search)
    return CommittedPlan(timeline, on, plan)


def timeline_with_statuses(timeline: Timeline, on: Bools) -> Timeline:
    """For the check: a unit that is off is out of service."""
    stopped = with_units_stopped(timeline, ~on)
    return replace(stopped, horizon=while_running(stopped.horizon, on))


def require_commitment_data(timeline: Timeline) -> None:
    fleet = timeline.horizon.fleet
    given = [np.nan_to_num(fleet.column(name)) for name in COMMITMENT_COLUMNS if name != "must_run"]
    if names := fleet.names(np.any(given, axis=0) & (fleet.is_store | (fleet.p_min_mw < 0))):
        raise InputError(
            f"Unit {name_some(names)} can take power or store it, and --commit never switches "
            "such a unit. Remove its start-up and shut-down data, minimum times and initial_h.",
            elements=names,
        )
    if names := fleet.names((fleet.column("initial_h") < 0) & (fleet.p0_mw > 0)):
        raise InputError(
            f"Unit {name_some(names)} is off before the first period by its initial_h, but has "
            "an output there by its p0_mw. Correct one of them.",
            elements=names,
        )


def _require_supported(timeline: Timeline, settings: StudyOptions) -> None:
    case, horizon = timeline.case, timeline.horizon
    refused = {
        f"--method {settings.method}": settings.method not in ("auto", "horizon"),
        "--window": settings.window is not None,
    }
    if flags := [flag for flag, is_given in refused.items() if is_given]:
        raise InputError(f"--commit decides all periods at once, so drop {' and '.join(flags)}.")
    if case.enforce_q_limits:
        raise InputError("--commit does not work with --enforce-q-limits. Use --opf instead.")
    if nonconvex := horizon.fleet.priced(horizon.emission_price).nonconvex():
        words = {"zones": "prohibited zones", "valves": "valve points", "costs": "a concave cost"}
        names = dict.fromkeys(unit for units in nonconvex.values() for unit in units)
        cure = "Make its cost convex" if "costs" in nonconvex else None
        raise InputError(
            f"--commit needs convex units, and unit {name_some(names)} has "
            f"{' or '.join(words[feature] for feature in nonconvex)}. "
            f"{cure or 'Use --ignore ' + ','.join(nonconvex)}.",
            elements=names,
        )
    if horizon.low_mw.size > MOST_STATUSES:
        raise InputError(
            f"--commit takes up to {MOST_STATUSES:,} statuses, and {len(horizon):,} periods of "
            f"{len(horizon.fleet):,} units are more. Cut the profile with --start and --end."
        )


def _default_seconds(timeline: Timeline, rules: UnitRules) -> float:
    open_statuses = int((rules.may_be_on & ~rules.must_be_on).sum())
    least_s = 45.0 if timeline.case.network is None else 90.0
    return float(np.clip(open_statuses / 100, least_s, 450.0))


def _fixed(timeline: Timeline, fixed: Horizon) -> Timeline:
    on = fixed.is_running() | timeline.horizon.stays_connected()
    return replace(with_units_stopped(timeline, ~on), horizon=fixed)


def _plan(timeline: Timeline, settings: StudyOptions) -> Plan[Any]:
    if timeline.case.network is None:
        return FleetPlan(timeline, settings)
    from kronflow.studies.schedule.network import NetworkPlan

    return NetworkPlan(timeline, settings)


def _not_found(
    timeline: Timeline,
    system: FleetSystem | NetworkSystem,
    search: CommitmentSearch,
    settings: StudyOptions,
) -> KronflowError:
    """On a network, a period has no dispatch if it has none with every minimum output at zero."""
    words = "No schedule was found, though none is proved impossible."
    cure = " Raise --time-limit." if search.is_out_of_time else ""
    if isinstance(system, FleetSystem) or system.closest is None:
        return ConvergenceError(words + cure, diagnosis=Diagnosis("not_settled"))
    closest = system.closest
    mismatch_mw, missed_mva = closest.balances.misses(closest.outcome)
    missed_mva = missed_mva + np.abs(closest.missed("reserve"))
    missing = np.flatnonzero(missed_mva >= min(1e-6, missed_mva.max())).tolist()
    horizon, fleet = timeline.horizon, timeline.horizon.fleet
    low_mw = np.where(search.rules.must_be_on, horizon.low_mw, horizon.low_mw.clip(None, 0))
    relaxed = replace(horizon, low_mw=low_mw, fleet=replace(fleet, p0_mw=np.nan * fleet.p0_mw))
    alone = _plan(replace(timeline, horizon=relaxed), settings)
    for t in missing:
        if error := alone.failure_alone(t):
            cause = error.within("even with every unit on, and free to go down to 0 MW")
            return timeline.at_period(t, cause)
    t, short = missing[0], mismatch_mw[missing[0]] < 0
    words += (
        f" The closest commitment misses the AC power balance or the reserve by "
        f"{missed_mva[t]:.6g} MVA here, and in {len(missing)} period(s) in all."
    )
    if not timeline.case.opf:
        cure += " The voltage set-points were fixed; --opf moves them."
    miss_mw = abs(float(mismatch_mw[t])) or None
    diagnosis = Diagnosis("not_settled", miss_mw if short else None, None if short else miss_mw)
    return timeline.at_period(t, ConvergenceError(words + cure, diagnosis=diagnosis))


def _notes(timeline: Timeline, rules: UnitRules, search: CommitmentSearch) -> list[Note]:
    fleet, notes = timeline.horizon.fleet, []
    if search.interrupted:
        notes.append(Note("interrupted", "the search was interrupted; this is its best schedule."))
    elif search.is_out_of_time and not search.converged:
        limit_s = search.settings.time_limit or search.default_s
        words = f"the search stopped after {limit_s:.3g} s; --time-limit sets how long it goes on."
        notes.append(Note("time_limit", words))
    if timeline.case.network is not None and not search.is_proved:
        words = "the commitment holds in AC, but is not proved to be the cheapest that does."
        if np.isfinite(search.lower_bound):
            words += " The lower bound leaves the network out, so it may be far below the optimum."
        notes.append(Note("commitment_unproved", words))
    for name, verb in (("startup_mw", "start"), ("shutdown_mw", "stop")):
        if names := fleet.names((fleet.column(name) < fleet.p_min_mw) & ~fleet.always_on):
            words = f"unit {name_some(names)} can never {verb}: its {name} is below its minimum."
            notes.append(Note(f"cannot_{verb}", words))
    return notes
