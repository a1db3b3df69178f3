"""Cost curves as cubic segments, and the exact minimum of each curve less a price."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kronflow.model.costs import Costs
from kronflow.model.fleet import Fleet, Interval
from kronflow.model.types import Floats, Ints

ROUNDING = 64 * float(np.finfo(float).eps)
"""The relative error that is allowed for in a short sum of products."""
_CHORDS_PER_VALVE, _MOST_CHORDS = 4, 400


@dataclass(frozen=True, eq=False)
class CostCurves:
    """Each variable's cost, or a function below it, on the segments where the variable may lie."""

    count: int
    """The number of variables."""
    owner: Ints
    low: Floats
    high: Floats
    coefficients: Floats
    """Shape (4, segments): c0 to c3."""

    @classmethod
    def free_of_cost(cls, low: Floats, high: Floats) -> CostCurves:
        return cls(len(low), np.arange(len(low)), low, high, np.zeros((4, len(low))))

    @classmethod
    def of(
        cls,
        costs: Costs | None,
        low: Floats,
        high: Floats,
        allowed: Mapping[int, Sequence[Interval]] | None = None,
    ) -> CostCurves:
        """`allowed` has the intervals of those variables that have prohibited zones."""
        curves = cls.free_of_cost(low, high)
        if costs is None:
            return curves
        valves = np.flatnonzero(costs.has_valve).tolist()
        if special := sorted({*(allowed or ()), *valves, *costs.piecewise}):
            whole = {k: [(float(low[k]), float(high[k]))] for k in special} | dict(allowed or {})
            rows = [row for k in special for row in _segments(costs, k, whole[k])]
            table = np.column_stack([curves.owner, low, high, curves.coefficients[:2].T])
            table = np.vstack([np.delete(table, special, axis=0), *rows]).T
            coefficients = np.vstack([table[3:], np.zeros((2, table.shape[1]))])
            curves = cls(len(low), table[0].astype(np.intp), table[1], table[2], coefficients)
        return curves.plus(np.array([costs.c0, costs.c1, costs.c2, costs.c3]))

    @classmethod
    def joined(cls, parts: Sequence[CostCurves]) -> CostCurves:
        """The variables of all these, numbered in turn."""
        owners, count = [], 0
        for part in parts:
            owners.append(part.owner + count)
            count += part.count
        return cls(
            count,
            np.concatenate(owners),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
            np.concatenate([part.coefficients for part in parts], axis=1),
        )

    def take(self, variables: Ints) -> CostCurves:
        renumbered = np.full(self.count, -1)
        renumbered[variables] = np.arange(len(variables))
        kept = renumbered[self.owner] >= 0
        ends = self.low[kept], self.high[kept]
        return CostCurves(
            len(variables), renumbered[self.owner[kept]], *ends, self.coefficients[:, kept]
        )

    def plus(self, polynomial: Floats) -> CostCurves:
        """With a polynomial added to each variable. Its rows are c0, c1 and so on."""
        coefficients = self.coefficients.copy()
        coefficients[: len(polynomial)] += polynomial[:, self.owner]
        return replace(self, coefficients=coefficients)

    def plus_hinge(self, at: Floats, slope: Floats) -> CostCurves:
        """With slope * max(x - at, 0) added to each variable whose `at` is finite."""
        slope = np.where(np.isfinite(at), slope, 0.0)[self.owner]
        at = np.where(slope != 0, at[self.owner], np.inf)
        split = np.flatnonzero((self.low < at) & (at < self.high))
        both = np.append(np.arange(len(at)), split)
        low, high = np.append(self.low, at[split]), self.high[both]
        high[split] = at[split]
        coefficients, at, slope = self.coefficients[:, both], at[both], slope[both]
        beyond = np.flatnonzero((low >= at) & (slope != 0))
        coefficients[0, beyond] -= slope[beyond] * at[beyond]
        coefficients[1, beyond] += slope[beyond]
        return CostCurves(self.count, self.owner[both], low, high, coefficients)

    def value(self, x: Floats) -> Floats:
        """By variable, on the segment that is nearest to x."""
        own = x[self.owner]
        distance = np.maximum(self.low - own, own - self.high)
        order, values = np.argsort(-distance), np.zeros(self.count)
        c0, c1, c2, c3 = self.coefficients
        values[self.owner[order]] = (c0 + own * (c1 + own * (c2 + own * c3)))[order]
        return values

    def least(self, price: Floats) -> Floats:
        """By variable: the minimum of cost(x) - price x, rounded down.

        It is -inf if there is no minimum, and +inf for a variable that has no segment.
        """
        c0, c1, c2, c3 = self.coefficients
        c1 = c1 - price[self.owner]
        with np.errstate(all="ignore"):
            root = np.sqrt(c2 * c2 - 3 * c3 * c1)
            turning = np.where(c2 > 0, -c1 / (c2 + root), (root - c2) / (3 * c3))
            x = np.array([self.low, self.high, turning])
            # Any point of the segment can stand in for an open end, or a turn that is missing.
            x = np.minimum(np.maximum(np.where(np.isfinite(x), x, 0.0), self.low), self.high)
            size = np.abs(x)
            values = c0 + x * (c1 + x * (c2 + x * c3))
            values -= ROUNDING * (abs(c0) + size * (abs(c1) + size * (abs(c2) + size * abs(c3))))
        values = values.min(axis=0)
        for end, side in ((self.low, -1), (self.high, 1)):
            if (is_open := np.isinf(end)).any():
                leading = np.where(c3 != 0, side * c3, np.where(c2 != 0, c2, side * c1))
                values[is_open & (leading < 0)] = -np.inf
        values[np.isnan(values)] = -np.inf
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.owner, values)
        return least


def unit_curves(fleet: Fleet) -> CostCurves:
    allowed = {unit: fleet.allowed(unit) for unit in fleet.zones}
    return CostCurves.of(fleet.costs, fleet.p_min_mw, fleet.p_max_mw, allowed)


def sum_rounded_down(terms: Floats) -> float:
    """numpy sums in pairs, so the error grows only with the logarithm of the count."""
    if not np.isfinite(terms).all():
        return np.inf if (terms > -np.inf).all() else -np.inf
    return float(terms.sum() - ROUNDING * np.abs(terms).sum())


def _segments(costs: Costs, unit: int, intervals: Sequence[Interval]) -> list[list[float]]:
    """Rows (unit, low, high, c0, c1) for the piecewise linear and valve-point parts of a cost."""
    lines = [(-np.inf, np.inf, 0.0, 0.0)]
    if (curve := costs.piecewise.get(unit)) is not None:
        edges = pairwise([-np.inf, *curve.p_mw[1:-1], np.inf])
        points = pairwise(zip(curve.p_mw, curve.cost, strict=True))
        lines = [(*ends, *_line(*two)) for ends, two in zip(edges, points, strict=True)]
    rows = []
    for first, last in intervals:
        for start, end, c0, c1 in lines:
            if (low := max(first, start)) <= (high := min(last, end)):
                chords = _valve_chords(costs, unit, low, high)
                rows += [[unit, a, b, c0 + d0, c1 + d1] for a, b, d0, d1 in chords]
    return rows


def _valve_chords(costs: Costs, unit: int, low: float, high: float) -> list[tuple[float, ...]]:
    """The ripple is concave between valve points, so it lies above its chords, and above zero."""
    height, rate = abs(float(costs.valve_e[unit])), abs(float(costs.valve_f[unit]))
    if not height or not rate or not (high - low) * rate * _CHORDS_PER_VALVE < np.pi * _MOST_CHORDS:
        return [(low, high, 0.0, 0.0)]
    origin, step = float(costs.valve_origin_mw[unit]), np.pi / rate / _CHORDS_PER_VALVE
    inner = origin + step * np.arange((low - origin) // step, (high - origin) // step + 1)
    x = np.concatenate([[low], inner[(inner > low) & (inner < high)], [high]])
    # The valve points are known only to rounding, so a chord may pass just above one.
    ripple = height * (
        np.abs(np.sin(rate * (x - origin))) - ROUNDING * rate * (abs(x) + abs(origin))
    )
    points = pairwise(zip(x.tolist(), ripple.tolist(), strict=True))
    return [(a[0], b[0], *_line(a, b)) for a, b in points]


def _line(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    """c0 and c1 of the line through two points."""
    run = second[0] - first[0]
    slope = (second[1] - first[1]) / run if run else 0.0
    return first[1] - slope * first[0], slope
