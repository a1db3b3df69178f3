"""Audit anyone's dispatch: its true cost and loss, what it breaks, and how far it is from best."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from kronflow.checks.fleet import balance_error, balance_violations, unit_violations
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.model.check import Check, Violation
from kronflow.model.display import Block, Facts, Listing, Presentable, Remark, Title
from kronflow.model.errors import ConvergenceError, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.options import StudyOptions, require_number, split_options
from kronflow.model.table import Table
from kronflow.model.types import Floats
from kronflow.studies.case import Case, Source, load
from kronflow.studies.dispatch.study import dispatch

if TYPE_CHECKING:
    import pandas as pd

    from kronflow.studies.audit.over_time import ScheduleAudit


@dataclass(frozen=True)
class Tolerance:
    unit_mw: float
    """On one unit's limits, ramps and zones."""
    balance_mw: float

    @classmethod
    def for_outputs(cls, p_mw: Floats, given_mw: float | None) -> Tolerance:
        """Unless one is given, what rounding to the printed decimals can explain.

        Whole numbers are taken as meant exactly, like a unit at its limit.
        """
        if given_mw is not None:
            return cls(given_mw, given_mw)
        # Three decimals are the finest forgiven, or more where the outputs are mere kW.
        finest = max(3, 4 - math.floor(math.log10(np.abs(p_mw).max() or 1.0)))
        exact = (d for d in range(finest) if np.abs(p_mw - p_mw.round(d)).max() < 1e-12)
        half_digit, count = 0.5 * 10.0 ** -(next(exact, 0) or min(finest, 6)), p_mw.shape[-1]
        # The sum of n rounding errors stays within 2.3 sqrt(n) of them, at four sigma.
        return cls(half_digit * (1 + 1e-6), half_digit * min(1.05 * count, 2.3 * count**0.5))

    def __str__(self) -> str:
        return f"{self.balance_mw:.2g} MW on the balance, {self.unit_mw:.2g} MW on a unit"


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Presentable):
    """What the audits of a dispatch and of a schedule have in common."""

    case: str
    cost: float
    check: Check
    tolerance: Tolerance
    optimum_cost: float | None
    fleet: Fleet
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return self.check.ok

    @property
    def exit_code(self) -> int:
        return 0 if self.ok else 1

    @property
    def balance_error_mw(self) -> float:
        """Generation less demand and losses; in a schedule, that of the worst period."""
        return self.check.balance_error_mw

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.check.violations

    @property
    def excess_cost(self) -> float | None:
        return None if self.optimum_cost is None else self.cost - self.optimum_cost

    def tables(self) -> dict[str, Table]:
        found = [vars(violation) for violation in self.violations]
        return {"violations": Table.from_records(found, "kind", "element", "period")}

    def _fields(self) -> dict[str, Any]:
        names = (
            *("case", "ok", "cost", "loss_mw", "balance_error_mw", "violations", "tolerance"),
            *("optimum_cost", "excess_cost", "distance_mw", "notes"),
        )
        return {name: getattr(self, name) for name in names}

    def _blocks(
        self, what: str, listing: Listing, facts: list[tuple[str, str]], per: str
    ) -> list[Block]:
        facts = [*facts, ("Tolerance", str(self.tolerance))]
        if (excess := self.excess_cost) is not None:
            below = f"below it, {'by rounding' if self.ok else 'by breaking limits'}"
            side = f"this is {abs(excess):.4f} {'above it' if excess >= 0 else below}"
            facts.append(("Optimum", f"{self.optimum_cost:.4f}{per}; {side}"))
        return [
            Title(f"{self.case}: the {what} {'passes' if self.ok else 'FAILS'} the audit"),
            listing,
            Facts(facts),
            *self.check.blocks(most=40),
            *(Remark(f"Note: {text}") for text in self.notes),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Verdict):
    demand_mw: float
    loss_mw: float
    unit_table: Table

    @property
    def distance_mw(self) -> float:
        """The largest difference of one output from the optimum's."""
        return float(np.abs(np.asarray(self.unit_table["difference_mw"])).max())

    @cached_property
    def units(self) -> pd.DataFrame:
        return self.unit_table.frame()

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
            ("Cost", f"{self.cost:.4f} /h"),
            ("Demand", f"{self.demand_mw:.3f} MW"),
            ("Loss", f"{self.loss_mw:z.3f} MW" if np.isfinite(self.loss_mw) else "unknown"),
        ]
        return self._blocks("dispatch", Listing(self.unit_table, shown), facts, " /h")


def audit(
    case: Source,
    p_mw: Any,
    *,
    profile: Any = None,
    tolerance_mw: float | None = None,
    full_check: bool = False,
    **options: Unpack[StudyOptions],
) -> Audit | ScheduleAudit:
    """Recompute a dispatch's cost and loss, and list everything that it breaks.

    Args:
        case: Anything that `load` takes. The options of `load` and `dispatch` work here too.
        p_mw: A file or DataFrame with `unit` and `p_mw`, a mapping or Series by unit, or a
            sequence in the units' order. A schedule has a `period` too, or a row per period.
            A result of `dispatch` or `schedule` will do as well.
        profile: What a schedule is to meet. By default, the case's own.
        tolerance_mw: What to forgive. The default is the rounding of the given outputs.
        full_check: Check every period of a long network schedule by `runpp`, not a sample.
    """
    require_number("tolerance_mw", tolerance_mw, 0)
    changes, settings = split_options(options)
    prepared = load(case, **changes)
    prepared.require_costs()
    fleet = prepared.fleet
    periods, outputs = read_dispatch(p_mw, fleet.labels, prepared.reading)
    tolerance = Tolerance.for_outputs(outputs, tolerance_mw)
    if profile is not None or outputs.size > len(fleet):
        from kronflow.studies.audit.over_time import audit_schedule
        from kronflow.studies.schedule.timeline import make_timeline

        timeline = make_timeline(prepared, profile)
        rows = np.atleast_2d(outputs)
        return audit_schedule(timeline, periods or (1,), rows, tolerance, settings, full_check)
    outputs = outputs.ravel()
    demand_mw = prepared.require_demand()
    check = check_outputs(
        prepared, outputs, tolerance, unit_violations(fleet, outputs, tolerance.unit_mw)
    )
    notes = prepared.notes
    try:
        best = dispatch(prepared, **vars(replace(settings, jacobian="newton")))
        optimum_cost, optimum_mw = best.cost, np.asarray(best.unit_table["p_mw"])
        if best.status == "feasible":
            notes += ("the optimum shown is the best found in the time allowed.",)
    except KronflowError as error:
        optimum_cost, optimum_mw = None, np.full(len(fleet), np.nan)
        notes += (f"there is no optimum to compare with. {error}",)
    columns = {"p_mw": outputs, "cost": fleet.costs.value(outputs), "optimum_mw": optimum_mw}
    return Audit(
        case=prepared.name,
        cost=fleet.cost(outputs),
        demand_mw=demand_mw,
        loss_mw=float(outputs.sum()) - demand_mw - check.balance_error_mw,
        check=check,
        tolerance=tolerance,
        optimum_cost=optimum_cost,
        fleet=fleet,
        unit_table=Table({"unit": fleet.labels, **columns, "difference_mw": outputs - optimum_mw}),
        notes=notes,
    )


def check_outputs(case: Case, p_mw: Floats, tolerance: Tolerance, found: list[Violation]) -> Check:
    """Add the balance and the network's limits to what was `found` of the units."""
    if case.network is None:
        error_mw = balance_error(case.require_demand(), case.loss, p_mw)
        balance = balance_violations(error_mw, tolerance.balance_mw)
        return Check(error_mw, (*balance, *found), "arithmetic")
    from kronflow.checks.ac import NO_FLOW, check_ac
    from kronflow.studies.operating_point import flows_at

    try:
        return check_ac(
            case,
            flows_at(case, p_mw),
            found,
            lines_held=case.line_limits,
            tolerance_mw=tolerance.balance_mw,
            overload_tolerance_mva=tolerance.balance_mw,
        ).check
    except ConvergenceError:
        return Check(np.nan, (NO_FLOW, *found), "AC power flow")
