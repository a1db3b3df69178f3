"""Audit anyone's dispatch: its true cost and loss, its violations, and its optimality gap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.checks.fleet import balance_error, balance_violations, unit_violations
from kronflow.checks.requirements import violated_requirements
from kronflow.grid.case import Case
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.model.check import Check
from kronflow.model.display import Block, Listing
from kronflow.model.errors import ConvergenceError, InputError, KronflowError
from kronflow.model.number_formats import format_money
from kronflow.model.table import Table, frame_of
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.methods import limits_enforced
from kronflow.studies.audit.over_time import ScheduleAudit, audit_schedule
from kronflow.studies.audit.verdict import (
    Tolerance,
    Verdict,
    bound_of,
    notes_on_proof,
    set_point_notes,
)
from kronflow.studies.dispatch.study import dispatch_case
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.registry import documented
from kronflow.studies.requirements import one_period
from kronflow.studies.schedule.timeline import make_timeline

if TYPE_CHECKING:
    from kronflow.grid.operating_point import OperatingPoint


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Verdict):
    kind = "audit"
    demand_mw: float
    loss_mw: float
    unit_table: Table

    units = frame_of("unit_table")

    @property
    def distance_mw(self) -> float:
        """The largest difference of one output from the optimum's."""
        return float(np.abs(np.asarray(self.unit_table["difference_mw"])).max())

    def tables(self) -> dict[str, Table]:
        return {"units": self.unit_table, **super().tables()}

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"demand_mw": self.demand_mw, "units": self.unit_table}

    def blocks(self) -> list[Block]:
        shown = {
            "unit": ("unit", ""),
            "p_mw": ("output MW", ".3f"),
            "cost": ("cost /h", ".2f"),
            "optimum_mw": ("optimum MW", ".3f"),
            "difference_mw": ("difference MW", ".3f"),
        }
        facts = [
            ("Cost", f"{format_money(self.cost)} /h"),
            ("Demand", self.amount(self.demand_mw)),
            ("Loss", self.amount(self.loss_mw) if np.isfinite(self.loss_mw) else "unknown"),
        ]
        listing = Listing(self.unit_table, shown)
        if len(self.unit_table) > listing.most:
            furthest = self.unit_table.largest_first(np.abs(self.unit_table["difference_mw"]))
            listing = Listing(furthest, shown, "Furthest from the optimum", 10)
        return self._blocks("dispatch", listing, facts, " /h")


@documented("audit")
def audit(case: Source, p_mw: Any, **options: Any) -> Audit | ScheduleAudit:
    """Check a given dispatch or schedule against every limit, and compare it with the optimum.

    Its cost and loss are computed anew, on a network by pandapower's AC power flow. A dispatch that
    fails raises no error: the result's `ok` is false.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.
        p_mw: The outputs: a file or DataFrame with the columns `unit` and `p_mw`, a mapping or
            Series by unit, a sequence in the order of the units, or a result of `dispatch` or
            `schedule`. A schedule also has a column `period`, or one row for each period.
            With the option `period`, only that period is audited.

    Returns:
        The verdict `ok`, with `cost`, `loss_mw`, `balance_error_mw` and `violations`. `excess_cost`
        and `distance_mw` say how far it is from the optimum.
    """
    prepared, settings = prepare_study("audit", case, options | {"p_mw": p_mw})
    profile, p_mw = settings.profile, settings.at
    timeline = None if profile is None else make_timeline(prepared, profile)
    if timeline is not None:  # A profile may put units in service.
        prepared = timeline.case
    fleet = prepared.fleet
    periods, outputs = read_dispatch(p_mw, fleet.named_labels, prepared.reading, prepared.dc_labels)
    tolerance = Tolerance.for_outputs(outputs, settings.tolerance_mw)
    over_time = profile is not None or outputs.size > len(fleet)
    if settings.concerns_outages:
        from kronflow.studies.outages import secured_outages

        secured_outages(prepared, settings)
        if over_time:
            raise InputError(
                "--secure audits one period, not a schedule. Drop it, or choose one with --period."
            )
    if settings.commit and not over_time:
        raise InputError(
            "--commit audits a schedule, not one period. Give one, with its --profile and no "
            "--period, or drop --commit."
        )
    if over_time:
        timeline = timeline or make_timeline(prepared, None)
        rows = np.atleast_2d(outputs)
        return audit_schedule(timeline, periods or (1,), p_mw, rows, tolerance, settings)
    prepared.require_costs()
    outputs = outputs.ravel()
    check, demand_mw, other_cost, point = _checked(prepared, p_mw, outputs, tolerance)
    notes = (*prepared.notes, *set_point_notes(prepared, p_mw))
    if settings.secure and point is not None:
        from kronflow.studies.outages import audit_outages

        check, more = audit_outages(prepared, point, check, settings, tolerance.balance_mw)
        notes += more
    try:
        best = dispatch_case(prepared, replace(settings, jacobian="newton"))
        optimum_cost, optimum_mw = best.cost, np.asarray(best.unit_table["p_mw"])
        bound, notes = bound_of(best, prepared.emission_price), notes + notes_on_proof(best)
        if best.status == "feasible" and not best.proved:
            notes += (Note("unproved", "The optimum shown is the best found in the time allowed."),)
    except KronflowError as error:
        optimum_cost, optimum_mw, bound = None, np.full(len(fleet), np.nan), {}
        notes += (Note("no_optimum", f"There is no optimum to compare with. {error}"),)
    columns = {"p_mw": outputs, "cost": fleet.unit_costs(outputs), "optimum_mw": optimum_mw}
    return Audit(
        case=prepared.name,
        cost=fleet.cost(outputs) + other_cost,
        emission_t=float(fleet.emissions.value(outputs).sum()) if fleet.emissions else None,
        demand_mw=demand_mw,
        loss_mw=float(outputs.sum()) - demand_mw - check.balance_error_mw,
        check=check,
        tolerance=tolerance,
        optimum_cost=optimum_cost,
        fleet=fleet,
        unit_table=Table({"unit": fleet.labels, **columns, "difference_mw": outputs - optimum_mw}),
        notes=notes,
        **bound,
    )


def _checked(
    case: Case, source: Any, p_mw: Floats, tolerance: Tolerance
) -> tuple[Check, float, float, OperatingPoint | None]:
    """The verdict, the demand served, the cost of reactive power and DC transfers, and the flow."""
    found, demand_mw = unit_violations(case.fleet, p_mw, tolerance.unit_mw), case.require_demand()
    found += [v for _, v in violated_requirements(one_period(case), p_mw[None], tolerance.unit_mw)]
    if (network := case.network) is None:
        error_mw = balance_error(demand_mw, case.loss, p_mw)
        balance = balance_violations(error_mw, tolerance.balance_mw)
        return Check(error_mw, (*balance, *found), "arithmetic"), demand_mw, 0.0, None
    from kronflow.checks.ac import NO_FLOW, check_ac
    from kronflow.studies.operating_point import given_flows

    try:
        point, enforced = given_flows(case, source, p_mw)[1], limits_enforced(case)
        verified = check_ac(
            case, point, found, enforced=enforced, audit_tolerance_mw=tolerance.balance_mw
        )
    except ConvergenceError:
        return Check(np.nan, (NO_FLOW, *found), "AC power flow"), demand_mw, 0.0, None
    q_mvar = verified.state.q_mvar[0, : len(p_mw)]
    as_solved = point.set_points and replace(point.set_points, q_mvar=q_mvar)
    return verified.check, network.demand_at(point.v), network.cost_of(as_solved), point
