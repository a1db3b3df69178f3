"""What is proved without a network. The solvers bring their own bounds there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kronflow.checks.bound.coupling import requirement_missed
from kronflow.checks.bound.fleet import cannot_meet, cannot_ramp, lossless_bound
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import Diagnosis, InfeasibleError, KronflowError
from kronflow.model.horizon import Horizon
from kronflow.model.options import StudyOptions
from kronflow.model.proof import is_within_gap
from kronflow.model.wording import Note

_Answer = TypeVar("_Answer", bound=Any)


def proved_without_network(answer: _Answer, settings: StudyOptions) -> _Answer:
    """The dispatch or the schedule with `proved` filled in."""
    proved, notes = is_within_gap(answer.cost, answer.lower_bound, settings.gap), answer.notes
    if settings.prove and not proved:
        words = (
            "The optimum is not proved, and --prove adds nothing without a network. The default "
            "method gives a proof, unless a limit stops its search."
        )
        notes = (*notes, Note("not_proved", words))
    return replace(answer, proved=proved, notes=notes)


def failed_period(error: KronflowError, timeline: Timeline) -> int | None:
    """The position of the period that the error of a schedule names, if it names one."""
    label = None if error.diagnosis is None else error.diagnosis.period
    if label in timeline.labels:
        return timeline.labels.index(label)
    return 0 if len(timeline) == 1 else None


def judge_fleet_infeasibility(error: KronflowError, horizon: Horizon, t: int) -> None:
    """Set `proved` in the diagnosis of an error that arose in period t."""
    diagnosis = error.diagnosis
    if isinstance(error, InfeasibleError) and diagnosis is not None and not diagnosis.proved:
        error.diagnosis = replace(diagnosis, proved=_is_proved(diagnosis, horizon, t))


def _is_proved(diagnosis: Diagnosis, horizon: Horizon, t: int) -> bool:
    period = horizon.part(t, t + 1)
    try:
        problem = period.period(0, period.fleet.p0_mw)
    except InfeasibleError:  # A unit cannot ramp from its initial output into its range.
        return True
    if problem.loss is not None:
        closest_mw = np.array(list(diagnosis.closest_dispatch_mw.values()))
        is_whole = len(closest_mw) == len(problem.fleet)
        return is_whole and cannot_meet(problem.fleet, problem.demand_mw, problem.loss, closest_mw)
    if diagnosis.cause == "zones" and len(horizon) == 1:
        return True  # Without losses, that verdict comes from trying every combination of ranges.
    units, constant = requirement_missed(period, diagnosis.cause)
    return constant + lossless_bound(units, problem.demand_mw) > 0 or cannot_ramp(horizon, t)
