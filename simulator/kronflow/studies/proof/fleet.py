"""What is proved without a network. The solvers bring their own bounds there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kronflow.checks.bound.fleet import cannot_meet
from kronflow.grid.case import Case
from kronflow.model.errors import InfeasibleError, KronflowError
from kronflow.model.options import StudyOptions
from kronflow.model.proof import is_within_gap
from kronflow.model.wording import Note

_Answer = TypeVar("_Answer", bound=Any)


def proved_without_network(answer: _Answer, settings: StudyOptions) -> _Answer:
    """The dispatch or the schedule with `proved` filled in."""
    proved, notes = is_within_gap(answer.cost, answer.lower_bound, settings.gap), answer.notes
    if settings.prove and not proved:
        words = (
            "the optimum is not proved, and --prove adds nothing without a network. The default "
            "method proves convex costs; others need a search that runs to its end."
        )
        notes = (*notes, Note("not_proved", words))
    return replace(answer, proved=proved, notes=notes)


def judge_fleet_infeasibility(error: KronflowError, case: Case) -> None:
    """Without losses, a verdict comes from a convex problem or from a complete search."""
    diagnosis = error.diagnosis
    if not isinstance(error, InfeasibleError) or diagnosis is None or diagnosis.proved:
        return
    proved = case.loss is None
    if case.loss is not None and len(diagnosis.closest_dispatch_mw) == len(case.fleet):
        closest_mw = np.array(list(diagnosis.closest_dispatch_mw.values()))
        proved = cannot_meet(case.fleet.ramp_window(), case.require_demand(), case.loss, closest_mw)
    error.diagnosis = replace(diagnosis, proved=proved)
