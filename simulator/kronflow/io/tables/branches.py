"""Tables of branches, in per unit or in ohms, and of DC lines."""

from __future__ import annotations

from collections.abc import Collection
from itertools import compress
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading
from kronflow.io.tables.cells import LabelIndex
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import BRANCHES, DC_LINES, heading_key
from kronflow.io.tables.units import set_points
from kronflow.model.data import BranchData, BusData, DcLineData, SiteData
from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats, FlowLimitKind, Ints, Label
from kronflow.model.wording import naming

ZERO_IMPEDANCE = "zero impedance: r and x are both 0. Join the two buses, or give a small x."
_PER_KM = ("r_ohm_per_km", "x_ohm_per_km", "b_us_per_km", "c_nf_per_km")


def read_branches(
    source: Any, buses: BusData, base_mva: float, f_hz: float | None, reading: Reading
) -> BranchData:
    records = Records(source, BRANCHES, reading)
    limits.require_within(len(records), limits.MAX_BRANCHES, "branches", records.file)
    labels = records.name_rows("branch", "name")
    start, end = _ends(records, buses)
    in_service = records.flags("in_service", default=True)
    kv = np.where(buses.vn_kv[start] == buses.vn_kv[end], buses.vn_kv[start], np.nan)
    r, x, b = _per_unit(records, kv**2 / base_mva, f_hz)
    records.check((r == 0) & (x == 0) & in_service, "x_pu", ZERO_IMPEDANCE)
    _note_bare_headings(records, buses, base_mva)
    tap, shift = records.numbers("tap", 1.0), records.numbers("shift_degree", 0.0)
    records.check(tap < 0, "tap", "a tap ratio must be positive. Correct it.")
    tap = np.where(tap == 0, 1.0, tap)
    if (odd := (tap < 0.5) | (tap > 1.5)).any():
        words = (
            "The tap of [branch|each of branches] {} is taken as a ratio, though it is far from 1."
        )
        reading.note("odd_tap", naming(compress(labels, odd), words))
    kind, limit, emergency = _ratings(records, kv)
    angle_min, angle_max = angle_limits(*records.bounds("angle_min_degree", "angle_max_degree"))
    return BranchData(
        labels=labels,
        names=tuple(records.texts("name")) if "branch" in records and "name" in records else None,
        in_service=in_service & buses.in_service[start] & buses.in_service[end],
        from_bus=start,
        to_bus=end,
        r_pu=r,
        x_pu=x,
        b_pu=b,
        tap=tap,
        shift_degree=shift,
        limit=limit,
        limit_kind=kind,
        emergency_limit=emergency,
        angle_min_degree=angle_min,
        angle_max_degree=angle_max,
    )


def angle_limits(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """NaN where MATPOWER means no limit: at 360 degrees, or with both 0. One 0 alone is a limit."""
    free = (low == 0) & (high == 0)
    return np.where(free | (low <= -360), np.nan, low), np.where(free | (high >= 360), np.nan, high)


def _ends(records: Records, buses: BusData) -> tuple[Ints, Ints]:
    records.require("from_bus", "to_bus")
    index = LabelIndex(buses.named_labels)
    start, end = (records.positions(column, index, "bus") for column in ("from_bus", "to_bus"))
    records.check((start == end) & (end >= 0), "to_bus", "both ends are one bus. Correct one.")
    return start, end


def _per_unit(records: Records, base_ohm: Floats, f_hz: float | None) -> list[Floats]:
    """r, x and b. Each row has its own way, so lines in ohms may stand beside transformers."""
    km = records.numbers("length_km")
    per_km = np.any([records.filled(column) for column in _PER_KM], axis=0)
    records.check(per_km & ~(km > 0), "length_km", "values per km need a length above 0. Give it.")
    if (records.filled("length_km") & ~per_km).any():
        words = (
            "the length applies only to values per km; all other values are for the whole branch."
        )
        records.reading.note("length_unused", f"In {records.name}, {words}")
    if f_hz is None and np.nan_to_num(records.numbers("c_nf_per_km")).any():
        records.reading.note(
            "frequency_assumed",
            "Capacitances are taken at 50 Hz; f_hz in the case table gives another.",
        )
    siemens: dict[str, Any] = {
        "b_us": 1e-6,
        "b_us_per_km": 1e-6 * km,
        "c_nf_per_km": 2e-9 * np.pi * (f_hz or 50) * km,
    }
    ways: list[dict[str, Any]] = [
        *(
            {f"{p}_pu": 1.0, f"{p}_ohm": 1 / base_ohm, f"{p}_ohm_per_km": km / base_ohm}
            for p in "rx"
        ),
        {
            "b_pu": 1.0,
            "b_half_pu": 2.0,
            **{name: size * base_ohm for name, size in siemens.items()},
        },
    ]
    found = []
    for factors, needed in zip(ways, (True, True, False), strict=True):
        present = [column for column in factors if column in records]
        values, given = np.zeros(len(records)), np.zeros(len(records), dtype=bool)
        for column in present:
            filled = records.filled(column)
            records.check(filled & given, column, "another column gives this too. Keep one.")
            if not column.endswith("_pu"):
                problem = (
                    "this needs one rated voltage at both ends. Give the buses vn_kv, or use pu."
                )
                records.check(filled & np.isnan(base_ohm), column, problem)
            values = np.where(filled, records.numbers(column) * factors[column], values)
            given |= filled
        if needed and present:
            records.check(~given, present[0], "this is empty or NaN. Fill it in.")
        elif needed:
            records.require(next(iter(factors)))
        found.append(np.where(given | (not needed), values, np.nan))
    return found


def _note_bare_headings(records: Records, buses: BusData, base_mva: float) -> None:
    """Beside rated voltages or lengths, R and X could as well be ohms."""
    bare = [
        records.headings[c]
        for c in ("r_pu", "x_pu")
        if c in records and not heading_key(records.headings[c]).endswith("pu")
    ]
    if bare and ("length_km" in records or not np.isnan(buses.vn_kv).all()):
        words = (
            "The [column|columns] {} in {file} [is|are] taken as per unit on {base:g} MVA. For "
            "ohms, use the headings r_ohm and x_ohm; r_pu and x_pu need no note."
        )
        words = naming(bare, words, file=records.name, base=base_mva)
        records.reading.note("per_unit_assumed", words)


def _ratings(records: Records, kv: Floats) -> tuple[FlowLimitKind, Floats, Floats]:
    """The kind of limit, the normal and the emergency one. A current is in MVA at 1 pu."""

    def rating(column: str) -> Floats:
        values = records.numbers(column, finite=False)
        records.check(values < 0, column, "a limit cannot be negative. Clear it for none.")
        return np.where((values == 0) | np.isinf(values), np.nan, values)

    mw, mva, amperes = (records.filled(c) for c in ("limit_mw", "limit_mva", "max_i_a"))
    current = records.filled("max_i_ka") | amperes
    if mw.any() and (mva | current).any():
        records.fault(
            "limits are given in both MW and MVA or amperes. Keep one column.", "limit_mw"
        )
    problem = "a current needs one rated voltage at both ends. Give the buses vn_kv, or use MVA."
    records.check(current & np.isnan(kv), "max_i_a" if amperes.any() else "max_i_ka", problem)
    by_current = np.sqrt(3) * kv * np.fmin(rating("max_i_ka"), rating("max_i_a") / 1000)
    kind: FlowLimitKind = "mva" if (mva | current).any() else "mw"
    if current.any() and not mva.any():
        kind = "current"
    elif current.any():
        words = f"The currents in {records.name} are converted to limits in MVA at rated voltage."
        records.reading.note("current_as_mva", words)
    limit = np.fmin.reduce([rating("limit_mw"), rating("limit_mva"), by_current])
    emergency = rating("emergency_limit") * np.where(
        current & ~mva, np.sqrt(3) * kv / np.where(amperes, 1000, 1), 1
    )
    # Without a normal limit in its row, its unit is known only if the other rows agree on one.
    unclear = ~np.isnan(emergency) & np.isnan(limit) & (current.any() or not (mw | mva).any())
    problem = "its unit is not clear without a normal limit. Give one, or 0 in limit_mva for none."
    records.check(unclear & ~(mw | mva | current), "emergency_limit", problem)
    return kind, limit, emergency


def read_dc_lines(
    source: Any, buses: BusData, sites: SiteData, reading: Reading, returning: Collection[Label]
) -> tuple[DcLineData | None, list[Label]]:
    """Those in service or `returning`, and the labels of the others, such as "dcline 2"."""
    records = Records(source, DC_LINES, reading)
    limits.require_within(len(records), limits.MAX_BRANCHES, "DC lines", records.file)
    labels = records.name_rows("dcline", "name")
    ends = np.array(_ends(records, buses))
    records.require("p_mw")
    returns = [f"dcline {label}" in returning for label in labels]
    live = (records.flags("in_service", default=True) | returns) & buses.in_service[ends].all(
        axis=0
    )
    if idle := list(compress(labels, ~live)):
        reading.note("out_of_service", naming(idle, "DC [line|lines] {} [is|are] out of service."))
    out_of_service: list[Label] = [f"dcline {label}" for label in idle]
    set_vm_pu = np.full(len(buses.labels), np.nan)
    holds = ~np.isnan(sites.vm_pu)
    set_vm_pu[sites.bus[holds]] = sites.vm_pu[holds]
    for side, at_bus in zip(("from", "to"), ends, strict=True):
        column = f"vm_{side}_pu"
        asked = set_points(records, column)
        first = live & np.isnan(set_vm_pu[at_bus]) & ~np.isnan(asked)
        set_vm_pu[at_bus[first]] = asked[first]
        records.check(
            live & (np.abs(set_vm_pu[at_bus] - asked) > 0),
            column,
            "this bus has another set-point. Give both the same.",
        )
    p, (low, high) = records.numbers("p_mw", required=True), records.bounds("p_min_mw", "p_max_mw")
    q = np.array(
        [records.bounds(f"q_min_{side}_mvar", f"q_max_{side}_mvar") for side in ("from", "to")]
    )
    price = records.numbers("c1", 0.0)[live]
    if not live.any():
        return None, out_of_service
    lines = DcLineData(
        labels=tuple(compress(labels, live)),
        from_bus=ends[0, live],
        to_bus=ends[1, live],
        p_mw=p[live],
        p_min_mw=np.where(records.filled("p_min_mw"), low, np.minimum(p, 0))[live],
        p_max_mw=high[live],
        loss_mw=records.numbers("loss_mw", 0.0)[live],
        loss_fraction=records.numbers("loss_percent", 0.0)[live] / 100,
        vm_pu=np.nan_to_num(set_vm_pu[ends[:, live]], nan=1.0),
        q_min_mvar=q[:, 0][:, live],
        q_max_mvar=q[:, 1][:, live],
        costs=Fleet.of(p_min_mw=0, p_max_mw=p[live], c1=price).costs if price.any() else None,
    )
    return lines, out_of_service
