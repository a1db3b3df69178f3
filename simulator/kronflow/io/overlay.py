"""A table of changes to the units of a case that already has them."""

from __future__ import annotations

from typing import Any

from kronflow.io.cells import LabelIndex
from kronflow.io.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.io.reading import Reading
from kronflow.io.records import Records, repeats
from kronflow.io.schema import UNITS
from kronflow.io.units import overlay
from kronflow.model.fleet import Fleet
from kronflow.model.types import Label

_SITE_COLUMNS = ("bus", "vm_pu", "p_mw", "q_mvar", "q_min_mvar", "q_max_mvar", "slack")


def apply_unit_table(
    fleet: Fleet, source: Any, options: ReadOptions = DEFAULT_OPTIONS
) -> tuple[Fleet, tuple[Label, ...]]:
    """The fleet with what the table says of its units, and those that were given a cost.

    A blank cell changes nothing. A piecewise cost replaces a polynomial one, and the reverse.
    """
    reading = Reading(options)
    records = Records(source, UNITS, reading)
    key = "name" if "name" in records and "unit" not in records else "unit"
    records.require(key)
    records.name_rows(key)
    units = records.positions(key, LabelIndex(fleet.labels), "unit")
    records.check(repeats(units), key, "an earlier row names the same unit. Keep one.")
    for column in _SITE_COLUMNS:
        if column in records:
            cure = "Change the case itself, or use --ignore-columns."
            records.fault(f"a table of changes cannot set this. {cure}", column)
    out = ~records.flags("in_service", default=True)
    records.check(out, "in_service", "take the unit out of service in the case itself.")
    changed, costed = overlay(fleet, records, units)
    reading.raise_faults()
    return changed, tuple(fleet.names(units[costed]))
