"""A case as a set of tables: the files of a folder, or the sheets of a workbook."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io.reading import Reading, refusal, require_known_version, shown
from kronflow.io.tables.branches import read_branches, read_dc_lines
from kronflow.io.tables.cells import to_text
from kronflow.io.tables.loss import loss_formula_from
from kronflow.io.tables.network import read_buses, read_sites
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import CASE, CASE_KEYS, CASE_TABLES, heading_key
from kronflow.io.tables.units import SITE_COLUMNS, UnitTable, read_units
from kronflow.model.data import CaseData, NetworkData
from kronflow.model.errors import Fault, name_some, suggest
from kronflow.model.options import ReadOptions
from kronflow.model.types import Label
from kronflow.model.wording import Note, naming

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_ROLES = {name: schema.names[0] for schema in CASE_TABLES for name in schema.names}


@dataclass
class About:
    """What the `case` table says."""

    title: str = ""
    source: str = ""
    notes: list[Note] = field(default_factory=list)
    demand_mw: float | None = None
    base_mva: float = 100.0
    f_hz: float | None = None


@dataclass(frozen=True)
class Bundle:
    """Tables that came together, each with its bare and its full name."""

    place: str
    tables: list[tuple[str, str, Any]]


def folder_bundle(folder: Path) -> Bundle:
    try:
        files = sorted(path for path in folder.iterdir() if path.name[0] not in ".~")
    except OSError as error:
        raise refusal(f"cannot be read: {error.strerror}.", folder) from None
    tables = [
        (path.stem, path.name, path)
        for path in files
        if path.suffix.lower() in _ENDINGS or path.name.lower() in ("loss.json", "loss.m")
    ]
    return Bundle(str(folder), tables)


def named_bundle(tables: Mapping[Any, Any], place: object) -> Bundle:
    return Bundle(str(place), [(str(name), str(name), table) for name, table in tables.items()])


def tables_in(folder: Path, reading: Reading) -> dict[str, Any]:
    return by_role(folder_bundle(folder), reading)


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
            about.notes.append(Note("case_note", to_text(value)))
        elif key in ("title", "source"):
            setattr(about, key, to_text(value))
        else:
            try:
                setattr(about, key, records.number(value))
            except ValueError as error:
                records.fault(str(error), "value", at)
        seen.add(key)
    for key, number in (("base_mva", about.base_mva), ("f_hz", about.f_hz)):
        if number is not None and number <= 0:
            records.fault(f"{key} must be positive. Correct it.", "value")
    return about


def read_tables(
    name: str, tables: Mapping[str, Any], reading: Reading, returning: Collection[Label] = ()
) -> CaseData:
    """Read every table before giving up, so that all the faults are reported at once.

    `returning` are units and DC lines to put in service, whatever their status.
    """
    about, units, network, loss, profile = About(), None, None, None, None
    idle_lines: list[Label] = []
    if "case" in tables:
        with reading.carrying_on():
            about = read_about(tables["case"], reading)
    with reading.carrying_on():
        units = read_units(tables["units"], reading, returning)
    if "buses" in tables:
        with reading.carrying_on():
            network, idle_lines = _network(tables, units, about, reading, returning)
        if about.demand_mw is not None:
            problem = "the buses of a network give its demand. Remove demand_mw; use --demand."
            reading.faults.append(Fault(problem, name))
    elif units and (idle := [c for c in SITE_COLUMNS if units.records.filled(c).any()]):
        words = "Without buses and branches, {} [has|have] no effect."
        reading.note("sites_unused", naming(idle, words))
    if "loss" in tables and units:
        with reading.carrying_on():
            loss = loss_formula_from(
                tables["loss"], units.fleet.named_labels, reading, units.in_service
            )
    if "profile" in tables:
        from kronflow.io.tables.profiles import profile_from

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
        out_of_service=(*units.fleet.names(~units.in_service), *idle_lines),
        out_of_service_names=units.fleet.names_by_label(~units.in_service),
        read_with=partial(
            _read_again, name, {**tables, "units": units.records.sheet}, reading.options
        ),
    )


def _read_again(
    name: str, tables: Mapping[str, Any], options: ReadOptions, returning: Collection[Label]
) -> CaseData:
    return read_tables(name, tables, Reading(options), returning)


def _network(
    tables: Mapping[str, Any],
    units: UnitTable | None,
    about: About,
    reading: Reading,
    returning: Collection[Label],
) -> tuple[NetworkData | None, list[Label]]:
    """The network, and the DC lines that are out of service."""
    table = read_buses(tables["buses"], reading)
    buses, sites = table.buses, read_sites(units, table) if units else None
    branches = read_branches(tables["branches"], buses, about.base_mva, about.f_hz, reading)
    if sites is None:
        return None, []
    network = NetworkData(about.base_mva, buses, branches, sites)
    if "dclines" not in tables:
        return network, []
    lines, idle = read_dc_lines(tables["dclines"], buses, sites, reading, returning)
    return replace(network, dc_lines=lines), idle


def by_role(bundle: Bundle, reading: Reading) -> dict[str, Any]:
    """Sort tables by what they hold."""
    place = bundle.place
    tables, unread = {}, []
    names: dict[str, str] = {}
    for stem, name, table in bundle.tables:
        role = _ROLES.get(re.sub(r"[ _-]?(data|table)$", "", stem.strip().lower()))
        if role is None:
            unread.append(name)
        elif role in tables:
            raise refusal(f"{names[role]} and {name} are both the {role} table. Keep one.", place)
        else:
            tables[role], names[role] = table, name
    needed = [
        "units",
        *(("buses", "branches") if {"buses", "branches", "dclines"} & set(tables) else ()),
    ]
    if missing := [role for role in needed if role not in tables]:
        others = f" or rename one of {name_some(unread)}" if unread else ""
        raise refusal(f"there is no table called {missing[0]}. Add it{others}.", place)
    if unread:
        reading.note(
            "table_unread",
            f"These were not read, as no kind of table has such a name: {name_some(unread)}.",
        )
    return tables
