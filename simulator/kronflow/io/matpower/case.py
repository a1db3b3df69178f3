"""MATPOWER cases, from `.m` text or a `.mat` file, with MATPOWER's own meaning."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import get_args

import numpy as np

from kronflow.io.matlab.matfile import parse_mat
from kronflow.io.matlab.script import Variable, parse_matlab
from kronflow.io.matlab.source import BLOCK_SIZE, blocks_of
from kronflow.io.matpower.generators import past_n, read_costs, read_fleet, read_sites
from kronflow.io.matpower.matrices import (
    COLUMNS,
    FLOW_LIMIT_FIELD,
    ISOLATED,
    PQ,
    REFERENCE,
    CaseMatrix,
    case_matrix,
    most_rows,
    name_column,
    positive,
    screen_fields,
)
from kronflow.io.matpower.storage import storage_labels, with_storage
from kronflow.io.reading import VERSION_KEY, Reading, refusal, require_known_version
from kronflow.io.tables.branches import ZERO_IMPEDANCE, angle_limits
from kronflow.io.tables.records import repeats
from kronflow.io.text import decode
from kronflow.model.data import BranchData, BusData, CaseData, DcLineData, NetworkData, SiteData
from kronflow.model.errors import Fault, InputError
from kronflow.model.options import ReadOptions
from kronflow.model.types import Bools, Floats, FlowLimitKind, Ints, Label
from kronflow.model.wording import SWITCHING_COSTS, UnusedData, naming


def read_matpower(data: bytes, path: Path, reading: Reading) -> CaseData:
    file = str(path)
    if path.suffix.lower() == ".mat":
        variables = parse_mat(data, file, most_rows())
    else:
        variables = parse_matlab(_text_blocks(data, file, reading.options), file, most_rows())
    return case_from_fields(path.stem, _case_fields(variables, file), file, reading)


def _text_blocks(data: bytes, file: str, options: ReadOptions) -> Iterator[str]:
    """Whole lines, a few at a time. Only names depend on the code page, so any will do."""

    def decoded(block: bytes) -> str:
        try:
            return decode(block, file, options)[0]
        except InputError:
            return decode(block, file, replace(options, encoding="latin-1"))[0]

    if b"\0" in data[:400]:  # UTF-16 or UTF-32 cannot be cut at any byte.
        yield from blocks_of(decoded(data))
        return
    start, line_end = 0, b"\n" if b"\n" in data else b"\r"
    while start < len(data):
        end = data.find(line_end, start + BLOCK_SIZE) + 1 or len(data)
        yield decoded(data[start:end])
        start = end


def case_from_fields(
    name: str,
    fields: dict[str, Variable],
    file: str,
    reading: Reading,
    returning: Collection[Label] = (),
) -> CaseData:
    """`returning` are generators and DC lines to put in service, whatever their status."""
    if VERSION_KEY in fields:
        require_known_version(str(fields[VERSION_KEY].value).strip("[.]"), file)
    base = fields.get("baseMVA", Variable(None)).value
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < 1e9:
        raise refusal("mpc.baseMVA must be one positive number. Set it.", file)
    bus, gen, branch, gencost, dcline, dccost, storage = (
        case_matrix(fields, name, file, reading) for name in COLUMNS
    )
    screen_fields(fields, file, reading)
    if _is_version_1(fields, gen, branch):  # What follows its columns are results.
        gen = replace(gen, values=gen.values[:, :10])
        branch = replace(branch, values=branch.values[:, :11])

    buses, kinds = _buses(bus)
    branches = _branches(branch, buses, _limit_kind(fields, file))
    buses = replace(buses, names=_names(fields, bus))
    branches = replace(branches, names=_names(fields, branch))
    at_bus = gen.buses("bus", buses)
    units, lines = range(1, len(gen) + 1), [f"dcline {k}" for k in range(1, len(dcline) + 1)]
    gen_on = (gen.column("status") > 0) | np.array([k in returning for k in units], bool)
    dc_on = (dcline.column("status") > 0) | np.array([k in returning for k in lines], bool)
    live = gen_on & buses.in_service[at_bus]
    if not live.any():
        reading.faults.append(Fault("no generator is in service. Put one in.", file))
    gen.note(~live, "out_of_service", "These units are out of service: {}.")
    # RTS-GMLC gives each generator's name, type and fuel in the three columns of gen_name.
    fuels = name_column(fields, "genfuel", gen) or name_column(fields, "gen_name", gen, 2)
    fleet = read_fleet(gen, gencost, live).described(_names(fields, gen), fuels)
    names_out = fleet.names_by_label(~live)
    sites = read_sites(gen, at_bus, kinds[at_bus], live)
    if len(gencost) == 2 * len(gen) and gencost.values[len(gen) :, 4:].any():
        sites = replace(
            sites, q_costs=read_costs(gencost, live, len(gen)).take(np.flatnonzero(live))
        )
    dc_lines = None if reading.faults else _dc_lines(dcline, dccost, dc_on, buses)
    reading.raise_faults()
    if dc_lines is not None:
        sites = _with_dc_set_points(sites, dc_lines, gen, live)
    _note_what_has_no_effect(bus, gen, gencost, at_bus, live)
    fleet = fleet.take(np.flatnonzero(live))
    uncosted = () if len(gencost) else tuple(fleet.names(fleet.p_max_mw > fleet.p_min_mw))
    network = NetworkData(base.item(), buses, branches, sites, dc_lines)
    fleet, network = with_storage(storage, fleet, network, returning)
    idle_storage = (label for label in storage_labels(storage) if label not in fleet.labels)
    return CaseData(
        name,
        fleet,
        network=network,
        uncosted=uncosted,
        notes=tuple(reading.notes),
        out_of_service=(*compress(units, ~live), *compress(lines, ~dc_on), *idle_storage),
        out_of_service_names=names_out,
        read_with=partial(_read_again, name, fields, file, reading.options),
    )


def _read_again(
    name: str,
    fields: dict[str, Variable],
    file: str,
    options: ReadOptions,
    returning: Collection[Label],
) -> CaseData:
    return case_from_fields(name, fields, file, Reading(options), returning)


def _names(fields: dict[str, Variable], matrix: CaseMatrix) -> tuple[str, ...] | None:
    """A matrix that comes as a table may have them in a column of its own."""
    names = name_column(fields, f"{matrix.name}_name", matrix)
    own = fields.get(matrix.name)
    if names is None and own is not None and own.texts is not None and own.texts():
        names = name_column(fields, matrix.name, matrix)
    return tuple(names) if names else None


def _limit_kind(fields: dict[str, Variable], file: str) -> FlowLimitKind:
    stated = fields.get(FLOW_LIMIT_FIELD, Variable("mva"))
    for kind in get_args(FlowLimitKind):
        if str(stated.value) == kind:
            return kind
    raise refusal(f"mpc.{FLOW_LIMIT_FIELD} must be 'mva', 'mw' or 'current'.", file, stated.line)


def _is_version_1(fields: dict[str, Variable], gen: CaseMatrix, branch: CaseMatrix) -> bool:
    if "version" in fields:
        return str(fields["version"].value).strip("[.]") == "1"
    return (gen.values.shape[1], branch.values.shape[1]) in ((10, 15), (14, 17))


def _note_what_has_no_effect(
    bus: CaseMatrix, gen: CaseMatrix, gencost: CaseMatrix, at_bus: Ints, live: Bools
) -> None:
    kinds = bus.column("type")
    ranged = gen.column("Qmax", False, finite=False) > gen.column("Qmin", False, finite=False)
    gen.note(
        live & ranged & (kinds[at_bus] == PQ) & (gen.column("Pmin", False) >= 0),
        "unit_at_load_bus",
        "[Unit|Units] {} [stands|stand] at a type 1 bus, so a power flow gives [it its|them their] "
        "fixed Qg. To let [it|one] hold Vg, make its bus type 2.",
    )
    bare = (kinds == REFERENCE) & ~np.isin(np.arange(len(bus)), at_bus[live])
    if bare.any():
        words = (
            "[Type 3 bus|Each of the type 3 buses] {} has no unit in service, so it is not a "
            "slack bus."
        )
        bus.reading.note("slack_moved", naming(bus.column("bus_i")[bare].astype(int), words))
    costs = gencost.values[: len(gen)][live[: len(gencost)]]
    unused = {
        SWITCHING_COSTS: costs[:, 1:3],
        "the values of gencost past its n": costs[past_n(costs)],
        "ramp_q": gen.column("ramp_q", False)[live],
        "apf": gen.column("apf", False)[live],
    }
    if given := tuple(name for name, values in unused.items() if np.nan_to_num(values).any()):
        gen.reading.notes.append(UnusedData(given))


def _case_fields(variables: dict[str, Variable], file: str) -> dict[str, Variable]:
    """The fields of the one case, whatever its struct is called; version 1 has no struct."""
    owners = [name[:-3] for name in variables if name.rpartition(".")[2] == "bus"]
    owners = [owner for owner in owners if owner.count(".") <= 1]
    if len(owners) != 1:
        raise refusal("this is not one MATPOWER case: it must set mpc.bus once.", file)
    return {
        name.removeprefix(owners[0]): variable
        for name, variable in variables.items()
        if name.startswith(owners[0])
    }


def _buses(bus: CaseMatrix) -> tuple[BusData, Floats]:
    numbers, kinds = bus.column("bus_i"), bus.column("type")
    bus.check((numbers % 1 > 0) | (numbers < 0), "bus_i", "write a positive whole number.")
    whole = np.nan_to_num(numbers, nan=-1).astype(np.intp)
    bus.check(repeats(whole), "bus_i", "duplicate bus number. Renumber one.")
    bus.check(~np.isin(kinds, (1, 2, 3, 4)) & ~np.isnan(kinds), "type", "write 1, 2, 3 or 4.")
    live = kinds != ISOLATED
    low, high = (bus.column(name, False, finite=False) for name in ("Vmin", "Vmax"))
    bus.check((low > high) & live, "Vmin", "this minimum is above Vmax. Correct one.")
    buses = BusData(
        labels=tuple(whole.tolist()),
        in_service=live,
        vn_kv=positive(bus.column("baseKV", False)),
        p_load_mw=bus.column("Pd"),
        q_load_mvar=bus.column("Qd"),
        p_shunt_mw=bus.column("Gs"),
        q_shunt_mvar=bus.column("Bs"),
        vm_min_pu=positive(low),
        vm_max_pu=positive(high),
        vm_pu=positive(bus.column("Vm", False)),
        va_degree=bus.column("Va", False),
        areas=tuple(int(a) if a % 1 == 0 else None for a in bus.column("area", False).tolist()),
    )
    return buses, kinds


def _branches(branch: CaseMatrix, buses: BusData, kind: FlowLimitKind) -> BranchData:
    start, end = branch.buses("fbus", buses), branch.buses("tbus", buses)
    live = (branch.column("status") > 0) & buses.in_service[start] & buses.in_service[end]
    r, x, tap = (branch.column(name) for name in ("r", "x", "ratio"))
    rating = branch.column("rateA", live, finite=False)
    branch.check(live & (r == 0) & (x == 0), "x", ZERO_IMPEDANCE)
    branch.check(live & (start == end) & (end >= 0), "tbus", "both ends are one bus. Correct one.")
    branch.check(live & (tap < 0), "ratio", "a tap ratio must be positive. Correct it.")
    branch.check(live & (rating < 0), "rateA", "a rating cannot be negative. Write 0 for none.")
    angles = (branch.column(name, False, finite=False) for name in ("angmin", "angmax"))
    low, high = angle_limits(*angles)
    branch.check(live & (low > high), "angmin", "this minimum is above angmax. Correct one.")
    rate_b, rate_c = (positive(branch.column(name, False)) for name in ("rateB", "rateC"))
    return BranchData(
        labels=tuple(range(1, len(branch) + 1)),
        in_service=live,
        from_bus=start,
        to_bus=end,
        r_pu=r,
        x_pu=x,
        b_pu=branch.column("b"),
        tap=np.where(tap > 0, tap, 1.0),
        shift_degree=branch.column("angle"),
        limit=positive(rating),
        limit_kind=kind,
        emergency_limit=np.where(np.isnan(rate_c), rate_b, rate_c),
        angle_min_degree=low,
        angle_max_degree=high,
    )


def _with_dc_set_points(
    sites: SiteData, lines: DcLineData, gen: CaseMatrix, live: Bools
) -> SiteData:
    """MATPOWER adds a DC line's ends as the last generators, so their set-points decide."""
    ends = np.append(lines.from_bus, lines.to_bus).tolist()
    set_vm_pu = dict(zip(ends, lines.vm_pu.ravel().tolist(), strict=True))
    asked = np.array([set_vm_pu.get(bus, np.nan) for bus in sites.bus.tolist()])
    changed = np.abs(asked - sites.vm_pu) > 0
    rows = np.isin(np.arange(len(gen)), np.flatnonzero(live)[changed])
    gen.note(
        rows,
        "shared_set_point",
        "[Unit|Units] {} [takes|take] the voltage set-point of the DC line at [its|their] bus.",
    )
    return replace(sites, vm_pu=np.where(changed, asked, sites.vm_pu))


def _dc_lines(
    dcline: CaseMatrix, costs: CaseMatrix, in_service: Bools, buses: BusData
) -> DcLineData | None:
    ends = np.array([dcline.buses(end, buses) for end in ("fbus", "tbus")])
    live = in_service & buses.in_service[ends].all(axis=0)
    if not live.any():
        return None

    def columns(*names: str, finite: bool = True) -> Floats:
        return np.array([dcline.column(name, live, finite=finite) for name in names])

    lower = ("Pmin", "QminF", "QminT")
    low, high = columns(*lower, finite=False), columns("Pmax", "QmaxF", "QmaxT", finite=False)
    for name, wrong in zip(lower, low > high, strict=True):
        dcline.check(live & wrong, name, "this minimum is above its maximum. Correct one.")
    low, high = (np.where(np.isinf(limit), np.nan, limit)[:, live] for limit in (low, high))
    asked = columns("Vf", "Vt")
    for name, wrong in zip(("Vf", "Vt"), asked <= 0, strict=True):
        dcline.check(live & wrong, name, "a set-point must be positive. Correct it.")
    set_vm_pu = np.full(len(buses.labels), np.nan)
    set_vm_pu[ends[:, live]] = asked[:, live]
    shared = live & (set_vm_pu[ends] != asked).any(axis=0)
    dcline.note(
        shared,
        "shared_set_point",
        "DC [line|lines] {} [takes|take] the voltage set-point of the last DC line at [its|their] "
        "bus.",
    )
    if len(costs) not in (0, len(dcline)):
        costs.fault(0, "model", f"there are {len(dcline)} DC lines. Give each one row.")
    costed = len(costs) == len(dcline) and costs.values[:, 4:].any()
    p, loss, fraction = columns("Pf", "loss0", "loss1")[:, live]
    return DcLineData(
        labels=tuple((np.flatnonzero(live) + 1).tolist()),
        from_bus=ends[0, live],
        to_bus=ends[1, live],
        p_mw=p,
        p_min_mw=low[0],
        p_max_mw=high[0],
        loss_mw=loss,
        loss_fraction=fraction,
        vm_pu=set_vm_pu[ends[:, live]],
        q_min_mvar=low[1:],
        q_max_mvar=high[1:],
        costs=read_costs(costs, live).take(np.flatnonzero(live)) if costed else None,
    )
