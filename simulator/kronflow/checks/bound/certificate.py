"""The certificate: the bound that a local optimum's own multipliers give."""

from __future__ import annotations

import numpy as np

from kronflow.checks.bound.lagrangian import DualFunction, Multipliers
from kronflow.checks.bound.problem import QuadraticProblem
from kronflow.grid.shadow_prices import ShadowPrices
from kronflow.model.types import Complexes, Floats

_LEAST_LOSS = 1e-8
"""The share of the cost by which the first shift of the diagonal may lower the bound."""


def certificate(problem: QuadraticProblem, found: ShadowPrices, cost: float, gap: float) -> float:
    """A lower bound within `gap` of the cost, in money; -inf if the prices give none."""
    dual, mu = dual_at(problem, found)
    wanted = cost - gap
    if (spare := dual.estimate(mu) - wanted) > 0:
        for loss in (min(_LEAST_LOSS * abs(cost), spare / 10), 0.9 * spare):
            if (bound := dual.bound_with_shift(mu, loss)) >= wanted:
                return bound
    # Where every unit runs at its own cheapest point, the prices are nothing but noise.
    bound = uniform_price_bound(problem, 0.0)
    return bound if bound >= wanted else -np.inf


def uniform_price_bound(problem: QuadraticProblem, price: float | Floats) -> float:
    """The bound of a merit order: A is then the price times the network's losses."""
    if not np.any(price):
        return problem.variables.least_cost()
    return DualFunction(problem, Multipliers.uniform(problem, price)).best_bound(
        np.zeros(problem.size)
    )


def dual_at(problem: QuadraticProblem, found: ShadowPrices) -> tuple[DualFunction, Floats]:
    """The dual function of these prices, and the mu that makes their voltages stationary."""
    v, prices = (
        _at_nodes(problem, found, values, missing)
        for values, missing in ((found.v, 1.0), (found.node_prices, 0.0))
    )
    links, near = problem.links, v[problem.links.ends]
    flow, angle = np.zeros(near.shape, dtype=complex), np.zeros(near.shape)
    if found.end_prices is not None and found.end_prices.any():
        power = near * (links.y_self * near + links.y_mutual * near[::-1]).conj()
        direction = np.where(problem.limits_mw, np.sign(power.real), np.exp(1j * np.angle(power)))
        # At the limit, |S| - rating |V| has the slope of |V| (|I|^2 - rating^2) / 2 rating.
        per_square = np.abs(near) / np.where(problem.rating_mva > 0, 2 * problem.rating_mva, 1)
        flow += found.end_prices[problem.branch].T
        flow *= np.where(problem.limits_current, per_square, direction)
    if found.angle_prices is not None:
        per_sine = np.append(found.angle_prices, 0.0)[problem.branch] / np.abs(near[0] * near[1])
        angle = np.maximum([-per_sine, per_sine], 0)
    reactive = found.reactive_prices
    reactive = np.zeros(problem.variables.units) if reactive is None else reactive
    dual = DualFunction(problem, Multipliers(prices, flow, angle, reactive))
    return dual, dual.stationary(v)


def _at_nodes(
    problem: QuadraticProblem, found: ShadowPrices, values: Complexes, missing: float
) -> Complexes:
    by_node = np.full(max(problem.nodes.max(), found.nodes.max()) + 1, missing, dtype=complex)
    by_node[found.nodes] = values
    return by_node[problem.nodes]
