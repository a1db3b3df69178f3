"""Check every period of a schedule by plain arithmetic that shares nothing with the solvers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW, Found, balance_violations, unit_violations
from kronflow.checks.requirements import violated_requirements
from kronflow.grid.timeline import Timeline
from kronflow.model.check import Check, Extremes
from kronflow.model.collector import collector_paused
from kronflow.model.options import names_in
from kronflow.model.table import Table
from kronflow.model.types import Floats
from kronflow.model.violation import Violation
from kronflow.model.wording import Note


@dataclass(frozen=True, eq=False)
class Checked:
    check: Check
    balance_error_mw: Floats
    notes: tuple[Note, ...] = ()
    extremes: Floats | None = None
    """On a network: the fields of `Extremes`, a row for each period."""
    demand_mw: Floats | None = None
    """Where loads follow their voltages."""
    other_cost: Floats | float = 0.0
    """The cost of reactive power and DC transfers in each period."""

    @classmethod
    def of(
        cls, timeline: Timeline, error_mw: Floats, found: Found, by: str, *notes: Note
    ) -> Checked:
        labels = timeline.labels
        with collector_paused():
            violations = tuple(v.in_period(labels[t]) for t, v in sorted(found, key=itemgetter(0)))
        worst_mw = float(error_mw[np.abs(error_mw).argmax()])
        return cls(Check(worst_mw, violations, by), error_mw, notes)

    def period_table(self, timeline: Timeline, p_mw: Floats, **more: Floats) -> Table:
        horizon, counts = timeline.horizon, Counter(v.period for v in self.check.violations)
        demand_mw = horizon.demand_mw if self.demand_mw is None else self.demand_mw
        columns: dict[str, Any] = {
            "period": timeline.labels,
            "hours": horizon.hours,
            "demand_mw": demand_mw,
            "loss_mw": p_mw.sum(axis=1) - demand_mw - self.balance_error_mw,
            "cost": horizon.costs(p_mw).sum(axis=1) + self.other_cost,
        }
        if timeline.unsupplied_mw is not None and timeline.unsupplied_mw.any():
            columns["unsupplied_mw"] = timeline.unsupplied_mw
        if horizon.fleet.emissions:
            columns["emission_t"] = horizon.emissions_t(p_mw).sum(axis=1)
        columns |= {**more, "balance_error_mw": self.balance_error_mw}
        if self.extremes is not None:
            columns |= zip(names_in(Extremes), self.extremes.T, strict=True)
        return Table(columns | {"broken_limits": [counts[label] for label in timeline.labels]})


def check_fleet_schedule(
    timeline: Timeline,
    p_mw: Floats,
    unit_mw: float = TOLERANCE_MW,
    balance_mw: float = TOLERANCE_MW,
    *,
    balance_enforced: bool = True,
) -> Checked:
    demand_mw = timeline.horizon.demand_mw
    error_mw = p_mw.sum(axis=1) - demand_mw
    for periods, loss in timeline.horizon.formulas():
        own = p_mw[periods]
        error_mw[periods] -= np.einsum("ti,ti->t", own, own @ loss.b.T) + own @ loss.b0 + loss.b00
    missed = np.flatnonzero(~(np.abs(error_mw) <= balance_mw + 1e-13 * np.abs(demand_mw)))
    found = [
        (t, replace(violation, enforced=balance_enforced))
        for t in missed.tolist()
        for violation in balance_violations(float(error_mw[t]), balance_mw)
    ]
    found += violated_unit_limits(timeline, p_mw, unit_mw)
    return Checked.of(timeline, error_mw, found, "arithmetic, every period")


def violated_unit_limits(timeline: Timeline, p_mw: Floats, tolerance_mw: float) -> Found:
    """Ranges, zones, ramps and requirements. A ramp, as a difference, has twice the tolerance."""
    horizon, fleet = timeline.horizon, timeline.case.fleet
    before_mw, running = np.vstack([fleet.p0_mw, p_mw[:-1]]), horizon.is_running()
    up_mw, down_mw = horizon.ramp_allowances()
    outside = np.maximum(horizon.low_mw - p_mw, p_mw - horizon.high_mw) > tolerance_mw
    too_fast = np.maximum(p_mw - before_mw - up_mw, before_mw - p_mw - down_mw) > 2 * tolerance_mw
    for unit, zones in fleet.zones.items():
        for low, high in zones:
            outside[:, unit] |= np.minimum(p_mw[:, unit] - low, high - p_mw[:, unit]) > tolerance_mw

    def in_period(t: int) -> Iterable[Violation]:
        units = replace(
            fleet,
            p_min_mw=horizon.low_mw[t],
            p_max_mw=horizon.high_mw[t],
            p0_mw=np.where(too_fast[t], before_mw[t], np.nan),
            ramp_up_mw_per_h=up_mw[t],
            ramp_down_mw_per_h=down_mw[t],
            zones={unit: zones for unit, zones in fleet.zones.items() if running[t, unit]},
        )
        return unit_violations(units, p_mw[t], tolerance_mw)

    suspect = np.flatnonzero((outside | too_fast).any(axis=1)).tolist()
    found = [(t, violation) for t in suspect for violation in in_period(t)]
    return [*found, *violated_requirements(horizon, p_mw, tolerance_mw)]
