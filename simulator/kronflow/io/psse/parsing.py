"""powerio's typed values for a RAW file, and an account of what they leave out."""

from __future__ import annotations

import json
import re
from typing import Any

from kronflow.io.psse.sections import RawFile, RawLine
from kronflow.io.reading import Reading, refusal
from kronflow.model.errors import Fault, InputError, name_some

Values = dict[str, Any]
"""The network, or one of its elements, as powerio serializes it: in per unit on the system base."""

_POWERIO = "0.11"
_DESCRIPTIVE = {
    "ZONE": "zones",
    "OWNER": "owners",
    "INTER-AREA TRANSFER": "transfers between areas",
    "MULTI-SECTION LINE": "the grouping of multi-section lines",
    "SUBSTATION": "the nodes and breakers inside substations",
}
_OF_NO_EFFECT = re.compile(r"system wide|retained in extras|control pointer|connectivity terminal")
"""powerio's remarks on solver settings, and on controls that stay at their saved state."""


def typed_values(raw: RawFile, reading: Reading) -> Values:
    powerio = _powerio(raw.name)
    transformers = raw.count_transformers()
    try:
        module = powerio.parse(raw.for_powerio(), format="psse")
        network = json.loads(powerio.serialize(module).text)["value"]["data"]
    except (powerio.PowerIOError, ValueError) as error:
        problem = str(error).rpartition("read error: ")[2]
        raise refusal(f"{problem}. Correct it.", raw.name, _line_of(problem, raw)) from None
    _require_every_record(network, raw, transformers)
    for finding in module.diagnostics:
        if not _OF_NO_EFFECT.search(finding.message):
            reading.note("reader_warning", f"The reader powerio remarks: {finding.message}")
    _account_for_devices(raw, reading)
    if unread := [words for section, words in _DESCRIPTIVE.items() if raw.records(section)]:
        words = f"These data have no part in a power flow, and were not read: {', '.join(unread)}."
        reading.note("fields_unread", words)
    return network


def _powerio(file: str) -> Any:
    cure = f'Install it with: pip install "powerio=={_POWERIO}.*"'
    try:
        import powerio
    except ImportError:
        raise InputError(f"Reading {file} needs powerio, kronflow's psse extra. {cure}") from None
    if not powerio.__version__.startswith(f"{_POWERIO}."):
        raise InputError(
            f"Reading {file} needs powerio {_POWERIO}, not {powerio.__version__}. {cure}"
        )
    return powerio


def _require_every_record(network: Values, raw: RawFile, transformers: int) -> None:
    """powerio takes any record that starts with 0 for the end of its section."""

    def count(*sections: str) -> int:
        return sum(len(raw.records(section)) for section in sections)

    for what, tables, records in (
        ("bus", ["buses"], count("BUS")),
        ("load", ["loads"], count("LOAD")),
        ("shunt", ["shunts"], count("FIXED SHUNT", "SWITCHED SHUNT")),
        ("generator", ["generators"], count("GENERATOR")),
        ("branch and transformer", ["branches", "transformers_3w"], count("BRANCH") + transformers),
        ("switching device", ["switches"], count("SYSTEM SWITCHING DEVICE")),
        ("two-terminal DC", ["hvdc"], count("TWO-TERMINAL DC") / 3),
    ):
        if (found := sum(len(network[table]) for table in tables)) != records:
            problem = f"{found} of its {records:g} {what} records can be read."
            raise refusal(
                f"{problem} Check that each is whole, and has a bus other than 0.", raw.name
            )


def _line_of(problem: str, raw: RawFile) -> int | None:
    """powerio quotes the value that it cannot read, but does not say where it stands."""
    if quoted := re.search(r'"(.+)"', problem):
        for lines in raw.sections.values():
            for line in lines:
                if quoted[1] in line.text and quoted[1] in line.fields:
                    return line.number
    return None


def _account_for_devices(raw: RawFile, reading: Reading) -> None:
    """Devices that are not modelled are refused if in service, and otherwise named in a note."""
    multi_terminal = [line for line in raw.records("MULTI-TERMINAL DC") if _starts_with_name(line)]
    idle = []
    for kind, records, status_field, default in (
        ("VSC DC line", raw.records("VSC DC LINE", 3), 1, 1),
        ("multi-terminal DC line", multi_terminal, 4, 0),
        ("FACTS device", raw.records("FACTS DEVICE"), 3, 1),
        ("induction machine at bus", raw.records("INDUCTION MACHINE"), 2, 1),
    ):
        for record in records:
            name = f"{kind} {record.word(0)}"
            if record.value(status_field, default) == 0:
                idle.append(name)
            else:
                reading.faults.append(_not_modelled(name, record, raw))
    for record in raw.records("GNE")[:1]:  # Its records have no fixed length.
        problem = f"GNE device {record.word(0)} is not modelled. Remove the GNE data."
        reading.faults.append(Fault(problem, raw.name, record.number))
    if idle:
        reading.note(
            "out_of_service",
            f"These elements are out of service, so they are left out: {name_some(idle)}.",
        )


def _starts_with_name(line: RawLine) -> bool:
    return line.text.lstrip()[0] in "'\"" or not line.word(0).isdigit()


def _not_modelled(name: str, record: RawLine, raw: RawFile) -> Fault:
    return Fault(
        f"{name} is in service, and is not modelled. Take it out of service, or replace it by "
        "loads or generators with its power.",
        raw.name,
        record.number,
        element=name,
    )
