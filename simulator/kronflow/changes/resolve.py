"""Apply changes to a base case. No other module does, and `resolve` fixes their order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kronflow.changes.labels import ALL_KINDS, ElementFinder, Kind
from kronflow.changes.loads import LoadResolver, Loads
from kronflow.changes.making import profile_changes
from kronflow.changes.of_period import case_in_period, period_note
from kronflow.changes.ratings import with_branch_limits
from kronflow.changes.unit_ranges import UnitRanges
from kronflow.changes.units import equip
from kronflow.grid.case import Case, Equipped
from kronflow.model.change import Change
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.types import Bools, Floats, Label
from kronflow.model.wording import Note

UNIT_SERIES = ("available_mw", "minimum_mw", "p_mw", "c1")
_OUTAGE_KEYS = ("units_out", "branches_out")


@dataclass(frozen=True, eq=False)
class Resolved:
    """The elements in each period. Islands, the fleet that runs and the demand derive from it.

    Arrays have a row for each period, or one row for all of them.
    """

    equipped: Equipped
    case: Case
    """Every unit with its data, in service or not, and the network with its limits."""
    loss_change: Change | None
    """What takes the place of the case's own losses, and so leaves its network out."""
    loads: Loads
    in_service: dict[Kind, Bools]
    unit_series: dict[str, Floats]
    """Those of `UNIT_SERIES` that are given, with NaN where the unit's own data hold."""
    notes: list[Note]
    profile_notes: list[Note]
    outputs_follow_load: bool = False
    """Whether the base case's outputs are to be scaled to the demand, as for `--period`."""
    settings: Mapping[str, float] = field(default_factory=dict)
    """The settings of the case that a change replaces, by the name of their field."""


def resolve(
    base: Case,
    changes: Sequence[Change],
    periods: Sequence[Label] = (),
    before: Equipped | None = None,
) -> Resolved:
    """Changes apply by kind, in the order below. Within a kind, a later one wins or multiplies.

    `periods` are the labels of a profile's periods, if some of the changes are by period.
    """
    period = next((change.value for change in changes if change.quantity == "period"), None)
    if period is not None and not periods:
        by_period = (*changes, *profile_changes(period))
        return _as_one_period(resolve(base, by_period, period.labels, before), period)
    equipped = equip(base, changes, before)
    case, notes = _ignoring(equipped.case, changes)
    finder, loss_change = ElementFinder(case), _last_loss_change(changes)
    resolver = LoadResolver(finder, changes, case.network is not None and loss_change is None)
    loads = resolver.own_loads()
    if periods:
        loads = resolver.over_time(loads, periods)
    unit_series = _unit_series(finder, changes, len(periods))
    in_service = _statuses(finder, equipped, changes, len(periods))
    loads = _without_elements_out(case, loads, in_service)
    case = with_branch_limits(finder, changes)
    about_profile = [*loads.notes, *finder.notes()]
    notes += [] if periods else finder.notes()
    return Resolved(
        equipped, case, loss_change, loads, in_service, unit_series, notes, about_profile
    )


def _as_one_period(resolved: Resolved, period: Profile) -> Resolved:
    """For `--period`: the units' series and the reserve become data of the case itself."""
    ranges = UnitRanges(resolved.case, period, resolved.unit_series, resolved.in_service["unit"])
    case = case_in_period(ranges)
    about_profile = [*period.notes, *resolved.profile_notes, *ranges.notes(ranges.connected)]
    return replace(
        resolved,
        case=case,
        in_service=resolved.in_service | {"unit": ranges.connected},
        notes=[period_note(period.labels[0], case.fleet), *resolved.notes, *about_profile],
        outputs_follow_load=True,
        settings={} if period.reserve_mw is None else {"reserve_mw": float(period.reserve_mw[0])},
    )


def _ignoring(case: Case, changes: Sequence[Change]) -> tuple[Case, list[Note]]:
    lists = (change.value for change in changes if change.quantity == "ignore")
    if not (features := list(dict.fromkeys(feature for given in lists for feature in given))):
        return case, []
    note = Note("ignored", f"The study ignores these, as --ignore asks: {', '.join(features)}.")
    return replace(case, fleet=case.fleet.ignoring(features)), [note]


def _last_loss_change(changes: Sequence[Change]) -> Change | None:
    for change in reversed(changes):
        if change.quantity == "loss" or (change.quantity == "ignore" and "losses" in change.value):
            return change
    return None


def _unit_series(
    finder: ElementFinder, changes: Sequence[Change], periods: int
) -> dict[str, Floats]:
    series: dict[str, Floats] = {}
    for change in changes:
        if change.element != "unit" or change.quantity not in UNIT_SERIES:
            continue
        kinds: tuple[Kind, ...] = (
            ("unit", "fixed output") if change.quantity == "p_mw" else ("unit",)
        )
        values = series.setdefault(
            change.quantity, np.full((periods, len(finder.case.fleet)), np.nan)
        )
        for name, (kind, unit) in finder.places(change, *kinds).items():
            if kind == "unit":
                values[:, unit] = change.by_label[name]
    return series


def _statuses(
    finder: ElementFinder, equipped: Equipped, changes: Sequence[Change], periods: int
) -> dict[Kind, Bools]:
    statuses = {kind: np.ones((1, len(finder.labels(kind))), dtype=bool) for kind in ALL_KINDS}
    # What the file has out of service stays so in the periods in which no change puts it in.
    labels, branches = equipped.returning
    statuses["branch"][:, list(branches)] = False
    for label in labels:
        if (place := finder.find(label, ALL_KINDS[1:])) is not None:
            statuses[place[0]][:, place[1]] = False
    # A scenario's outages come last, so that a profile's statuses cannot undo them.
    for change in sorted(changes, key=lambda change: change.source in _OUTAGE_KEYS):
        if change.quantity != "in_service":
            continue
        kinds = ALL_KINDS if change.element == "any" else (change.element,)
        for name, (kind, k) in finder.places(change, *kinds).items():
            if change.by_period and len(statuses[kind]) < periods:
                statuses[kind] = np.repeat(statuses[kind], periods, axis=0)
            given = np.asarray(change.by_label[name], dtype=float)
            statuses[kind][:, k] = np.where(np.isnan(given), statuses[kind][:, k], given == 1)
    return statuses


def _without_elements_out(case: Case, loads: Loads, in_service: dict[Kind, Bools]) -> Loads:
    """A load or a fixed output that is out of service takes and gives nothing."""
    if not in_service["load"].all():
        loads = replace(loads, mva=loads.mva * in_service["load"])
    if (out := ~in_service["fixed output"].all(axis=0)).any():
        fixed = case.require_network("a fixed output").fixed_outputs
        if wards := [fixed.labels[k] for k in np.flatnonzero(out) if "ward" in fixed.table[k]]:
            raise InputError(
                f"{wards[0]} is a network equivalent, which a profile cannot take out of service. "
                "Take it out of service in the net.",
                elements=wards,
            )
        loads = replace(loads, outputs_mva=loads.outputs_mva * in_service["fixed output"])
    return loads
