"""Sparse SQP: from a nearly feasible schedule to a local optimum and its prices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kronflow.model.types import Floats
from kronflow.solvers.engines.general import solve_quadratic
from kronflow.solvers.engines.programme import Programme, Term
from kronflow.solvers.horizon.blocks import ramps
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.units import Units

_AT_KINK_MW = 1e-6
_MOST_STEPS = 12
_MOST_HESSIAN_ENTRIES = 50_000


class Priced(NamedTuple):
    p_mw: Floats
    prices: Floats
    ramp_prices: Floats


def polish(units: Units, start_mw: Floats, clock: Clock) -> Priced | None:
    """The cheapest feasible schedule met on the way, if any. No unit crosses a zone."""
    horizon, p_mw = units.horizon, start_mw
    best, best_cost, prices = None, np.inf, np.zeros(len(horizon))
    for count in range(_MOST_STEPS):
        step = _step(units, p_mw, prices)
        if step is None:
            break
        if count == 0 and units.is_feasible(p_mw):
            best, best_cost = step._replace(p_mw=p_mw), horizon.cost(p_mw)
        cost = horizon.cost(step.p_mw)
        if units.is_feasible(step.p_mw):
            saved, rounding = best_cost - cost, 1e-10 * abs(cost)
            if saved >= -rounding:
                best, best_cost = step, cost
            if saved <= rounding:
                break
        if not clock.left_s:
            break
        p_mw, prices = step.p_mw, step.prices
    if best is not None and np.abs(best.prices).max() > 3 * units.price_scale():
        # A demand that takes every ramp to its limit has no highest price: find the last MW's.
        relaxed = _step(units, best.p_mw, best.prices.clip(None, units.price_scale()), 1e-4)
        best = (relaxed or best)._replace(p_mw=best.p_mw)
    return best


def _step(units: Units, p_mw: Floats, prices: Floats, relax_mw: float = 0.0) -> Priced | None:
    """Solve a convex model in which each output rises or falls no further than its next kink."""
    horizon, costs = units.horizon, units.horizon.fleet.costs
    low, high = _smooth_range(units, p_mw)
    headroom = np.stack([high - p_mw, p_mw - low]).clip(0)
    rising = costs.slope(p_mw + 2 * _AT_KINK_MW)
    falling = costs.slope(p_mw - 2 * _AT_KINK_MW)
    falling = np.where(headroom[0] > 0, np.minimum(falling, rising), falling)
    delivery = 1 - units.loss.incremental(p_mw)
    # Where no unit can rise, or none can fall, the QP leaves the price open: take the last MW's.
    can_rise, can_fall = headroom > _AT_KINK_MW
    costliest = np.where(can_fall, falling / delivery, -np.inf).max(axis=1)
    cheapest = np.where(can_rise, rising / delivery, np.inf).min(axis=1)
    at_end = np.where(can_rise.any(axis=1), cheapest, np.where(can_fall.any(axis=1), costliest, 0))
    if not headroom.any():
        return Priced(p_mw, at_end, np.zeros(p_mw.shape))

    programme, weight = Programme(), units.weight
    slopes, curvature = np.stack([rising, -falling]), costs.curvature(p_mw).clip(0)
    moves = programme.add_variables(
        "moves", 0, headroom, c1=slopes * weight, c2=curvature * weight / 2
    )
    rise, fall = moves
    short_mw = -horizon.mismatch_mw(p_mw)
    terms = [Term(rise, delivery), Term(fall, -delivery)]
    programme.add_rows("balance", len(p_mw), terms, short_mw, short_mw)
    relaxed = replace(
        horizon, ramp_up_mw=units.up_mw + relax_mw, ramp_down_mw=units.down_mw + relax_mw
    )
    ramps.add(programme, relaxed, moves.transpose(1, 2, 0), (1, -1), p_mw)
    hessian = sparse.kron([[1, -1], [-1, 1]], _loss_hessian(units, prices))
    scale = units.price_scale() * float(horizon.hours.mean())
    found = solve_quadratic(programme, moves, hessian, scale)
    if not found.values:
        return None
    after = p_mw + np.subtract(*found.values["moves"])
    after = np.where(after < low + 2e-9, low, np.where(after > high - 2e-9, high, after))
    both_ways = can_rise.any(axis=1) & can_fall.any(axis=1)
    prices = np.where(both_ways, found.prices["balance"] / horizon.hours, at_end)
    return Priced(after, prices, ramps.prices(found.prices, relaxed))


def _smooth_range(units: Units, p_mw: Floats) -> tuple[Floats, Floats]:
    low, high = units.allowed_ranges(p_mw)
    for unit, curve in enumerate(units.curves):
        kinks = np.array([-np.inf, *curve.kinks, np.inf])
        below = kinks[kinks.searchsorted(p_mw[:, unit] - _AT_KINK_MW) - 1]
        above = kinks[kinks.searchsorted(p_mw[:, unit] + _AT_KINK_MW)]
        low[:, unit], high[:, unit] = low[:, unit].clip(below), high[:, unit].clip(None, above)
    return low, high


def _loss_hessian(units: Units, prices: Floats) -> sparse.csr_matrix:
    """Convexified, and only its diagonal if the whole would slow the QP."""
    b = units.loss.b + np.diag(units.shifts[0])
    if len(prices) * b.size > _MOST_HESSIAN_ENTRIES:
        b = np.diag(b.diagonal())
    weights = sparse.diags(2 * prices.clip(0) * units.horizon.hours)
    return sparse.kron(weights, sparse.csr_matrix(b), format="csr")
