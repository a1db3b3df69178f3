"""The tables of a report. Each fits the width of the page, and has a heading of its own."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronflow.model.check import KIND_NAMES
from kronflow.model.display import Block, Listing, kilo, with_names
from kronflow.model.limit_digits import LimitDigits
from kronflow.model.number_formats import format_number, told_apart
from kronflow.model.table import Column, Table
from kronflow.model.wording import as_sentence, spelled
from kronflow.report.headings import (
    described,
    is_by_element,
    number_spec,
    with_fewer_decimals,
    with_plain_times,
    with_unit_in_brackets,
)
from kronflow.report.horizon_tables import horizon_tables
from kronflow.report.names import ElementNames

Shown = dict[str, tuple[str, str]]

_SHORT_ROWS = 12
_MOST_ROWS_BEFORE_FIGURES = 16
_MOST_OUTAGES_IN_FULL = 300
"""With more outages, their single violations are too many to list."""
_MOST_ROWS = 10_000
_MOST_SET_POINTS = 500
_MOST_ELEMENT_COLUMNS = 24
_MOST_UNITS_IN_B = 60
_LETTERS_ACROSS = 124

_LEFT_OUT_IF_ZERO = (
    "shadow_price",
    "curtailed_mw",
    "by_network_mw",
    "by_price_mw",
    "shutdown_cost",
)
"""Endings of the names of columns."""
_BARE_UNITS = ("MWh", "kWh", "Mvar", "kvar", "pu", "min pu", "max pu")
"""Headings of the terminal that a page has room to spell out."""
_YES_OR_NO = {True: "yes", False: "no"}
_CAPTIONS = {
    "rounds": "Solver iterations",
    "dc_lines": "DC lines",
    "outputs": "Output by period",
    "prices": "LMP by period",
    "voltages": "Voltage by period",
    "loadings": "Branch loading by period",
    "storage": "Storage by period",
    "commitment": "Commitment by period",
    "set_points": "Set-points by period",
    "unit_totals": "Units",
    "broken_limits": "Violated limits",
    "ramp_prices": "Binding ramp limits",
    "binding_outages": "Binding limits after an outage",
    "dropped_outages": "Outages that could not be secured",
    "split_overloads": "Splits that overload a branch",
}
_CAPTIONS_BY_FIRST_COLUMN = {
    "unit": "Output by unit",
    "period": "Summary by period",
    "fuel": "Totals by fuel",
    "dc_line": "DC line transfers",
    "method": "Results by method",
}
"""For the tables that the terminal prints without a caption."""


@dataclass(frozen=True)
class PageTables:
    summary: list[Listing]
    """Short ones, which stand before the figures."""
    details: list[Listing]
    left_out: str
    """A sentence on what is too large for a page; empty if nothing is."""


def is_over_time(result: Any) -> bool:
    """Whether its costs are sums over periods, and not rates."""
    if result.kind == "comparison":
        return any(map(is_over_time, result.results.values()))
    return any({"hours", "loss_mwh"} & set(table.columns) for table in _tables(result).values())


def page_tables(result: Any, blocks: list[Block]) -> PageTables:
    """The terminal's short tables, and then those that `--out` saves."""
    setter = _Typesetter(result)
    summary, details, complete = list[Listing](), list[Listing](), list[Table]()
    for listing in _short_listings(result, blocks):
        rows = sum(min(len(shown.table), shown.most) for shown in (*summary, listing))
        fits = len(listing.table) <= _SHORT_ROWS and rows <= _MOST_ROWS_BEFORE_FIGURES
        fits &= result.kind != "contingencies"  # Its figure shows the worst outages.
        (summary if fits else details).extend(setter.from_terminal(listing))
        if len(listing.table) <= listing.most:
            complete.append(listing.table)
    left_out = []
    if result.kind == "loss formula":
        details += _coefficients(result, setter.names)
        left_out += ["the B matrix"] * (len(result.labels) > _MOST_UNITS_IN_B)
    for name, table in _all_tables(result).items():
        caption = _CAPTIONS.get(name, name.replace("_", " ").capitalize())
        if name.endswith(("fuels", "_outages", "_overloads")) and any(
            table is other for other in complete
        ):
            continue
        by_element = [column for column in table.columns if is_by_element(column)]
        if name == "set_points" and len(table) > _MOST_SET_POINTS:
            left_out.append("set-points by period")
            continue
        if len(by_element) > _MOST_ELEMENT_COLUMNS:
            others = {k: cells for k, cells in table.columns.items() if not is_by_element(k)}
            words = caption if caption.startswith("LMP") else caption.lower()
            left_out.append(words if len(others) == 1 else f"{words} for each unit")
            if len(others) == 1:
                continue
            table = Table(others)
        details += setter.in_full(table, caption)
    words = f"These tables are too large for a page, and --out writes them: {', '.join(left_out)}."
    listings = _with_distinct_captions([*summary, *details])
    return PageTables(
        listings[: len(summary)], listings[len(summary) :], spelled(words) if left_out else ""
    )


def _short_listings(result: Any, blocks: list[Block]) -> list[Listing]:
    """Those that are short, or that rank their rows. The full tables repeat the others."""
    if result.kind in ("loss formula", "curve", "emission curve"):
        return []
    return [
        replace(block, most=_SHORT_ROWS if len(block.table) <= _SHORT_ROWS else 10)
        for block in blocks
        if isinstance(block, Listing)
        and len(block.table)
        and "round" not in block.shown
        and (block.caption or len(block.table) <= _SHORT_ROWS)
    ]


def _tables(result: Any) -> dict[str, Table]:
    if result.kind == "scenario":
        return result.tables() | {"runs": result.ranked}
    if result.kind == "contingencies" and len(result.outage_table) > _MOST_OUTAGES_IN_FULL:
        return {"outages": result.outage_table}
    return result.tables()


def _all_tables(result: Any) -> dict[str, Table]:
    tables = dict(_tables(result))
    if result.kind == "schedule":
        by_element = horizon_tables(result)
        tables = by_element | tables | by_element
    if len(getattr(result, "island_table", ())) > 1:
        tables["islands"] = result.island_table
    if hasattr(result, "check"):
        tables.pop("violations", None)
        rows = [
            {
                "kind": KIND_NAMES.get(found.kind, found.kind),
                "period": found.period,
                "finding": found.message,
                "enforced": found.enforced,
            }
            for found in sorted(result.check.violations, key=lambda found: not found.enforced)
        ]
        tables["broken_limits"] = Table.from_records(rows, "kind")
    if "rounds" in tables:
        tables["rounds"] = tables.pop("rounds")  # It is of least interest, so it goes last.
    return tables


class _Typesetter:
    """Gives a result's tables their names, headings and number formats."""

    def __init__(self, result: Any) -> None:
        self.result, self.names = result, ElementNames(result)
        self.over_time, self.digits = is_over_time(result), LimitDigits(result)

    def from_terminal(self, listing: Listing) -> list[Listing]:
        table, first = listing.table, next(iter(listing.shown))
        shown = {}
        for column, (words, spec) in listing.shown.items():
            if column == "on" or (column in ("kind", "buses") and "outage" in listing.shown):
                continue  # A figure shows who is on, and an outage's name tells the rest.
            if column == "cost" or is_by_element(column) or words in _BARE_UNITS:
                words_in_full = described(column, self.over_time, self.names)[0]
                shown[column] = kilo(words_in_full) if self.result.in_kilo else words_in_full, spec
            elif _has_content(table[column]):
                shown[column] = with_unit_in_brackets(words), spec
        caption = "Storage units" if "charged_mwh" in shown else listing.caption
        caption = caption or _CAPTIONS_BY_FIRST_COLUMN.get(first, "Results")
        if len(table) > listing.most:
            caption += f" ({listing.most} of {len(table):,})"
        return self._parts(table.take(range(min(len(table), listing.most))), shown, caption)

    def in_full(self, table: Table, caption: str) -> list[Listing]:
        if {"outage", "buses"} <= table.columns.keys():  # Options such as --secure take the label.
            table = Table({"outage": table["outage"], "label": table["outage"], **table.columns})
        shown = {}
        for column, cells in table.columns.items():
            if column.endswith(_LEFT_OUT_IF_ZERO) and not np.nan_to_num(cells).any():
                continue
            if _has_content(cells) and not (column == "in_service" and all(cells)):
                words, spec = described(column, self.over_time, self.names)
                shown[column] = words, number_spec(column, cells, spec)
        if not shown:
            return []
        if "name" in shown:
            shown = with_names(table, {k: words for k, words in shown.items() if k != "name"})
        # Sentences would squeeze the numbers, so they get a table of their own.
        prose = {column: shown.pop(column) for column in ("reason", "note") if column in shown}
        scaled = self.result.scaled(Listing(table, shown))
        listings = self._parts(scaled.table, dict(scaled.shown), caption)
        if prose:
            rows = [row for row in range(len(table)) if any(table[c][row] for c in prose)]
            label = dict([next(iter(shown.items()))])
            listings += self._parts(table.take(rows), label | prose, f"{caption}: remarks")
        return listings

    def _parts(self, table: Table, shown: Shown, caption: str) -> list[Listing]:
        columns = dict(self.names.in_table(table).columns)
        if "limit_unit" in shown and "limit" in shown:
            columns["limit"] = [
                None if unit is None else f"{format_number(limit, '.5g')}\N{NO-BREAK SPACE}{unit}"
                for limit, unit in zip(table["limit"], table["limit_unit"], strict=True)
            ]
            del shown["limit_unit"]
            if "shadow_price" in shown:
                shown["shadow_price"] = "shadow price (per h, per unit of limit)", ".4f"
        if {"value", "limit", "excess"} <= shown.keys():
            pairs = map(told_apart, table["value"], table["limit"])
            columns["value"], columns["limit"] = zip(*pairs, strict=True)
        if "finding" in columns:
            columns["finding"] = [as_sentence(self.names.in_text(m)) for m in columns["finding"]]
        # Methods and runs differ in the last digits, so their tables keep them.
        keeps_digits = self.result.kind in ("comparison", "scenario")
        for column, (words, spec) in shown.items():
            if all(cell is None or isinstance(cell, bool | np.bool_) for cell in columns[column]):
                columns[column] = [_YES_OR_NO.get(cell) for cell in columns[column]]
                shown[column] = words, ""
            elif column.endswith("period"):
                columns[column] = [cell and with_plain_times(str(cell)) for cell in columns[column]]
            elif spec:
                cells = columns[column]
                spec = spec if keeps_digits else with_fewer_decimals(column, cells, spec)
                shown[column] = words, self.digits.spec(column, cells, spec)
        return _in_parts(Table(columns), shown, caption)


def _has_content(cells: Column) -> bool:
    return any(cell == cell and cell not in (None, "", np.inf, -np.inf) for cell in cells)


def _coefficients(result: Any, names: ElementNames) -> list[Listing]:
    base, formula = result.base_mva or 1.0, result.formula
    measure = "1/MW" if result.base_mva is None else f"pu on {base:g} MVA"
    units = [names.unit(label) for label in result.labels]
    linear = {"unit": units, "p_mw": result.p_mw, "b0": formula.b0}
    shown = {"unit": ("unit", ""), "p_mw": ("base point (MW)", ".3f"), "b0": ("B0 (MW/MW)", ".6e")}
    if len(units) > _MOST_UNITS_IN_B:
        linear["diagonal"] = base * formula.b.diagonal()
        shown["diagonal"] = f"diagonal of B ({measure})", ".4e"
    listings = [result.scaled(Listing(Table(linear), shown, "B0 and the base point", _MOST_ROWS))]
    if len(units) > _MOST_UNITS_IN_B:
        return listings
    columns = {f"b{k}": base * column for k, column in enumerate(formula.b.T)}
    headings = {name: (unit, ".4e") for name, unit in zip(columns, units, strict=True)}
    square = Table({"unit": units, **columns})
    return [*_in_parts(square, {"unit": ("unit", ""), **headings}, f"B ({measure})"), *listings]


def _in_parts(table: Table, shown: Shown, caption: str) -> list[Listing]:
    """A wide table is split into parts that each fit the page, and each repeat the labels."""
    repeated = list(shown)[: 2 if list(shown)[1:2] == ["name"] else 1]
    others = list(shown)[len(repeated) :]
    sample = table.take(np.linspace(0, len(table) - 1, min(len(table), 60)).astype(np.intp))
    headings, *rows = Listing(sample, shown).cells()
    widths = [
        2.4 + min(max(*(1.15 * len(word) for word in words.split(" ")), *map(len, cells)), 26)
        for words, *cells in zip(headings, *rows, strict=True)
    ]
    available, widths = _LETTERS_ACROSS - sum(widths[: len(repeated)]), widths[len(repeated) :]
    for count in range(1, max(len(others), 1) + 1):
        parts = np.array_split(np.arange(len(others)), count)
        if all(sum(widths[k] for k in part) <= available for part in parts):
            break
    return [
        Listing(
            table,
            {name: shown[name] for name in (*repeated, *(others[k] for k in part))},
            caption + (f", part {number} of {len(parts)}" if len(parts) > 1 else ""),
            most=_MOST_ROWS,
        )
        for number, part in enumerate(parts, 1)
    ]


def _with_distinct_captions(listings: list[Listing]) -> list[Listing]:
    """A table that repeats a caption is the full version of a short one."""
    uses, distinct = Counter[str](), []
    for listing in listings:
        earlier = uses[listing.caption]
        uses[listing.caption] += 1
        suffix = "" if not earlier else ", in full" if earlier == 1 else f" ({earlier + 1})"
        distinct.append(replace(listing, caption=listing.caption + suffix))
    return distinct
