"""Read the profiles that `--profile` names, the case's own among them, as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from kronflow.changes.areas import areas_of
from kronflow.changes.base import left_out_labels
from kronflow.changes.names import element_names
from kronflow.grid.case import Case
from kronflow.io.pandapower.profiles import has_profiles, net_profile
from kronflow.io.tables.cells import readings
from kronflow.io.tables.exports import CaseNames
from kronflow.io.tables.profiles import read_profile
from kronflow.io.tables.sheets import is_pandas, is_path
from kronflow.model.data import Profile
from kronflow.model.errors import InputError
from kronflow.model.progress import Progress
from kronflow.model.wording import Note
from kronflow.studies.profiles.joining import joined


def profile_of(
    case: Case,
    source: Any,
    progress: Callable[[Progress], None] | None = None,
    start: object = None,
    end: object = None,
) -> Profile:
    """The given profiles joined and cut, or else the case's own."""
    if isinstance(source, Profile) and start is None and end is None:
        return source
    sources = listed("own" if source is None else source)
    names = _names_of(case)
    profiles = []
    for place, given in enumerate(sources, 1):
        if _is_own(given):
            profiles.append((f"the profile of {case.name}", _require_own(case)))
        elif is_path(given):
            name = str(given) if _shares_its_name(given, sources) else Path(given).name
            profiles.append((name, read_profile(given, case.reading, progress, names)))
        else:
            name = f"profile {place}" if len(sources) > 1 else "the profile"
            try:
                profiles.append((name, read_profile(given, case.reading, progress, names)))
            except InputError as error:
                raise error.within(name) if len(sources) > 1 else error from None
    profile = joined(profiles, start, end, case.reading)
    if any(map(_is_own, sources)) or not _has_own(case):
        return profile
    words = (
        f"The case {case.name} has a profile of its own, which is not used: what the given "
        "profile does not name keeps its value in the case. To join them, give own as a further "
        "--profile."
    )
    return replace(profile, notes=(*profile.notes, Note("own_profile_unused", words)))


def listed(source: Any) -> list[Any]:
    """A list of numbers is one profile of demands. Any other list is of profiles."""

    def is_profile(item: Any) -> bool:
        if is_path(item):
            return item != "" and not readings(str(item))
        is_table = is_pandas(item, "DataFrame") or is_pandas(item, "Series")
        return is_table or isinstance(item, dict | Profile)

    several = isinstance(source, list | tuple) and any(map(is_profile, source[:100]))
    return list(source) if several else [source]


def own_profile(case: Case) -> Profile | None:
    """The case's profile table, or else the `profiles` of its net."""
    whole = case.history().equipped.case
    if case.profile is not None or whole.network is None:
        return case.profile
    movable = set(whole.fleet.names(whole.fleet.p_max_mw > whole.fleet.p_min_mw))
    return net_profile(whole.network.net, movable - set(whole.uncosted), case.reading)


def _is_own(source: Any) -> bool:
    return isinstance(source, str) and source.casefold() == "own"


def _has_own(case: Case) -> bool:
    network = case.history().network
    return case.profile is not None or (network is not None and has_profiles(network.net))


def _require_own(case: Case) -> Profile:
    if (profile := own_profile(case)) is None:
        raise InputError(f"{case.name} has no profile. Give one with --profile FILE.")
    return profile


def _shares_its_name(path: Any, sources: list[Any]) -> bool:
    return sum(is_path(other) and Path(other).name == Path(path).name for other in sources) > 1


def _names_of(case: Case) -> CaseNames:
    whole = case.history().equipped.case
    called = [*whole.fleet.labels, *left_out_labels(whole)]
    for kind in ("unit", "fixed output"):
        called += [text for pair in element_names(whole, kind).items() for text in pair]
    names = {text for text in called if isinstance(text, str) and not readings(text)}
    return CaseNames(names, set(map(str, areas_of(whole))))
