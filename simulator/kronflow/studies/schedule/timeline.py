"""A case and a profile put together: the loads, ranges and ramps of every period."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case, scale_for_demand
from kronflow.grid.timeline import Timeline
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.profiles import read_profile
from kronflow.model.data import Profile
from kronflow.model.errors import Fault, InputError, name_some, suggest
from kronflow.model.horizon import Horizon
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.wording import Note
from kronflow.studies.dispatch.study import finite_window


def profile_of(case: Case, source: Any) -> Profile:
    """The given profile, or else the case's own."""
    own = source is None or (isinstance(source, str) and source == "own")
    profile = case.profile if own else read_profile(source, case.reading)
    if profile is None:
        raise InputError(f"{case.name} has no profile. Give one with --profile FILE.")
    return profile


def make_timeline(case: Case, source: Any) -> Timeline:
    profile = _at_load_scale(case, profile_of(case, source))
    case.require_costs()
    notes: list[str] = []
    if case.network is None:
        finite_window(replace(case, fleet=case.fleet.ignoring(["ramps"])))
        loads_mva = np.zeros((len(profile), 0), dtype=complex)
        demand_mw = _fleet_demand(case, profile, notes)
    else:
        if storage := case.fleet.names(case.network.sites.table == "storage"):
            raise InputError(
                f"{case.name}: a schedule does not model the stored energy of "
                f"{name_some(storage)}. Set controllable=False to hold it at its p_mw, or take it "
                "out of service.",
                elements=storage,
            )
        loads = case.network.loads
        loads_mva = _network_loads(case, profile)
        notes += _load_notes(case, profile)
        change_mw = (loads_mva.real - loads.mva.real) @ (loads.node >= 0)
        demand_mw = case.network.demand_mw + change_mw
    horizon = _horizon(case, profile, demand_mw, notes)
    return Timeline(case, profile, horizon, loads_mva, tuple(notes))


def _at_load_scale(case: Case, profile: Profile) -> Profile:
    """The case's own loads are scaled already; those that the profile states are scaled here."""
    if profile.demand_mw is None and not profile.load_p_mw and not profile.load_q_mvar:
        return profile
    if case.load_factors is None:
        raise InputError(
            "The profile gives the load in MW, so --demand would be overridden. Use --load-scale, "
            "or a profile with a load_scale column."
        )
    p_factor, q_factor = case.load_factors
    return replace(
        profile,
        demand_mw=None if profile.demand_mw is None else p_factor * profile.demand_mw,
        load_p_mw={load: p_factor * mw for load, mw in profile.load_p_mw.items()},
        load_q_mvar={load: q_factor * mvar for load, mvar in profile.load_q_mvar.items()},
    )


def _fleet_demand(case: Case, profile: Profile, notes: list[str]) -> Floats:
    if named := [*profile.load_p_mw, *profile.load_q_mvar]:
        raise InputError(
            f"The profile gives load {name_some(dict.fromkeys(named))}, but {case.name} is "
            "dispatched without a network. Give demand_mw or load_scale instead.",
            elements=dict.fromkeys(named),
        )
    if profile.q_scale is not None:
        notes.append("the profile's q_scale has no effect without a network.")
    if profile.demand_mw is not None:
        return profile.demand_mw
    if case.demand_mw is None:
        raise InputError(
            f"{case.name} has no demand. Give the profile a demand_mw column, or use --demand MW."
        )
    return case.demand_mw * (
        np.ones(len(profile)) if profile.load_scale is None else profile.load_scale
    )


def _network_loads(case: Case, profile: Profile) -> Complexes:
    loads = case.require_network("a profile of loads").loads
    scale = np.ones(len(profile)) if profile.load_scale is None else profile.load_scale
    if profile.demand_mw is not None:
        lowest = int(profile.demand_mw.argmin())
        try:
            least = scale_for_demand(case, float(profile.demand_mw[lowest]))
        except InputError as error:
            raise InputError(f"Period {profile.labels[lowest]}: {error}") from None
        above_mw = profile.demand_mw - profile.demand_mw[lowest]
        scale = least + above_mw / loads.mva.real[loads.node >= 0].sum()
    mva = np.outer(scale, loads.mva)
    cure = "A load must be in service, not controllable, and in a table or .m case not zero."
    for part, columns in ((mva.real, profile.load_p_mw), (mva.imag, profile.load_q_mvar)):
        places = _places(columns, loads.labels, f"load of {case.name}", cure)
        for place, values in zip(places, columns.values(), strict=True):
            part[:, place] = values
    if profile.q_scale is not None:
        given = _places(profile.load_q_mvar, loads.labels, "load", cure)
        scaled = np.setdiff1d(np.arange(len(loads.labels)), given)
        mva.imag[:, scaled] = np.outer(profile.q_scale, loads.mva.imag[scaled])
    return mva


def _load_notes(case: Case, profile: Profile) -> list[Note]:
    """What a profile leaves as it is, and what it overrides."""
    from kronflow.grid.unapplied import unscaled

    loads, notes = case.require_network("a profile of loads").loads, []
    scales = profile.demand_mw is not None or profile.load_scale is not None
    if scales and (names := unscaled(case)):
        notes.append(Note("not_scaled", f"the profile scales only loads, not {name_some(names)}."))
    named = _places({*profile.load_p_mw, *profile.load_q_mvar}, loads.labels, "load", "")
    if names := [loads.labels[k] for k in sorted(named) if loads.scaling[k] != 1]:
        words = f"the profile gives load {name_some(names)} in full; its scaling is not applied."
        notes.append(Note("scaling_unused", words))
    return notes


def _horizon(case: Case, profile: Profile, demand_mw: Floats, notes: list[str]) -> Horizon:
    fleet = case.fleet
    available = np.full((len(profile), len(fleet)), np.inf)
    cure = "A unit must be in service, and an sgen controllable."
    places = _places(profile.available_mw, fleet.labels, f"unit of {case.name}", cure)
    for place, values in zip(places, profile.available_mw.values(), strict=True):
        available[:, place] = np.where(np.isnan(values), np.inf, values)
    fixed = fleet.p_min_mw == fleet.p_max_mw
    too_little = (available > 0) & (available < fleet.p_min_mw) & ~fixed
    out = too_little | ((available == 0) & (fleet.p_min_mw >= 0))
    high = np.where(out, 0.0, np.minimum(available, fleet.p_max_mw))
    if names := fleet.names(too_little.any(axis=0)):
        notes.append(f"unit {name_some(names)} is off where less than its minimum is available.")
    if case.network is not None and (
        names := fleet.names(out.any(axis=0) & case.network.sites.holds_voltage)
    ):
        notes.append(f"unit {name_some(names)} still holds its voltage while it gives 0 MW.")

    # A unit trips at once, and comes back at its minimum or as far as its ramp takes it.
    up_mw = np.outer(profile.hours, fleet.ramp_up_mw_per_h)
    up_mw[1:] = np.where(out[:-1], np.maximum(up_mw[1:], fleet.p_min_mw), up_mw[1:])
    down_mw = np.where(out, np.inf, np.outer(profile.hours, fleet.ramp_down_mw_per_h))
    low = np.minimum(fleet.p_min_mw, high)
    return Horizon(fleet, demand_mw, profile.hours, low, high, case.loss, up_mw, down_mw, ~out)


def _places(names: Iterable[Label], known: Sequence[Label], what: str, cure: str) -> list[int]:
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
