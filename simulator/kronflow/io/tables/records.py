"""A sheet read against a schema: typed columns, with every fault kept by row and column."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, require_known_version, shown
from kronflow.io.tables import cells
from kronflow.io.tables.cells import Cell, LabelIndex
from kronflow.io.tables.column_option import report_headings
from kronflow.io.tables.header_row import find_header
from kronflow.io.tables.headings import Headings, columns_fitting
from kronflow.io.tables.measures import Measure, conversion, own_unit
from kronflow.io.tables.schema import PROFILE, Schema
from kronflow.io.tables.sheets import Row, open_sheet
from kronflow.model.errors import Fault, name_some, suggest
from kronflow.model.types import Bools, Floats, Ints, Label

_Value = TypeVar("_Value")
_WORDY = (
    "name",
    "fuel",
    "area",
    "unit",
    "bus",
    "branch",
    "from_bus",
    "to_bus",
    "i",
    "j",
    "date",
    "time",
    "end",
)
_MOST_SUGGESTIONS = 20
_MOST_COMPARED = 5000
INDEX_HEADING = "1"


class Records:
    """See `Headings` for `extra` and `guessed`."""

    def __init__(
        self,
        source: Any,
        schema: Schema,
        reading: Reading,
        extra: Callable[[str], str | None] = lambda heading: None,
        guessed: Mapping[str, str] | None = None,
    ) -> None:
        self.reading = reading
        self.schema = schema
        self._meanings = Headings(schema, reading.options, extra, guessed)
        sheet = open_sheet(source, schema.names, self._meanings.is_known, reading)
        self.sheet, self.file, self.name = sheet, sheet.file, sheet.name
        self.sizes: dict[str, float] = {}
        """The factors that `numbers` applies, from a heading's unit to its column's."""
        self.stated: dict[str, Measure] = {}
        self.energies: set[str] = set()
        """The columns of power whose headings state energy in a period."""
        self._delimiter = sheet.delimiter
        self.elements: list[Label] = []
        self.headings: dict[str, str] = {}
        self.columns: dict[str, list[Cell]] = {}
        self._unreadable: set[tuple[int, str]] = set()
        self.header_row, header, body = find_header(sheet, self._meanings, schema, reading)
        self.rows = [number for number, _ in body]
        report_headings(header, schema)
        self._take_columns(header, body)
        for version in set(self.columns.pop("format_version", ())) - {""}:
            require_known_version(cells.to_text(version), self.file)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def fault(self, problem: str, column: str | None = None, at: int | None = None) -> None:
        """Keep a fault of the record at this position, or of the table as a whole."""
        if (at, column) in self._unreadable:
            return
        row = None if at is None else self.rows[at]
        element = self.elements[at] if self.elements and at is not None else None
        heading = None if column is None else self.headings.get(column, column)
        self.reading.faults.append(Fault(problem, self.file, row, heading, element))

    def check(self, wrong: Bools, column: str, problem: str) -> None:
        for at in np.flatnonzero(wrong).tolist():
            self.fault(problem, column, at)

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                self.fault(f"there is no column {column}. Add it.")

    def rename(self, old: str, new: str) -> None:
        if new in self:
            self.fault(f"this repeats column {self.headings[new]}. Remove one.", old)
        self.columns[new], self.headings[new] = self.columns.pop(old), self.headings.pop(old)
        self._take_unit(new, self.headings[new])

    def convert(self, column: str) -> None:
        """Write the column's cells in its own unit, so that other values can join them."""
        if self.sizes.get(column, 1.0) != 1:
            values = zip(self.numbers(column).tolist(), self.filled(column), strict=True)
            self.columns[column] = [np.nan_to_num(v).item() if used else "" for v, used in values]
            del self.sizes[column]

    def keep(self, positions: list[int]) -> None:
        """Only these records, in this order."""
        places = {old: new for new, old in enumerate(positions)}
        self._unreadable = {(places[at], name) for at, name in self._unreadable if at in places}
        self.rows = [self.rows[at] for at in positions]
        self.columns = {
            name: [column[at] for at in positions] for name, column in self.columns.items()
        }

    def filled(self, column: str) -> Bools:
        if column not in self:
            return np.zeros(len(self), dtype=bool)
        return np.array([cell not in cells.BLANKS for cell in self.columns[column]], dtype=bool)

    def parsed(
        self, column: str, parse: Callable[[Cell], _Value], *, required: bool = False
    ) -> dict[int, _Value]:
        """What `parse` makes of each filled cell, by position. Its ValueErrors become faults."""
        values: dict[int, _Value] = {}
        parse_once = cache(parse)  # Units and periods recur in a long table.
        for at, cell in enumerate(self.columns.get(column, ())):
            try:
                if cell not in cells.BLANKS:
                    values[at] = parse_once(cell)
                elif required:
                    raise ValueError("this is empty or NaN. Fill it in.")
            except ValueError as error:
                self.fault(str(error), column, at)
                self._unreadable.add((at, column))
        return values

    def number(self, cell: Cell, *, finite: bool = True) -> float:
        value = cells.to_number(cell, self._style if "," in str(cell) else self._style_of_points)
        if abs(value) > limits.MAX_MAGNITUDE:
            if finite:
                raise ValueError(f"{shown(cell)} is too large. Write a finite, real value.")
            return value * np.inf
        return value

    def numbers(
        self, column: str, default: float = np.nan, *, required: bool = False, finite: bool = True
    ) -> Floats:
        """A blank cell takes the default, and a faulty one is NaN."""
        size = self.sizes.get(column, 1.0)
        if column in self and (style := self._style_of_points):
            plain = cells.ordinary_numbers(self.columns[column], "." if style == "point" else ",")
            if plain is not None and (np.abs(plain) <= limits.MAX_MAGNITUDE).all():
                return plain * size
        values = np.where(self.filled(column), np.nan, default)
        percent = self._one_percent(column)

        def value(cell: Cell) -> float:
            if percent and isinstance(cell, str) and cell.endswith("%"):
                return float(f"{self.number(cell[:-1].strip()) * percent:.15g}")
            return self.number(cell, finite=finite) * size

        found = self.parsed(column, value, required=required)
        values[list(found)] = list(found.values())
        return values

    def _one_percent(self, column: str) -> float | None:
        """The value of a cell 1%, in a column that holds a share."""
        stated, unit = self.stated.get(column), own_unit(column)
        if unit == "pu/h" and stated:  # The heading gives the time, as in %/day.
            return self.sizes[column] / (1 if "%" in stated.text else 100)
        return {"pu": 0.01, "pu/h": 0.01, "%": 1.0}.get(unit or "")

    def bounds(self, lower: str, upper: str) -> tuple[Floats, Floats]:
        """Two columns of limits, with NaN where there is none."""
        low, high = (self.numbers(column, finite=False) for column in (lower, upper))
        self.check(low > high, lower, f"this minimum is above {upper}. Correct one.")
        return np.where(np.isinf(low), np.nan, low), np.where(np.isinf(high), np.nan, high)

    def flags(self, column: str, *, default: bool) -> Bools:
        found = self.parsed(column, cells.to_flag)
        return np.array([found.get(at, default) for at in range(len(self))], dtype=bool)

    def name_rows(self, *columns: str) -> tuple[Label, ...]:
        """Unique labels from the first of these columns that is there, or else 1, 2, 3."""
        column = next((name for name in columns if name in self), None)
        if column is None:
            self.elements = list(range(1, len(self) + 1))
            return tuple(self.elements)
        found = self.parsed(column, cells.to_label, required=True)
        self.elements = [found.get(at, "") for at in range(len(self))]
        first: dict[Label, int] = {}
        for at, label in found.items():
            if first.setdefault(label, at) != at:
                earlier = self.rows[first[label]]
                problem = f"duplicate name {shown(label)}, also in row {earlier}. Rename one."
                self.fault(problem, column, at)
            elif str(label).lower() in ("total", "totals", "sum"):
                self.fault("this looks like a row of totals. Remove it.", column, at)
        return tuple(self.elements)

    def texts(self, column: str) -> list[str]:
        """Empty for a blank cell."""
        found = self.parsed(column, cells.to_label)
        return [str(found.get(at, "")) for at in range(len(self))]

    def positions(
        self, column: str, index: LabelIndex, what: str, *, required: bool = True
    ) -> Ints:
        """Where each label of the column stands in the index; -1 if it is blank or unknown."""

        def find(cell: Cell) -> int:
            label = cells.to_label(cell)
            place = index.find(label)
            if place is None:
                cure = self._suggestion(label, index.labels)
                raise ValueError(f"unknown {what} {shown(label)}. {cure}".strip())
            return place

        found = self.parsed(column, find, required=required)
        return np.array([found.get(at, -1) for at in range(len(self))], dtype=np.intp)

    def _suggestion(self, word: Label, known: Iterable[Label]) -> str:
        """Only the first few faults get one, since each costs a pass over all the names."""
        if len(self.reading.faults) > _MOST_SUGGESTIONS:
            return ""
        names = list(known)
        if isinstance(word, int) or len(names) > _MOST_COMPARED:
            return f"Choose from: {name_some(names)}."
        return suggest(word[:100], names)

    @cached_property
    def _style(self) -> str | None:
        numeric = [column for name, column in self.columns.items() if name not in _WORDY]
        proved = cells.decimal_style(numeric, self.schema.plausible)
        return proved or self.reading.options.decimal

    @cached_property
    def _style_of_points(self) -> str | None:
        """1.250 is ambiguous only beside the delimiters that go with a decimal comma."""
        return self._style or (None if self._delimiter in (";", "\t") else "point")

    def _take_columns(self, header: list[str], body: list[Row]) -> None:
        used: set[int] = set()
        gaps = {at for at, name in enumerate(header) if not name or name.startswith("Unnamed: ")}
        for at, (_, row) in enumerate(body):
            if gaps:
                used.update(place for place, cell in enumerate(row) if cell != "")
            if len(row) > len(header):
                self.fault(
                    f"{len(row)} cells stand under {len(header)} headings. Name every column, "
                    "and put quotes around a cell that contains the delimiter.",
                    at=at,
                )
        if self._delimiter == " " and any(len(row) < len(header) for _, row in body):
            words = (
                f"The table {self.name} is separated by spaces, so a short row is taken to lack "
                "its last cells."
            )
            self.reading.note("short_rows", words)
        names = [None if at in gaps else self._meanings.column(h) for at, h in enumerate(header)]
        chosen = {name for name, h in zip(names, header, strict=True) if self._meanings.chosen(h)}
        by_place = zip_longest(header, *(row[: len(header)] for _, row in body), fillvalue="")
        for place, (name, column) in enumerate(zip(names, by_place, strict=True)):
            heading = header[place]
            if name == "note" or (place in gaps and place not in used):
                continue
            if place in gaps and place == 0:
                self._take_index(list(column[1:]), header)
            elif place in gaps:
                self.fault("this holds data but has no heading. Name or remove it.", str(place + 1))
            elif name is None:
                self._refuse_heading(heading)
            elif name in chosen and not self._meanings.chosen(heading):
                words = (
                    f"The column {shown(heading)} in {self.name} is not read: --column gives "
                    f"{name}."
                )
                self.reading.note("columns_unread", words)
            elif name in self and not (name in chosen and name in self.schema.summed):
                self.fault(f"column {shown(heading)} repeats it. Remove one.", name)
            else:
                key = f"{name}+{place}" if name in self else name
                self.columns[key], self.headings[key] = list(column[1:]), heading
                self._take_unit(key, heading)

    def _take_unit(self, column: str, heading: str) -> None:
        """Convert the unit that the heading states to the column's own, or refuse it."""
        unit, meanings = own_unit(column), self._meanings
        labelled = ":" in column and not meanings.chosen(heading)  # Its label is no unit.
        written = meanings.chosen_unit(heading) or heading
        if unit is None or labelled or written == column:
            return
        size, stated = conversion(written, unit)
        if math.isnan(size) and self.schema is PROFILE and unit in ("MW", "Mvar"):
            size, stated = conversion(written, f"{unit}h")
            self.energies.add(column)
        if math.isnan(size) and unit in ("$/h", "GJ/h") and column in ("cost", "heat"):
            size, stated = conversion(written, unit.replace("/h", "/MWh"))  # It is incremental.
        if stated is None:
            return
        if math.isnan(size) or (size != 1 and column == "zones"):
            is_ours = self.schema.spelled(written) and not meanings.chosen(heading)
            # CAISO heads its prices MW, as it does every other value.
            if not (
                (is_ours and "\u00a2" not in written)
                or (written.partition(":")[0] == "MW" and "$" in unit)
            ):
                self._refuse_unit(column, heading, unit)
            self.energies.discard(column)
            return
        self.sizes[column], self.stated[column] = size, stated
        if size != 1 and "GJ" not in unit:
            target = unit.replace("$", "money") + "h" * (column in self.energies)
            words = (
                f"The column {shown(heading)} in {self.name} was converted to {target}, by a "
                f"factor of {size:g}."
            )
            self.reading.note("unit_converted", words)

    def _refuse_unit(self, column: str, heading: str, unit: str) -> None:
        name = column.partition("+")[0]
        others = [*self.schema.columns, *(["c1:UNIT"] if self.schema is PROFILE else [])]
        fitting = [other for other in columns_fitting(heading, others) if other != name]
        self.fault(
            f"{name} is in {unit}, and the unit of this heading cannot be converted to that. "
            + (f"It fits {' or '.join(fitting[:8])}. " if fitting else "")
            + "Convert it, or if the heading misleads, state the true unit with "
            f'--column "{heading[:99]}={name} ({unit})".',
            column,
        )

    def _refuse_heading(self, heading: str) -> None:
        words = shown(heading)[1:-1]
        if name := self._meanings.chosen(heading):
            problem = f"--column calls it {shown(name)}, which this table lacks. "
            problem += self._suggestion(name, self.schema.columns)
        else:
            cure = self._meanings.advice(heading) or self._suggestion(heading, self.schema.columns)
            if self.schema is PROFILE and columns_fitting(heading, ["c1"]):
                cure = "A price is c1:UNIT, with the label of the unit that it applies to."
            problem = (
                f'unknown column. {cure} Say what it is with --column "{heading[:99]}=NAME", or '
                "leave it unread with --ignore-columns."
            )
        self.reading.faults.append(Fault(problem, self.file, self.header_row or None, words))

    def _take_index(self, column: list[Cell], header: list[str]) -> None:
        """A first column with no heading is an index, as pandas and R write it."""
        labels = [cells.to_label(cell) for cell in column]
        first = next(iter(self.schema.columns))
        if first not in map(self._meanings.column, header):
            if labels != list(range(len(labels))):
                self.columns[first], self.headings[first] = column, INDEX_HEADING
        elif not all(isinstance(label, int) for label in labels):
            self.fault("this holds data but has no heading. Name or remove it.", INDEX_HEADING)


def repeats(positions: Ints) -> Bools:
    """Which known positions have come before."""
    again = positions >= 0
    again[np.unique(positions, return_index=True)[1]] = False
    return again
