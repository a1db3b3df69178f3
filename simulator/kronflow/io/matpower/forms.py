"""MATPOWER's matrices outside a MATLAB file: a PYPOWER dict, CSV files, sheets or DataFrames."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.io.matlab.constants import DCLINE_FIELDS, INDEX_FUNCTIONS
from kronflow.io.matlab.script import Variable
from kronflow.io.matpower.case import case_from_fields
from kronflow.io.matpower.generators import past_n
from kronflow.io.matpower.matrices import COLUMNS, HEADINGS, NEEDED, NOT_MODELLED
from kronflow.io.reading import Reading, refusal
from kronflow.io.tables.cells import Cell, readings, to_text
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import Schema, heading_key
from kronflow.io.tables.sheets import HEADER_WITHIN_ROWS, Sheet, is_pandas, open_sheet
from kronflow.model.data import CaseData
from kronflow.model.errors import InputError, name_some

_CONSTANTS = {
    "bus": dict(list(INDEX_FUNCTIONS["idx_bus"].items())[4:]),
    "gen": INDEX_FUNCTIONS["idx_gen"],
    "branch": INDEX_FUNCTIONS["idx_brch"],
    "dcline": DCLINE_FIELDS,
}
_COST_CONSTANTS = {"MODEL": 1, "STARTUP": 2, "SHUTDOWN": 3, "NCOST": 4}
_WITH_BASE = ("basemva", "info", "case")


def is_pypower_dict(source: Mapping[Any, Any]) -> bool:
    return "baseMVA" in source or all(
        isinstance(source.get(name), np.ndarray) and source[name].ndim == 2
        for name in ("bus", "gen")
    )


def read_pypower_dict(source: Mapping[Any, Any], reading: Reading) -> CaseData:
    fields = {
        str(name): _table_matrix(name, value, reading)
        if name in COLUMNS and is_pandas(value, "DataFrame")
        else Variable(_plain_value(value), texts=partial(_plain_texts, value))
        for name, value in source.items()
    }
    return case_from_fields("ppc", fields, "dict", reading)


def _plain_value(value: Any) -> Any:
    if isinstance(value, str):
        return value
    try:
        array = np.asarray([] if value is None else value)
    except ValueError:
        return None
    is_matrix = array.dtype.kind in "biuf" and array.ndim < 3
    return np.atleast_2d(array.astype(float)) if is_matrix else None


def _plain_texts(value: Any) -> list[list[str]] | None:
    cells = np.array(value, dtype=object)
    if cells.ndim not in (1, 2) or not all(isinstance(cell, str) for cell in cells.flat):
        return None
    return cells.reshape(len(cells), -1).tolist() if cells.size else None


def holds_matrices(tables: Mapping[str, Any], reading: Reading) -> bool:
    """Our own tables may have the same names, but never an mBase, and always headings."""
    named = {_matrix_name(name): table for name, table in tables.items()}
    if not {"bus", "gen", "branch"} <= named.keys():
        return False
    try:
        rows = _opened("gen", named["gen"], Reading(reading.options)).rows[:HEADER_WITHIN_ROWS]
    except InputError:
        return False
    words = {
        heading_key(cell)
        for _, row in rows
        for cell in row
        if isinstance(cell, str) and cell and not readings(cell)
    }
    return not words or "mbase" in words - set(map(heading_key, reading.options.ignore_columns))


def read_matrix_tables(
    name: str, tables: Mapping[str, Any], place: str, reading: Reading
) -> CaseData:
    fields, unread = {}, []
    for title, table in tables.items():
        key = _matrix_name(title)
        if key in fields:
            raise refusal(f"two tables hold the {key} matrix. Keep one.", place)
        if key in COLUMNS:
            with reading.carrying_on():
                fields[key] = _table_matrix(key, table, reading)
        elif key in _WITH_BASE and (base := _base_mva(key, table, reading)):
            fields["baseMVA"] = base
        elif key in NOT_MODELLED:
            fields[key] = Variable(None)
        else:
            unread.append(title)
    reading.raise_faults()
    if unread:
        reading.note(
            "table_unread",
            "These tables were not read, as no MATPOWER matrix has such a name: "
            f"{name_some(unread)}.",
        )
    if "baseMVA" not in fields:
        reading.note("base_assumed", "The base is taken as 100 MVA; a table baseMVA gives another.")
        fields["baseMVA"] = Variable(np.array([[100.0]]))
    return case_from_fields(name, fields, place, reading)


def _matrix_name(title: str) -> str:
    """Such as bus, for Bus, mpc.bus or case9_bus."""
    bare = re.sub(r"(?i)[ _-]?data$|(?<=base)[ _]", "", title.strip())
    return re.split(r"[._ -]", bare)[-1].lower()


def _places(name: str) -> dict[str, int]:
    """Each column's number, by the keys of its heading in case files and of its constant."""
    places = {heading: place for place, heading in enumerate(HEADINGS[name], 1)}
    constants = _COST_CONSTANTS if "cost" in name else _CONSTANTS.get(name, {})
    return {heading_key(word): place for word, place in (constants | places).items()}


def _opened(name: str, table: Any, reading: Reading) -> Sheet:
    known = {*_places(name), "basemva"} if name in COLUMNS else {"basemva"}
    return open_sheet(
        table,
        (name,),
        lambda cell: bool(readings(cell)) or heading_key(str(cell)) in known,
        reading,
    )


def _base_mva(name: str, table: Any, reading: Reading) -> Variable | None:
    """The number beside or below the word baseMVA, or alone in a table of that name."""
    sheet = _opened(name, table, reading)
    rows = [row for _, row in sheet.rows[:HEADER_WITHIN_ROWS]]
    near = [cell for row in rows for cell in row[-1:]][-1:] if name == "basemva" else []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for at, cell in enumerate(row):
            if heading_key(str(cell)) == "basemva":
                near = [*row[at + 1 : at + 2], *below[at : at + 1]]
    if not near:
        return None
    values = next((set(found.values()) for found in map(readings, near) if found), set())
    if len(values) != 1:
        raise refusal("baseMVA is not one plain number. Write it as 100.", sheet.file)
    return Variable(np.array([list(values)]))


def _table_matrix(name: str, table: Any, reading: Reading) -> Variable:
    places = _places(name)
    sheet = _with_headings(_opened(name, table, reading), name, places)
    if len(sheet.rows) < 2 and name not in ("bus", "gen"):
        return Variable(np.zeros((0, 0)))
    spellings = {
        place: " ".join(k for k in places if places[k] == place) for place in places.values()
    }
    columns = {str(place): (words, "mw mvar mva pu deg kv") for place, words in spellings.items()}
    schema = Schema((name,), columns | {"name": ("", "")})
    records = Records(
        sheet, schema, reading, lambda h: h[7:] if re.fullmatch(r"column \d{1,4}", h) else None
    )
    needed = NEEDED[name]
    for place in range(1, needed + 1):
        if str(place) not in records:
            records.fault(f"there is no column {HEADINGS[name][place - 1]}. Add it.")
    width = max([needed, *(int(column) for column in records.columns if column.isdigit())])
    values = [
        records.numbers(
            str(place), np.nan if "cost" in name else 0.0, required=place <= needed, finite=False
        )
        for place in range(1, width + 1)
    ]
    matrix = np.column_stack(values)
    if "cost" in name:  # Under headings of powers, a short polynomial may stand to the right.
        spare = np.nan_to_num(matrix) * past_n(matrix)
        records.check(
            np.asarray(spare.any(axis=1)), "4", "more values follow than n says. Correct it."
        )
    names = [[text] for text in records.texts("name")]
    return Variable(matrix, None, tuple(records.rows), records.file, partial(list, names))


def _with_headings(sheet: Sheet, name: str, places: Mapping[str, int]) -> Sheet:
    """The sheet without an index, and with `column N` over what goes by its position."""
    rows = sheet.rows
    top = next(
        (
            at
            for at, (_, row) in enumerate(rows[:HEADER_WITHIN_ROWS])
            if sum(heading_key(str(cell)) in places for cell in row) > 2
        ),
        None,
    )
    width = max((len(row) for _, row in rows), default=0)
    header: list[Cell] = []
    if top is None:
        first = [to_text(cell) for _, row in rows[:1] for cell in row]
        indexed = first[:1] == [""]
        counted = first[indexed:] == [str(place) for place in range(width - indexed)]  # By pandas.
        number, rows, indexed = 0, rows[counted:], indexed and counted
    else:
        (number, header), rows = rows[top], rows[top + 1 :]
        keys = [heading_key(str(cell)) for cell in header]
        indexed = keys[0] in ("", "index", "id", "gen", name) and 1 in map(places.get, keys[1:])
        header = header[indexed:]
        if "cost" in name:
            if keys[indexed + 4 : indexed + 6] == ["c0", "c1"]:
                raise refusal(
                    "MATPOWER lists the highest power first. Reorder the columns.",
                    sheet.file,
                    number,
                )
            header = header[:4]
    if top is None or "cost" in name:
        header = [*header, *(f"column {at + 1}" for at in range(len(header), width - indexed))]
    return replace(sheet, rows=[(number, header), *((line, row[indexed:]) for line, row in rows)])
