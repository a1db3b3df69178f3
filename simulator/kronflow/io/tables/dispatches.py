"""Anyone's dispatch or schedule, put in the order of the fleet."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal, require_known_version
from kronflow.io.tables.cells import Cell, LabelIndex, to_label, to_text
from kronflow.io.tables.instants import label_column, period_labels
from kronflow.io.tables.records import INDEX_HEADING, Records, repeats
from kronflow.io.tables.schema import DISPATCH, RESULT_COLUMNS, UNITS, heading_key
from kronflow.io.tables.sheets import Sheet, is_pandas, is_path, open_sheet, values_sheet
from kronflow.io.tables.stamps import NO_DATE
from kronflow.io.text import parse_json, read_text
from kronflow.model.display import Presentable
from kronflow.model.number_formats import each_of
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Floats, Label, NamedLabels
from kronflow.model.wording import naming

_RESULTS = {heading_key(name) for name in RESULT_COLUMNS}
_UNIT_HEADING = re.compile(
    r"(?:p_mw|unit|gen|pg|p|g|u)?[ _:]*(.+?)(?:[ _]mw| ?[(\[]mw[)\]])?", re.I
)
_SET_POINTS = ("vm_pu", "q_mvar", "on")
_DC_ENDS = ("vm_sending_pu", "vm_receiving_pu")
_ALL_SET_POINTS = (*_SET_POINTS, *_DC_ENDS)
_SEQUENCES = (list, tuple, range, np.ndarray)


class _UnitIndex(LabelIndex):
    """Also finds a unit as papers print it, such as P1 for unit 1."""

    def find(self, label: Label) -> int | None:
        place = super().find(label)
        if place is None and (bare := _UNIT_HEADING.fullmatch(str(label)[:300])):
            return super().find(to_label(bare[1]))
        return place


def read_dispatch(
    source: Any,
    labels: Sequence[Label],
    options: ReadOptions = DEFAULT_OPTIONS,
    dc_labels: Sequence[Label] = (),
) -> tuple[tuple[Label, ...] | None, Floats]:
    """None and one output per unit, or the periods and outputs of shape (periods, units)."""
    periods, found = _read(source, labels, dc_labels, options, ())
    return periods, found["p_mw"][..., : len(labels)]


def read_set_points(
    source: Any,
    labels: Sequence[Label],
    dc_labels: Sequence[Label],
    options: ReadOptions = DEFAULT_OPTIONS,
) -> dict[str, Floats]:
    """`vm_pu` and `q_mvar` by unit, and `dc_mw` by DC line, shaped as the outputs.

    `dc_vm_pu` stacks the lines' sending and receiving ends. What is absent is NaN.
    """
    found, size = _read(source, labels, dc_labels, options, _ALL_SET_POINTS)[1], len(labels)
    return {
        **{name: found[name][..., :size] for name in ("vm_pu", "q_mvar")},
        "dc_mw": found["p_mw"][..., size:],
        "dc_vm_pu": np.array([found[name][..., size:] for name in _DC_ENDS]),
    }


def read_statuses(
    source: Any,
    labels: Sequence[Label],
    dc_labels: Sequence[Label],
    options: ReadOptions,
    needed: int | None = None,
) -> Floats:
    """The column `on` as 1 or 0, shaped as the outputs. What is absent is NaN."""
    return _read(source, labels, dc_labels, options, _ALL_SET_POINTS, needed)[1]["on"][
        ..., : len(labels)
    ]


def schedule_periods(
    source: Any, labels: Sequence[Label], dc_labels: Sequence[Label], options: ReadOptions
) -> tuple[Label, ...] | None:
    """The periods of a schedule, which need not have all these units. None for one dispatch."""
    if isinstance(source, _SEQUENCES) and not any(isinstance(row, _SEQUENCES) for row in source):
        return None
    return _read(source, labels, dc_labels, options, (), needed=0)[0]


def schedule_period(
    source: Any,
    labels: Sequence[Label],
    dc_labels: Sequence[Label],
    options: ReadOptions,
    row: int,
    in_service: Collection[Label],
) -> Sheet:
    """One period of a schedule as a dispatch, without the units that are out of service in it."""
    periods, found = _read(source, labels, dc_labels, options, _ALL_SET_POINTS, needed=0)
    assert periods is not None
    header = ("p_mw", *_ALL_SET_POINTS)
    values = np.column_stack([found[name][row] for name in header]).tolist()
    given = {
        label: v for label, v in zip((*labels, *dc_labels), values, strict=True) if v[0] == v[0]
    }
    file = f"period {periods[row]} of the schedule"
    if out := [label for label, v in given.items() if label not in in_service and abs(v[0]) > 1e-6]:
        problem = f"{each_of('unit', out)} has an output, but is out of service in this period."
        raise refusal(f"{problem} Give the profiles that the schedule was made for.", file)
    rows = [
        (label, *(None if np.isnan(value) else value for value in v))
        for label, v in given.items()
        if label in in_service
    ]
    return values_sheet(file, [("unit", *header), *rows])


def _read(
    source: Any,
    labels: Sequence[Label],
    dc_labels: Sequence[Label],
    options: ReadOptions,
    more: Sequence[str],
    needed: int | None = None,
) -> tuple[tuple[Label, ...] | None, dict[str, Floats]]:
    """`p_mw` and any `more` columns, of the units and then of the DC lines, which may be absent."""
    names = labels.names if isinstance(labels, NamedLabels) else {}
    reading, index = Reading(options), _UnitIndex(NamedLabels([*labels, *dc_labels], names))

    def extra(heading: str) -> str | None:
        if (place := index.find(to_label(heading))) is not None:
            return f"unit:{place}"
        kind, _, label = heading.partition(":")
        if kind in _ALL_SET_POINTS and (place := index.find(to_label(label))) is not None:
            return f"{kind}:{place}"
        if (name := heading if heading in (*_DC_ENDS, "on") else UNITS.column(heading)) in more:
            return name
        return "note" if heading_key(heading) in _RESULTS or name else None

    def expected(cell: Cell) -> bool:
        return cell != "" and bool(DISPATCH.column(to_text(cell)) or extra(to_text(cell)))

    sheet = open_sheet(
        _as_table(source, labels, dc_labels, options), DISPATCH.names, expected, reading
    )
    # Whatever else stands in a table that kronflow wrote is a result.
    ours = set(sheet.rows[0][1]) if sheet.rows and "format_version" in sheet.rows[0][1] else set()
    records = Records(
        sheet, DISPATCH, reading, lambda h: extra(h) or ("note" if h in ours else None)
    )
    if records.headings.get("unit") == INDEX_HEADING and "p_mw" not in records:
        records.rename("unit", "period")
    long = "unit" in records or "p_mw" in records
    periods, found = (_long_form if long else _wide_form)(
        records, index, len(labels) if needed is None else needed
    )
    reading.raise_faults()
    if all(isinstance(label, int) for label in periods):
        rising = np.argsort(np.array(periods))
        periods, found = sorted(periods), {name: rows[rising] for name, rows in found.items()}
    timed = len(periods) > 1 or label_column(records) in records
    return (tuple(periods), found) if timed else (None, {k: v[0] for k, v in found.items()})


def _long_form(
    records: Records, index: LabelIndex, needed: int
) -> tuple[list[Label], dict[str, Floats]]:
    if "unit" not in records and "name" in records:
        records.rename("name", "unit")
    records.require("unit", "p_mw")
    if not {"unit", "p_mw"} <= records.columns.keys():
        records.reading.raise_faults()
    timed = label_column(records) in records
    when, starts = period_labels(records, repeated=True) if timed else ([1] * len(records), [])
    order = list(dict.fromkeys(when))
    if starts and starts[0].year > NO_DATE.year:  # Times without dates may run past midnight.
        order.sort(key=dict(zip(when, starts, strict=True)).__getitem__)
    periods = {label: place for place, label in enumerate(order)}
    size = len(index.labels)
    limits.require_within(len(periods), limits.MAX_PERIODS, "periods", records.file)
    limits.require_within(len(periods) * size, limits.MAX_CELLS, "cells", records.file)
    units = records.positions("unit", index, "unit")
    slots = np.where(units < 0, -1, np.array([periods[label] for label in when]) * size + units)
    records.check(repeats(slots), "unit", "an earlier row gives this output too. Keep one.")
    columns = {"p_mw": records.numbers("p_mw", required=True), "given": np.ones(len(records))}
    columns |= {name: _values(records, name) for name in _ALL_SET_POINTS}
    records.check(columns["vm_pu"] > 2, "vm_pu", "write the voltage in pu.")
    found = {name: np.full((len(periods), size), np.nan) for name in columns}
    for name, values in columns.items():
        found[name].flat[slots[slots >= 0]] = values[slots >= 0]
    given = found.pop("given")[:, :needed] == 1
    for period in np.flatnonzero(~given.all(axis=1))[:50].tolist():
        names = naming(compress(index.labels, ~given[period]), "[unit|units] {}")
        place = f" in period {order[period]}" if timed else ""
        records.fault(f"there is no output for {names}{place}. Add it.")
    return order, found


def _wide_form(
    records: Records, index: LabelIndex, needed: int
) -> tuple[list[Label], dict[str, Floats]]:
    labels = index.labels[:needed]
    limits.require_within(len(records), limits.MAX_PERIODS, "periods", records.file)
    missing = [label for place, label in enumerate(labels) if f"unit:{place}" not in records]
    if missing:
        cure = "Give a column for each unit, or the columns unit and p_mw."
        records.fault(naming(missing, "there is no output for [unit|units] {}. ") + cure)
        records.reading.raise_faults()
    periods = period_labels(records)[0]
    first: dict[Label, int] = {}
    again = np.array([first.setdefault(label, at) != at for at, label in enumerate(periods)])
    records.check(again, "period", "an earlier row has this period. Keep one, or use --timezone.")
    columns = [
        records.numbers(f"unit:{place}", required=place < needed)
        for place in range(len(index.labels))
    ]
    found = {
        name: np.column_stack(
            [_values(records, f"{name}:{place}") for place in range(len(columns))]
        )
        for name in _ALL_SET_POINTS
    }
    return periods, found | {"p_mw": np.column_stack(columns)}


def _values(records: Records, column: str) -> Floats:
    """NaN where a cell is blank. A status is yes or no, as 1 or 0."""
    if column.partition(":")[0] != "on" or column not in records:
        return records.numbers(column)
    return np.where(records.filled(column), records.flags(column, default=False), np.nan)


def _as_table(
    source: Any, labels: Sequence[Label], dc_labels: Sequence[Label], options: ReadOptions
) -> Any:
    """Whatever is not yet a table becomes one, so that it is checked in the same way."""
    if is_path(source) and os.path.isfile(result := Path(source) / "result.json"):  # noqa: PTH113 (it never raises)
        source = result  # A folder that `--out` wrote stands for its result.
    if is_path(source) and Path(source).suffix.lower() == ".json":
        source, file = parse_json(read_text(source, options), str(source)), str(source)
        if not isinstance(source, dict | list):
            raise refusal("this holds no dispatch. Give the JSON of a kronflow result.", file)
    else:
        source, file = source.to_dict() if isinstance(source, Presentable) else source, "dispatch"
    if is_pandas(source, "Series"):
        counted = list(source.index) == list(range(len(source))) and 0 not in labels
        if not counted:
            return values_sheet(file, [("unit", "p_mw"), *source.items()])
        source = list(source)
    if isinstance(source, Mapping):
        return _mapping_sheet(source, labels, dc_labels, file)
    if isinstance(source, _SEQUENCES):
        rows = np.atleast_1d(source).tolist() if isinstance(source, np.ndarray) else list(source)
        if rows and all(isinstance(row, _SEQUENCES) for row in rows):
            cells = [
                (at, *pair) for at, p in enumerate(rows, 1) for pair in _paired(p, labels, file)
            ]
            return values_sheet(file, [("period", "unit", "p_mw"), *cells])
        return values_sheet(file, [("unit", "p_mw"), *_paired(rows, labels, file)])
    return source


def _mapping_sheet(
    source: Mapping[Any, Any], labels: Sequence[Label], dc_labels: Sequence[Label], file: str
) -> Sheet:
    def entries(key: str) -> list[dict[str, Any]]:
        found = source.get(key)
        return found if isinstance(found, list) and all(isinstance(e, dict) for e in found) else []

    require_known_version(source.get("format_version", 1), file)
    if periods := entries("periods"):
        listed = [entry.get("unit") for entry in entries("units")] or source.get("units")
        listed = listed if isinstance(listed, list) else labels
        rows: list[Sequence[Any]] = [("period", "unit", "p_mw", *_ALL_SET_POINTS)]
        for at, entry in enumerate(periods, 1):
            when, blank = entry.get("period", at), [None] * len(listed)
            columns = [entry.get("p_mw"), *(entry.get(name) or blank for name in _SET_POINTS)]
            rows += _period_rows(when, listed, columns, file)
            if dc_labels and entry.get("dc_mw"):
                blank = [None] * len(dc_labels)
                ends = [entry.get(end) or blank for end in _DC_ENDS]
                rows += _period_rows(
                    when, dc_labels, [entry["dc_mw"], *[blank] * len(_SET_POINTS), *ends], file
                )
        return values_sheet(file, rows)
    if units := entries("units"):
        header = ("unit", "p_mw", *_ALL_SET_POINTS)
        units = units + [
            line | {"unit": line.get("dc_line")} for line in entries("dc_lines") if dc_labels
        ]
        return values_sheet(file, [header, *([row.get(name) for name in header] for row in units)])
    if "format_version" in source:
        raise refusal("this result holds no dispatch. Give one of dispatch or schedule.", file)
    if source and all(
        isinstance(outputs, _SEQUENCES) and np.iterable(outputs) for outputs in source.values()
    ):
        cells = [
            (at, unit, p) for unit, outputs in source.items() for at, p in enumerate(outputs, 1)
        ]
        return values_sheet(file, [("period", "unit", "p_mw"), *cells])
    return values_sheet(file, [("unit", "p_mw"), *source.items()])


def _period_rows(
    when: Any, labels: Sequence[Any], columns: list[Any], file: str
) -> list[Sequence[Any]]:
    values = ([value for _, value in _paired(column, labels, file)] for column in columns)
    return [(when, *row) for row in zip(labels, *values, strict=True)]


def _paired(outputs: Any, labels: Sequence[Any], file: str) -> list[tuple[Any, Any]]:
    count = len(outputs) if isinstance(outputs, _SEQUENCES) else 0
    if count != len(labels):
        raise refusal(f"{count} outputs are given for {len(labels)} units. Give one each.", file)
    return list(zip(labels, outputs, strict=True))
