"""Find the header row of a sheet, below any titles and above any row of units."""

from __future__ import annotations

import re

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal, shown
from kronflow.io.tables import cells
from kronflow.io.tables.cells import Cell
from kronflow.io.tables.headings import Headings
from kronflow.io.tables.schema import Schema
from kronflow.io.tables.sheets import HEADER_WITHIN_ROWS, Row, Sheet
from kronflow.model.errors import name_some

_SCALE_IN_TITLE = re.compile(
    r"(?<![a-z])(?:[kg]w|kvar|p\.u|pu|per.unit|thousands?)(?![a-z])|10 ?\^|\b[x\u00d7] ?10", re.I
)


def find_header(
    sheet: Sheet, meanings: Headings, schema: Schema, reading: Reading
) -> tuple[int, list[str], list[Row]]:
    """The number of the header row, its headings, and the rows of data."""
    rows = sheet.rows
    if not rows:
        raise refusal("this is empty. Fill in a header row and the data.", sheet.file)
    scores = [meanings.score(row) for _, row in rows[:HEADER_WITHIN_ROWS]]
    if not any(scores):
        known = name_some(schema.columns)
        problem = f"there is no header row for {schema.names[0]}. Add one, from: {known}."
        problem += ' Or say what a heading stands for, with --column "HEADING=NAME".'
        raise refusal(problem, sheet.file)
    top = scores.index(max(scores))
    for number, row in rows[:top]:
        if sum(bool(cells.readings(cell)) for cell in row) > max(len(row) / 2, 1):
            raise refusal("data stands above the header row. Move it.", sheet.file, number)
        if _SCALE_IN_TITLE.search(title := " ".join(map(cells.to_text, row)).strip()):
            words = (
                f"The title {shown(title)} scales nothing, since only the headings of "
                f"{sheet.name} give units."
            )
            reading.note("title_unread", words)
    header = [cells.to_text(cell) for cell in rows[top][1]]
    body = [row for row in rows[top + 1 :] if row[1] != rows[top][1] or _has_number(row[1])]
    if body and _is_row_of_units(meanings, header, body[0][1]):
        for place, unit in enumerate(body.pop(0)[1]):
            header[place] += "" if unit in cells.BLANKS else f" ({unit})"
    if not body:
        raise refusal("there are no rows below the header. Add the data.", sheet.file)
    limits.require_within(len(header) * len(body), limits.MAX_CELLS, "cells", sheet.file)
    return rows[top][0], header, body


def _is_row_of_units(meanings: Headings, header: list[str], row: list[Cell]) -> bool:
    """Whether the row holds only the likes of MW and $/h, under headings that take them."""
    if len(row) > len(header) or _has_number(row):
        return False
    pairs = [(a, b) for a, b in zip(header, row, strict=False) if b not in cells.BLANKS]
    return len(row) > 1 and all(meanings.column(f"{a} ({b})") for a, b in pairs)


def _has_number(row: list[Cell]) -> bool:
    return any(map(cells.readings, row))
