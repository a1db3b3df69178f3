"""Rows of cells from delimited text, a workbook or a DataFrame, before they have any meaning."""

from __future__ import annotations

import csv
import datetime
import io
import numbers
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal
from kronflow.io.tables.cells import Cell, readings
from kronflow.io.text import decode, read_bytes
from kronflow.model.errors import InputError

Row: TypeAlias = tuple[int, list[Cell]]
"""The row's number as the user sees it, and its cells up to the last that is filled."""

HEADER_WITHIN_ROWS = 50
_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARK = re.compile(r"[\t;,|]")
_PADDING = " \t\n\u00a0\u202f\u2009\u3000\u200b\u200e\u200f"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    file: str
    rows: list[Row]
    delimiter: str | None = None
    blank_rows: tuple[int, ...] = ()
    """The numbers of the rows that hold nothing. They are not among `rows`."""
    blanks_are_values: bool = False
    """Whether those stand for missing values, as in a DataFrame, and are not mere spacing."""

    @property
    def name(self) -> str:
        """For notes, which travel with results and so hold no path."""
        return Path(self.file).name


def is_pandas(source: object, kind: str) -> bool:
    """Whether this is a DataFrame, say, without importing pandas to find out."""
    return "pandas" in sys.modules and isinstance(source, getattr(sys.modules["pandas"], kind))


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def open_sheet(
    source: Any,
    names: Iterable[str],
    expected: Callable[[Cell], bool],
    reading: Reading,
    fallback: Callable[[Cell], bool] | None = None,
) -> Sheet:
    """A table from any source. Of a workbook's several sheets, the one with one of these names."""
    if isinstance(source, Sheet):
        return source
    if is_pandas(source, "DataFrame"):
        return frame_sheet(source)
    if isinstance(source, dict):
        return _columns_sheet(source)
    if not is_path(source):
        raise refusal("this is no table. Give a path or a DataFrame.", type(source).__name__)
    data = read_bytes(source)
    if not is_workbook(data):
        return text_sheet(data, str(source), expected, reading, fallback)
    sheets = workbook_sheets(data, str(source))
    wanted = list(names)
    named = [sheet for name, sheet in sheets.items() if name.strip().lower() in wanted]
    if len(named or sheets) != 1:
        raise refusal(f"of its {len(sheets)} filled sheets, name one '{wanted[0]}'.", source)
    return (named or list(sheets.values()))[0]


def _columns_sheet(columns: dict[Any, Any]) -> Sheet:
    import pandas as pd

    try:
        return frame_sheet(pd.DataFrame(columns))
    except (ValueError, TypeError):
        raise refusal("its values must be columns of equal length.", "dict") from None


def text_sheet(
    data: bytes,
    file: str,
    expected: Callable[[Cell], bool],
    reading: Reading,
    fallback: Callable[[Cell], bool] | None = None,
) -> Sheet:
    """Split at the delimiter that brings out the most `expected` cells in one row.

    If no delimiter brings out any, `fallback` is asked instead.
    """
    text, guess = decode(data, file, reading.options)
    if guess:
        reading.note(
            "encoding_guessed",
            f"The file {Path(file).name} was read as {guess}. If names look wrong, use --encoding.",
        )

    if declared := re.match(r'"?sep=([\t;,|])"?[\t;,]*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text, expected) or (fallback and _delimiter(text, fallback)) or "\t"
    limits.require_within(text.count(delimiter) + text.count("\n"), limits.MAX_CELLS, "cells", file)
    blanks: list[int] = []
    rows, lines = [], text.count("\n") + 1
    for row in _split(text, delimiter, file, strict=True, blanks=blanks):
        rows.append(row)
        if len(rows) % 1000 == 0:
            reading.tell(f"Reading {Path(file).name}", row[0], lines)
    if '\n""\n' in f"{text}\n":  # So pandas writes a missing value in a table of one column.
        blanks = [number for number, line in enumerate(text.split("\n"), 1) if line == '""']
        return Sheet(file, rows, delimiter, tuple(blanks), blanks_are_values=True)
    return Sheet(file, rows, delimiter, tuple(blanks))


def _delimiter(text: str, expected: Callable[[Cell], bool]) -> str | None:
    def score(delimiter: str) -> tuple[float, int]:
        """A heading is known through its punctuation, so ,Demand must not pass for one cell."""
        best = (0.0, 0)
        for _, cells in islice(
            _split(text[:200_000], delimiter, "", strict=False), HEADER_WITHIN_ROWS
        ):
            known = [str(cell) for cell in cells if expected(cell)]
            whole = sum(not _MARK.search(cell) for cell in known if not readings(cell))
            parted = delimiter == " " and any(
                _MARK.search(str(c)) and not readings(c) for c in cells
            )
            best = max(best, (0 if parted else len(known), whole))
        return best

    scores = {mark: score(mark) for mark in _DELIMITERS[:-1]}
    # Spaces also part the words of a title or a heading, so they come last.
    if max(scores.values())[0] <= 1 and "(" not in text:
        scores[" "] = (score(" ")[0] - 0.5, 0)
    delimiter = max(scores, key=scores.__getitem__)
    return delimiter if scores[delimiter][0] > 0 else None


def frame_sheet(frame: Any) -> Sheet:
    """Rows count from 1. The index is a column, unless it only counts the rows."""
    limits.require_within(frame.size, limits.MAX_CELLS, "cells", "DataFrame")
    header = list(frame.columns)
    plain = all(str(kind) == "float64" for kind in frame.dtypes) and not frame.isna().any(axis=None)
    cells = frame if plain else frame.astype(object).where(frame.notna(), None)
    rows = cells.to_numpy().tolist()
    rows = rows if plain else [list(map(_cell, row)) for row in rows]
    index = frame.index
    if any(index.names) or list(index) != list(range(len(index))):
        header = [name or "" for name in index.names] + header
        keys = index if index.nlevels > 1 else ([key] for key in index)
        rows = [[*map(_cell, key), *row] for key, row in zip(keys, rows, strict=True)]
    numbered = enumerate(map(_trimmed, [list(map(_cell, header)), *rows]))
    return replace(_without_blanks("DataFrame", numbered), blanks_are_values=True)


def values_sheet(file: str, rows: Iterable[Iterable[Any]], first: int = 0) -> Sheet:
    numbered = ((number, _trimmed(map(_cell, row))) for number, row in enumerate(rows, first))
    return _without_blanks(file, numbered)


def _without_blanks(file: str, numbered: Iterable[Row]) -> Sheet:
    rows = list(numbered)
    blanks = tuple(number for number, cells in rows if not cells)
    return Sheet(file, [row for row in rows if row[1]], blank_rows=blanks)


def workbook_sheets(data: bytes, file: str) -> dict[str, Sheet]:
    """The sheets that hold anything, by name."""
    if data.startswith(_OLD_EXCEL):
        raise refusal("this is an old or encrypted Excel file. Save it as plain xlsx.", file)
    import zipfile

    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            size = sum(member.file_size for member in archive.infolist())
            limits.require_within(size, limits.MAX_UNPACKED_BYTES, "unpacked bytes", file)
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            has_formulas = any(
                re.search(rb"<(?:\w+:)?f[ >/]", archive.read(name))
                for name in archive.namelist()
                if "worksheets/" in name
            )
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, not has_formulas)
            )
            sheets = {}
            for page in values.worksheets:
                rows = _page_rows(page, formulas[page.title] if has_formulas else None, file)
                sheets[page.title] = values_sheet(f"{file}[{page.title}]", rows, first=1)
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in any of zip, zlib, XML and openpyxl.
        problem = f"this is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        raise refusal(problem, file) from None
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _page_rows(page: Any, formulas: Any, file: str) -> Iterator[list[Any]]:
    """A formula that was never calculated stays as its text, so that it is not taken for blank."""
    page.reset_dimensions()  # The stated size is often wrong.
    written: Iterator[Any] = iter(())
    if formulas is not None:
        formulas.reset_dimensions()
        written = formulas.iter_rows(values_only=True)
    count = 0
    for number, row in enumerate(page.iter_rows()):
        count += len(row)
        limits.require_within(count, limits.MAX_CELLS, "cells", file)
        limits.require_within(number, 2**20, "rows", file)
        texts = next(written, None) or [None] * len(row)
        yield [
            text if cell.value is None and cell.data_type == "n" else _as_shown(cell)
            for cell, text in zip(row, texts, strict=True)
        ]


def _as_shown(cell: Any) -> Any:
    """A whole number formatted with leading zeros keeps them, and a percentage its sign."""
    if type(cell.value) in (int, float) and re.search(r"[0#] ?%$", cell.number_format or ""):
        return f"{cell.value * 100:.14e}%"  # In this form the point cannot group thousands.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _split(
    text: str, delimiter: str, file: str, *, strict: bool, blanks: list[int] | None = None
) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = _trimmed([cell.strip(_PADDING) for cell in row])
            if (
                strict
                and reader.line_num > line
                and any(c.count(delimiter) > 2 and "\n" in c for c in row)
            ):
                raise refusal("a quotation mark is never closed. Close or remove it.", file, line)
            if cells and not (len(cells) == 1 and row[0].startswith("# ")):
                yield line, cells
            elif not cells and blanks is not None:
                blanks.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise refusal(f"this is not a table ({error}). Check its quotes.", file, line) from None


def _trimmed(cells: Iterable[Cell]) -> list[Cell]:
    row = list(cells)
    while row and row[-1] == "":
        row.pop()
    return row


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return float(value)
    if value is None:
        return ""
    if type(value) is int and abs(value) <= 2**53:
        return float(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) > 2**53:
        return str(value) if abs(int(value)) < 10**30 else float("inf")
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | tuple):  # Zones or cost points, as pairs.
        pairs = (item if isinstance(item, list | tuple) else [item] for item in value)
        return ";".join(":".join(map(str, pair)) for pair in pairs)
    return str(value).strip(_PADDING)
