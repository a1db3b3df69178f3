"""A scenario's changes to a case: loads, costs and limits, and outages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.grid.case import Case
from kronflow.io.reading import Reading
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.profiles import read_profile
from kronflow.io.tables.sheets import Sheet, values_sheet
from kronflow.model.data import Profile
from kronflow.model.errors import Diagnosis, Fault, InfeasibleError, InputError, suggest
from kronflow.model.options import OPTIONS, CaseOptions, names_in
from kronflow.model.types import Floats, Label
from kronflow.studies.load import from_prepared, load, own_profile
from kronflow.studies.schedule.timeline import load_scale_of

if TYPE_CHECKING:
    from kronflow.grid.network import Network

Keys = Mapping[str, Any]
_LEVEL = ("demand_mw", "load_scale", "q_scale")
_MODEL = tuple(
    name
    for name in names_in(CaseOptions)
    if name not in (*_LEVEL, "units") and not OPTIONS[name].studies
)
"""Options that only some studies take, such as the reserve, go to the study instead."""
_ELEMENTS = {
    "unit": "unit",
    "units_out": "unit",
    "branch": "branch",
    "branches_out": "branch",
    "load": "load",
}
CHANGES = (*_LEVEL, *_MODEL, *_ELEMENTS, "units", "load_noise", "draw", "seed")


def changed(case: Case, settings: Keys) -> Case:
    """The case with these changes. Loads come before outages, so that lost load stays lost."""
    case = with_unit_changes(case, settings)
    case = replace(case, profile=_profile(case, settings))
    if "load" in settings:
        case = _with_single_loads(case, settings["load"])
    case = load(case, **picked(settings, _LEVEL))
    if settings.get("load_noise"):
        seed = [settings.get("seed", 0), settings.get("draw", 1)]
        case = _with_noise(case, settings["load_noise"], np.random.default_rng(seed))
    case = load(case, **picked(settings, _MODEL))
    case = _without(case, settings.get("units_out", ()), settings.get("branches_out", ()))
    if "branch" in settings:
        network = _with_limits(case.require_network("a branch limit"), settings["branch"], case)
        case = replace(case, network=network)
    return case


def picked(settings: Keys, keys: Iterable[str]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def with_unit_changes(case: Case, settings: Keys) -> Case:
    case = load(case, units=settings.get("units"))
    if not settings.get("unit"):
        return case
    # A scenario's numbers and names are our own, whatever the case's files have.
    plain = replace(case.reading, decimal="point", ignore_columns=(), column=())
    try:
        result = load(replace(case, reading=plain), units=_unit_sheet(settings["unit"]))
    except InputError as error:
        faults = [
            Fault(f"unit.{found.element}.{found.column}: {found.problem}", element=found.element)
            for found in error.faults
        ]
        raise (InputError.from_faults(faults) if faults else error) from None
    return replace(result, reading=case.reading)


def check_names(case: Case, settings: Keys, reading: Reading) -> None:
    """Record each unit, branch and load that the case does not have."""
    for key, kind in _ELEMENTS.items():
        with reading.carrying_on():
            positions(case, kind, settings.get(key, ()))


def positions(case: Case, kind: str, names: Iterable[Label]) -> list[int]:
    if not (names := list(names)):
        return []
    labels: Sequence[Label] = case.fleet.labels
    if kind != "unit":
        network = case.require_network(f"a change to a {kind}")
        labels = network.loads.labels if kind == "load" else network.branches.label.tolist()
    index = LabelIndex(labels)
    found = [index.find(name) for name in names]
    if faults := [
        Fault(f"{case.name} has no {kind} '{name}'. {suggest(name, labels)}", element=name)
        for name, place in zip(names, found, strict=True)
        if place is None
    ]:
        raise InputError.from_faults(faults)
    return [place for place in found if place is not None]


def single_outages(case: Case, which: str, settings: Keys) -> list[tuple[str, str, Label]]:
    """Each unit or branch still in service: in words, the key that takes it out, and its label."""
    outages: list[tuple[str, str, Label]] = []
    if which != "branches":
        out = positions(case, "unit", settings.get("units_out", ()))
        for label in case.fleet.names(np.delete(np.arange(len(case.fleet)), out)):
            outages.append((f"unit {label}", "units_out", label))
    if which == "branches" or (which == "all" and case.network is not None):
        network = case.require_network("a branch outage")
        branches = network.branches
        # A trafo3w goes out as a whole, under the name of its first winding.
        live = (branches.link >= 0) & np.isin(branches.winding, ["", "hv"])
        live[positions(case, "branch", settings.get("branches_out", ()))] = False
        for k in np.flatnonzero(live).tolist():
            name, ends = branches.describe(k, network.bus_labels)
            outages.append((f"{name} ({ends})", "branches_out", branches.label[k]))
    return outages


def _profile(case: Case, settings: Keys) -> Profile | None:
    source = settings.get("profile", "own")
    return own_profile(case) if source == "own" else read_profile(source, case.reading)


def _unit_sheet(units: Mapping[str, Keys]) -> Sheet:
    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return ";".join(f"{a!r}:{b!r}" for a, b in value) or "none"
        return value

    keys = list(dict.fromkeys(key for changes in units.values() for key in changes))
    rows = [[name, *(cell(changes.get(k, "")) for k in keys)] for name, changes in units.items()]
    return values_sheet("unit", [["unit", *keys], *rows])


def _with_single_loads(case: Case, loads: Mapping[str, Keys]) -> Case:
    network = case.require_network("a change to a load")
    mva = network.loads.mva.copy()
    for k, given in zip(positions(case, "load", loads), loads.values(), strict=True):
        mva[k] = complex(given.get("p_mw", mva[k].real), given.get("q_mvar", mva[k].imag))
    return case.with_network(network.with_loads(mva))


def _with_noise(case: Case, deviation: float, random: np.random.Generator) -> Case:
    """Each load gets its own normal factor, never below 0, on P and Q alike."""
    count = 1 if case.network is None else len(case.network.loads.mva)
    factors = np.maximum(random.normal(1.0, deviation, count), 0.0)
    if case.network is None:
        return replace(case, demand_mw=case.require_demand() * float(factors[0]))
    return case.with_network(case.network.with_loads(case.network.loads.mva * factors))


def _without(case: Case, unit_names: Iterable[Label], branch_names: Iterable[Label]) -> Case:
    units, branches = positions(case, "unit", unit_names), positions(case, "branch", branch_names)
    if not units and not branches:
        return case
    if case.network is not None:
        from kronflow.grid.outages import take_out

        after = from_prepared(case, take_out(case.network, case.fleet, units, branches))
        return _with_profile_kept(case, after)
    kept = np.delete(np.arange(len(case.fleet)), units)
    if not len(kept):
        diagnosis = Diagnosis("capacity", shortfall_mw=case.demand_mw)
        raise InfeasibleError("After this outage no unit is left.", diagnosis=diagnosis)
    fleet = case.fleet.take(kept)
    loss = None if case.loss is None else case.loss.take(kept)
    uncosted = tuple(label for label in case.uncosted if label in fleet.labels)
    bands = case.loss_bands and case.loss_bands.take(kept)
    after = replace(case, fleet=fleet, loss=loss, loss_bands=bands, uncosted=uncosted)
    return _with_profile_kept(case, after)


def _with_profile_kept(before: Case, after: Case) -> Case:
    """The profile forgets the units that are out, and lost load is not moved to other buses."""
    if (profile := before.profile) is None:
        return after
    was, still = LabelIndex(before.fleet.labels), LabelIndex(after.fleet.labels)

    def kept(columns: Mapping[Label, Floats]) -> dict[Label, Floats]:
        return {
            name: values
            for name, values in columns.items()
            if was.find(name) is None or still.find(name) is not None
        }

    if before.network is not None and profile.demand_mw is not None and before.load_factors:
        profile = replace(profile, demand_mw=None, load_scale=load_scale_of(before, profile))
    profile = replace(
        profile,
        available_mw=kept(profile.available_mw),
        fixed_mw=kept(profile.fixed_mw),
        c1=kept(profile.c1),
    )
    return replace(after, profile=profile)


def refuse_overridden_loads(case: Case, settings: Keys) -> None:
    """For a study over time, whose profile may set the loads itself."""
    profile = _profile(case, settings)
    keys = [key for key in ("demand_mw", "load_noise", "load") if key in settings]
    if keys and profile is not None and (profile.demand_mw is not None or profile.load_p_mw):
        raise InputError(
            f"The profile gives the load in MW, so it would override {keys[0]}. Drop that, or use "
            "a profile with a load_scale column."
        )


def _with_limits(network: Network, limits: Mapping[str, Keys], case: Case) -> Network:
    branches = network.branches.take(np.arange(len(network.branches)))
    for k, given in zip(positions(case, "branch", limits), limits.values(), strict=True):
        if len(given) != 1:
            raise InputError(f"Give branch '{branches.label[k]}' one limit, not {len(given)}.")
        ((key, limit),) = given.items()
        margin = branches.emergency_percent[k] / branches.limit_percent[k]
        if limit == np.inf:
            branches.limit_percent[k] = np.nan
        elif key != "max_loading_percent":
            branches.full_mva[k], branches.limit_percent[k] = limit, 100.0
            branches.kind[k] = key.removeprefix("limit_")
        elif np.isnan(branches.full_mva[k]):
            raise InputError(
                f"Branch '{branches.label[k]}' has no rating to take a percentage of. "
                "Give it limit_mva or limit_mw."
            )
        else:
            branches.limit_percent[k] = limit
        branches.emergency_percent[k] = margin * branches.limit_percent[k]
    return network.with_ratings(branches)
