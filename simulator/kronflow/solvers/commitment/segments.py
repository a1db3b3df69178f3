"""Convex costs and emissions as straight segments, which never lie above the true curves.

A piecewise linear cost is exact. A curve is replaced by the highest of its tangents, and more
tangents are added at the outputs of each schedule that is found.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.commitment.rules import UnitRules

_MOST_FIRST_TANGENTS = 9


@dataclass(frozen=True, eq=False)
class CostSegments:
    """Costs and emissions are for the whole length of each period."""

    unit: Ints
    """By segment."""
    left_mw: Floats
    right_mw: Floats
    cost_slope: Floats
    emission_slope: Floats
    """These four are by period and segment."""
    cost_at_low: Floats
    emission_at_low: Floats
    """These two are by period and unit."""


class Tangents:
    def __init__(self, rules: UnitRules, gap: float) -> None:
        """Tangents are spaced so that their error is a small part of the relative `gap`."""
        horizon, size = rules.horizon, len(rules.horizon.fleet)
        self.rules, self.costs = rules, horizon.priced_costs()
        nothing, emissions = np.zeros(size), horizon.fleet.emissions
        capped = emissions is not None and horizon.emission_cap_t is not None
        c0, c1, c2, exp, rate = emissions.terms if emissions and capped else np.zeros((5, size))
        self.emission_curves = np.array([c0, c1, c2, nothing, exp, rate])
        own = self.costs.c0, nothing, self.costs.c2, self.costs.c3
        self.cost_curves = np.array([*own, *horizon.priced_exponentials()])
        """The rows c0, c1, c2, c3, exp and rate. The cost's c1 may differ by period."""
        low = np.where(rules.available, rules.low_mw, np.inf).min(axis=0)
        high = np.where(rules.available, rules.high_mw, -np.inf).max(axis=0)
        self.ends_mw = np.where(low <= high, [low, high], 0.0)
        curves = np.array([self.cost_curves, self.emission_curves])
        self.is_curved = curves[:, 2:5].any(axis=(0, 1)) & (low < high)
        self.tolerance = max(gap, 1e-9) / 5
        self.points_mw = [self._first_points(unit) for unit in range(size)]

    def refine(self, on: Bools, p_mw: Floats) -> bool:
        """Add a tangent at each of these outputs where the error matters. True if any does."""
        added = False
        for unit in np.flatnonzero(self.is_curved).tolist():
            outputs_mw = np.unique(p_mw[on[:, unit], unit])
            size = np.abs(self._linear_cost(unit) * outputs_mw)
            for curves, linear, share in (
                (self.cost_curves, size, self.tolerance),
                (self.emission_curves, 0 * size, self.tolerance / 100),
            ):
                curve, true = curves[:, unit], _value(curves[:, unit], outputs_mw)
                allowed = share * (np.abs(true) + linear) + 1e-12
                while True:
                    excess = true - _envelope(curve, self.points_mw[unit], outputs_mw) - allowed
                    if not (excess > 0).any():
                        break
                    point_mw, added = outputs_mw[excess.argmax()], True
                    self.points_mw[unit] = np.union1d(self.points_mw[unit], point_mw)
        return added

    def segments(self) -> CostSegments:
        rules, hours = self.rules, self.rules.horizon.hours[:, None]
        at_low, parts = np.zeros((2, *rules.low_mw.shape)), []
        for unit, points_mw in enumerate(self.points_mw):
            curves = self.cost_curves[:, unit], self.emission_curves[:, unit]
            piecewise, (low, high) = self.costs.piecewise.get(unit), self.ends_mw[:, unit]
            kinks = [np.array(() if piecewise is None else piecewise.p_mw)]
            kinks += [_crossings(curve, points_mw) for curve in curves if self.is_curved[unit]]
            inner, apart = np.unique(np.concatenate(kinks)), 1e-7 * (high - low)
            inner = inner[np.diff(inner, prepend=-np.inf) > apart]
            breaks = np.unique([low, *inner[(inner > low + apart) & (inner < high - apart)], high])
            values = np.array([_envelope(curve, points_mw, breaks) for curve in curves])
            if piecewise is not None:
                values[0] += piecewise.value(breaks)
            at_low[:, :, unit] = [np.interp(rules.low_mw[:, unit], breaks, v) for v in values]
            slopes = np.diff(values) / np.diff(breaks)
            parts.append([np.full(len(breaks) - 1, unit), breaks[:-1], breaks[1:], *slopes])
        owner, left, right, cost_slope, emission_slope = np.hstack(parts)
        units, c1 = owner.astype(np.intp), np.broadcast_to(self.costs.c1, rules.low_mw.shape)
        box = rules.low_mw[:, units], rules.high_mw[:, units]
        return CostSegments(
            unit=units,
            left_mw=np.clip(left, *box),
            right_mw=np.clip(right, *box),
            cost_slope=hours * (cost_slope + c1[:, units]),
            emission_slope=hours * emission_slope,
            cost_at_low=hours * (at_low[0] + c1 * rules.low_mw),
            emission_at_low=hours * at_low[1],
        )

    def _linear_cost(self, unit: int) -> float:
        return float(np.abs(self.costs.c1[..., unit]).mean())

    def _first_points(self, unit: int) -> Floats:
        """With n even steps between tangents, the error is that of one step divided by n^2."""
        ends_mw, curve = self.ends_mw[:, unit], self.cost_curves[:, unit]
        if not self.is_curved[unit]:
            return ends_mw[:1]
        middle_mw = ends_mw.mean(keepdims=True)
        error = (_value(curve, middle_mw) - _envelope(curve, ends_mw, middle_mw))[0]
        size = np.abs(_value(curve, middle_mw)[0]) + self._linear_cost(unit) * abs(middle_mw[0])
        steps = np.sqrt(max(error, 0.0) / (self.tolerance * size + 1e-12))
        if self.emission_curves[2:5, unit].any():
            steps = np.inf
        count = int(np.clip(np.ceil(steps) + 1, 2, _MOST_FIRST_TANGENTS))
        return np.linspace(ends_mw[0], ends_mw[1], count)


def _value(curve: Floats, p_mw: Floats) -> Floats:
    c0, c1, c2, c3, exp, rate = curve
    return c0 + p_mw * (c1 + p_mw * (c2 + p_mw * c3)) + exp * np.exp(np.minimum(rate * p_mw, 50))


def _slope(curve: Floats, p_mw: Floats) -> Floats:
    _, c1, c2, c3, exp, rate = curve
    return c1 + p_mw * (2 * c2 + 3 * p_mw * c3) + exp * rate * np.exp(np.minimum(rate * p_mw, 50))


def _envelope(curve: Floats, points_mw: Floats, p_mw: Floats) -> Floats:
    """The highest of the tangents at these points."""
    steps_mw = p_mw[:, None] - points_mw
    return (_value(curve, points_mw) + _slope(curve, points_mw) * steps_mw).max(axis=1)


def _crossings(curve: Floats, points_mw: Floats) -> Floats:
    """Where each tangent meets the next."""
    slope, steps_mw = _slope(curve, points_mw), np.diff(points_mw)
    rise, bends = np.diff(_value(curve, points_mw)), np.diff(slope) > 0
    offset_mw = (slope[1:] * steps_mw - rise)[bends] / np.diff(slope)[bends]
    return points_mw[:-1][bends] + np.clip(offset_mw, 0, steps_mw[bends])
