"""Prove by arithmetic that units without a network have no dispatch or no schedule."""

from __future__ import annotations

import numpy as np

from kronflow.checks.bound.curves import CostCurves, sum_rounded_down
from kronflow.model.fleet import Fleet
from kronflow.model.horizon import Horizon
from kronflow.model.loss import LossFormula
from kronflow.model.types import Floats

_MARGIN = 1e-10
"""A mismatch above this share of the MW in a sum cannot be its rounding error."""


def cannot_meet(fleet: Fleet, demand_mw: float, loss: LossFormula, closest_mw: Floats) -> bool:
    """Whether the mismatch has the same sign everywhere as at the closest dispatch.

    A move d changes it by  slope d - d' B d.  The square term is bounded unit by unit in two ways:
    by the extreme eigenvalue of B, and by the sizes of its entries.
    """
    low, high = fleet.p_min_mw.copy(), fleet.p_max_mw.copy()
    for unit in fleet.zones:
        if not (allowed := fleet.allowed(unit)):
            return True
        low[unit], high[unit] = allowed[0][0], allowed[-1][1]
    if not np.isfinite([low, high]).all():
        return False
    mismatch_mw = float(closest_mw.sum()) - demand_mw - loss.loss_mw(closest_mw)
    towards = -np.sign(mismatch_mw)
    slope, b = towards * (1 - loss.incremental(closest_mw)), towards * loss.b
    ends = np.array([low, high]) - closest_mw
    reach = np.abs(ends).max(axis=0)
    by_entries = ends * slope + np.abs(ends) * (np.abs(b) @ reach)
    curvature = min(float(np.linalg.eigvalsh(b)[0]), 0.0) - 1e-14 * np.abs(b).sum()
    by_eigenvalue = ends * slope - curvature * ends**2
    gain_mw = min(gains.max(axis=0).sum() for gains in (by_entries, by_eigenvalue))
    return bool(gain_mw + _MARGIN * (reach.sum() + abs(demand_mw)) < abs(mismatch_mw))


def lossless_bound(units: CostCurves, demand_mw: float) -> float:
    """The best bound on the cost of this demand that one price gives. It is concave in that."""

    def bound(price: float) -> float:
        return sum_rounded_down(
            np.append(units.least(np.full(units.count, price)), price * demand_mw)
        )

    scale = float(np.abs(units.coefficients[1]).max()) or 1.0
    prices = scale * np.sinh(np.linspace(-20, 20, 41))
    for _ in range(12):
        best = int(np.argmax([bound(price) for price in prices.tolist()]))
        prices = np.linspace(prices[max(best - 1, 0)], prices[min(best + 1, len(prices) - 1)], 9)
    return max(bound(price) for price in prices.tolist())


def cannot_ramp(horizon: Horizon, t: int) -> bool:
    """Without losses: whether the demand moves further into period t than the units can follow."""
    low, high = (
        np.vstack([horizon.fleet.p0_mw, mw[: t + 1]]) for mw in (horizon.low_mw, horizon.high_mw)
    )
    unknown, demand_mw = np.isnan(horizon.fleet.p0_mw), horizon.demand_mw[: t + 1]
    low[0, unknown], high[0, unknown] = -np.inf, np.inf
    up, down = (mw[t::-1].cumsum(axis=0)[::-1] for mw in horizon.ramp_allowances())
    # Row s is now the move from the outputs before period s. The ramps since narrow period t.
    least, most = (
        np.maximum(low[-1], (low[:-1] - down).max(0)),
        np.minimum(high[-1], (high[:-1] + up).min(0)),
    )
    rise, fall = np.minimum(up, most - low[:-1])[1:], np.minimum(down, high[:-1] - least)[1:]
    change_mw = demand_mw[t] - demand_mw[:t]
    misses_mw = [
        *(least - most, change_mw - rise.sum(axis=1), -change_mw - fall.sum(axis=1)),
        [demand_mw[t] - most.sum(), least.sum() - demand_mw[t]],
    ]
    return bool((np.concatenate(misses_mw) > _MARGIN * (1 + np.abs(demand_mw).max())).any())
