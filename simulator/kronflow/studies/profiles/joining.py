"""Join profiles by time, and cut them.

The joined periods end wherever a period of any profile ends, and each value holds through its own
period. A series may come in parts, such as a file for each month, which must meet and must agree
where they overlap. The result covers the time that all series share.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from kronflow.io import limits
from kronflow.model.data import Profile
from kronflow.model.errors import InputError, name_some
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Bools, Floats, Ints, Label
from kronflow.model.wording import Note
from kronflow.studies.profiles.time_axis import HOUR, TimeAxis, axis_of, instant_named, stamp_label

_Key: TypeAlias = tuple[str, Label | None]
"""A series: its field of `Profile`, and its element if it has one."""

_SERIES = [f.name for f in fields(Profile) if f.name not in ("labels", "hours", "notes")]
_COLUMNS = {
    "load_p_mw": "p_load_mw",
    "load_q_mvar": "q_load_mvar",
    "fixed_mw": "p_mw",
    "area_demand_mw": "demand_mw",
}
"""The names that users know, where a field's differs."""
_WAYS_OF_GIVING_LOAD = {
    "demand_mw": "demand_mw",
    "load_scale": "load_scale",
    "area_demand_mw": "area",
    "load_p_mw": "single loads",
    "load_q_mvar": "single loads",
}


@dataclass(frozen=True, eq=False)
class _Part:
    profile: Profile
    axis: TimeAxis

    def keys(self) -> Iterator[_Key]:
        for name in _SERIES:
            values = getattr(self.profile, name)
            if isinstance(values, Mapping):
                yield from ((name, label) for label in values)
            elif values is not None:
                yield name, None

    def values(self, key: _Key) -> Floats:
        values = getattr(self.profile, key[0])
        return np.asarray(values if key[1] is None else values[key[1]])


def joined(
    profiles: Sequence[tuple[str, Profile]],
    start: object = None,
    end: object = None,
    reading: ReadOptions = DEFAULT_OPTIONS,
) -> Profile:
    """One profile from these, each with its name, from `start` up to but not including `end`."""
    if len(profiles) == 1 and start is None and end is None:
        return profiles[0][1]
    notes = list(dict.fromkeys(note for _, profile in profiles for note in profile.notes))
    parts = _on_one_clock(profiles, notes)
    givers: dict[_Key, list[_Part]] = {}
    for part in parts:
        for key in part.keys():  # noqa: SIM118 (it is no dict)
            givers.setdefault(key, []).append(part)
    _require_one_way_of_giving_load(givers)
    whole = _union(parts)
    groups = list(dict.fromkeys(map(tuple, givers.values()))) or [tuple(parts)]
    first, last = _window(groups, whole, (start, end), reading, notes)
    inner = whole.edges[(whole.edges > first) & (whole.edges < last)]
    edges = np.concatenate([[first], inner, [last]])
    limits.require_within(len(edges) - 1, limits.MAX_PERIODS, "periods", "the joined profiles")
    covered = {p: (edges[:-1] >= p.axis.edges[0]) & (edges[1:] <= p.axis.edges[-1]) for p in parts}
    rows = {part: part.axis.position_of(edges[:-1][covered[part]]) for part in parts}
    for group in groups:
        _require_no_gap(group, np.asarray(np.any([covered[p] for p in group], 0)), edges)
    series: dict[str, Any] = {}
    for key, group_of_key in givers.items():
        values = _merged(key, group_of_key, covered, rows, (edges, whole))
        if key[1] is None:
            series[key[0]] = values
        else:
            series.setdefault(key[0], {})[key[1]] = values
    return Profile(_labels(edges, whole), np.diff(edges) / HOUR, **series, notes=tuple(notes))


def periods_of(profile: Profile, periods: slice) -> Profile:
    """These periods alone, by position."""

    def cut(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {label: values[label][periods].copy() for label in values}
        return None if values is None else values[periods]

    series = {name: cut(getattr(profile, name)) for name in ("labels", "hours", *_SERIES)}
    return Profile(**series, notes=profile.notes)


def _on_one_clock(profiles: Sequence[tuple[str, Profile]], notes: list[Note]) -> list[_Part]:
    first_number = 0 if any(profile.labels[0] == 0 for _, profile in profiles) else 1
    axes = [axis_of(name, profile, first_number) for name, profile in profiles]
    for axis in axes:
        if axis.kind != axes[0].kind:
            raise InputError(
                f"{axes[0].name} and {axis.name} cannot be joined by time: the periods of the one "
                f"are {axes[0].kind}, and those of the other {axis.kind}. Give both time stamps."
            )
        if axis.kind == "names" and not (
            axis.labels == axes[0].labels and np.array_equal(axis.edges, axes[0].edges)
        ):
            raise InputError(
                f"{axes[0].name} and {axis.name} name their periods differently. Give both the "
                "same periods, or time stamps."
            )
    if known := [axis for axis in axes if axis.offsets is not None]:
        clock = next((axis for axis in known if axis.is_local), known[0])
        axes = [_on_clock(a, clock, notes) if a.offsets is None else a for a in axes]
    return [_Part(profile, axis) for (_, profile), axis in zip(profiles, axes, strict=True)]


def _on_clock(axis: TimeAxis, clock: TimeAxis, notes: list[Note]) -> TimeAxis:
    """Stamps without an offset share a local clock. Beside UTC, they could be either."""
    offsets = np.unique(clock.offsets_at_clock(axis.edges[:-1]))
    if not clock.is_local or len(offsets) > 1:
        raise InputError(
            f"The times of {clock.name} have an offset from UTC, and those of {axis.name} have "
            "none. Give their zone with --timezone, such as Europe/Berlin or UTC."
        )
    words = f"The times of {axis.name} are taken to be on the same clock as those of {clock.name}"
    notes.append(Note("timezone_assumed", f"{words}. If they are not, use --timezone."))
    return axis.moved(int(offsets[0]))


def _union(parts: list[_Part]) -> TimeAxis:
    """The periods between all edges. Each has the label of the finest profile, on a local clock."""
    axes = [part.axis for part in parts]
    # A stable sort merges the runs that are in order already, so it takes linear time.
    edges = np.sort(np.concatenate([axis.edges for axis in axes]), kind="stable")
    edges = edges[np.append(True, np.diff(edges) > 0)]
    labels = np.full(len(edges) - 1, None, dtype=object)
    offsets = np.zeros(len(labels), dtype=np.intp)
    by_priority = sorted(axes, key=lambda axis: not axis.is_local)
    if (clock := by_priority[0]).offsets is not None:
        offsets = clock.offsets[clock.position_of(edges[:-1])]
    for axis in reversed(by_priority):
        at = axis.position_of(edges[:-1])
        same = (axis.edges[at] == edges[:-1]) & (axis.edges[at + 1] == edges[1:])
        labels[same] = np.array(axis.labels, dtype=object)[at[same]]
        if axis.offsets is not None and axis.is_local:
            inside = (edges[:-1] >= axis.edges[0]) & (edges[1:] <= axis.edges[-1])
            offsets[inside] = axis.offsets[at[inside]]
    name = name_some(dict.fromkeys(axis.name for axis in axes))
    known = None if clock.offsets is None else offsets
    return TimeAxis(name, clock.kind, labels.tolist(), edges, known)


def _labels(edges: Ints, whole: TimeAxis) -> tuple[Label, ...]:
    at = whole.position_of(edges[:-1])
    if whole.is_stamped:
        offsets = [None] * len(at) if whole.offsets is None else whole.offsets[at].tolist()
        pairs = zip(edges[:-1].tolist(), offsets, strict=True)
        return tuple(stamp_label(instant, offset, whole.kind) for instant, offset in pairs)
    labels = tuple(whole.labels[k] for k in at.tolist())
    if None in labels or len(set(labels)) < len(labels):
        raise InputError(
            f"The numbered periods of {whole.name} do not fit into one another. Give them time "
            "stamps."
        )
    return labels


def _window(
    groups: list[tuple[_Part, ...]],
    whole: TimeAxis,
    asked: tuple[object, object],
    reading: ReadOptions,
    notes: list[Note],
) -> tuple[int, int]:
    """The time that is asked for, or else all that the series share."""
    earliest = [min((part.axis for part in group), key=lambda a: a.edges[0]) for group in groups]
    latest = [max((part.axis for part in group), key=lambda a: a.edges[-1]) for group in groups]
    opens, closes = max(earliest, key=lambda a: a.edges[0]), min(latest, key=lambda a: a.edges[-1])
    first, last = int(opens.edges[0]), int(closes.edges[-1])
    if first >= last:
        raise InputError(
            f"The profiles share no time: {closes.extent()}, and {opens.extent()}. Give series for "
            "the same days."
        )
    start, end = (
        shared if given is None else instant_named(flag, given, whole, reading)
        for flag, given, shared in (("--start", asked[0], first), ("--end", asked[1], last))
    )
    for flag, instant, given in (("--start", start, asked[0]), ("--end", end, asked[1])):
        is_end = flag == "--end"
        if given is not None and not first + is_end <= instant < last + is_end:
            axis = opens if instant <= first else closes
            raise InputError(f"{flag} is {given}, but {axis.extent()}. Choose a time within that.")
    if start >= end:
        raise InputError(f"--end is {asked[1]}, which is not after --start. The end is excluded.")
    short = [opens] if asked[0] is None and first > whole.edges[0] else []
    short += [closes] if asked[1] is None and last < whole.edges[-1] else []
    if short and not whole.is_stamped:
        raise InputError(
            f"{short[0].extent()}, and another of {whole.name} is longer. Choose the periods with "
            "--start and --end, or give the profiles time stamps."
        )
    if short:
        words = f"Only the time that all profiles share is used, from {whole.said(start)} to "
        names = name_some(dict.fromkeys(axis.name for axis in short))
        notes.append(
            Note("shared_time", f"{words}{whole.said(end)}: {names} covers no more than that.")
        )
    return start, end


def _require_one_way_of_giving_load(givers: Mapping[_Key, list[_Part]]) -> None:
    ways = {
        _WAYS_OF_GIVING_LOAD[name]: parts[0].axis.name
        for (name, _), parts in givers.items()
        if name in _WAYS_OF_GIVING_LOAD
    }
    if len(set(ways.values())) > 1 and len(ways) > 1:
        both = " and ".join(f"by {way} in {name}" for way, name in ways.items())
        raise InputError(f"The load is given both {both}. Keep one.")


def _require_no_gap(group: Sequence[_Part], covered: Bools, edges: Ints) -> None:
    if not covered.all():
        gap = int(edges[covered.argmin()])
        before = max((p.axis for p in group if p.axis.edges[-1] <= gap), key=lambda a: a.edges[-1])
        after = min((p.axis for p in group if p.axis.edges[0] > gap), key=lambda a: a.edges[0])
        raise InputError(
            f"There is a gap between the profiles: {before.extent()}, and {after.extent()}. Add "
            "the missing time, or leave it out with --start or --end."
        )


def _merged(
    key: _Key,
    parts: list[_Part],
    covered: Mapping[_Part, Bools],
    rows: Mapping[_Part, Ints],
    time: tuple[Ints, TimeAxis],
) -> Floats:
    """A series from its parts. A blank says nothing, so it disagrees with no value."""
    if len(parts) == 1:
        return parts[0].values(key)[rows[parts[0]]]
    edges, whole = time
    values, giver = np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1, dtype=int)
    for k, part in enumerate(parts):
        at, new = np.flatnonzero(covered[part]), part.values(key)[rows[part]]
        at, new = at[~np.isnan(new)], new[~np.isnan(new)]
        differs = ~np.isnan(values[at]) & ~np.isclose(values[at], new, rtol=1e-9, atol=1e-12)
        if differs.any():
            t, column = at[differs.argmax()], _COLUMNS.get(key[0], key[0])
            raise InputError(
                f"{parts[giver[t]].axis.name} and {part.axis.name} disagree on "
                f"{column if key[1] is None else f'{column}:{key[1]}'} at {whole.said(edges[t])}: "
                f"{values[t]:.10g} and {new[differs.argmax()]:.10g}. Keep one for that time."
            )
        values[at], giver[at] = new, k
    return values
