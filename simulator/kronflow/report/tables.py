"""The tables of a page: every column with its unit, and all the rows that a browser can bear."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.model.display import Block, Listing, Presentable, with_names
from kronflow.model.table import Column, Table

MOST_ROWS_IN_ANSWER = 25
_MOST_OUTAGES_IN_FULL = 300
"""Of more, the single broken limits are too many to list."""
_MOST_ROWS = 10_000
_MOST_CELLS = 130_000
_MOST_COLUMNS = 120
_LETTERS_ACROSS = 116

_LEFT_OUT_IF_ZERO = (
    "q_shadow_price",
    "vm_shadow_price",
    "angle_shadow_price",
    "curtailed_mw",
    "curtailed_by_network_mw",
    "curtailed_by_price_mw",
)
_KNOWN = {
    "p_mw": ("output (MW)", ".3f"),
    "q_mvar": ("output (Mvar)", ".3f"),
    "p_min_mw": ("min (MW)", ".7g"),
    "p_max_mw": ("max (MW)", ".7g"),
    "p_load_mw": ("load (MW)", ".3f"),
    "vm_pu": ("voltage (pu)", ".4f"),
    "va_degree": ("angle (deg)", ".3f"),
    "incremental_cost": ("incr. cost (per MWh)", ".4f"),
    "incremental_loss": ("incr. loss (MW/MW)", ".5f"),
    "penalty_factor": ("penalty factor", ".5f"),
    "min_penalty_factor": ("least penalty factor", ".5f"),
    "max_penalty_factor": ("largest penalty factor", ".5f"),
    "system_lambda": ("lambda (per MWh)", ".4f"),
    "price": ("price (per MWh)", ".4f"),
    "price_energy": ("energy part (per MWh)", ".4f"),
    "price_loss": ("loss part (per MWh)", ".4f"),
    "price_congestion": ("congestion part (per MWh)", ".4f"),
    "shadow_price": ("shadow price (per MWh)", ".4f"),
    "min_price": ("least price (per MWh)", ".4f"),
    "max_price": ("highest price (per MWh)", ".4f"),
    "price_q": ("Mvar price (per Mvarh)", ".4f"),
    "q_shadow_price": ("Mvar shadow price (per Mvarh)", ".4f"),
    "vm_shadow_price": ("voltage shadow price (per h and pu)", ".4f"),
    "angle_shadow_price": ("angle shadow price (per h and deg)", ".4f"),
    "marginal_cost": ("marginal cost (per MWh)", ".4f"),
    "reserve_price": ("reserve price (per MWh)", ".4f"),
    "emission_price": ("emission price (per t)", ".4f"),
    "vm_min_pu": ("lower limit (pu)", ".4g"),
    "vm_max_pu": ("upper limit (pu)", ".4g"),
    "min_vm_pu": ("lowest voltage (pu)", ".4f"),
    "max_vm_pu": ("highest voltage (pu)", ".4f"),
    "gap_percent": ("gap (%)", ".5f"),
    "loading_percent": ("loading (%)", ".1f"),
    "mismatch_mw": ("mismatch (MW)", ".2e"),
    "balance_error_mw": ("balance error (MW)", ".2e"),
    "ac_loss_mw": ("AC loss (MW)", ".4f"),
    "formula_loss_mw": ("loss by formula (MW)", ".4f"),
    "rms_percent": ("RMS error (%)", ".3g"),
    "max_percent": ("largest error (%)", ".3g"),
    "load_scale": ("load scale (pu)", ".10g"),
    "hours": ("length (h)", ".6g"),
    "seconds": ("time (s)", ".4f"),
    "at_q_limit": ("at Mvar limit", ""),
    "limit_unit": ("limit in", ""),
}
_BY_ELEMENT = {
    "p_mw": ("unit {} (MW)", ".3f"),
    "price": ("bus {} (per MWh)", ".4f"),
    "vm_pu": ("{} (pu)", ".4f"),
    "loading_percent": ("{} (%)", ".1f"),
    "energy_mwh": ("{} (MWh)", ".3f"),
    "penalty_factor": ("factor of unit {}", ".5f"),
}
_BY_ENDING = {
    "mw": ("MW", ".3f"),
    "mva": ("MVA", ".3f"),
    "mvar": ("Mvar", ".3f"),
    "mwh": ("MWh", ".2f"),
    "percent": ("%", ".3f"),
    "pu": ("pu", ".4f"),
    "t": ("t", ".4f"),
}


def is_over_time(result: Any) -> bool:
    """Whether its costs are sums over periods, and not rates."""
    if result.kind == "comparison":
        return any(map(is_over_time, result.results.values()))
    return any({"hours", "loss_mwh"} & set(table.columns) for table in _tables(result).values())


def _tables(result: Any) -> dict[str, Table]:
    if result.kind == "scenario":
        return result.tables() | {"runs": result.ranked}
    if result.kind == "contingencies" and len(result.outage_table) > _MOST_OUTAGES_IN_FULL:
        return {"outages": result.outage_table}
    return result.tables()


def heading(column: str, *, over_time: bool = False) -> str:
    return _described(column, over_time)[0]


def brief_tables(blocks: list[Block], *, over_time: bool) -> list[Listing]:
    """The terminal's own tables, where they are short enough to stand with the answer."""
    listings = [block for block in blocks if isinstance(block, Listing)]
    cost = {"cost": _shown("cost", [], over_time)[0]}
    return [
        replace(
            listing,
            table=_in_words(listing.table),
            shown={n: (cost.get(words, words), spec) for n, (words, spec) in listing.shown.items()},
            most=MOST_ROWS_IN_ANSWER,
        )
        for listing in listings
        if len(listing.table) <= MOST_ROWS_IN_ANSWER
    ]


def full_tables(result: Presentable) -> list[Listing]:
    """What `--out` saves, with the broken limits and whatever else the terminal shortens."""
    found: Any = result
    tables = dict(_tables(result))
    if len(getattr(result, "island_table", ())) > 1:
        tables["islands"] = found.island_table
    if len(branches := tables.get("branches", Table({}))):
        binding = np.flatnonzero(np.asarray(branches["shadow_price"]) > 0)
        if len(binding) > MOST_ROWS_IN_ANSWER:
            tables["branches_at_their_limits"] = branches.take(binding)
    if hasattr(result, "check"):
        tables.pop("violations", None)
        rows = [
            {"kind": v.kind, "period": v.period, "finding": v.message, "enforced": v.enforced}
            for v in sorted(found.check.violations, key=lambda v: not v.enforced)
        ]
        tables["broken_limits"] = Table.from_records(rows, "kind")
    listings = _coefficients(found) if result.kind == "loss formula" else []
    over_time = is_over_time(result)
    for name, table in tables.items():
        shown = {
            column: _shown(column, cells, over_time)
            for column, cells in table.columns.items()
            if any(cell is not None and cell == cell and cell != "" for cell in cells)
            and (column not in _LEFT_OUT_IF_ZERO or np.nan_to_num(cells).any())
        }
        if "name" in shown:
            shown = with_names(table, {k: words for k, words in shown.items() if k != "name"})
        if shown and name.startswith("branches"):
            if all(table["in_service"]):
                del shown["in_service"]
            shown["shadow_price"] = ("saving per h if limit +1", ".4f")
        caption = name.replace("_", " ").capitalize()
        # Sentences would squeeze the numbers, so they get a table of their own.
        prose = {column: shown.pop(column) for column in ("reason", "note") if column in shown}
        if shown:
            listings += _in_parts(_in_words(table), shown, caption)
        if prose:
            said = [row for row in range(len(table)) if any(table[c][row] for c in prose)]
            label = dict([next(iter(shown.items()))])
            listings += _in_parts(table.take(said), label | prose, f"{caption}: remarks")
    return [result.scaled(listing) for listing in listings]


def _described(column: str, over_time: bool) -> tuple[str, str]:
    if (prefix := column.partition(":")[0]) in _BY_ELEMENT and ":" in column:
        words, spec = _BY_ELEMENT[prefix]
        return words.format(column.partition(":")[2]), spec
    if column.endswith("loss_factor"):
        return column.replace("_", " "), ".5f"
    if over_time and column == "shadow_price":
        return "saving (per MW of ramp)", ".4f"
    if column.startswith("printed_"):
        return f"printed {_described(column.removeprefix('printed_'), over_time)[0]}", ".10g"
    if column in _KNOWN:
        return _KNOWN[column]
    if column.endswith(("cost", "lower_bound")):
        return f"{column.replace('_', ' ')} ({'total' if over_time else 'per h'})", ".2f"
    *parts, ending = column.split("_")
    if parts and ending in _BY_ENDING:
        measure, spec = _BY_ENDING[ending]
        return f"{' '.join(w.upper() if w in ('p', 'q') else w for w in parts)} ({measure})", spec
    return column.replace("_", " ") or "-", ".10g"


def _shown(column: str, cells: Column, over_time: bool) -> tuple[str, str]:
    words, spec = _described(column, over_time)
    is_label = column in ("unit", "bus", "branch", "period") or column.endswith("_bus")
    is_number = all(
        cell is None or (isinstance(cell, numbers.Real) and not isinstance(cell, bool))
        for cell in cells
    )
    if " (" in words:  # A unit is not broken across lines.
        name, _, measure = words.rpartition(" (")
        words = f"{name} ({measure.replace(' ', chr(0xA0))}"
    return words, spec if is_number and not is_label else ""


def _in_words(table: Table) -> Table:
    columns = dict(table.columns)
    for name, cells in table.columns.items():
        if all(isinstance(cell, bool | np.bool_) for cell in cells):
            columns[name] = ["yes" if cell else "no" for cell in cells]
        elif name in ("status", "kind", "cause"):
            columns[name] = [cell and cell.replace("_", " ") for cell in cells]
    return Table(columns)


def _coefficients(result: Any) -> list[Listing]:
    base, formula = result.base_mva or 1.0, result.formula
    measure = "1/MW" if result.base_mva is None else f"pu on {base:g} MVA"
    linear = Table({"unit": result.labels, "p_mw": result.p_mw, "b0": formula.b0})
    shown = {"unit": ("unit", ""), "p_mw": ("base point (MW)", ".3f"), "b0": ("B0 (MW/MW)", ".6e")}
    columns = {f"b{k}": base * column for k, column in enumerate(formula.b.T)}
    headings = {name: (str(unit), ".4e") for name, unit in zip(columns, result.labels, strict=True)}
    square = Table({"unit": result.labels, **columns})
    return [
        *_in_parts(square, {"unit": ("unit", ""), **headings}, f"B ({measure})"),
        *_in_parts(linear, shown, "B0 and the base point"),
    ]


def _in_parts(table: Table, shown: dict[str, tuple[str, str]], caption: str) -> list[Listing]:
    """A wide table is set in parts that each fit the page, and each repeat the labels."""
    first, *others = shown
    most = min(_MOST_COLUMNS, _MOST_CELLS // min(len(table), _MOST_ROWS))
    if len(others) > most:
        caption += f": the first {most} of {len(others)} columns (--out gives all)"
        others = others[:most]
    sample = table.take(np.linspace(0, len(table) - 1, min(len(table), 30)).astype(np.intp))
    headings, *rows = Listing(sample, {name: shown[name] for name in (first, *others)}).cells()
    label, *widths = (
        2.4 + min(max(*(1.1 * len(word) for word in words.split(" ")), *map(len, cells)), 26)
        for words, *cells in zip(headings, *rows, strict=True)
    )
    for count in range(1, len(others) + 2):
        parts = np.array_split(np.arange(len(others)), count)
        if all(label + sum(widths[k] for k in part) <= _LETTERS_ACROSS for part in parts):
            break
    return [
        Listing(
            table,
            {name: shown[name] for name in (first, *(others[k] for k in part))},
            caption + (f", part {number} of {len(parts)}" if len(parts) > 1 else ""),
            most=_MOST_ROWS,
        )
        for number, part in enumerate(parts, 1)
    ]
