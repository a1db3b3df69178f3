"""A scenario's keys as changes to its case, and the outages that it can sweep."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from kronflow.changes.labels import ElementFinder
from kronflow.changes.making import scenario_changes, scenario_unit_changes
from kronflow.grid.case import Case
from kronflow.io.reading import Reading
from kronflow.model.change import Change
from kronflow.model.given import with_given
from kronflow.model.options import OPTIONS, CaseOptions, names_in
from kronflow.model.types import Label
from kronflow.studies.load import with_options

Keys = Mapping[str, Any]

_CASE_OPTIONS = tuple(name for name in names_in(CaseOptions) if not OPTIONS[name].studies)
"""Options that only some studies take, such as the reserve, go to the study instead."""
_ELEMENTS: dict[str, Literal["unit", "branch", "load"]] = {
    "unit": "unit",
    "units_out": "unit",
    "branch": "branch",
    "branches_out": "branch",
    "load": "load",
}
CHANGES = (*_CASE_OPTIONS, *_ELEMENTS, "load_noise", "draw", "seed")


def changed(case: Case, settings: Keys) -> Case:
    options = with_given(CaseOptions(), picked(settings, _CASE_OPTIONS))
    unit_changes = scenario_unit_changes(settings, case.reading)
    return with_options(case, options, unit_changes, scenario_changes(settings))


def picked(settings: Keys, keys: Iterable[str]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def check_names(case: Case, settings: Keys, reading: Reading) -> None:
    """Record each unit, branch and load that the case does not have."""
    finder = ElementFinder(case.history().equipped.case)
    for key, kind in _ELEMENTS.items():
        with reading.carrying_on():
            finder.places(Change(kind, key, by_label=dict.fromkeys(settings.get(key, ()))), kind)


def single_outages(case: Case, which: str, settings: Keys) -> list[tuple[str, str, Label]]:
    """Each unit or branch still in service: in words, the key that takes it out, and its label."""
    finder, outages = ElementFinder(case), []
    if which != "branches":
        out = {finder.find(name, ["unit"]) for name in settings.get("units_out", ())}
        for k, label in enumerate(case.fleet.labels):
            if ("unit", k) not in out:
                outages.append((f"unit {label}", "units_out", label))
    if which == "branches" or (which == "all" and case.network is not None):
        network = case.require_network("a branch outage")
        branches, live = network.branches, network.branches.link >= 0
        for name in settings.get("branches_out", ()):
            if (place := finder.find(name, ["branch"])) is not None:
                live &= ~branches.of_same_element(place[1])
        for k in np.flatnonzero(live).tolist():
            if live[k]:
                name, ends = branches.describe(k, network.bus_labels)
                outages.append((f"{name} ({ends})", "branches_out", branches.label[k]))
            if branches.winding[k]:  # A trafo3w goes out once, named by its first live winding.
                live &= ~branches.of_same_element(k)
    return outages
