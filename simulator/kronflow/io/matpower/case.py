"""MATPOWER cases, from `.m` text or a `.mat` file, with MATPOWER's own meaning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kronflow.io import limits
from kronflow.io.matpower.matlab import Variable, parse_matlab
from kronflow.io.reading import Reading, refusal
from kronflow.io.tables.network import ZERO_IMPEDANCE
from kronflow.io.tables.records import repeats
from kronflow.io.text import decode
from kronflow.model.costs import Costs, Piecewise
from kronflow.model.data import (
    BranchData,
    BusData,
    CapabilityCurve,
    CaseData,
    DcLineData,
    NetworkData,
    SiteData,
)
from kronflow.model.errors import Fault, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints

# The columns that must be there, and after the bar those that may be.
_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin |",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin | Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status | angmin angmax",
    "gencost": "model startup shutdown n |",
    "dcline": "fbus tbus status | Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
    "dclinecost": "model startup shutdown n |",
}
_PQ, _REFERENCE, _ISOLATED = 1, 3, 4
_NOT_MODELLED = {
    **dict.fromkeys(("A", "l", "u"), "user constraints"),
    **dict.fromkeys(("N", "Cw", "H", "fparm"), "user costs"),
    **dict.fromkeys(("z0", "zl", "zu"), "user variables"),
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("bus3p", "line3p", "xfmr3p", "load3p", "gen3p"), "three-phase elements"),
    "user_constraints": "user constraints",
    "userfcn": "callback functions",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "storage",
    "switch": "switches",
}
_DESCRIPTIVE = ("version", "baseMVA", "areas", "f", "et", "success", "iterations")


@dataclass(frozen=True, eq=False)
class _Matrix:
    name: str
    values: Floats
    lines: tuple[int, ...]
    file: str
    reading: Reading

    def __len__(self) -> int:
        return len(self.values)

    def column(self, name: str, used: Bools | bool = True, *, finite: bool = True) -> Floats:
        """A column, checked in the rows that are used; zeros if the file stops short of it."""
        place = _COLUMNS[self.name].replace("|", "").split().index(name)
        if place >= self.values.shape[1]:
            return np.zeros(len(self))
        values = self.values[:, place].copy()
        huge = np.abs(values) > limits.MAX_MAGNITUDE
        wrong = np.isnan(values) | (huge & finite)
        self.check(wrong & used, name, "this is NaN or infinite. Write a number.")
        values[huge] *= np.inf
        values[wrong] = np.nan
        return values

    def check(self, wrong: Bools, column: str, problem: str) -> None:
        for at in np.flatnonzero(wrong).tolist():
            self.fault(at, column, problem)

    def fault(self, at: int, column: str, problem: str) -> None:
        row = self.lines[at] if self.lines else at + 1
        words = f"row {at + 1} of mpc.{self.name}: {problem}"
        self.reading.faults.append(Fault(words, self.file, row, column, at + 1))

    def note(self, rows: Bools, words: str) -> None:
        if rows.any():
            self.reading.notes.append(words.format(name_some(np.flatnonzero(rows) + 1)))

    def buses(self, column: str, buses: BusData) -> Ints:
        index: dict[object, int] = {label: at for at, label in enumerate(buses.labels)}
        numbers = self.column(column)
        found = np.array([index.get(number, -1) for number in numbers.tolist()], dtype=np.intp)
        for at in np.flatnonzero((found < 0) & ~np.isnan(numbers)).tolist():
            self.fault(at, column, f"unknown bus {numbers[at]:.15g}. Add it to mpc.bus.")
        return found


def read_matpower(data: bytes, path: Path, reading: Reading) -> CaseData:
    file = str(path)
    if path.suffix.lower() == ".mat":
        from kronflow.io.matpower.matfile import parse_mat

        variables = parse_mat(data, file)
    else:
        # Only comments and names, which are not read, depend on the code page.
        text = decode(data, file, replace(reading.options, encoding="latin-1"))[0]
        variables = parse_matlab(text, file)
    fields = _case_fields(variables, file)
    base = fields.get("baseMVA", Variable(None)).value
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < 1e9:
        raise refusal("mpc.baseMVA must be one positive number. Set it.", file)
    bus, gen, branch, gencost, dcline, dccost = (
        _matrix(fields, name, file, reading) for name in _COLUMNS
    )
    _screen_fields(fields, file, reading)
    cure = "DC lines are not modelled. Set its status to 0, and add its flow to the bus loads."
    dcline.check(dcline.column("status") > 0, "status", cure)

    buses, kinds = _buses(bus)
    branches = _branches(branch, buses)
    at_bus = gen.buses("bus", buses)
    live = (gen.column("status") > 0) & buses.in_service[at_bus]
    if not live.any():
        reading.faults.append(Fault("no generator is in service. Put one in.", file))
    gen.note(~live, "units out of service: {}.")
    fleet = _fleet(gen, gencost, live)
    sites = _sites(gen, at_bus, kinds[at_bus], live)
    if len(gencost) == 2 * len(gen) and gencost.values[len(gen) :, 4:].any():
        reading.notes.append("the costs of reactive power are left out.")
        sites = replace(sites, q_costs=_costs(gencost, live, len(gen)).take(np.flatnonzero(live)))
    dc_lines = None if reading.faults else _dc_lines(dcline, dccost, buses, sites)
    reading.raise_faults()
    fleet = fleet.take(np.flatnonzero(live))
    return CaseData(
        name=path.stem,
        fleet=fleet,
        network=NetworkData(base.item(), buses, branches, sites, dc_lines),
        uncosted=() if len(gencost) else tuple(fleet.names(fleet.p_max_mw > fleet.p_min_mw)),
        notes=tuple(reading.notes),
    )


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


def _matrix(fields: dict[str, Variable], name: str, file: str, reading: Reading) -> _Matrix:
    variable = fields.get(name, Variable(np.zeros((0, 0))))
    values, needed = variable.value, _COLUMNS[name].split().index("|")
    if not isinstance(values, np.ndarray):
        raise refusal(f"mpc.{name} must be a matrix of numbers.", file, variable.line)
    if not values.size and (name in ("bus", "gen") or (name == "branch" and name not in fields)):
        raise refusal(f"mpc.{name} is missing or empty. Add it.", file, variable.line)
    if values.size and values.shape[1] < needed:
        problem = f"mpc.{name} has {values.shape[1]} columns, and needs {needed}. Add the rest."
        raise refusal(problem, file, variable.line)
    most = {"bus": limits.MAX_BUSES, "branch": limits.MAX_BRANCHES}.get(name, limits.MAX_UNITS)
    limits.require_within(len(values), most, f"{name} rows", file)
    values = values if values.size else np.zeros((0, needed))
    return _Matrix(name, values, variable.row_lines, file, reading)


def _screen_fields(fields: dict[str, Variable], file: str, reading: Reading) -> None:
    unread = []
    for name, variable in fields.items():
        root, value = name.partition(".")[0], variable.value
        if isinstance(value, np.ndarray) and not value.size:
            continue
        if root in _NOT_MODELLED:
            problem = f"mpc.{name} holds {_NOT_MODELLED[root]}, which is not modelled. Remove it."
            reading.faults.append(Fault(problem, file, variable.line))
        elif isinstance(value, np.ndarray) and root not in (*_COLUMNS, *_DESCRIPTIVE):
            unread.append(root)
    if unread:
        reading.notes.append(f"fields that were not read: {name_some(dict.fromkeys(unread))}.")


def _buses(bus: _Matrix) -> tuple[BusData, Floats]:
    numbers, kinds = bus.column("bus_i"), bus.column("type")
    bus.check((numbers % 1 > 0) | (numbers < 0), "bus_i", "write a positive whole number.")
    whole = np.nan_to_num(numbers, nan=-1).astype(np.intp)
    bus.check(repeats(whole), "bus_i", "duplicate bus number. Renumber one.")
    bus.check(~np.isin(kinds, (1, 2, 3, 4)) & ~np.isnan(kinds), "type", "write 1, 2, 3 or 4.")
    live = kinds != _ISOLATED
    low, high = (bus.column(name, False, finite=False) for name in ("Vmin", "Vmax"))
    bus.check((low > high) & live, "Vmin", "this minimum is above Vmax. Correct one.")
    buses = BusData(
        labels=tuple(whole.tolist()),
        in_service=live,
        vn_kv=_positive(bus.column("baseKV", False)),
        p_load_mw=bus.column("Pd"),
        q_load_mvar=bus.column("Qd"),
        p_shunt_mw=bus.column("Gs"),
        q_shunt_mvar=bus.column("Bs"),
        vm_min_pu=_positive(low),
        vm_max_pu=_positive(high),
        vm_pu=_positive(bus.column("Vm", False)),
        va_degree=bus.column("Va", False),
    )
    return buses, kinds


def _branches(branch: _Matrix, buses: BusData) -> BranchData:
    start, end = branch.buses("fbus", buses), branch.buses("tbus", buses)
    live = (branch.column("status") > 0) & buses.in_service[start] & buses.in_service[end]
    r, x, tap = (branch.column(name) for name in ("r", "x", "ratio"))
    rating = branch.column("rateA", live, finite=False)
    branch.check(live & (r == 0) & (x == 0), "x", ZERO_IMPEDANCE)
    branch.check(live & (start == end) & (end >= 0), "tbus", "both ends are one bus. Correct one.")
    branch.check(live & (tap < 0), "ratio", "a tap ratio must be positive. Correct it.")
    branch.check(live & (rating < 0), "rateA", "a rating cannot be negative. Write 0 for none.")
    low, high = (branch.column(name, False, finite=False) for name in ("angmin", "angmax"))
    free = (low == 0) & (high == 0)  # One 0 alone is a limit.
    low, high = (
        np.where(free | (low <= -360), np.nan, low),
        np.where(free | (high >= 360), np.nan, high),
    )
    branch.check(live & (low > high), "angmin", "this minimum is above angmax. Correct one.")
    if (live & ~(np.isnan(low) & np.isnan(high))).any():
        branch.reading.notes.append("the branches' angle difference limits are not enforced.")
    rate_b, rate_c = (_positive(branch.column(name, False)) for name in ("rateB", "rateC"))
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
        limit=_positive(rating),
        limit_kind="mva",
        emergency_limit=np.where(np.isnan(rate_c), rate_b, rate_c),
        angle_min_degree=low,
        angle_max_degree=high,
    )


def _dc_lines(
    dcline: _Matrix, costs: _Matrix, buses: BusData, sites: SiteData
) -> DcLineData | None:
    ends = np.array([dcline.buses(end, buses) for end in ("fbus", "tbus")])
    live = (dcline.column("status") > 0) & buses.in_service[ends].all(axis=0)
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
    held = np.full(len(buses.labels), np.nan)
    held[ends[:, live]] = asked[:, live]
    holds = ~np.isnan(sites.vm_pu)
    held[sites.bus[holds]] = sites.vm_pu[holds]
    shared = live & (held[ends] != asked).any(axis=0)
    dcline.note(shared, "DC lines {} take the set-point that is already held at their bus.")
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
        vm_pu=held[ends[:, live]],
        q_min_mvar=low[1:],
        q_max_mvar=high[1:],
        costs=_costs(costs, live).take(np.flatnonzero(live)) if costed else None,
    )


def _fleet(gen: _Matrix, gencost: _Matrix, live: Bools) -> Fleet:
    low, high = (gen.column(name, live, finite=False) for name in ("Pmin", "Pmax"))
    wrong = (low > high) | (low == np.inf) | (high == -np.inf)
    gen.check(live & wrong, "Pmin", "this minimum is above Pmax. Correct one.")
    curved = gen.column("Pc1", False) != gen.column("Pc2", False)
    gen.note(live & curved, "the capability curves of units {} are not enforced.")
    ramp = np.full(len(gen), np.inf)
    for name, per_hour in (("ramp_agc", 60), ("ramp_10", 6), ("ramp_30", 2)):  # The longest wins.
        rate = gen.column(name, live, finite=False)
        ramp = np.where(rate > 0, rate * per_hour, ramp)
    if len(gencost) not in (0, len(gen), 2 * len(gen)):
        problem = (
            f"mpc.gencost has {len(gencost)} rows for {len(gen)} generators. Give each one row."
        )
        gencost.reading.faults.append(Fault(problem, gencost.file, next(iter(gencost.lines), None)))
    fleet = Fleet.of(p_min_mw=low, p_max_mw=high, ramp_up_mw_per_h=ramp, ramp_down_mw_per_h=ramp)
    return replace(
        fleet, costs=replace(_costs(gencost, live), valve_origin_mw=fleet.costs.valve_origin_mw)
    )


def _costs(gencost: _Matrix, live: Bools, first_row: int = 0) -> Costs:
    polynomial = np.zeros((4, len(live)))
    curves: dict[int, Piecewise] = {}
    for unit in np.flatnonzero(live[: len(gencost)]).tolist():
        at = first_row + unit
        model, _, _, count, *rest = gencost.values[at].tolist()
        needed = count * (2 if model == 1 else 1)
        if model not in (1, 2):
            gencost.fault(at, "model", "write 1 (piecewise) or 2 (polynomial).")
        elif not 0 <= needed <= len(rest) or count % 1:
            gencost.fault(at, "n", f"n is {count:g}, but {len(rest)} values follow. Correct it.")
        elif not all(abs(value) <= limits.MAX_MAGNITUDE for value in rest[: int(needed)]):
            gencost.fault(at, "cost", "a value is NaN or infinite. Write a number.")
        elif model == 2:
            rising = rest[: int(needed)][::-1]
            polynomial[: len(rising), unit] = rising[:4]
            if any(rising[4:]):
                gencost.fault(at, "n", "costs above cubic are not modelled. Make it piecewise.")
        else:
            points = dict.fromkeys(zip(rest[: int(needed) : 2], rest[1::2], strict=False))
            if len(points) == 1 and count > 1:  # A fixed unit's one point, repeated.
                polynomial[0, unit] = rest[1]
            elif len(points) < 2 or (np.diff([p for p, _ in points]) < 1e-12).any():
                gencost.fault(at, "cost", "give two or more points, in order of rising MW.")
            else:
                curves[unit] = Piecewise(*zip(*points, strict=True))
    c0, c1, c2, c3 = polynomial
    none = np.zeros(len(live))
    return Costs(c0, c1, c2, c3, none, none, none, curves)


def _sites(gen: _Matrix, bus: Ints, kinds: Floats, live: Bools) -> SiteData:
    holds = live & (kinds != _PQ)
    asked = gen.column("Vg", holds)
    # MATPOWER assigns set-points in row order, so the last unit of a bus decides.
    last = dict(zip(bus[holds].tolist(), np.flatnonzero(holds).tolist(), strict=True))
    vm = np.full(len(gen), np.nan)
    vm[holds] = asked[[last[place] for place in bus[holds].tolist()]]
    gen.check(holds & (asked <= 0) & (vm <= 0), "Vg", "a set-point must be positive. Correct it.")
    gen.note(holds & (vm != asked), "units {} take the set-point of the last unit at their bus.")
    slack = live & (kinds == _REFERENCE)
    slack &= ~repeats(np.where(slack, bus, -1))
    low, high = (gen.column(name, False, finite=False) for name in ("Qmin", "Qmax"))
    gen.check(live & (low > high), "Qmin", "this minimum is above Qmax. Correct one.")
    low, high = (np.where(np.isinf(limit), np.nan, limit) for limit in (low, high))
    p, q = gen.column("Pg", False), np.nan_to_num(gen.column("Qg", live & ~holds))
    names = ("Pc1", "Pc2", "Qc1min", "Qc2min", "Qc1max", "Qc2max")
    corners = np.column_stack([gen.column(name, False)[live] for name in names]).tolist()
    return SiteData(
        bus[live],
        vm[live],
        p[live],
        q[live],
        low[live],
        high[live],
        slack[live],
        capability={
            unit: CapabilityCurve((c[0], c[1]), (c[2], c[3]), (c[4], c[5]))
            for unit, c in enumerate(corners)
            if c[0] != c[1] and np.isfinite(c).all()
        },
        q_per_p=_q_per_p(gen, live, holds)[live],
    )


def _q_per_p(gen: _Matrix, live: Bools, holds: Bools) -> Floats:
    """MATPOWER ties their Q to their P. Where the voltage is held, that is only a Q limit."""
    tied = live & (gen.column("Pmin", False) < 0) & (gen.column("Pmax", False) == 0)
    tied &= (gen.column("Qmin", False) != 0) | (gen.column("Qmax", False) != 0)
    problem = "a dispatchable load with a fixed power factor is not modelled."
    gen.check(tied & ~holds, "Qmin", f"{problem} Set Qmin and Qmax to 0.")
    gen.note(tied & holds, "dispatchable loads {} hold their bus voltage, not their power factor.")
    low, high, p_min = (gen.column(name, False) for name in ("Qmin", "Qmax", "Pmin"))
    tied &= (low == 0) | (high == 0)
    return np.where(tied, low + high, np.nan) / np.where(tied, p_min, 1.0)


def _positive(values: Floats) -> Floats:
    """MATPOWER writes 0 or Inf for a value that is not given."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
