"""A fast path for large profiles, whose columns of plain numbers are parsed in bulk.

If any cell is not a plain number, the whole table is left to the reader that checks each cell.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading
from kronflow.io.tables.cells import decimal_style
from kronflow.io.tables.sheets import Sheet, frame_sheet, is_pandas, is_path, values_sheet
from kronflow.io.text import read_bytes
from kronflow.model.types import Floats

LEAST_CELLS = 50_000
_ROWS_AT_ONCE = 2000


def split_off_numbers(
    source: Any, name_of: Callable[[str], str | None], reading: Reading
) -> tuple[Any, dict[str, Floats]]:
    """The table without its last columns that have a name, and their values by row number."""
    found = None
    if is_pandas(source, "DataFrame") and LEAST_CELLS < source.size <= limits.MAX_CELLS:
        found = _of_frame(source, name_of)
    elif is_path(source) and Path(source).suffix.lower() in (".csv", ".tsv", ".txt"):
        found = _of_text(source, name_of, reading)
    if found is None or not (np.abs(found[2]) <= limits.MAX_MAGNITUDE).all():
        return source, {}
    sheet, names, values = found
    above = np.zeros((sheet.rows[0][0] + 1, len(names)))
    return sheet, dict(zip(names, np.vstack([above, values]).T, strict=True))


def _last_names(header: list[str], name_of: Callable[[str], str | None]) -> list[str]:
    """The first of them stays in the table, which thereby shows what kind it is."""
    names = [name_of(heading) or "" for heading in header]
    start = max((at + 1 for at, name in enumerate(names) if not name), default=0) + 1
    named = list(filter(None, names))
    return names[start:] if len(set(named)) == len(named) else []


def _of_frame(
    frame: Any, name_of: Callable[[str], str | None]
) -> tuple[Sheet, list[str], Floats] | None:
    names = _last_names(list(map(str, frame.columns)), name_of)
    if not names or any(
        str(kind) not in ("float64", "int64") for kind in frame.dtypes.iloc[-len(names) :]
    ):
        return None
    sheet = frame_sheet(frame.iloc[:, : -len(names)])
    values = frame.iloc[:, -len(names) :].to_numpy(float)
    return (sheet, names, values) if len(sheet.rows) > len(frame) else None


def _of_text(
    path: Any, name_of: Callable[[str], str | None], reading: Reading
) -> tuple[Sheet, list[str], Floats] | None:
    try:
        if Path(path).stat().st_size < 2 * LEAST_CELLS:  # Nor can a pipe be read twice.
            return None
        top, *lines = (
            read_bytes(path).decode("utf-8-sig").replace("\r\n", "\n").rstrip().split("\n")
        )
    except (OSError, ValueError):
        return None
    delimiter = max("\t;,", key=top.count)
    header = [heading.strip() for heading in top.split(delimiter)]
    names = _last_names(header, name_of)
    kept = len(header) - len(names)
    parts = [line.split(delimiter, kept) for line in lines]
    if (
        not names
        or not parts
        or len(header) * len(parts) > limits.MAX_CELLS
        or any(len(p) <= kept for p in parts)
    ):
        return None
    tails = [part.pop() for part in parts]
    sample = [tail.split(delimiter) for tail in tails[:: len(tails) // 50 + 1]]
    mark = {"point": ".", "comma": ",", None: ""}[
        "point" if delimiter == "," else decimal_style(sample, np.inf)
    ]
    if any(
        re.search('["#\r\0]', "".join(cells)) or not cells[-1].strip() for cells in [header, *parts]
    ):
        return None
    blocks = []
    for start in range(0, len(tails), _ROWS_AT_ONCE):
        reading.tell(f"Reading {Path(path).name}", start, len(tails))
        text = "\n".join(tails[start : start + _ROWS_AT_ONCE])
        if text.encode().translate(None, f"0123456789-+eE\n{mark}{delimiter}".encode()):
            return None
        try:
            rows = text.replace(mark or ".", ".").split("\n")
            blocks.append(
                np.loadtxt(rows, delimiter=delimiter, ndmin=2) if all(rows) else np.empty((0, 0))
            )
        except ValueError:
            return None
        if blocks[-1].shape != (len(rows), len(names)):
            return None
    sheet = values_sheet(str(path), [header[:kept], *parts], first=1)
    return Sheet(sheet.file, sheet.rows, delimiter), names, np.vstack(blocks)
