"""A case as a set of tables: the files of a folder, or the sheets of a workbook."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io.reading import Reading, refusal, require_known_version, shown
from kronflow.io.tables.cells import to_text
from kronflow.io.tables.loss import loss_formula_from
from kronflow.io.tables.network import read_branches, read_buses, read_sites
from kronflow.io.tables.profiles import profile_from
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import CASE, CASE_KEYS, CASE_TABLES, heading_key
from kronflow.io.tables.sheets import is_pandas, workbook_sheets
from kronflow.io.tables.units import UnitTable, read_units
from kronflow.model.data import CaseData, NetworkData
from kronflow.model.errors import Fault, name_some, suggest

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_ROLES = {name: schema.names[0] for schema in CASE_TABLES for name in schema.names}


@dataclass
class About:
    """What the `case` table says."""

    title: str = ""
    source: str = ""
    notes: list[str] = field(default_factory=list)
    demand_mw: float | None = None
    base_mva: float = 100.0


def tables_in(folder: Path, reading: Reading) -> dict[str, Any]:
    try:
        files = sorted(path for path in folder.iterdir() if path.name[0] not in ".~")
    except OSError as error:
        raise refusal(f"cannot be read: {error.strerror}.", folder) from None
    tables = [
        (path.stem, path.name, path)
        for path in files
        if path.suffix.lower() in _ENDINGS or path.name.lower() in ("loss.json", "loss.m")
    ]
    return _by_role(tables, folder, reading)


def tables_in_workbook(data: bytes, path: Path, reading: Reading) -> dict[str, Any]:
    sheets = workbook_sheets(data, str(path))
    if len(sheets) == 1:
        return {"units": sheets.popitem()[1]}
    return _by_role([(name, name, sheet) for name, sheet in sheets.items()], path, reading)


def tables_in_dict(source: dict[Any, Any], reading: Reading) -> dict[str, Any]:
    """Tables by their names, or else the columns of one table of units."""
    if not any(isinstance(item, dict) or is_pandas(item, "DataFrame") for item in source.values()):
        return {"units": source}
    named = [(str(name), str(name), item) for name, item in source.items()]
    return _by_role(named, "dict", reading)


def read_about(source: Any, reading: Reading) -> About:
    records = Records(source, CASE, reading)
    records.require("key", "value")
    about = About()
    keys = {heading_key(key): key for key in CASE_KEYS} | {"demand": "demand_mw"}
    values = records.columns.get("value", [""] * len(records))
    seen = set()
    for at, word in records.parsed("key", to_text, required=True).items():
        key, value = keys.get(heading_key(word)), values[at]
        if key is None:
            records.fault(f"unknown key {shown(word)}. {suggest(word[:99], CASE_KEYS)}", "key", at)
        elif key in seen and key != "note":
            records.fault(f"{key} is given twice. Keep one.", "key", at)
        elif value == "":
            continue
        elif key == "format_version":
            require_known_version(to_text(value), records.file)
        elif key == "note":
            about.notes.append(to_text(value))
        elif key in ("title", "source"):
            setattr(about, key, to_text(value))
        else:
            try:
                setattr(about, key, records.number(value))
            except ValueError as error:
                records.fault(str(error), "value", at)
        seen.add(key)
    if about.base_mva <= 0:
        records.fault("base_mva must be positive. Correct it.", "value")
    return about


def read_tables(name: str, tables: Mapping[str, Any], reading: Reading) -> CaseData:
    """Read every table before giving up, so that all the faults are reported at once."""
    about, units, network, loss, profile = About(), None, None, None, None
    if "case" in tables:
        with reading.carrying_on():
            about = read_about(tables["case"], reading)
    with reading.carrying_on():
        units = read_units(tables["units"], reading)
    if "buses" in tables:
        with reading.carrying_on():
            network = _network(tables, units, about, reading)
        if about.demand_mw is not None:
            problem = "the buses of a network give its demand. Remove demand_mw; use --demand."
            reading.faults.append(Fault(problem, name))
    if "loss" in tables and units:
        with reading.carrying_on():
            loss = loss_formula_from(tables["loss"], units.fleet.labels, reading, units.in_service)
    if "profile" in tables:
        with reading.carrying_on():
            profile = profile_from(tables["profile"], reading)
    reading.raise_faults()
    assert units is not None
    return CaseData(
        name=name,
        fleet=units.fleet.take(np.flatnonzero(units.in_service)),
        demand_mw=about.demand_mw,
        loss=loss,
        network=network,
        profile=profile,
        uncosted=tuple(units.fleet.names(units.uncosted)),
        notes=(*about.notes, *reading.notes),
    )


def _network(
    tables: Mapping[str, Any], units: UnitTable | None, about: About, reading: Reading
) -> NetworkData | None:
    buses = read_buses(tables["buses"], reading)
    sites = read_sites(units, buses) if units else None
    branches = read_branches(tables["branches"], buses, reading)
    return NetworkData(about.base_mva, buses, branches, sites) if sites else None


def _by_role(found: list[tuple[str, str, Any]], place: object, reading: Reading) -> dict[str, Any]:
    """Sort tables, each with its bare and its full name, by what they hold."""
    tables, unread = {}, []
    names: dict[str, str] = {}
    for stem, name, table in found:
        role = _ROLES.get(re.sub(r"[ _-]?(data|table)$", "", stem.strip().lower()))
        if role is None:
            unread.append(name)
        elif role in tables:
            raise refusal(f"{names[role]} and {name} are both the {role} table. Keep one.", place)
        else:
            tables[role], names[role] = table, name
    needed = ["units", *(("buses", "branches") if {"buses", "branches"} & set(tables) else ())]
    if missing := [role for role in needed if role not in tables]:
        others = f" or rename one of {name_some(unread)}" if unread else ""
        raise refusal(f"there is no table called {missing[0]}. Add it{others}.", place)
    if unread:
        reading.notes.append(f"not read, as no table has such a name: {name_some(unread)}.")
    return tables
