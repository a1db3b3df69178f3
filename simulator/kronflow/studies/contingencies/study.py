"""Keep a dispatch as it is, and solve the AC power flow after each single outage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from kronflow.checks.outages import OutageCheck
from kronflow.grid.case import Case
from kronflow.grid.contingency.after import OutageModel
from kronflow.grid.contingency.events import Outage
from kronflow.grid.operating_point import OperatingPoint
from kronflow.model.errors import InfeasibleError
from kronflow.model.number_formats import each_of
from kronflow.model.options import StudyOptions
from kronflow.model.wording import Note, spelled
from kronflow.network.state import operating_point_of
from kronflow.studies.contingencies.result import Contingencies
from kronflow.studies.contingencies.screening import Screening
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.operating_point import (
    default_point,
    given_flows,
    operating_point,
    optimum,
    read_given_set_points,
    unused_set_point_notes,
)
from kronflow.studies.outages import chosen_outages
from kronflow.studies.registry import documented


@documented("contingencies")
def contingencies(case: Source, **options: Any) -> Contingencies:
    """Run an N-1 contingency analysis: an AC power flow after each single outage.

    The dispatch is the optimum, or the one that `at` gives. It is not changed to relieve an outage.

    Args:
        case: A file, a name, a pandapower net, or anything else that `load` takes.

    Returns:
        The tables `outages`, worst first, and `violations`. With a `profile`, every period is
        screened, and the table `periods` ranks them.
    """
    prepared, given = prepare_study("contingencies", case, options)
    names = given.outages or ("branches",)
    if given.profile is not None:
        return _over_time(prepared, names, given)
    outages = chosen_outages(prepared, names, "--outages")
    point, words, notes = _base_point(prepared, given)
    checker, screening = OutageCheck(prepared, point, given), Screening(given)
    screening.add(checker, outages)
    notes = (*prepared.notes, *checker.network.unsupplied_notes(), *notes)
    return screening.result(prepared, words, _with_grid_note(prepared, notes))


def _over_time(case: Case, names: Sequence[str], options: StudyOptions) -> Contingencies:
    from kronflow.studies.contingencies.over_time import base_cases

    found, screening = base_cases(case, options), Screening(options)
    timeline, whole = found.timeline, found.timeline.case
    wanted = {(outage.kind, outage.label) for outage in chosen_outages(whole, names, "--outages")}

    @lru_cache(maxsize=48)
    def model_and_outages(number: int) -> tuple[OutageModel, list[Outage]]:
        topology = timeline.topologies[number]
        left = whole.with_units(topology.units).with_network(topology.network)
        outages = chosen_outages(left, ("all",), "--outages")
        chosen = [outage for outage in outages if (outage.kind, outage.label) in wanted]
        return OutageModel(topology.network, left.fleet), chosen

    for t, point in enumerate(found.points):
        model, outages = model_and_outages(int(timeline.topology_of[t]))
        checker = OutageCheck(found.case_at(t), point, options, model)
        screening.add(checker, outages, timeline.labels[t])
        options.report("screening periods", t + 1, len(timeline))
    return screening.result(whole, found.at, _with_grid_note(whole, found.notes))


def _with_grid_note(case: Case, notes: Sequence[Note]) -> list[Note]:
    """The note that a further ext_grid is a gen in the net is not true after an outage."""
    kept = [note for note in notes if note.code != "slack_demoted"]
    if names := case.fleet.names(case.require_network("an outage").further_ext_grids):
        words = (
            f"After an outage, {each_of('unit', names)} keeps the voltage angle that it has in "
            "the base case, and supplies whatever it still reaches."
        )
        kept.append(Note("further_grids_held", words))
    return kept


def _base_point(case: Case, options: StudyOptions) -> tuple[OperatingPoint, str, Sequence[Note]]:
    at = default_point(case) if options.at is None else options.at
    word = at if isinstance(at, str) else ""
    if word == "optimum":
        try:
            found = optimum(case, options)
        except InfeasibleError as error:
            cure = spelled("So there is no optimum to screen. Give another dispatch with --at.")
            error.args = (f"{error} {cure}",)
            raise
        return found.point, "the optimum", found.notes
    states, words = operating_point(case, at)
    point = operating_point_of(case.require_network("an outage"), states)
    if word == "stock":
        return point, words, ()
    if case.opf:
        point = replace(point, set_points=given_flows(case, at, point.p_mw)[1].set_points)
    return point, words, unused_set_point_notes(case, read_given_set_points(case, at))
