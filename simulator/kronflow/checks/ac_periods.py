"""Check a network's schedule: by `runpp` on all periods or a sample, and the rest by mismatch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, tee

import numpy as np

from kronflow.checks.ac import NO_FLOW, cures, flow_to_run, judge_flow
from kronflow.checks.ac_mismatch import NetworkSchedule, PeriodFindings, check_by_mismatch
from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.checks.periods import Checked, violated_unit_limits
from kronflow.grid.operating_point import SetPoints
from kronflow.grid.pandapower.solved import run_pandapower
from kronflow.grid.timeline import Timeline
from kronflow.model.check import Extremes
from kronflow.model.errors import ConvergenceError
from kronflow.model.progress import Progress
from kronflow.model.types import Bools, Complexes, Floats, Ints
from kronflow.model.wording import Note

ALL_BY_RUNPP_UP_TO = 48
_EVENLY_SAMPLED = 10


def check_network_schedule(
    timeline: Timeline,
    p_mw: Floats,
    v: Complexes,
    *,
    enforced: Collection[str],
    set_points: Sequence[SetPoints] | None = None,
    full: bool = False,
    unit_mw: float = TOLERANCE_MW,
    audit_tolerance_mw: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Checked:
    """`v` is by period and node, and NaN for a period that has no power flow."""
    schedule = NetworkSchedule(timeline, p_mw, v, set_points, enforced, audit_tolerance_mw)
    unsolved = _without_power_flow(timeline, v)
    periods = np.flatnonzero(~unsolved)
    sample = periods if full else _sample(timeline, periods)

    found = violated_unit_limits(timeline, p_mw, unit_mw)
    found += [(t, NO_FLOW) for t in np.flatnonzero(unsolved).tolist()]
    error_mw, extremes = np.full(len(timeline), np.nan), np.full((len(timeline), 3), np.nan)
    rest = np.setdiff1d(periods, sample)
    for part in chain(_by_runpp(schedule, sample, progress), _by_mismatch(schedule, rest)):
        error_mw[part.periods], extremes[part.periods] = part.balance_error_mw, part.extremes
        found += part.violations

    by, notes = "pandapower AC power flow, every period", []
    if len(rest):
        words = (
            f"The AC power flow of pandapower was run on a sample of {len(sample)} of the "
            f"{len(periods):,} periods; --full-check runs it on all of them."
        )
        by = f"every period on pandapower's admittances, and {len(sample)} by its AC power flow"
        notes.append(Note("sampled_check", words))
    checked = Checked.of(timeline, error_mw, found, by, *notes)
    advice = cures(timeline.case, checked.check.violations)
    return replace(
        checked,
        check=replace(checked.check, extremes=Extremes.over(extremes), cures=advice),
        extremes=extremes,
        demand_mw=_demand_at_voltages(timeline, v),
        other_cost=0.0 if set_points is None else _set_point_costs(timeline, set_points),
    )


def _without_power_flow(timeline: Timeline, v: Complexes) -> Bools:
    unsolved = np.zeros(len(timeline), dtype=bool)
    for topology, periods in timeline.by_topology():
        nodes = topology.elements.bus_node
        unsolved[periods] = np.isnan(v[np.ix_(periods, nodes[nodes >= 0])]).any(axis=1)
    return unsolved


def _sample(timeline: Timeline, periods: Ints) -> Ints:
    """Evenly spaced periods, the first of each topology, and those of least and most demand."""
    if len(periods) <= ALL_BY_RUNPP_UP_TO or timeline.case.enforce_q_limits:
        return periods
    demand_mw = timeline.horizon.demand_mw[periods]
    even = np.linspace(0, len(periods) - 1, _EVENLY_SAMPLED).round().astype(np.intp)
    firsts = np.unique(timeline.topology_of[periods], return_index=True)[1]
    return periods[np.unique([*even, *firsts, demand_mw.argmin(), demand_mw.argmax()])]


def _by_runpp(
    schedule: NetworkSchedule, periods: Ints, progress: Callable[[Progress], None] | None
) -> Iterator[PeriodFindings]:
    timeline = schedule.timeline
    to_run, to_judge = tee((timeline.case_at(t), schedule.point(t)) for t in periods)
    solved = run_pandapower(flow_to_run(case, point) for case, point in to_run)
    for done, (t, (case, point)) in enumerate(zip(periods.tolist(), to_judge, strict=True)):
        if progress is not None:
            progress(Progress("checks", done, len(periods)))
        try:
            check, state = judge_flow(
                case,
                point,
                next(solved),
                enforced=schedule.enforced,
                audit_tolerance_mw=schedule.audit_tolerance_mw,
            )
        except ConvergenceError as error:
            raise timeline.at_period(t, error) from None
        found = [(t, violation) for violation in check.violations]
        yield PeriodFindings(np.array([t]), check.balance_error_mw, state.extremes(), found)


def _by_mismatch(schedule: NetworkSchedule, periods: Ints) -> Iterator[PeriodFindings]:
    timeline = schedule.timeline
    for topology in np.unique(timeline.topology_of[periods]):
        own = periods[timeline.topology_of[periods] == topology]
        yield from check_by_mismatch(schedule, own)


def _demand_at_voltages(timeline: Timeline, v: Complexes) -> Floats | None:
    """None unless loads depend on their voltages."""
    loads = timeline.case.require_network("the AC check").loads
    if loads.shares is None:
        return None
    more_mva = loads.at_voltages(timeline.loads_mva, np.abs(v)) - timeline.loads_mva
    return timeline.horizon.demand_mw + more_mva.real.sum(axis=1)


def _set_point_costs(timeline: Timeline, set_points: Sequence[SetPoints]) -> Floats:
    """Of reactive power and DC transfers, in each period."""
    per_hour = np.zeros(len(timeline))
    for topology, periods in timeline.by_topology():
        running = (topology.running_set_points(set_points[t]) for t in periods)
        per_hour[periods] = [topology.elements.cost_of(given) for given in running]
    return per_hour * timeline.horizon.hours
