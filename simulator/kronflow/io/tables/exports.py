"""Operators' load exports: what their columns are, judged by what stands in them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from kronflow.io.reading import Reading, refusal, shown
from kronflow.io.tables.cells import BLANKS, Cell, counts_rows, readings, to_label, to_text
from kronflow.io.tables.headings import Headings
from kronflow.io.tables.instants import TIME_COLUMNS, is_ending
from kronflow.io.tables.schema import PROFILE
from kronflow.io.tables.sheets import HEADER_WITHIN_ROWS, Row, Sheet, open_sheet
from kronflow.io.tables.stamps import has_clock, is_stamp, span_hours, zone_in
from kronflow.model.errors import name_some

_NO_LOAD = re.compile(
    r"price|cost|[$\u20ac\u00a3%\u00b0]|/ ?[kmg]wh|percent|factor|temperature|wind|solar|var\b"
    r"|(?<![a-z])(?:p\.?u|pv|lmp|eur|usd|[km]va|w|wh|twh?)(?![a-z])",
    re.IGNORECASE,
)
_SAMPLE_ROWS = 200


def open_profile(
    source: Any, reading: Reading, extra: Callable[[str], str | None]
) -> tuple[Sheet, dict[str, str]]:
    """The table, and what to take each unknown heading for, where that is plain."""
    headings = Headings(PROFILE, reading.options, extra)
    sheet = open_sheet(source, PROFILE.names, headings.is_known, reading, fallback=_is_value)
    sheet, top = _with_header(sheet, headings)
    if top is None:
        return sheet, {}
    number, header = sheet.rows[top][0], [to_text(cell) for cell in sheet.rows[top][1]]
    taken = {name for heading in header if heading and (name := headings.column(heading))}
    body = [row for _, row in sheet.rows[top + 1 : top + 1 + _SAMPLE_ROWS]]
    unknown = {
        heading: [row[at] for row in body if at < len(row) and row[at] not in BLANKS]
        for at, heading in enumerate(header)
        if heading and not heading.startswith("Unnamed: ") and not headings.column(heading)
    }
    indexed = not header[0] or header[0].startswith("Unnamed: ")
    meanings = _time_columns(unknown, taken, header[0], indexed=indexed)
    numeric = [h for h, cells in unknown.items() if h not in meanings and _mostly(readings, cells)]
    chosen = any(
        headings.chosen(heading)
        for heading in header
        if headings.column(heading) not in (*TIME_COLUMNS, "note")
    )
    if numeric and taken <= {*TIME_COLUMNS, "hours", "note", "format_version"}:
        if len(numeric) > 1 or _NO_LOAD.search(numeric[0]):
            names = name_some(map(shown, numeric))
            raise refusal(
                f"it is not plain which column holds the load in MW: {names}. Name it, as in "
                f'--column "{numeric[0][:200]}=demand_mw"; several are added up.',
                sheet.file,
                number or None,
            )
        meanings[numeric[0]] = "demand_mw"
    if meanings:
        pairs = ", ".join(f"{shown(heading)} as {name}" for heading, name in meanings.items())
        reading.note(
            "columns_guessed", f"{sheet.name} was read with {pairs}; --column says otherwise."
        )
    unread = [
        h for h in unknown if h not in meanings and (chosen or (meanings and h not in numeric))
    ]
    if unread:
        reading.note(
            "columns_unread", f"not read from {sheet.name}: {name_some(map(shown, unread))}."
        )
    return sheet, meanings | dict.fromkeys(unread, "note")


def _is_value(cell: Cell) -> bool:
    return bool(readings(cell)) or is_stamp(cell)


def _mostly(test: Callable[[Cell], object], cells: list[Cell]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _with_header(sheet: Sheet, headings: Headings) -> tuple[Sheet, int | None]:
    """The header is the row with the most known headings, or else the one above the data."""
    head = sheet.rows[:HEADER_WITHIN_ROWS]
    scores = [headings.score(row) for _, row in head]
    if any(scores):
        return sheet, scores.index(max(scores))
    start = next(
        (
            at
            for at, (_, row) in enumerate(head)
            if any(map(is_stamp, row)) or (row[0] != "" and all(map(readings, row)))
        ),
        None,
    )
    if start is None or (start == 0 and not any(map(is_stamp, head[0][1]))):
        return sheet, None
    if start:
        return sheet, start - 1
    header: Row = (0, [f"column {place + 1}" for place in range(len(head[0][1]))])
    return replace(sheet, rows=[header, *sheet.rows]), 0


def _time_columns(
    unknown: dict[str, list[Cell]], taken: set[str], first: str, *, indexed: bool
) -> dict[str, str]:
    """Of two clocks for one instant, the one in UTC is taken, since it never changes."""
    meanings: dict[str, str] = {}
    stamped = [heading for heading, cells in unknown.items() if _mostly(is_stamp, cells)]
    for heading in sorted(stamped, key=lambda heading: zone_in(heading) != "UTC"):
        timed = any(
            has_clock(text) and not text.endswith("T00:00:00")
            for text in map(str, unknown[heading])
        )
        spans = span_hours(str(unknown[heading][0])) is not None
        name = "end" if is_ending(heading) and not spans else "time" if timed else "date"
        if name not in {*taken, *meanings.values()} and (timed or name != "end"):
            meanings[heading] = name
    labels = [to_label(cell) for cell in unknown.get(first, ())]
    untimed = not (meanings or indexed or taken & {*TIME_COLUMNS})
    if labels and counts_rows(labels) and untimed and len(unknown) + len(taken) > 1:
        meanings[first] = "period"
    return meanings
