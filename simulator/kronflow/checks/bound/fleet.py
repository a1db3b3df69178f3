"""Prove by arithmetic that units without a network cannot meet a demand."""

from __future__ import annotations

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.types import Floats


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
    return bool(gain_mw + 1e-12 * (reach.sum() + abs(demand_mw)) < abs(mismatch_mw))
