"""Find the elements that changes name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Literal

from kronflow.changes.base import left_out_labels
from kronflow.changes.names import element_names
from kronflow.grid.case import Case
from kronflow.io.tables.cells import LabelIndex, NameIndex
from kronflow.model.change import Change
from kronflow.model.errors import Fault, InputError, name_some, suggest
from kronflow.model.types import Label
from kronflow.model.wording import Note, naming

Kind = Literal["branch", "unit", "DC line", "fixed output", "load"]
Place = tuple[Kind, int]
ALL_KINDS: tuple[Kind, ...] = ("branch", "unit", "DC line", "fixed output", "load")
"""Where elements of several kinds have the same label, the first of these is meant."""

_CURES = {
    "unit": "An sgen, storage or load is a unit only if it is controllable.",
    "load": "A load must not be controllable, and in a table or .m case it must not be zero.",
}


class ElementFinder:
    """Knows an element by its label, by its kind and label as in "unit 3", and by a unique name."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._indices: dict[tuple[Kind, bool], LabelIndex] = {}
        self._names: dict[Kind, NameIndex[Label]] = {}
        self._skipped: dict[Label, None] = {}

    def labels(self, kind: Kind) -> Sequence[Label]:
        if kind == "unit":
            return self.case.fleet.labels
        if (network := self.case.network) is None:
            return ()
        if kind in ("branch", "DC line"):
            return network.branches.label.tolist() if kind == "branch" else self.case.dc_labels
        return network.loads.labels if kind == "load" else network.fixed_outputs.labels

    def find(self, name: Label, kinds: Sequence[Kind]) -> Place | None:
        if (place := self._by_label(name, kinds)) is not None:
            return place
        named = self.all_called(name, kinds)
        return self._by_label(named[0][1], [named[0][0]]) if len(named) == 1 else None

    def left_out(self, name: Label, kinds: Sequence[Kind]) -> Label | None:
        """The label of an element that the file has, and that is out of service or cut off."""
        named = self.all_called(name, kinds)
        return self._left_out_by_label(named[0][1] if len(named) == 1 else name, kinds)

    def all_called(self, name: Label, kinds: Sequence[Kind]) -> list[tuple[Kind, Label]]:
        """The elements with this name, in service or not; none if it is the label of one."""
        if self._by_label(name, kinds) or self._left_out_by_label(name, kinds) is not None:
            return []
        for kind in kinds:
            if kind not in self._names:
                self._names[kind] = NameIndex(element_names(self.case, kind).items())
        found = {
            (label, kind == "branch", kind == "load"): (kind, label)
            for kind in reversed(kinds)  # An sgen that --units has made a unit is in two of them.
            for label in self._names[kind].all_called(name)
        }
        return list(found.values())

    def cure_for(self, name: Label, kinds: Sequence[Kind], *more: str) -> str:
        """For a name that was not found. `more` are further words that may have been meant."""
        if len(named := self.all_called(name, kinds)) > 1:
            labels = (k if isinstance(k, str) else f"{kind} {k}" for kind, k in named)
            return f"That name is shared by {name_some(labels)}. Use one of these labels."
        known = [label for kind in kinds for label in self.labels(kind)]
        known += [text for kind in kinds for text in element_names(self.case, kind).values()]
        return suggest(name, list(dict.fromkeys([*more, *known])))

    def _by_label(self, name: Label, kinds: Iterable[Kind]) -> Place | None:
        for kind in kinds:
            for with_kind in (False, True):
                if (position := self._index(kind, with_kind).find(name)) is not None:
                    return kind, position
            if (
                kind == "branch"
                and (position := self._index(kind, False).find(f"{name} hv")) is not None
            ):
                return kind, position  # A trafo3w as a whole.
        return None

    def _left_out_by_label(self, name: Label, kinds: Sequence[Kind]) -> Label | None:
        spellings = [name, str(name).removeprefix("unit "), f"load {name}"][: 2 + ("load" in kinds)]
        positions = (self._left_out.find(spelling) for spelling in spellings)
        return next((self._left_out.labels[k] for k in positions if k is not None), None)

    def places(self, change: Change, *kinds: Kind) -> dict[Label, Place]:
        """Where each element that the change names is. Those that the case leaves out are noted."""
        if change.by_label and "unit" not in kinds:
            self.case.require_network(f"a change to a {kinds[0]}")
        found: dict[Place, Label] = {}
        faults = []
        for name in change.by_label:
            if (place := self.find(name, kinds)) is not None:
                if found.setdefault(place, name) != name and change.by_period:
                    problem = f"'{name}' and '{found[place]}' are the same {place[0]}. Keep one."
                    faults.append(Fault(problem, change.source, element=name))
            elif (label := self.left_out(name, kinds)) is None:
                faults.append(self._unknown(change, name, kinds))
            elif change.quantity != "in_service":
                self._skipped[label] = None
        if faults:
            raise InputError.from_faults(faults)
        return {name: place for place, name in found.items()}

    def notes(self) -> list[Note]:
        return [left_out_note(self._skipped)] if self._skipped else []

    def _unknown(self, change: Change, name: Label, kinds: Sequence[Kind]) -> Fault:
        what = kinds[0] if len(kinds) < len(ALL_KINDS) else "element"
        cure = self.cure_for(name, kinds)
        if not change.by_period:
            return Fault(f"{self.case.name} has no {what} '{name}'. {cure}", element=name)
        problem = f"'{name}' is no {what} of {self.case.name}. {cure} {_CURES.get(what, '')}"
        return Fault(problem.strip(), change.source, element=name)

    def _index(self, kind: Kind, with_kind: bool) -> LabelIndex:
        if (kind, with_kind) not in self._indices:
            labels = self.labels(kind)
            spelled = [f"{kind} {label}" for label in labels] if with_kind else labels
            self._indices[kind, with_kind] = LabelIndex(spelled)
        return self._indices[kind, with_kind]

    @cached_property
    def _left_out(self) -> LabelIndex:
        return LabelIndex(left_out_labels(self.case))


def left_out_note(labels: Iterable[Label]) -> Note:
    names = (label if isinstance(label, str) else f"unit {label}" for label in labels)
    words = (
        "The data given for {} are not used, since [it is|they are] out of service or no slack "
        "reaches [it|them]. An in_service column in --units or in the profile puts [it|them] in "
        "service."
    )
    return Note("change_unused", naming(names, words))
