"""The semidefinite relaxation of a `QuadraticProblem`, and its multipliers.

Every power is linear in the products W[i, j] = conj(Vi) Vj. The relaxation takes those as its
variables, and asks only that W be positive semidefinite on each clique, whatever its rank.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, groupby

import numpy as np
from scipy import sparse

from kronflow.checks.bound.lagrangian import Multipliers
from kronflow.checks.bound.problem import QuadraticProblem
from kronflow.model.types import Floats, Ints
from kronflow.relaxation.conic import ConicProgramme
from kronflow.relaxation.costs import convex_costs

_FAR = 100.0
"""A limit beyond this multiple of the whole demand is left out, as it would spoil the scaling."""
_BASE_PER_MEAN_LOAD, _PRICE_BASE = 60.0, 0.3
"""The per-unit bases that took the fewest iterations on PGLib, for the best bounds."""


class Relaxation:
    """In per unit, on a base that suits the demand."""

    def __init__(
        self,
        problem: QuadraticProblem,
        cliques: Sequence[Sequence[int]],
        price: float,
        *,
        with_slack: bool = False,
    ) -> None:
        """`price` is a typical one. `with_slack` lets any node take or give power at that price."""
        self.problem, size, links = problem, problem.size, problem.links
        demand_mva = float(np.abs(problem.demand_mva.sum(axis=0)).sum())
        stiffness = float(np.median(np.abs(links.y_mutual))) if links.y_mutual.size else 0.0
        self.base_mva = base = max(_BASE_PER_MEAN_LOAD * demand_mva / size, 1e-2 * stiffness) or 1.0
        self.price, self._far_mva = _PRICE_BASE * price, _FAR * max(demand_mva, base)
        self._costs = costs = convex_costs(problem.variables.costs, self._far_mva / 10)
        pairs = [a * size + b for clique in cliques for a, b in combinations(clique, 2)]
        self._pairs = np.unique(np.array(pairs, dtype=np.int64))
        self._following = np.flatnonzero(problem.demand_mva[1])
        """The nodes with a load at constant current, which need |V| as a variable too."""
        hulls, self._hull_of_line = np.unique(costs.line_owner, return_inverse=True)
        counts = [size, *[len(self._pairs)] * 2, len(costs.low), len(hulls), len(self._following)]
        edges = np.cumsum([0, *counts, 4 * size * with_slack])
        self._width = int(edges[-1])
        self._square, self._real, self._imag, self._x, self._hull, self._vm, self._slack = (
            np.arange(edges[k], edges[k + 1]) for k in range(7)
        )
        slopes, squares = np.zeros((2, self._width))
        slopes[self._x], squares[self._x] = costs.c1 / self.price, costs.c2 * base / self.price
        slopes[self._hull], slopes[self._slack] = 1, price / self.price
        self.programme = ConicProgramme(slopes, squares)

        near, far = links.ends.ravel(), links.ends[::-1].ravel()
        y_self, y_mutual = links.y_self.ravel() / base, links.y_mutual.ravel() / base
        self._products = self._product_rows(near, far)
        self._powers = self._rows(near, y_self.conj()) + _scaled(y_mutual, self._products).conj()
        self._power_balances()
        self._voltage_limits()
        self._flow_limits()
        self._angle_limits()
        self._variable_limits()
        self._reactive_ties()
        self._semidefinite(cliques)

    @property
    def money(self) -> float:
        """What one unit of the programme's objective is worth, per hour."""
        return self.price * self.base_mva

    def multipliers(self, duals: Mapping[str, Floats]) -> tuple[Multipliers, Floats]:
        """In the problem's own units. The second part is mu, of the squared voltages."""
        problem, size, base = self.problem, self.problem.size, self.base_mva
        flow = np.zeros(problem.rating_mva.size, dtype=complex)
        flow[self._by_mva] = -duals["mva"][1::3] - 1j * duals["mva"][2::3]
        flow[self._by_mw] = np.subtract(*duals["mw"].reshape(2, -1))
        flow[self._by_current] = duals["current"] / problem.rating_mva.ravel()[self._by_current] / 2
        angle = np.zeros(problem.angle_normals.size)
        angle[self._angled] = duals["angle"] * base
        reactive = np.zeros(problem.variables.units)
        reactive[list(problem.variables.q_per_mw)] = duals["power factor"]
        np.add.at(reactive, self._side_unit, self._side_sign * duals["capability"])
        multipliers = Multipliers(
            balance=np.array([self.price, 1j * self.price]) @ duals["balance"].reshape(2, size),
            flow=np.multiply(self.price, flow).reshape(2, -1),
            angle=self.price * angle.reshape(2, -1),
            reactive=self.price * reactive,
        )
        mu = -sum(rows.T @ duals[name] for name, rows in self._voltage_rows.items())
        return multipliers, self.money * np.asarray(mu)[:size]

    def _rows(self, columns: Ints, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
        """One row for each of these variables."""
        values = weights + np.zeros(len(columns))
        shape = len(columns), self._width
        return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), shape=shape)

    def _product_rows(self, first: Ints, second: Ints) -> sparse.csr_array:
        """conj(V[first]) V[second]."""
        keys = np.minimum(first, second) * self.problem.size + np.maximum(first, second)
        pair = np.where(first == second, -1, np.searchsorted(self._pairs, keys))
        real = np.where(first == second, first, np.append(self._real, 0)[pair])
        imag = self._rows(np.append(self._imag, 0)[pair], 1j * np.sign(second - first))
        return self._rows(real) + imag

    def _power_balances(self) -> None:
        """Supply less demand is zero at each node."""
        problem, size, variables = self.problem, self.problem.size, self.problem.variables
        demand, nodes = problem.demand_mva / self.base_mva, np.arange(size)
        slack_weights = np.repeat([1, -1, 1j, -1j], size)[: len(self._slack)]
        parts = [
            (variables.node, self._rows(self._x[variables.variable], variables.weight)),
            (np.resize(nodes, len(self._slack)), self._rows(self._slack, slack_weights)),
            (problem.links.ends.ravel(), -self._powers),
            (self._following, self._rows(self._vm, -demand[1, self._following])),
            (nodes, self._rows(self._square, -demand[2])),
        ]
        at_node = sparse.eye_array(size, format="csc")
        rows = sum(at_node[:, where] @ part for where, part in parts)
        constant = -np.append(demand[0].real, demand[0].imag)
        self.programme.add("balance", _stacked(rows.real, rows.imag), constant, "zero")
        self.programme.add("slack", self._rows(self._slack), 0.0)

    def _voltage_limits(self) -> None:
        """Limits on |V|^2. Where |V| is a variable, it lies between the chord and the root."""
        low, high, at = self.problem.vm_min_pu, self.problem.vm_max_pu, self._following
        ranges = self._add_ranges("voltage", self._square, low**2, high**2)
        square, vm = self._rows(at), self._rows(self._vm)
        ranges["chord"] = _scaled(low[at] + high[at], vm) - square
        self.programme.add("chord", ranges["chord"], -low[at] * high[at])
        ranges["root"] = _interleaved(square, square, 2 * vm)
        constant = np.tile([1.0, -1.0, 0.0], len(at))
        self.programme.add("root", ranges["root"], constant, "second order", [3] * len(at))
        self._voltage_rows = ranges

    def _flow_limits(self) -> None:
        problem, links, add = self.problem, self.problem.links, self.programme.add
        rating = problem.rating_mva.ravel() / self.base_mva
        rated = (rating > 0) & (problem.rating_mva.ravel() < self._far_mva)
        by_current, by_mw = np.tile(problem.limits_current, 2), np.tile(problem.limits_mw, 2)
        self._by_mva = ends = np.flatnonzero(rated & ~by_current & ~by_mw)
        power = self._powers[ends]
        rows = _interleaved(0 * power.real, power.real, power.imag)
        add("mva", rows, np.outer(rating[ends], [1, 0, 0]).ravel(), "second order", [3] * len(ends))

        self._by_mw = ends = np.flatnonzero(rated & by_mw)
        power = self._powers[ends].real
        add("mw", _stacked(-power, power), np.tile(rating[ends], 2))

        self._by_current = ends = np.flatnonzero(rated & by_current)
        y_self, y_mutual = (y.ravel()[ends] / self.base_mva for y in (links.y_self, links.y_mutual))
        squared = self._rows(links.ends.ravel()[ends], np.abs(y_self) ** 2)
        squared += self._rows(links.ends[::-1].ravel()[ends], np.abs(y_mutual) ** 2)
        squared += _scaled(2 * y_self.conj() * y_mutual, self._products[ends]).real
        add("current", _scaled(-0.5 / rating[ends], squared), rating[ends] / 2)

    def _angle_limits(self) -> None:
        normals, count = self.problem.angle_normals.ravel(), self.problem.links.ends.shape[1]
        self._angled = np.flatnonzero(normals)
        rows = _scaled(-normals[self._angled], self._products[self._angled % max(count, 1)])
        self.programme.add("angle", rows.real, 0.0)

    def _variable_limits(self) -> None:
        """Their ranges, and the lines below the costs that are not quadratic."""
        costs, far = self._costs, self._far_mva
        low = np.where(costs.low > -far, costs.low, -np.inf) / self.base_mva
        high = np.where(costs.high < far, costs.high, np.inf) / self.base_mva
        self._add_ranges("variable", self._x, low, high)
        lines = self._rows(self._x[costs.line_owner], costs.line_slope / self.price)
        above = self._rows(self._hull[self._hull_of_line]) - lines
        self.programme.add("cost", above, -costs.line_offset / self.money)

    def _reactive_ties(self) -> None:
        """Q = ratio P for a fixed power factor, and a P + b Q <= c for each side of a curve."""
        variables, costs = self.problem.variables, self._costs
        p, q = self._x[: variables.units], self._x[variables.units :]
        tied, ratio = np.array(list(variables.q_per_mw), np.intp), list(variables.q_per_mw.values())
        rows = self._rows(p[tied], np.array(ratio)) - self._rows(q[tied])
        self.programme.add("power factor", rows, 0.0, "zero")
        sides = [np.zeros((0, 4))]
        for unit, curve in variables.capability.items():
            if (found := curve.rows(costs.low[unit], costs.high[unit])) is not None:
                sides.append(np.insert(found, 0, unit, axis=1))
        owner, a, self._side_sign, c = np.vstack(sides).T
        self._side_unit = unit_of = owner.astype(np.intp)
        rows = self._rows(p[unit_of], -a) - self._rows(q[unit_of], self._side_sign)
        self.programme.add("capability", rows, c / self.base_mva)

    def _semidefinite(self, cliques: Sequence[Sequence[int]]) -> None:
        """W = R + jI is positive semidefinite exactly if the real matrix [R -I; I R] is."""
        for count, group in groupby(sorted(cliques, key=len), key=len):
            nodes, name = np.array(list(group)), f"cliques of {count}"
            if count == 2:  # |W12|^2 <= W11 W22
                first, second = self._rows(nodes[:, 0]), self._rows(nodes[:, 1])
                product = 2 * self._product_rows(*nodes.T)
                rows = _interleaved(first + second, first - second, product.real, product.imag)
                self.programme.add(name, rows, 0.0, "second order", [4] * len(nodes))
                continue
            # Clarabel takes the upper triangle by columns, with sqrt(2) on the off-diagonal.
            column, row = np.tril_indices(2 * count)
            weight = np.where(row == column, 1, 2**0.5) * np.where(
                row // count < column // count, 1j, 1
            )
            entries = self._product_rows(
                nodes[:, row % count].ravel(), nodes[:, column % count].ravel()
            )
            rows = _scaled(np.tile(weight, len(nodes)), entries).real
            self.programme.add(name, rows, 0.0, "semidefinite", [2 * count] * len(nodes))

    def _add_ranges(
        self, name: str, columns: Ints, low: Floats, high: Floats
    ) -> dict[str, sparse.csr_array]:
        """Returns the rows of the blocks that it has added."""
        blocks = {}
        fixed = low == high
        for kind, chosen, sign, limit in (
            ("fixed", fixed, 1, low),
            ("lower", ~fixed & np.isfinite(low), 1, low),
            ("upper", ~fixed & np.isfinite(high), -1, high),
        ):
            blocks[f"{kind} {name}"] = rows = self._rows(columns[chosen], sign)
            constant = -sign * limit[chosen]
            self.programme.add(
                f"{kind} {name}", rows, constant, "zero" if kind == "fixed" else "nonnegative"
            )
        return blocks


def _scaled(factors: np.ndarray, rows: sparse.csr_array) -> sparse.csr_array:
    values = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)


def _stacked(*parts: sparse.csr_array) -> sparse.csr_array:
    return sparse.vstack(parts, format="csr")


def _interleaved(*parts: sparse.csr_array) -> sparse.csr_array:
    """The first row of each part, then the second of each, and so on."""
    rows = _stacked(*parts)
    return rows[np.arange(rows.shape[0]).reshape(len(parts), -1).T.ravel()]
