"""Horizons for the tests and benchmarks, and a check of a schedule by plain arithmetic."""

import numpy as np

from kronflow.io.cases import read_case
from kronflow.model.horizon import Horizon


def horizon_of(fleet, demand_mw, hours=1.0, loss=None):
    count = len(demand_mw)
    low, high = (np.tile(limit, (count, 1)) for limit in (fleet.p_min_mw, fleet.p_max_mw))
    return Horizon(fleet, np.array(demand_mw, float), np.full(count, hours, float), low, high, loss)


def bundled_day(name):
    case = read_case(name)
    return horizon_of(case.fleet, case.profile.demand_mw, loss=case.loss)


def total_cost(horizon, p_mw):
    return sum(h * horizon.fleet.cost(p) for h, p in zip(horizon.hours, p_mw, strict=True))


def worst_violation_mw(horizon, p_mw):
    fleet, before, excess = horizon.fleet, horizon.fleet.p0_mw, []
    for p, demand, hours in zip(p_mw, horizon.demand_mw, horizon.hours, strict=True):
        loss = 0 if horizon.loss is None else horizon.loss.loss_mw(p)
        rise, before = np.nan_to_num(p - before), p
        excess += [abs(p.sum() - demand - loss), *(fleet.p_min_mw - p), *(p - fleet.p_max_mw)]
        excess += [*(rise - hours * fleet.ramp_up_mw_per_h)]
        excess += [*(-rise - hours * fleet.ramp_down_mw_per_h)]
        excess += [min(p[u] - a, b - p[u]) for u, zones in fleet.zones.items() for a, b in zones]
    return np.max(excess)
