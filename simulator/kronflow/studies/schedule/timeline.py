"""A case and its profile, with the checks that only a study over time needs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.changes.over_time import timeline_of
from kronflow.grid.case import Case
from kronflow.grid.timeline import Timeline
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.wording import Note
from kronflow.studies.dispatch.study import finite_window
from kronflow.studies.profiles.sources import profile_of
from kronflow.studies.requirements import c1_on_storage_notes, require_emissions, reserve_notes


def make_timeline(case: Case, source: Any) -> Timeline:
    """It needs no costs: see `require_costs`."""
    profile = profile_of(case, source)
    require_emissions(case)
    timeline = timeline_of(case, profile)
    case, notes = timeline.case, _check_storage(timeline.case)
    notes += c1_on_storage_notes(case.fleet)
    if case.network is None:
        finite_window(replace(case, fleet=case.fleet.ignoring(["ramps"])))
    if timeline.horizon.reserve_mw is not None:
        notes += reserve_notes(case.fleet)
    return replace(timeline, notes=(*timeline.notes, *notes))


def require_costs(timeline: Timeline) -> None:
    """A unit needs no cost of its own if the profile fixes or prices it in every period."""
    case, horizon = timeline.case, timeline.horizon
    exempt = case.fleet.names((horizon.low_mw == horizon.high_mw).all(axis=0) | timeline.repriced)
    replace(case, uncosted=tuple(u for u in case.uncosted if u not in exempt)).require_costs()


def _check_storage(case: Case) -> list[Note]:
    """Refuse faulty storage data, and note what is not read.

    Tables are checked as they are read. A net is not, since a single dispatch needs no energy data.
    """
    fleet, network = case.fleet, case.history().network
    found = [(unit, problem) for unit, _, problem in fleet.faults()]
    own = np.zeros(len(fleet), dtype=bool) if network is None else network.sites.table == "storage"
    cure = "it needs a max_e_mwh. Give one, or set controllable=False to fix it at its p_mw."
    found += [(int(unit), cure) for unit in np.flatnonzero(own & ~fleet.is_storage)]
    names = " In a net, these levels are max_e_mwh, min_e_mwh and soc_percent."
    if faults := [
        Fault(
            f"{label}: {text}{names * (own[unit] and 'energy_' in text)}", case.name, element=label
        )
        for unit, text in found
        for label in [fleet.labels[unit]]
    ]:
        raise InputError.from_faults(faults)
    lossless = own & np.isnan(
        fleet.column("charge_efficiency") * fleet.column("discharge_efficiency")
    )
    if network is not None and lossless.any() and "efficiency_percent" in network.net["storage"]:
        words = (
            "The net's efficiency_percent and self-discharge are not read. Give "
            f"{name_some(fleet.names(lossless))} a charge_efficiency, a discharge_efficiency and a "
            "self_discharge_per_h."
        )
        return [Note("efficiency_unused", words)]
    return []
