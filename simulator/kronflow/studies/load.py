"""From whatever the user names, with their changes, to a case."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from kronflow.changes.base import case_from_data, case_from_net
from kronflow.changes.making import loss_change, option_changes, unit_table_changes
from kronflow.changes.one_period import with_changes
from kronflow.grid.case import Case, Origin
from kronflow.io.cases import read_case
from kronflow.io.tables.column_option import require_headings_found
from kronflow.model.change import Change
from kronflow.model.collector import collector_paused
from kronflow.model.data import CaseData
from kronflow.model.errors import InputError
from kronflow.model.given import require_known, with_given
from kronflow.model.options import (
    DEFAULT_OPTIONS,
    CaseOptions,
    ReadOptions,
    StudyOptions,
    names_in,
    options_of,
)
from kronflow.studies.registry import documented

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

Source: TypeAlias = "Case | str | os.PathLike[str] | pandapowerNet | pd.DataFrame | dict[str, Any]"


@documented("load")
def load(source: Source, **options: Any) -> Case:
    """Read and prepare a case once, so that it can be solved many times.

    A net that is passed in is never changed.

    Args:
        source: The name of a bundled system, `pandapower:NAME`, `pglib:NAME`, the path of a file or
            folder, a pandapower net, a DataFrame of units, a dict of DataFrames by table name, a
            PYPOWER dict, or a `Case`.

    Returns:
        A `Case`, which every study takes as its first argument.
    """
    return prepare_study("load", source, options)[0]


def prepare_study(
    study: str, source: Source, options: Mapping[str, Any]
) -> tuple[Case, StudyOptions]:
    """The case with the changes that these options make, and the options that are left.

    An audit's `p_mw` comes back as `at`, so that `period` picks its row as in the other studies.
    """
    known = [option.name for option in options_of(study)]
    require_known(options, [*known, "p_mw"] if study == "audit" else known)
    given, changes = with_given(StudyOptions(), options), with_given(CaseOptions(), options)
    if study == "audit":
        given = replace(given, at=options["p_mw"])
    case = source if isinstance(source, Case) else None
    reading = with_given(DEFAULT_OPTIONS if case is None else case.reading, options)
    case = replace(case or _open(source, reading, given), reading=reading)
    case = with_options(case, changes)
    if any(value is not None for value in (given.profile, given.start, given.end, given.period)):
        from kronflow.studies.profiles.choosing import with_profile

        case, given = with_profile(study, case, given)
    if study not in ("load", "audit") and given.at is None:
        require_headings_found()
    return case, given


def with_options(
    case: Case,
    options: CaseOptions,
    unit_changes: Sequence[Change] = (),
    more: Sequence[Change] = (),
) -> Case:
    """The case with the changes that these options make, and with any that a scenario adds."""
    changes = [*unit_table_changes(options.units, case.reading), *unit_changes]
    equipped = None
    if options.loss is not None:  # A formula is read by the labels of the units.
        with_units = with_changes(case, [*changes, *more])
        equipped = with_units.history().equipped
        fleets = [own.fleet.named_labels for own in (with_units, equipped.case, case)]
        changes.append(loss_change(options.loss, fleets, case.reading))
    if options.enforce_q_limits:
        case.history().base.require_network("--enforce-q-limits")
    # An option that the case has a field for is a setting, and is simply kept there.
    names = [name for name in names_in(Case) if name not in ("demand_mw", "loss")]
    settings = {name: getattr(options, name, None) for name in names}
    case = replace(case, **{name: value for name, value in settings.items() if value is not None})
    case = with_changes(case, [*changes, *option_changes(options), *more], equipped)
    if case.opf and case.network is None:
        raise InputError(f"--opf needs a network, and {case.name} is dispatched without one.")
    return case


@collector_paused()
def _open(source: Source, reading: ReadOptions, given: StudyOptions) -> Case:
    pandapower = sys.modules.get("pandapower")
    if pandapower is not None and isinstance(source, pandapower.pandapowerNet):
        base = case_from_net(str(source.get("name") or "net"), source)
    elif isinstance(data := read_case(source, reading, given.progress), CaseData):
        base = case_from_data(data)
        if data.network is not None and data.network.solved_buses:
            from kronflow.studies.saved_state import saved_state_notes

            differences = saved_state_notes(base, data.network.solved_buses)
            data = replace(data, notes=(*data.notes, *differences))
            base = replace(base, notes=(*base.notes, *differences), source=data)
    else:
        name = str(source)
        base = case_from_net(name if name.startswith("pandapower:") else Path(name).name, data)
    return replace(base, source=None, origin=Origin.unchanged(base))
