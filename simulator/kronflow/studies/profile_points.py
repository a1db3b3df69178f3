"""The operating points of a network over a profile: at the optimum, or at given outputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.model.errors import InputError
from kronflow.model.number_formats import each_of
from kronflow.model.options import StudyOptions
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.further_slacks import further_slacks
from kronflow.network.over_time import Period, flows_at_outputs, flows_at_voltages
from kronflow.studies.schedule.study import solved_plan
from kronflow.studies.schedule.timeline import make_timeline


@dataclass(frozen=True, eq=False)
class ProfilePoints:
    timeline: Timeline
    at: str
    """In words."""
    periods: Iterator[Period]
    """They are solved as they are read, once."""
    notes: tuple[Note, ...]


def profile_points(case: Case, options: StudyOptions) -> ProfilePoints:
    """At the optimum by default, unless there are no costs or the profile leaves no choice."""
    case.require_network("a study of losses over a profile")
    timeline = make_timeline(case, options.profile)
    case, network = timeline.case, timeline.case.require_network("")
    horizon, notes = timeline.horizon, [*case.notes, *timeline.notes]
    free = np.asarray((horizon.high_mw > horizon.low_mw).any(axis=0))
    free[network.slack_units] = False
    at = options.at
    if at is None:
        at = "optimum" if not case.uncosted and (free.any() or case.opf) else "stock"
    if isinstance(at, str) and at == "optimum":
        plan: Any = solved_plan(timeline, replace(options, method="auto"))
        words, periods = "the optimum", flows_at_voltages(timeline, plan.p_mw, plan.v)
    else:
        if case.opf:
            raise InputError(
                "Over a profile, --opf needs costs and --at optimum. Drop it for other outputs."
            )
        if isinstance(at, str) and at == "stock":
            words, p_mw = "the profile's outputs", _following_the_load(timeline)
            if (free := free & ~further_slacks(network)).any():
                units = each_of("unit", case.fleet.names(free))
                text = f"Having no output in the profile, {units} keeps its share of the load."
                notes.append(Note("outputs_scaled", text))
        else:
            words, p_mw = "the given schedule", _given(timeline, at)
        periods = flows_at_outputs(timeline, p_mw)

    def with_progress() -> Iterator[Period]:
        for done, period in enumerate(periods, 1):
            if done % 16 == 0:
                options.report("power flows", done, len(timeline))
            yield period

    return ProfilePoints(timeline, words, with_progress(), tuple(notes))


def _following_the_load(timeline: Timeline) -> Floats:
    """Outputs that the profile leaves open are shared as in the base case, or else by capacity.

    That of a further slack is NaN, since it keeps its voltage angle instead.
    """
    case, horizon = timeline.case, timeline.horizon
    network = case.require_network("a base case dispatch")
    low, high, p_mw = horizon.low_mw, horizon.high_mw, np.zeros(horizon.low_mw.shape)
    further = further_slacks(network)
    for island in network.islands:
        units, base_case_mw = island.units, island.base_case_mw.copy()
        base_case_mw[island.slack_unit] = base_case_mw[further[units]] = 0
        if np.isnan(base_case_mw).any():
            base_case_mw = np.nan_to_num(case.fleet.p_max_mw[units], posinf=island.demand_mw).clip(
                0
            )
        else:
            base_case_mw[island.slack_unit] = max(island.demand_mw - base_case_mw.sum(), 0)
        fixed = low[:, units] == high[:, units]
        everywhere = np.arange(len(timeline))
        demand_mw = timeline.loads_mva.real @ np.isin(network.loads.node, island.nodes)
        demand_mw -= timeline.fixed_outputs_mva(everywhere).real @ np.isin(
            network.fixed_outputs.node, island.nodes
        )
        left_mw = demand_mw - np.where(fixed, low[:, units], 0).sum(axis=1)
        sharing_mw = ~fixed @ base_case_mw
        scale = np.divide(left_mw, sharing_mw, out=np.ones(len(left_mw)), where=sharing_mw > 0)
        p_mw[:, units] = np.outer(scale, base_case_mw)
    return np.where(further & (low < high), np.nan, np.clip(p_mw, low, high))


def _given(timeline: Timeline, source: object) -> Floats:
    case = timeline.case
    periods, p_mw = read_dispatch(source, case.fleet.named_labels, case.reading)
    timeline.require_same_periods((1,) if periods is None else periods)
    return np.atleast_2d(p_mw)
