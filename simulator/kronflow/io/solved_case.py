"""A solved case as a file for other programs: MATPOWER `.m` or `.mat`, or pandapower JSON."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING

from kronflow.grid.case import Case
from kronflow.io.export import require_writable, write_files
from kronflow.io.matlab.writing import mat_bytes, matlab_text
from kronflow.io.matpower.matrices import HEADINGS
from kronflow.io.reading import VERSION_KEY, shown
from kronflow.model.errors import InputError
from kronflow.model.table import FORMAT_VERSION
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def require_exportable(
    case: Case, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """What can be known before the case is solved."""
    if Path(path).suffix.lower() not in (".m", ".mat", ".json"):
        raise InputError(f"Cannot export as {shown(Path(path).name)}. End it in .m, .mat or .json.")
    case.require_network("--export")
    require_writable([Path(path)], overwrite=overwrite)


def export_case(
    net: pandapowerNet, case: Case, path: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Note]:
    """Write the solved net of a dispatch of this case. The notes name what the file cannot hold."""
    require_exportable(case, path, overwrite=overwrite)
    target, notes = Path(path), list[Note]()
    content: str | bytes
    if target.suffix.lower() == ".json":
        import pandapower

        stamped = copy.copy(net)
        stamped[VERSION_KEY] = FORMAT_VERSION
        content = pandapower.to_json(stamped)
    else:
        from kronflow.io.matpower.from_network import matpower_fields

        fields, notes = matpower_fields(net, case)
        fields = {VERSION_KEY: float(FORMAT_VERSION), **fields}
        title = f"{case.name}, as dispatched by kronflow"
        if target.suffix.lower() == ".m":
            content = matlab_text(target.stem, title, fields, HEADINGS)
        else:
            content = mat_bytes(fields)
    if not case.line_limits:
        words = "The exported case keeps its ratings; it reads back the same with --no-line-limits."
        notes.append(Note("export_keeps_ratings", words))
    if (case.emission_price, case.emission_cap, case.reserve_mw) != (None, None, None):
        words = (
            "The exported case has no emission price, cap or reserve. Give them again "
            "when you solve it."
        )
        notes.append(Note("export_without_requirements", words))
    write_files(target.parent, {target.name: content}, overwrite=overwrite)
    return notes
