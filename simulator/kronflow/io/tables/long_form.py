"""Profiles with a row for each zone, node or unit in every period, turned into a column for each.

The series of the column `LBMP` in the rows of `EAST` gets the heading `LBMP:EAST`. `--column` picks
it by that heading, and `LBMP:*` picks those of all zones.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from kronflow.io.reading import refusal, shown
from kronflow.io.tables.cells import Cell, LabelIndex, readings, to_label, to_text
from kronflow.io.tables.column_option import entry_key, report_headings, split_entry
from kronflow.io.tables.schema import PROFILE, heading_key
from kronflow.io.tables.sheets import Row, Sheet
from kronflow.model.errors import InputError, name_some, suggest

_NAMES_A_PLACE = ("unit", "gen", "bus", "node", "zone", "area", "region", "load", "name", "id")


@dataclass(frozen=True)
class LongTable:
    sheet: Sheet
    top: int
    """The position of the header among the rows."""
    times: list[int]
    """The places of the columns that say when."""
    others: list[int]
    """Those of the unknown columns, of which one may say where."""

    @property
    def header(self) -> list[str]:
        return [to_text(cell) for cell in self.sheet.rows[self.top][1]]

    @property
    def body(self) -> list[Row]:
        return self.sheet.rows[self.top + 1 :]

    def when(self, row: list[Cell]) -> tuple[Cell, ...]:
        return tuple(_cell(row, place) for place in self.times)

    def values(self, place: int, rows: list[Row]) -> list[str]:
        return list(dict.fromkeys(to_text(_cell(row, place)) for _, row in rows))

    def key_place(self, rows: list[Row]) -> int | None:
        """The column whose values recur in each period, if periods repeat at all."""
        periods = [self.when(row) for _, row in rows]
        count = len(set(periods))
        if not (self.times and rows) or len(rows) < 1.5 * count:
            return None
        found = []
        for place in self.others:
            keys = [_cell(row, place) for _, row in rows]
            numbered = bool(readings(keys[0]))
            named = any(word in heading_key(self.header[place]) for word in _NAMES_A_PLACE)
            pairs = len(set(zip(periods, keys, strict=True)))
            recurs = pairs >= 1.5 * count and len(set(keys)) * count <= 1.5 * pairs
            if recurs and (named or not numbered):
                found.append((numbered, not named, -pairs, place))
        return min(found)[-1] if found else None


def selections(table: LongTable, entries: Sequence[str]) -> list[tuple[int, list[str], str]]:
    """For each entry such as `LBMP:EAST=c1:grid`: the column's place, the keys, and the name."""
    places = {entry_key(heading): at for at, heading in enumerate(table.header) if heading}
    found = []
    for heading, name in map(split_entry, entries):
        parts = heading.split(":")
        for cut in range(len(parts) - 1, 0, -1) if entry_key(heading) not in places else ():
            if (place := places.get(entry_key(":".join(parts[:cut])))) is not None:
                found.append((place, [key.strip() for key in parts[cut:]], name))
                break
    return found


def widened(
    table: LongTable,
    picked: list[tuple[int, list[str], str]],
    name_for: Callable[[str, str], str],
) -> tuple[Sheet, list[str]]:
    """The table with a column for each series that is picked, and the entries that name them.

    `name_for` completes a name that `*` picks with its key, as available_mw to available_mw:wind.
    """
    header, series, entries = table.header, {}, []
    for place, keys, name in picked:
        rows = table.body
        for key in filter(lambda key: key != "*", keys):
            rows = _rows_of(table, rows, key, place)
        heading, groups = ":".join([header[place], *keys]), {"": rows}
        report_headings([heading], PROFILE)
        if "*" in keys and (key_place := table.key_place(rows)) is not None:
            groups = {}
            for row in rows:
                groups.setdefault(to_text(_cell(row[1], key_place)), []).append(row)
        for key, group in groups.items():
            if (key_place := table.key_place(group)) is not None:
                raise repeated_periods(table, key_place, group, heading, name)
            whole = heading.replace("*", key or "all")
            series[whole] = _by_period(table, group, place)
            entries.append(f"{whole}={name_for(name, key) if key else name}")
    periods = {period: row for found in series.values() for period, (row, _) in found.items()}
    for heading, found in series.items():
        if lacking := [period for period in periods if period not in found]:
            when = " ".join(map(to_text, lacking[0][0]))
            problem = f"{shown(heading)} has no row for {when}, as other series have. Add it."
            raise refusal(problem, table.sheet.file, periods[lacking[0]])
    headings: list[Cell] = [*(header[place] for place in table.times), *series]
    body = [
        (number, [*period[0], *(found[period][1] for found in series.values())])
        for period, number in periods.items()
    ]
    rows = [(table.sheet.rows[table.top][0], headings), *body]
    return replace(table.sheet, rows=rows), entries


def repeated_periods(
    table: LongTable, key_place: int, rows: list[Row], heading: str, name: str
) -> InputError:
    keys = table.values(key_place, rows)
    cure = f'Pick one, as in --column "{heading}:{keys[0]}={name}"'
    if name == "demand_mw":
        cure += f', or add them all up with --column "{heading}:*={name}"'
    key = shown(table.header[key_place])
    problem = f"each period has a row for each {key}: {name_some(keys)}. {cure}."
    return refusal(problem, table.sheet.file, table.sheet.rows[table.top][0] or None)


def _rows_of(table: LongTable, rows: list[Row], key: str, but: int) -> list[Row]:
    """Those that hold the key, in the column with the fewest values that has it at all."""
    places = [place for place in table.others if place != but]
    columns = {place: table.values(place, rows) for place in places}
    for place in sorted(places, key=lambda place: len(columns[place])):
        if (at := LabelIndex(columns[place]).find(to_label(key))) is not None:
            return [row for row in rows if to_text(_cell(row[1], place)) == columns[place][at]]
    key_place = table.key_place(rows)
    known = [] if key_place is None else columns.get(key_place, [])
    cure = suggest(key, known) if known else "Check the heading that --column gives."
    raise refusal(f"no row holds {shown(key)}. {cure}", table.sheet.file)


def _by_period(
    table: LongTable, rows: list[Row], place: int
) -> dict[tuple[tuple[Cell, ...], int], tuple[int, Cell]]:
    """The row and the value of each period. The hour that the clocks repeat counts twice."""
    seen: Counter[tuple[Cell, ...]] = Counter()
    found = {}
    for number, row in rows:
        seen[when := table.when(row)] += 1
        found[when, seen[when]] = number, _cell(row, place)
    return found


def _cell(row: list[Cell], place: int) -> Cell:
    return row[place] if place < len(row) else ""
