"""A case and a profile put together: the loads, ranges and ramps of every period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.grid.case import Case, scale_for_demand
from kronflow.grid.timeline import Timeline
from kronflow.grid.unapplied import NET_DEMAND, netted, unscaled
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.profiles import read_profile
from kronflow.model.data import Profile
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.progress import Progress
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.wording import Note
from kronflow.studies.dispatch.study import finite_window
from kronflow.studies.load import own_profile
from kronflow.studies.requirements import require_emissions
from kronflow.studies.schedule.unit_ranges import horizon_of, places_of


def profile_of(
    case: Case, source: Any, progress: Callable[[Progress], None] | None = None
) -> Profile:
    """The given profile, or else the case's own."""
    own = source is None or (isinstance(source, str) and source == "own")
    profile = own_profile(case) if own else read_profile(source, case.reading, progress)
    if profile is None:
        raise InputError(f"{case.name} has no profile. Give one with --profile FILE.")
    return profile


def make_timeline(case: Case, source: Any) -> Timeline:
    """It needs no costs: see `require_costs`."""
    given = profile_of(case, source)
    profile, notes, outputs_mva = _at_load_scale(case, given), [*given.notes], None
    require_emissions(case)
    notes += _sound_stores(case)
    if (network := case.network) is None:
        finite_window(replace(case, fleet=case.fleet.ignoring(["ramps"])))
        loads_mva = np.zeros((len(profile), 0), dtype=complex)
        demand_mw = _fleet_demand(case, profile, notes)
    else:
        profile, outputs_mva = _fixed_outputs(case, profile)
        loads, fixed = network.loads, network.fixed_outputs
        demand_mw = np.full(len(profile), network.demand_mw)
        if outputs_mva is not None:
            demand_mw -= (outputs_mva.real - fixed.mva.real) @ (fixed.node >= 0)
        loads_mva = _network_loads(case, profile, load_scale_of(case, given))
        demand_mw += (loads_mva.real - loads.mva.real) @ (loads.node >= 0)
        notes += _load_notes(case, given)
    horizon = horizon_of(case, profile, demand_mw, notes)
    return Timeline(case, given, horizon, loads_mva, tuple(notes), outputs_mva)


def require_costs(timeline: Timeline) -> None:
    """A unit needs no cost of its own if the profile fixes or prices it in every period."""
    case, horizon = timeline.case, timeline.horizon
    known = (horizon.low_mw == horizon.high_mw).all(axis=0)
    priced = places_of(timeline.profile.c1, case.fleet.labels, "unit", "")
    known[priced] |= [not np.isnan(c1).any() for c1 in timeline.profile.c1.values()] or False
    exempt = case.fleet.names(known)
    replace(case, uncosted=tuple(u for u in case.uncosted if u not in exempt)).require_costs()


def _sound_stores(case: Case) -> list[Note]:
    """Tables are checked as they are read. A net's storage is not, since a dispatch needs none."""
    fleet, network = case.fleet, case.network
    found = [(unit, problem) for unit, _, problem in fleet.faults()]
    own = np.zeros(len(fleet), dtype=bool) if network is None else network.sites.table == "storage"
    cure = "it needs a max_e_mwh. Give one, or set controllable=False to hold it at its p_mw."
    found += [(int(unit), cure) for unit in np.flatnonzero(own & ~fleet.is_store)]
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
        words = "efficiency_percent and self-discharge are not read; give "
        words += f"{name_some(fleet.names(lossless))} "
        words += "a charge_efficiency and a discharge_efficiency."
        return [Note("efficiency_unused", words)]
    return []


def _named_outputs(case: Case, profile: Profile) -> dict[Label, int]:
    """The profile's names for sgens and storage that are not units, with their positions."""
    labels = case.require_network("fixed outputs").fixed_outputs.labels
    others, units = LabelIndex(labels), LabelIndex(case.fleet.labels)
    names = [n for n in profile.fixed_mw if units.find(n) is None and others.find(n) is not None]
    return dict(zip(names, places_of(names, labels, "element", ""), strict=True))


def _fixed_outputs(case: Case, profile: Profile) -> tuple[Profile, Complexes | None]:
    """Take the outputs of those from the profile."""
    if not (named := _named_outputs(case, profile)):
        return profile, None
    fixed = case.require_network("fixed outputs").fixed_outputs
    mva = np.tile(fixed.mva, (len(profile), 1))
    for name, place in named.items():
        p_mw = profile.fixed_mw[name]
        mva.real[:, place] = np.where(np.isnan(p_mw), fixed.mva[place].real, p_mw)
    left = {name: profile.fixed_mw[name] for name in profile.fixed_mw.keys() - named.keys()}
    return replace(profile, fixed_mw=left), mva


def _at_load_scale(case: Case, profile: Profile) -> Profile:
    """The case's own loads are scaled already; those that the profile states are scaled here."""
    if profile.demand_mw is None and not profile.load_p_mw and not profile.load_q_mvar:
        return profile
    if case.load_factors is None:
        raise InputError(
            "The profile gives the load in MW, so --demand would be overridden. Use --load-scale, "
            "or a profile with a load_scale column."
        )
    if case.load_factors == (1.0, 1.0):
        return profile
    p_factor, q_factor = case.load_factors
    return replace(
        profile,
        demand_mw=None if profile.demand_mw is None else p_factor * profile.demand_mw,
        load_p_mw={load: p_factor * mw for load, mw in profile.load_p_mw.items()},
        load_q_mvar={load: q_factor * mvar for load, mvar in profile.load_q_mvar.items()},
    )


def _fleet_demand(case: Case, profile: Profile, notes: list[Note]) -> Floats:
    if named := [*profile.load_p_mw, *profile.load_q_mvar]:
        raise InputError(
            f"The profile gives load {name_some(dict.fromkeys(named))}, but {case.name} is "
            "dispatched without a network. Give demand_mw or load_scale instead.",
            elements=dict.fromkeys(named),
        )
    if profile.q_scale is not None:
        notes.append(
            Note("q_scale_unused", "the profile's q_scale has no effect without a network.")
        )
    if profile.demand_mw is not None:
        return profile.demand_mw
    if case.demand_mw is None:
        raise InputError(
            f"{case.name} has no demand. Give the profile a demand_mw column, or use --demand MW."
        )
    return case.demand_mw * (
        np.ones(len(profile)) if profile.load_scale is None else profile.load_scale
    )


def load_scale_of(case: Case, given: Profile) -> Floats:
    """The factor on the network's loads. A `demand_mw` is before the outputs that it comes with."""
    if (demand_mw := _at_load_scale(case, given).demand_mw) is None:
        return np.ones(len(given)) if given.load_scale is None else given.load_scale
    network = case.require_network("a profile of loads")
    loads, fixed = network.loads, network.fixed_outputs
    named = np.isin(np.arange(len(fixed.labels)), list(_named_outputs(case, given).values()))
    demand_mw = demand_mw - fixed.mva.real @ (named & (fixed.node >= 0))
    lowest = int(demand_mw.argmin())
    try:
        least = scale_for_demand(case, float(demand_mw[lowest]))
    except InputError as error:
        raise InputError(f"Period {given.labels[lowest]}: {error}") from None
    return least + (demand_mw - demand_mw[lowest]) / loads.mva.real[loads.node >= 0].sum()


def _network_loads(case: Case, profile: Profile, scale: Floats) -> Complexes:
    loads = case.require_network("a profile of loads").loads
    mva = np.outer(scale, loads.mva)
    cure = "A load must be in service, not controllable, and in a table or .m case not zero."
    for part, columns in ((mva.real, profile.load_p_mw), (mva.imag, profile.load_q_mvar)):
        places = places_of(columns, loads.labels, f"load of {case.name}", cure)
        for place, values in zip(places, columns.values(), strict=True):
            part[:, place] = values
    if profile.q_scale is not None:
        given = places_of(profile.load_q_mvar, loads.labels, "load", cure)
        scaled = np.setdiff1d(np.arange(len(loads.labels)), given)
        mva.imag[:, scaled] = np.outer(profile.q_scale, loads.mva.imag[scaled])
    return mva


def _load_notes(case: Case, profile: Profile) -> list[Note]:
    """What a profile leaves as it is, and what it overrides."""
    loads, notes = case.require_network("a profile of loads").loads, []
    scales = profile.demand_mw is not None or profile.load_scale is not None
    if scales and (names := unscaled(case)):
        notes.append(Note("not_scaled", f"the profile scales only loads, not {name_some(names)}."))
    given = _named_outputs(case, profile).values()
    if profile.demand_mw is not None and (names := netted(case, but=given)):
        notes.append(Note("demand_is_net", NET_DEMAND.format(name_some(names))))
    named = places_of({*profile.load_p_mw, *profile.load_q_mvar}, loads.labels, "load", "")
    if names := [loads.labels[k] for k in sorted(named) if loads.scaling[k] != 1]:
        words = f"the profile gives load {name_some(names)} in full; its scaling is not applied."
        notes.append(Note("scaling_unused", words))
    return notes
