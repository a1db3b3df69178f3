"""Operators' exports of load, prices and output: what their columns are."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from kronflow.io.reading import Reading, refusal, shown
from kronflow.io.tables import long_form
from kronflow.io.tables.cells import BLANKS, Cell, readings, to_label, to_text
from kronflow.io.tables.column_option import report_headings, split_entry
from kronflow.io.tables.headings import Headings, columns_fitting
from kronflow.io.tables.instants import TIME_COLUMNS
from kronflow.io.tables.measures import certain_unit, without_unit
from kronflow.io.tables.schema import PROFILE
from kronflow.io.tables.series_names import BY_ELEMENT, element_column
from kronflow.io.tables.sheets import HEADER_WITHIN_ROWS, Row, Sheet, open_sheet
from kronflow.io.tables.stamps import is_stamp
from kronflow.io.tables.time_columns import mostly, time_columns
from kronflow.model.errors import name_some, require_choice
from kronflow.model.wording import naming

_BY_WORDS = {
    "c1:UNIT": r"price|cost|preis|prix|precio|prezzo|tariff|(?<![a-z])(?:lb?mp|rrp|spp|mcp|hoep)\b",
    "available_mw:UNIT": r"wind|solar|hydro|(?<![a-z])(?:rt)?pv(?![a-z])",
    "load_scale": r"percent|factor",
    "q_load_mvar:LOAD": r"var\b",
    "": r"temperature|\u00b0",
}
"""What a heading is if it has one of these words, in any case no load in MW."""
_GAP = re.compile(r"#?n[/.]?[ae]\.?|nan|null|none|missing", re.IGNORECASE)
_NOT_A_SERIES = (*TIME_COLUMNS, "hours", "note", "format_version")
_MAY_BE_BLANK = ("available_mw:", "p_mw:", "c1:", "in_service:", "note")
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class CaseNames:
    """The headings that `--column "*=NAME"` stands for."""

    generators: Collection[str] = ()
    areas: Collection[str] = ()


def open_profile(
    source: Any, reading: Reading, names: CaseNames
) -> tuple[Sheet, Reading, dict[str, str]]:
    """The table, the reading with `--column` spelled out for it, and the headings it guesses."""
    headings = Headings(PROFILE, reading.options, element_column)
    sheet = open_sheet(source, PROFILE.names, headings.is_known, reading, fallback=_is_value)
    sheet, top = _with_header(sheet, headings)
    if top is None:
        return sheet, reading, {}
    header = [to_text(cell) for cell in sheet.rows[top][1]]
    report_headings(header, PROFILE)
    entries = _entries_for(sheet, header, reading.options.column, names)
    reading = replace(reading, options=replace(reading.options, column=entries))
    headings = Headings(PROFILE, reading.options, element_column)
    body = [row for _, row in sheet.rows[top + 1 : top + 1 + _SAMPLE_ROWS]]
    columns = {
        heading: [row[at] for row in body if at < len(row) and row[at] not in BLANKS]
        for at, heading in enumerate(header)
        if heading and not heading.startswith("Unnamed: ")
    }
    indexed = header[0] not in columns
    meanings = time_columns(columns, headings, indexed=indexed)
    headings = Headings(PROFILE, reading.options, element_column, meanings)
    if wide := _from_long_form(sheet, top, headings, columns, entries):
        sheet, entries = wide
        kept = " ".join(map(to_text, sheet.rows[0][1]))
        meanings |= {heading: "note" for heading in columns if heading not in kept}
        reading = replace(reading, options=replace(reading.options, column=entries))
    else:
        meanings |= _unknown_columns(sheet, top, headings, columns, names, guessing=bool(meanings))
    headings = Headings(PROFILE, reading.options, element_column, meanings)
    if not (wide or indexed or any(headings.column(h) in TIME_COLUMNS for h in columns)):
        sheet = _with_blank_periods(
            sheet, top, [headings.column(h) or "" for h in columns], reading
        )
    if guessed := [f"{shown(h)} as {name}" for h, name in meanings.items() if name != "note"]:
        words = (
            f"The table {sheet.name} was read with {', '.join(guessed)}. To change that, use "
            "--column."
        )
        reading.note("columns_guessed", words)
    if unread := [shown(heading) for heading, name in meanings.items() if name == "note"]:
        reading.note(
            "columns_unread", f"These columns of {sheet.name} were not read: {name_some(unread)}."
        )
    return sheet, reading, meanings


def likely_series(heading: str) -> str:
    """The column that a heading's unit or words point to. Empty if it is none of a profile's."""
    fitting = columns_fitting(heading, ["c1:UNIT", "load_scale", "q_load_mvar:LOAD"])
    if fitting or re.search(r"[$\u20ac\u00a3]|(?<![a-z])(?:eur|usd)(?![a-z])", heading.lower()):
        return fitting[0] if fitting else "c1:UNIT"
    for name, words in _BY_WORDS.items():
        if re.search(words, heading, re.IGNORECASE):
            return name
    is_power = columns_fitting(heading, ["p_mw", "energy_mwh"])
    return "demand_mw" if is_power or not certain_unit(heading) else ""


def _entries_for(
    sheet: Sheet, header: list[str], entries: tuple[str, ...], names: CaseNames
) -> tuple[str, ...]:
    """Spell out `*`, and an entry such as `wind.csv:Value` that is meant for this file alone."""
    general, particular = [], []
    for written, name in map(split_entry, entries):
        heading = written.removeprefix(f"{Path(sheet.file).name}:")
        if heading == "*":
            require_choice('column for --column "*=NAME"', name, (*BY_ELEMENT, "demand_mw"))
            known = names.areas if name == "demand_mw" else names.generators
            bare = {h: h if h in known else without_unit(h) for h in header}
            found = [f"{h}={name}:{label}" for h, label in bare.items() if label in known]
            general += found
            report_headings([written] if found else [], PROFILE)
        elif heading != written:
            particular.append(f"{heading}={name}")
            report_headings([written] if heading in header or ":" in heading else [], PROFILE)
    return (*general, *(e for e in entries if split_entry(e)[0] != "*"), *particular)


def _from_long_form(
    sheet: Sheet,
    top: int,
    headings: Headings,
    columns: dict[str, list[Cell]],
    entries: tuple[str, ...],
) -> tuple[Sheet, tuple[str, ...]] | None:
    """A table with a row for each zone in every period as one with a column for each."""
    header = [to_text(cell) for cell in sheet.rows[top][1]]
    meant = [headings.column(h) if h in columns else "note" for h in header]
    times = [at for at, name in enumerate(meant) if name in (*TIME_COLUMNS, "hours")]
    others = [at for at, name in enumerate(meant) if name is None]
    table = long_form.LongTable(sheet, top, times, others)
    picked = long_form.selections(table, entries)
    if not picked:
        dated = any(mostly(is_stamp, columns[header[at]]) for at in times) or "year" in meant
        together = len({table.when(row) for _, row in table.body[:2]}) == 1
        if not (dated or together) or (key := table.key_place(table.body)) is None:
            return None
        picked = [(at, ["*"], h) for at, h in enumerate(header) if h in BY_ELEMENT]
        if not picked:
            heading, name = _likeliest_value(header, meant, columns, headings, key)
            raise long_form.repeated_periods(table, key, table.body, heading, name)
    places = [place for place, _, _ in picked]
    for at, column in enumerate(meant):
        if (
            column not in (None, *_NOT_A_SERIES)
            and at not in places
            and headings.chosen(header[at])
        ):
            problem = f'pick the rows of {shown(header[at])} too, as in "{header[at]}:NAME".'
            raise refusal(problem, sheet.file)

    def name_for(name: str, key: str) -> str:
        return f"{name.removesuffix(':*')}:{key}" if name in BY_ELEMENT or ":*" in name else name

    wide, named = long_form.widened(table, picked, name_for)
    return wide, (*entries, *named)


def _with_blank_periods(sheet: Sheet, top: int, series: list[str], reading: Reading) -> Sheet:
    """Where only the order of the rows says when, a row that is skipped shifts all later ones."""
    numbers = [number for number, _ in sheet.rows[top:]]
    blanks = [number for number in sheet.blank_rows if number > numbers[0]]
    if sheet.blanks_are_values:
        empty: list[Row] = [(number, ["-"]) for number in blanks]
        return replace(sheet, rows=sorted(sheet.rows + empty, key=lambda row: row[0]))
    blanks = [number for number in blanks if number < numbers[-1]]
    double_spaced = len(numbers) > 2 and {b - a for a, b in pairwise(numbers)} == {2}
    if not blanks or double_spaced:
        return sheet
    if all(name.startswith(_MAY_BE_BLANK) for name in series):
        problem = "this row is empty, and may be a period. Remove it, or add a column period."
        raise refusal(problem, sheet.file, blanks[0])
    if inner := [number for number in blanks if number > numbers[1]]:
        words = "[Row|Each of rows] {} of {file} is empty, and is not counted as a period."
        reading.note("blank_rows", naming(inner, words, file=sheet.name))
    return sheet


def _likeliest_value(
    header: list[str],
    meant: list[str | None],
    columns: dict[str, list[Cell]],
    headings: Headings,
    key: int,
) -> tuple[str, str]:
    """The heading and the name for an example of `--column`."""
    known = [(h, n) for h, n in zip(header, meant, strict=True) if n and n not in _NOT_A_SERIES]
    if known:
        return max(known, key=lambda pair: bool(headings.chosen(pair[0])))
    numeric = [
        h
        for at, h in enumerate(header)
        if meant[at] is None and at != key and _is_numeric(h, columns[h])
    ]
    heading = max(numeric[::-1] or ["HEADING"], key=lambda h: certain_unit(h) is not None)
    return heading, likely_series(heading) or "NAME"


def _unknown_columns(
    sheet: Sheet,
    top: int,
    headings: Headings,
    columns: dict[str, list[Cell]],
    names: CaseNames,
    *,
    guessing: bool,
) -> dict[str, str]:
    """A lone column of numbers is the demand. Text is left unread, once anything is guessed."""
    series = [h for h in columns if headings.column(h) not in (None, *_NOT_A_SERIES)]
    unknown = [heading for heading in columns if headings.column(heading) is None]
    numeric = [heading for heading in unknown if _is_numeric(heading, columns[heading])]
    meanings = {}
    if numeric and not series:
        lone = numeric[0]
        if len(numeric) > 1 or likely_series(lone) != "demand_mw" or lone in names.generators:
            raise refusal(_question(numeric, names), sheet.file, sheet.rows[top][0] or None)
        meanings[lone] = "demand_mw"
    if any(map(headings.chosen, series)):
        return meanings | dict.fromkeys(unknown, "note")
    converted = any(not PROFILE.spelled(h) and not element_column(h) for h in series)
    if guessing or meanings or converted:
        return meanings | {heading: "note" for heading in unknown if heading not in numeric}
    return {}


def _question(numeric: list[str], names: CaseNames) -> str:
    """Ask what the columns are, with an example for each kind that their units point to."""
    listed = name_some(map(shown, numeric))
    if any(heading in names.generators for heading in numeric):
        return (
            f"its headings are generators: {listed}. Say what it gives for them, as in "
            '--column "*=available_mw".'
        )
    examples = {likely_series(heading): heading[:200] for heading in numeric[::-1]}
    cures = {
        "demand_mw": "Name the load with {}; several are added up.",
        "c1:UNIT": "A price is the cost of one unit, such as the grid connection: {}.",
        "available_mw:UNIT": "For the output that a unit has available, use {}.",
        "load_scale": "For a factor on all loads, use {}.",
        "q_load_mvar:LOAD": "For the reactive power of one load, use {}.",
    }
    advice = [
        cure.format(f'--column "{examples[name]}={name}"')
        for name, cure in cures.items()
        if name in examples
    ]
    if all(str(to_label(heading)) in names.areas for heading in numeric):
        advice.append('For the load of each area, use --column "*=demand_mw".')
    cure = " ".join(advice) or 'Say what one is with --column "HEADING=NAME".'
    return f"it is not clear which column holds the load in MW, if any: {listed}. {cure}"


def _is_numeric(heading: str, cells: list[Cell]) -> bool:
    """A series is one even where the sample holds little but gaps, such as N/A or n/e."""
    given = [cell for cell in cells if not _GAP.fullmatch(str(cell))]
    return mostly(readings, given) if given else certain_unit(heading) is not None or bool(cells)


def _is_value(cell: Cell) -> bool:
    return bool(readings(cell)) or is_stamp(cell)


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
