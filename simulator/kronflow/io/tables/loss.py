"""Loss formulas: a long table, a plain matrix, or kronflow's own JSON and MATLAB text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.matlab.script import parse_matlab
from kronflow.io.reading import Reading, refusal, require_known_version, shown
from kronflow.io.tables import cells
from kronflow.io.tables.cells import Cell, LabelIndex
from kronflow.io.tables.records import Records, repeats
from kronflow.io.tables.schema import LOSS, heading_key
from kronflow.io.tables.sheets import (
    HEADER_WITHIN_ROWS,
    Row,
    Sheet,
    is_pandas,
    is_path,
    open_sheet,
)
from kronflow.io.text import parse_json, read_text
from kronflow.model.errors import Fault, name_some
from kronflow.model.loss import LossFormula
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Bools, Floats, Label

_FACTOR = re.compile(r"10 ?[\^\u207b]|10[-\u2212]\d\b|\d[eE][-\u2212]\d|[\u00d7*] ?\d|0\.0+1")
_TERMS = {"b": "B", "bij": "B", "b0": "B0", "b0i": "B0", "bi0": "B0", "b00": "B00"}


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """As written. `base_mva` is 1 for MW and None if unstated; `units` is None if unnamed."""

    file: str
    b: Floats
    b0: Floats
    b00: float
    base_mva: float | None
    units: Sequence[Label] | None


def read_loss_formula(
    source: Any, labels: Sequence[Label], options: ReadOptions = DEFAULT_OPTIONS
) -> LossFormula:
    """The formula in MW, in the order of `labels`. B is made symmetric, which keeps the loss."""
    reading = Reading(options)
    formula = loss_formula_from(source, labels, reading, np.ones(len(labels), dtype=bool))
    reading.raise_faults()
    assert formula is not None
    return formula


def loss_formula_from(
    source: Any, labels: Sequence[Label], reading: Reading, in_service: Bools
) -> LossFormula | None:
    """The formula of the units in service; it may cover the others too. None after a fault."""
    limits.require_within(len(labels), limits.MAX_LOSS_UNITS, "units in a loss formula")
    before = len(reading.faults)
    found = _coefficients(source, labels, reading)
    base = found.base_mva or reading.options.loss_base_mva
    if base is None:
        problem = (
            "the coefficients are ambiguous: they may be per unit or in MW. Give their base with "
            "--loss-base-mva: 100 for per unit on 100 MVA, or 1 if B is in 1/MW."
        )
        reading.faults.append(Fault(problem, found.file))
    live = [label for label, used in zip(labels, in_service, strict=True) if used]
    units = found.units
    if units is None:
        units = labels if len(found.b) == len(labels) else live
    size = len(units)
    if found.b.shape != (size, size) or found.b0.shape != (size,):
        sizes = f"B is {' by '.join(map(str, found.b.shape))} and B0 has {found.b0.size} values"
        problem = f"wrong size: {sizes}, for {size} units. Give a row and a column for each unit."
        raise refusal(problem, found.file)
    index, known = LabelIndex(units), LabelIndex(labels)
    order = [index.find(label) for label in live]
    if missing := [label for label, at in zip(live, order, strict=True) if at is None]:
        problem = f"wrong size: B has no row for unit {name_some(missing)}. Add it."
        reading.faults.append(Fault(problem, found.file))
    if strange := [label for label in units if known.find(label) is None]:
        problem = f"unknown unit {name_some(strange)}. Choose from: {name_some(labels)}."
        reading.faults.append(Fault(problem, found.file))
    if base is None or len(reading.faults) > before:
        return None
    formula = LossFormula((found.b + found.b.T) / 2 / base, found.b0, found.b00 * base)
    return formula.take(np.array(order, dtype=np.intp))


def _coefficients(source: Any, labels: Sequence[Label], reading: Reading) -> _Coefficients:
    ending = Path(source).suffix.lower() if is_path(source) else ""
    if ending == ".json":
        return _named_fields(parse_json(read_text(source, reading.options), str(source)), source)
    if ending == ".m":
        text = read_text(source, reading.options)
        variables = parse_matlab(text, str(source))
        fields: dict[str, Any] = {k.rpartition(".")[2]: v.value for k, v in variables.items()}
        if names := re.search(r"^units = \{(.*)\};$", text, re.MULTILINE):
            quoted = re.findall(r"'((?:[^']|'')*+)'", names[1])
            fields["units"] = [name.replace("''", "'") for name in quoted]
        return _named_fields(fields, source)
    if is_pandas(source, "DataFrame") and "term" not in map(heading_key, map(str, source.columns)):
        named = set(source.columns) == set(source.index) != set(range(len(source)))
        fields = {"b": source.loc[:, source.index] if named else source}
        return _named_fields(fields | {"units": list(source.index) if named else None}, "DataFrame")
    if isinstance(source, np.ndarray | list | tuple):
        return _named_fields({"b": source}, "matrix")
    sheet = open_sheet(source, LOSS.names, _is_expected, reading)
    head = sheet.rows[:HEADER_WITHIN_ROWS]
    if any(LOSS.column(str(cell)) == "term" for _, row in head for cell in row):
        return _long_form(Records(sheet, LOSS, reading, _value_column), labels)
    return _plain_matrix(sheet, labels, reading)


def _value_column(heading: str) -> str | None:
    match = re.fullmatch(
        r"value\W*_*pu[\W_]*(?:on )?(\d+(?:\.\d+)?)[ _]?mva\W*", heading[:99].lower()
    )
    return f"value_pu_{match[1]}" if match and 1e-9 < float(match[1]) < 1e9 else None


def _is_expected(cell: Cell) -> bool:
    return bool(cells.readings(cell) or LOSS.column(str(cell)) or _value_column(str(cell)))


def _term(cell: Cell) -> str:
    if heading_key(str(cell)) not in _TERMS:
        raise ValueError(f"unknown term {shown(cell)}. Write B, B0 or B00.")
    return _TERMS[heading_key(str(cell))]


def _long_form(records: Records, labels: Sequence[Label]) -> _Coefficients:
    columns = [name for name in records.columns if name.startswith("value")]
    if len(columns) != 1:
        raise refusal("give one column of values: value_mw or value_pu_100mva.", records.file)
    column = columns[0]
    base = {"value": None, "value_mw": 1.0}.get(column, 0.0)
    records.require("i", "j")
    found = records.parsed("term", _term, required=True)
    terms = np.array([found.get(at, "") for at in range(len(records))])
    values = records.numbers(column, required=True)
    # Named units may be given by their row in the unit table instead.
    index, size = LabelIndex(labels), len(labels)
    written = set(records.parsed("i", cells.to_label).values()) - {0}
    if all(isinstance(label, str) for label in labels) and all(
        isinstance(label, int) and index.find(label) is None for label in written
    ):
        index = LabelIndex(range(1, size + 1))
    for name, needed in (("i", (terms == "B") | (terms == "B0")), ("j", terms == "B")):
        if name in records:
            records.check(needed & ~records.filled(name), name, "this is empty. Name the unit.")
            given = zip(records.columns[name], needed, strict=True)
            records.columns[name] = [cell if used else "" for cell, used in given]
    i, j = (records.positions(name, index, "unit", required=False) for name in "ij")
    in_b, in_b0 = (terms == "B") & (i >= 0) & (j >= 0), (terms == "B0") & (i >= 0)
    slots = np.select([in_b, in_b0, terms == "B00"], [(i + 1) * size + j + 1, i + 1, 0], -1)
    records.check(repeats(slots), "term", "an earlier row gives this coefficient. Keep one.")
    b, b0, given_b = np.zeros((size, size)), np.zeros(size), np.zeros((size, size), dtype=bool)
    b[i[in_b], j[in_b]], b0[i[in_b0]], given_b[i[in_b], j[in_b]] = values[in_b], values[in_b0], True
    lone = in_b & (values != 0) & ~given_b[j, i]
    records.check(lone, "j", "B has no entry with i and j swapped. Give both halves of B.")
    covered = np.flatnonzero(given_b.any(axis=0) | given_b.any(axis=1) | (b0 != 0))
    return _Coefficients(
        records.file,
        b[np.ix_(covered, covered)],
        b0[covered],
        float(values[terms == "B00"].sum()),
        float(column.removeprefix("value_pu_")) if base == 0 else base,
        [labels[at] for at in covered.tolist()],
    )


def _plain_matrix(sheet: Sheet, labels: Sequence[Label], reading: Reading) -> _Coefficients:
    """B, perhaps with names along its top and side, and perhaps B0 and B00 in rows below it."""
    rows, top, side = _matrix_body(sheet, labels)
    width = max(len(row) for _, row in rows)
    limits.require_within(width, limits.MAX_LOSS_UNITS + 1, "columns", sheet.file)
    header: list[Cell] = [f"column {place + 1}" for place in range(width)]
    table = Sheet(sheet.file, [(0, header), *rows], sheet.delimiter)
    records = Records(table, LOSS, reading, lambda heading: heading.removeprefix("column "))
    records.headings.clear()
    size = len(rows[0][1])
    lengths = [len(row) for _, row in rows]
    if (
        lengths not in ([size] * size, [size] * (size + 1), [size] * (size + 1) + [1])
        or (len(records) < len(rows))
        or (len(rows) == size + 1 and heading_key(str(side[-1] if side else "")) not in _TERMS)
    ):
        sizes = f"{len(rows)} rows of {name_some(sorted(set(lengths)))} values"
        problem = f"wrong size: {sizes}, for {len(labels)} units. B must be square."
        raise refusal(problem, sheet.file)
    values = np.column_stack([records.numbers(str(place + 1)) for place in range(size)])
    for place in range(size):
        blank = ~records.filled(str(place + 1)) & (np.arange(len(rows)) <= size)
        records.check(blank, str(place + 1), "this is empty or NaN. Fill it in.")
    index = LabelIndex(labels)

    def name_units(names: list[Label]) -> bool:
        known = [index.find(name) is not None for name in names]
        return any(known) and (all(known) or not _count_rows(names))

    named = list(filter(name_units, (top, side[:size])))
    if len(named) == 2 and named[0] != named[1]:
        raise refusal("rows and columns name different units. Put both in one order.", sheet.file)
    b0 = values[size] if len(rows) > size else np.zeros(size)
    b00 = values[-1, 0] if len(rows) > size + 1 else 0.0
    return _Coefficients(sheet.file, values[:size], b0, b00, None, named[0] if named else None)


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
        if len(row) > 1 or heading_key(str(row[0])) not in _TERMS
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
        return len(found) > 1 and (_count_rows(found) or set(found) == set(labels))

    first_row = [cells.to_label(cell) for cell in rows[0][1]]
    if len(rows) > 1 and (are_names(first_row) or are_names(first_row[1:])):
        top, rows = first_row, rows[1:]
    side = [cells.to_label(row[0]) for _, row in rows]
    size = len(rows[0][1]) - 1
    if size and (are_names(side[:size]) or not any(cells.readings(r[0]) for _, r in rows[:size])):
        rows = [(number, row[1:]) for number, row in rows]
    else:
        side, size = [], size + 1
    return rows, top[-size:] if len(top) >= size else [], side


def _count_rows(names: list[Label]) -> bool:
    return any(names == list(range(first, first + len(names))) for first in (0, 1))


def _named_fields(document: Any, source: object) -> _Coefficients:
    """From keys b, b0, b00, base_mva and units. Our own files are in MW unless they give a base."""
    file = str(source)
    fields = {heading_key(k): v for k, v in document.items()} if isinstance(document, dict) else {}
    if fields.get("b") is None:
        raise refusal("there is no matrix called B. Add it.", file)

    def array(key: str, default: Any) -> Floats:
        try:
            values = np.array(default if fields.get(key) is None else fields[key], dtype=float)
        except (TypeError, ValueError, OverflowError):
            values = np.array(np.nan)
        if not (np.abs(values) <= limits.MAX_MAGNITUDE).all():
            raise refusal(f"{key} must hold finite numbers, in rows of equal length.", file)
        return values

    def scalar(key: str, default: float) -> float:
        values = array(key, default)
        if values.size != 1 or (key == "basemva" and values.item() < 1e-9):
            raise refusal(f"{key} must be one number, and a base must be positive.", file)
        return float(values.item())

    require_known_version(f"{scalar('formatversion', 1):g}", file)
    b = np.atleast_2d(array("b", None))
    stated = "formatversion" in fields or fields.get("basemva") is not None
    units = None
    if isinstance(listed := fields.get("units"), list):
        units = [str(unit.get("unit") if isinstance(unit, dict) else unit) for unit in listed]
    b0 = array("b0", np.zeros(len(b))).ravel()
    base = scalar("basemva", 1.0) if stated else None
    return _Coefficients(file, b, b0, scalar("b00", 0.0), base, units)
