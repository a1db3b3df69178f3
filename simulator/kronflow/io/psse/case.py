"""A RAW file as a case, with every tap, switched shunt and DC line at its saved state."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kronflow.io.matpower.matrices import positive
from kronflow.io.psse.branches import read_branches
from kronflow.io.psse.dc_lines import read_dc_lines
from kronflow.io.psse.generators import read_generators
from kronflow.io.psse.parsing import Values, typed_values
from kronflow.io.psse.sections import RawFile, split_sections
from kronflow.io.reading import Reading
from kronflow.io.text import decode
from kronflow.model.data import BranchData, BusData, CaseData, NetworkData
from kronflow.model.errors import Fault
from kronflow.model.options import ReadOptions
from kronflow.model.types import Complexes, Label
from kronflow.model.wording import naming

_NOT_QUITE_0_MVA = 1e-9
"""A load's parts are kept as shares of its total, which may cancel."""


def read_psse(data: bytes, path: Path, reading: Reading) -> CaseData:
    raw = split_sections(decode(data, str(path), reading.options)[0], str(path))
    return _case(path.stem, raw, reading.options, ())


def _case(name: str, raw: RawFile, options: ReadOptions, returning: Collection[Label]) -> CaseData:
    reading = Reading(options)
    network = typed_values(raw, reading)
    buses = _buses(network, raw, reading)
    saved_buses = len(buses.labels)
    branches, buses = read_branches(network, raw, buses, reading)
    machines, live, sites = read_generators(network, raw, buses, reading, returning)
    fleet = machines.take(np.flatnonzero(live))
    dc_lines = read_dc_lines(raw, buses, reading)
    reading.raise_faults()
    if dc_lines is not None:  # A generator at a converter's bus keeps its set-point.
        set_vm_pu, holds = buses.vm_pu.copy(), ~np.isnan(sites.vm_pu)
        set_vm_pu[sites.bus[holds]] = sites.vm_pu[holds]
        dc_lines = replace(
            dc_lines, vm_pu=set_vm_pu[np.array([dc_lines.from_bus, dc_lines.to_bus])]
        )
    _note_controls(network, reading)
    _note_current_ratings(raw, branches, reading)
    return CaseData(
        name=name,
        fleet=fleet,
        network=NetworkData(network["base_mva"], buses, branches, sites, dc_lines, saved_buses),
        uncosted=tuple(fleet.names(fleet.p_max_mw > fleet.p_min_mw)),
        notes=tuple(reading.notes),
        out_of_service=tuple(machines.names(~live)),
        out_of_service_names=machines.names_by_label(~live),
        read_with=partial(_case, name, raw, options),
    )


def _buses(network: Values, raw: RawFile, reading: Reading) -> BusData:
    rows = network["buses"]
    place = {bus["id"]: at for at, bus in enumerate(rows)}

    def column(name: str) -> np.ndarray:
        return np.array([bus[name] for bus in rows], dtype=float)

    def summed(elements: str, real: str, imag: str, part_of: str | None = None) -> Complexes:
        total = np.zeros(len(rows), dtype=complex)
        for element in network[elements]:
            values = element[part_of] if part_of else element
            if element["in_service"] and values:
                total[place[element["bus"]]] += complex(values[real], values[imag])
        return total

    for elements in ("loads", "shunts"):
        if idle := dict.fromkeys(e["bus"] for e in network[elements] if not e["in_service"]):
            words = f"The {elements} that are out of service were left out at [bus|buses] {{}}."
            reading.note("out_of_service", naming(idle, words))
    load, shunt = summed("loads", "p", "q"), summed("shunts", "g", "b")
    current, impedance = (
        summed("loads", f"p_constant_{kind}", f"q_constant_{kind}", "voltage_model")
        for kind in ("current", "impedance")
    )
    for side in ("real", "imag"):
        total = getattr(load, side)
        varies = (getattr(current, side) != 0) | (getattr(impedance, side) != 0)
        total[varies & (np.abs(total) < _NOT_QUITE_0_MVA)] = _NOT_QUITE_0_MVA
    live = np.array([bus["kind"] != "ISOLATED" for bus in rows])
    low, high = positive(column("vmin")), positive(column("vmax"))
    for at in np.flatnonzero(live & (low > high)):
        problem = f"bus {rows[at]['id']}: NVLO is above NVHI. Correct one."
        reading.faults.append(Fault(problem, raw.name, raw.records("BUS")[at].number))
    dependent = current.any() or impedance.any()
    return BusData(
        labels=tuple(place),
        names=tuple(str(bus["name"] or "").strip() for bus in rows),
        areas=tuple(bus["area"] or 1 for bus in rows),
        in_service=live,
        vn_kv=positive(column("base_kv")),
        p_load_mw=load.real,
        q_load_mvar=load.imag,
        p_shunt_mw=shunt.real,
        q_shunt_mvar=shunt.imag,
        vm_min_pu=low,
        vm_max_pu=high,
        vm_pu=np.nan_to_num(positive(column("vm")), nan=1.0),
        va_degree=column("va"),
        current_load_mva=current if dependent else None,
        impedance_load_mva=impedance if dependent else None,
    )


def _note_controls(network: Values, reading: Reading) -> None:
    three_winding = (unit.get("value", unit) for unit in network["transformers_3w"])
    windings = [*network["branches"], *(w for unit in three_winding for w in unit["windings"])]
    counts = {
        "tap changers and phase shifters": sum(
            bool((winding.get("control") or {}).get("enabled")) for winding in windings
        ),
        "switched shunts": sum(
            bool(shunt["in_service"] and shunt["control"]) for shunt in network["shunts"]
        ),
    }
    if controls := [f"{what} ({count})" for what, count in counts.items() if count]:
        reading.note("controls_fixed", naming(controls, "The {} stay at their saved positions."))
    if areas := [area["number"] for area in network["areas"] if area["net_interchange"]]:
        words = naming(areas, "The scheduled interchange of [area|areas] {} is not enforced.")
        reading.note("interchange_unused", words)
    limits = [(bus["evlo"], bus["evhi"]) for bus in network["buses"]]
    if any(limit is not None for pair in limits for limit in pair):
        words = "The emergency voltage limits of buses are not read; --emergency-vm gives a range."
        reading.note("fields_unread", words)


def _note_current_ratings(raw: RawFile, branches: BranchData, reading: Reading) -> None:
    kinds = [name for k, name in ((3, "transformers"), (4, "lines")) if raw.header.value(k, 0) > 0]
    if kinds and (branches.limit > 0).any():
        reading.note(
            "ratings_as_mva",
            f"The file rates {' and '.join(kinds)} by current, expressed in MVA. All ratings are "
            "applied in MVA, unless --flow-limit current is given.",
        )
