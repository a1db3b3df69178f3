"""From whatever the user names, with their changes, to a case."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from kronflow.grid import unapplied
from kronflow.grid.case import Case, scale_for_demand
from kronflow.io.cases import read_case
from kronflow.io.pandapower.profiles import net_profile
from kronflow.io.tables.loss import read_loss_formula
from kronflow.io.tables.units import UnitChanges, apply_unit_table
from kronflow.model.collector import collector_paused
from kronflow.model.data import CaseData, Profile
from kronflow.model.errors import InputError
from kronflow.model.given import require_known, with_given
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.options import (
    DEFAULT_OPTIONS,
    CaseOptions,
    ReadOptions,
    StudyOptions,
    names_in,
    options_of,
)
from kronflow.model.types import FlowLimitKind
from kronflow.model.wording import Note
from kronflow.studies.registry import documented

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from kronflow.grid.topology import Prepared


UNIT_EXTRAS = "kronflow_units"
"""A table of units in a net, for what pandapower has no column for: zones, ramps and the like."""

Source: TypeAlias = "Case | str | os.PathLike[str] | pandapowerNet | pd.DataFrame | dict[str, Any]"


@documented("load")
def load(source: Source, **options: Any) -> Case:
    """Prepare a case, to be solved many times. A net that is passed in is never changed.

    Args:
        source: A bundled name, `pandapower:NAME`, `pglib:NAME`, a path, a pandapower net,
            a DataFrame of units, a dict of DataFrames by table name, a PYPOWER dict, or a case.
    """
    return prepare_study("load", source, options)[0]


def prepare_study(
    study: str, source: Source, options: Mapping[str, Any]
) -> tuple[Case, StudyOptions]:
    """The case with the changes that these options make, and the options that are left."""
    require_known(options, [option.name for option in options_of(study)])
    given, changes = with_given(StudyOptions(), options), with_given(CaseOptions(), options)
    case = source if isinstance(source, Case) else None
    reading = with_given(DEFAULT_OPTIONS if case is None else case.reading, options)
    case = replace(case or _open(source, reading, given), reading=reading)
    if changes.units is not None:
        case = _with_units(case, UnitChanges(changes.units, case.reading))
    case = _at_load(case, changes.demand_mw, changes.load_scale, changes.q_scale)
    case = _with_limits(case, changes)
    if changes.loss is not None:
        formula = _loss_formula(case, changes.loss)
        case = _without_network(case, "a loss formula stands in for it", formula)
    case = _ignoring(case, changes.ignore)
    if case.opf and case.network is None:
        raise InputError(f"--opf needs a network, and {case.name} is dispatched without one.")
    stale = {*unapplied.CODES, *(["unit_at_load_bus"] if case.opf else [])}
    notes = [note for note in case.notes if note.code not in stale]
    return replace(case, notes=(*notes, *unapplied.unapplied_notes(case))), given


def own_profile(case: Case) -> Profile | None:
    """The case's profile table, or else the `profiles` of its net."""
    if case.profile is not None or case.network is None:
        return case.profile
    movable = set(case.fleet.names(case.fleet.p_max_mw > case.fleet.p_min_mw))
    return net_profile(case.network.net, movable - set(case.uncosted), case.reading)


def _with_units(case: Case, changes: UnitChanges) -> Case:
    if case.network is not None and (rows := changes.newcomers(case.fleet.labels)):
        from kronflow.grid.pandapower.more_units import with_more_units

        case = with_more_units(case, rows)
    fleet, costed = changes.applied(case.fleet)
    settled = set(costed)
    uncosted = tuple(label for label in case.uncosted if label not in settled)
    return replace(
        case, fleet=fleet, uncosted=uncosted, notes=(*case.notes, *changes.reading.notes)
    )


def from_prepared(case: Case, prepared: Prepared) -> Case:
    """The case on a newly prepared network, without the units that it leaves unsupplied."""
    fleet = case.fleet.take(prepared.supplied)
    uncosted = tuple(label for label in case.uncosted if label in fleet.labels)
    case = replace(case, fleet=fleet, uncosted=uncosted, notes=(*case.notes, *prepared.notes))
    return case.with_network(prepared.network)


@collector_paused()
def _open(source: Source, reading: ReadOptions, given: StudyOptions) -> Case:
    pandapower = sys.modules.get("pandapower")
    if pandapower is not None and isinstance(source, pandapower.pandapowerNet):
        return _from_net(str(source.get("name") or "net"), source)
    data = read_case(source, reading, given.progress)
    if not isinstance(data, CaseData):
        name = str(source)
        return _from_net(name if name.startswith("pandapower:") else Path(name).name, data)
    case = Case(
        name=data.name,
        fleet=data.fleet,
        demand_mw=data.demand_mw,
        **_loss_fields(data.loss),
        profile=data.profile,
        uncosted=data.uncosted,
        notes=data.notes,
    )
    if data.network is None:
        return case
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.builder import build_net

    if data.loss is not None:
        unused = "the loss table is not used, as the network gives the losses; --loss FILE uses it."
        case = replace(
            case, **_loss_fields(None), notes=(*case.notes, Note("loss_table_unused", unused))
        )
    # Not every element of a net can hold a current limit, but every rating can be read as one.
    by_current = data.network.branches.limit_kind == "current"
    branches = (
        replace(data.network.branches, limit_kind="mva") if by_current else data.network.branches
    )
    with _naming(data.name):
        net, sites, names = build_net(
            data.name, replace(data.network, branches=branches), data.fleet
        )
        case = from_prepared(case, prepare(net, sites, data.fleet.labels, names, any_slack=True))
    return case.with_network(case.require_network("").limited_by("current")) if by_current else case


def _from_net(name: str, original: pandapowerNet) -> Case:
    from kronflow.grid.network import Names
    from kronflow.grid.pandapower.adapter import prepare
    from kronflow.grid.pandapower.internals import working_copy
    from kronflow.grid.pandapower.units import find_units
    from kronflow.grid.pandapower.validation import refuse_unmodelled, things_left_alone

    with _naming(name):
        refuse_unmodelled(original)
        net = working_copy(original)
        found = find_units(net)
        notes = (*things_left_alone(original), *found.notes)
        fleet = found.fleet
        if (extras := original.get(UNIT_EXTRAS)) is not None:
            known = extras[extras["unit"].isin(fleet.labels)]
            fleet = apply_unit_table(fleet, known, DEFAULT_OPTIONS)[0] if len(known) else fleet
        case = Case(name, fleet, None, uncosted=found.uncosted, notes=notes)
        return from_prepared(case, prepare(net, found.sites, found.fleet.labels, Names()))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.within(name) from None


def _at_load(
    case: Case, demand_mw: float | None, scale: float | None, q_scale: float | None
) -> Case:
    if demand_mw is None and scale is None and q_scale is None:
        return case
    if demand_mw is not None and scale is not None:
        raise InputError("Give --demand or --load-scale, not both.")
    if q_scale is not None:
        case.require_network("--q-scale")
    if demand_mw is not None and case.network is None:
        return replace(case, demand_mw=demand_mw, load_factors=None)
    if demand_mw is not None:
        scale, case = scale_for_demand(case, demand_mw), replace(case, load_factors=None)
    scale = 1.0 if scale is None else scale
    q_scale = scale if q_scale is None else q_scale
    if (before := case.load_factors) is not None:
        case = replace(case, load_factors=(before[0] * scale, before[1] * q_scale))
    if case.network is not None:
        return case.with_network(case.network.scaled(scale, q_scale))
    return case if case.demand_mw is None else replace(case, demand_mw=scale * case.demand_mw)


def _loss_fields(loss: LossFormula | LossBands | None) -> dict[str, Any]:
    banded = isinstance(loss, LossBands)
    return {"loss": None if banded else loss, "loss_bands": loss if banded else None}


def _loss_formula(case: Case, source: Any) -> LossFormula | LossBands:
    formula = getattr(source, "bands", None) or getattr(source, "formula", source)
    if not isinstance(formula, LossFormula | LossBands):
        return read_loss_formula(source, case.fleet.labels, case.reading)
    first = formula.formulas[0] if isinstance(formula, LossBands) else formula
    labels = tuple(getattr(source, "labels", case.fleet.labels))
    if labels != case.fleet.labels or len(first.b0) != len(case.fleet):
        raise InputError(f"The loss formula was derived for other units than those of {case.name}.")
    return formula


def _with_limits(case: Case, changes: CaseOptions) -> Case:
    if (kind := cast("FlowLimitKind | None", changes.flow_limit)) is not None:
        case = replace(case, network=case.require_network("--flow-limit").limited_by(kind))
    if changes.enforce_q_limits:
        case.require_network("--enforce-q-limits")
    # An option that the case has a field for is simply kept there.
    kept = [name for name in names_in(Case) if name not in ("demand_mw", "loss")]
    given = {name: getattr(changes, name, None) for name in kept}
    return replace(case, **{name: value for name, value in given.items() if value is not None})


def _ignoring(case: Case, features: Sequence[str]) -> Case:
    if not features:
        return case
    notes = (*case.notes, Note("ignored", f"ignored by option: {', '.join(features)}."))
    case = replace(case, fleet=case.fleet.ignoring(features), notes=notes)
    return _without_network(case, "losses are ignored", None) if "losses" in features else case


def _without_network(case: Case, why: str, loss: LossFormula | LossBands | None) -> Case:
    notes = case.notes
    if case.network is not None:
        words = f"the network and its limits are left out, as {why}; `audit` checks on it."
        notes += (Note("network_left_out", words),)
        if (count := len(case.network.islands)) > 1:
            words = (
                f"its {count} islands are dispatched as one, so power crosses where no AC branch "
                "can carry it. Dispatch on the network, or each island alone."
            )
            notes += (Note("islands_joined", words),)
    return replace(case, network=None, **_loss_fields(loss), enforce_q_limits=False, notes=notes)
