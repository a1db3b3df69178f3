"""The base case of each period of a schedule."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronflow.changes.over_time import with_units_stopped
from kronflow.grid.case import Case
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.timeline import Timeline
from kronflow.io.tables.dispatches import read_dispatch, read_set_points, read_statuses
from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.options import StudyOptions
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.islands import flows_at
from kronflow.network.over_time import Period, flows_at_outputs
from kronflow.network.state import operating_point_of
from kronflow.studies.operating_point import case_at_set_points, unused_set_point_notes
from kronflow.studies.profile_points import profile_points
from kronflow.studies.profiles.choosing import file_of, rows_of_schedule
from kronflow.studies.schedule.study import solved_plan
from kronflow.studies.schedule.timeline import make_timeline


@dataclass(frozen=True, eq=False)
class BaseCases:
    timeline: Timeline
    at: str
    """In words."""
    points: Iterator[OperatingPoint]
    """By period, of the units that run in it. They are solved as they are read, once."""
    notes: tuple[Note, ...]

    def case_at(self, t: int) -> Case:
        """With the period's own ranges, which give the generators' headroom."""
        fleet = self.timeline.topology(t).running_fleet(self.timeline.problem(t).fleet)
        unramped = replace(fleet, p0_mw=np.full(len(fleet), np.nan))
        return replace(self.timeline.case_at(t), fleet=unramped)


def base_cases(case: Case, options: StudyOptions) -> BaseCases:
    case.require_network("an outage")
    source, at_base_case = (
        file_of(options.at),
        isinstance(options.at, str) and options.at == "stock",
    )
    if source is None and (at_base_case or not case.opf):
        found = profile_points(case, options)
        return BaseCases(
            found.timeline, found.at, _of_flows(found.timeline, found.periods), found.notes
        )
    timeline = make_timeline(case, options.profile)
    notes = (*timeline.case.notes, *timeline.notes)
    if source is None:
        return BaseCases(timeline, "the optimum", _of_optimum(timeline, options), notes)
    p_mw, given = _read_schedule(timeline, source)
    if (is_off := given["on"] == 0).any():
        timeline = with_units_stopped(timeline, is_off)
    _require_no_output_when_out(timeline, p_mw)
    notes += unused_set_point_notes(timeline.case, given)
    if case.opf:
        return BaseCases(
            timeline, "the given schedule", _at_set_points(timeline, p_mw, given), notes
        )
    points = _of_flows(timeline, flows_at_outputs(timeline, p_mw))
    return BaseCases(timeline, "the given schedule", points, notes)


def _read_schedule(timeline: Timeline, source: Any) -> tuple[Floats, dict[str, Floats]]:
    """The outputs and the set-points in the periods of the timeline. The schedule may have more."""
    case = timeline.case
    labels = case.fleet.named_labels
    periods, p_mw = read_dispatch(source, labels, case.reading, case.dc_labels)
    if periods is None:
        raise InputError(
            "--at gives one dispatch, and --profile many periods. Give a schedule, such as the "
            "folder that schedule --out wrote, or choose one period with --period."
        )
    row_of = rows_of_schedule(case, source, timeline.profile) or {}
    if missing := [label for t, label in enumerate(timeline.labels) if t not in row_of]:
        raise InputError(
            f"The given schedule has no period {missing[0]}. Give the profiles that it was made "
            "for, with the same --start and --end.",
            elements=missing[:1],
        )
    rows = [row_of[t] for t in range(len(timeline))]
    given = read_set_points(source, labels, case.dc_labels, case.reading)
    given["on"] = read_statuses(source, labels, case.dc_labels, case.reading)
    return p_mw[rows], {name: values[..., rows, :] for name, values in given.items()}


def _require_no_output_when_out(timeline: Timeline, p_mw: Floats) -> None:
    for t, outputs in enumerate(p_mw):
        topology = timeline.topology(t)
        if names := timeline.case.fleet.names(
            np.abs(outputs - topology.by_unit(outputs[topology.units])) > 1e-6
        ):
            problem = f"unit {names[0]} has an output in the schedule, but is out of service."
            error = InputError(f"{problem} Give the profiles that it was made for.", elements=names)
            raise timeline.at_period(t, error)


def _of_flows(timeline: Timeline, periods: Iterator[Period]) -> Iterator[OperatingPoint]:
    for t, (p_mw, flows) in enumerate(periods):
        topology = timeline.topology(t)
        v = topology.network.by_node([flow.v for flow in flows])
        yield OperatingPoint(p_mw[topology.units], v)


def _of_optimum(timeline: Timeline, options: StudyOptions) -> Iterator[OperatingPoint]:
    plan: Any = solved_plan(timeline, replace(options, method="auto"))
    for t in range(len(timeline)):
        point = OperatingPoint(plan.p_mw[t], plan.v[t], plan.set_points[t])
        yield timeline.topology(t).running_part(point)


def _at_set_points(
    timeline: Timeline, p_mw: Floats, given: dict[str, Floats]
) -> Iterator[OperatingPoint]:
    for t in range(len(timeline)):
        case, wanted = case_at_set_points(timeline, t, p_mw, given)
        network = case.require_network("an outage")
        try:
            states = flows_at(case, wanted.p_mw)
        except ConvergenceError as error:
            raise timeline.at_period(t, error) from None
        point = operating_point_of(network, states)
        point.p_mw[network.slack_units] += [state.point.flow.imbalance_mw for state in states]
        yield replace(point, set_points=wanted.set_points)
