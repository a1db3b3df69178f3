"""Check a dispatch by plain arithmetic that shares nothing with the solvers."""

from __future__ import annotations

import math

import numpy as np

from kronflow.model.check import Check
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Floats
from kronflow.model.violation import Violation

TOLERANCE_MW = 1e-6
Found = list[tuple[int, Violation]]
"""Violations, each with the position of its period."""


def check_fleet(fleet: Fleet, demand_mw: float, loss: LossFormula | None, p_mw: Floats) -> Check:
    error_mw = balance_error(demand_mw, loss, p_mw)
    found = balance_violations(error_mw, TOLERANCE_MW + 1e-13 * abs(demand_mw))
    return Check(error_mw, (*found, *unit_violations(fleet, p_mw)), "arithmetic")


def balance_error(demand_mw: float, loss: LossFormula | None, p_mw: Floats) -> float:
    """Generation less demand and losses."""
    loss_mw = 0.0
    if loss is not None:
        loss_mw = float((loss.b * np.outer(p_mw, p_mw)).sum() + (loss.b0 * p_mw).sum() + loss.b00)
    return math.fsum([*p_mw.tolist(), -demand_mw, -loss_mw])


def balance_violations(error_mw: float, tolerance_mw: float, where: str = "") -> list[Violation]:
    if abs(error_mw) <= tolerance_mw:
        return []
    side = "short of" if error_mw < 0 else "above"
    message = f"generation{where} is {abs(error_mw):.4g} MW {side} the demand and losses"
    return [Violation("balance", None, error_mw, 0.0, abs(error_mw), "MW", message)]


def unit_violations(
    fleet: Fleet, p_mw: Floats, tolerance_mw: float = TOLERANCE_MW
) -> list[Violation]:
    """Violations of output limits, zones, and ramps over an hour from the initial outputs."""
    rise = p_mw - fleet.p0_mw
    limits = (
        ("p_max", p_mw, fleet.p_max_mw, 1, "is at", "above its maximum"),
        ("p_min", p_mw, fleet.p_min_mw, -1, "is at", "below its minimum"),
        ("ramp_up", rise, fleet.ramp_up_mw_per_h, 1, "rises by", "over its ramp limit"),
        ("ramp_down", -rise, fleet.ramp_down_mw_per_h, 1, "falls by", "over its ramp limit"),
    )
    found = []
    for kind, values, bounds, sign, verb, beyond in limits:
        excesses = sign * (values - bounds)
        for unit in np.flatnonzero(excesses > tolerance_mw):
            label = fleet.labels[unit]
            value, limit, excess = float(values[unit]), float(bounds[unit]), float(excesses[unit])
            shown, bound = told_apart(value, limit)
            message = f"unit {label} {verb} {shown} MW, {excess:.4g} {beyond} of {bound}"
            found.append(Violation(kind, label, value, limit, excess, "MW", message))
    for position, zones in fleet.zones.items():
        label, value = fleet.labels[position], float(p_mw[position])
        for low, high in zones:
            if (depth := min(value - low, high - value)) > tolerance_mw:
                edge = low if value - low == depth else high
                shown = told_apart(value, edge)[0]
                message = f"unit {label} is at {shown} MW, in its prohibited zone {low:g}-{high:g}"
                found.append(Violation("zone", label, value, edge, depth, "MW", message))
    return found
