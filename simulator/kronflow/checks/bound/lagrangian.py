"""The Lagrangian dual bound. It is valid for any multipliers, so it trusts no solver.

With prices lambda on the nodal power balances, and multipliers on the branch limits, the terms of
the Lagrangian that are quadratic in the voltages form V* A V. If A + diag(mu) is positive
semidefinite, then V* A V >= -sum of mu |V|^2, and what remains falls apart into problems in one
variable each:

    bound = sum over variables    min over x   of  cost(x) - price x
          + sum over nodes        min over |V| of  Re(conj(lambda) load(|V|)) - mu |V|^2
          - sum over branch ends  rating |nu|, or for a limit on current  kappa rating^2
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.checks.bound.curves import ROUNDING, CostCurves, sum_rounded_down
from kronflow.checks.bound.problem import QuadraticProblem, Variables
from kronflow.checks.bound.semidefinite import HermitianForm
from kronflow.model.types import Complexes, Floats

_FAR = 10.0
"""A limit beyond this multiple of the whole demand is treated like an open one, to round prices."""
_FAR_PU = 0.01
_NOISE = 1e-5
"""A price is rounded for such a limit by at most this share of the highest price."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """In the numbering of a `QuadraticProblem`. Those of limits that it lacks are ignored."""

    balance: Complexes
    """lambda, by node: of active power (real) and of reactive power (imaginary)."""
    flow: Complexes
    """Shape (2, links): nu, or kappa in the real part for a limit on current."""
    angle: Floats
    """Shape (2, links): of the lower and of the upper limit."""
    reactive: Floats
    """By unit: of its capability curve or power factor; positive where it would give more."""

    @classmethod
    def uniform(cls, problem: QuadraticProblem, price: float | Floats) -> Multipliers:
        """Prices of active power alone: one for the whole network, or one for each node."""
        by_end = np.zeros(problem.links.ends.shape)
        balance = np.full(problem.size, price, dtype=complex)
        return cls(balance, by_end.astype(complex), by_end, np.zeros(problem.variables.units))


class DualFunction:
    """The bound that some multipliers give, as a function of the remaining ones, mu."""

    def __init__(self, problem: QuadraticProblem, multipliers: Multipliers) -> None:
        self.problem = problem
        self.multipliers = multipliers = _admissible(problem, multipliers)
        prices, sizes = multipliers.balance, np.abs(multipliers.flow)
        self.form = _voltage_terms(problem, multipliers)
        self._by_magnitude = (prices.conj() * problem.demand_mva[1]).real
        terms = [
            _least_of_variables(problem.variables, multipliers),
            prices.real * problem.demand_mva[0].real,
            prices.imag * problem.demand_mva[0].imag,
            -(sizes * problem.rating_mva ** (1 + problem.limits_current)).ravel(),
        ]
        self._constant = sum_rounded_down(np.concatenate(terms))

    def stationary(self, v: Complexes) -> Floats:
        """The mu for which (A + diag(mu)) V = 0, as nearly as a real one can make it.

        Far from its voltage limits a node's mu is only the solver's error, so it is set to zero.
        """
        vm, problem = np.abs(v), self.problem
        inside = np.minimum(vm - problem.vm_min_pu, problem.vm_max_pu - vm) > _FAR_PU
        return np.where(inside & (self._by_magnitude == 0), 0.0, -(self.form.times(v) / v).real)

    def estimate(self, mu: Floats) -> float:
        """The bound, if A + diag(mu) is positive semidefinite. That is not tested."""
        low, high, linear = self.problem.vm_min_pu, self.problem.vm_max_pu, self._by_magnitude
        vm = np.array([low, high])
        if linear.any():
            turning = np.divide(linear, 2 * mu, out=low.copy(), where=mu < 0)
            vm = np.array([low, high, np.clip(turning, low, high)])
        values = vm * (linear - mu * vm) - ROUNDING * vm * (np.abs(linear) + np.abs(mu) * vm)
        total = self._constant + sum_rounded_down(values.min(axis=0))
        return -np.inf if np.isnan(total) else total

    def bound(self, mu: Floats) -> float:
        """A proved lower bound, from a diagonal close to mu; -inf if mu is too low."""
        if self._constant == -np.inf or not np.isfinite(mu).all():
            return -np.inf
        if not self.form.magnitude.any():
            return self.estimate(np.zeros(len(mu)))
        proved = self.form.semidefinite_diagonal(mu, self.problem.references)
        return -np.inf if proved is None else self.estimate(proved)

    def bound_with_shift(self, mu: Floats, loss: float) -> float:
        """The same after raising every mu alike, which lowers the bound by at most `loss`."""
        return self.bound(mu + loss / float(self.problem.vm_max_pu @ self.problem.vm_max_pu))

    def best_bound(self, mu: Floats) -> float:
        """The same with the shift that gives most, for multipliers that are far from exact."""
        scale = float(self.form.magnitude.sum() + np.abs(mu).sum()) + 1e-300
        found: dict[float, float] = {}
        best = -16.0
        for exponent in np.arange(-16.0, 2.0).tolist():
            found[exponent] = self.bound_with_shift(mu, scale * 10**exponent)
            if found[exponent] < found[best]:  # The bound is concave in the shift.
                break
            best = exponent
        for step in (0.5, 0.25, 0.12, 0.06):
            for exponent in (best - step, best + step):
                found[exponent] = self.bound_with_shift(mu, scale * 10**exponent)
            best = max(found, key=found.__getitem__)
        return found[best]


def _admissible(problem: QuadraticProblem, given: Multipliers) -> Multipliers:
    """With the signs that the bound needs, and no multiplier on a limit that does not exist."""
    flow = np.where(problem.limits_mw, given.flow.real, given.flow)
    flow = np.where(problem.limits_current, np.maximum(flow.real, 0), flow)
    flow *= problem.rating_mva > 0
    balance = _rounded_prices(problem, given.balance)
    reactive, variables = given.reactive, problem.variables
    if variables.q_per_mw:  # Such a unit's Q is unlimited, so without a cost it must earn nothing.
        costs, reactive = variables.costs, reactive.copy()
        has_cost = np.bincount(costs.owner, costs.coefficients[1:].any(axis=0), costs.count) > 0
        free = [unit for unit in variables.q_per_mw if not has_cost[variables.units + unit]]
        reactive[free] = balance[variables.node[free]].imag
    return Multipliers(balance, flow, np.maximum(given.angle, 0), reactive)


def _rounded_prices(problem: QuadraticProblem, prices: Complexes) -> Complexes:
    """A linear cost with no limit needs a price that does not pass its slope, even by rounding."""
    variables, costs = problem.variables, problem.variables.costs
    far = _FAR * float(np.abs(problem.demand_mva).sum())
    linear = ~costs.coefficients[2:].any(axis=0)
    if variables.q_per_mw:
        tied = np.array(list(variables.q_per_mw))
        linear &= ~np.isin(costs.owner, [tied, variables.units + tied])
    parts, noise = prices.astype(complex).view(float), _NOISE * np.abs(prices).max()
    weight, slope = variables.weight[costs.owner], costs.coefficients[1]
    part = 2 * variables.node[costs.owner] + (weight == 1j)
    is_transfer = weight == -1
    for side, end, keep in ((1, costs.high, np.minimum), (-1, costs.low, np.maximum)):
        close = (side * end > far) & (side * (parts[part] - slope) < noise)
        chosen = linear & ~is_transfer & (np.isinf(end) | close)
        keep.at(parts, part[chosen], slope[chosen])
    for segment in np.flatnonzero(linear & is_transfer & np.isinf(costs.high)).tolist():
        receiving = np.flatnonzero(variables.variable == costs.owner[segment])[-1]
        most = (slope[segment] + parts[part[segment]]) / variables.weight[receiving].real
        at = 2 * variables.node[receiving]
        parts[at] = min(parts[at], most - 4 * ROUNDING * (abs(most) + abs(slope[segment])))
    return parts.view(complex)


def _voltage_terms(problem: QuadraticProblem, multipliers: Multipliers) -> HermitianForm:
    """The current into a branch end is I = Yff Vf + Yft Vt, and its power S = Vf conj(I).

    So Re(conj(w) S) = Re(w Yff) |Vf|^2 + Re(w Yft conj(Vf) Vt), for w = lambda + nu.
    """
    links, size, prices = problem.links, problem.size, multipliers.balance
    y_self, y_mutual, by_current = links.y_self, links.y_mutual, problem.limits_current
    nu = multipliers.flow * ~by_current
    price = prices[links.ends] + nu
    diagonal, coupling = (price * y_self).real, price * y_mutual
    magnitude = (np.abs(prices)[links.ends] + np.abs(nu)) * (np.abs(y_self) + np.abs(y_mutual))
    if (kappa := multipliers.flow.real * by_current).any():
        diagonal = diagonal + kappa * np.abs(y_self) ** 2 + (kappa * np.abs(y_mutual) ** 2)[::-1]
        coupling += 2 * kappa * y_self.conj() * y_mutual
        magnitude += kappa * (np.abs(y_self) + np.abs(y_mutual)) ** 2
    by_angle = multipliers.angle * problem.angle_normals
    magnitude += np.abs(by_angle)
    nodes, shunts = links.ends.ravel(), prices.conj() * problem.demand_mva[2]
    return HermitianForm(
        diagonal=np.bincount(nodes, diagonal.ravel(), size) + shunts.real,
        ends=links.ends,
        coupling=coupling[0] + coupling[1].conj() + by_angle[0] + by_angle[1],
        magnitude=np.bincount(nodes, (magnitude + magnitude[::-1]).ravel(), size) + np.abs(shunts),
    )


def _least_of_variables(variables: Variables, multipliers: Multipliers) -> Floats:
    costs, prices = variables.costs, variables.prices(multipliers.balance)
    if variables.capability or variables.q_per_mw:
        costs = _with_reactive_ties(variables, multipliers.reactive)
        tied = np.array([*variables.capability, *variables.q_per_mw])
        prices[variables.units + tied] -= multipliers.reactive[tied]
    return costs.least(prices)


def _with_reactive_ties(variables: Variables, reactive: Floats) -> CostCurves:
    """Each tie adds s (Q - edge(P)) <= 0. Here is its part in P, which is piecewise linear."""
    costs, count = variables.costs, variables.costs.count
    slope_of_ties = np.zeros((2, count))
    for unit, ratio in variables.q_per_mw.items():
        slope_of_ties[1, unit] = -reactive[unit] * ratio
    most_points = max((len(curve.p_mw) for curve in variables.capability.values()), default=0)
    at, bends = np.full((most_points, count), np.nan), np.zeros((most_points, count))
    for unit, curve in variables.capability.items():
        edge = -reactive[unit] * (curve.max_mvar if reactive[unit] > 0 else curve.min_mvar)
        slope_of_ties[0, unit], points = edge[0], len(edge)
        at[:points, unit] = curve.p_mw
        bends[:points, unit] = np.diff(np.diff(edge) / np.diff(curve.p_mw), prepend=0, append=0)
    for points_mw, slopes in zip(at, bends, strict=True):
        costs = costs.plus_hinge(points_mw, slopes)
    return costs.plus(slope_of_ties)
