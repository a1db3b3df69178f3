"""What `--profile`, `--start`, `--end` and `--period` leave for a study to do."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.changes.labels import ALL_KINDS, ElementFinder
from kronflow.changes.making import period_change
from kronflow.changes.one_period import with_changes
from kronflow.changes.over_time import timeline_of, with_elements_of
from kronflow.grid.case import Case
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.dispatches import read_statuses, schedule_period, schedule_periods
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.options import OPTIONS, StudyOptions
from kronflow.model.types import Ints, Label
from kronflow.studies.profiles.joining import periods_of
from kronflow.studies.profiles.sources import profile_of
from kronflow.studies.profiles.time_axis import axis_of, instant_named


def with_profile(study: str, case: Case, given: StudyOptions) -> tuple[Case, StudyOptions]:
    """Either the options with one `Profile`, or the case in one period of it and no profile."""
    if study == "dispatch" and given.period is None:
        raise InputError(
            f"The study {study} takes one period of a profile. Choose it with --period TIME or "
            "--period peak, or use schedule for all of them."
        )
    profile = profile_of(case, given.profile, given.progress, given.start, given.end)
    given, period = replace(given, profile=None, start=None, end=None, period=None), given.period
    if period is not None or study in ("factors", "losses"):
        profile = _with_statuses(case, profile, file_of(given.at))
    if period is None:
        return case, replace(given, profile=profile)
    if profile.reserve_mw is not None and case.reserve_mw is not None:
        raise InputError("The profile has a reserve_mw column. Drop it, or drop --reserve.")
    whole, source = with_elements_of(case, profile), file_of(given.at)
    rows = rows_of_schedule(whole, source, profile)
    if str(period).casefold() == "peak" and LabelIndex(profile.labels).find("peak") is None:
        t = _peak(case, profile, np.array(list(rows or range(len(profile)))))
    else:
        t = _period_named(case, profile, period)
    case = with_changes(case, [period_change(periods_of(profile, slice(t, t + 1)))])
    if rows is None:
        return case, given
    if t not in rows:
        raise InputError(f"The given schedule has no period {profile.labels[t]}. Choose another.")
    units, running = (
        (whole.fleet.named_labels, whole.dc_labels),
        [*case.fleet.labels, *case.dc_labels],
    )
    return case, replace(given, at=schedule_period(source, *units, case.reading, rows[t], running))


def _with_statuses(case: Case, profile: Profile, source: Any) -> Profile:
    """A unit that the unit commitment of `--at` has off is out of service in that period."""
    if source is None:
        return profile
    whole = with_elements_of(case, profile)
    if not (rows := rows_of_schedule(whole, source, profile)):
        return profile
    given = read_statuses(source, whole.fleet.named_labels, whole.dc_labels, case.reading, needed=0)
    is_off = np.zeros((len(profile), len(whole.fleet)), dtype=bool)
    is_off[list(rows)] = np.atleast_2d(given)[list(rows.values())] == 0
    statuses, finder = dict(profile.in_service), ElementFinder(whole)
    headings = {finder.find(name, ALL_KINDS): name for name in statuses}
    for unit in np.flatnonzero(is_off.any(axis=0)).tolist():
        name = headings.get(("unit", unit), f"unit {whole.fleet.labels[unit]}")
        statuses[name] = np.where(is_off[:, unit], 0.0, statuses.get(name, np.nan))
    return replace(profile, in_service=statuses)


def _peak(case: Case, profile: Profile, among: Ints) -> int:
    """The first period with the highest `demand_mw` of a schedule, which the units do not alter."""
    first = int(among.min())
    loads = replace(profile, available_mw={}, minimum_mw={}, c1={}, reserve_mw=None)
    if len(among) < len(profile):
        loads = periods_of(loads, slice(first, int(among.max()) + 1))
    return int(among[timeline_of(case, loads).horizon.demand_mw[among - first].argmax()])


def _period_named(case: Case, profile: Profile, period: object) -> int:
    """By its label, or by any time within it."""
    axis = axis_of("the profile", profile)
    instant = instant_named("--period", period, axis, case.reading)
    if not axis.edges[0] <= instant < axis.edges[-1]:
        raise InputError(f"--period is {period}, but {axis.extent()}. Choose a time within that.")
    return int(axis.position_of(np.array(instant)))


def file_of(at: Any) -> Any:
    """The dispatch or the schedule that `--at` gives; None for one of its words."""
    return None if isinstance(at, str) and at in OPTIONS["at"].words else at


def rows_of_schedule(case: Case, source: Any, profile: Profile) -> dict[int, int] | None:
    """If `--at` is a schedule: its row for each period of the profile that it has."""
    if source is None:
        return None
    periods = schedule_periods(source, case.fleet.named_labels, case.dc_labels, case.reading)
    if periods is None:
        return None
    position: dict[Label, int] = {label: t for t, label in enumerate(profile.labels)}
    rows = {position[label]: row for row, label in enumerate(periods) if label in position}
    is_counted = periods in (tuple(range(len(profile))), tuple(range(1, len(profile) + 1)))
    # Once --start has cut numbered periods, a schedule's periods 1 and 2 are not the first two.
    is_cut = isinstance(first := profile.labels[0], int) and first > 1
    if is_counted and (not is_cut or isinstance(source, list | tuple | np.ndarray)):
        return {t: t for t in range(len(profile))}
    if not rows:
        raise InputError(
            f"The given schedule starts in period {periods[0]}, and has none of the profile's, "
            f"which starts in {profile.labels[0]}. Give the profiles that it was made for."
        )
    return rows
