"""Loss formulas: a long table, a matrix, an equation, or kronflow's own JSON and MATLAB text."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal, require_known_version, shown
from kronflow.io.tables import cells
from kronflow.io.tables.cells import Cell, LabelIndex
from kronflow.io.tables.loss_matrix import TERMS, Coefficients, plain_matrix
from kronflow.io.tables.loss_text import is_equation, typed_formula
from kronflow.io.tables.records import Records, repeats
from kronflow.io.tables.schema import LOSS, heading_key
from kronflow.io.tables.sheets import (
    HEADER_WITHIN_ROWS,
    is_pandas,
    is_path,
    is_workbook,
    open_sheet,
    text_sheet,
)
from kronflow.io.text import decode, parse_json, read_bytes, read_text
from kronflow.model.errors import Fault, name_some
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Bools, Floats, Label
from kronflow.model.wording import naming


def read_loss_formula(
    source: Any, labels: Sequence[Label], options: ReadOptions = DEFAULT_OPTIONS
) -> LossFormula | LossBands:
    """The formula in MW, in the order of `labels`. B is made symmetric, which keeps the loss."""
    reading = Reading(options)
    formula = loss_formula_from(source, labels, reading, np.ones(len(labels), dtype=bool))
    reading.raise_faults()
    assert formula is not None
    return formula


def loss_formula_from(
    source: Any, labels: Sequence[Label], reading: Reading, in_service: Bools
) -> LossFormula | LossBands | None:
    """The formula of the units in service; it may cover the others too. None after a fault."""
    limits.require_within(len(labels), limits.MAX_LOSS_UNITS, "units in a loss formula")
    before = len(reading.faults)
    bands = _coefficients(source, labels, reading)
    formulas = tuple(f for band in bands if (f := _in_mw(band, labels, reading, in_service)))
    if len(reading.faults) > before:
        return None
    if bands[0].from_mw is None:
        return formulas[0]
    starts = np.array([band.from_mw for band in bands])
    if not (np.diff(starts) > 0).all():
        raise refusal("the bands must rise in from_mw. Put them in order.", bands[0].file)
    return LossBands(starts, formulas)


def _in_mw(
    found: Coefficients, labels: Sequence[Label], reading: Reading, in_service: Bools
) -> LossFormula | None:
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
        problem = naming(missing, "wrong size: B has no row for [unit|units] {}. Add [it|them].")
        reading.faults.append(Fault(problem, found.file))
    if strange := [label for label in units if known.find(label) is None]:
        problem = (
            naming(strange, "unknown [unit|units] {}. ") + f"Choose from: {name_some(labels)}."
        )
        reading.faults.append(Fault(problem, found.file))
    if base is None or missing or strange:
        return None
    formula = LossFormula((found.b + found.b.T) / 2 / base, found.b0, found.b00 * base)
    return formula.take(np.array(order, dtype=np.intp))


def _coefficients(source: Any, labels: Sequence[Label], reading: Reading) -> list[Coefficients]:
    """One set, or one for each band of demand."""
    if isinstance(source, str) and is_equation(source) and not os.path.exists(source):  # noqa: PTH110
        return [typed_formula(source, "the typed loss formula", labels, reading.options)]
    ending = Path(source).suffix.lower() if is_path(source) else ""
    if ending == ".json":
        return _json_bands(parse_json(read_text(source, reading.options), str(source)), source)
    if ending == ".m":
        text = read_text(source, reading.options)
        from kronflow.io.matlab.script import parse_matlab

        variables = parse_matlab(text, str(source))
        fields: dict[str, Any] = {k.rpartition(".")[2]: v.value for k, v in variables.items()}
        if names := re.search(r"^units = \{(.*)\};$", text, re.MULTILINE):
            quoted = re.findall(r"'((?:[^']|'')*+)'", names[1])
            fields["units"] = [name.replace("''", "'") for name in quoted]
        return [_named_fields(fields, source)]
    if is_pandas(source, "DataFrame") and "term" not in map(heading_key, map(str, source.columns)):
        named = set(source.columns) == set(source.index) != set(range(len(source)))
        fields = {"b": source.loc[:, source.index] if named else source}
        return [
            _named_fields(fields | {"units": list(source.index) if named else None}, "DataFrame")
        ]
    if isinstance(source, np.ndarray | list | tuple):
        return [_named_fields({"b": source}, "matrix")]
    if is_path(source) and not is_workbook(data := read_bytes(source)):
        if is_equation(text := decode(data, str(source), reading.options)[0]):
            return [typed_formula(text, str(source), labels, reading.options)]
        source = text_sheet(data, str(source), _is_expected, reading)
    sheet = open_sheet(source, LOSS.names, _is_expected, reading)
    if len(sheet.rows) == 1 and is_equation(text := " ".join(map(str, sheet.rows[0][1]))):
        return [typed_formula(text, sheet.file, labels, reading.options)]
    head = sheet.rows[:HEADER_WITHIN_ROWS]
    if any(LOSS.column(str(cell)) == "term" for _, row in head for cell in row):
        return _long_bands(Records(sheet, LOSS, reading, _value_column), labels)
    return [plain_matrix(sheet, labels, reading)]


def _json_bands(document: Any, source: object) -> list[Coefficients]:
    bands = document.get("bands") if isinstance(document, dict) else None
    if not bands:
        return [_named_fields(document, source)]
    if not isinstance(bands, list) or not all(
        isinstance(b, dict) and {"from_mw", "b"} <= b.keys() for b in bands
    ):
        raise refusal("each of the bands needs from_mw and b. Add them.", source)
    shared = {key: value for key, value in document.items() if key not in ("b0", "b00")}
    return [_named_fields(shared | band, source, banded=True) for band in bands]


def _long_bands(records: Records, labels: Sequence[Label]) -> list[Coefficients]:
    if "from_mw" not in records:
        return [_long_form(records, labels)]
    starts, bands = np.nan_to_num(records.numbers("from_mw", required=True)), []
    distinct = np.unique(starts).tolist()
    limits.require_within(len(distinct) * len(labels) ** 2, limits.MAX_CELLS, "cells", records.file)
    for start in distinct:
        part = copy.copy(records)
        part.keep(np.flatnonzero(starts == start).tolist())
        bands.append(replace(_long_form(part, labels), from_mw=start))
    return bands


def _value_column(heading: str) -> str | None:
    match = re.fullmatch(
        r"value\W*_*pu[\W_]*(?:on )?(\d+(?:\.\d+)?)[ _]?mva\W*", heading[:99].lower()
    )
    return f"value_pu_{match[1]}" if match and 1e-9 < float(match[1]) < 1e9 else None


def _is_expected(cell: Cell) -> bool:
    return bool(cells.readings(cell) or LOSS.column(str(cell)) or _value_column(str(cell)))


def _term(cell: Cell) -> str:
    if heading_key(str(cell)) not in TERMS:
        raise ValueError(f"unknown term {shown(cell)}. Write B, B0 or B00.")
    return TERMS[heading_key(str(cell))]


def _long_form(records: Records, labels: Sequence[Label]) -> Coefficients:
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
    return Coefficients(
        records.file,
        b[np.ix_(covered, covered)],
        b0[covered],
        float(values[terms == "B00"].sum()),
        float(column.removeprefix("value_pu_")) if base == 0 else base,
        [labels[at] for at in covered.tolist()],
    )


def _named_fields(document: Any, source: object, *, banded: bool = False) -> Coefficients:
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
    if b.ndim == 2 and 1 in b.shape:
        limits.require_within(b.size, limits.MAX_LOSS_UNITS, "units in a loss formula", file)
        b = np.diag(b.ravel())
    stated = "formatversion" in fields or fields.get("basemva") is not None
    units = None
    if isinstance(listed := fields.get("units"), list):
        units = [str(unit.get("unit") if isinstance(unit, dict) else unit) for unit in listed]
    b0 = array("b0", np.zeros(len(b))).ravel()
    base = scalar("basemva", 1.0) if stated else None
    return Coefficients(
        file, b, b0, scalar("b00", 0.0), base, units, scalar("frommw", 0.0) if banded else None
    )
