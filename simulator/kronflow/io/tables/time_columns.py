"""Which columns of an operator's export say when, judged by their headings and their cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from kronflow.io.tables.cells import Cell, counts_rows, to_label
from kronflow.io.tables.headings import Headings
from kronflow.io.tables.instants import TIME_COLUMNS, counts_hours, is_ending, number_or_name
from kronflow.io.tables.schema import heading_key
from kronflow.io.tables.stamps import (
    from_serial,
    has_clock,
    has_date,
    has_offset,
    is_stamp,
    span_hours,
    zone_in,
)

_ENDS_BY_CONVENTION = ("settlementdate", "intervaldatetime")
"""AEMO's stamps end their periods, and their headings do not say so."""
_SAYS_WHEN = re.compile(r"(?:date|datum|time|stamp)$", re.IGNORECASE)
_WITHIN_AN_HOUR = re.compile(r"interval|quarter|^qh$")


def mostly(test: Callable[[Cell], object], cells: list[Cell]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def time_columns(
    columns: Mapping[str, list[Cell]], headings: Headings, *, indexed: bool
) -> dict[str, str]:
    """What to take headings for, by a sample of each column's cells. "note" leaves one unread."""
    names = {heading: headings.column(heading) for heading in columns}
    columns = {
        heading: list(map(from_serial, cells)) if _SAYS_WHEN.search(heading) else cells
        for heading, cells in columns.items()
    }
    open_to_guess = [h for h, name in names.items() if name in (None, *TIME_COLUMNS)]
    stamped = [h for h in open_to_guess if mostly(is_stamp, columns[h])]
    meanings: dict[str, str] = {}
    chosen = any(headings.chosen(heading) and names[heading] for heading in stamped)
    if not chosen and (absolute := _absolute_clock(columns, stamped)):
        local = [h for h in open_to_guess if h not in absolute and (names[h] or h in stamped)]
        meanings = dict.fromkeys(local, "note")
    taken = {name for heading, name in names.items() if name and heading not in meanings}
    for heading in [h for h in stamped if not names[h] and h not in meanings]:
        timed = _is_timed(columns[heading])
        ends = is_ending(heading) or (timed and heading_key(heading) in _ENDS_BY_CONVENTION)
        spans = span_hours(str(columns[heading][0])) is not None
        name = "end" if ends and not spans else "time" if timed else "date"
        if name not in {*taken, *meanings.values()} and (timed or name != "end"):
            meanings[heading] = name
    found = {*taken, *meanings.values()}
    if "date" in found and not found & {"time", "end", "interval_of_hour"}:
        free = {h: columns[h] for h in open_to_guess if h not in meanings}
        meanings |= _hour_and_interval(free, names)
    first = next(iter(columns), "")
    labels = [] if names.get(first, "") is not None else list(map(to_label, columns[first]))
    untimed = not (meanings or indexed or taken & {*TIME_COLUMNS})
    if labels and counts_rows(labels) and untimed and len(columns) > 1:
        meanings[first] = "period"
    return meanings


def _is_timed(cells: list[Cell]) -> bool:
    return any(has_clock(text) and not text.endswith("T00:00:00") for text in map(str, cells))


def _absolute_clock(columns: Mapping[str, list[Cell]], stamped: list[str]) -> list[str]:
    """Of two clocks, the columns of the one in UTC or with offsets, which is never ambiguous."""
    in_utc = [heading for heading in stamped if zone_in(heading) == "UTC"]
    with_offsets = [heading for heading in stamped if has_offset(str(columns[heading][0]))]
    for absolute in (in_utc, with_offsets):
        dated = any(has_date(str(columns[heading][0])) for heading in absolute)
        timed = {heading in absolute for heading in stamped if _is_timed(columns[heading])}
        if dated and timed == {True, False}:
            return absolute
    return []


def _hour_and_interval(
    columns: Mapping[str, list[Cell]], names: Mapping[str, str | None]
) -> dict[str, str]:
    """ERCOT and IESO number the hours of a date, and the intervals of each hour."""

    def counts_up_to(heading: str, most: int) -> bool:
        labels = list(map(number_or_name, columns[heading]))
        return bool(labels) and all(isinstance(n, int) and 0 <= n <= most for n in labels)

    hours = [h for h in columns if names[h] == "period" and counts_hours(h) and counts_up_to(h, 25)]
    parts = [h for h in columns if _WITHIN_AN_HOUR.search(heading_key(h)) and counts_up_to(h, 12)]
    if len(hours) != 1 or len(parts) != 1 or hours == parts:
        return {}
    return {parts[0]: "interval_of_hour" if len(set(columns[parts[0]])) > 1 else "note"}
