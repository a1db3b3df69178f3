"""Keep a dispatch as it is, and solve the AC power flow after each single outage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kronflow.checks.outages import OutageCheck
from kronflow.grid.case import Case
from kronflow.grid.operating_point import OperatingPoint
from kronflow.model.errors import InfeasibleError, name_some
from kronflow.model.options import StudyOptions
from kronflow.model.wording import Note
from kronflow.network.state import operating_point_of
from kronflow.studies.audit.study import unused_set_points
from kronflow.studies.contingencies.result import Contingencies
from kronflow.studies.contingencies.screening import Screening
from kronflow.studies.load import Source, prepare_study
from kronflow.studies.operating_point import given_flows, operating_point, optimum, without_stock
from kronflow.studies.outages import chosen_outages
from kronflow.studies.registry import documented


@documented("contingencies")
def contingencies(case: Source, **options: Any) -> Contingencies:
    """N-1 screening: the AC power flow after each single outage, at a given dispatch.

    Args:
        case: Anything that `load` takes.

    Returns:
        The tables `outages`, worst first, and `violations`.
    """
    prepared, given = prepare_study("contingencies", case, options)
    outages = chosen_outages(prepared, given.outages or ("branches",), "--outages")
    point, words, notes = _base_point(prepared, given)
    judge, screening = OutageCheck(prepared, point, given), Screening(given)
    screening.add(judge, outages)
    notes = (*prepared.notes, *judge.network.unsupplied_notes(), *notes)
    return screening.result(prepared.name, words, _with_grid_note(prepared, notes))


def _with_grid_note(case: Case, notes: Sequence[Note]) -> list[Note]:
    """The note that a further ext_grid is a gen in the net does not hold after an outage."""
    kept = [note for note in notes if note.code != "slack_demoted"]
    if names := case.fleet.names(case.require_network("an outage").further_ext_grids):
        words = (
            f"After an outage, unit {name_some(names)} keeps the voltage angle that it has in the "
            "base case, and supplies whatever it still reaches."
        )
        kept.append(Note("further_grids_held", words))
    return kept


def _base_point(case: Case, options: StudyOptions) -> tuple[OperatingPoint, str, Sequence[Note]]:
    default = "stock" if case.uncosted and not without_stock(case) else "optimum"
    at = default if options.at is None else options.at
    word = at if isinstance(at, str) else ""
    if word == "optimum":
        try:
            found = optimum(case, options)
        except InfeasibleError as error:
            error.args = (
                f"{error} So there is no optimum to screen; the at option takes another dispatch.",
            )
            raise
        return found.point, "the optimum", found.notes
    states, words = operating_point(case, at)
    point = operating_point_of(case.require_network("an outage"), states)
    if word == "stock":
        return point, words, ()
    if case.opf:
        point = replace(point, set_points=given_flows(case, at, point.p_mw)[1].set_points)
    return point, words, unused_set_points(case, at)
