"""From a schedule that is nearly right to a local optimum and its prices, by sparse QPs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse

from kronflow.model.types import Floats
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.units import Units, move_rows, period_rows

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
        eased = _step(units, best.p_mw, best.prices.clip(None, units.price_scale()), 1e-4)
        best = (eased or best)._replace(p_mw=best.p_mw)
    return best


def _step(units: Units, p_mw: Floats, prices: Floats, ease_mw: float = 0.0) -> Priced | None:
    """Solve a convex model in which each output rises or falls no further than its next kink."""
    horizon, costs = units.horizon, units.horizon.fleet.costs
    low, high = _smooth_range(units, p_mw)
    room = np.stack([high - p_mw, p_mw - low]).clip(0)
    free = np.flatnonzero(room.ravel() > 0)
    rising = costs.slope(p_mw + 2 * _AT_KINK_MW)
    falling = costs.slope(p_mw - 2 * _AT_KINK_MW)
    falling = np.where(room[0] > 0, np.minimum(falling, rising), falling)
    gain = 1 - units.loss.incremental(p_mw)
    # Where no unit can rise, or none can fall, the QP leaves the price open: take the last MW's.
    can_rise, can_fall = room > _AT_KINK_MW
    dearest = np.where(can_fall, falling / gain, -np.inf).max(axis=1)
    cheapest = np.where(can_rise, rising / gain, np.inf).min(axis=1)
    at_end = np.where(can_rise.any(axis=1), cheapest, np.where(can_fall.any(axis=1), dearest, 0))
    if not len(free):
        return Priced(p_mw, at_end, np.zeros(p_mw.shape))

    change = sparse.hstack([sparse.eye(p_mw.size), -sparse.eye(p_mw.size)]).tocsc()[:, free]
    curvature = np.tile((costs.curvature(p_mw).clip(0) * units.weight).ravel(), 2)[free]
    hessian = change.T @ _loss_hessian(units, prices) @ change + sparse.diags(curvature)
    moves = horizon.moves_mw(p_mw)
    limited = np.flatnonzero(np.isfinite(units.up_mw) | np.isfinite(units.down_mw))
    scale = units.price_scale() * float(horizon.hours.mean())
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.settings.max_iter = 60
    solver.setup(
        P=sparse.csc_matrix(hessian / scale),
        c=(np.stack([rising, -falling]) * units.weight).ravel()[free] / scale,
        A=sparse.csc_matrix(period_rows(gain) @ change),
        b=-horizon.mismatch_mw(p_mw) * room.any(axis=(0, 2)),
        G=sparse.csc_matrix(move_rows(*p_mw.shape)[limited] @ change),
        h_l=(-units.down_mw - ease_mw - moves).ravel()[limited],
        h_u=(units.up_mw + ease_mw - moves).ravel()[limited],
        x_l=np.zeros(len(free)),
        x_u=room.ravel()[free],
    )
    if solver.solve() not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        return None
    result = solver.result
    if not result.info.primal_res + result.info.dual_res < 1e-5:
        return None
    after = p_mw + (change @ result.x).reshape(p_mw.shape)
    after = np.where(after < low + 2e-9, low, np.where(after > high - 2e-9, high, after))
    ramp_prices = np.zeros(p_mw.shape)
    ramp_prices.flat[limited] = result.z_u - result.z_l
    ramp_prices[np.abs(ramp_prices) < 1e-7] = 0
    both_ways = can_rise.any(axis=1) & can_fall.any(axis=1)
    prices = np.where(both_ways, -result.y * scale / horizon.hours, at_end)
    return Priced(after, prices, ramp_prices * scale)


def _smooth_range(units: Units, p_mw: Floats) -> tuple[Floats, Floats]:
    low, high = units.stretches(p_mw)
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
