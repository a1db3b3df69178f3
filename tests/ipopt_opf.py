"""The full AC problem for Ipopt, built from a MATPOWER file or a pandapower net.

Nothing here imports kronflow. A net's admittances are pandapower's own.
"""

import copy
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.makeYbus import makeYbus
from scipy import io, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve


@dataclass
class Answer:
    solved: bool
    status: str
    cost: float
    iterations: int
    prices: np.ndarray
    """By node, of a MW (real) and a Mvar (imaginary)."""
    totals: np.ndarray
    """After `allow_power`: the MW and the Mvar of load shedding."""
    voltages: np.ndarray


class Model:
    """In per unit, with polar voltages. Add to it, `build`, then `solve`."""

    def __init__(self, base, ybus, vm_low, vm_high, references, angles=0.0):
        self.base, self.variables, self.constraints, self.cost = base, [], [], 0
        self.flow_rows, self.totals = [], []
        self.size = size = ybus.shape[0]
        swing = np.where(np.isin(np.arange(size), references), 0, np.inf)
        self.va = self.variable(-swing, swing, angles)
        self.vm = self.variable(vm_low, vm_high, np.clip(1, vm_low, vm_high))
        self.e, self.f = self.vm * ca.cos(self.va), self.vm * ca.sin(self.va)
        self.needs = list(self.power(ybus, np.arange(size)))
        self.sheddable, self.curtailable = np.zeros((2, size), dtype=complex)

    def variable(self, low, high, start=None):
        if start is None:
            start = (np.clip(-10, low, high) + np.clip(10, low, high)) / 2
        symbol = ca.SX.sym("x", len(low))
        self.variables.append((symbol, low, high, start + np.zeros(len(low))))
        return symbol

    def require(self, expression, low, high):
        size = expression.shape[0]
        self.constraints.append((expression, low + np.zeros(size), high + np.zeros(size)))

    def power(self, admittance, near):
        g, b = (ca.DM(sparse.csc_matrix(part)) for part in (admittance.real, admittance.imag))
        real, imaginary = g @ self.e - b @ self.f, b @ self.e + g @ self.f
        e, f = self.e[near.tolist(), 0], self.f[near.tolist(), 0]
        return e * real + f * imaginary, f * real - e * imaginary

    def inject(self, nodes, mw=None, mvar=None):
        ones = (np.ones(len(nodes)), (nodes, np.arange(len(nodes))))
        at_nodes = ca.DM(sparse.csc_matrix(ones, (self.size, len(nodes))))
        for k, amount in enumerate((mw, mvar)):
            if amount is not None and len(nodes):
                self.needs[k] -= at_nodes @ amount / self.base

    def add_loads(self, nodes, mva):
        self.inject(nodes, -mva.real, -mva.imag)
        self.may_cut(nodes, mva)

    def may_cut(self, nodes, mva):
        np.add.at(self.sheddable, nodes, mva * (mva.real > 0))
        np.add.at(self.curtailable, nodes, -mva * (mva.real < 0))

    def add_units(self, nodes, p_low, p_high, q_low, q_high):
        p = self.base * self.variable(p_low / self.base, p_high / self.base)
        q = self.base * self.variable(q_low / self.base, q_high / self.base)
        self.inject(nodes, p, q)
        self.may_cut(nodes, -np.clip(0, p_low, p_high))
        return p, q

    def limit_flows(self, admittance, near, rating_mva, kind):
        rated = np.flatnonzero(rating_mva > 0)
        if len(rated):
            p, q = self.power(admittance[rated], near[rated])
            squared = p**2 if kind == "mw" else p**2 + q**2
            if kind == "current":
                squared /= self.vm[near[rated].tolist(), 0] ** 2
            self.flow_rows.append(len(self.constraints))
            self.require(squared, -np.inf, (rating_mva[rated] / self.base) ** 2)

    def add_piecewise_cost(self, x, points, costs):
        slopes = np.diff(costs) / np.diff(points)
        unit = max(np.abs(costs).max(), 1e-9)
        above = self.variable(np.array([-np.inf]), np.array([np.inf]), 1.0)
        self.require(above - (costs[:-1] + ca.DM(slopes) * (x - points[:-1])) / unit, 0, np.inf)
        self.cost += unit * above

    def least_load_shedding(self):
        """Minimise instead the MW of load shed and of generation curtailed."""
        self.cost = 0
        for most, sign in ((self.sheddable, 1), (self.curtailable, -1)):
            if len(nodes := np.flatnonzero(most)):
                cut = self.base * self.variable(0.0 * nodes, most.real[nodes] / self.base, 0.0)
                self.inject(nodes, sign * cut, sign * cut * (most.imag[nodes] / most.real[nodes]))
                self.cost += ca.sum1(cut)
        return self

    def start_from(self, solved):
        """The voltages of a net's power flow, in place of a flat start."""
        nodes, results = self.node[solved.bus.index], solved.res_bus
        live = (nodes < self.size) & results.vm_pu.notna().to_numpy()
        for k, values in enumerate((np.radians(results.va_degree), results.vm_pu)):
            self.variables[k][3][nodes[live]] = values[live]
        return self

    def allow_power(self, mw_price, mvar_price, doubling):
        """After `least_load_shedding`: any node may take or give power, at a rising price."""
        nodes, self.totals = np.arange(self.size), [self.cost, 0]
        for k, (name, price) in enumerate((("mw", mw_price), ("mvar", mvar_price))):
            for sign in (1, -1):
                power = self.base * self.variable(0.0 * nodes, np.inf + nodes, 0.0)
                self.inject(nodes, **{name: sign * power})
                self.cost += price * ca.sum1(power + power**2 / doubling)
                self.totals[k] += ca.sum1(power)
        return self

    def least_loading(self):
        """Minimise instead the highest loading in percent, whatever the nodes take or give."""
        self.cost = self.variable(np.array([0.0]), np.array([np.inf]), 200.0)
        for k in self.flow_rows:
            squared, _, rating = self.constraints[k]
            self.constraints[k] = (
                squared / rating - (self.cost / 100) ** 2,
                -np.inf * rating,
                0 * rating,
            )
        angles, low, high, start = self.variables[0]  # Nothing else would keep them from drifting.
        self.variables[0] = angles, np.maximum(low, -7), np.minimum(high, 7), start
        self.needs = []
        return self

    def build(self, **options):
        balances = (ca.vertcat(*self.needs), *np.zeros((2, len(self.needs) * self.size)))
        x, *self._bounds = zip(*self.variables, strict=True)
        g, *self._ranges = zip(balances, *self.constraints, strict=True)
        ipopt = {"print_level": 0, "sb": "yes", "max_iter": 1000, **options}
        problem = {"x": ca.vertcat(*x), "f": self.cost, "g": ca.densify(ca.vertcat(*g))}
        self._totals = ca.Function("totals", [problem["x"]], [ca.vertcat(0, *self.totals)[1:]])
        self._solver = ca.nlpsol("opf", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
        return self

    def solve(self, rng=None):
        """With `rng`, from random voltages."""
        lbx, ubx, x0 = map(np.concatenate, self._bounds)
        if rng is not None:
            spread = rng.choice([0.1, 1.0, np.pi])
            x0[: self.size] += rng.uniform(-spread, spread, self.size)
            x0[self.size : 2 * self.size] = rng.uniform(0.3, 1.3, self.size)
            x0 = np.clip(x0, lbx, ubx)
        lbg, ubg = map(np.concatenate, self._ranges)
        found = self._solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        stats = self._solver.stats()
        p, q = np.array(found["lam_g"])[: 2 * self.size].reshape(2, -1) / self.base
        status, iterations = stats["return_status"], stats["iter_count"]
        totals = np.ravel(self._totals(found["x"])) if self.totals else np.zeros(0)
        va, vm = np.ravel(found["x"])[: 2 * self.size].reshape(2, -1)
        cost, v = float(found["f"]), vm * np.exp(1j * va)
        return Answer(stats["success"], status, cost, iterations, p + 1j * q, totals, v)

    def solve_closely(self):
        """Ipopt's default lets bounds slip by 1e-8, which shows in a cost's sixth digit."""
        return self.build(tol=1e-9, bound_relax_factor=0).solve()


def matrices(path):
    """A file's tables. One that computes them is run in Octave."""
    text = re.sub(r"%.*", "", Path(path).read_text("latin-1"))
    tables = dict(re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.DOTALL))
    tables["baseMVA"] = re.search(r"baseMVA\s*=\s*([^;]+)", text)[1]
    if re.search(r"mpc\.\w+\(", text) or re.search("[/*]", "".join(tables.values())):
        return _run_in_octave(Path(path))
    rows = {name: re.split("[;\n]", table.replace(",", " ")) for name, table in tables.items()}
    return {k: np.array([r.split() for r in v if r.strip()], float) for k, v in rows.items()}


def _run_in_octave(path):
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "case.mat"
        paths = f"addpath('{path.parent}', '{path.parent.parent / 'lib'}')"
        script = f"{paths}; mpc = {path.stem}; save('-v7', '{saved}', '-struct', 'mpc')"
        subprocess.run(["octave", "-q", "--eval", script], check=True, capture_output=True)
        return io.loadmat(saved)


def from_matpower(path, flow_limit="mva"):
    mpc = matrices(path)
    base, bus = mpc["baseMVA"].item(), mpc["bus"][mpc["bus"][:, 1] != 4]
    node = {number: k for k, number in enumerate(bus[:, 0])}

    def nodes(numbers):
        return np.array([node[number] for number in numbers], dtype=int)

    branch = mpc["branch"]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1)]
    f, t, size, count = nodes(branch[:, 0]), nodes(branch[:, 1]), len(bus), len(branch)
    at_f, at_t = (sparse.eye_array(size, format="csr")[end] for end in (f, t))
    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    own, diagonal = series + 0.5j * branch[:, 4], sparse.diags_array
    y_f = diagonal(own / abs(tap) ** 2) @ at_f - diagonal(series / tap.conj()) @ at_t
    y_t = diagonal(own) @ at_t - diagonal(series / tap) @ at_f
    ybus = at_f.T @ y_f + at_t.T @ y_t + diagonal((bus[:, 4] + 1j * bus[:, 5]) / base)
    references = _one_per_island(ybus, np.flatnonzero(bus[:, 1] == 3))
    model = Model(base, ybus, bus[:, 12], bus[:, 11], references)
    model.add_loads(np.arange(size), bus[:, 2] + 1j * bus[:, 3])
    model.limit_flows(y_f.tocsr(), f, branch[:, 5], flow_limit)
    model.limit_flows(y_t.tocsr(), t, branch[:, 5], flow_limit)
    low, high = branch[:, 11:13].T if branch.shape[1] > 12 else np.zeros((2, count))
    unstated = (low == 0) & (high == 0)
    low = np.where(unstated | (low <= -360), -np.inf, np.radians(low))
    high = np.where(unstated | (high >= 360), np.inf, np.radians(high))
    if len(k := np.flatnonzero(np.isfinite(low) | np.isfinite(high))):
        model.require(model.va[f[k].tolist()] - model.va[t[k].tolist()], low[k], high[k])

    live = (mpc["gen"][:, 7] > 0) & np.isin(mpc["gen"][:, 0], bus[:, 0])
    _add_matpower_units(model, nodes(mpc["gen"][live, 0]), mpc["gen"][live], mpc["gencost"], live)
    for k, line in enumerate(mpc.get("dcline", ())):
        if line[2] > 0:
            sent = _add_dc_line(model, nodes(line[:2]), line[9:11], line[15:17], line[11:15])
            if "dclinecost" in mpc:
                _add_matpower_cost(model, sent, mpc["dclinecost"][k])
    return model


def _add_matpower_units(model, nodes, gen, gencost, live):
    p, q = model.add_units(nodes, gen[:, 9], gen[:, 8], gen[:, 4], gen[:, 3])
    for x, rows in zip((p, q), np.split(gencost, len(gencost) // len(live)), strict=False):
        for k, row in enumerate(rows[live]):
            _add_matpower_cost(model, x[k], row)
    for k, unit in enumerate(gen):
        if unit[9] < 0 and unit[8] == 0 and (unit[3] or unit[4]):
            model.require(q[k] - p[k] * (unit[3] or unit[4]) / unit[9], 0, 0)
        if len(unit) > 15 and unit[10] != unit[11]:
            share = (p[k] - unit[10]) / (unit[11] - unit[10])
            model.require(q[k] - unit[12] - share * (unit[14] - unit[12]), 0, np.inf)
            model.require(q[k] - unit[13] - share * (unit[15] - unit[13]), -np.inf, 0)


def _add_matpower_cost(model, x, row):
    count = int(row[3])
    if row[0] == 1:
        model.add_piecewise_cost(x, *row[4 : 4 + 2 * count].reshape(-1, 2).T)
    else:
        model.cost += sum(c * x**power for power, c in enumerate(row[4 : 4 + count][::-1]))


def _add_dc_line(model, ends, p_range, losses, q_ranges):
    base, (low, high) = model.base, np.reshape(p_range, (2, 1))
    sent = base * model.variable(low / base, high / base)
    q = base * model.variable(q_ranges[::2] / base, q_ranges[1::2] / base)
    model.inject(ends, ca.vertcat(-sent, sent * (1 - losses[1]) - losses[0]), q)
    return sent


def _one_per_island(ybus, candidates):
    island = connected_components(abs(ybus), directed=False)[1]
    return candidates[np.unique(island[candidates], return_index=True)[1]]


def _column(table, name, default):
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.nan
    return np.where(np.isnan(values), default, values) + np.zeros(len(table))


def from_pandapower(net, base=None, rated=None):
    """By the conventions of `runopp`. `base` is the MVA in which Ipopt is to work.

    `rated` names the only branches that keep their limits, as in "line 3".
    """
    if rated is not None:
        net = copy.deepcopy(net)
        for name in ("line", "trafo", "trafo3w"):
            kept = [f"{name} {index}" in rated for index in net[name].index]
            net[name]["max_loading_percent"] = kept * _column(net[name], "max_loading_percent", 0)
    bare = copy.deepcopy(net)
    for name in ("load", "sgen", "storage", "dcline"):
        bare[name] = bare[name].iloc[:0]
    bare.sn_mva = base = base or net.sn_mva
    to_ppc(bare, calculate_voltage_angles=True, init="flat", mode="pf")
    ppc = _pd2ppc(bare)[1]  # The same again, but with the iron losses that `to_ppc` drops.
    ybus, y_f, y_t = makeYbus(base, ppc["bus"], ppc["branch"])
    node, size = bare._pd2ppc_lookups["bus"], len(ppc["bus"])
    tables = {
        name: net[name][net[name].in_service & (node[net[name].bus] < size)]
        for name in ("ext_grid", "gen", "sgen", "storage", "load")
    }
    low, high = _voltage_ranges(net, tables, node, size)
    hidden = ppc["gen"][~np.isin(ppc["gen"][:, 0], node[net.bus.index])].real  # inside xwards
    low[hidden[:, 0].astype(int)] = high[hidden[:, 0].astype(int)] = hidden[:, 5]
    references = _one_per_island(ybus, np.flatnonzero(ppc["bus"][:, 1] == 3))
    model = Model(base, ybus, low, high, references, _shifted_angles(ppc, references))
    model.node = node
    model.add_loads(np.arange(size), ppc["bus"][:, 2].real + 1j * ppc["bus"][:, 3].real)
    none = np.zeros(len(hidden))
    model.add_units(hidden[:, 0].astype(int), none, none, none - np.inf, none + np.inf)
    ratings = _current_ratings(net, bare._pd2ppc_lookups["branch"])[:, ppc["internal"]["branch_is"]]
    for end, admittance in enumerate((y_f, y_t)):
        model.limit_flows(
            admittance, ppc["branch"][:, end].real.astype(int), ratings[end], "current"
        )

    powers = {}
    for name, table in tables.items():
        powers |= _add_elements(model, name, table, node)
    for index, line in net.dcline[net.dcline.in_service].iterrows():
        q_ranges = [line[f"{m}_q_{end}_mvar"] for end in ("from", "to") for m in ("min", "max")]
        q_ranges = np.where(np.isnan(q_ranges), [-np.inf, np.inf] * 2, q_ranges)
        ends, losses = node[[line.from_bus, line.to_bus]], (line.loss_mw, line.loss_percent / 100)
        sent = _add_dc_line(model, ends, (0.0, line.max_p_mw), losses, q_ranges)
        powers["dcline", index] = sent, 0
    _add_net_costs(model, net, powers)
    return model


def _voltage_ranges(net, tables, node, size):
    low, high = np.full(size, 0.2), np.full(size, np.inf)
    buses = net.bus[node[net.bus.index] < size]
    for table, at in ((buses, node[buses.index]), (tables["gen"], node[tables["gen"].bus])):
        np.maximum.at(low, at, _column(table, "min_vm_pu", 0))
        np.minimum.at(high, at, _column(table, "max_vm_pu", np.inf))
    for name, free_unless_said in (("ext_grid", 0), ("gen", 1)):
        fixed = tables[name][_column(tables[name], "controllable", free_unless_said) == 0]
        low[node[fixed.bus]] = high[node[fixed.bus]] = fixed.vm_pu
    return low, high


def _shifted_angles(ppc, references):
    """A flat start, but for the shifts of the transformers' vector groups."""
    branch, nodes = ppc["branch"].real, sparse.eye_array(len(ppc["bus"]), format="csr")
    across = nodes[branch[:, 0].astype(int)] - nodes[branch[:, 1].astype(int)]
    shifts = np.radians(branch[:, 9]) * (np.abs(branch[:, 9]) >= 30)
    return spsolve((across.T @ across + nodes[references].T @ nodes[references]), across.T @ shifts)


def _current_ratings(net, spans):
    """In MVA at 1 pu, by end and branch; 0 where there is none."""
    ratings, kv = np.zeros((2, max(end for _, end in spans.values()))), net.bus.vn_kv
    for name, (first, last) in spans.items():
        table = net[name]
        share = _column(table, "max_loading_percent", 0) / 100
        share *= _column(table, "df", 1) * _column(table, "parallel", 1)
        if name == "line":
            rated = [
                3**0.5 * table.max_i_ka * kv[table[end]].values for end in ("from_bus", "to_bus")
            ]
            ratings[:, first:last] = share * np.array(rated)
        for k, side in enumerate(
            {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}.get(name, ())
        ):
            mva = table.sn_mva if name == "trafo" else table[f"sn_{side}_mva"]
            begin = first + k * len(table) * (name == "trafo3w")
            ratio = kv[table[f"{side}_bus"]].values / table[f"vn_{side}_kv"]
            ratings[min(k, 1), begin : begin + len(table)] = share * mva * ratio
    return ratings


def _add_elements(model, name, table, node):
    """Returns the MW and Mvar of each unit, in pandapower's sign."""
    sign = -1 if name in ("load", "storage") else 1
    is_unit = (_column(table, "controllable", 0) > 0) | (name in ("gen", "ext_grid"))
    others, units = table[~is_unit], table[is_unit]
    if len(others):
        mva = -sign * ((others.p_mw + 1j * others.q_mvar) * others.scaling).to_numpy()
        model.add_loads(node[others.bus], mva)
        vm, follows = model.vm[node[others.bus].tolist(), 0], []
        for part, of in ((mva.real, "p"), (mva.imag, "q")):
            i, z = (_column(others, f"const_{kind}_{of}_percent", 0) / 100 for kind in "iz")
            follows.append(-ca.DM(part) * (i * (vm - 1) + z * (vm**2 - 1)))
        model.inject(node[others.bus], *follows)
    floor = -np.inf if name in ("ext_grid", "storage") else 0
    p_range = np.array([_column(units, "min_p_mw", floor), _column(units, "max_p_mw", np.inf)])
    if name == "gen":
        fixed = _column(units, "controllable", 1) == 0
        p_range = np.where(fixed, units.p_mw * units.scaling, p_range)
    q_range = np.array(
        [_column(units, "min_q_mvar", -np.inf), _column(units, "max_q_mvar", np.inf)]
    )
    p, q = model.add_units(node[units.bus], *(sign * p_range)[::sign], *(sign * q_range)[::sign])
    return {(name, index): (sign * p[k], sign * q[k]) for k, index in enumerate(units.index)}


def _add_net_costs(model, net, powers):
    for row in net.poly_cost.itertuples():
        if (row.et, row.element) in powers:
            p, q = powers[row.et, row.element]
            model.cost += row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2
            model.cost += row.cq0_eur + row.cq1_eur_per_mvar * q + row.cq2_eur_per_mvar2 * q**2
    for row in net.pwl_cost.itertuples():
        if (row.et, row.element) in powers:
            start, end, slope = np.array(row.points, dtype=float).T
            costs = np.cumsum([start[0] * slope[0], *((end - start) * slope)])
            x = powers[row.et, row.element][row.power_type == "q"]
            model.add_piecewise_cost(x, np.append(start[0], end), costs)
