"""The table of a net that holds what pandapower has no column for: zones, ramps and the like."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kronflow.io.tables.units import apply_unit_table
from kronflow.model.errors import name_some
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet
from kronflow.model.wording import Note, naming

if TYPE_CHECKING:
    from pandapower import pandapowerNet

UNIT_EXTRAS = "kronflow_units"


def with_unit_extras(net: pandapowerNet, fleet: Fleet) -> tuple[Fleet, list[Note]]:
    """The table wins over the net's own columns, and a note says where the two disagree."""
    if (extras := net.get(UNIT_EXTRAS)) is None:
        return fleet, []
    known, notes = extras["unit"].isin(fleet.labels), []
    if not known.all():
        words = (
            f"The net's table {UNIT_EXTRAS} has [a row|rows] for {{}}, which "
            "[is not a unit|are not units] in service."
        )
        notes.append(Note("extras_unused", naming(extras["unit"][~known], words)))
    if not known.any():
        return fleet, notes
    changed = apply_unit_table(fleet, extras[known])[0]
    overridden = [
        f"{column} of {label}"
        for column in OPTIONAL_COLUMNS
        for own, stored in [(fleet.column(column), changed.column(column))]
        for label in fleet.names(~np.isnan(own) & ~np.isclose(own, stored, rtol=1e-9, atol=0))
    ]
    if overridden:
        words = (
            f"The net's table {UNIT_EXTRAS} sets {name_some(overridden)}, and overrides the net's "
            "own columns. Edit that table, or drop its column."
        )
        notes.append(Note("extras_override", words))
    return changed, notes
