"""Where the periods of a profile lie in time, and the times that `--start` and `--end` name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, timezone
from typing import Literal

import numpy as np

from kronflow.io.reading import shown
from kronflow.io.tables import stamps
from kronflow.io.tables.cells import LabelIndex, plain_signs, to_label
from kronflow.model.data import Profile
from kronflow.model.errors import InputError, name_some
from kronflow.model.options import ReadOptions
from kronflow.model.types import Ints, Label

Kind = Literal["dates", "times of day", "numbers", "names"]
HOUR, DAY = 3_600_000, 86_400_000
"""Instants are whole milliseconds, so that equal ones compare equal."""
_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
_ISO_DATE, _ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT"), re.compile(r"\d\d:\d\d:\d\d")


@dataclass(frozen=True, eq=False)
class TimeAxis:
    name: str
    """The profile's, for messages."""
    kind: Kind
    labels: Sequence[Label]
    edges: Ints
    """The start of each period, and the end of the last. In UTC if there are `offsets`."""
    offsets: Ints | None = None
    """How far each period's clock is ahead of UTC, if that is known."""

    @property
    def is_stamped(self) -> bool:
        return self.kind in ("dates", "times of day")

    @property
    def is_local(self) -> bool:
        """Whether it shows a clock that is known and is not UTC."""
        return self.offsets is not None and bool(self.offsets.any())

    def position_of(self, instants: Ints) -> Ints:
        """The period that holds each instant, or else the nearest."""
        return np.clip(np.searchsorted(self.edges, instants, "right") - 1, 0, len(self.labels) - 1)

    def offsets_at_clock(self, clock: Ints) -> Ints:
        """The offsets when its clock first shows these times."""
        assert self.offsets is not None
        ends = np.maximum.accumulate(self.edges[1:] + self.offsets)
        found = np.minimum(np.searchsorted(ends, clock, "right"), len(ends) - 1)
        return np.asarray(self.offsets[found])

    def moved(self, offset: int) -> TimeAxis:
        """Its stamps, which state no offset, taken to have this one."""
        return replace(self, edges=self.edges - offset, offsets=np.full(len(self.labels), offset))

    def said(self, instant: int) -> str:
        """An instant in its own terms."""
        at = int(self.position_of(np.array(instant)))
        if not self.is_stamped:
            side = "the end of " if instant >= self.edges[-1] else ""
            return f"{side}period {self.labels[at]}"
        offset = None if self.offsets is None else int(self.offsets[at])
        return stamp_label(instant, offset, self.kind)

    def extent(self) -> str:
        return f"{self.name} runs from {self.said(self.edges[0])} to {self.said(self.edges[-1])}"


def axis_of(name: str, profile: Profile, first_number: int = 1) -> TimeAxis:
    """Numbered periods that start after `first_number` lie that many periods later."""
    labels, first = profile.labels, profile.labels[0]
    lengths = np.rint(profile.hours * HOUR).astype(np.intp)
    passed = np.append(0, np.cumsum(lengths))
    if all(isinstance(label, int) for label in labels):
        before = max(int(first) - first_number, 0) if int(first) > 1 else 0
        return TimeAxis(name, "numbers", labels, before * lengths[0] + passed)
    if all(_ISO_TIME.match(str(label)) for label in labels):
        start = _instant(datetime.combine(_EPOCH, time.fromisoformat(str(first)), tzinfo=None))
        return TimeAxis(name, "times of day", labels, start + passed)
    if not all(_ISO_DATE.match(str(label)) for label in labels):
        return TimeAxis(name, "names", labels, passed)
    found = [datetime.fromisoformat(str(label)) for label in labels]
    starts = np.array([_instant(stamp) for stamp in found])
    edges = np.append(starts, starts[-1] + 1000 * round(lengths[-1] / 1000))
    if found[0].year == stamps.NO_DATE.year:  # Times of day that run on for more than a day.
        return TimeAxis(name, "names", labels, passed)
    if found[0].tzinfo is None:
        return TimeAxis(name, "dates", labels, edges)
    offsets = np.array([(stamp.utcoffset() or timedelta()) // _MILLISECOND for stamp in found])
    return TimeAxis(name, "dates", labels, edges, offsets)


def stamp_label(instant: int, offset: int | None, kind: Kind) -> str:
    clock = _EPOCH + int(instant + (offset or 0)) * _MILLISECOND
    if kind == "times of day":
        return clock.time().isoformat()
    zone = None if offset is None else timezone(offset * _MILLISECOND)
    return clock.replace(tzinfo=zone).isoformat()


def instant_named(flag: str, given: object, axis: TimeAxis, reading: ReadOptions) -> int:
    """The instant of a time, or the start of a numbered or named period.

    A time without an offset is in `--timezone` if that is given, and else on the axis's clock.
    """
    text = plain_signs(str(given).strip())
    if not axis.is_stamped:
        return _start_of_period(flag, text, axis)
    stamp = _stamp(flag, text, reading)
    if stamp.year == stamps.NO_DATE.year:
        clock = (stamp.replace(tzinfo=None) - stamps.NO_DATE) // _MILLISECOND
        return _time_of_day(flag, text, clock, axis)
    if axis.kind != "dates":
        raise InputError(f"{flag} gives a date, and {axis.name} has none. Write a time, as 18:00.")
    if axis.offsets is None:
        if stamp.tzinfo is not None:
            raise InputError(
                f"{flag} has an offset from UTC, and the times of {axis.name} have none. Leave it "
                "out, or give their zone with --timezone."
            )
        return _instant(stamp)
    if stamp.tzinfo is None and reading.timezone:
        stamp = stamp.replace(tzinfo=stamps.zone_called(reading.timezone))
    instant = _instant(stamp)
    return instant if stamp.tzinfo else instant - int(axis.offsets_at_clock(np.array(instant)))


def _instant(stamp: datetime) -> int:
    if stamp.tzinfo is not None:
        stamp = stamp.astimezone(UTC).replace(tzinfo=None)
    return (stamp - _EPOCH) // _MILLISECOND


def _stamp(flag: str, text: str, reading: ReadOptions) -> datetime:
    order, ambiguous = stamps.date_order([text])
    if ambiguous and not reading.date_order:
        raise InputError(f"{flag}: the date {shown(text)} is ambiguous. Write it as 2025-01-31.")
    try:
        return stamps.stamp_of(text, reading.date_order or order)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def _time_of_day(flag: str, text: str, clock: int, axis: TimeAxis) -> int:
    """Its first occurrence, which for an end is after the first period has begun."""
    offset = 0 if axis.offsets is None else int(axis.offsets[0])
    first = int(axis.edges[0]) + offset
    if axis.edges[-1] - axis.edges[0] > DAY + HOUR:
        raise InputError(f"{flag}: {shown(text)} needs a date, since {axis.extent()}.")
    clock += first - first % DAY
    if clock < first + (flag == "--end") and clock + DAY <= axis.edges[-1] + offset:
        clock += DAY
    return clock if axis.offsets is None else clock - int(axis.offsets_at_clock(np.array(clock)))


def _start_of_period(flag: str, text: str, axis: TimeAxis) -> int:
    label, last = to_label(text), axis.labels[-1]
    if (at := LabelIndex(axis.labels).find(label)) is not None:
        return int(axis.edges[at])
    if flag == "--end" and isinstance(last, int) and label == last + 1:
        return int(axis.edges[-1])
    known = f"{axis.labels[0]} to {last}" if axis.kind == "numbers" else name_some(axis.labels)
    raise InputError(f"{flag}: {axis.name} has no period {shown(text)}. Its periods are {known}.")
