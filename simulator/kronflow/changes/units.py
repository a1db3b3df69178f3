"""Which units a case has, and their data: the first steps of `resolve`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronflow.changes.base import with_elements_in_service
from kronflow.changes.labels import ALL_KINDS, ElementFinder, Kind, left_out_note
from kronflow.grid.case import Case, Equipped
from kronflow.io.tables.units import UnitChanges
from kronflow.model.change import Change
from kronflow.model.errors import Fault, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.types import Label
from kronflow.model.wording import Note, naming


def equip(base: Case, changes: Sequence[Change], before: Equipped | None) -> Equipped:
    """The base case with every element that the changes bring into service, and all unit data.

    This can mean reading the network again, so the result from `before` is kept if it still holds.
    """
    returning = _returning(base, changes)
    tables = tuple(change for change in changes if change.quantity in ("table", "fleet"))
    case, done = base, 0
    if before and before.returning == returning and tables[: len(before.tables)] == before.tables:
        case, done = before.case, len(before.tables)
        if done == len(tables):
            return before
    elif any(returning):
        case = with_elements_in_service(base, *returning)
    for change in tables[done:]:
        is_table = change.quantity == "table"
        case = _with_table(case, change) if is_table else _with_fleet(case, change.value)
    return Equipped(case, returning, tables)


def _returning(base: Case, changes: Sequence[Change]) -> tuple[frozenset[Label], frozenset[int]]:
    """What the file has out of service and a change puts in: by label, and branches by position."""
    finder, labels, branches = ElementFinder(base), set(), set()
    for change in changes:
        if change.quantity != "in_service":
            continue
        kinds = ALL_KINDS if change.element == "any" else (change.element,)
        for name, status in change.by_label.items():
            if not np.any(np.equal(status, 1)):
                continue
            if (place := finder.find(name, kinds)) is None:  # type: ignore[arg-type]
                labels.add(finder.left_out(name, kinds))  # type: ignore[arg-type]
            elif place[0] == "branch" and base.require_network("").branches.is_out(place[1]):
                branches.add(place[1])
    return frozenset(label for label in labels if label is not None), frozenset(branches)


def _with_table(case: Case, change: Change) -> Case:
    try:
        return _with_rows(case, UnitChanges(*change.value))
    except InputError as error:
        if change.source != "unit" or not error.faults:
            raise
        faults = [  # A scenario has keys where a file has rows and columns.
            Fault(f"unit.{found.element}.{found.column}: {found.problem}", element=found.element)
            for found in error.faults
        ]
        raise InputError.from_faults(faults) from None


def _with_rows(case: Case, table: UnitChanges) -> Case:
    finder, notes = ElementFinder(case), []
    table.relabel(_labels_of_names(finder, table.labels))
    left_out = {
        name: label
        for name in table.labels
        if finder.find(name, ["unit"]) is None
        and (label := finder.left_out(name, ["unit"])) is not None
    }
    if left_out:
        stays_out = {name for name, status in table.statuses().items() if not status}
        if unused := [label for name, label in left_out.items() if name not in stays_out]:
            notes.append(left_out_note(unused))
        table.drop_rows(left_out)
    if case.network is not None and (rows := table.newcomers(case.fleet.labels)):
        from kronflow.grid.pandapower.more_units import with_more_units

        case = with_more_units(case, rows)
    fleet, costed = table.applied(case.fleet)
    uncosted = tuple(label for label in case.uncosted if label not in costed)
    notes += table.reading.notes
    if replaced := [
        fleet.labels[k] for k in case.fleet.costs.piecewise if k not in fleet.costs.piecewise
    ]:
        words = (
            "The piecewise cost of [unit|each of units] {} is replaced by the polynomial that is "
            "given for it. A c0 alone would be added to the curve."
        )
        notes.append(Note("curve_replaced", naming(replaced, words)))
    return replace(case, fleet=fleet, uncosted=uncosted, notes=(*case.notes, *notes))


def _labels_of_names(finder: ElementFinder, rows: Sequence[Label]) -> dict[Label, Label]:
    """A row may also name an sgen, storage or load, which it then makes a unit."""
    labels = {}
    for name in rows:
        kinds: list[Kind] = ["unit"]
        if finder.find(name, kinds) is not None or finder.all_called(name, kinds):
            named = finder.all_called(name, kinds)
        elif finder.case.network is not None and not finder.case.network.names.buses:
            kinds += ["fixed output", "load"]
            named = finder.all_called(name, kinds)
        else:
            continue
        if len(named) > 1:
            problem = f"--units: '{name}' is ambiguous. {finder.cure_for(name, kinds)}"
            raise InputError(problem, elements=[name])
        for kind, label in named:
            labels[name] = f"load {label}" if kind == "load" else label
    return labels


def _with_fleet(case: Case, edited: Fleet) -> Case:
    """These units in place of those that have the same labels."""
    position = {label: k for k, label in enumerate((*case.fleet.labels, *edited.labels))}
    order = np.array([position[label] for label in case.fleet.labels])
    return replace(case, fleet=case.fleet.joined(edited).take(order))
