"""What a profile and the options make of the units: their ranges, ramps and costs by period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kronflow.checks.fleet import TOLERANCE_MW
from kronflow.grid.case import Case
from kronflow.io.tables.cells import LabelIndex
from kronflow.model.data import Profile
from kronflow.model.errors import Fault, InputError, name_some, suggest
from kronflow.model.horizon import Horizon
from kronflow.model.types import Floats, Label
from kronflow.model.wording import Note
from kronflow.studies.requirements import reserve_notes


def _by_unit(case: Case, columns: Mapping[Label, Floats], periods: int, cure: str) -> Floats:
    values = np.full((periods, len(case.fleet)), np.nan)
    places = places_of(columns, case.fleet.labels, f"unit of {case.name}", cure)
    for place, column in zip(places, columns.values(), strict=True):
        values[:, place] = column
    return values


def horizon_of(case: Case, profile: Profile, demand_mw: Floats, notes: list[Note]) -> Horizon:
    fleet, cure = case.fleet, "A unit must be in service, and an sgen controllable."
    given, fixed_mw, c1 = (
        _by_unit(case, columns, len(profile), cure)
        for columns in (profile.available_mw, profile.fixed_mw, profile.c1)
    )
    available = np.where(np.isnan(given), np.inf, given)
    fixed = fleet.p_min_mw == fleet.p_max_mw
    too_little = (available > 0) & (available < fleet.p_min_mw) & ~fixed
    out = too_little | ((available == 0) & (fleet.p_min_mw >= 0))
    high = np.where(out, 0.0, np.minimum(available, fleet.p_max_mw))
    low, is_set = np.minimum(fleet.p_min_mw, high), ~np.isnan(fixed_mw)
    stopped = (fixed_mw == 0) & (fleet.p_min_mw > 0)
    outside = (fixed_mw < low - TOLERANCE_MW) | (fixed_mw > high + TOLERANCE_MW)
    if len(wrong := np.argwhere(outside & ~stopped & ~(fixed & (fixed_mw <= available)))):
        t, unit = wrong[0]
        raise InputError(
            f"Period {profile.labels[t]}: the profile fixes unit {fleet.labels[unit]} at "
            f"{fixed_mw[t, unit]:g} MW, outside its range of {low[t, unit]:g} to "
            f"{high[t, unit]:g} MW. Correct one; generation is positive.",
            elements=[fleet.labels[unit]],
        )
    low, high = np.where(is_set, fixed_mw, low), np.where(is_set, fixed_mw, high)
    out |= stopped
    notes += _unit_notes(case, too_little.any(axis=0), out.any(axis=0), np.isfinite(c1).any(axis=0))

    # A unit trips at once, and comes back at its minimum or as far as its ramp takes it.
    up_mw = np.outer(profile.hours, fleet.ramp_up_mw_per_h)
    up_mw[1:] = np.where(out[:-1], np.maximum(up_mw[1:], fleet.p_min_mw), up_mw[1:])
    down_mw = np.where(out, np.inf, np.outer(profile.hours, fleet.ramp_down_mw_per_h))
    offered = np.isfinite(available) & ~fleet.is_store
    return Horizon(
        *(fleet, demand_mw, profile.hours, low, high, case.loss, up_mw, down_mw, ~out),
        c1=np.where(np.isnan(c1), fleet.costs.c1, c1) if profile.c1 else None,
        loss_bands=case.loss_bands,
        offered=offered if profile.available_mw else None,
        reserve_mw=_reserve_mw(case, profile, notes),
        emission_price=case.emission_price or 0.0,
        emission_cap_t=case.emission_cap,
    )


def _reserve_mw(case: Case, profile: Profile, notes: list[Note]) -> Floats | None:
    if profile.reserve_mw is not None and case.reserve_mw is not None:
        raise InputError("The profile has a reserve_mw column. Drop it, or drop --reserve.")
    if profile.reserve_mw is None and case.reserve_mw is None:
        return None
    notes += reserve_notes(case.fleet)
    if profile.reserve_mw is None:
        return np.full(len(profile), case.reserve_mw)
    return np.nan_to_num(profile.reserve_mw)


def _unit_notes(case: Case, too_little: Any, out: Any, repriced: Any) -> list[Note]:
    fleet, storage = case.fleet, case.fleet.storage
    found = {"unit_off": (too_little, "is off where less than its minimum is available.")}
    if case.network is not None:
        holds = out & case.network.sites.holds_voltage
        found["off_holds_voltage"] = holds, "still holds its voltage while it gives 0 MW."
    stepped = np.isin(np.arange(len(fleet)), list(fleet.costs.piecewise))
    found["c1_on_piecewise"] = repriced & stepped, "keeps its piecewise cost; c1 is added to it."
    if storage is not None:
        idle = fleet.is_store & ~(storage.energy_start_mwh > storage.last_floor_mwh)
        found["no_energy_to_use"] = (
            idle & (fleet.p_min_mw >= 0),
            "cannot charge, and must end as full as it starts. To give it a budget, set "
            "energy_start_mwh and a lower energy_end_mwh.",
        )
    return [
        Note(code, f"unit {name_some(fleet.names(units))} {words}")
        for code, (units, words) in found.items()
        if units.any()
    ]


def places_of(names: Iterable[Label], known: Sequence[Label], what: str, cure: str) -> list[int]:
    index, faults = LabelIndex(known), []
    places: dict[int, Label] = {}
    for name in names:
        if (place := index.find(name)) is None:
            problem = f"'{name}' is no {what}. {suggest(name, known)} {cure}"
            faults.append(Fault(problem, "profile", element=name))
        elif places.setdefault(place, name) != name:
            problem = f"'{name}' and '{places[place]}' are the same {what}. Keep one."
            faults.append(Fault(problem, "profile", element=name))
    if faults:
        raise InputError.from_faults(faults)
    return list(places)
