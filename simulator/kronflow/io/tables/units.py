"""Tables of units: a whole fleet, or changes to one."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, shown
from kronflow.io.tables.cells import Cell, LabelIndex, plain_signs, to_label, to_text
from kronflow.io.tables.records import Records, repeats
from kronflow.io.tables.schema import UNITS, heading_key
from kronflow.model.costs import Piecewise
from kronflow.model.errors import name_some
from kronflow.model.fleet import Fleet, Interval
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Bools, Floats, Ints, Label

_PLACING = ("bus", "vm_pu", "q_min_mvar", "q_max_mvar")
_SITE_COLUMNS = (*_PLACING, "p_mw", "q_mvar", "slack")
_RANGE = ("p_min_mw", "p_max_mw")
_POLYNOMIAL = ("c0", "c1", "c2", "c3")
_RAMPS = ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
_END = r"(-?[\d.,]++(?:[eE][-+]?\d+)?)"
_PAIR = re.compile(rf"{_END}(?: ?(?:-|:|to) ?| ){_END}")


@dataclass(frozen=True, eq=False)
class UnitTable:
    """Every row of the table, in service or not."""

    records: Records
    fleet: Fleet
    in_service: Bools
    uncosted: Bools


def read_units(source: Any, reading: Reading) -> UnitTable:
    records = Records(source, UNITS, reading)
    limits.require_within(len(records), limits.MAX_UNITS, "units", records.file)
    labels = records.name_rows("unit", "name")
    records.require(*_RANGE)
    low, high = (records.numbers(name, required=True, finite=False) for name in _RANGE)
    bare = Fleet.of(labels=labels, p_min_mw=low, p_max_mw=high)
    fleet, costed = _overlay(bare, records, np.arange(len(records)))
    _check_cost_gaps(records)
    in_service = records.flags("in_service", default=True)
    if not in_service.any():
        records.fault("no unit is in service. Put one in.", "in_service")
    elif not in_service.all():
        reading.note(
            "out_of_service", f"units out of service: {name_some(fleet.names(~in_service))}."
        )
    return UnitTable(records, fleet, in_service, ~costed & (high > low) & in_service)


@dataclass(frozen=True)
class Placement:
    """What a row of changes says of its unit's place in a network. Blank cells are None or NaN."""

    label: Label
    bus: Label | None
    vm_pu: float
    q_min_mvar: float
    q_max_mvar: float


def unit_placements(source: Any, options: ReadOptions = DEFAULT_OPTIONS) -> list[Placement]:
    """One for each row of a table of changes."""
    records, _ = _changes(source, Reading(options))
    buses = records.parsed("bus", to_label)
    columns = np.column_stack([set_points(records), *records.bounds("q_min_mvar", "q_max_mvar")])
    records.reading.raise_faults()
    return [
        Placement(label, buses.get(at), *columns[at].tolist())
        for at, label in enumerate(records.elements)
    ]


def set_points(records: Records) -> Floats:
    vm = records.numbers("vm_pu")
    records.check((vm < 0.5) | (vm > 1.5), "vm_pu", "write the voltage in pu, from 0.5 to 1.5.")
    return vm


def _changes(source: Any, reading: Reading) -> tuple[Records, str]:
    records = Records(source, UNITS, reading)
    key = "name" if "name" in records and "unit" not in records else "unit"
    records.require(key)
    records.name_rows(key)
    return records, key


def apply_unit_table(
    fleet: Fleet,
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    placed: bool = False,
    notes: list[str] | None = None,
) -> tuple[Fleet, tuple[Label, ...]]:
    """The fleet with what the table says of its units, and those that were given a cost.

    A blank cell changes nothing. A piecewise cost replaces a polynomial one, and the reverse.
    `placed` says that the caller applies `unit_placements`. Remarks are added to `notes`.
    """
    reading = Reading(options, notes=[] if notes is None else notes)
    records, key = _changes(source, reading)
    units = records.positions(key, LabelIndex(fleet.labels), "unit")
    records.check(repeats(units), key, "an earlier row names the same unit. Keep one.")
    for column in _SITE_COLUMNS:
        if column in records and not (placed and column in _PLACING):
            cure = "Change the case itself, or use --ignore-columns."
            records.fault(f"a table of changes cannot set this. {cure}", column)
    out = ~records.flags("in_service", default=True)
    records.check(out, "in_service", "take the unit out of service in the case itself.")
    changed, costed = _overlay(fleet, records, units)
    reading.raise_faults()
    return changed, tuple(fleet.names(units[costed]))


def _overlay(fleet: Fleet, records: Records, units: Ints) -> tuple[Fleet, Bools]:
    """Lay each record over the unit at its position; also tell which records give a cost."""
    known = units >= 0

    def laid(old: Floats, column: str, *, finite: bool = True) -> Floats:
        new, given = old.copy(), records.filled(column) & known
        new[units[given]] = records.numbers(column, finite=finite)[given]
        return new

    def by_record(values: Floats) -> Floats:
        return np.append(values, np.nan)[units]

    _settle_abc(records)
    low, high = (laid(getattr(fleet, name), name, finite=False) for name in _RANGE)
    endless = (by_record(low) == by_record(high)) & np.isinf(by_record(low))
    records.check(endless, "p_min_mw", "the output cannot be infinite. Correct the limits.")
    for at in np.flatnonzero(by_record(low) > by_record(high)).tolist():
        sizes = f"{low[units[at]]:g} MW is above the maximum of {high[units[at]]:g} MW"
        records.fault(f"the minimum of {sizes}. Correct one.", "p_min_mw", at)
    up, down = (laid(getattr(fleet, name), name, finite=False) for name in _RAMPS)
    for name, ramp in zip(_RAMPS, (up, down), strict=True):
        records.check(by_record(ramp) < 0, name, "a ramp rate cannot be negative. Give its size.")
    valve = {name: laid(getattr(fleet.costs, name), name) for name in ("valve_e", "valve_f")}
    for name, other in (("valve_e", "valve_f"), ("valve_f", "valve_e")):
        alone = ~records.filled(name) & (by_record(valve[name]) == 0)
        alone &= np.abs(by_record(valve[other])) > 0
        records.check(alone & records.filled(other), name, f"{other} needs this too. Fill it in.")

    sloped = np.any([records.filled(name) for name in _POLYNOMIAL[1:]], axis=0) & known
    stepped = records.filled("piecewise") & known
    costed = (sloped | stepped | records.filled("c0")) & known
    kept = ~np.isin(np.arange(len(fleet)), units[stepped])
    polynomial = {
        name: laid(np.where(kept, getattr(fleet.costs, name), 0.0), name) for name in _POLYNOMIAL
    }
    recosted = set(units[sloped].tolist())
    curves = {unit: c for unit, c in fleet.costs.piecewise.items() if unit not in recosted}
    found = records.parsed("piecewise", partial(_piecewise, records))
    curves |= {int(units[at]): curve for at, curve in found.items() if known[at]}
    moved = np.isfinite(low) & (low != fleet.p_min_mw)
    origin = np.where(moved, low, fleet.costs.valve_origin_mw)

    zones = dict(fleet.zones)
    given_zones = records.parsed("zones", partial(_zones, records))
    zones |= {int(units[at]): found for at, found in given_zones.items() if known[at]}
    for at, unit in enumerate(units.tolist()):
        if any(a < low[unit] and high[unit] < b for a, b in zones.get(unit, ())):
            span = f"{low[unit]:g} to {high[unit]:g} MW"
            records.fault(f"a zone covers the unit's whole range, {span}. Narrow it.", "zones", at)
    costs = replace(fleet.costs, **polynomial, **valve, piecewise=curves, valve_origin_mw=origin)
    p0 = laid(fleet.p0_mw, "p0_mw")
    zones = {unit: found for unit, found in zones.items() if found}
    return Fleet(fleet.labels, low, high, costs, p0, up, down, zones), costed


def _settle_abc(records: Records) -> None:
    """Papers disagree on whether a is the constant; units in the headings or the option decide."""
    present = [name for name in "abc" if name in records]
    if not present:
        return
    keys = {name: heading_key(records.headings.get(name, "")) for name in "ac"}
    squared = [name for name, key in keys.items() if "2" in key]
    order = records.reading.options.abc
    if len(squared) == 1:
        order = "quadratic-first" if squared == ["a"] else "constant-first"
    if order is None or len(present) < 3:
        cure = "Rename them c0 (constant), c1 and c2 (quadratic)"
        if len(present) == 3:
            cure += ", or use --abc constant-first or --abc quadratic-first"
        problem = "are ambiguous: a may be the constant or the quadratic term"
        records.fault(f"cost columns {', '.join(present)} {problem}. {cure}.")
        return
    for old, new in zip("cba" if order == "quadratic-first" else "abc", _POLYNOMIAL, strict=False):
        records.rename(old, new)


def _check_cost_gaps(records: Records) -> None:
    """A gap among a unit's coefficients may be a slip, so it never passes unremarked."""
    filled = {name: records.filled(name) for name in _POLYNOMIAL}
    polynomial = np.asarray(np.any(list(filled.values()), axis=0))
    piecewise = records.filled("piecewise")
    if "c1" in records:
        gap = polynomial & ~filled["c1"] & ~piecewise
        records.check(gap, "c1", "this is empty or NaN. Fill it in; 0 if there is no such term.")
    for name in ("c0", "c2"):
        gaps = np.flatnonzero(polynomial & ~filled[name] & ~piecewise)
        if name in records and len(gaps):
            names = name_some(records.elements[at] for at in gaps)
            records.reading.note("empty_cost", f"an empty {name} was read as 0 for unit {names}.")


def _pairs(records: Records, cell: Cell, example: str) -> list[Interval]:
    """Pairs of numbers, as in 210-240;350-380 or [210, 240] [350, 380]."""
    text = " ".join(plain_signs(str(to_label(cell))).split())
    bracketed = re.findall(r"[\[(]([^\[\]()]*)[\])]", text)
    if bracketed and not re.sub(r"[\[(][^\[\]()]*[\])]|[\[\]() ,;]", "", text):
        parts = [
            p.replace(",", ", ") if re.fullmatch(r"[\d.]+,[\d.]+", p) else p for p in bracketed
        ]
    else:
        parts = re.split(r"[;|]", text)
        if len(parts) == 1 and len(re.findall(r"\d ?[-:]", text)) > 1:
            parts = re.split(r"(?<=\d),? (?=\d)", text)
    pairs = []
    for part in filter(None, map(str.strip, parts)):
        match = _PAIR.fullmatch(part.replace(", ", " "))
        if match is None:
            raise ValueError(f"{shown(cell)} is not a list of pairs. Write it as {example}.")
        pairs.append((records.number(match[1]), records.number(match[2])))
    return pairs


def _zones(records: Records, cell: Cell) -> tuple[Interval, ...]:
    if to_text(cell).lower() in ("none", "[]"):
        return ()
    zones = sorted(_pairs(records, cell, "210-240;350-380"))
    for low, high in zones:
        if low >= high:
            raise ValueError(f"zone {low:g}-{high:g} must start below its end. Correct it.")
    for (a, b), (c, d) in pairwise(zones):
        if c < b:
            raise ValueError(f"zones {a:g}-{b:g} and {c:g}-{d:g} overlap. Join them.")
    return tuple(zones)


def _piecewise(records: Records, cell: Cell) -> Piecewise:
    points = _pairs(records, cell, "MW:cost points, such as 0:0;50:900;100:2000")
    if len(points) < 2 or any(b[0] - a[0] < 1e-12 for a, b in pairwise(points)):
        raise ValueError("a piecewise cost needs two or more points, in order of rising MW.")
    return Piecewise(*zip(*points, strict=True))
