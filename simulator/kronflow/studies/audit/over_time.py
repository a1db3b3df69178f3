"""Audit anyone's schedule: its true cost and losses, and its violations in each period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronflow.checks.commitment import with_commitment_checked
from kronflow.checks.periods import Checked, check_fleet_schedule
from kronflow.grid.timeline import Timeline
from kronflow.model.display import Block, Listing
from kronflow.model.errors import ConvergenceError, KronflowError
from kronflow.model.number_formats import format_money
from kronflow.model.options import StudyOptions
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note
from kronflow.studies.audit.verdict import (
    Tolerance,
    Verdict,
    bound_of,
    notes_on_proof,
    set_point_notes,
)
from kronflow.studies.schedule.result import PERIODS_SHOWN
from kronflow.studies.schedule.study import schedule_case
from kronflow.studies.schedule.timeline import require_costs


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleAudit(Verdict):
    kind = "schedule audit"
    p_mw: Floats
    period_table: Table

    periods = frame_of("period_table")

    @property
    def loss_mw(self) -> float:
        """The mean over time."""
        return self.loss_mwh / float(np.sum(self.period_table["hours"]))

    @property
    def loss_mwh(self) -> float:
        return float(np.dot(self.period_table["loss_mw"], self.period_table["hours"]))

    @property
    def distance_mw(self) -> float:
        """The largest difference of one output from the optimum's."""
        return float(np.max(self.period_table["distance_mw"]))

    def tables(self) -> dict[str, Table]:
        return {"periods": self.period_table, **super().tables()}

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"loss_mwh": self.loss_mwh, "periods": self.period_table}

    def blocks(self) -> list[Block]:
        shown = {
            "period": ("period", ""),
            "demand_mw": ("demand MW", ".2f"),
            "loss_mw": ("loss MW", ".3f"),
            "balance_error_mw": ("balance error MW", ".3f"),
            "cost": ("cost", ".2f"),
            "optimum_cost": ("optimum", ".2f"),
            "distance_mw": ("largest difference MW", ".3f"),
        }
        cost = f"{format_money(self.cost)} over {np.sum(self.period_table['hours']):g} h"
        loss = self.amount(self.loss_mwh, "MWh") if np.isfinite(self.loss_mwh) else "unknown"
        listing = Listing(self.period_table, shown, most=PERIODS_SHOWN)
        return self._blocks("schedule", listing, [("Cost", cost), ("Loss", loss)], "")


def audit_schedule(
    timeline: Timeline,
    periods: tuple[Label, ...],
    source: Any,
    p_mw: Floats,
    tolerance: Tolerance,
    settings: StudyOptions,
) -> ScheduleAudit:
    case, horizon = timeline.case, timeline.horizon
    require_costs(timeline)
    timeline.require_same_periods(periods)
    whole = timeline
    if settings.commit:
        from kronflow.studies.audit.commitment import given_commitment

        on, timeline = given_commitment(whole, source, p_mw, tolerance.unit_mw)
        horizon = timeline.horizon
    if case.network is None:
        checked = check_fleet_schedule(timeline, p_mw, tolerance.unit_mw, tolerance.balance_mw)
    else:
        checked = _on_network(timeline, source, p_mw, tolerance, settings)
    if settings.commit:
        checked = with_commitment_checked(checked, whole, on, p_mw, tolerance.unit_mw)
    notes = (*case.notes, *timeline.notes, *checked.notes, *set_point_notes(case, source))
    try:
        best = schedule_case(case, replace(settings, profile=timeline.profile))
        optimum_cost, optimum_mw, optimum_costs = best.cost, best.p_mw, best.period_table["cost"]
        bound, notes = bound_of(best, horizon.emission_price), notes + notes_on_proof(best)
        if best.status == "feasible" and not best.proved:
            words = "The optimum shown is the best schedule found, and is not proved."
            notes += (Note("unproved", words),)
    except KronflowError as error:
        optimum_cost, optimum_mw, bound = None, np.full(p_mw.shape, np.nan), {}
        notes += (Note("no_optimum", f"There is no optimum to compare with. {error}"),)
        optimum_costs = optimum_mw[:, 0]
    table = checked.period_table(
        timeline,
        p_mw,
        optimum_cost=np.asarray(optimum_costs),
        distance_mw=np.abs(p_mw - optimum_mw).max(axis=1),
    )
    return ScheduleAudit(
        case=case.name,
        cost=horizon.cost(p_mw) + float(np.sum(checked.other_cost)),
        emission_t=float(horizon.emissions_t(p_mw).sum()) if case.fleet.emissions else None,
        check=checked.check,
        tolerance=tolerance,
        optimum_cost=optimum_cost,
        fleet=case.fleet,
        p_mw=p_mw,
        period_table=table,
        notes=notes,
        **bound,
    )


def _on_network(
    timeline: Timeline, source: Any, p_mw: Floats, tolerance: Tolerance, settings: StudyOptions
) -> Checked:
    """Under `--opf`, at the set-points that the schedule brings, and otherwise the case's own."""
    from kronflow.checks.ac_periods import check_network_schedule
    from kronflow.network.islands import flows_at
    from kronflow.network.methods import limits_enforced
    from kronflow.studies.operating_point import case_at_set_points, read_given_set_points

    network, case = timeline.case.require_network("the AC check"), timeline.case
    v, set_points = np.full((len(timeline), network.size + 1), np.nan, dtype=complex), []
    if case.opf:
        given = read_given_set_points(case, source)
        if given["vm_pu"].ndim == 1:  # A single period may be given as a dispatch.
            given = {name: values[..., None, :] for name, values in given.items()}
    for t, outputs in enumerate(p_mw):
        topology = timeline.topology(t)
        if case.opf:
            case, point = case_at_set_points(timeline, t, p_mw, given)
            set_points += [topology.all_set_points(point.set_points)] if point.set_points else []
        else:
            case = timeline.case_at(t)
        try:
            outcomes = flows_at(case, outputs[topology.units])
        except ConvergenceError:
            continue  # The check reports a period that has no voltages.
        v[t] = topology.network.by_node([outcome.point.flow.v for outcome in outcomes])
        settings.report("power flows", t + 1, len(timeline))
    return check_network_schedule(
        timeline,
        p_mw,
        v,
        enforced=limits_enforced(timeline.case),
        set_points=set_points or None,
        full=settings.full_check,
        unit_mw=tolerance.unit_mw,
        audit_tolerance_mw=tolerance.balance_mw,
        progress=settings.progress,
    )
