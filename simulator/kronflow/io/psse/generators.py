"""The machines of a RAW file, each with the voltage or the reactive power that it was saved at."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from kronflow.io.psse.parsing import Values
from kronflow.io.psse.sections import RawFile
from kronflow.io.reading import Reading
from kronflow.io.tables.records import repeats
from kronflow.model.data import BusData, SiteData
from kronflow.model.errors import Fault
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Label
from kronflow.model.wording import naming

_NO_LIMIT = 9999.0
"""PSS/E's default for each limit, where powerio gives 0."""
_AT_LIMIT_MVAR = 0.01
_AT_SET_POINT_PU = 2e-5


def read_generators(
    network: Values, raw: RawFile, buses: BusData, reading: Reading, returning: Collection[Label]
) -> tuple[Fleet, Bools, SiteData]:
    """All of them, which are in service, and the sites of those. `returning` are put in service."""
    machines, records = network["generators"], raw.records("GENERATOR")
    place = {label: at for at, label in enumerate(buses.labels)}
    bus = np.array([place[machine["bus"]] for machine in machines], dtype=np.intp)
    kind = np.array([row["kind"] for row in network["buses"]])[bus]
    names = [
        f"{m['bus']}-{record.word(1) or 1}" for m, record in zip(machines, records, strict=True)
    ]

    def column(name: str) -> Floats:
        return np.array([machine[name] or 0 for machine in machines], dtype=float)

    def field(place: int, default: float) -> Floats:
        return np.array([record.value(place, default) for record in records])

    def note(rows: Bools, code: str, words: str) -> None:
        if rows.any():
            reading.note(code, naming(np.array(names)[rows].tolist(), words))

    def check(wrong: Bools, problem: str) -> None:
        for at in np.flatnonzero(wrong).tolist():
            words = f"generator {names[at]}: {problem}"
            reading.faults.append(Fault(words, raw.name, records[at].number, element=at + 1))

    returns = np.array([row in returning for row in range(1, len(machines) + 1)], dtype=bool)
    switched_on = ((column("in_service") > 0) | returns) & buses.in_service[bus]
    live = switched_on & ((kind != "PQ") | returns)
    note(~switched_on, "out_of_service", "These generators are out of service: {}.")
    note(
        switched_on & ~live,
        "generator_at_load_bus",
        "[Generator|Generators] {} [stands|stand] at a type 1 bus, so [it is|they are] out of "
        "service, as in PSS/E.",
    )
    if not live.any():
        reading.faults.append(Fault("no generator is in service. Put one in.", raw.name))
    later = raw.revision >= 35
    p, p_max, p_min = column("pg"), field(16 + later, _NO_LIMIT), field(17 + later, -_NO_LIMIT)
    check(live & (p_min > p_max), "PB is above PT. Correct one.")
    unstated = p_min <= -_NO_LIMIT
    p_min = np.where(unstated, np.minimum(np.minimum(p, p_max), 0), p_min)
    words = (
        "[Generator|Generators] {} [has|have] PSS/E's default minimum of -9999 MW, which is taken "
        "as 0."
    )
    note(live & unstated, "range_assumed", words)
    q_min, q_max = _reactive_limits(network, p, field(5, -_NO_LIMIT), field(4, _NO_LIMIT))
    check(live & (q_min > q_max), "QB is above QT. Correct one.")

    holds = live & ((q_min < q_max) | (kind == "REF"))
    q, asked, saved = column("qg"), column("vg"), buses.vm_pu[bus]
    check(holds & (asked <= 0), "VS must be positive. Correct it.")
    regulated = column("regulated_bus")
    remote = (regulated > 0) & (regulated != column("bus")) & (kind != "REF")

    def of_plant(values: Floats) -> Floats:
        return np.bincount(bus[holds], values[holds], len(buses.labels)).astype(float)[bus]

    with np.errstate(invalid="ignore"):
        limited = (kind != "REF") & (
            ((saved < asked - _AT_SET_POINT_PU) & (of_plant(q - q_max) > -_AT_LIMIT_MVAR))
            | ((saved > asked + _AT_SET_POINT_PU) & (of_plant(q - q_min) < _AT_LIMIT_MVAR))
        )
    words = (
        "[Generator|Generators] {} [regulates|regulate] a remote bus; [it|each] holds its own at "
        "the saved voltage instead."
    )
    note(holds & remote, "remote_regulation", words)
    words = (
        "[Generator|Generators] {} [was|were] saved at a reactive limit; [it|each] holds the "
        "voltage that it reached."
    )
    note(holds & limited & ~remote, "saved_at_reactive_limit", words)
    wanted = np.where(remote | limited, saved, asked)
    by_bus = np.full(len(buses.labels), np.nan)
    for rows in (holds & returns, holds & ~returns):
        by_bus[bus[rows]] = wanted[rows]
    vm = np.where(holds, by_bus[bus], np.nan)
    words = (
        "[Generator|Generators] {} [takes|take] the set-point of another generator at [its|their] "
        "bus."
    )
    note(holds & (vm != wanted), "shared_set_point", words)
    slack = live & (kind == "REF")
    slack &= ~repeats(np.where(slack, bus, -1))
    q_min, q_max = (np.where(np.isinf(limit), np.nan, limit) for limit in (q_min, q_max))
    q = np.where(holds, q, q_max)
    fleet = Fleet.of(p_min_mw=p_min, p_max_mw=p_max).described(names, None)
    return fleet, live, SiteData(*(values[live] for values in (bus, vm, p, q, q_min, q_max, slack)))


def _reactive_limits(
    network: Values, p_mw: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """A renewable machine's may follow from its power factor instead."""
    low, high = np.where(low > -_NO_LIMIT, low, -np.inf), np.where(high < _NO_LIMIT, high, np.inf)
    stored = (network.get("detailed_connectivity") or {}).get("component_metadata", [])
    properties = {
        item["component"]["local_id"]: item["properties"]
        for item in stored
        if item["component"]["component_type"] == "generator"
    }
    for at, machine in enumerate(network["generators"]):
        own = properties.get(machine["uid"], {})
        mode, factor = float(own.get("psse_wmod", 0)), float(own.get("psse_wpf", 1)) or 1.0
        if mode in (2, 3):
            mvar = p_mw[at] * np.sqrt(max(1 - factor**2, 0)) / factor
            low[at], high[at] = (-abs(mvar), abs(mvar)) if mode == 2 else (mvar, mvar)
    return low, high
