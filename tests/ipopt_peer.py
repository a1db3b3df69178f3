"""The dispatch on the full AC power flow equations, for Ipopt through CasADi.

It takes a case's admittances, loads and limits, and none of kronflow's equations or derivatives.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse


@dataclass
class Answer:
    solved: bool
    status: str
    cost: float
    p_mw: np.ndarray
    lowest_vm_pu: float


class Model:
    """Add periods and constraints, `build`, then `solve`. Polynomial costs only."""

    def __init__(self, elastic=False):
        """`elastic` lets the limits give way, and sums their excess in `overload`."""
        self.elastic, self.overload = elastic, 0
        self.variables, self.constraints, self.outputs, self.voltages = [], [], [], []
        self.cost = 0

    def variable(self, low, high, start):
        symbol = ca.SX.sym("x", len(low))
        self.variables.append((symbol, low, high, start))
        return symbol

    def require(self, expression, low, high):
        size = expression.shape[0]
        self.constraints.append((expression, np.full(size, low), np.full(size, high)))

    def add_period(self, case, hours=1.0, start=None):
        """Returns the outputs in MW. `start` is a solved point, in place of a flat start."""
        (island,) = case.network.islands
        fleet, base, circuit = case.fleet, case.network.base_mva, island.circuit
        assert not fleet.costs.piecewise
        size, set_point = circuit.size, island.equations.vm_set_pu
        regulated = ~np.isnan(set_point)
        vm = self.variable(
            np.where(regulated, set_point, 0.3),
            np.where(regulated, set_point, 2),
            np.where(regulated, set_point, 1 if start is None else np.abs(start.flow.v)),
        )
        swing = np.where(np.arange(size) == circuit.reference, 0, np.inf)
        v = np.ones(size) if start is None else start.flow.v
        va = self.variable(-swing, swing, np.angle(v / v[circuit.reference]))
        low, high = fleet.p_min_mw, fleet.p_max_mw
        middle = (np.maximum(low, -1e3) + np.minimum(high, np.maximum(low, 0) + 1e3)) / 2
        first_mw = middle if start is None else start.p_mw
        p_mw = base * self.variable(low / base, high / base, first_mw / base)

        e, f = vm * ca.cos(va), vm * ca.sin(va)
        p, q = _power(circuit.ybus / base, e, f, e, f)
        count = len(fleet)
        at_node = sparse.csc_matrix(
            (np.ones(count), (island.unit_node, range(count))), (size, count)
        )
        fixed = (island.fixed_mva - island.load_mva) / base
        self.require(p - ca.DM(at_node) @ p_mw / base - fixed.real, 0.0, 0.0)
        if not regulated.all():
            self.require((q - fixed.imag)[np.flatnonzero(~regulated).tolist()], 0.0, 0.0)
        if case.line_limits and len(island.limits):
            self._add_limits(island.limits, base, e, f, vm)
        costs = fleet.costs
        self.cost += hours * ca.sum1(
            costs.c0 + p_mw * (costs.c1 + p_mw * (costs.c2 + p_mw * costs.c3))
        )
        self.outputs.append(p_mw)
        self.voltages.append(vm)
        return p_mw

    def _add_limits(self, limits, base, e, f, vm):
        near = limits.node.tolist()
        p, q = _power(limits.currents / base, e, f, e[near], f[near])
        squared = p**2 + (limits.axis == 0).astype(float) * q**2
        if limits.by_current.any():
            squared /= vm[near] ** (2.0 * limits.by_current)
        limit = limits.limit / base
        if self.elastic:
            excess = self.variable(0 * limit, np.inf * limit, limit)
            self.overload += base * ca.sum1(excess)
            self.require(squared - excess * (2 * limit + excess), -np.inf, limit**2)
        else:
            self.require(squared, -np.inf, limit**2)

    def build(self, tolerance=1e-8):
        x, *self._bounds = zip(*self.variables, strict=True)
        g, *self._ranges = zip(*self.constraints, strict=True)
        x = ca.vertcat(*x)
        ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance}
        ipopt["bound_relax_factor"] = 0
        problem = {"x": x, "f": self.cost, "g": ca.vertcat(*g)}
        self._solver = ca.nlpsol("opf", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
        self._read = ca.Function(
            "read", [x], [ca.horzcat(*self.outputs), ca.vertcat(*self.voltages)]
        )
        return self

    def solve(self):
        lbx, ubx, x0 = map(np.concatenate, self._bounds)
        lbg, ubg = map(np.concatenate, self._ranges)
        found = self._solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        p_mw, vm = map(np.array, self._read(found["x"]))
        stats = self._solver.stats()
        return Answer(stats["success"], stats["return_status"], float(found["f"]), p_mw.T, vm.min())


def model_of(case, start=None):
    model = Model()
    model.add_period(case, start=start)
    return model.build()


def least_overload(case, start=None):
    """The answer's cost is the least MVA by which the branch ends must exceed their limits."""
    model = Model(elastic=True)
    model.add_period(case, start=start)
    model.cost = model.overload
    return model.build().solve()


def _power(admittance, e, f, e_near, f_near):
    g, b = (ca.DM(sparse.csc_matrix(part)) for part in (admittance.real, admittance.imag))
    real, imaginary = g @ e - b @ f, b @ e + g @ f
    return e_near * real + f_near * imaginary, f_near * real - e_near * imaginary
