"""The headings of a profile's series that belong to one element, such as `available_mw:wind`."""

from __future__ import annotations

import re

from kronflow.io.tables.cells import to_label

PER_ELEMENT = {
    "p_load_mw": r"(?:p[ _]?load|load[ _]?p|load|pd)",
    "q_load_mvar": r"(?:q[ _]?load|load[ _]?q|qd)",
    "available_mw": r"(?:available|availability|p[ _]?max)",
}
"""Columns written as `available_mw:wind`, with the other spellings of their first part."""
PER_UNIT = ("p_mw", "c1", "in_service")
"""Those with one spelling only."""
BY_ELEMENT = (*PER_ELEMENT, *PER_UNIT)


def element_column(heading: str) -> str | None:
    """Both `p_load_mw:3` and `P load 3 (MW)` are the active power of load 3."""
    kind, _, label = (part.strip() for part in heading[:300].partition(":"))
    if label and kind.lower() in (*PER_UNIT, "demand_mw"):
        return f"{kind.lower()}:{to_label(label)}"
    for kind, stem in PER_ELEMENT.items():
        unit = kind.rpartition("_")[2]
        mark = rf"(?:[ _]{unit}| ?[(\[]{unit}[)\]])"
        spellings = (
            rf"{stem}{mark}? ?: ?(.+)",
            rf"{stem}{mark}[ _.](.+)",
            rf"{stem}[ _](.+){mark}",
        )
        for spelling in spellings:
            match = re.fullmatch(spelling, heading[:300], re.IGNORECASE)
            if match and match[1].strip():
                return f"{kind}:{to_label(match[1].strip())}"
    return None
