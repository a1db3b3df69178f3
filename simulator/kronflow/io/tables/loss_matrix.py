"""Loss coefficients as a plain matrix, or as its diagonal."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal
from kronflow.io.tables import cells
from kronflow.io.tables.cells import Cell, LabelIndex
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import LOSS, heading_key
from kronflow.io.tables.sheets import Row, Sheet
from kronflow.model.errors import name_some
from kronflow.model.types import Floats, Label

_FACTOR = re.compile(r"10 ?[\^\u207b]|10[-\u2212]\d\b|\d[eE][-\u2212]\d|[\u00d7*] ?\d|0\.0+1")
TERMS = {"b": "B", "bij": "B", "b0": "B0", "b0i": "B0", "bi0": "B0", "b00": "B00"}


@dataclass(frozen=True, eq=False)
class Coefficients:
    """As written. `base_mva` is 1 for MW and None if unstated; `units` is None if unnamed."""

    file: str
    b: Floats
    b0: Floats
    b00: float
    base_mva: float | None
    units: Sequence[Label] | None
    from_mw: float | None = None
    """The demand at which its band starts, if there are bands."""


def plain_matrix(sheet: Sheet, labels: Sequence[Label], reading: Reading) -> Coefficients:
    """B, perhaps with names along its top and side, and perhaps B0 and B00 in rows below it."""
    rows, top, side = _matrix_body(sheet, labels)
    if sheet.delimiter == "," and all(
        re.fullmatch(r"0,\d+", ",".join(map(str, r))) for _, r in rows
    ):
        rows = [(number, [".".join(map(str, row))]) for number, row in rows]  # Decimal commas.
    width = max(len(row) for _, row in rows)
    limits.require_within(width, limits.MAX_LOSS_UNITS + 1, "columns", sheet.file)
    header: list[Cell] = [f"column {place + 1}" for place in range(width)]
    table = Sheet(sheet.file, [(0, header), *rows], sheet.delimiter)
    records = Records(table, LOSS, reading, lambda heading: heading.removeprefix("column "))
    records.headings.clear()
    size = len(rows[0][1])
    lengths = [len(row) for _, row in rows]
    diagonal = (
        len(labels) > 1
        and lengths in ([len(labels)], [1] * len(labels))
        and len(records) == len(rows)
    )
    diagonal &= not any(heading_key(str(name)) in ("b0", "b00") for name in side)
    if not diagonal and (
        lengths not in ([size] * size, [size] * (size + 1), [size] * (size + 1) + [1])
        or (len(records) < len(rows))
        or (len(rows) == size + 1 and heading_key(str(side[-1] if side else "")) not in TERMS)
    ):
        sizes = f"{len(rows)} rows of {name_some(sorted(set(lengths)))} values"
        problem = f"wrong size: {sizes}, for {len(labels)} units. B must be square."
        raise refusal(problem, sheet.file)
    values = np.column_stack([records.numbers(str(place + 1)) for place in range(size)])
    for place in range(size):
        blank = ~records.filled(str(place + 1)) & ((np.arange(len(rows)) <= size) | diagonal)
        records.check(blank, str(place + 1), "this is empty or NaN. Fill it in.")
    index = LabelIndex(labels)

    def name_units(names: list[Label]) -> bool:
        known = [index.find(name) is not None for name in names]
        return any(known) and (all(known) or not cells.counts_rows(names))

    if diagonal:
        names = next(filter(name_units, [top if size > 1 else side]), None)
        return Coefficients(
            sheet.file, np.diag(values.ravel()), np.zeros(values.size), 0.0, None, names
        )
    named = list(filter(name_units, (top, side[:size])))
    if len(named) == 2 and named[0] != named[1]:
        raise refusal("rows and columns name different units. Put both in one order.", sheet.file)
    b0 = values[size] if len(rows) > size else np.zeros(size)
    b00 = values[-1, 0] if len(rows) > size + 1 else 0.0
    return Coefficients(sheet.file, values[:size], b0, b00, None, named[0] if named else None)


def _matrix_body(
    sheet: Sheet, labels: Sequence[Label]
) -> tuple[list[Row], list[Label], list[Label]]:
    """The rows of numbers, the names above them and the names beside them."""

    def numeric(row: list[Cell]) -> bool:
        return 2 * sum(bool(cells.readings(cell)) for cell in row) >= len(row)

    start = next((at for at, (_, row) in enumerate(sheet.rows) if numeric(row)), None)
    if start is None:
        problem = "no loss formula was found. Give a square matrix, or term, i, j and value_mw."
        raise refusal(problem, sheet.file)
    rows = [
        (number, row)
        for number, row in sheet.rows[start:]
        if len(row) > 1 or heading_key(str(row[0])) not in TERMS
    ]
    for number, row in sheet.rows[:start]:
        if _FACTOR.search(" ".join(map(str, row))):
            problem = "this title gives a factor, which is not applied. Multiply it in; remove it."
            raise refusal(problem, sheet.file, number)
    margin = min(next(at for at, cell in enumerate(row) if cell != "") for _, row in rows)
    rows = [(number, row[margin:]) for number, row in rows]
    above = sheet.rows[start - 1][1] if start else []
    top: list[Label] = [cells.to_label(cell) for cell in above]

    def are_names(found: list[Label]) -> bool:
        return len(found) > 1 and (cells.counts_rows(found) or set(found) == set(labels))

    first_row = [cells.to_label(cell) for cell in rows[0][1]]
    if len(rows) > 1 and (are_names(first_row) or are_names(first_row[1:])):
        top, rows = first_row, rows[1:]
    side = [cells.to_label(row[0]) for _, row in rows]
    size = len(rows[0][1]) - 1
    if size and (
        are_names(side[:size])
        or (size == 1 and are_names(side) and side[0] != 0)
        or not any(cells.readings(r[0]) for _, r in rows[:size])
    ):
        rows = [(number, row[1:]) for number, row in rows]
    else:
        side, size = [], size + 1
    return rows, top[-size:] if len(top) >= size else [], side
