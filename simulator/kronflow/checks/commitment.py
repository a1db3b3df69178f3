"""Check a unit commitment by plain arithmetic, one unit and one period at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW, Found
from kronflow.checks.periods import Checked
from kronflow.checks.requirements import reserve_shortfalls
from kronflow.grid.timeline import Timeline
from kronflow.model.fleet import Fleet
from kronflow.model.horizon import Horizon
from kronflow.model.types import Bools, Floats
from kronflow.model.violation import Violation

_TOLERANCE_H = 1e-9


def while_running(horizon: Horizon, on: Bools) -> Horizon:
    """What the check of any schedule can test: ranges, and ramps between periods that are on.

    `with_commitment_checked` tests the rest: starts, stops and the reserve.
    """
    fleet, hours = horizon.fleet, horizon.hours[:, None]
    on = on & horizon.is_running()
    ramp_up_mw = np.where(on & ~_starts(horizon, on), hours * fleet.ramp_up_mw_per_h, np.inf)
    ramp_up_mw[0] += fleet.initial_jump_mw()
    return replace(
        horizon,
        low_mw=np.where(on, horizon.low_mw, 0.0),
        high_mw=np.where(on, horizon.high_mw, 0.0),
        ramp_up_mw=ramp_up_mw,
        ramp_down_mw=np.where(on, hours * fleet.ramp_down_mw_per_h, np.inf),
        running=on,
        reserve_mw=None,
    )


def with_commitment_checked(
    checked: Checked, timeline: Timeline, on: Bools, p_mw: Floats, unit_mw: float = TOLERANCE_MW
) -> Checked:
    """Add the violations, and the costs of starts and stops. `timeline` has every unit on."""
    horizon, labels = timeline.horizon, timeline.labels
    on = on & horizon.is_running()
    found: Found = []
    if horizon.reserve_mw is not None:
        carried_mw = deliverable_reserve_mw(horizon, on, p_mw).sum(axis=1)
        tolerance_mw = 2 * unit_mw * on.sum(axis=1)
        found += reserve_shortfalls(
            carried_mw, horizon.reserve_mw, tolerance_mw, "deliverable reserve"
        )
    by_period: tuple[np.ndarray, ...] = on, p_mw, horizon.is_running(), horizon.must_generate()
    for unit in range(len(horizon.fleet)):
        own = (values[:, unit] for values in by_period)
        found += _violated_rules(horizon.fleet.take(np.array([unit])), horizon.hours, unit_mw, *own)
    place = {label: t for t, label in enumerate(labels)}
    violations = [*checked.check.violations, *(v.in_period(labels[t]) for t, v in found)]
    violations.sort(key=lambda v: -1 if v.period is None else place[v.period])
    return replace(
        checked,
        check=replace(checked.check, violations=tuple(violations)),
        other_cost=checked.other_cost + horizon.switching_costs(on).sum(axis=(0, 2)),
    )


def deliverable_reserve_mw(horizon: Horizon, on: Bools, p_mw: Floats) -> Floats:
    """By period and unit: how much higher its output could have been, within every limit."""
    fleet, on = horizon.fleet, on & horizon.is_running()
    ramp_mw = np.outer(horizon.hours, fleet.ramp_up_mw_per_h)
    first_mw = np.fmin(fleet.p_min_mw.clip(0) + ramp_mw, fleet.column("startup_mw"))
    before_mw = np.vstack([fleet.p0_mw + fleet.initial_jump_mw(), p_mw[:-1]])
    reach_mw = np.where(_starts(horizon, on), first_mw, before_mw + ramp_mw)
    top_mw = np.fmin(horizon.high_mw, reach_mw)
    stops_next = ~on[1:] & horizon.is_running()[1:]
    top_mw[:-1] = np.fmin(top_mw[:-1], np.where(stops_next, fleet.column("shutdown_mw"), np.inf))
    return np.where(on, np.fmin((top_mw - p_mw).clip(0), fleet.column("reserve_max_mw")), 0.0)


def _starts(horizon: Horizon, on: Bools) -> Bools:
    was_off = horizon.fleet.initial_status()[0] == 0
    return np.asarray(on & np.vstack([was_off, ~on[:-1]]))


def _violated_rules(
    fleet: Fleet,
    lengths_h: Floats,
    tolerance_mw: float,
    on: Bools,
    p_mw: Floats,
    available: Bools,
    is_asked: Bools,
) -> Iterator[tuple[int, Violation]]:
    """Of a fleet of one unit. The arrays are by period."""
    label, minimum_mw = fleet.labels[0], max(float(fleet.p_min_mw[0]), 0.0)
    min_up_h, min_down_h = (np.nan_to_num(fleet.column(n)[0]) for n in ("min_up_h", "min_down_h"))
    startup_mw, shutdown_mw = (fleet.column(n)[0] for n in ("startup_mw", "shutdown_mw"))
    initial, lasted_h = (float(values[0]) for values in fleet.initial_status())
    was_on, before_mw = bool(on[0] if np.isnan(initial) else initial), float(fleet.p0_mw[0])
    must_run, has_tripped = bool(fleet.always_on[0]), False

    def violation(kind: str, value: float, limit: float, measure: str, words: str) -> Violation:
        excess = float(abs(value - limit))
        message = f"unit {label} {words.format(f'{value:.6g} {measure}', f'{limit:.6g} {measure}')}"
        return Violation(kind, label, float(value), float(limit), excess, measure, message)

    for t, (is_on, hours) in enumerate(zip(on.tolist(), lengths_h.tolist(), strict=True)):
        if is_on and not was_on:
            if lasted_h < min_down_h - _TOLERANCE_H:
                words = "starts after {} off; its minimum down time is {}"
                yield t, violation("min_down", lasted_h, min_down_h, "h", words)
            most_mw = np.fmin(startup_mw, minimum_mw + hours * fleet.ramp_up_mw_per_h[0])
            if p_mw[t] > most_mw + tolerance_mw:
                words = "starts at {}; its start-up limit and ramp allow {}"
                yield t, violation("startup", p_mw[t], most_mw, "MW", words)
        if was_on and not is_on:
            has_tripped = not available[t]
            if lasted_h < min_up_h - _TOLERANCE_H and not has_tripped:
                words = "stops after {} on; its minimum up time is {}"
                yield t, violation("min_up", lasted_h, min_up_h, "h", words)
            most_mw = np.fmin(shutdown_mw, minimum_mw + hours * fleet.ramp_down_mw_per_h[0])
            if before_mw > most_mw + tolerance_mw and not has_tripped:
                words = "stops from {}; its shut-down limit and ramp allow {}"
                yield t, violation("shutdown", before_mw, most_mw, "MW", words)
        if is_on != was_on:
            lasted_h = 0.0
        is_waiting = has_tripped and lasted_h < min_down_h - _TOLERANCE_H
        if not is_on and available[t] and (is_asked[t] or (must_run and not is_waiting)):
            why = "the profile asks for its output" if is_asked[t] else "it must run"
            yield t, violation("must_run", hours, 0.0, "h", f"is off, but {why}")
        was_on, before_mw, lasted_h = is_on, float(p_mw[t]), lasted_h + hours
