"""Tables of units: a whole fleet, or changes to one."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, pairwise
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, shown
from kronflow.io.tables.cells import Cell, LabelIndex, plain_signs, to_flag, to_label, to_text
from kronflow.io.tables.records import Records, repeats
from kronflow.io.tables.schema import UNITS
from kronflow.io.tables.textbook import POLYNOMIAL, resolve_cost_columns
from kronflow.model.commitment import ColdStarts
from kronflow.model.costs import Piecewise
from kronflow.model.errors import name_some
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet, Interval
from kronflow.model.number_formats import listed
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Bools, Floats, Ints, Label
from kronflow.model.wording import Note, naming

_PLACING = ("bus", "vm_pu", "q_min_mvar", "q_max_mvar")
SITE_COLUMNS = (*_PLACING, "p_mw", "q_mvar", "slack", "cq0", "cq1", "cq2", "capability", "q_per_mw")
_ELEMENT = re.compile(r"(sgen|storage|load)[ _:]?(\d{1,18})", re.IGNORECASE)
_RANGE = ("p_min_mw", "p_max_mw")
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


def read_units(source: Any, reading: Reading, returning: Collection[Label] = ()) -> UnitTable:
    records = Records(source, UNITS, reading)
    limits.require_within(len(records), limits.MAX_UNITS, "units", records.file)
    labels = records.name_rows("unit", "name")
    low = records.numbers("p_min_mw", 0.0, finite=False)
    high = records.numbers("p_max_mw", np.inf, finite=False)
    for name, taken in zip(_RANGE, ("0", "unlimited"), strict=True):
        if names := list(compress(labels, ~records.filled(name))):
            words = f"Since {name} is not given for [unit|units] {{}}, it is taken as {taken}."
            reading.note("open_range", naming(names, words))
    bare = Fleet.of(labels=labels, p_min_mw=low, p_max_mw=high)
    fleet, costed = _overlay(bare, records, np.arange(len(records)))
    _check_cost_gaps(records)
    bare_rows = ~costed & ~records.filled("p_min_mw") & ~records.filled("p_max_mw")
    records.check(
        bare_rows, "p_max_mw", "this row has neither limits nor a cost. Fill in or remove it."
    )
    in_service = records.flags("in_service", default=True) | [k in returning for k in labels]
    if not in_service.any():
        records.fault("no unit is in service. Put one in.", "in_service")
    elif not in_service.all():
        reading.note(
            "out_of_service",
            f"These units are out of service: {name_some(fleet.names(~in_service))}.",
        )
    return UnitTable(records, fleet, in_service, ~costed & (high > low) & in_service)


def set_points(records: Records, column: str = "vm_pu") -> Floats:
    vm = records.numbers(column)
    records.check((vm < 0.5) | (vm > 1.5), column, "write the voltage in pu, from 0.5 to 1.5.")
    return vm


class UnitChanges:
    """A table of changes to a fleet. A blank cell changes nothing."""

    def __init__(
        self, source: Any, options: ReadOptions = DEFAULT_OPTIONS, notes: Sequence[Note] = ()
    ) -> None:
        """`notes` are those from opening `source`, if it is the `sheet` of an earlier table."""
        self.reading = Reading(options, notes=list(notes))
        self._records = records = Records(source, UNITS, self.reading)
        self.sheet = records.sheet
        self._key = "name" if "name" in records and "unit" not in records else "unit"
        records.require(self._key)
        records.name_rows(self._key)
        self._placed = np.zeros(len(records), dtype=bool)

    @property
    def labels(self) -> list[Label]:
        return self._records.elements

    def statuses(self) -> dict[Label, bool]:
        """Of the units whose `in_service` is filled in."""
        found = self._records.parsed("in_service", to_flag)
        return {self.labels[at]: status for at, status in found.items() if self.labels[at] != ""}

    def relabel(self, labels: Mapping[Label, Label]) -> None:
        """Rows that go by a name get the label that it stands for."""
        records = self._records
        records.elements = [labels.get(own, own) for own in self.labels]
        records.columns[self._key] = [str(label) for label in records.elements]

    def drop_rows(self, labels: Collection[Label]) -> None:
        kept = [at for at, label in enumerate(self.labels) if label not in labels]
        self._records.elements = [self.labels[at] for at in kept]
        self._records.keep(kept)
        self._placed = self._placed[kept]

    def newcomers(self, known: Sequence[Label]) -> dict[Label, dict[str, Any]]:
        """The rows that name an element of a net or give a bus, with their place in the network."""
        records, index = self._records, LabelIndex(known)
        buses = records.parsed("bus", to_label)
        columns = np.column_stack(
            [set_points(records), *records.bounds("q_min_mvar", "q_max_mvar")]
        )
        found: dict[Label, dict[str, Any]] = {}
        for at, label in enumerate(records.elements):
            element = _ELEMENT.fullmatch(str(label))
            if index.find(label) is None and (element or at in buses):
                self._placed[at] = True
                label = f"{element[1].lower()} {int(element[2])}" if element else label
                found[label] = dict(
                    zip(_PLACING, [buses.get(at), *columns[at].tolist()], strict=True)
                )
                if not element and not records.filled("p_max_mw")[at]:
                    records.fault("a new unit needs its maximum. Fill it in.", "p_max_mw", at)
        self.reading.raise_faults()
        return found

    def applied(self, fleet: Fleet) -> tuple[Fleet, tuple[Label, ...]]:
        """The changed fleet, and the units that were given a cost.

        A piecewise cost replaces a polynomial one, and the reverse.
        """
        records, key = self._records, self._key
        units = records.positions(key, LabelIndex(fleet.labels), "unit")
        records.check(repeats(units), key, "an earlier row names the same unit. Keep one.")
        for column in SITE_COLUMNS:
            given = records.filled(column) & ~(self._placed & (column in _PLACING))
            whom = "for a unit that is there already" if column in _PLACING else "at all"
            cure = "Change the case itself, or use --ignore-columns."
            records.check(
                given & (units >= 0), column, f"a table of changes cannot set this {whom}. {cure}"
            )
        records.flags("in_service", default=True)  # For its faults; `statuses` has its values.
        changed, costed = _overlay(fleet, records, units)
        self.reading.raise_faults()
        return changed, tuple(fleet.names(units[costed]))


def apply_unit_table(
    fleet: Fleet, source: Any, options: ReadOptions = DEFAULT_OPTIONS
) -> tuple[Fleet, tuple[Label, ...]]:
    return UnitChanges(source, options).applied(fleet)


def _overlay(fleet: Fleet, records: Records, units: Ints) -> tuple[Fleet, Bools]:
    """Lay each record over the unit at its position; also tell which records give a cost."""
    known = units >= 0

    def laid(old: Floats, column: str, *, finite: bool = True) -> Floats:
        new, given = old.copy(), records.filled(column) & known
        new[units[given]] = records.numbers(column, finite=finite)[given]
        return new

    def by_record(values: Floats) -> Floats:
        return np.append(values, np.nan)[units]

    resolve_cost_columns(records)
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

    sloped = np.any([records.filled(name) for name in POLYNOMIAL[1:]], axis=0) & known
    stepped = records.filled("piecewise") & known
    costed = (sloped | stepped | records.filled("c0")) & known
    kept = ~np.isin(np.arange(len(fleet)), units[stepped])
    polynomial = {
        name: laid(np.where(kept, getattr(fleet.costs, name), 0.0), name) for name in POLYNOMIAL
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
    changed = replace(
        fleet,
        p_min_mw=low,
        p_max_mw=high,
        costs=costs,
        p0_mw=p0,
        ramp_up_mw_per_h=up,
        ramp_down_mw_per_h=down,
        zones=zones,
    )
    numeric = (name for name in OPTIONAL_COLUMNS if name not in ("must_run", "startup_cost"))
    optional = {name: laid(fleet.column(name), name) for name in numeric if name in records}
    changed = _with_starts(changed.with_columns(**optional), records, units)
    changed = _with_descriptions(changed, records, units)
    record_of = {unit: at for at, unit in enumerate(units.tolist())}
    for unit, column, problem in changed.faults():
        records.fault(problem, column, record_of.get(unit))
    # A storage unit needs no cost.
    return changed, costed | np.append(changed.is_storage, False)[units]


def _with_descriptions(fleet: Fleet, records: Records, units: Ints) -> Fleet:
    """Without a column `unit`, the names are the labels."""

    def laid(old: Mapping[int, str], column: str) -> dict[int, str]:
        rows = zip(units.tolist(), records.texts(column), strict=True)
        return {**old, **{unit: text for unit, text in rows if text and unit >= 0}}

    numeric = [bool(re.fullmatch(r"[\d.,]+", text)) for text in records.texts("fuel")]
    problem = "a fuel is a word, such as gas. Call a price fuel_price, or use --ignore-columns."
    records.check(np.array(numeric, dtype=bool), "fuel", problem)
    names = laid(fleet.given_names, "name") if "unit" in records else fleet.given_names
    return replace(fleet, given_names=names, fuels=laid(fleet.fuels, "fuel"))


def _with_starts(fleet: Fleet, records: Records, units: Ints) -> Fleet:
    """The two columns of a commitment that are not plain numbers."""
    if "shutdown_cost" in records:
        negative = records.numbers("shutdown_cost") < 0
        records.check(negative, "shutdown_cost", "this cost cannot be negative. Correct it.")
    if "must_run" not in records and "startup_cost" not in records:
        return fleet
    must_run, hot_cost = fleet.column("must_run").copy(), fleet.column("startup_cost").copy()
    cold_starts = dict(fleet.cold_starts)
    for at, flag in records.parsed("must_run", to_flag).items():
        if units[at] >= 0:
            must_run[units[at]] = flag
    for at, steps in records.parsed("startup_cost", partial(_startup_steps, records)).items():
        if units[at] >= 0:
            hot_cost[units[at]], cold_starts[int(units[at])] = steps[0][1], steps[1:]
    fleet = replace(fleet, cold_starts={unit: cold for unit, cold in cold_starts.items() if cold})
    return fleet.with_columns(must_run=must_run, startup_cost=hot_cost)


def _startup_steps(records: Records, cell: Cell) -> ColdStarts:
    if re.search(r"[:;\[(]", str(cell)):
        steps = _pairs(records, cell, "a number, or hours off and costs such as 4:3379;12:5285")
    else:
        steps = [(0.0, records.number(cell))]
    if not steps or not (min(steps[0]) >= 0):
        raise ValueError("a start-up cost and its hours off must be 0 or more. Correct them.")
    if any(b[0] <= a[0] or b[1] < a[1] for a, b in pairwise(steps)):
        raise ValueError(
            "the hours off must rise from step to step, and the cost must not fall. Write it as "
            "4:3379;12:5285."
        )
    return tuple(steps)


def _check_cost_gaps(records: Records) -> None:
    """A gap among a unit's coefficients may be a slip, so it never passes unremarked."""
    filled = {name: records.filled(name) for name in POLYNOMIAL}
    polynomial = np.asarray(np.any(list(filled.values()), axis=0))
    piecewise = records.filled("piecewise")
    if "c3" in records and "c0" not in records:
        words = "c1, c2 and c3 multiply P, P^2 and P^3. A quadratic cost is c0, c1 and c2."
        records.reading.note("cubic_assumed", f"In {records.name}, {words}")
    if "c1" in records:
        gap = polynomial & ~filled["c1"] & ~piecewise
        records.check(gap, "c1", "this is empty or NaN. Fill it in; 0 if there is no such term.")
    for name in ("c0", "c2"):
        gaps = np.flatnonzero(polynomial & ~filled[name] & ~piecewise)
        if name in records and len(gaps):
            names = listed("unit", (records.elements[at] for at in gaps))
            records.reading.note("empty_cost", f"An empty {name} was read as 0 for {names}.")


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
