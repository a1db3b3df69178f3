"""The systems and scenarios that ship with kronflow."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from kronflow.io.reading import Reading
from kronflow.io.tables.folders import read_about, read_tables, tables_in
from kronflow.model.options import DEFAULT_OPTIONS
from kronflow.model.table import Table


def data_dir(kind: Literal["networks", "scenarios"]) -> Path:
    """Inside the package in a wheel; at the root of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / kind if (package / kind).is_dir() else package.parents[1] / kind


def bundled_names() -> list[str]:
    return sorted(path.parent.name for path in data_dir("networks").glob("*/units.csv"))


def bundled_cases() -> Table:
    """One row for each system. The demand of one with only a profile is None."""
    rows = []
    for name in bundled_names():
        reading = Reading(DEFAULT_OPTIONS)
        tables = tables_in(data_dir("networks") / name, reading)
        about, case = read_about(tables["case"], reading), read_tables(name, tables, reading)
        buses = case.network.buses if case.network else None
        rows.append(
            {
                "name": name,
                "kind": "network" if buses else "fleet",
                "units": len(case.fleet),
                "buses": len(buses.labels) if buses else None,
                "demand_mw": round(float(buses.p_load_mw.sum()), 6) if buses else case.demand_mw,
                "title": about.title,
                "source": about.source,
                "note": " ".join(about.notes),
            }
        )
    return Table.from_records(rows)
