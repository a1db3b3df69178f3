"""The table of units in a result: outputs, the limits that they reach, and what those cost."""

from __future__ import annotations

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.table import Column, Table
from kronflow.model.types import Floats
from kronflow.studies.dispatch.adders import CostAdders

_AT_LIMIT_MW = 1e-6


def unit_table(
    fleet: Fleet, p_mw: Floats, price: Floats, delivery: Floats, adders: CostAdders, **more: Column
) -> Table:
    """`price` is what a MW is worth at each unit; `delivery` is one over its penalty factor."""
    window = fleet.ramp_window()
    limit = np.full(len(fleet), "", dtype=object)
    costs = window.costs
    if costs.valve_e.any():
        off_valve = np.abs(np.sin(costs.valve_f * (p_mw - costs.valve_origin_mw)))
        limit[costs.has_valve & (off_valve <= _AT_LIMIT_MW * np.abs(costs.valve_f))] = "valve point"
    for unit, curve in costs.piecewise.items():
        if any(abs(p_mw[unit] - kink) <= _AT_LIMIT_MW for kink in curve.p_mw[1:-1]):
            limit[unit] = "breakpoint"
    at_kink = limit != ""
    at_top = p_mw >= window.p_max_mw - _AT_LIMIT_MW
    at_bottom = p_mw <= window.p_min_mw + _AT_LIMIT_MW
    for unit, zones in fleet.zones.items():
        below, above = (np.abs(np.array(zones) - p_mw[unit]) <= _AT_LIMIT_MW).any(axis=0)
        if below or above:
            limit[unit] = "zone edge"
            at_top[unit] |= below
            at_bottom[unit] |= above
    for name, bound in (
        ("ramp down", window.p_min_mw),
        ("ramp up", window.p_max_mw),
        ("min", fleet.p_min_mw),
        ("max", fleet.p_max_mw),
    ):
        limit[np.abs(p_mw - bound) <= _AT_LIMIT_MW] = name
    limit[fleet.p_min_mw == fleet.p_max_mw] = "fixed"

    added = adders.per_mwh(fleet, p_mw)
    next_mw = costs.slope(p_mw + at_kink * 2 * _AT_LIMIT_MW) + added
    last_mw = costs.slope(p_mw - at_kink * 2 * _AT_LIMIT_MW) + added
    saving = np.maximum(at_top * (price - next_mw), at_bottom * (last_mw - price))
    with np.errstate(divide="ignore"):
        penalty_factor = 1 / delivery
    return Table(
        {
            "unit": fleet.labels,
            "bus": [None] * len(fleet),
            "p_mw": p_mw,
            **more,
            **fleet.descriptions(),
            "p_min_mw": fleet.p_min_mw,
            "p_max_mw": fleet.p_max_mw,
            "limit": limit,
            "cost": costs.value(p_mw),
            "incremental_cost": np.where(at_top, last_mw, next_mw),
            "penalty_factor": penalty_factor,
            "shadow_price": np.maximum(saving, 0) + 0.0,
        }
    )
